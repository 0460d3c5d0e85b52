"""Saving the results of a workflow or a command: one run at a time, and the data before any picture."""

import json
import logging
import os
import platform
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock

from .. import __version__
from .._core.outputs import PathLike, adding_file, atomic_folder
from .._core.wording import FileWarning, option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRACEBACK_VARIABLE = "ADSWTTEO_TRACEBACK"
FIGURES = "figures"
# The workflows report their progress here, and the commands print it.
logger = logging.getLogger(__package__)

_LIBRARIES = ("spikeinterface", "probeinterface", "neo", "numpy", "scipy", "numba", "pywavelets", "scikit-learn")
_FIGURE_DPI = 120


@dataclass
class Results:
    """The output of a run. Data goes into ``folder``, which is renamed to ``destination`` when it is complete."""

    folder: Path
    destination: Path
    drawings: dict[str, Callable[[Path], object]] = field(default_factory=dict)

    def write_parameters(self, command: str, parameters: Mapping[str, Any]) -> None:
        """Write ``parameters.json``, with the command, its parameters and the versions of the libraries."""
        versions = {"spikeinterface-adswtteo": __version__, "python": platform.python_version()}
        versions |= {library: version(library) for library in _LIBRARIES}
        record = {"command": command, **parameters, "versions": versions}
        (self.folder / "parameters.json").write_text(to_json(record), encoding="utf-8")

    def add_figure(self, name: str, draw: "Callable[[], Figure]") -> None:
        """Have the figure that ``draw`` returns saved under ``name``, and as SVG, once the data is safe."""

        def save(path: Path) -> None:
            import matplotlib.pyplot as plt

            from ..plots.html import as_png, as_svg

            figure = draw()
            try:
                path.write_bytes(as_png(figure, _FIGURE_DPI))
                self._save_svg(f"{path.stem}.svg", as_svg(figure))
            finally:
                plt.close(figure)

        self.drawings[name] = save

    def add_page(self, name: str, render: Callable[[], str]) -> None:
        """Have the HTML that ``render`` returns saved under ``name``, once the data is safe.

        Each of its pictures is also saved as an SVG file, in the folder ``figures``.
        """

        def save(path: Path) -> None:
            from ..plots.html import collecting_svgs

            with collecting_svgs() as svgs:
                path.write_text(render(), encoding="utf-8")
            for file_name, svg in svgs.items():
                self._save_svg(file_name, svg)

        self.drawings[name] = save

    def draw(self) -> None:
        """Add the figures and the pages to ``destination``. One that fails gives a warning."""
        for name, draw in self.drawings.items():
            try:
                with adding_file(self.destination.expanduser().resolve(), name) as path:
                    draw(path)
            except KeyboardInterrupt as interrupt:
                interrupt.add_note(f"The results are saved in {self.destination}, without {name}.")
                raise
            except Exception as error:
                message = f"The results are saved, but {name} could not be made. {describe_error(error)}"
                warnings.warn(message, FileWarning, stacklevel=1)

    def _save_svg(self, name: str, svg: bytes) -> None:
        with adding_file(self.destination.expanduser().resolve(), f"{FIGURES}/{name}") as path:
            path.write_bytes(svg)

    def describe(self) -> str:
        return describe_folder(self.destination)


class SavedResult:
    """The base class of what the workflows return. Its files lie in ``folder``."""

    folder: Path
    headline: str
    facts: dict[str, str]
    cautions: Sequence[str] = ()

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Copy the tables, the spikes and the reports to a folder, which ``load`` opens.

        Parameters
        ----------
        folder : str or Path
            The folder to create.
        overwrite : bool, default: False
            Whether to replace an earlier output.
        """
        if Path(folder).expanduser().resolve().is_relative_to(self.folder):
            raise ValueError(f"The results already lie in {self.folder}. Choose a folder outside it.")
        copy_folder(self.folder, Path(folder), overwrite=overwrite)

    def __repr__(self) -> str:
        return "\n  ".join([self.headline, *self._details()])

    def _as_html(self, table: Any) -> str:
        details = "".join(f"<li>{escape(line)}</li>" for line in self._details())
        return f"<p><b>{escape(self.headline)}</b></p><ul>{details}</ul>{table.to_html(max_rows=60, na_rep='')}"

    def _details(self) -> list[str]:
        return [*(f"{label}: {fact}" for label, fact in self.facts.items()), *self.cautions]


def run_in_folder(folder: PathLike | None, run: Callable[[Path], Any]) -> Any:
    """Return ``run(folder)``. With no folder, it gets a temporary one, which lasts as long as its result."""
    if folder is not None:
        return run(Path(folder).expanduser().resolve())
    with ExitStack() as removal:
        parent = tempfile.mkdtemp(prefix="adswtteo-")
        removal.callback(shutil.rmtree, parent, ignore_errors=True)
        result = run(Path(parent, "results").resolve())
        weakref.finalize(result, removal.pop_all().close)
        return result


def copy_folder(source: Path, destination: Path, *, overwrite: bool) -> None:
    with saving_results(destination, overwrite=overwrite) as results:
        shutil.copytree(source, results.folder, dirs_exist_ok=True)


@contextmanager
def saving_results(destination: Path, *, overwrite: bool, inputs: Iterable[Path | None] = ()) -> Iterator[Results]:
    """Yield the `Results` to fill. When the block ends, put the data in place, and only then draw the pictures.

    ``destination`` is checked on entry, so do the long computation inside the block. A picture that fails gives a
    warning, and an interruption or a crash while drawing leaves the data where it is.
    """
    with locked(destination, inputs) as target:
        with atomic_folder(target, overwrite=overwrite) as folder:
            results = Results(folder, destination)
            yield results
        results.draw()


@contextmanager
def locked(output: Path, inputs: Iterable[Path | None] = ()) -> Iterator[Path]:
    """Reserve an output folder for this run, and yield its real path. The system ends the lock of a killed run."""
    target = output.expanduser().resolve()
    if any(path is not None and path.expanduser().resolve().is_relative_to(target) for path in inputs):
        raise ValueError(f"{target} is or holds an input, and inputs are never replaced. Choose another output.")
    lock = filelock.FileLock(target.parent / f".{target.name}.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise FileExistsError(f"{target} is in use by another run. Wait for it, or choose another output.") from None
    except OSError as error:
        raise OSError(f"Cannot write to {target.parent}: {error.strerror}. Choose another output.") from error
    try:
        yield target
    finally:
        with suppress(OSError):  # Windows cannot delete an open file.
            Path(lock.lock_file).unlink()
        lock.release()


@contextmanager
def collecting_warnings(prefix: str = "") -> Iterator[list[str]]:
    """Yield a list of the distinct warnings of the block, for a report. They are still shown, after ``prefix``."""
    messages: list[str] = []
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *origin: Any) -> None:
        line = on_one_line(str(message))
        if is_for_users(category) and line not in messages:
            messages.append(line)
        show(f"{prefix}{message}" if prefix else message, category, *origin)

    with warnings.catch_warnings():
        warnings.showwarning = collect  # type: ignore[assignment]
        yield messages


def is_for_users(category: type[Warning]) -> bool:
    """Return whether a warning is about the data, and not about the code of some library."""
    return not issubclass(
        category, DeprecationWarning | PendingDeprecationWarning | FutureWarning | ResourceWarning | ImportWarning
    )


def describe_error(error: Exception) -> str:
    """Return an exception as one line for the user, or raise it if the user has asked for tracebacks."""
    if os.environ.get(TRACEBACK_VARIABLE):
        raise error
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    elif isinstance(error, OSError) and " requested and " in str(error):  # This is NumPy's incomplete write.
        message = f"The disk is probably full ({error}). Free some space, or choose an output on another disk."
    elif isinstance(error, MemoryError):
        message = f"The computer ran out of memory. Try a smaller {option('n_jobs')}."
    elif isinstance(error, ValueError | OSError | ImportError) and str(error):  # These messages are meant for users.
        message = str(error)
    else:
        message = f"{type(error).__name__}: {error} (set {TRACEBACK_VARIABLE}=1 to see where it came from)"
    return on_one_line(message)


def describe_folder(folder: Path) -> str:
    """Name a finished folder and list its files, with any report first."""
    names = sorted(path.name for path in folder.expanduser().iterdir() if not path.name.startswith("."))
    names.sort(key=lambda name: not name.endswith(".html"))
    return f"{folder} ({', '.join(names)})"


def printable(text: str) -> str:
    """Replace control characters and undecodable bytes, which names taken from files may contain."""
    return "".join(character if character.isprintable() else "?" for character in text)


def on_one_line(message: str) -> str:
    return printable(" ".join(line.strip() for line in message.strip().splitlines()))


def save_quietly(extractor: Any, folder: Path, **options: Any) -> None:
    """Save a Recording or a Sorting. It needs no provenance, because parameters.json says where it came from."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(not serializable|provenance will not|recording registered to this)")
        extractor.save(folder=folder, **options)


def read_json(path: Path) -> dict[str, Any]:
    """Return the content of a file, or an empty dict if it does not exist."""
    return json.loads(path.read_bytes()) if path.exists() else {}


def to_json(record: Any) -> str:
    """Return ``record`` as JSON text, with absolute paths and with arrays as lists."""

    def convert(value: Any) -> Any:
        if isinstance(value, Path):
            # A path that does not exist is a keyword, as in --probe tetrodes.
            return str(value.expanduser().resolve() if value.expanduser().exists() else value)
        return value.tolist() if hasattr(value, "tolist") else str(value)

    return json.dumps(record, indent=2, default=convert) + "\n"
