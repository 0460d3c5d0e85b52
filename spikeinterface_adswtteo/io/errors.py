"""Turning whatever a parser raises into one clear message."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from textwrap import shorten


class ReadError(ValueError):
    """A file cannot be read as asked. The message is already worded for users."""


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


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Blame ``path`` for any failure. Parsers meet a damaged file with IndexError, KeyError, struct.error and more."""
    try:
        yield
    except (ReadError, PermissionError):
        raise
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        advice = f"Install it with: pip install {package}" if package else " ".join(str(error).split())
        raise ImportError(f"Reading {path} as {what} needs a package that is missing. {advice}") from error
    except Exception as error:
        if needed := re.fullmatch(r"Requires (\w+)", str(error)):  # Neo's way to say it
            raise ImportError(f"Reading {path} needs {needed[1]}. Install it with: pip install {needed[1]}") from error
        cause = shorten(f"{type(error).__name__}: {error}", 400, placeholder=" ...")
        raise ReadError(
            f"Cannot read {path} as {what}. It may be truncated, damaged or in another format ({cause})."
        ) from error
