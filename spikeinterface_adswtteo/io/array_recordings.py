"""Opening raw binary, ``.npy`` and ``.wav`` files. Saved provenance names these classes."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BinaryRecordingExtractor, append_recordings
from spikeinterface.core.numpyextractors import NumpyRecordingSegment

from .._compat import record_locals
from .._core.checks import check_choice, check_integer
from .errors import ReadError, argument, missing_rate_error, pickle_error
from .recordings.streams import LazySegment
from .saved import is_pickled_npy


def read_binary(paths: Sequence[Path], layout: dict[str, Any]) -> BaseRecording:
    """Open each file as one segment."""
    if missing := [argument(name) for name in ("sampling_frequency", "num_channels", "dtype") if name not in layout]:
        raise ReadError(
            f"{paths[0]} looks like raw binary, which does not store its layout. Specify {', '.join(missing)}."
        )
    rate, num_channels, dtype = layout["sampling_frequency"], layout["num_channels"], np.dtype(layout["dtype"])
    file_offset = check_integer("file_offset", layout.get("file_offset", 0), at_least=0)
    time_axis = check_choice("time_axis", layout.get("time_axis", 0), (0, 1))
    parts = []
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
        parts.append(MappedRecording(str(path), rate, dtype.str, num_samples, num_channels, file_offset, time_axis))
    if time_axis == 0 and dtype.isnative:  # Sorters read the files of this class in place, without a copy.
        file_paths = [str(path) for path in paths]
        return BinaryRecordingExtractor(file_paths, rate, dtype, num_channels=num_channels, file_offset=file_offset)
    return parts[0] if len(parts) == 1 else append_recordings(parts)


def read_npy(path: Path, sampling_frequency: float | None, time_axis: int | None = None) -> BaseRecording:
    """Open a vector or a matrix. By default its longer axis is time."""
    if is_pickled_npy(path):
        raise pickle_error(path)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or array.size == 0:
        raise ReadError(
            f"{path} must contain numbers as (samples, channels), but contains {array.dtype} of shape {array.shape}."
        )
    if sampling_frequency is None:
        raise missing_rate_error(f"{path} does not store its rate.")
    time_axis = int(np.argmax(array.shape)) if time_axis is None else check_choice("time_axis", time_axis, (0, 1))
    return _mapped(path, array.T if time_axis else array, array.offset, sampling_frequency)


def read_wav(path: Path) -> BaseRecording:
    """Open a WAV file with samples of any size."""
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
    return _mapped(path, array, array.offset, float(rate))


def _mapped(path: Path, traces: np.ndarray, offset: int, rate: float) -> BaseRecording:
    num_samples, num_channels = len(traces), traces.size // len(traces)
    time_axis = 0 if traces.flags.c_contiguous else 1
    return MappedRecording(str(path), rate, traces.dtype.str, num_samples, num_channels, offset, time_axis)


class MappedRecording(BaseRecording):
    """An array at some offset in a file, stored sample by sample (``time_axis=0``) or channel by channel.

    SpikeInterface's binary recording cannot be used, because it always reads to the end of the file, and returns wrong
    chunks for ``time_axis=1``.
    """

    def __init__(
        self,
        file_path: str,
        sampling_frequency: float,
        dtype: str,
        num_samples: int,
        num_channels: int,
        file_offset: int,
        time_axis: int,
    ) -> None:
        super().__init__(sampling_frequency, list(range(num_channels)), np.dtype(dtype).newbyteorder("="))
        order: Any = "CF"[time_axis]

        def read(start: int, stop: int, channels: Any) -> np.ndarray:
            # The file is mapped again for each chunk, so that the pages of earlier chunks do not stay in memory.
            traces = np.memmap(file_path, dtype, "r", file_offset, (num_samples, num_channels), order)
            return np.asarray(traces)[start:stop, channels].astype(traces.dtype.newbyteorder("="), copy=False)

        self.add_recording_segment(LazySegment(read, num_samples, sampling_frequency))
        record_locals(self, locals())


class LoadedWavRecording(BaseRecording):
    """A 24-bit WAV file. It cannot be memory-mapped, so it is loaded whole, as int32."""

    def __init__(self, file_path: str) -> None:
        from scipy.io import wavfile

        rate, traces = wavfile.read(file_path)
        traces = traces[:, None] if traces.ndim == 1 else traces
        super().__init__(float(rate), list(range(traces.shape[1])), traces.dtype)
        self.add_recording_segment(NumpyRecordingSegment(traces, float(rate), None))
        record_locals(self, locals())
