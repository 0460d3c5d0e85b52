"""Recordings in the HDF5 format of Multi Channel Systems. Saved provenance names this class."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from .._compat import record_arguments
from .._core.units import list_ids
from .errors import warn_about_file
from .matlab import Hdf5Array
from .recordings.gains import set_scale


class McsRecording(BaseRecording):
    """One analogue stream of a file, with the channel ids that SpikeInterface's extractor gives.

    That extractor ignores the row in which each channel is stored, applies the first channel's gain to all channels,
    and refuses a stream that starts later than time zero.
    """

    def __init__(self, file_path: str, stream_id: int = 0) -> None:
        import h5py

        path = Path(file_path).absolute()
        with h5py.File(path, "r") as file:
            stream = file[f"Data/Recording_0/AnalogStream/Stream_{stream_id}"]
            channels, dataset = stream["InfoChannel"][()], stream["ChannelData"]
            samples = Hdf5Array(path, dataset.name, dataset.shape, dataset.dtype)
            # Each sweep has a row with its start time in microseconds, its first sample and its last sample.
            self._sweeps = stream["ChannelDataTimeStamps"][()].reshape(-1, 3)
            self._num_recordings = sum(name.startswith("Recording_") for name in file["Data"])

        rate = 1e6 / float(channels["Tick"][0])
        super().__init__(rate, [f"Ch{number}" for number in channels["ChannelID"]], samples.dtype)
        rows = channels["RowIndex"] if "RowIndex" in channels.dtype.names else np.arange(len(channels))
        self.add_recording_segment(_McsSegment(samples, rows, rate, float(self._sweeps[0, 0]) / 1e6))
        gains = channels["ConversionFactor"] * 10.0 ** channels["Exponent"]
        units = [unit.decode(errors="replace") for unit in channels["Unit"]]
        set_scale(self, units, gains, -channels["ADZero"] * gains)
        self.set_property("electrode_labels", [label.decode(errors="replace") for label in channels["Label"]])
        record_arguments(self, file_path=str(path), stream_id=stream_id)

    def warn_of_joins_and_omissions(self) -> None:
        """Warn if several sweeps were joined, or if the file has further recordings that are not read."""
        if len(self._sweeps) > 1:
            warn_about_file(
                f"This Multi Channel Systems file has {len(self._sweeps)} sweeps. They are read as one trace, which "
                f"jumps at the samples {list_ids(self._sweeps[1:, 1], 5)}."
            )
        if self._num_recordings > 1:
            warn_about_file(
                f"This Multi Channel Systems file has {self._num_recordings} recordings, and only the first is read. "
                f"Export each of the others as a file of its own."
            )


class _McsSegment(BaseRecordingSegment):
    def __init__(self, samples: Hdf5Array, rows: np.ndarray, sampling_frequency: float, t_start: float) -> None:
        super().__init__(sampling_frequency=sampling_frequency, t_start=t_start or None)
        self.samples, self.rows = samples, rows

    def get_num_samples(self) -> int:
        return self.samples.shape[1]

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        # h5py reads a list of rows only in increasing order.
        rows, order = np.unique(
            self.rows if channel_indices is None else self.rows[channel_indices], return_inverse=True
        )
        selection = slice(None) if len(rows) == self.samples.shape[0] else rows
        return self.samples[selection, start_frame:end_frame][order].T
