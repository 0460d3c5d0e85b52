"""Groups of options that several commands share.

Each group is a dataclass. A command takes a group as one parameter, and `runner.as_command` turns the group's fields
into flags. Fields are named after the library's arguments, so that the library's messages can name the flags.
"""

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from spikeinterface.core import BaseRecording

from ..io.recordings.read import read_recording
from ..preprocessing.chain import Preprocessing
from ..workflows.results import logger
from ..workflows.selection import Selection
from ..workflows.sources import name_of

_CONNECT_TIMEOUT_S = 10

RecordingPath = Annotated[
    Path, typer.Argument(metavar="PATH", help="The file or folder of a recording.", show_default=False)
]
GoodOnly = Annotated[
    bool, typer.Option("--good-only", help="Judge only the units that Kilosort or a curator in Phy has labelled good.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
]


def flag(name: str, metavar: str, description: str) -> Any:
    """Declare an option that takes a value."""
    return typer.Option(name, metavar=metavar, help=description)


@dataclass(frozen=True)
class OutputOptions:
    """Where the results go."""

    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="The folder to create. [default: NAME_COMMAND]"),
    ] = None
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier output, once the new results are complete.")
    ] = False

    def folder_for(self, path: Path, command: str) -> Path:
        """Return --output, or else NAME_COMMAND in the current folder, where NAME comes from the input's path."""
        return Path(f"{name_of(path.resolve())}_{command}") if self.output is None else self.output


@dataclass(frozen=True)
class JobOptions:
    """How the work is run."""

    n_jobs: Annotated[
        int, typer.Option("--n-jobs", "-j", metavar="N", help="The number of parallel jobs. -1 uses every core.")
    ] = 1
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress bars.")] = False

    def __post_init__(self) -> None:
        if self.n_jobs == 0 or self.n_jobs < -1:
            raise ValueError(f"--n-jobs must be positive, or -1 for every core, got {self.n_jobs}.")

    @property
    def job_kwargs(self) -> dict[str, Any]:
        """The options as SpikeInterface takes them."""
        return {"n_jobs": self.n_jobs, "progress_bar": not self.quiet}


@dataclass(frozen=True)
class ReaderOptions:
    """How a recording is opened. These are the arguments of `read_recording`."""

    format: Annotated[str | None, flag("--format", "NAME", "The file format, if the path does not show it.")] = None
    stream: Annotated[
        str | None, flag("--stream", "NAME", "The stream, or the variable of a .mat file, if there are several.")
    ] = None
    probe: Annotated[
        Path | None, flag("--probe", "FILE", "A file with the electrode positions, or the word tetrodes.")
    ] = None
    reader_option: Annotated[
        list[str] | None, flag("--reader-option", "KEY=VALUE", "An argument of the format's reader. Repeatable.")
    ] = None
    sampling_frequency: Annotated[
        float | None, flag("--sampling-frequency", "HZ", "The sampling rate, for files that do not store it.")
    ] = None
    num_channels: Annotated[int | None, flag("--num-channels", "N", "The channel count of a raw binary file.")] = None
    dtype: Annotated[str | None, flag("--dtype", "TYPE", "The sample type of a raw binary file, such as int16.")] = None

    @property
    def arguments(self) -> dict[str, Any]:
        arguments = given_options(self)
        if arguments.pop("reader_option", None):
            arguments["reader_kwargs"] = parse_pairs("--reader-option", self.reader_option)
        return arguments

    def open(self, path: Path) -> BaseRecording:
        return read_recording(path, **self.arguments)


@dataclass(frozen=True)
class SelectionOptions(Selection):
    """Which part of a recording is used."""

    channels: Annotated[
        list[str] | None, flag("--channels", "IDS", "Use only these channels, by id or name, as in 0,3,8..15.")
    ] = None
    exclude_channels: Annotated[list[str] | None, flag("--exclude-channels", "IDS", "Leave these channels out.")] = None
    start_s: Annotated[
        float | None, flag("--start-s", "S", "Start this many seconds in. Written spike times count from there.")
    ] = None
    end_s: Annotated[float | None, flag("--end-s", "S", "Stop this many seconds after the recording's start.")] = None
    segment: Annotated[int | None, flag("--segment", "N", "Use only this segment, counted from 0.")] = None


@dataclass(frozen=True)
class PreprocessingOptions(Preprocessing):
    """The band-pass filter and the common reference."""

    filtered: Annotated[
        bool | None,
        typer.Option(
            "--filtered/--unfiltered",
            help="Whether the recording is band-pass filtered already. [default: judged from the file]",
            show_default=False,
        ),
    ] = None
    freq_min: Annotated[float | None, flag("--freq-min", "HZ", "The lower edge of the band. [default: 300]")] = None
    freq_max: Annotated[
        float | None, flag("--freq-max", "HZ", "The upper edge of the band. [default: 6000, or below Nyquist]")
    ] = None
    reference: Annotated[
        str | None, flag("--reference", "NAME", "Subtract the median or average of the channels. [default: none]")
    ] = None


@dataclass(frozen=True)
class SpikeTableOptions:
    """How a file of spike times is read. These are arguments of `read_spike_times`."""

    time_unit: Annotated[
        str | None, flag("--time-unit", "UNIT", "The unit of the spike times: samples, h, min, s, ms, us or ns.")
    ] = None
    time_column: Annotated[
        str | None, flag("--time-column", "NAME", "The column of spike times, by name or by number from 0.")
    ] = None
    unit_column: Annotated[
        str | None, flag("--unit-column", "NAME", "The column of unit ids, by name or by number from 0, or none.")
    ] = None
    decimal: Annotated[str | None, flag("--decimal", "MARK", "The decimal mark in a text file of spike times.")] = None
    layout: Annotated[
        str | None, flag("--layout", "NAME", "The table's layout: row_per_spike, column_per_unit or row_per_unit.")
    ] = None


def given_options(group: Any) -> dict[str, Any]:
    """Return the options of a group that are not None, by name."""
    return {name: value for name, value in vars(group).items() if value is not None}


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("--scheduler needs Dask. Install this package with its 'dask' extra.") from error
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            logger.info("The scheduler has no workers yet. The work starts when one joins.")
        yield client


def parse_pairs(flag_name: str, pairs: list[str] | None, *, has_dotted_keys: bool = False) -> dict[str, Any]:
    """Turn the KEY=VALUE texts of a repeated option into a dict. A value that is no Python literal stays text."""
    parsed = {}
    for pair in pairs or []:
        key, separator, text = (part.strip() for part in pair.partition("="))
        if not separator or not (all(key.split(".")) if has_dotted_keys else key.isidentifier()):
            raise ValueError(f"{flag_name} takes KEY=VALUE, got {pair!r}.")
        try:
            parsed[key] = ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
        except (ValueError, SyntaxError):
            parsed[key] = text
    return parsed
