"""A lazy band-pass filter that gives the result of SpikeInterface's ``bandpass_filter``, many times faster."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment
from spikeinterface.core.core_tools import define_function_handling_dict_from_class

from .._compat import record_arguments
from .base import OFFSET_PROPERTIES, BufferPool, FastPreprocessor, FastSegment
from .butterworth import Bandpass, design_bandpass, filter_traces


class FastBandpassRecording(FastPreprocessor):
    """Band-pass a recording lazily, with SpikeInterface's default zero-phase Butterworth filter of order 5.

    The traces match those of ``bandpass_filter(recording, dtype="float32")``. Unsigned data is accepted, and a
    constant offset changes nothing. A NaN or infinite sample becomes NaN, and does not spread to its neighbours.
    A constant stretch becomes exactly zero, once the ringing from its ends has decayed.

    Parameters
    ----------
    recording : Recording
        The recording to filter.
    freq_min : float, default: 300.0
        The lower edge of the band in Hz.
    freq_max : float or None, default: None
        The upper edge of the band in Hz, which must be below half the sampling rate. The default is 6000 Hz, or 0.45
        times the sampling rate if that rate is too low for 6000 Hz.

    Returns
    -------
    FastBandpassRecording
        The filtered recording, as float32 in the units of ``recording``.

    Examples
    --------
    >>> import spikeinterface as si
    >>> import spikeinterface_adswtteo as sa
    >>> recording = si.generate_recording(num_channels=4, durations=[1.0], seed=0)
    >>> filtered = sa.fast_bandpass(recording, freq_min=300.0)
    >>> filtered.is_filtered(), filtered.get_traces(end_frame=100).shape
    (True, (100, 4))
    """

    def __init__(self, recording: BaseRecording, freq_min: float = 300.0, freq_max: float | None = None) -> None:
        super().__init__(recording)
        self.bandpass = bandpass = design_bandpass(recording.sampling_frequency, freq_min, freq_max)
        self.annotate(is_filtered=True)
        for offset in set(OFFSET_PROPERTIES) & set(self.get_property_keys()):
            self.set_property(offset, np.zeros(self.get_num_channels()))
        pool = BufferPool()
        for segment in recording.segments:
            self.add_recording_segment(FastBandpassRecordingSegment(segment, bandpass, pool))
        record_arguments(self, recording=recording, freq_min=bandpass.freq_min, freq_max=bandpass.freq_max)


class FastBandpassRecordingSegment(FastSegment):
    """A segment that reads margins as long as the filter's ringing, so that chunks join without edge effects."""

    def __init__(self, parent_recording_segment: BaseRecordingSegment, bandpass: Bandpass, pool: BufferPool) -> None:
        super().__init__(parent_recording_segment, pool)
        self.bandpass = bandpass

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        first = max(start - self.bandpass.ringing_samples, 0)
        last = min(stop + self.bandpass.ringing_samples, self.get_num_samples())
        traces = self.parent_recording_segment.get_traces(first, last, channels)
        return filter_traces(traces, self.bandpass, start - first, stop - first, self.pool)


fast_bandpass = define_function_handling_dict_from_class(source_class=FastBandpassRecording, name="fast_bandpass")
