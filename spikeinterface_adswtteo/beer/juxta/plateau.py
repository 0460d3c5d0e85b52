"""Choosing a threshold where the count of peaks does not depend on it."""

from typing import NamedTuple

import numpy as np

_MOST_LOST = 0.05  # of the count, across a plateau
_NARROWEST, _WIDE_ENOUGH = 1.25, 3.0  # ratios of a plateau's two ends


class Plateau(NamedTuple):
    threshold: float
    total_height: float  # of the peaks above it, artefacts counted as ordinary peaks


def find_plateau(heights: np.ndarray, lowest: float) -> Plateau | None:
    """Return the best plateau of the count against the threshold, for peaks found above ``lowest``, if there is one."""
    if len(heights) == 0:
        return None
    levels = np.log(np.concatenate([[lowest], np.sort(heights)]))
    # A threshold just above levels[i] leaves counts[i] peaks, and nearly as many up to levels[ends[i]].
    starts = np.arange(len(heights))
    counts = len(heights) - starts
    ends = starts + 1 + (_MOST_LOST * counts).astype(int)
    widths = levels[ends] - levels[starts]
    # Past a certain width only the count matters, so a few huge artefacts do not win over many spikes.
    merits = np.minimum(widths, np.log(_WIDE_ENOUGH)) * np.log1p(counts) * (widths >= np.log(_NARROWEST))
    best = int(np.argmax(merits))
    if merits[best] == 0:
        return None
    # The widest gap between heights is where the spikes end and the noise begins.
    gaps = np.diff(levels[best : ends[best] + 1])
    below = best + int(np.argmax(gaps))
    above = np.exp(levels[below + 1 :])
    return Plateau(float(np.exp((levels[below] + levels[below + 1]) / 2)), float(len(above) * np.median(above)))
