"""What all commands do in the same way: take their options, print warnings and a summary, and end on an error."""

import dataclasses
import functools
import inspect
import logging
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import typer

from .._core.wording import FileWarning, spelling_options_as
from ..workflows.results import describe_error, is_for_users, logger, on_one_line, printable

# Most flags are named after the library's argument. These are the exceptions.
_OPTIONS_BY_ARGUMENT = {
    "reader_kwargs": "reader_option",
    "method_kwargs": "method_option",
    "sorter_params": "sorter_option",
    "threshold_uV": "threshold_uv",
    "unit_ids": "unit",
    "gt_sorting": "truth",
}
_shown_warnings: list[str] = []


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a function for Typer.

    A parameter whose type is a dataclass is a group of options: each field becomes a flag, and the function receives
    the dataclass. While the function runs, the library's messages name flags instead of Python arguments, and each
    warning is printed as one line. An error ends the command with one line and exit status 1.
    """
    groups, parameters = _expand_groups(function)
    flags = {one.name: f"--{one.name.replace('_', '-')}" for one in parameters if one.default is not one.empty}
    flags |= {argument: flags[name] for argument, name in _OPTIONS_BY_ARGUMENT.items() if name in flags}

    @functools.wraps(function)
    def command(**values: Any) -> None:
        is_quiet = values.get("quiet", False)
        try:
            with spelling_options_as(flags), _printing_messages(is_quiet=is_quiet), _termination_as_interrupt():
                grouped = {
                    name: group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
                    for name, group in groups.items()
                }
                function(**values, **grouped)
        except (typer.Exit, typer.Abort, typer.BadParameter):
            raise
        except KeyboardInterrupt as interrupt:
            outcome = getattr(interrupt, "__notes__", ["No output was written or replaced."])[-1]
            typer.echo(f"\nInterrupted. {outcome}", err=True)
            raise typer.Exit(130) from None
        except Exception as error:
            typer.echo(" ".join(["Error:", describe_error(error), *getattr(error, "__notes__", [])]), err=True)
            raise typer.Exit(1) from None

    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {one.name: one.annotation for one in parameters}
    return command


def _expand_groups(function: Callable[..., None]) -> tuple[dict[str, Any], list[inspect.Parameter]]:
    """Return the function's option groups by name, and its parameters with each group replaced by its fields."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)
    return groups, [one.replace(kind=one.KEYWORD_ONLY) for one in parameters]


def show_summary(headline: str, rows: Mapping[str, object], notes: Iterable[str] = ()) -> None:
    """Print a command's closing summary: one sentence, a table with two columns, and any notes."""
    typer.echo(printable(headline))
    width = max(map(len, rows), default=0)
    for label, value in rows.items():
        typer.echo(printable(f"  {label:<{width}}  {value}"))
    for note in notes:
        typer.echo(printable(f"Note: {note}"))


def shown_warnings() -> list[str]:
    """Return the warnings that the running command has printed, so that its report can list them."""
    return list(_shown_warnings)


@contextmanager
def _printing_messages(*, is_quiet: bool) -> Iterator[None]:
    """Print each distinct warning of the block once, as one line, and the progress that a workflow logs."""

    def print_warning(message: Warning | str, category: type[Warning], *_: Any) -> None:
        line = on_one_line(str(message))
        if is_for_users(category) and line not in _shown_warnings:
            _shown_warnings.append(line)
            typer.echo(f"Warning: {line}", err=True)

    _shown_warnings.clear()
    progress = logging.NullHandler() if is_quiet else logging.StreamHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(progress)
    # Neo reports problems with a file through logging, not through warnings.
    problems = logging.Handler(logging.WARNING)
    problems.emit = lambda record: warnings.warn(record.getMessage(), FileWarning, 1)  # type: ignore[method-assign]
    logging.getLogger("neo").addHandler(problems)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = print_warning  # type: ignore[assignment]
            yield
    finally:
        logger.removeHandler(progress)
        logging.getLogger("neo").removeHandler(problems)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Treat a job scheduler's SIGTERM and a closed terminal's SIGHUP like Ctrl-C, and end any forked workers."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    main_process_id, thread_hook = os.getpid(), threading.excepthook
    unrelated_children = multiprocessing.active_children()

    def interrupt(signal_number: int, _frame: Any) -> None:
        if os.getpid() != main_process_id:
            os._exit(128 + signal_number)
        # A process pool would finish all its queued work before closing, so its workers are ended here. The pool's
        # own thread then raises an exception, which the user need not see.
        threading.excepthook = lambda _: None
        for worker in multiprocessing.active_children():
            if worker not in unrelated_children:
                worker.terminate()
        raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    # Windows has no SIGHUP, and under nohup it must stay ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    earlier_handlers = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        threading.excepthook = thread_hook
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
