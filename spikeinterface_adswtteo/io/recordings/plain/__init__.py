"""Opening the files that contain plain traces."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ...._core.checks import check_flag
from ...._core.wording import option
from ...array_recordings import read_binary, read_npy, read_wav
from ...errors import ReadError, check_options, reading, single_stream_error
from ...sortings.sorters import layout_beside
from ..streams import set_scale
from .text import read_text_traces
from .variables import VariableRecording

_DEFAULT_SCALING = {"gain_to_uV": 1.0, "offset_to_uV": 0.0}
_TABLE_OPTIONS = ("time_axis", "time_column", "ignore_integrity_checks")
_OPTIONS = {
    "binary": ("file_offset", "time_axis"),
    "npy": ("time_axis",),
    "wav": (),
    "matlab": _TABLE_OPTIONS,
    "hdf5": _TABLE_OPTIONS,
    "text": (*_TABLE_OPTIONS, "decimal", "skip_rows"),
}
PLAIN_FORMATS = tuple(_OPTIONS)


def read_plain(
    paths: Sequence[Path], format: str, stream: str | None, stated: dict[str, Any], options: dict[str, Any]
) -> BaseRecording:
    """Open plain traces. ``stated`` has the rate, channel count and dtype that the user gave."""
    known = (*_OPTIONS[format], *_DEFAULT_SCALING, "is_filtered")
    check_options(format, options, known)
    if stream is not None and format not in ("matlab", "hdf5"):
        raise single_stream_error(paths[0])
    if paths[0].is_dir():
        raise ReadError(
            f"{paths[0]} is a folder, and none of its files is clearly a {format} recording. Name the file."
        )
    if format == "binary":
        options = {**layout_beside(paths[0]), **stated, **options}
    rate = stated.get("sampling_frequency")
    layout = {name: options[name] for name in _OPTIONS[format] if name in options}

    with reading(paths[0], format, known):
        if format == "binary":
            recording = read_binary(paths, options)
        elif format == "npy":
            recording = read_npy(paths[0], rate, options.get("time_axis"))
        elif format == "wav":
            recording = read_wav(paths[0])
        elif format == "text":
            recording = read_text_traces(paths[0], rate, layout)
        else:
            recording = VariableRecording(str(paths[0]), stream, rate, **layout)
        if check_flag("is_filtered", options.get("is_filtered", False)):
            recording.annotate(is_filtered=True)
    if options.get("gain_to_uV") is not None or options.get("offset_to_uV") is not None:
        set_scale(
            recording, "uV", *(_per_channel(recording, options, *default) for default in _DEFAULT_SCALING.items())
        )
    return recording


def _per_channel(recording: BaseRecording, options: dict[str, Any], name: str, default: float) -> np.ndarray:
    values = np.asarray(default if options.get(name) is None else options[name])
    if values.dtype.kind not in "iuf" or values.shape not in ((), (recording.get_num_channels(),)):
        raise ReadError(
            f"{name} in {option('reader_kwargs')} must be a number, or one for each channel, got {options[name]!r}."
        )
    return values.astype(np.float64)
