"""Recordings of files that contain one array. Saved provenance names these classes."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment
from spikeinterface.core.numpyextractors import NumpyRecordingSegment

from .._compat import record_arguments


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
        layout = {"dtype": dtype, "offset": file_offset, "shape": (num_samples, num_channels), "order": "CF"[time_axis]}
        self.add_recording_segment(_MappedSegment(file_path, layout, sampling_frequency))
        record_arguments(
            self,
            file_path=str(file_path),
            sampling_frequency=sampling_frequency,
            dtype=dtype,
            num_samples=num_samples,
            num_channels=num_channels,
            file_offset=file_offset,
            time_axis=time_axis,
        )


class _MappedSegment(BaseRecordingSegment):
    def __init__(self, file_path: str, layout: dict[str, Any], sampling_frequency: float) -> None:
        super().__init__(sampling_frequency=sampling_frequency)
        self.file_path, self.layout = file_path, layout

    def get_num_samples(self) -> int:
        return self.layout["shape"][0]

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        # The file is mapped again for each chunk, so that the pages of earlier chunks do not stay in memory.
        traces = np.asarray(np.memmap(self.file_path, mode="r", **self.layout))[start_frame:end_frame]
        traces = traces if channel_indices is None else traces[:, channel_indices]
        return traces.astype(traces.dtype.newbyteorder("="), copy=False)


class LoadedWavRecording(BaseRecording):
    """A 24-bit WAV file. It cannot be memory-mapped, so it is loaded whole, as int32."""

    def __init__(self, file_path: str) -> None:
        from scipy.io import wavfile

        rate, traces = wavfile.read(file_path)
        traces = traces[:, None] if traces.ndim == 1 else traces
        super().__init__(float(rate), list(range(traces.shape[1])), traces.dtype)
        self.add_recording_segment(NumpyRecordingSegment(traces, float(rate), None))
        record_arguments(self, file_path=str(file_path))
