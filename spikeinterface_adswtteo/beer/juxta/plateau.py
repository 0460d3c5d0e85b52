"""Choosing a threshold, a sign and a band where the count of peaks does not depend on the threshold."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# The share of the count that may be lost, and the least ratio of thresholds over which no more is. On a cell-attached
# trace whose burst spikes the filter has shrunk, the count falls by 2% within a ratio of 1.2.
_LEVEL, _SLOPING = (0.02, 1.4), (0.05, 1.25)
_WIDE_ENOUGH = 3.0  # ratio of a plateau's two ends
_MORE_SPIKES = 1.02  # times the count, for a lower band to be preferred
_FEWEST_IN_A_LOWER_BAND = 10  # spikes; a few slow bumps are no cell
SIGNS = {"pos": 1, "neg": -1}


class Plateau(NamedTuple):
    is_level: bool
    num_spikes: int
    total_height: float  # of the peaks above it, artefacts counted as ordinary peaks
    threshold: float


class Choice(NamedTuple):
    freq_min: float
    peak_sign: str
    plateau: Plateau


def choose_plateau(heights: Mapping[float, np.ndarray], signs: list[str], lowest: float) -> Choice | None:
    """Choose among the signed heights of the peaks in each band, given from the highest cutoff to the lowest.

    A high cutoff loses broad spikes and a low one lets slow waves in, so the level plateau with the most spikes wins.
    """
    choices = []
    for freq_min, signed in heights.items():
        sides = {sign: np.abs(signed[np.sign(signed) == SIGNS[sign]]) for sign in signs}
        plateaus = {sign: one for sign, side in sides.items() if (one := find_plateau(side, lowest)) is not None}
        if plateaus:
            sign = max(plateaus, key=lambda sign: (plateaus[sign].is_level, plateaus[sign].total_height))
            if freq_min == max(heights) or plateaus[sign].num_spikes >= _FEWEST_IN_A_LOWER_BAND:
                choices.append(Choice(freq_min, sign, plateaus[sign]))
    # A level stretch under a few artefacts must not win over a sloping one under many spikes.
    most = max((choice.plateau.num_spikes for choice in choices), default=0)
    choices = [one for one in choices if one.plateau.is_level and one.plateau.num_spikes > most / 2] or choices
    most = max((choice.plateau.num_spikes for choice in choices), default=0)
    return next((choice for choice in choices if _MORE_SPIKES * choice.plateau.num_spikes >= most), None)


def find_plateau(heights: np.ndarray, lowest: float) -> Plateau | None:
    """Return the best plateau of the count against the threshold, for peaks found above ``lowest``, if there is one."""
    level, sloping = (_find_stretch(heights, lowest, *limits) for limits in (_LEVEL, _SLOPING))
    if sloping is None:
        return None
    is_level = level is not None and np.sum(heights > level) > np.sum(heights > sloping) / 2
    threshold = level if is_level and level is not None else sloping
    above = heights[heights > threshold]
    return Plateau(bool(is_level), len(above), float(len(above) * np.median(above)), threshold)


def _find_stretch(heights: np.ndarray, lowest: float, most_lost: float, narrowest: float) -> float | None:
    if len(heights) == 0:
        return None
    levels = np.log(np.concatenate([[lowest], np.sort(heights)]))
    # A threshold just above levels[i] leaves counts[i] peaks, and nearly as many up to levels[ends[i]].
    starts = np.arange(len(heights))
    counts = len(heights) - starts
    ends = starts + 1 + (most_lost * counts).astype(int)
    widths = levels[ends] - levels[starts]
    # Past a certain width only the count matters, so a few huge artefacts do not win over many spikes.
    merits = np.minimum(widths, np.log(_WIDE_ENOUGH)) * np.log1p(counts) * (widths >= np.log(narrowest))
    best = int(np.argmax(merits))
    if merits[best] == 0:
        return None
    # The widest gap between heights is where the spikes end and the noise begins.
    below = best + int(np.argmax(np.diff(levels[best : ends[best] + 1])))
    return float(np.exp((levels[below] + levels[below + 1]) / 2))
