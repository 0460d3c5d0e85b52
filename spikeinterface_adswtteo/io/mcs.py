"""Recordings in the HDF5 format of Multi Channel Systems. Saved provenance names this class."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from .._compat import record_arguments
from .matlab import Hdf5Array
from .recordings.rates import Stretch
from .recordings.streams import set_scale


class McsRecording(BaseRecording):
    """One analogue stream of one recording in a file, with the channel ids that SpikeInterface's extractor gives.

    That extractor ignores the row in which each channel is stored, applies the first channel's gain to all channels,
    and refuses a stream that starts later than time zero.
    """

    def __init__(self, file_path: str, stream_id: int = 0, recording_index: int = 0) -> None:
        import h5py

        path = Path(file_path).absolute()
        with h5py.File(path, "r") as file:
            stream = file[f"Data/Recording_{recording_index}/AnalogStream/Stream_{stream_id}"]
            channels, dataset = stream["InfoChannel"][()], stream["ChannelData"]
            samples = Hdf5Array(path, dataset.name, dataset.shape, dataset.dtype)
            starts_us, first_samples, _last_samples = stream["ChannelDataTimeStamps"][()].reshape(-1, 3).T

        rate = 1e6 / float(channels["Tick"][0])
        super().__init__(rate, [f"Ch{number}" for number in channels["ChannelID"]], samples.dtype)
        rows = channels["RowIndex"] if "RowIndex" in channels.dtype.names else np.arange(len(channels))
        self.add_recording_segment(ChannelRowsSegment(samples, rows, rate, float(starts_us[0]) / 1e6))
        gains = channels["ConversionFactor"] * 10.0 ** channels["Exponent"]
        units = [unit.decode(errors="replace") for unit in channels["Unit"]]
        set_scale(self, units, gains, -channels["ADZero"] * gains)
        self.set_property("electrode_labels", [label.decode(errors="replace") for label in channels["Label"]])
        self.sweeps = Stretch(0, rate, first_samples, starts_us / 1e6, samples.shape[1])
        record_arguments(self, file_path=str(path), stream_id=stream_id, recording_index=recording_index)


class ChannelRowsSegment(BaseRecordingSegment):
    """Some ``rows`` of an HDF5 dataset of shape (channels, samples)."""

    def __init__(self, samples: Hdf5Array, rows: np.ndarray, sampling_frequency: float, t_start: float) -> None:
        super().__init__(sampling_frequency=sampling_frequency, t_start=t_start or None)
        self.samples, self.rows = samples, rows

    def get_num_samples(self) -> int:
        return self.samples.shape[1]

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        # h5py reads a list of rows only in increasing order, and a range of them much faster.
        rows, order = np.unique(self.rows[channel_indices].ravel(), return_inverse=True)
        is_range = rows[-1] - rows[0] == len(rows) - 1
        return self.samples[slice(rows[0], rows[-1] + 1) if is_range else rows, start_frame:end_frame][order].T
