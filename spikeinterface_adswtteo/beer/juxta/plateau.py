"""Choosing a threshold, a sign and a band from the number of peaks as a function of the threshold.

If the spikes stand clear of the noise, that count has a plateau: a range of thresholds over which it hardly changes.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..locate import SIGNS


class _Flatness(NamedTuple):
    """The count may fall by the share ``max_loss`` while the threshold grows by the factor ``min_width``."""

    max_loss: float
    min_width: float


# On a cell-attached trace whose burst spikes the filter has shrunk, the count falls by 2% over a factor of 1.2.
_LEVEL, _SLOPING = _Flatness(0.02, 1.4), _Flatness(0.05, 1.25)
_SUFFICIENT_WIDTH = 3.0  # A plateau that spans more than this factor is no more convincing.
_MIN_GAIN_OF_LOWER_BAND = 1.02  # A lower cutoff is preferred only if it gives this many times more spikes.
_MIN_SPIKES_IN_LOWER_BAND = 10  # A few slow bumps are not a neuron.


class Plateau(NamedTuple):
    is_level: bool
    num_spikes: int
    total_height: float  # The number of peaks above the plateau times their median, so that artefacts add little.
    threshold: float


class Choice(NamedTuple):
    freq_min: float
    peak_sign: str
    plateau: Plateau


def choose_plateau(heights: Mapping[float, np.ndarray], signs: list[str], min_height: float) -> Choice | None:
    """Choose from the signed peak heights at each cutoff frequency, which are given from the highest cutoff down.

    A high cutoff loses broad spikes, and a low one lets slow waves in. The level plateau with the most spikes wins.
    """
    choices = []
    for freq_min, signed in heights.items():
        sides = {sign: np.abs(signed[np.sign(signed) == SIGNS[sign]]) for sign in signs}
        plateaus = {sign: plateau for sign, side in sides.items() if (plateau := _find_plateau(side, min_height))}
        if plateaus:
            sign = max(plateaus, key=lambda sign: (plateaus[sign].is_level, plateaus[sign].total_height))
            if freq_min == max(heights) or plateaus[sign].num_spikes >= _MIN_SPIKES_IN_LOWER_BAND:
                choices.append(Choice(freq_min, sign, plateaus[sign]))
    # A level plateau under a few artefacts must not win over a sloping one under many spikes.
    most_spikes = max((choice.plateau.num_spikes for choice in choices), default=0)
    level = [choice for choice in choices if choice.plateau.is_level and choice.plateau.num_spikes > most_spikes / 2]
    choices = level or choices
    most_spikes = max((choice.plateau.num_spikes for choice in choices), default=0)
    good = [choice for choice in choices if _MIN_GAIN_OF_LOWER_BAND * choice.plateau.num_spikes >= most_spikes]
    return good[0] if good else None


def _find_plateau(heights: np.ndarray, min_height: float) -> Plateau | None:
    """Return the best plateau for peaks of one sign that were detected above ``min_height``, if there is one."""
    level, sloping = (_threshold_on_plateau(heights, min_height, flatness) for flatness in (_LEVEL, _SLOPING))
    if sloping is None:
        return None
    is_level = level is not None and np.sum(heights > level) > np.sum(heights > sloping) / 2
    threshold = level if is_level and level is not None else sloping
    above = heights[heights > threshold]
    return Plateau(bool(is_level), len(above), float(len(above) * np.median(above)), threshold)


def _threshold_on_plateau(heights: np.ndarray, min_height: float, flatness: _Flatness) -> float | None:
    if len(heights) == 0:
        return None
    log_heights = np.log(np.concatenate([[min_height], np.sort(heights)]))
    # A threshold just above log_heights[i] leaves counts[i] peaks, and nearly as many up to log_heights[ends[i]].
    starts = np.arange(len(heights))
    counts = len(heights) - starts
    ends = starts + 1 + (flatness.max_loss * counts).astype(int)
    widths = log_heights[ends] - log_heights[starts]
    # Beyond a sufficient width only the count matters, so that a few huge artefacts do not win over many spikes.
    merits = np.minimum(widths, np.log(_SUFFICIENT_WIDTH)) * np.log1p(counts) * (widths >= np.log(flatness.min_width))
    best = int(np.argmax(merits))
    if merits[best] == 0:
        return None
    # The widest gap between two heights on the plateau is where the noise ends and the spikes begin.
    below_gap = best + int(np.argmax(np.diff(log_heights[best : ends[best] + 1])))
    return float(np.exp((log_heights[below_gap] + log_heights[below_gap + 1]) / 2))
