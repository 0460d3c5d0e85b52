"""Opening the files that contain plain traces."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BinaryRecordingExtractor, append_recordings

from ...._core.checks import check_choice, check_flag, check_integer
from ...._core.units import list_ids
from ...._core.wording import option
from ...array_recordings import LoadedWavRecording, MappedRecording
from ...errors import (
    ReadError,
    argument,
    check_options,
    missing_rate_error,
    pickle_error,
    reader_option,
    reading,
    single_stream_error,
    warn_about_file,
)
from ...saved import is_pickled_npy
from ...sidecars import layout_beside
from ..gains import set_scale
from .text import TextRecording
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
            recording = _read_binary(paths, options)
        elif format == "npy":
            recording = _read_npy(paths[0], rate, options.get("time_axis"))
        elif format == "wav":
            recording = _read_wav(paths[0])
        elif format == "text":
            recording = _read_text(paths[0], rate, layout)
        else:
            recording = VariableRecording(str(paths[0]), stream, rate, **layout)
        if check_flag("is_filtered", options.get("is_filtered", False)):
            recording.annotate(is_filtered=True)
    if options.get("gain_to_uV") is not None or options.get("offset_to_uV") is not None:
        set_scale(
            recording, "uV", *(_per_channel(recording, options, *default) for default in _DEFAULT_SCALING.items())
        )
    return recording


def contains_traces(path: Path) -> bool:
    """Return whether a MATLAB or text file opens as a recording without any further argument."""
    try:
        with warnings.catch_warnings(action="ignore"):
            read_plain([path], "matlab" if path.suffix.lower() == ".mat" else "text", None, {}, {})
    except ValueError:
        return False
    return True


def _per_channel(recording: BaseRecording, options: dict[str, Any], name: str, default: float) -> np.ndarray:
    values = np.asarray(default if options.get(name) is None else options[name])
    if values.dtype.kind not in "iuf" or values.shape not in ((), (recording.get_num_channels(),)):
        raise ReadError(
            f"{name} in {option('reader_kwargs')} must be a number, or one for each channel, got {options[name]!r}."
        )
    return values.astype(np.float64)


def _read_binary(paths: Sequence[Path], layout: dict[str, Any]) -> BaseRecording:
    if missing := [argument(name) for name in ("sampling_frequency", "num_channels", "dtype") if name not in layout]:
        raise ReadError(
            f"{paths[0]} looks like raw binary, which does not store its layout. Specify {', '.join(missing)}."
        )
    rate, num_channels, dtype = layout["sampling_frequency"], layout["num_channels"], np.dtype(layout["dtype"])
    file_offset = check_integer("file_offset", layout.get("file_offset", 0), at_least=0)
    time_axis = check_choice("time_axis", layout.get("time_axis", 0), (0, 1))

    lengths = []
    for path in paths:
        num_bytes = path.stat().st_size - file_offset
        num_samples, left_over = divmod(num_bytes, num_channels * dtype.itemsize)
        if num_bytes <= 0:
            raise ReadError(f"{path} contains no samples.")
        if left_over:
            raise ReadError(
                f"{path} has {num_bytes:,} bytes, which do not divide into {num_channels} channels of {dtype}. Check "
                f"{argument('num_channels')} and {argument('dtype')}, and whether the file is truncated."
            )
        lengths.append(num_samples)
    if len(paths) > 1:
        names = list_ids(path.name for path in paths)
        warn_about_file(f"The files {names} are read as the segments of one recording, in that order.")
    if time_axis == 0 and dtype.isnative:
        file_paths = [str(path) for path in paths]
        return BinaryRecordingExtractor(file_paths, rate, dtype, num_channels=num_channels, file_offset=file_offset)
    parts = [
        MappedRecording(str(path), rate, dtype.str, num_samples, num_channels, file_offset, time_axis)
        for path, num_samples in zip(paths, lengths, strict=True)
    ]
    return parts[0] if len(parts) == 1 else append_recordings(parts)


def _read_npy(path: Path, sampling_frequency: float | None, time_axis: int | None) -> BaseRecording:
    if is_pickled_npy(path):
        raise pickle_error(path)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or array.size == 0:
        raise ReadError(
            f"{path} must contain numbers as (samples, channels), but contains {array.dtype} of shape {array.shape}."
        )
    if sampling_frequency is None:
        raise missing_rate_error(f"{path} does not store its rate.")
    traces = array[:, None] if array.ndim == 1 else array
    if time_axis is None and traces.shape[1] > traces.shape[0]:
        time_axis = 1
        warn_about_file(
            f"{path.name} has shape {array.shape}, and is read as (channels, samples). If that is wrong, pass "
            f"{reader_option('time_axis', 0)}."
        )
    is_transposed = check_choice("time_axis", time_axis or 0, (0, 1)) == 1 and array.ndim == 2
    return _mapped(path, traces.T if is_transposed else traces, array.offset, sampling_frequency)


def _read_text(path: Path, sampling_frequency: float | None, layout: dict[str, Any]) -> BaseRecording:
    recording = TextRecording(str(path), sampling_frequency, **layout)
    blank = recording.blank_channel_ids
    if not len(blank):
        return recording
    if len(blank) == recording.get_num_channels():
        raise ReadError(f"{path} has no column of samples.")
    message = f"The channels {list_ids(blank)} of {path.name} have only empty cells, and were left out."
    warn_about_file(message)
    return recording.remove_channels(blank)


def _read_wav(path: Path) -> BaseRecording:
    from scipy.io import wavfile

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chunk .non-data. not understood")
        warnings.filterwarnings("error", "Reached EOF prematurely")
        try:
            rate, array = wavfile.read(path, mmap=True)
        except wavfile.WavFileWarning as error:
            raise ReadError(f"{path} is truncated: {error}") from error
        except ValueError as error:
            if "container size" not in str(error):
                raise
            return LoadedWavRecording(str(path))
    if array.size == 0:
        raise ReadError(f"{path} contains no samples.")
    return _mapped(path, array[:, None] if array.ndim == 1 else array, array.offset, float(rate))


def _mapped(path: Path, traces: np.ndarray, offset: int, sampling_frequency: float) -> BaseRecording:
    num_samples, num_channels = traces.shape
    time_axis = 0 if traces.flags.c_contiguous else 1
    return MappedRecording(
        str(path), sampling_frequency, traces.dtype.str, num_samples, num_channels, offset, time_axis
    )
