"""Checks of paths and options, and the wording of the errors and warnings that readers give."""

import atexit
import inspect
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from textwrap import shorten
from typing import Any

from .._core.wording import FileWarning, list_ids, option

# Neo reports some missing packages with general exceptions, so only the text identifies them.
_ABOUT_A_PACKAGE = re.compile(r"^Requires |\b(install(ed|ing)?|(up|down)grade)\b", re.IGNORECASE)
_ARCHIVE_SUFFIXES = (".gz", ".tgz", ".bz2", ".xz", ".zst", ".zip", ".7z", ".rar")


class ReadError(ValueError):
    """A file cannot be read as requested. The message is written for users, so `reading` leaves it unchanged."""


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
    if absolute.is_file() and absolute.suffix.lower() in _ARCHIVE_SUFFIXES:
        raise ReadError(f"{path} is compressed. Unpack it first, and open the unpacked file or folder.")
    if not absolute.is_dir() and absolute.stat().st_size == 0:  # A pipe or a device has this size too.
        raise ReadError(f"{path} is empty.")
    return absolute


def choose_one(path: Path, kind: str, choices: Sequence[Any], key: str, chosen: Any) -> Any:
    """Return the part of a file that the entry ``key`` of ``reader_kwargs`` has ``chosen``, or else the only one."""
    if chosen is None and len(choices) == 1:
        return choices[0]
    if chosen not in choices:
        advice = f"Choose one with {reader_option(key, choices[0])}."
        raise ReadError(f"{path} contains the {kind} {list_ids(choices)}. {advice}")
    return chosen


def check_options(format: str, options: Collection[str], known: Collection[str]) -> None:
    """Raise if ``reader_kwargs`` contains a name that the reader does not accept."""
    if unknown := set(options) - set(known):
        raise ReadError(
            f"The {format} reader has no option {min(unknown)!r}. Its options are: {', '.join(known) or 'none'}."
        )


@contextmanager
def reading(path: Path, what: str, options: Collection[str] = ()) -> Iterator[None]:
    """Replace any exception of a third-party parser with an error that names the file and the likely cause.

    The cause is a missing package, a missing file, one of the ``options`` that the user gave, or else the content.
    """
    try:
        yield
    except (ReadError, PermissionError, MemoryError, Warning):
        raise
    except ModuleNotFoundError as error:
        advice = f"Install it with: pip install {error.name.partition('.')[0]}" if error.name else error
        raise ImportError(f"Reading {path} as {what} needs a missing package. {advice}") from error
    except FileNotFoundError as error:
        raise ReadError(f"Cannot read {path} as {what}. A file is missing: {error.filename or error}") from error
    except Exception as error:  # A damaged file makes parsers raise IndexError, KeyError, struct.error and others.
        message = shorten(str(error), 400, placeholder=" ...")
        # The folder is removed before the text is searched, because its name may contain any word.
        if isinstance(error, ImportError) or _ABOUT_A_PACKAGE.search(str(error).replace(str(path.parent), "")):
            raise ImportError(f"Reading {path} as {what} needs a missing package. {message}") from error
        if any(name in message for name in options):
            raise ReadError(f"Cannot read {path} as {what}: {message}") from error
        raise ReadError(
            f"Cannot read {path} as {what} ({type(error).__name__}: {message}). Unless that names another cause, the "
            f"file may be truncated, damaged or in another format."
        ) from error
