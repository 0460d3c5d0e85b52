"""The compiled loops of Ben's Spiker Algorithm."""

import numpy as np

from ..._core.compiling import kernel
from ..._core.simd.lanes import LANES, any_lane, broadcast, clip, load, store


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
            store(
                residual, num_positions - 1 + tap, column, load(window, 0, tap * LANES) - fired * broadcast(taps[tap])
            )


@kernel
def scale_rows(values: np.ndarray, first_column: int, low: np.ndarray, span: np.ndarray, out: np.ndarray) -> None:
    """Write ``(values - low) / span``, for the columns from ``first_column`` on, to the first columns of ``out``."""
    for row in range(len(values)):
        source, target = values[row, first_column:], out[row]
        for channel in range(len(low)):
            target[channel] = (source[channel] - low[channel]) / span[channel]


@kernel
def add_moments(signal: np.ndarray, output: np.ndarray, is_residual: bool, moments: np.ndarray) -> None:
    """Add each column's sums of 1, x, y, xx, yy and xy to ``moments``, an array of shape (12, columns).

    The first six rows take the samples where x lies in [0, 1], and the last six the others. x is ``signal``, and y is
    the spikes convolved with the taps: ``output`` itself, or ``clip(x, 0, 1) - output`` if ``is_residual``.
    """
    zero, one = broadcast(0.0), broadcast(1.0)
    for column in range(0, signal.shape[1], LANES):
        count = sum_x = sum_y = sum_xx = sum_yy = sum_xy = zero
        for row in range(len(signal)):
            x, y, inside = load(signal, row, column), load(output, row, column), one
            excess = x - clip(x, zero, one)
            y = clip(x, zero, one) - y if is_residual else y
            if any_lane(excess):
                inside = abs(excess) <= zero
                for index, term in enumerate((one, x, y, x * x, y * y, x * y)):
                    store(moments, 6 + index, column, load(moments, 6 + index, column) + term * (one - inside))
                x, y = x * inside, y * inside
            count, sum_x, sum_y = count + inside, sum_x + x, sum_y + y
            sum_xx, sum_yy, sum_xy = sum_xx + x * x, sum_yy + y * y, sum_xy + x * y
        for index, total in enumerate((count, sum_x, sum_y, sum_xx, sum_yy, sum_xy)):
            store(moments, index, column, load(moments, index, column) + total)


@kernel
def set_bits(spikes: np.ndarray, first_sample: int, first_column: int, num_channels: int, bits: np.ndarray) -> None:
    """Copy ``spikes`` (as uint8) into ``bits``, where sample t of a channel is bit t % 8 of row t // 8."""
    for row in range(len(spikes)):
        sample = first_sample + row
        source, target = spikes[row], bits[sample >> 3, first_column:]
        for channel in range(num_channels):
            target[channel] |= source[channel] << (sample & 7)
