"""The compiled loops of Ben's Spiker Algorithm."""

import numpy as np

from .._jit import kernel
from .lanes import LANES, broadcast, load, store


@kernel
def subtract_spikes(
    residual: np.ndarray, taps: np.ndarray, factor: float, margin: float, window: np.ndarray, spikes: np.ndarray
) -> None:
    """Spike wherever ``error1 <= error2 * factor - margin``, and subtract ``taps`` from ``residual`` there.

    ``residual`` has a multiple of LANES columns and at least ``len(taps)`` rows. ``spikes`` gets a row for each
    position of the taps. ``window`` is scratch of shape (len(taps), LANES).

    The sums run in the order of the textbook loop and every product but one is exact, so the spikes equal that loop's.
    """
    last = len(taps) - 1
    num_steps = len(residual) - last
    for column in range(0, residual.shape[1], LANES):
        for tap in range(last):
            store(window, tap + 1, 0, load(residual, tap, column))
        fired = broadcast(0.0)
        for step in range(num_steps):
            # One sweep subtracts the previous step's spikes, slides the window and sums this step's errors.
            error1 = error2 = broadcast(0.0)
            for tap in range(last):
                value = load(window, tap + 1, 0) - fired * broadcast(taps[tap + 1])
                store(window, tap, 0, value)
                error1 = error1 + abs(value - broadcast(taps[tap]))
                error2 = error2 + abs(value)
            value = load(residual, step + last, column)
            store(window, last, 0, value)
            error1 = error1 + abs(value - broadcast(taps[last]))
            error2 = error2 + abs(value)
            fired = error1 <= error2 * broadcast(factor) - broadcast(margin)
            store(spikes, step, column, fired)
            store(residual, step, column, load(window, 0, 0) - fired * broadcast(taps[0]))
        for tap in range(1, last + 1):
            store(residual, num_steps - 1 + tap, column, load(window, tap, 0) - fired * broadcast(taps[tap]))


@kernel
def add_moments(signal: np.ndarray, residual: np.ndarray, moments: np.ndarray) -> None:
    """Add each column's sums of x, y, xx, yy and xy to the rows of ``moments``.

    x is ``signal``, and y the spikes convolved with the taps. BSA has already worked that out: it is what was
    subtracted from the signal, clipped to [0, 1], to leave ``residual``.
    """
    zero, one = broadcast(0.0), broadcast(1.0)
    for column in range(0, signal.shape[1], LANES):
        sum_x = sum_y = sum_xx = sum_yy = sum_xy = zero
        for row in range(len(signal)):
            x = load(signal, row, column)
            y = x * (zero <= x) * (x <= one) + (one - (x <= one)) - load(residual, row, column)
            sum_x, sum_y = sum_x + x, sum_y + y
            sum_xx, sum_yy, sum_xy = sum_xx + x * x, sum_yy + y * y, sum_xy + x * y
        for row, total in enumerate((sum_x, sum_y, sum_xx, sum_yy, sum_xy)):
            store(moments, row, column, load(moments, row, column) + total)


@kernel
def set_bits(spikes: np.ndarray, first_step: int, first_channel: int, num_channels: int, bits: np.ndarray) -> None:
    """Copy ``spikes`` (as uint8) into ``bits``, where step t of a channel is bit t % 8 of row t // 8."""
    for row in range(len(spikes)):
        step = first_step + row
        source, target = spikes[row], bits[step >> 3, first_channel:]
        for channel in range(num_channels):
            target[channel] |= source[channel] << (step & 7)
