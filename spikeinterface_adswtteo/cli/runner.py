"""What all commands do in the same way: take their options, save their results, and end on an error.

A command is a function that `as_command` wraps. It computes and writes its data inside `saving_results`, and then
calls `console.show_summary`.
"""

import dataclasses
import functools
import inspect
import json
import multiprocessing
import os
import platform
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from .. import __version__
from .._core.outputs import MANIFEST_NAME, adding_file, atomic_folder
from .._core.wording import FileWarning, spelling_options_as
from .console import TRACEBACK_VARIABLE, describe_error, printing_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Most flags are named after the library's argument. These are the exceptions.
_OPTIONS_BY_ARGUMENT = {
    "reader_kwargs": "reader_option",
    "method_kwargs": "method_option",
    "unit_ids": "unit",
    "gt_sorting": "truth",
}
_LIBRARIES = ("spikeinterface", "probeinterface", "neo", "numpy", "scipy", "numba", "pywavelets", "scikit-learn")
_FIGURE_DPI = 120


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
        try:
            with spelling_options_as(flags), printing_warnings(), _termination_as_interrupt():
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
            if os.environ.get(TRACEBACK_VARIABLE):
                raise
            typer.echo(f"Error: {describe_error(error)}", err=True)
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


@dataclasses.dataclass
class Results:
    """The output of a running command. Data goes into ``folder``, which is renamed to ``destination`` when complete."""

    folder: Path
    destination: Path
    drawings: dict[str, Callable[[Path], object]] = dataclasses.field(default_factory=dict)

    def write_parameters(self, command: str, parameters: Mapping[str, Any]) -> None:
        """Write ``parameters.json``, with the command, its parameters and the versions of the libraries."""
        versions = {"spikeinterface-adswtteo": __version__, "python": platform.python_version()}
        versions |= {library: version(library) for library in _LIBRARIES}
        record = {"command": command, **parameters, "versions": versions}
        (self.folder / "parameters.json").write_text(to_json(record), encoding="utf-8")

    def add_figure(self, name: str, draw: "Callable[[], Figure]") -> None:
        """Have the figure that ``draw`` returns saved under ``name``, once the data is safe."""

        def save(path: Path) -> None:
            import matplotlib.pyplot as plt

            figure = draw()
            try:
                # On its own, savefig would draw the figure twice and compute its layout each time.
                if layout_engine := figure.get_layout_engine():
                    layout_engine.execute(figure)
                    figure.set_layout_engine(None)
                figure.savefig(path, dpi=_FIGURE_DPI)
            finally:
                plt.close(figure)

        self.drawings[name] = save

    def add_page(self, name: str, render: Callable[[], str]) -> None:
        """Have the HTML that ``render`` returns saved under ``name``, once the data is safe."""
        self.drawings[name] = lambda path: path.write_text(render(), encoding="utf-8")

    def describe(self) -> str:
        """Name the finished folder and list its files, with any report first."""
        names = [path.name for path in self.destination.expanduser().iterdir() if path.name != MANIFEST_NAME]
        return f"{self.destination} ({', '.join(sorted(names, key=lambda name: (not name.endswith('.html'), name)))})"


@contextmanager
def saving_results(destination: Path, *, overwrite: bool, inputs: Iterable[Path | None] = ()) -> Iterator[Results]:
    """Yield the `Results` to fill. When the block ends, put the data in place, and only then draw the pictures.

    ``destination`` is checked on entry, so do the long computation inside the block. A picture that fails gives a
    warning, and an interruption or a crash while drawing leaves the data where it is.
    """
    with atomic_folder(destination, overwrite=overwrite, inputs=inputs) as folder:
        results = Results(folder, destination)
        yield results
    for name, draw in results.drawings.items():
        try:
            with adding_file(destination, name) as path:
                draw(path)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"The results are saved in {destination}, without {name}.")
            raise
        except Exception as error:
            if os.environ.get(TRACEBACK_VARIABLE):
                raise
            message = f"The results are saved, but {name} could not be made. {describe_error(error)}"
            warnings.warn(message, FileWarning, stacklevel=1)


def to_json(record: Any) -> str:
    """Return ``record`` as JSON text, with absolute paths and with arrays as lists."""

    def convert(value: Any) -> Any:
        if isinstance(value, Path):
            # A path that does not exist is a keyword, as in --probe tetrodes.
            return str(value.expanduser().resolve() if value.expanduser().exists() else value)
        return value.tolist() if hasattr(value, "tolist") else str(value)

    return json.dumps(record, indent=2, default=convert) + "\n"


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM, which job schedulers send, like Ctrl-C, and let forked workers end without a traceback."""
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

    earlier_handlers = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        threading.excepthook = thread_hook
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
