"""The compiled loops of Ben's Spiker Algorithm."""

import numpy as np

from ..._core.compiling import kernel
from ..._core.simd.lanes import LANES, any_lane, broadcast, clip, load, store


@kernel
def subtract_spikes(
    residual: np.ndarray, taps: np.ndarray, factor: float, margin: float, window: np.ndarray, spikes: np.ndarray
) -> None:
    """Spike wherever ``error1 <= error2 * factor - margin``, and subtract ``taps`` from ``residual`` there.

    ``residual`` has a multiple of LANES columns and at least ``len(taps)`` rows. ``spikes`` gets a row for each
    position of the taps. ``window`` is scratch of shape (1, len(taps) * LANES).

    The errors are summed in the order of the textbook loop and no rounding is added, so the spikes equal that loop's.
    Where ``factor`` is 1 a cheaper sum decides first: with v clipped to lie between 0 and h,
    |v - h| - |v| = |h| - 2 |v|. That rounds differently, so a close call still goes to the textbook sums.
    """
    last = len(taps) - 1
    num_steps = len(residual) - last
    lows, highs, signs = np.empty(len(taps)), np.empty(len(taps)), np.empty(len(taps))
    total = 0.0
    for tap, height in enumerate(taps):
        lows[tap], highs[tap], signs[tap] = min(height, 0.0), max(height, 0.0), 1.0 if height > 0 else -1.0
        total += abs(height)
    zero, rounding = broadcast(0.0), broadcast(1e-15 * len(taps))
    for column in range(0, residual.shape[1], LANES):
        largest_error = broadcast(total * (len(taps) + 1) + abs(margin))
        for tap in range(last):
            store(window, 0, (tap + 1) * LANES, load(residual, tap, column))
            largest_error = largest_error + abs(load(residual, tap, column))
        fired = zero
        for step in range(num_steps):
            # One pass subtracts the previous step's spikes, slides the window and makes this step's sums.
            newest = load(residual, step + last, column)
            slide, is_open = 1, True
            if factor == 1.0:
                shortfall = broadcast((total + margin) / 2)
                for tap in range(last):
                    value = load(window, 0, (tap + 1) * LANES) - fired * broadcast(taps[tap + 1])
                    store(window, 0, tap * LANES, value)
                    shortfall = shortfall - clip(value, broadcast(lows[tap]), broadcast(highs[tap])) * broadcast(
                        signs[tap]
                    )
                shortfall = shortfall - clip(newest, broadcast(lows[last]), broadcast(highs[last])) * broadcast(
                    signs[last]
                )
                largest_error = largest_error + abs(newest)
                slide, is_open = 0, any_lane(abs(shortfall) <= largest_error * rounding)
                fired = zero if is_open else shortfall <= zero
            if is_open:
                error1 = error2 = zero
                for tap in range(last):
                    value = load(window, 0, (tap + slide) * LANES) - fired * broadcast(taps[tap + 1])
                    store(window, 0, tap * LANES, value)
                    error1, error2 = error1 + abs(value - broadcast(taps[tap])), error2 + abs(value)
                error1, error2 = error1 + abs(newest - broadcast(taps[last])), error2 + abs(newest)
                fired = error1 <= error2 * broadcast(factor) - broadcast(margin)
            store(window, 0, last * LANES, newest)
            store(spikes, step, column, fired)
            store(residual, step, column, load(window, 0, 0) - fired * broadcast(taps[0]))
        for tap in range(1, last + 1):
            store(residual, num_steps - 1 + tap, column, load(window, 0, tap * LANES) - fired * broadcast(taps[tap]))


@kernel
def scale_rows(values: np.ndarray, first_channel: int, low: np.ndarray, span: np.ndarray, out: np.ndarray) -> None:
    """Write ``(values - low) / span``, for the channels from ``first_channel`` on, to the first columns of ``out``."""
    for row in range(len(values)):
        source, target = values[row, first_channel:], out[row]
        for channel in range(len(low)):
            target[channel] = (source[channel] - low[channel]) / span[channel]


@kernel
def add_moments(signal: np.ndarray, output: np.ndarray, is_residual: bool, moments: np.ndarray) -> None:
    """Add each column's sums of 1, x, y, xx, yy and xy to ``moments``: six rows where x lies in [0, 1], six where not.

    x is ``signal``, and y the spikes convolved with the taps. That is ``output``, or else what BSA subtracted from
    the clipped signal to leave the residual ``output``.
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
                for place, term in enumerate((one, x, y, x * x, y * y, x * y)):
                    store(moments, 6 + place, column, load(moments, 6 + place, column) + term * (one - inside))
                x, y = x * inside, y * inside
            count, sum_x, sum_y = count + inside, sum_x + x, sum_y + y
            sum_xx, sum_yy, sum_xy = sum_xx + x * x, sum_yy + y * y, sum_xy + x * y
        for place, total in enumerate((count, sum_x, sum_y, sum_xx, sum_yy, sum_xy)):
            store(moments, place, column, load(moments, place, column) + total)


@kernel
def set_bits(spikes: np.ndarray, first_step: int, first_channel: int, num_channels: int, bits: np.ndarray) -> None:
    """Copy ``spikes`` (as uint8) into ``bits``, where step t of a channel is bit t % 8 of row t // 8."""
    for row in range(len(spikes)):
        step = first_step + row
        source, target = spikes[row], bits[step >> 3, first_channel:]
        for channel in range(num_channels):
            target[channel] |= source[channel] << (step & 7)
