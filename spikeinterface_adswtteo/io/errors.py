"""Checks of paths and options, and the wording of the errors and warnings that readers give."""

import atexit
import inspect
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from textwrap import shorten

from .._core.wording import FileWarning, option

# SpikeInterface and Neo report some missing packages and files with general exceptions, so only the text identifies
# them.
_ABOUT_A_PACKAGE = re.compile(r"^Requires |\b(install(ed|ing)?|(up|down)grade)\b", re.IGNORECASE)
_ABOUT_A_MISSING_FILE = re.compile(r"\bfiles?\b.*\b(not exist|were found|are present)\b", re.IGNORECASE)
_ARCHIVE_SUFFIXES = (".gz", ".tgz", ".bz2", ".xz", ".zst", ".zip", ".7z", ".rar")


class ReadError(ValueError):
    """A file cannot be read as requested. The message is written for users, so `reading` leaves it unchanged."""


class _MissingPackageError(ImportError):
    """A reader needs a package that is not installed. An enclosing `reading` leaves the message unchanged."""


def warn_about_file(message: str) -> None:
    """Give a `FileWarning` that points at the caller's own line, however deep in the readers it arises."""
    package, frame, level = __name__.partition(".")[0], inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FileWarning, stacklevel=level)


def argument(name: str) -> str:
    """Name an argument whose value the user must choose: ``stream=`` in Python, and ``--stream`` in a command."""
    flag = option(name)
    return f"{name}=" if flag == name else flag


def reader_option(key: str, value: object) -> str:
    """Spell one entry of ``reader_kwargs`` as the user would type it, in Python or in a command."""
    flag = option("reader_kwargs")
    return f"reader_kwargs={ {key: value} }" if flag == "reader_kwargs" else f"{flag} {key}={value}"


def missing_rate_error(problem: str) -> ReadError:
    """Return an error that states ``problem`` and asks for the sampling rate."""
    return ReadError(f"{problem} Specify the rate in Hz with {argument('sampling_frequency')}.")


def single_stream_error(path: Path) -> ReadError:
    """Return the error for a stream that was requested from a format without streams."""
    return ReadError(f"{path} has a single stream. Leave out {argument('stream')}.")


def pickle_error(path: Path) -> ReadError:
    """Return the error for a file that only unpickling could read."""
    return ReadError(
        f"{path} contains pickled objects. They are never opened, because unpickling can run code. Save the data as "
        f"plain numbers."
    )


def truncated_error(path: Path, problem: str) -> ReadError:
    """Return the error for a file that ends too early, but whose first part can be read."""
    advice = f"To read the part that exists, pass {reader_option('ignore_integrity_checks', True)}."
    return ReadError(f"{path} is truncated: {problem}. {advice}")


def visible(paths: Iterable[Path]) -> list[Path]:
    """Sort ``paths``, and leave out hidden files, such as the ``._NAME`` that macOS adds beside each file."""
    return sorted(path for path in paths if not path.name.startswith("."))


def without_macos_files(path: Path) -> Path:
    """Return ``path``, or its twin in a temporary folder of links to the visible files, for a parser that reads all."""
    folder = path if path.is_dir() else path.parent
    if not any(folder.rglob("._*")):
        return path
    links = Path(tempfile.mkdtemp(), folder.name)
    atexit.register(shutil.rmtree, links.parent, ignore_errors=True)
    try:
        for file in filter(Path.is_file, folder.rglob("*")):
            relative = file.relative_to(folder)
            if not any(part.startswith(".") for part in relative.parts):
                (links / relative).parent.mkdir(parents=True, exist_ok=True)
                (links / relative).symlink_to(file)
    except OSError as error:  # Windows lets only some users make links.
        raise ReadError(f"Cannot read {folder} beside macOS's hidden files. Delete those named ._*.") from error
    return links / path.relative_to(folder)


def absolute_path(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path without following links."""
    # The targets of DataLad's and git-annex's links have other names and other neighbouring files.
    return Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100


def existing_path(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a local folder, or of a local file that is neither empty nor compressed."""
    if "://" in str(path):
        raise ValueError(f"{path} is a URL. Only local files are read, so download it first.")
    absolute = absolute_path(path)
    if not absolute.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if not (absolute.is_dir() or absolute.is_file()):
        raise ReadError(f"{path} is neither a file nor a folder.")
    if absolute.is_file() and absolute.stat().st_size == 0:
        raise ReadError(f"{path} is empty.")
    if absolute.is_file() and absolute.suffix.lower() in _ARCHIVE_SUFFIXES:
        raise ReadError(f"{path} is compressed. Unpack it first, and open the unpacked file or folder.")
    return absolute


def check_options(format: str, options: Collection[str], known: Collection[str]) -> None:
    """Raise if ``reader_kwargs`` contains a name that the reader does not accept."""
    if unknown := set(options) - set(known):
        raise ReadError(
            f"The {format} reader has no option {min(unknown)!r}. Its options are: {', '.join(known) or 'none'}."
        )


@contextmanager
def reading(path: Path, what: str, options: Collection[str] = ()) -> Iterator[None]:
    """Replace any exception of a third-party parser with an error that names the likely cause.

    The cause is a missing package, a missing file, one of the reader's ``options``, or else the content of ``path``.
    """
    try:
        yield
    except (ReadError, _MissingPackageError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        message = shorten(str(error), 400, placeholder=" ...")
        # The path is removed before the text is searched, because a folder's name may contain any word.
        text = str(error).replace(str(path), "").replace(str(path.parent), "")
        if isinstance(error, ModuleNotFoundError) and error.name:
            message = f"Install it with: pip install {error.name.partition('.')[0]}"
        if isinstance(error, ImportError) or _ABOUT_A_PACKAGE.search(text):
            raise _MissingPackageError(f"Reading {path} as {what} needs a missing package. {message}") from error

        named = [name for name in options if re.search(rf"\b{name}\b", text)]
        if isinstance(error, FileNotFoundError) or _ABOUT_A_MISSING_FILE.search(text):
            problem = f"A file that belongs with it is missing: {getattr(error, 'filename', None) or message}"
        elif named and not isinstance(error, LookupError):
            problem = f"Its reader needs {named[0]}, with a valid value, in {option('reader_kwargs')}: {message}"
        elif isinstance(error, NotImplementedError):
            problem = f"Its reader does not support this kind of file. {message}".strip()
        elif isinstance(error, OSError) and error.strerror:
            problem = f"{error.strerror}."
        else:
            # A damaged file makes parsers raise IndexError, KeyError, struct.error and many others.
            problem = f"It may be truncated, damaged or in another format ({type(error).__name__}: {message})."
        raise ReadError(f"Cannot read {path} as {what}. {problem}") from error
