"""A lazy band-pass filter that gives the result of SpikeInterface's ``bandpass_filter``, many times faster."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment
from spikeinterface.core.core_tools import define_function_handling_dict_from_class

from .._compat import record_arguments
from .._core.checks import check_number
from .._core.compiling import as_kernel_input, inner_kernel, lean_kernel
from .._core.simd import LANES, any_lane, keep_if_less, like, load, load_masked, prefetch, store, store_masked
from .._core.wording import option
from .base import BufferPool, FastPreprocessor, FastSegment

_DEFAULT_FREQ_MAX = 6000.0
_ORDER = 5
# scipy.signal.sosfiltfilt mirrors this many samples at each end of a signal, for five sections.
_MIRRORED_SAMPLES = 33
_RINGING_FLOOR = 1e-7
_MAX_RINGING_SAMPLES = 1_000_000
# A filter that rings for longer has poles so close to the unit circle that float32 cannot place them to 0.1%.
_MAX_FLOAT32_RINGING_SAMPLES = 4000
_LARGEST_STEP = 1e30  # A larger step leads to a placeholder for a missing value, such as the largest float32.
_SUSPECT_VALUE = 1e20  # The ringing from such a step is larger than this.
_TILE_ROWS = 32
_FLAT_RUN_ROW = 2 * _ORDER  # The rows of the state are five levels, five slopes and the length of a constant stretch.


@dataclass(frozen=True)
class Bandpass:
    """A designed filter.

    ``sections`` has the shape (5, 2), as `_filter_pass` describes. The impulse response is negligible after
    ``ringing_samples``.
    """

    freq_min: float
    freq_max: float
    sections: np.ndarray
    gain: float
    ringing_samples: int

    def upper_edge_gain(self, frequencies_hz: np.ndarray, sampling_frequency: float) -> np.ndarray:
        """Return an upper bound on the gain of both passes together: that of a low-pass at ``freq_max``."""
        warped_edge = np.tan(np.pi * self.freq_max / sampling_frequency)
        return 1 / (1 + (np.tan(np.pi * frequencies_hz / sampling_frequency) / warped_edge) ** (2 * _ORDER))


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
        self.bandpass = bandpass = _design_bandpass(recording.sampling_frequency, freq_min, freq_max)
        self.annotate(is_filtered=True)
        self.clear_offsets()
        for segment in recording.segments:
            self.add_recording_segment(FastBandpassRecordingSegment(segment, bandpass, self.pool))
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
        return _filter_traces(traces, self.bandpass, start - first, stop - first, self.pool)


fast_bandpass = define_function_handling_dict_from_class(source_class=FastBandpassRecording, name="fast_bandpass")


def _design_bandpass(sampling_frequency: float, freq_min: float, freq_max: float | None) -> Bandpass:
    """Validate the band, and design its Butterworth filter. The default ``freq_max`` stays below Nyquist."""
    nyquist = sampling_frequency / 2
    freq_min = check_number("freq_min", freq_min, above=0)
    if freq_max is None:
        freq_max = _DEFAULT_FREQ_MAX if 0.99 * nyquist > _DEFAULT_FREQ_MAX else 0.9 * nyquist
    freq_max = check_number("freq_max", freq_max, above=0)
    if freq_max >= nyquist:
        raise ValueError(
            f"{option('freq_max')} must be below half the sampling frequency ({nyquist:g} Hz), got {freq_max:g}. "
            "Lower it, or leave it out."
        )
    if freq_min >= freq_max:
        raise ValueError(
            f"{option('freq_min')} ({freq_min:g} Hz) must be below {option('freq_max')} ({freq_max:g} Hz). The "
            f"recording is sampled at {sampling_frequency:g} Hz."
        )

    poles, gain = _butterworth_poles(freq_min / nyquist, freq_max / nyquist)
    radius = np.abs(poles).max()
    if radius > _RINGING_FLOOR ** (1 / _MAX_RINGING_SAMPLES):
        raise ValueError(
            f"A band of {freq_min:g} to {freq_max:g} Hz at {sampling_frequency:g} Hz rings for more than "
            f"{_MAX_RINGING_SAMPLES:,} samples. Widen it, move its edges away from 0 and Nyquist, or resample first."
        )
    ringing_samples = math.ceil(math.log(_RINGING_FLOOR) / math.log(radius)) + _MIRRORED_SAMPLES
    stiffness, inertia = (1 - poles).prod(axis=1).real, poles.prod(axis=1).real
    # The middle section comes first, and then high and low ones alternate. In this order, no section amplifies the
    # rounding errors of the others.
    order = np.argsort(stiffness)[[2, 3, 0, 4, 1]]
    return Bandpass(freq_min, freq_max, np.column_stack([stiffness, inertia])[order], gain, ringing_samples)


def _butterworth_poles(low: float, high: float) -> tuple[np.ndarray, float]:
    """Return the poles, shaped (sections, 2), and the gain, for edges that are fractions of the Nyquist frequency.

    ``scipy.signal.butter`` gives the same, but importing it takes longer than filtering a short recording. Each pole
    ``p`` of the analogue low-pass becomes the roots ``s`` of ``s**2 - p * width * s + centre**2``, and the bilinear
    transform maps those to ``(1 + s) / (1 - s)``. Every section has the zeros 1 and -1.
    """
    low, high = math.tan(np.pi * low / 2), math.tan(np.pi * high / 2)
    width, centre_squared = high - low, low * high
    # These are the real pole -1, and one pole of each conjugate pair.
    prototype = -np.exp(1j * np.pi * np.arange(_ORDER // 2 + 1) / _ORDER)
    real_pair, *complex_pairs = (np.roots([1, -pole * width, centre_squared]) for pole in prototype)
    upper = np.concatenate(complex_pairs)
    analogue = np.vstack([real_pair, np.column_stack([upper, upper.conj()])])
    return (1 + analogue) / (1 - analogue), float(width**_ORDER / (1 - analogue).prod().real)


def _filter_traces(traces: np.ndarray, bandpass: Bandpass, start: int, stop: int, pool: BufferPool) -> np.ndarray:
    """Return rows ``start:stop`` of ``scipy.signal.sosfiltfilt`` on (samples, channels), as C-contiguous float32.

    NaN and infinite samples become NaN, and do not spread to their neighbours.
    """
    traces = as_kernel_input(traces, np.typecodes["AllInteger"], any_row_stride=True)
    num_samples, num_channels = traces.shape
    if num_samples < 2 or stop <= start or num_channels == 0:
        return np.where(np.isfinite(traces[start:stop]), np.float32(0), np.float32(np.nan)).copy(order="C")

    # With few channels most lanes would be idle, so the time range is split into stretches that are filtered side by
    # side, each with its own margins.
    num_stretches = min(LANES // num_channels, (stop - start) // (2 * bandpass.ringing_samples))
    if num_stretches < 3:
        return _filter_columns(traces, bandpass, start, stop, pool)
    borders = np.linspace(start, stop, num_stretches + 1).astype(int)
    length = int(np.diff(borders).max()) + 2 * bandpass.ringing_samples
    firsts = np.clip(borders[:-1] - bandpass.ringing_samples, 0, num_samples - length)
    # Viewing a row as a single item lets NumPy copy it in one move.
    rows = traces.view(f"V{num_channels * traces.itemsize}")
    side_by_side = np.hstack([rows[first : first + length] for first in firsts]).view(traces.dtype)
    stretches = _filter_columns(side_by_side, bandpass, 0, length, pool).view(f"V{num_channels * 4}")
    pieces = [stretches[borders[i] - first : borders[i + 1] - first, i] for i, first in enumerate(firsts)]
    return np.concatenate(pieces).view(np.float32).reshape(-1, num_channels)


def _filter_columns(traces: np.ndarray, bandpass: Bandpass, start: int, stop: int, pool: BufferPool) -> np.ndarray:
    """Filter all channels at full speed, and the rare ones with missing values a second time."""
    filtered = _filter_both_ways(traces, bandpass, start, stop, pool)
    # One NaN turns its whole channel into NaN, and a huge value rings for long, so a few rows reveal both.
    (spoiled,) = np.nonzero(~(np.abs(filtered[::_TILE_ROWS]).max(axis=0) < _SUSPECT_VALUE))
    if len(spoiled):
        with_gaps = traces.take(spoiled, axis=1)
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.diff(with_gaps, axis=0, prepend=with_gaps[:1])
        steps[~(np.abs(steps) < _LARGEST_STEP)] = 0  # No step leads into or out of a missing value.
        bridged = steps.cumsum(axis=0, dtype=np.float64).astype(traces.dtype)
        refiltered = _filter_both_ways(bridged, bandpass, start, stop, pool)
        filtered[:, spoiled] = np.where(np.isfinite(with_gaps[start:stop]), refiltered, np.nan)
    return filtered


def _filter_both_ways(traces: np.ndarray, bandpass: Bandpass, start: int, stop: int, pool: BufferPool) -> np.ndarray:
    num_samples, num_channels = traces.shape
    precision = np.float32 if bandpass.ringing_samples <= _MAX_FLOAT32_RINGING_SAMPLES else np.float64
    state = np.zeros((_FLAT_RUN_ROW + 1, -(-num_channels // LANES) * LANES), precision)
    tile = np.empty((_TILE_ROWS, LANES), precision)

    def run(source: np.ndarray, target: np.ndarray, sign: int = 1) -> None:
        compiled = _compiled_pass(source.dtype, state.dtype)
        compiled(source, target, state, bandpass.sections, sign * bandpass.gain, bandpass.ringing_samples, tile)

    # SciPy extends each end with an odd reflection, whose steps are those of the mirrored signal with the opposite
    # sign.
    mirrored = min(_MIRRORED_SAMPLES, num_samples - 1)
    forward = pool.empty(num_samples + 2 * mirrored - 1, num_channels)
    run(traces[mirrored::-1], forward, sign=-1)
    run(traces, forward[mirrored:])
    run(traces[::-1][: mirrored + 1], forward[-mirrored:], sign=-1)

    # The backward pass runs in place, unless a vector spans several rows. Each load would then wait for the previous
    # store.
    backward = forward if num_channels >= LANES else pool.empty(*forward.shape)
    state[:] = 0
    run(forward[mirrored + start - 1 :][::-1], backward[::-1])
    filtered = backward[mirrored + start : mirrored + stop]
    # A short result is copied, so that it does not keep its long margins in memory.
    return filtered.copy() if 2 * len(filtered) < len(backward) else filtered


@cache
def _compiled_pass(source_dtype: np.dtype, state_dtype: np.dtype) -> Callable[..., None]:
    """Compile once for each dtype. numba would otherwise compile again for reversed, sliced and read-only arrays."""
    source = numba.types.Array(numba.from_dtype(source_dtype), 2, "A", readonly=True)
    state = tile = numba.from_dtype(state_dtype)[:, ::1]
    sections = numba.float64[:, ::1]
    return _filter_pass.compile((source, numba.float32[:, :], state, sections, numba.float64, numba.intp, tile))


@lean_kernel
def _filter_pass(
    source: np.ndarray,
    target: np.ndarray,
    state: np.ndarray,
    sections: np.ndarray,
    gain: float,
    ringing_samples: int,
    tile: np.ndarray,
) -> None:
    """Filter the steps ``source[i + 1] - source[i]``, and write each response into ``target[i]``.

    ``source`` and ``target`` are (samples, channels) with contiguous rows, and may be the same array. ``state`` is (11,
    channels rounded up to 16), and carries over from call to call. ``tile`` is scratch, shaped (32, 16).

    Taking steps applies one of the filter's zeros at 1. That removes any offset exactly. A section with the
    denominator ``1 + a1 / z + a2 / z**2`` and the input ``u`` is computed as::

        slope[n] = u[n] + inertia * slope[n - 1] - stiffness * level[n - 1]
        level[n] = level[n - 1] + slope[n]

    Each row of ``sections`` is (stiffness, inertia) = (1 + a1 + a2, a2). Unlike the direct form, this form is accurate
    in float32 near 0 Hz. The other zeros cost one addition each: a section's slope is its level with a zero at 1, and
    adding the previous value applies a zero at -1.
    """
    num_rows, num_channels = source.shape[0] - 1, source.shape[1]
    scale, ringing, tiny = like(state, gain), like(state, ringing_samples), like(state, 1e-37)
    for first in range(0, num_rows, _TILE_ROWS):
        size = min(_TILE_ROWS, num_rows - first)
        for column in range(0, num_channels, LANES):
            # Once the input has been flat for as long as the filter rings, the state is cleared. That gives exact
            # zeros, and stops the decay short of denormal numbers, which are a hundred times slower.
            flat_run = load(state, _FLAT_RUN_ROW, column)
            if any_lane(ringing <= flat_run):
                is_ringing = keep_if_less(like(state, 1.0), flat_run, ringing)
                for row in range(_FLAT_RUN_ROW):
                    store(state, row, column, is_ringing * load(state, row, column))  # A product keeps NaN.

            previous = load_masked(source, first, column)
            flat_run = flat_run + like(state, size)
            for row in range(size):
                change = like(state, load_masked(source, first + row + 1, column) - previous)
                flat_run = keep_if_less(flat_run, abs(change), tiny)
                if not any_lane(flat_run):
                    break
            store(state, _FLAT_RUN_ROW, column, flat_run)

            # The sections are split between two loops, because the registers of AVX2 hold the state of only three.
            section0, section1 = _load_section(state, sections, 0, column), _load_section(state, sections, 1, column)
            for row in range(size):
                prefetch(source, first + row + _TILE_ROWS, column)  # The processor does not predict this pattern.
                sample = load_masked(source, first + row + 1, column)
                step, previous = like(state, sample - previous), sample
                previous_level = section0[0]
                section0, _ = _advance(section0, scale * step)
                section1, value = _advance(section1, section0[0] + previous_level)
                store(tile, row, 0, value)
            _store_section(state, 0, column, section0)
            _store_section(state, 1, column, section1)

            section2, section3 = _load_section(state, sections, 2, column), _load_section(state, sections, 3, column)
            section4 = _load_section(state, sections, 4, column)
            for row in range(size):
                prefetch(target, first + row + _TILE_ROWS, column)
                section2, value = _advance(section2, load(tile, row, 0))
                section3, value = _advance(section3, value)
                section4, value = _advance(section4, value)
                store_masked(target, first + row, column, value)
            _store_section(state, 2, column, section2)
            _store_section(state, 3, column, section3)
            _store_section(state, 4, column, section4)


@inner_kernel
def _load_section(state: np.ndarray, sections: np.ndarray, index: int, column: int) -> Any:
    """Return the level, slope, stiffness and inertia of one section, for 16 channels."""
    stiffness, inertia = like(state, sections[index, 0]), like(state, sections[index, 1])
    return load(state, index, column), load(state, _ORDER + index, column), stiffness, inertia


@inner_kernel
def _store_section(state: np.ndarray, index: int, column: int, section: Any) -> None:
    store(state, index, column, section[0])
    store(state, _ORDER + index, column, section[1])


@inner_kernel
def _advance(section: Any, value: Any) -> Any:
    """Return the section one sample later, and its output with the zeros 1 and -1."""
    level, slope, stiffness, inertia = section
    new_slope = (value + inertia * slope) - stiffness * level
    return (level + new_slope, new_slope, stiffness, inertia), new_slope + slope
