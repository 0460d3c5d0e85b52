"""Options that several commands share.

A command names its parameters as the library does (``stream``, ``num_channels``, ``n_jobs``): `console.guarded`
then turns the library's ``num_channels=`` into ``--num-channels`` in messages.
"""

import ast
import inspect
from pathlib import Path
from typing import Annotated, Any

import typer
from spikeinterface.core import BaseRecording

from .._signal.neighbours import has_neighbours
from ..io.recordings.read import read_recording

RecordingPath = Annotated[
    Path, typer.Argument(metavar="PATH", help="The file or folder of a recording.", show_default=False)
]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FOLDER", help="Folder to create. [default: NAME_COMMAND, here]"),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier output, once the new one is whole.")]
NJobs = Annotated[int, typer.Option("--n-jobs", "-j", metavar="N", help="Parallel jobs; -1 uses every core.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress bars.")]

Format = Annotated[
    str | None, typer.Option("--format", metavar="NAME", help="The format, where the path does not tell it.")
]
Stream = Annotated[
    str | None,
    typer.Option(
        "--stream",
        metavar="NAME",
        help="The name or id of the stream, or a .mat file's variable, where there are several.",
    ),
]
Probe = Annotated[
    Path | None, typer.Option("--probe", metavar="FILE", help="A probeinterface JSON or PRB file, or: tetrodes.")
]
ReaderOptions = Annotated[
    list[str] | None,
    typer.Option("--reader-option", metavar="KEY=VALUE", help="An argument of the format's reader. Repeatable."),
]
SamplingFrequency = Annotated[
    float | None, typer.Option("--sampling-frequency", metavar="HZ", help="For files that do not store their rate.")
]
NumChannels = Annotated[int | None, typer.Option("--num-channels", metavar="N", help="For raw binary files.")]
Dtype = Annotated[str | None, typer.Option("--dtype", metavar="TYPE", help="For raw binary files, such as int16.")]

FreqMin = Annotated[float, typer.Option("--freq-min", metavar="HZ", help="Lower edge of the band-pass.")]
FreqMax = Annotated[
    float | None,
    typer.Option("--freq-max", metavar="HZ", help="Upper edge of the band-pass. [default: 6000, or below Nyquist]"),
]
Filtered = Annotated[
    bool | None,
    typer.Option(
        "--filtered/--unfiltered",
        help="Whether the data is band-passed already. [default: what the file says]",
        show_default=False,
    ),
]
Reference = Annotated[
    str | None,
    typer.Option(
        "--reference",
        metavar="NAME",
        help="Subtract the channels' median or average, after the phase shift if the file has one. [default: none]",
    ),
]


def open_recording(
    path: Path,
    *,
    format: str | None = None,
    stream: str | None = None,
    probe: Path | None = None,
    reader_option: list[str] | None = None,
    sampling_frequency: float | None = None,
    num_channels: int | None = None,
    dtype: str | None = None,
) -> BaseRecording:
    """Open the recording that the shared options describe."""
    return read_recording(
        path,
        format=format,
        stream=stream,
        probe=probe,
        sampling_frequency=sampling_frequency,
        num_channels=num_channels,
        dtype=dtype,
        reader_kwargs=parse_pairs("--reader-option", reader_option),
    )


def how_to_read(*values: Any) -> dict[str, Any]:
    """Name the options of `open_recording`, given in its order, for opening and for parameters.json."""
    return dict(zip(list(inspect.signature(open_recording).parameters)[1:], values, strict=True))


def check_radius(radius_um: float | None, recording: BaseRecording, path: Path) -> None:
    if radius_um is not None and not has_neighbours(recording):
        raise ValueError(f"--radius-um needs the channels' locations, and {path} has none. Give a file with --probe.")


def parse_pairs(flag: str, pairs: list[str] | None) -> dict[str, Any]:
    """Turn the KEY=VALUE texts of a repeated option into a dict. Values are Python literals, or else text."""
    parsed = {}
    for pair in pairs or []:
        key, separator, text = (part.strip() for part in pair.partition("="))
        if not separator or not key.isidentifier():
            raise ValueError(f"{flag} takes KEY=VALUE, got {pair!r}.")
        try:
            parsed[key] = ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
        except (ValueError, SyntaxError):
            parsed[key] = text
    return parsed


def job_kwargs_from(n_jobs: int, quiet: bool = False) -> dict[str, Any]:
    """Return SpikeInterface's ``job_kwargs`` for --n-jobs and --quiet."""
    if n_jobs == 0 or n_jobs < -1:
        raise ValueError(f"--n-jobs must be positive, or -1 for every core, got {n_jobs}.")
    return {"n_jobs": n_jobs, "progress_bar": not quiet}


def output_folder(output: Path | None, path: Path, command: str) -> Path:
    """Return --output, or else NAME_COMMAND in the current folder."""
    if output is not None:
        return output
    source = path.resolve()
    return Path(f"{source.name if source.is_dir() else source.stem}_{command}")
