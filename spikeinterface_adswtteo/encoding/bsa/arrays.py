"""Ben's Spiker Algorithm on arrays."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_choice, check_number
from ..._core.compiling import kernel
from ..._core.simd import LANES, any_lane, broadcast, clip, lane_sum, load, store
from ..checks import as_real_array

Rule = Literal["ratio", "difference"]
RULES: tuple[Rule, ...] = ("difference", "ratio")

_VALUES_PER_TILE = 2**16  # These are 512 KiB of float64, which stay in the processor's cache.
_MAX_SEPARATE_CHANNELS = 3  # Up to this many channels are faster one at a time than in a vector that is mostly empty.
_NUM_PHASES = 4  # The float64 values in a vector register of AVX2.


def bsa(signal: ArrayLike, kernel: ArrayLike, threshold: float, rule: Rule = "ratio") -> np.ndarray:
    """Encode an array with the published Ben's Spiker Algorithm, without scaling or padding it.

    At each sample, the next ``len(kernel)`` samples ``s`` of the signal give ``error1 = sum(abs(s - kernel))`` and
    ``error2 = sum(abs(s))``. If the rule holds, a spike is emitted and the kernel is subtracted from those samples.
    Convolving the spikes with the kernel reconstructs the signal.

    Parameters
    ----------
    signal : array of shape (samples,) or (samples, channels)
        The signal. It should be positive and lie below the sum of the kernel. The computation uses float64.
    kernel : array of shape (taps,)
        The filter that each spike stands for.
    threshold : float
        A factor for the ratio rule, or a margin in the units of the signal for the difference rule.
    rule : {"ratio", "difference"}, default: "ratio"
        The condition for a spike: ``error1 <= error2 * threshold``, or ``error1 <= error2 - threshold``. The paper
        uses the difference rule.

    Returns
    -------
    spikes : bool array of the same shape as the signal
        True where a spike is emitted. The last ``len(kernel) - 1`` samples have no spikes.

    See Also
    --------
    bsa_encode : Scales the signal, chooses the parameters, and works on recordings of any length.

    References
    ----------
    Schrauwen and Van Campenhout (2003). BSA, a fast and accurate spike train encoding scheme. IJCNN.

    Examples
    --------
    >>> import spikeinterface_adswtteo as sa
    >>> sa.bsa([0, 1, 1, 1, 0, 0], [1, 1, 1], 0.4).astype(int)
    array([0, 1, 0, 0, 0, 0])
    """
    values = as_real_array("signal", signal)
    if values.ndim not in (1, 2):
        raise ValueError(f"signal must have shape (samples,) or (samples, channels), got {values.shape}.")
    if values.size == 0:
        raise ValueError(f"signal is empty: its shape is {values.shape}.")
    taps = check_taps(kernel)
    if len(taps) > len(values):
        raise ValueError(
            f"The kernel ({len(taps)} taps) is longer than the signal ({len(values)} samples). "
            "Use a shorter kernel, and give the signal as (samples, channels)."
        )
    columns = values.reshape(len(values), -1)
    stream = BsaStream(columns.shape[1], taps, check_threshold(threshold), check_choice("rule", rule, RULES))
    spikes = np.zeros(columns.shape, dtype=bool)
    tile_size = max(_VALUES_PER_TILE // stream.width, 8 * len(taps))
    for start in range(0, len(columns), tile_size):
        tile = np.ascontiguousarray(columns[start : start + tile_size])  # A column of a wide array is slow to read.
        if not np.isfinite(tile).all():
            row, channel = np.argwhere(~np.isfinite(tile))[0]
            raise ValueError(
                f"signal is {tile[row, channel]} on channel {channel} at sample {start + row}. "
                "Fill in those samples, or leave that stretch out."
            )
        first_sample = stream.num_decided
        fired, _ = stream.push(tile)
        spikes[first_sample : stream.num_decided] = fired[:, : columns.shape[1]]
    return spikes.reshape(values.shape)


class BsaStream:
    """BSA on a signal that arrives in chunks.

    The *residual* is the signal minus the taps of all spikes so far. The decision at a sample needs ``len(taps)``
    samples from there on, so the end of each chunk stays `pending` until the next one arrives. The returned arrays
    have `width` columns, which may be more than there are channels, and the next `push` overwrites them.
    """

    def __init__(self, num_channels: int, taps: np.ndarray, threshold: float, rule: Rule) -> None:
        self.width = num_channels if num_channels <= _MAX_SEPARATE_CHANNELS else -(-num_channels // LANES) * LANES
        self.num_decided = 0
        self.pending = np.zeros((0, self.width))  # The residual from sample `num_decided` on.
        self._taps = taps
        self._factor, self._margin = (threshold, 0.0) if rule == "ratio" else (1.0, threshold)
        self._window = _aligned_zeros(1, len(taps) * LANES)
        self._residual = np.zeros((0, self.width))
        self._spikes = np.zeros((0, self.width), dtype=bool)

    def push(self, chunk: np.ndarray, with_pending: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the spikes and the residual of the samples that can now be decided, and perhaps the `pending` one."""
        num_pending = len(self.pending)
        num_rows = num_pending + len(chunk)
        if num_rows > len(self._residual):
            self._residual = _aligned_zeros(num_rows + len(self._taps), self.width)
            self._spikes = np.zeros(self._residual.shape, dtype=bool)
        residual = self._residual[:num_rows]
        residual[:num_pending] = self.pending
        residual[num_pending:, : chunk.shape[1]] = chunk
        residual[num_pending:, chunk.shape[1] :] = 0
        num_ready = max(num_rows - len(self._taps) + 1, 0)
        if num_ready and self.width < LANES:
            subtract_spikes_separately(residual, self._taps, self._factor, self._margin, self._spikes)
        elif num_ready:
            subtract_spikes(residual, self._taps, self._factor, self._margin, self._window, self._spikes)
        self.pending = residual[num_ready:]
        self.num_decided += num_ready
        return self._spikes[:num_ready], residual if with_pending else residual[:num_ready]


def check_taps(kernel: ArrayLike) -> np.ndarray:
    """Return a float64 copy of a usable ``kernel`` argument."""
    taps = as_real_array("kernel", kernel).astype(np.float64)
    if taps.ndim != 1 or taps.size == 0:
        raise ValueError(f"kernel must be a 1-D array with at least one tap, got shape {taps.shape}.")
    if not np.isfinite(taps).all() or not taps.any():
        raise ValueError("kernel must hold finite numbers, not all of them zero.")
    return taps


def check_threshold(threshold: Any) -> float:
    """Return the threshold as a float. `np.load` returns a saved number as an array with no dimensions."""
    is_scalar_array = isinstance(threshold, np.ndarray) and threshold.ndim == 0
    return check_number("threshold", threshold.item() if is_scalar_array else threshold)


def _aligned_zeros(num_rows: int, width: int) -> np.ndarray:
    """Return zeros aligned to 64 bytes. A vector that straddles two cache lines takes twice as long to store."""
    memory = np.zeros(num_rows * width + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + num_rows * width].reshape(num_rows, width)


@kernel
def subtract_spikes(
    residual: np.ndarray, taps: np.ndarray, factor: float, margin: float, window: np.ndarray, spikes: np.ndarray
) -> None:
    """Emit a spike wherever ``error1 <= error2 * factor - margin``, and subtract ``taps`` from ``residual`` there.

    ``residual`` has shape (samples, a multiple of LANES), with at least ``len(taps)`` samples. ``spikes`` gets one row
    for each position of the taps. ``window`` is scratch space of shape (1, len(taps) * LANES), which holds the residual
    under the taps. Each operation acts on LANES channels at once, and ``fired`` is 1 or 0 for each of them.

    The spikes are exactly those of the textbook loop, because the errors are summed in the same order. For the
    difference rule (``factor == 1``) a cheaper sum is tried first. For a value v and a tap h, let c be v clipped to lie
    between 0 and h. Then |v - h| - |v| = |h| - 2 |c|, so the rule is ``(sum(|h|) + margin) / 2 - sum(|c|) <= 0``. That
    sum rounds differently, so the textbook sums still decide whenever it is within rounding error of 0.
    """
    last = len(taps) - 1
    num_positions = len(residual) - last
    lows, highs, signs = np.empty(len(taps)), np.empty(len(taps)), np.empty(len(taps))
    tap_magnitude = 0.0
    for tap, height in enumerate(taps):
        lows[tap], highs[tap], signs[tap] = min(height, 0.0), max(height, 0.0), 1.0 if height > 0 else -1.0
        tap_magnitude += abs(height)
    zero, rounding = broadcast(0.0), broadcast(1e-15 * len(taps))
    for column in range(0, residual.shape[1], LANES):
        magnitude_bound = broadcast(tap_magnitude * (len(taps) + 1) + abs(margin))
        for tap in range(last):
            store(window, 0, (tap + 1) * LANES, load(residual, tap, column))
            magnitude_bound = magnitude_bound + abs(load(residual, tap, column))
        fired = zero
        for sample in range(num_positions):
            # One loop over the taps subtracts the previous sample's spike, slides the window and computes the sums.
            newest = load(residual, sample + last, column)
            slide, needs_exact_sums = 1, True
            if factor == 1.0:
                shortfall = broadcast((tap_magnitude + margin) / 2)
                for tap in range(last):
                    value = load(window, 0, (tap + 1) * LANES) - fired * broadcast(taps[tap + 1])
                    store(window, 0, tap * LANES, value)
                    clipped = clip(value, broadcast(lows[tap]), broadcast(highs[tap]))
                    shortfall = shortfall - clipped * broadcast(signs[tap])
                clipped = clip(newest, broadcast(lows[last]), broadcast(highs[last]))
                shortfall = shortfall - clipped * broadcast(signs[last])
                magnitude_bound = magnitude_bound + abs(newest)
                # The window has now moved, so the exact sums must neither slide it nor subtract the spike again.
                slide, needs_exact_sums = 0, any_lane(abs(shortfall) <= magnitude_bound * rounding)
                fired = zero if needs_exact_sums else shortfall <= zero
            if needs_exact_sums:
                error1 = error2 = zero
                for tap in range(last):
                    value = load(window, 0, (tap + slide) * LANES) - fired * broadcast(taps[tap + 1])
                    store(window, 0, tap * LANES, value)
                    error1, error2 = error1 + abs(value - broadcast(taps[tap])), error2 + abs(value)
                error1, error2 = error1 + abs(newest - broadcast(taps[last])), error2 + abs(newest)
                fired = error1 <= error2 * broadcast(factor) - broadcast(margin)
            store(window, 0, last * LANES, newest)
            store(spikes, sample, column, fired)
            store(residual, sample, column, load(window, 0, 0) - fired * broadcast(taps[0]))
        for tap in range(1, last + 1):
            value = load(window, 0, tap * LANES) - fired * broadcast(taps[tap])
            store(residual, num_positions - 1 + tap, column, value)


@kernel
def subtract_spikes_separately(
    residual: np.ndarray, taps: np.ndarray, factor: float, margin: float, spikes: np.ndarray
) -> None:
    """Do the work of `subtract_spikes` for any number of channels, one at a time, with vectors that run along the taps.

    A load waits long for an earlier store that it overlaps only in part. So the vectors start at every fourth sample,
    and the taps are shifted by the remainder, the *phase*. The textbook sums again decide whatever is close to a tie.
    """
    num_taps, width = len(taps), LANES * ((len(taps) + _NUM_PHASES - 2) // LANES + 1)
    # Beside the taps, a tap of 0 and a factor of 1 make the two errors cancel.
    shifted, factors = np.zeros((_NUM_PHASES, width)), np.ones((_NUM_PHASES, width))
    tap_magnitude = 0.0
    for tap, height in enumerate(taps):
        tap_magnitude += abs(height)
        for phase in range(_NUM_PHASES):
            shifted[phase, phase + tap], factors[phase, phase + tap] = height, factor
    values = np.zeros((1, len(residual) + width))
    for channel in range(residual.shape[1]):
        largest = 0.0
        for sample in range(len(residual)):
            values[0, sample] = residual[sample, channel]
            largest = max(largest, abs(values[0, sample]))
        rounding = 1e-15 * num_taps * ((1 + abs(factor)) * (num_taps + 1) * (largest + tap_magnitude) + abs(margin))
        for sample in range(len(residual) - num_taps + 1):
            phase, excess = sample & (_NUM_PHASES - 1), broadcast(0.0)
            for tap in range(0, width, LANES):
                value = load(values, 0, sample - phase + tap)
                excess = excess + (abs(value - load(shifted, phase, tap)) - abs(value) * load(factors, phase, tap))
            shortfall = lane_sum(excess) + margin
            fires = shortfall < 0
            if not abs(shortfall) > rounding:
                error1 = error2 = 0.0
                for tap in range(num_taps):
                    error1 += abs(values[0, sample + tap] - taps[tap])
                    error2 += abs(values[0, sample + tap])
                fires = error1 <= error2 * factor - margin
            spikes[sample, channel] = fires
            if fires:
                for tap in range(0, width, LANES):
                    column = sample - phase + tap
                    store(values, 0, column, load(values, 0, column) - load(shifted, phase, tap))
        for sample in range(len(residual)):
            residual[sample, channel] = values[0, sample]
