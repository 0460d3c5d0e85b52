"""Turning whatever a parser raises into one clear message."""

import errno
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from textwrap import shorten

# How SpikeInterface and Neo word it when they raise something other than ImportError or FileNotFoundError.
_ABOUT_A_PACKAGE = re.compile(r"\b(install(ed|ing)?|(up|down)grade)\b", re.IGNORECASE)
_ABOUT_A_MISSING_FILE = re.compile(r"\bfiles?\b.*\b(not exist|were found|are present)\b", re.IGNORECASE)
_SYSTEM_FAULTS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.EBUSY)


class ReadError(ValueError):
    """A file cannot be read as asked. The message is already worded for users."""


class _MissingPackageError(ImportError):
    """Already worded for users, so that an outer `reading` passes it on."""


def existing_path(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a local folder, or of a file that is not empty."""
    if "://" in str(path):
        raise ValueError(f"{path} is a URL. Only local files are read: download it first.")
    # Not resolve(): behind the links of DataLad and git-annex, files have other names and neighbours.
    absolute = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100
    if not absolute.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not (absolute.is_dir() or absolute.is_file()):
        raise ReadError(f"{path} is neither a file nor a folder.")
    if absolute.is_file() and absolute.stat().st_size == 0:
        raise ReadError(f"{path} is empty.")
    return absolute


def check_options(format: str, options: Collection[str], known: Collection[str]) -> None:
    """Raise if ``reader_kwargs`` holds a name that the reader does not know."""
    if unknown := set(options) - set(known):
        raise ReadError(f"The {format} reader has no option {min(unknown)!r}. It has: {', '.join(known) or 'none'}.")


@contextmanager
def reading(path: Path, what: str, options: Collection[str] = ()) -> Iterator[None]:
    """Name the cause of any failure: a missing package or file, one of the reader's ``options``, or else ``path``."""
    try:
        yield
    except (ReadError, _MissingPackageError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        raise _explain(error, path, what, options) from error


def _explain(error: Exception, path: Path, what: str, options: Collection[str]) -> Exception:
    said = shorten(str(error), 400, placeholder=" ...")
    # Folders may be named anything, so their words say nothing about the cause.
    words = str(error).replace(str(path), "").replace(str(path.parent), "")
    required = re.fullmatch(r"Requires (\w+)", said)  # Neo's way to say it
    if required or isinstance(error, ImportError) or _ABOUT_A_PACKAGE.search(words):
        package = required[1] if required else error.name if isinstance(error, ModuleNotFoundError) else None
        advice = f"Install it with: pip install {package.partition('.')[0]}" if package else said
        return _MissingPackageError(f"Reading {path} as {what} needs a package that is missing. {advice}")

    if isinstance(error, FileNotFoundError) or _ABOUT_A_MISSING_FILE.search(words):
        problem = f"A file that belongs with it is missing: {getattr(error, 'filename', None) or said}"
    elif isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS:
        problem = f"{error.strerror}."
    elif not isinstance(error, LookupError) and (named := [one for one in options if re.search(rf"\b{one}\b", words)]):
        problem = f"Its reader needs {named[0]} in reader_kwargs, with a value that fits: {said}"
    elif isinstance(error, NotImplementedError):
        problem = f"Its reader does not support this kind of file. {said}".strip()
    else:
        # Parsers meet a damaged file with IndexError, KeyError, struct.error and more.
        problem = f"It may be truncated, damaged or in another format ({type(error).__name__}: {said})."
    return ReadError(f"Cannot read {path} as {what}. {problem}")
