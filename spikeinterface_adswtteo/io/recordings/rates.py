"""Correcting a sampling rate that a reader reports wrongly. Saved provenance names `RetimedRecording`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from ..._compat import arguments_of, record_arguments
from ..errors import argument, missing_rate_error, warn_about_file
from .timestamps import rate_from_timestamps

# Neo's readers report this rate for a file that stores none.
_PLACEHOLDER_HZ = 1.0


def with_true_rate(recording: Any, path: Path, format: str, stated_rate: float | None) -> BaseRecording:
    """Return ``recording`` with the rate that its files store, or with ``stated_rate`` if they store none."""
    if format == "neuroscope" and Path(recording.neo_reader.data_file_path).suffix in (".lfp", ".eeg"):
        # Neo gives an LFP file the rate of the wide-band .dat file.
        written = ElementTree.parse(recording.xml_file_path).findtext("fieldPotentials/lfpSamplingRate", "").strip()
        rate = float(written or 0) or stated_rate
        if rate is None:
            raise missing_rate_error(f"The XML file beside {path} has no lfpSamplingRate.")
        return RetimedRecording(recording, rate)
    if format == "nwb":
        rate = _rate_of_nwb_timestamps(path, arguments_of(recording)["electrical_series_path"])
        # SpikeInterface takes the median interval between timestamps, which their rounding biases.
        if rate and abs(recording.sampling_frequency / rate - 1) > 1e-9:
            return RetimedRecording(recording, rate)
    if recording.sampling_frequency != _PLACEHOLDER_HZ or stated_rate == _PLACEHOLDER_HZ:
        return recording
    if stated_rate is not None:
        return RetimedRecording(recording, stated_rate)
    warn_about_file(
        f"{path.name} is read at 1 Hz, which usually means that it stores no rate. Specify the rate in Hz with "
        f"{argument('sampling_frequency')}."
    )
    return recording


def _rate_of_nwb_timestamps(path: Path, series: str) -> float | None:
    """Return None for a series that stores its rate instead of timestamps."""
    import h5py
    import zarr

    file: Any
    with nullcontext(zarr.open(str(path), mode="r")) if path.is_dir() else h5py.File(path, "r") as file:
        group = file[series]
        return None if "starting_time" in group else rate_from_timestamps(group["timestamps"])


class RetimedRecording(BaseRecording):
    """The samples of another recording, labelled with a different sampling rate. Nothing is resampled."""

    def __init__(self, recording: BaseRecording, sampling_frequency: float) -> None:
        super().__init__(sampling_frequency, recording.channel_ids, recording.get_dtype())
        recording.copy_metadata(self)
        for segment in recording.segments:
            self.add_recording_segment(_RetimedSegment(segment, sampling_frequency))
        record_arguments(self, recording=recording, sampling_frequency=sampling_frequency)


class _RetimedSegment(BaseRecordingSegment):
    def __init__(self, source: BaseRecordingSegment, sampling_frequency: float) -> None:
        times = source.get_times_kwargs()
        if times["time_vector"] is None:
            times["sampling_frequency"] = sampling_frequency
        super().__init__(**times)
        self.source = source

    def get_num_samples(self) -> int:
        return self.source.get_num_samples()

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        return self.source.get_traces(start_frame, end_frame, channel_indices)
