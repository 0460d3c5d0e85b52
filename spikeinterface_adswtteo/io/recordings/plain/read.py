"""Opening the files that hold bare samples."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BinaryRecordingExtractor, append_recordings

from ...._core.checks import check_choice, check_flag, check_integer
from ...._core.units import list_ids
from ...array_recordings import LoadedWavRecording, MappedRecording
from ...errors import ReadError, check_options, reading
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
    """Open the files. ``stated`` holds the rate, channel count and dtype that the user gave."""
    known = (*_OPTIONS[format], *_DEFAULT_SCALING, "is_filtered")
    check_options(format, options, known)
    if stream is not None and format not in ("matlab", "hdf5"):
        raise ReadError(f"{paths[0]} has a single stream, so leave out stream=.")
    if paths[0].is_dir():
        raise ReadError(f"{paths[0]} is a folder with no {format} file that is plainly the recording. Name the file.")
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
            recording = TextRecording(str(paths[0]), rate, **layout)
        else:
            recording = VariableRecording(str(paths[0]), stream, rate, **layout)
        if check_flag("is_filtered", options.get("is_filtered", False)):
            recording.annotate(is_filtered=True)
    if options.get("gain_to_uV") is not None or options.get("offset_to_uV") is not None:
        set_scale(recording, "uV", *(_per_channel(recording, options, *one) for one in _DEFAULT_SCALING.items()))
    return recording


def holds_traces(path: Path) -> bool:
    """Tell whether a MATLAB or text file plainly holds traces: it opens as such without any argument."""
    try:
        with warnings.catch_warnings(action="ignore"):
            read_plain([path], "matlab" if path.suffix.lower() == ".mat" else "text", None, {}, {})
    except ValueError:
        return False
    return True


def _per_channel(recording: BaseRecording, options: dict[str, Any], name: str, default: float) -> np.ndarray:
    values = np.asarray(default if options.get(name) is None else options[name])
    if values.dtype.kind not in "iuf" or values.shape not in ((), (recording.get_num_channels(),)):
        raise ReadError(f"{name} in reader_kwargs must be a number, or one for each channel, got {options[name]!r}.")
    return values.astype(np.float64)


def _read_binary(paths: Sequence[Path], layout: dict[str, Any]) -> BaseRecording:
    if missing := [f"{name}=" for name in ("sampling_frequency", "num_channels", "dtype") if name not in layout]:
        raise ReadError(
            f"{paths[0]} looks like raw binary, which does not describe itself. State {', '.join(missing)}."
        )
    rate, num_channels, dtype = layout["sampling_frequency"], layout["num_channels"], np.dtype(layout["dtype"])
    file_offset = check_integer("file_offset", layout.get("file_offset", 0), at_least=0)
    time_axis = check_choice("time_axis", layout.get("time_axis", 0), (0, 1))

    lengths = []
    for path in paths:
        num_bytes = path.stat().st_size - file_offset
        num_samples, left_over = divmod(num_bytes, num_channels * dtype.itemsize)
        if num_bytes <= 0:
            raise ReadError(f"{path} holds no samples.")
        if left_over:
            raise ReadError(
                f"{path} holds {num_bytes:,} bytes, which do not divide into {num_channels} channels of {dtype}. "
                "Check num_channels= and dtype=, or whether the file is truncated."
            )
        lengths.append(num_samples)
    if len(paths) > 1:
        names = list_ids(path.name for path in paths)
        warnings.warn(f"Reading {names} as the segments of one recording, in that order.", stacklevel=5)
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
        raise ReadError(f"{path} holds pickled objects, which can run code and are never opened. Save plain numbers.")
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or array.size == 0:
        raise ReadError(f"{path} must hold numbers as (samples, channels), but holds {array.dtype} of {array.shape}.")
    if sampling_frequency is None:
        raise ReadError(f"{path} does not store its rate. State sampling_frequency=, in Hz.")
    traces = array[:, None] if array.ndim == 1 else array
    if time_axis is None and traces.shape[1] > traces.shape[0]:
        time_axis = 1
        warnings.warn(
            f"{path.name} has shape {array.shape}, and is read as (channels, samples). "
            "If that is wrong, state reader_kwargs={'time_axis': 0}.",
            stacklevel=5,
        )
    is_transposed = check_choice("time_axis", time_axis or 0, (0, 1)) == 1 and array.ndim == 2
    return _mapped(path, traces.T if is_transposed else traces, array.offset, sampling_frequency)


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
        raise ReadError(f"{path} holds no samples.")
    return _mapped(path, array[:, None] if array.ndim == 1 else array, array.offset, float(rate))


def _mapped(path: Path, traces: np.ndarray, offset: int, sampling_frequency: float) -> BaseRecording:
    num_samples, num_channels = traces.shape
    time_axis = 0 if traces.flags.c_contiguous else 1
    return MappedRecording(
        str(path), sampling_frequency, traces.dtype.str, num_samples, num_channels, offset, time_axis
    )
