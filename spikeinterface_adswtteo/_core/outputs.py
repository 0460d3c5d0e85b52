"""Writing outputs so that nothing is lost and nothing half-written looks finished."""

import errno
import json
import os
import re
import shutil
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from .wording import FileWarning, option

PathLike = str | os.PathLike[str]

# This file lists what a run wrote into a folder, so that a later run replaces those files and no others.
MANIFEST_NAME = ".adswtteo-output.json"
_FILE_BROWSER_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
# Windows refuses a rename while any file is open. A virus scanner or an indexer closes it within about a second.
_RETRY_WAITS_S = (0.1, 0.2, 0.4, 0.8)
_NO_SPACE_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# NumPy reports an incomplete write in these words, with no errno and no file name.
_INCOMPLETE_WRITE = re.compile(r"\d+ requested and \d+ written")
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?")


@contextmanager
def atomic_file(path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield a hidden path with the same suffix, which becomes ``path`` if the block ends without an error.

    An existing file is replaced only with ``overwrite``, and never if it is one of ``inputs`` or lies in one. A
    finished file that cannot be put in place is kept beside ``path``, and the error says where.
    """
    target, sources = _resolve(path), [_resolve(source) for source in inputs if source is not None]
    _check_file(target, overwrite, sources)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = _hidden_sibling(target, f"partial{target.suffix}")
    try:
        with _explaining_lack_of_space(partial, target):
            yield partial
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    with _kept_on_failure(partial, target):
        _check_file(target, overwrite, sources)  # Another run may have finished meanwhile.
        _retry(lambda: partial.replace(target))


@contextmanager
def atomic_folder(path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield an empty hidden folder, which becomes ``path`` if the block ends without an error.

    An existing folder is replaced only with ``overwrite``, only if this function wrote everything in it, and never
    if it holds one of ``inputs``. The checks run on entry too, so do the long work inside the block. A finished
    folder that cannot be put in place is kept beside ``path``, and the error says where.
    """
    target, sources = _resolve(path), [_resolve(source) for source in inputs if source is not None]
    _check_folder(target, overwrite, sources)
    partial = _hidden_sibling(target, "partial")
    try:
        partial.mkdir(parents=True)
    except OSError as error:
        raise OSError(f"Cannot write to {target.parent}: {error.strerror}. Choose another output.") from error
    try:
        with _explaining_lack_of_space(partial, target):
            yield partial
            _write_manifest(partial, _files_in(partial))
    except BaseException:
        shutil.rmtree(partial, ignore_errors=True)
        raise
    with _kept_on_failure(partial, target):
        _check_folder(target, overwrite, sources)  # Another run may have finished meanwhile.
        _swap_in(partial, target)


@contextmanager
def adding_file(folder: PathLike, name: str) -> Iterator[Path]:
    """Yield a hidden path, which becomes the file ``name`` of a folder that `atomic_folder` has finished."""
    target = _resolve(folder)
    partial = _hidden_sibling(target, f"partial{Path(name).suffix}")
    try:
        with _explaining_lack_of_space(partial, target / name):
            yield partial
            _write_manifest(target, sorted({*_read_manifest(target), name}))
        _retry(lambda: partial.replace(target / name))
    finally:
        partial.unlink(missing_ok=True)


def write_csv(path: PathLike, columns: Any) -> None:
    """Write a DataFrame (without its index), or a dict of equally long columns, as UTF-8 CSV.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. NaN and None become empty cells.
    """
    import pandas as pd

    table = pd.DataFrame(columns, copy=False)
    texts = table.select_dtypes(exclude=["number", "bool"])
    # Millions of spikes share a few names. As categories, each name is checked only once.
    table = table.assign(**{name: texts[name].astype("category").map(_as_text, na_action="ignore") for name in texts})
    table.rename(columns=_as_text).to_csv(path, index=False, encoding="utf-8", lineterminator="\r\n")


def _as_text(value: Any) -> Any:
    is_formula = isinstance(value, str) and _FORMULA_START.match(value) and not _PLAIN_NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def _resolve(path: PathLike) -> Path:
    return Path(path).expanduser().resolve()


def _hidden_sibling(target: Path, ending: str) -> Path:
    # A sibling is on the same file system, which makes the rename atomic, and keeps relative paths valid.
    return target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:8]}.{ending}")


def _files_in(folder: Path) -> list[str]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def _read_manifest(folder: Path) -> set[str]:
    return set(json.loads((folder / MANIFEST_NAME).read_text(encoding="utf-8"))["files"])


def _write_manifest(folder: Path, names: list[str]) -> None:
    (folder / MANIFEST_NAME).write_text(json.dumps({"files": names}, indent=1), encoding="utf-8")


def _check_file(target: Path, overwrite: bool, sources: list[Path]) -> None:
    if not target.exists():
        return
    if any(target.is_relative_to(source) for source in sources):
        raise ValueError(f"{target} is an input, and inputs are never replaced. Choose another output.")
    if not target.is_file():
        raise FileExistsError(f"{target} exists and is not a file. Choose another output.")
    if not overwrite:
        raise FileExistsError(
            f"{target} exists. Choose another output, or replace it with {option('overwrite', True)}."
        )


def _check_folder(target: Path, overwrite: bool, sources: list[Path]) -> None:
    if not target.exists():
        return
    if any(source.is_relative_to(target) for source in sources):
        raise ValueError(f"{target} is or holds an input, and inputs are never replaced. Choose another output.")
    if not target.is_dir():
        raise FileExistsError(f"{target} exists and is not a folder. Choose another output.")
    if target == Path.cwd().resolve():
        raise FileExistsError(f"{target} is the current folder. Name a new folder as the output.")
    if not any(target.iterdir()):
        return
    try:
        written = _read_manifest(target)
    except (OSError, ValueError, KeyError, TypeError):
        raise FileExistsError(
            f"{target} exists and is not an earlier output, so it is never replaced. Choose another output."
        ) from None
    if not overwrite:
        raise FileExistsError(
            f"{target} exists. Choose another output, or replace it with {option('overwrite', True)}."
        )
    for name in _files_in(target):
        if name not in written and name != MANIFEST_NAME and Path(name).name not in _FILE_BROWSER_FILES:
            raise FileExistsError(
                f"{target} holds {name}, which was added later and would be lost. Move it, or choose another output."
            )


def _swap_in(partial: Path, target: Path) -> None:
    earlier = _hidden_sibling(target, "earlier")
    try:
        if target.exists():
            _retry(lambda: target.rename(earlier))
        _retry(lambda: partial.rename(target))
    finally:
        if not partial.exists():
            shutil.rmtree(earlier, ignore_errors=True)
        elif earlier.exists():
            try:
                _retry(lambda: earlier.rename(target))
            except OSError:
                message = f"The earlier output could not be put back, and is now {earlier}."
                warnings.warn(message, FileWarning, stacklevel=1)


@contextmanager
def _explaining_lack_of_space(partial: Path, target: Path) -> Iterator[None]:
    """If a write to ``partial`` runs out of space, raise an error that names the file and the likely cause."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_SPACE_ERRNOS and not _INCOMPLETE_WRITE.search(str(error)):
            raise
        # The error seldom names the file. In a folder it is the incomplete file, which was changed last.
        names = _files_in(partial) if partial.is_dir() else []
        name = max(names, key=lambda name: (partial / name).lstat().st_mtime_ns, default="")
        explained = OSError(
            f"Could not write {target / name} ({error.strerror or error}). The disk is probably full, or a limit on "
            "your storage or on file sizes was reached. Free some space, or choose an output on another disk."
        )
        explained.errno = error.errno
        raise explained from error


def _retry(rename: Callable[[], object]) -> None:
    for wait_s in _RETRY_WAITS_S:
        with suppress(OSError):
            rename()
            return
        time.sleep(wait_s)
    rename()


@contextmanager
def _kept_on_failure(finished: Path, target: Path) -> Iterator[None]:
    """If the block fails, give ``finished`` a visible name and report it, since it may be hours of work."""
    try:
        yield
    except BaseException as error:
        if not finished.exists():
            raise
        stem, suffix = (target.name, "") if finished.is_dir() else (target.stem, target.suffix)
        names = (target.with_name(f"{stem}-new{number if number > 1 else ''}{suffix}") for number in count(1))
        with suppress(OSError):
            finished = finished.rename(next(name for name in names if not os.path.lexists(name)))
        kept = f"The new results are complete, and are kept as {finished}."
        if not isinstance(error, OSError | ValueError):
            warnings.warn(kept, FileWarning, stacklevel=1)
            raise
        problem = str(error)
        if reason := getattr(error, "strerror", None):
            problem = f"Cannot put the results at {target}: {reason}. Is a file there open in another program?"
        raise type(error)(f"{problem} {kept}") from error
