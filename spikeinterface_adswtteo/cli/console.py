"""What the commands print: errors and warnings as single lines, and a closing summary."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import typer

TRACEBACK_VARIABLE = "ADSWTTEO_TRACEBACK"
# The library writes the messages of these exceptions for users. Any other exception is shown with its type.
_ERRORS_FOR_USERS = (ValueError, OSError, ImportError)
_DEVELOPER_WARNINGS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning, ImportWarning)

# One entry for each open `printing_warnings` block: its prefix, and the warnings that it has printed.
_warning_logs: list[tuple[str, list[str]]] = []


def show_summary(headline: str, rows: Mapping[str, object], notes: Iterable[str] = ()) -> None:
    """Print a command's closing summary: one sentence, a table with two columns, and any notes."""
    typer.echo(printable(headline))
    width = max(map(len, rows), default=0)
    for label, value in rows.items():
        typer.echo(printable(f"  {label:<{width}}  {value}"))
    for note in notes:
        typer.echo(printable(f"Note: {note}"))


def describe_error(error: Exception) -> str:
    """Return an exception as one line for the user."""
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    elif isinstance(error, MemoryError):
        message = "The computer ran out of memory. Try a smaller --n-jobs."
    elif isinstance(error, _ERRORS_FOR_USERS) and str(error):
        message = str(error)
    else:
        message = f"{type(error).__name__}: {error} (set {TRACEBACK_VARIABLE}=1 to see where it came from)"
    return _on_one_line(message)


def printable(text: str) -> str:
    """Replace control characters and undecodable bytes, which names taken from files may contain."""
    return "".join(character if character.isprintable() else "?" for character in text)


def shown_warnings() -> list[str]:
    """Return the warnings that the innermost `printing_warnings` block has printed, so that a report can list them."""
    return list(_warning_logs[-1][1]) if _warning_logs else []


@contextmanager
def printing_warnings(prefix: str = "") -> Iterator[None]:
    """Print each distinct warning of the block once, as one line that starts with ``prefix``."""
    # Neo reports problems with a file through logging, not through warnings.
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: _print_warning(record.getMessage(), UserWarning)  # type: ignore[method-assign]
    logging.getLogger("neo").addHandler(handler)
    _warning_logs.append((prefix, []))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            yield
    finally:
        _warning_logs.pop()
        logging.getLogger("neo").removeHandler(handler)


def _print_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    prefix, printed = _warning_logs[-1]
    line = _on_one_line(str(message))
    if line not in printed and not issubclass(category, _DEVELOPER_WARNINGS):
        printed.append(line)
        typer.echo(f"Warning: {printable(prefix)}{line}", err=True)


def _on_one_line(message: str) -> str:
    return printable(" ".join(line.strip() for line in message.strip().splitlines()))
