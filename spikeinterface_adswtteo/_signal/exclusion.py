"""Keeping only the largest of peaks that are close in time and space."""

import numpy as np

from .._core.compiling import lean_kernel
from .neighbours import Neighbours


def keep_largest(
    rows: np.ndarray, channels: np.ndarray, sizes: np.ndarray, neighbours: Neighbours, sweep: int
) -> np.ndarray:
    """Return a mask of the peaks, given in time order, that have no larger one nearby. Of two equals, the later stays.

    Nearby means less than ``sweep`` samples on the same channel, and at most ``sweep`` on a neighbour. A suppressed
    peak still suppresses others, so that no decision depends on peaks further away.
    """
    return find_larger(rows, channels, sizes, neighbours, sweep) < 0


def find_larger(
    rows: np.ndarray, channels: np.ndarray, sizes: np.ndarray, neighbours: Neighbours, sweep: int
) -> np.ndarray:
    """Return the index of the largest peak nearby that suppresses each peak in `keep_largest`, or -1."""
    larger = np.full(len(rows), -1, dtype=np.int64)
    latest = np.full(len(neighbours.starts) - 1, -1, dtype=np.int64)
    previous = np.empty(len(rows), dtype=np.int64)
    rows, channels, sizes = map(np.ascontiguousarray, (rows, channels, sizes))
    _compare_pairs(rows, channels, sizes, neighbours, sweep, latest, previous, larger)
    return larger


@lean_kernel
def _compare_pairs(
    rows: np.ndarray,
    channels: np.ndarray,
    sizes: np.ndarray,
    neighbours: Neighbours,
    sweep: int,
    latest: np.ndarray,
    previous: np.ndarray,
    larger: np.ndarray,
) -> None:
    # Each channel's peaks are chained backwards, so the work does not grow with the width of the probe.
    for peak in range(len(rows)):
        channel = channels[peak]
        for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
            neighbour = neighbours.channels[place]
            earliest_row = rows[peak] - sweep + (neighbour == channel)
            other = latest[neighbour]
            while other >= 0 and rows[other] >= earliest_row:
                winner, loser = (other, peak) if sizes[other] > sizes[peak] else (peak, other)
                if larger[loser] < 0 or sizes[winner] > sizes[larger[loser]]:
                    larger[loser] = winner
                other = previous[other]
        previous[peak] = latest[channel]
        latest[channel] = peak
