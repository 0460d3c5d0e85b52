"""Writing outputs so that nothing is lost and nothing half-written looks finished."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]

# Lists what a run wrote into a folder, so that a later run replaces those files and no others.
MANIFEST_NAME = ".adswtteo-output.json"
_FILE_BROWSER_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?")


@contextmanager
def atomic_file(path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield a hidden path with the same suffix, which becomes ``path`` if the block ends without an error.

    An existing file is replaced only with ``overwrite``, and never if it is one of ``inputs`` or lies in one.
    """
    target, sources = _resolve(path), [_resolve(source) for source in inputs if source is not None]
    _check_file(target, overwrite, sources)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = _hidden_sibling(target, f"partial{target.suffix}")
    try:
        yield partial
        _check_file(target, overwrite, sources)  # another run may have finished meanwhile
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield an empty hidden folder, which becomes ``path`` if the block ends without an error.

    An existing folder is replaced only with ``overwrite``, only if this function wrote everything in it, and never
    if it holds one of ``inputs``. The checks run on entry too, so do the long work inside the block.
    """
    target, sources = _resolve(path), [_resolve(source) for source in inputs if source is not None]
    _check_folder(target, overwrite, sources)
    partial = _hidden_sibling(target, "partial")
    try:
        partial.mkdir(parents=True)
    except OSError as error:
        raise OSError(f"Cannot write to {target.parent}: {error.strerror}. Choose another output.") from error
    try:
        yield partial
        (partial / MANIFEST_NAME).write_text(json.dumps({"files": _files_in(partial)}, indent=1), encoding="utf-8")
        _check_folder(target, overwrite, sources)  # another run may have finished meanwhile
        _swap_in(partial, target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def write_csv(path: PathLike, columns: Any) -> None:
    """Write a DataFrame (without its index), or a dict of equally long columns, as UTF-8 CSV.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. NaN and None become empty cells.
    """
    import pandas as pd

    table = pd.DataFrame(columns, copy=False)
    texts = table.select_dtypes(exclude=["number", "bool"])
    # As categories, the few names that millions of spikes share are each looked at once.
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


def _check_file(target: Path, overwrite: bool, sources: list[Path]) -> None:
    if not target.exists():
        return
    if any(target.is_relative_to(source) for source in sources):
        raise ValueError(f"{target} is an input, and inputs are never replaced. Choose another output.")
    if not target.is_file():
        raise FileExistsError(f"{target} exists and is not a file. Choose another output.")
    if not overwrite:
        raise FileExistsError(f"{target} exists. Choose another output, or replace it with overwrite=True.")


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
        written = set(json.loads((target / MANIFEST_NAME).read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        raise FileExistsError(
            f"{target} exists and is not an earlier output, so it is never replaced. Choose another output."
        ) from None
    if not overwrite:
        raise FileExistsError(f"{target} exists. Choose another output, or replace it with overwrite=True.")
    for name in _files_in(target):
        if name not in written and name != MANIFEST_NAME and Path(name).name not in _FILE_BROWSER_LITTER:
            raise FileExistsError(
                f"{target} holds {name}, which was added later and would be lost. Move it, or choose another output."
            )


def _swap_in(partial: Path, target: Path) -> None:
    earlier = _hidden_sibling(target, "earlier")
    try:
        if target.exists():
            target.rename(earlier)
        partial.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        elif not partial.exists():
            shutil.rmtree(earlier, ignore_errors=True)
