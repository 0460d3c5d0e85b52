"""What every command shows: errors and warnings as single lines, and a closing summary."""

import functools
import inspect
import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import typer

DEBUG_VARIABLE = "ADSWTTEO_TRACEBACK"
# The library words these for users. Any other exception is shown with its type.
_WORDED_ERRORS = (ValueError, OSError, ImportError)
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning, ImportWarning)

# The warnings of the running command, as they were printed, for its report.
shown_warnings: list[str] = []


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that it ends on one line, never on a traceback."""
    options = set(inspect.signature(command).parameters)

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        try:
            with _warnings_as_lines(options), _termination_as_interrupt():
                command(*args, **kwargs)
        except (typer.Exit, typer.Abort, typer.BadParameter):
            raise
        except KeyboardInterrupt:
            typer.echo("\nInterrupted. No output was written or replaced.", err=True)
            raise typer.Exit(130) from None
        except Exception as error:
            if os.environ.get(DEBUG_VARIABLE):
                raise
            typer.echo(f"Error: {_as_line(_describe(error), options)}", err=True)
            raise typer.Exit(1) from None

    return run


def show_summary(headline: str, rows: Mapping[str, object], advice: Iterable[str] = ()) -> None:
    """Print a command's closing summary: one sentence, aligned rows, and any advice."""
    typer.echo(_printable(headline))
    width = max(map(len, rows), default=0)
    for label, value in rows.items():
        typer.echo(_printable(f"  {label:<{width}}  {value}"))
    for sentence in advice:
        typer.echo(f"Note: {sentence}")


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "Out of memory. Try fewer jobs."
    if isinstance(error, _WORDED_ERRORS) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error} (set {DEBUG_VARIABLE}=1 to see where)"


def _as_line(message: str, options: Collection[str]) -> str:
    """Put a message of the library on one line, with this command's flags in place of Python's arguments."""
    words = [word for part in message.strip().splitlines() for word in part.strip().split(" ")]
    line = " ".join(_as_flag(word, options) for word in words)
    if "reader_kwargs" in line and "reader_option" in options:
        line += " Give each entry of reader_kwargs as --reader-option KEY=VALUE."
    return _printable(line)


def _as_flag(word: str, options: Collection[str]) -> str:
    text = word.rstrip(".,;:)")
    name, equals, value = text.partition("=")
    # Without "=" or an underscore, the name may be an ordinary word.
    if name not in options or not (equals or "_" in name):
        return word
    return f"--{name.replace('_', '-')} {value.removeprefix('True')}".rstrip() + word.removeprefix(text)


def _printable(text: str) -> str:
    # Names come from files, and may hold control characters or bytes that are not text.
    return "".join(character if character.isprintable() else "?" for character in text)


@contextmanager
def _warnings_as_lines(options: Collection[str]) -> Iterator[None]:
    shown_warnings.clear()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        line = _as_line(str(message), options)
        if line not in shown_warnings and not issubclass(category, _FOR_DEVELOPERS):
            shown_warnings.append(line)
            typer.echo(f"Warning: {line}", err=True)

    # Neo logs what it finds wrong with a file.
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: show(record.getMessage(), UserWarning)  # type: ignore[method-assign]
    logging.getLogger("neo").addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        logging.getLogger("neo").removeHandler(handler)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let a scheduler's SIGTERM clean up as Ctrl-C does, and let forked workers end without a traceback."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    main_process, thread_hook = os.getpid(), threading.excepthook
    bystanders = multiprocessing.active_children()

    def interrupt(number: int, _frame: Any) -> None:
        if os.getpid() != main_process:
            os._exit(128 + number)
        # A pool would first finish all the work that it was given, and its thread complains when workers vanish.
        threading.excepthook = lambda _: None
        for worker in multiprocessing.active_children():
            if worker not in bystanders:
                worker.terminate()
        raise KeyboardInterrupt

    earlier = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        threading.excepthook = thread_hook
        for number, handler in earlier.items():
            signal.signal(number, handler)
