"""Opening raw binary, ``.npy`` and ``.wav`` files."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BinaryRecordingExtractor, append_recordings

from ..._core.checks import check_choice, check_flag, check_integer
from ..._core.units import list_ids
from ..array_recordings import LoadedWavRecording, MappedRecording
from ..errors import ReadError
from ..saved import is_pickled_npy
from ..sidecars import layout_beside

_SCALING_OPTIONS = ("gain_to_uV", "offset_to_uV", "is_filtered")
_OPTIONS = {"binary": ("file_offset", "time_axis"), "npy": ("time_axis",), "wav": ()}
PLAIN_FORMATS = tuple(_OPTIONS)


def read_plain(paths: Sequence[Path], format: str, stated: dict[str, Any], options: dict[str, Any]) -> BaseRecording:
    """Open files that have no streams. ``stated`` holds the rate, channel count and dtype that the user gave."""
    known = (*_OPTIONS[format], *_SCALING_OPTIONS)
    if unknown := set(options) - set(known):
        raise ReadError(f"The {format} reader has no option {min(unknown)!r}. It has: {', '.join(known)}.")
    if paths[0].is_dir():
        raise ReadError(f"{paths[0]} is a folder with no {format} file that is plainly the recording. Name the file.")
    if format == "binary":
        options = {**layout_beside(paths[0]), **stated, **options}
        recording = _read_binary(paths, options)
    elif format == "npy":
        recording = _read_npy(paths[0], stated.get("sampling_frequency"), options.get("time_axis"))
    else:
        recording = _read_wav(paths[0])

    if options.get("gain_to_uV") is not None or options.get("offset_to_uV") is not None:
        recording.set_channel_gains(options.get("gain_to_uV", 1.0))
        recording.set_channel_offsets(options.get("offset_to_uV", 0.0))
    if check_flag("is_filtered", options.get("is_filtered", False)):
        recording.annotate(is_filtered=True)
    return recording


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
