"""The zero-phase band-pass on arrays: its design, and the forward and backward passes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np

from ..._core.checks import check_number
from ..._core.compiling import as_kernel_input
from ..._core.simd.lanes import LANES
from ..._core.wording import option
from ..pool import BufferPool
from .kernel import CHECKSUM_ROW, NUM_STATE_ROWS, filter_pass

DEFAULT_FREQ_MAX = 6000.0
_ORDER = 5
# scipy.signal.sosfiltfilt mirrors this many samples at each end of a signal, for five sections.
_MIRRORED_SAMPLES = 33
_RINGING_FLOOR = 1e-7
_MAX_RINGING_SAMPLES = 1_000_000
# A filter that rings for longer has poles so close to the unit circle that float32 cannot place them to 0.1%.
_MAX_FLOAT32_RINGING_SAMPLES = 4000


@dataclass(frozen=True)
class Bandpass:
    """A designed filter.

    ``sections`` has the shape (5, 2), as `filter_pass` describes. The impulse response is negligible after
    ``ringing_samples``.
    """

    freq_min: float
    freq_max: float
    sections: np.ndarray
    gain: float
    ringing_samples: int

    def upper_edge_gain(self, frequencies_hz: np.ndarray, sampling_frequency: float) -> np.ndarray:
        """Return an upper bound on the gain of both passes together: that of a low-pass at ``freq_max``."""
        ratios = np.tan(np.pi * frequencies_hz / sampling_frequency) / np.tan(
            np.pi * self.freq_max / sampling_frequency
        )
        return 1 / (1 + ratios ** (2 * _ORDER))


def design_bandpass(sampling_frequency: float, freq_min: float, freq_max: float | None) -> Bandpass:
    """Validate the band, and design its Butterworth filter. The default ``freq_max`` stays below Nyquist."""
    from scipy.signal import butter

    nyquist = sampling_frequency / 2
    freq_min = check_number("freq_min", freq_min, above=0)
    if freq_max is None:
        freq_max = DEFAULT_FREQ_MAX if 0.99 * nyquist > DEFAULT_FREQ_MAX else 0.9 * nyquist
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

    # Every section of a Butterworth band-pass can be given the zeros 1 and -1, so only the poles and the gain are
    # needed.
    sos = butter(_ORDER, [freq_min, freq_max], btype="bandpass", fs=sampling_frequency, output="sos")
    radii = np.array([np.abs(np.roots(section[3:])).max() for section in sos])
    if radii.max() > _RINGING_FLOOR ** (1 / _MAX_RINGING_SAMPLES):
        raise ValueError(
            f"A band of {freq_min:g} to {freq_max:g} Hz at {sampling_frequency:g} Hz rings for more than "
            f"{_MAX_RINGING_SAMPLES:,} samples. Widen it, move its edges away from 0 and Nyquist, or resample first."
        )
    ringing_samples = math.ceil(math.log(_RINGING_FLOOR) / math.log(radii.max())) + _MIRRORED_SAMPLES
    # The middle section comes first, and then high and low ones alternate. In this order, no section amplifies the
    # rounding errors of the others.
    by_frequency = np.argsort(sos[:, 3:].sum(axis=1))
    a1, a2 = sos[by_frequency[[2, 3, 0, 4, 1]], 4:].T
    return Bandpass(freq_min, freq_max, np.column_stack([1 + a1 + a2, a2]), float(sos[:, 0].prod()), ringing_samples)


def filter_traces(traces: np.ndarray, bandpass: Bandpass, start: int, stop: int, pool: BufferPool) -> np.ndarray:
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
    num_samples, num_channels = traces.shape
    precision = np.float32 if bandpass.ringing_samples <= _MAX_FLOAT32_RINGING_SAMPLES else np.float64
    state = np.zeros((NUM_STATE_ROWS, -(-num_channels // LANES) * LANES), precision)

    def run(source: np.ndarray, target: np.ndarray, sign: int, may_have_nan: bool) -> None:
        compiled = _compiled_pass(source.dtype, state.dtype)
        compiled(source, target, state, bandpass.sections, sign * bandpass.gain, bandpass.ringing_samples, may_have_nan)

    # SciPy extends each end with an odd reflection, whose steps are those of the mirrored signal with the opposite
    # sign.
    mirrored = min(_MIRRORED_SAMPLES, num_samples - 1)
    is_float = traces.dtype.kind == "f"
    forward = pool.empty(num_samples + 2 * mirrored - 1, num_channels)
    run(traces[mirrored::-1], forward, -1, is_float)
    run(traces, forward[mirrored:], 1, is_float)
    run(traces[::-1][: mirrored + 1], forward[-mirrored:], -1, is_float)
    not_finite_channels = np.flatnonzero(~np.isfinite(state[CHECKSUM_ROW]))

    # The backward pass runs in place, unless a vector spans several rows. Each load would then wait for the previous
    # store.
    backward = forward if num_channels >= LANES else pool.empty(*forward.shape)
    state[:] = 0
    run(forward[mirrored + start - 1 :][::-1], backward[::-1], 1, False)

    filtered = backward[mirrored + start : mirrored + stop]
    if not_finite_channels.size:
        filtered[~np.isfinite(traces[start:stop])] = np.nan
    # A short result is copied, so that it does not keep its long margins in memory.
    return filtered.copy() if 2 * len(filtered) < len(backward) else filtered


@cache
def _compiled_pass(source_dtype: np.dtype, state_dtype: np.dtype) -> Callable[..., None]:
    """Compile once for each dtype. numba would otherwise compile again for reversed, sliced and read-only arrays."""
    source = numba.types.Array(numba.from_dtype(source_dtype), 2, "A", readonly=True)
    state = numba.from_dtype(state_dtype)[:, ::1]
    sections = numba.float64[:, ::1]
    return filter_pass.compile((source, numba.float32[:, :], state, sections, numba.float64, numba.intp, numba.boolean))
