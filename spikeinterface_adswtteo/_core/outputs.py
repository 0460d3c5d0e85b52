"""Writing outputs so that nothing is lost and nothing half-written looks finished."""

import hashlib
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .wording import option

PathLike = str | os.PathLike[str]

# This file lists what a run wrote into a folder, with checksums, so that a later run replaces nothing of the user's.
MANIFEST_NAME = ".adswtteo-output.json"
_EDITABLE_SUFFIXES = (".csv", ".html", ".mat", ".png", ".svg", ".txt")
_DISPOSABLE = re.compile(r"(^|/)(\.DS_Store|Thumbs\.db|desktop\.ini|\._[^/]*|\.adswtteo-.*)$")
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?")


@contextmanager
def atomic_file(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which becomes ``path`` if the block ends without an error."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise FileExistsError(f"{target} exists and is not a file. Choose another output.")
    if target.exists() and not overwrite:
        raise _exists_error(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".adswtteo-", dir=target.parent) as scratch:
        yield Path(scratch, target.name)
        Path(scratch, target.name).replace(target)


@contextmanager
def atomic_folder(target: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield an empty hidden folder, which becomes ``target`` if the block ends without an error.

    The caller holds the lock of ``target``. `check_replaceable` runs on entry too, so do the long work in the block.
    """
    # Siblings are on the same file system, which makes a rename atomic, and they keep relative paths valid.
    partial = target.with_name(f".{target.name}.partial")
    earlier = target.with_name(f".{target.name}.earlier")
    _clean_up(target, partial, earlier)  # An earlier run may have been killed.
    check_replaceable(target, overwrite=overwrite)
    partial.mkdir()
    try:
        yield partial
        _write_manifest(partial, {name: [_checksum(partial / name)] for name in _files_in(partial)})
        try:
            check_replaceable(target, overwrite=overwrite)
            if target.exists():
                target.rename(earlier)
            partial.rename(target)
        except OSError as error:
            kept = partial.rename(target.with_name(f"{target.name}-new-{uuid.uuid4().hex[:6]}"))
            raise OSError(f"The new results are kept as {kept}, because they cannot be put in place. {error}") from None
    finally:
        _clean_up(target, partial, earlier)


@contextmanager
def adding_file(folder: Path, name: str) -> Iterator[Path]:
    """Yield a temporary path, which becomes the file ``name`` of an output folder and is listed in its manifest."""
    with atomic_file(folder / name, overwrite=True) as partial:
        yield partial
        check_unedited(folder, [name])
        # The earlier checksum stays valid, in case the run ends before the file is replaced.
        files = _read_manifest(folder)
        _write_manifest(folder, files | {name: [_checksum(partial), *files.get(name, [])[:1]]})


def check_replaceable(folder: Path, *, overwrite: bool) -> None:
    """Raise unless ``folder`` is missing, is empty, or is an unchanged earlier output that may be overwritten."""
    if folder == Path.cwd().resolve():
        raise FileExistsError(f"{folder} is the current folder. Name a new folder as the output.")
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    written = _read_manifest(folder)
    if not written:
        raise FileExistsError(
            f"{folder} exists and is not an earlier output, so it is never replaced. Choose another output."
        )
    if not overwrite:
        raise _exists_error(folder)
    for name in _files_in(folder):
        if name not in written:
            raise FileExistsError(
                f"{folder} holds {name}, which was added later and would be lost. Move it, or choose another output."
            )
    check_unedited(folder, written)


def check_unedited(folder: Path, names: Iterable[str]) -> None:
    """Raise if one of these files of an output folder was changed after it had been written."""
    written = _read_manifest(folder)
    for name in names:
        path = folder / name
        if name not in written or not path.exists():
            continue
        if written[name]:
            is_edited = _checksum(path) not in written[name]
        else:  # Releases up to 0.3 stored no checksums, and wrote the manifest last.
            is_edited = path.stat().st_mtime > (folder / MANIFEST_NAME).stat().st_mtime + 2
        if is_edited:
            raise FileExistsError(
                f"{path} was edited, and the changes would be lost. Move it elsewhere, or choose another output."
            )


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


def _exists_error(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists. Choose another output, or replace it with {option('overwrite', True)}.")


def _clean_up(target: Path, partial: Path, earlier: Path) -> None:
    if earlier.exists() and not target.exists():
        earlier.rename(target)
    shutil.rmtree(earlier, ignore_errors=True)
    shutil.rmtree(partial, ignore_errors=True)


def _files_in(folder: Path) -> list[str]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    names = (path.relative_to(folder).as_posix() for path in paths)
    return sorted(name for name in names if not _DISPOSABLE.search(name))


def _checksum(path: Path) -> str | None:
    if path.suffix not in _EDITABLE_SUFFIXES:  # Traces may be too large to read again.
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_manifest(folder: Path) -> dict[str, list[str | None]]:
    """Return the valid checksums of each file that was written. A folder that is no output has none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        files = json.loads((folder / MANIFEST_NAME).read_bytes())["files"]
        return files if isinstance(files, dict) else {name: [] for name in files}
    return {}


def _write_manifest(folder: Path, files: dict[str, list[str | None]]) -> None:
    with atomic_file(folder / MANIFEST_NAME, overwrite=True) as partial:
        partial.write_text(json.dumps({"files": files}, indent=1), encoding="utf-8")
