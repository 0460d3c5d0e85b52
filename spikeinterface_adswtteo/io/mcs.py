"""Recordings in the HDF5 format of Multi Channel Systems. Saved provenance names this class."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from .._compat import record_arguments
from .matlab import Hdf5Array, open_hdf5
from .recordings.streams import LazySegment, set_scale


class McsRecording(BaseRecording):
    """One analogue stream of one recording in a file, with the channel ids that SpikeInterface's extractor gives.

    That extractor ignores the row in which each channel is stored, applies the first channel's gain to all channels,
    and refuses a stream that starts later than time zero.
    """

    def __init__(self, file_path: str, stream_id: int = 0, recording_index: int = 0) -> None:
        path = Path(file_path).absolute()
        with open_hdf5(path) as file:
            stream = file[f"Data/Recording_{recording_index}/AnalogStream/Stream_{stream_id}"]
            channels, dataset = stream["InfoChannel"][()], stream["ChannelData"]
            samples = Hdf5Array(path, dataset.name, dataset.shape, dataset.dtype)
            starts_us, first_samples, _last_samples = stream["ChannelDataTimeStamps"][()].reshape(-1, 3).T

        rate = 1e6 / float(channels["Tick"][0])
        super().__init__(rate, [f"Ch{number}" for number in channels["ChannelID"]], samples.dtype)
        rows = channels["RowIndex"] if "RowIndex" in channels.dtype.names else np.arange(len(channels))
        self.add_recording_segment(segment_of_rows(samples, rows, rate, float(starts_us[0]) / 1e6))
        gains = channels["ConversionFactor"] * 10.0 ** channels["Exponent"]
        units = [unit.decode(errors="replace") for unit in channels["Unit"]]
        set_scale(self, units, gains, -channels["ADZero"] * gains)
        self.set_property("electrode_labels", [label.decode(errors="replace") for label in channels["Label"]])
        self.sweep_starts = first_samples, starts_us / 1e6
        record_arguments(self, file_path=str(path), stream_id=stream_id, recording_index=recording_index)


def segment_of_rows(samples: Hdf5Array, rows: np.ndarray, rate: float, t_start: float = 0.0) -> LazySegment:
    """Return a segment whose channels are some ``rows`` of an HDF5 dataset of shape (channels, samples)."""

    def read(start: int, stop: int, channels: Any) -> np.ndarray:
        # h5py reads a list of rows only in increasing order, and a range of them much faster.
        wanted, order = np.unique(rows[channels], return_inverse=True)
        is_range = wanted[-1] - wanted[0] == len(wanted) - 1
        return samples[slice(wanted[0], wanted[-1] + 1) if is_range else wanted, start:stop][order].T

    return LazySegment(read, samples.shape[1], rate, t_start=t_start or None)
