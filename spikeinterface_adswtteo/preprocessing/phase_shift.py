"""A lazy correction of the channels' sampling delays, which gives the result of SpikeInterface's ``phase_shift``."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseRecordingSegment, ChannelSliceRecording, FrameSliceRecording
from spikeinterface.core.core_tools import define_function_handling_dict_from_class

from .._compat import record_arguments
from .bandpass import FastBandpassRecording
from .base import BufferPool, FastPreprocessor, FastSegment
from .fractional_delay import FREQUENCIES, Delays, apply_delays, design_delays, sinc_delays

SHIFT_PROPERTY = "inter_sample_shift"
_MAX_SHIFT_SAMPLES = 16  # Real shifts are below one sample, so a much larger one is probably in the wrong unit.
_WIDEST_BAND = 0.9  # The longest filter is accurate up to this fraction of the Nyquist frequency.
# The end of a segment is a step, which is not band-limited, so this many samples at each end get a long sinc filter.
# The step's ringing falls as 1 / distance, and is 0.2% at this distance.
_END_SAMPLES = 256


class FastPhaseShiftRecording(FastPreprocessor):
    """Lazily correct the delays between channels that share an analogue-to-digital converter, as on Neuropixels.

    On band-passed traces the result matches SpikeInterface's ``phase_shift``. It is fastest directly after
    `fast_bandpass`, because a known band allows a short filter. A NaN or infinite sample becomes NaN, and does not
    spread to its neighbours.

    Parameters
    ----------
    recording : Recording
        The recording. Any signal above 0.45 times the sampling rate must be filtered out, before or after this step.
    inter_sample_shift : array of shape (channels,) or None, default: None
        The delay of each channel, in samples. By default it is the recording's property of the same name.

    Returns
    -------
    FastPhaseShiftRecording
        The aligned recording, as float32 in the units of ``recording``.

    Examples
    --------
    >>> import spikeinterface as si
    >>> import spikeinterface_adswtteo as sa
    >>> recording = si.generate_recording(num_channels=4, durations=[1.0], seed=0)
    >>> recording.set_property("inter_sample_shift", [0.0, 0.25, 0.5, 0.75])
    >>> sa.fast_phase_shift(sa.fast_bandpass(recording)).get_traces(end_frame=100).shape
    (100, 4)
    """

    def __init__(self, recording: BaseRecording, *, inter_sample_shift: ArrayLike | None = None) -> None:
        super().__init__(recording)
        given = inter_sample_shift is not None
        shifts = _check_shifts(inter_sample_shift if given else recording.get_property(SHIFT_PROPERTY), recording)
        # The result has no shifts left, so a second correction, here or in a sorter, changes nothing.
        self.set_property(SHIFT_PROPERTY, np.zeros(len(shifts)))
        delays, pool = design_delays(shifts, _spectrum_of(recording)), BufferPool()
        for segment in recording.segments:
            self.add_recording_segment(_PhaseShiftSegment(segment, pool, shifts, delays))
        record_arguments(self, recording=recording, inter_sample_shift=shifts.tolist() if given else None)


def has_phase_shifts(recording: BaseRecording) -> bool:
    """Return whether the recording's properties say that some channels are sampled later than others."""
    return bool(np.any(recording.get_property(SHIFT_PROPERTY)))


def _check_shifts(values: Any, recording: BaseRecording) -> np.ndarray:
    if values is None:
        raise ValueError(
            f"The recording has no property {SHIFT_PROPERTY!r}, which the readers of Neuropixels files set. If its "
            "channels are sampled at the same moment, leave this step out. Otherwise give inter_sample_shift."
        )
    shifts, num_channels = np.asarray(values), recording.get_num_channels()
    if shifts.shape != (num_channels,) or shifts.dtype.kind not in "iuf":
        raise ValueError(
            f"inter_sample_shift must be one number for each of the {num_channels} channels, got {shifts.dtype} "
            f"values of shape {shifts.shape}."
        )
    if (is_wrong := ~(np.abs(shifts) <= _MAX_SHIFT_SAMPLES)).any():
        raise ValueError(
            f"inter_sample_shift is in samples, and must lie within {_MAX_SHIFT_SAMPLES} of 0, got "
            f"{shifts[is_wrong][0]} for channel {recording.channel_ids[is_wrong][0]}."
        )
    return shifts.astype(np.float64)


def _spectrum_of(recording: BaseRecording) -> np.ndarray:
    """Return an upper bound on the relative amplitude of the traces at each of `FREQUENCIES`."""
    while isinstance(recording, ChannelSliceRecording | FrameSliceRecording):
        recording = recording.get_parent()
    if isinstance(recording, FastBandpassRecording):
        rate = recording.sampling_frequency
        return recording.bandpass.upper_edge_gain(FREQUENCIES * rate / (2 * np.pi), rate)
    return (_WIDEST_BAND * np.pi >= FREQUENCIES).astype(float)


class _PhaseShiftSegment(FastSegment):
    def __init__(self, parent: BaseRecordingSegment, pool: BufferPool, shifts: np.ndarray, delays: Delays) -> None:
        super().__init__(parent, pool)
        self.shifts, self.delays = shifts, delays

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        num_samples = int(self.get_num_samples())
        head_stop = min(_END_SAMPLES, num_samples)
        borders = (0, head_stop, max(num_samples - _END_SAMPLES, head_stop), num_samples)
        pieces = []
        for index, (part_start, part_stop) in enumerate(pairwise(borders)):
            first, last = max(start, part_start), min(stop, part_stop)
            if first < last and index == 1:
                traces = self.read_writable(first - self.delays.before, last + self.delays.after, channels)
                pieces.append(apply_delays(traces, self.delays.of(channels)))
            elif first < last:
                pieces.append(
                    self._near_an_end(part_start, part_stop, channels)[first - part_start : last - part_start]
                )
        if len(pieces) == 1:
            return pieces[0]
        joined = self.pool.empty(stop - start, len(self.shifts[channels]))
        return np.concatenate(pieces, out=joined) if pieces else joined

    def _near_an_end(self, start: int, stop: int, channels: Any) -> np.ndarray:
        delays = sinc_delays(self.shifts, 4 * _END_SAMPLES).of(channels)
        first, last = max(start - delays.before, 0), min(stop + delays.after, int(self.get_num_samples()))
        traces = self.read_writable(first, last, channels)
        margins = (first - start + delays.before, stop + delays.after - last)
        padded = np.pad(traces, (margins, (0, 0)), mode="edge")
        # As in SpikeInterface, the traces are padded with zeros. A channel with an offset is padded with its edge value
        # instead, to avoid a large step.
        is_centred = (np.fmin.reduce(traces) <= 0) & (np.fmax.reduce(traces) >= 0)
        padded[: margins[0], is_centred] = padded[len(padded) - margins[1] :, is_centred] = 0
        return apply_delays(padded, delays)


fast_phase_shift = define_function_handling_dict_from_class(FastPhaseShiftRecording, "fast_phase_shift")
