"""Giving a recording its true sampling rate, where its reader has another. Saved provenance names this class."""

import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from ..._compat import record_arguments
from ..errors import ReadError

# What Neo's readers report for a file that stores no rate.
_PLACEHOLDER_HZ = 1.0


def with_true_rate(recording: Any, path: Path, format: str, stated_rate: float | None) -> BaseRecording:
    """Return ``recording`` at the rate that its files give, or else at the stated one."""
    if format == "neuroscope" and Path(recording.neo_reader.data_file_path).suffix in (".lfp", ".eeg"):
        # Neo gives these the rate of the wide-band .dat file.
        written = ElementTree.parse(recording.xml_file_path).findtext("fieldPotentials/lfpSamplingRate", "").strip()
        rate = float(written or 0) or stated_rate
        if rate is None:
            raise ReadError(f"The XML file beside {path} has no lfpSamplingRate. State sampling_frequency=, in Hz.")
        return RetimedRecording(recording, rate)
    if recording.sampling_frequency != _PLACEHOLDER_HZ or stated_rate == _PLACEHOLDER_HZ:
        return recording
    if stated_rate is not None:
        return RetimedRecording(recording, stated_rate)
    warnings.warn(
        f"{path.name} is read at 1 Hz, which usually means that it stores no rate. State sampling_frequency=, in Hz.",
        stacklevel=3,
    )
    return recording


class RetimedRecording(BaseRecording):
    """The same samples, said to be taken at another rate. Nothing is resampled."""

    def __init__(self, recording: BaseRecording, sampling_frequency: float) -> None:
        super().__init__(sampling_frequency, recording.channel_ids, recording.get_dtype())
        recording.copy_metadata(self)
        for segment in recording.segments:
            self.add_recording_segment(_RetimedSegment(segment, sampling_frequency))
        record_arguments(self, recording=recording, sampling_frequency=sampling_frequency)


class _RetimedSegment(BaseRecordingSegment):
    def __init__(self, source: BaseRecordingSegment, sampling_frequency: float) -> None:
        super().__init__(sampling_frequency=sampling_frequency, t_start=float(source.get_start_time()))
        self.source = source

    def get_num_samples(self) -> int:
        return self.source.get_num_samples()

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        return self.source.get_traces(start_frame, end_frame, channel_indices)
