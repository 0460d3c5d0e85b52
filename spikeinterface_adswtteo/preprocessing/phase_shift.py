"""A lazy correction of the channels' sampling delays by FIR filters, like SpikeInterface's ``phase_shift``."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseRecordingSegment, ChannelSliceRecording, FrameSliceRecording
from spikeinterface.core.core_tools import define_function_handling_dict_from_class

from .._compat import record_arguments
from .._core.compiling import inner_kernel, lean_kernel
from .._core.simd import (
    LANES,
    aligned_empty,
    any_lane,
    if_equal,
    if_less,
    like,
    load,
    load_masked,
    prefetch,
    store_masked,
)
from .bandpass import FastBandpassRecording
from .base import BufferPool, FastPreprocessor, FastSegment

SHIFT_PROPERTY = "inter_sample_shift"
_MAX_SHIFT_SAMPLES = 16  # Real shifts are below one sample, so a much larger one is probably in the wrong unit.
_WIDEST_BAND = 0.9  # The longest filter is accurate up to this fraction of the Nyquist frequency.
# The end of a segment is a step, which is not band-limited, so this many samples at each end get a long sinc filter.
# The step's ringing falls as 1 / distance, and is 0.2% at this distance.
_END_SAMPLES = 256
# The filters are fitted at these frequencies, in radians per sample. Each tap of the longest filter has eight.
_FREQUENCIES = np.linspace(0, np.pi, 513)
_LENGTHS = (4, 6, 8, 10, 12, 16, 24, 32, 48, 64)
_MAX_RELATIVE_ERROR = 5e-5  # With this error, a spike of 100 standard deviations is off by 0.005 standard deviations.
_WEIGHT_FLOOR = 1e-5  # This keeps the gain bounded at frequencies that the signal should not contain.
_TILE_ROWS, _BLOCK_ROWS = 32, 4  # More than four sums do not fit in the registers of AVX2.


class Delays(NamedTuple):
    """One FIR filter for each channel: ``y[i, c] = sum over m of taps[m, c] * x[i - before + m, c]``."""

    taps: np.ndarray
    before: int

    @property
    def after(self) -> int:
        return len(self.taps) - 1 - self.before

    def of(self, channels: Any) -> "Delays":
        return Delays(self.taps[:, channels], self.before)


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
        delays = _design_delays(shifts, _spectrum_of(recording))
        for segment in recording.segments:
            self.add_recording_segment(_PhaseShiftSegment(segment, self.pool, shifts, delays))
        record_arguments(self, recording=recording, inter_sample_shift=shifts.tolist() if given else None)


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
    """Return an upper bound on the relative amplitude of the traces at each of `_FREQUENCIES`."""
    while isinstance(recording, ChannelSliceRecording | FrameSliceRecording):
        recording = recording.get_parent()
    if isinstance(recording, FastBandpassRecording):
        rate = recording.sampling_frequency
        return recording.bandpass.upper_edge_gain(_FREQUENCIES * rate / (2 * np.pi), rate)
    return (_WIDEST_BAND * np.pi >= _FREQUENCIES).astype(float)


class _PhaseShiftSegment(FastSegment):
    def __init__(self, parent: BaseRecordingSegment, pool: BufferPool, shifts: np.ndarray, delays: Delays) -> None:
        super().__init__(parent, pool)
        self.shifts, self.delays = shifts, delays

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        num_samples = int(self.get_num_samples())
        head_stop = min(_END_SAMPLES, num_samples)
        tail_start = max(num_samples - _END_SAMPLES, head_stop)
        pieces = []
        if start < head_stop:
            pieces.append(self._near_an_end(0, head_stop, channels)[start:stop])
        first, last = max(start, head_stop), min(stop, tail_start)
        if first < last:
            traces = self.read_writable(first - self.delays.before, last + self.delays.after, channels)
            pieces.append(_apply_delays(traces, self.delays.of(channels)))
        if stop > tail_start:
            tail = self._near_an_end(tail_start, num_samples, channels)
            pieces.append(tail[max(start - tail_start, 0) : stop - tail_start])
        if len(pieces) == 1:
            return pieces[0]
        joined = self.pool.empty(stop - start, len(self.shifts[channels]))
        return np.concatenate(pieces, out=joined) if pieces else joined

    def _near_an_end(self, start: int, stop: int, channels: Any) -> np.ndarray:
        delays = _sinc_delays(self.shifts, 4 * _END_SAMPLES).of(channels)
        first, last = max(start - delays.before, 0), min(stop + delays.after, int(self.get_num_samples()))
        traces = self.read_writable(first, last, channels)
        margins = (first - start + delays.before, stop + delays.after - last)
        padded = np.pad(traces, (margins, (0, 0)), mode="edge")
        # As in SpikeInterface, the traces are padded with zeros. A channel with an offset is padded with its edge value
        # instead, to avoid a large step.
        is_centred = (np.fmin.reduce(traces) <= 0) & (np.fmax.reduce(traces) >= 0)
        padded[: margins[0], is_centred] = padded[len(padded) - margins[1] :, is_centred] = 0
        return _apply_delays(padded, delays)


fast_phase_shift = define_function_handling_dict_from_class(FastPhaseShiftRecording, "fast_phase_shift")


def _design_delays(shifts: np.ndarray, spectrum: np.ndarray) -> Delays:
    """Fit the shortest filters that delay each channel by its ``shifts``, in samples.

    ``spectrum`` is the signal's amplitude ``W(f)`` at `_FREQUENCIES`. For a shift ``d``, the taps ``h`` minimise::

        sum over f of W(f)**2 * |sum over lags m of h[m] * exp(i f m) - exp(-i f d)|**2
    """
    distinct, inverse = np.unique(shifts, return_inverse=True)
    weights = (spectrum + _WEIGHT_FLOOR)[:, None]
    wanted = _weighted_responses(-distinct, weights)
    for length in _LENGTHS:
        lags = _lags(shifts, length)
        basis = _weighted_responses(lags, weights)
        taps = np.linalg.lstsq(basis, wanted)[0]
        if np.linalg.norm(basis @ taps - wanted, axis=0).max() <= _MAX_RELATIVE_ERROR * np.linalg.norm(weights):
            break
    return _as_delays(taps, lags, distinct).of(inverse)


def _sinc_delays(shifts: np.ndarray, length: int) -> Delays:
    """Return the ideal (sinc) filters, tapered to about ``length`` taps with a Hann window."""
    distinct, inverse = np.unique(shifts, return_inverse=True)
    lags = _lags(shifts, length)
    return _as_delays(np.sinc(lags[:, None] + distinct) * np.hanning(len(lags))[:, None], lags, distinct).of(inverse)


def _lags(shifts: np.ndarray, length: int) -> np.ndarray:
    return np.arange(
        -int(np.floor(shifts.max(initial=0))) - length // 2, length // 2 - int(np.floor(shifts.min(initial=0)))
    )


def _weighted_responses(lags: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``W(f) * exp(i f lag)`` as (2 * frequencies, lags), with the real parts above the imaginary parts."""
    phases = np.outer(_FREQUENCIES, lags)
    return np.vstack([weights * np.cos(phases), weights * np.sin(phases)])


def _as_delays(taps: np.ndarray, lags: np.ndarray, shifts: np.ndarray) -> Delays:
    # An integer shift copies the samples exactly. Other filters are normalised, so that they keep a constant offset.
    taps = np.where(shifts % 1 == 0, lags[:, None] == -shifts, taps / taps.sum(axis=0))
    return Delays(taps.astype(np.float32), -int(lags[0]))


def _apply_delays(traces: np.ndarray, delays: Delays) -> np.ndarray:
    """Filter C-contiguous float32 ``traces`` in place, and return them without the filters' margins.

    A NaN or infinite sample becomes NaN, and its neighbours are interpolated without it.
    """
    taps = aligned_empty(len(delays.taps), -(-traces.shape[1] // LANES) * LANES)
    taps[:, : traces.shape[1]], taps[:, traces.shape[1] :] = delays.taps, 0
    num_rows = len(traces) - len(taps) + 1
    _filter(traces, taps, delays.before, num_rows)
    return traces[:num_rows]


@lean_kernel
def _filter(traces: np.ndarray, taps: np.ndarray, before: int, num_rows: int) -> None:
    """Filter in place. Each result replaces the first sample that it reads, which no later result needs."""
    safe_rows = num_rows - LANES  # For these rows, a full vector lies inside the array, however few channels there are.
    for first in range(0, num_rows, _TILE_ROWS):
        last = min(first + _TILE_ROWS, num_rows)
        for column in range(0, traces.shape[1], LANES):
            for row in range(first, last, _BLOCK_ROWS):
                for line in range(_BLOCK_ROWS):  # Prefetch the next tile in memory order.
                    prefetch(traces, last + len(taps), column * _TILE_ROWS + (row - first + line) * LANES)
                if row + _BLOCK_ROWS > safe_rows or not _filter_block(traces, taps, row, column):
                    for one_row in range(row, min(row + _BLOCK_ROWS, last)):
                        _filter_row(traces, taps, before, one_row, column)


@inner_kernel
def _filter_block(traces: np.ndarray, taps: np.ndarray, row: int, column: int) -> bool:
    """Filter four rows at once. Return False, and change nothing, unless every result is finite.

    Lanes beyond the last channel read from the next row, and are not stored.
    """
    y0 = y1 = y2 = y3 = zero = like(taps, 0.0)
    x0, x1, x2 = load(traces, row, column), load(traces, row + 1, column), load(traces, row + 2, column)
    for index in range(len(taps)):
        tap, x3 = load(taps, index, column), load(traces, row + index + 3, column)
        y0, y1, y2, y3 = y0 + tap * x0, y1 + tap * x1, y2 + tap * x2, y3 + tap * x3
        x0, x1, x2 = x1, x2, x3
    if any_lane(if_equal(zero * ((y0 + y1) + (y2 + y3)), zero, zero, like(taps, 1.0))):
        return False
    store_masked(traces, row, column, y0)
    store_masked(traces, row + 1, column, y1)
    store_masked(traces, row + 2, column, y2)
    store_masked(traces, row + 3, column, y3)
    return True


@inner_kernel
def _filter_row(traces: np.ndarray, taps: np.ndarray, before: int, row: int, column: int) -> None:
    """Filter one row. A non-finite neighbour is replaced by the sample itself, so that a gap causes no step."""
    own, infinity = load_masked(traces, row + before, column), like(taps, np.inf)
    result = like(taps, 0.0) * own
    for index in range(len(taps)):
        sample = load_masked(traces, row + index, column)
        result = result + load(taps, index, column) * if_less(abs(sample), infinity, sample, own)
    store_masked(traces, row, column, result)
