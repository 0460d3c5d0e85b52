"""Intervals of mean errors, and ranks from paired tests. The true units are the sample.

The units of one repeat share a run of each sorter, which may go well or badly for all of them. The variance of a mean
is therefore multiplied, and its degrees of freedom are divided, by the design effect

    max(1, mean square between the repeats / variance of all units).

It is about 1 for independent units. If all units of a repeat behave alike, the repeats become the sample.
"""

import numpy as np
from scipy import stats

from ..trains import LOST_UNIT_ERROR

SIGNIFICANCE = 0.05
# Of two equal sorters that lose units at random, one is ahead by the same amount on two units in up to 1 of 8 contests.
_MIN_TESTED_UNITS = 3


def mean_interval(errors: np.ndarray, repeats: np.ndarray) -> tuple[float, float]:
    """Return a 95% interval for the mean error on many more units. ``repeats`` gives the repeat of each unit.

    Errors are skewed: a sorter that loses one unit in ten often loses none of six. The t interval would then be far too
    narrow, so its upper end is computed with one more lost unit, and its lower end with one more perfect unit.
    """
    if not len(errors):
        return np.nan, np.nan
    ends, design_effect = [], _design_effect(errors, repeats)
    for extreme, quantile in ((0.0, SIGNIFICANCE / 2), (LOST_UNIT_ERROR, 1 - SIGNIFICANCE / 2)):
        values = np.append(errors, extreme)
        standard_error, degrees_of_freedom = _standard_error(values, design_effect)
        end = values.mean() + stats.t.ppf(quantile, degrees_of_freedom) * standard_error
        ends.append(float(np.clip(end, 0, LOST_UNIT_ERROR)))
    return ends[0], ends[1]


def pairwise_p_values(errors: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Test each pair of sorters on the units that both were judged on. ``errors`` is (sorters, units), or NaN.

    Return (sorters, sorters) p-values, adjusted for the number of pairs by the method of Benjamini and Hochberg. The
    claim that the best sorter beats all others needs no adjustment, because it fails if any one of its tests does.
    """
    if len(errors) < 2:
        return np.ones((1, 1))
    first, second = np.triu_indices(len(errors), 1)
    p_values = np.array([_paired_p_value(differences, repeats) for differences in errors[first] - errors[second]])
    adjusted = stats.false_discovery_control(p_values)
    best = np.ma.masked_invalid(errors).mean(axis=1).argmin()
    has_best = (first == best) | (second == best)
    adjusted[has_best] = np.minimum(adjusted[has_best], p_values[has_best].max())

    matrix = np.ones((len(errors), len(errors)))
    matrix[first, second] = matrix[second, first] = adjusted
    return matrix


def shared_ranks(mean_errors: np.ndarray, p_values: np.ndarray) -> np.ndarray:
    """Give rank 1 to all sorters that no other beats significantly, and rank the rest likewise, as in 1, 1, 3.

    An erratic sorter is hard to beat, but must not gain by that. Sorters with a lower mean therefore share its rank.
    """
    beats = (p_values < SIGNIFICANCE) & (mean_errors[:, None] < mean_errors)
    ranks = np.zeros(len(mean_errors), dtype=int)
    while not ranks.all():
        is_unranked = ranks == 0
        is_unbeaten = is_unranked & ~beats[is_unranked].any(axis=0)
        ranks[is_unranked & (mean_errors <= mean_errors[is_unbeaten].max())] = 1 + np.count_nonzero(ranks)
    return ranks


def _paired_p_value(differences: np.ndarray, repeats: np.ndarray) -> float:
    """Return the two-sided p-value of a paired t-test."""
    is_judged = ~np.isnan(differences)
    differences, repeats = differences[is_judged], repeats[is_judged]
    if len(differences) < _MIN_TESTED_UNITS or np.isclose(differences.mean(), 0):
        return 1.0
    standard_error, degrees_of_freedom = _standard_error(differences, _design_effect(differences, repeats))
    if standard_error == 0:
        return 0.0
    return float(2 * stats.t.sf(abs(differences.mean()) / standard_error, degrees_of_freedom))


def _standard_error(values: np.ndarray, design_effect: float) -> tuple[float, float]:
    """Return the standard error of the mean, and its degrees of freedom."""
    return float(np.sqrt(design_effect * values.var(ddof=1) / len(values))), (len(values) - 1) / design_effect


def _design_effect(values: np.ndarray, repeats: np.ndarray) -> float:
    groups = [values[repeats == repeat] for repeat in np.unique(repeats)]
    if len(groups) < 2 or np.allclose(values, values[0]):
        return 1.0
    between = sum(len(group) * (group.mean() - values.mean()) ** 2 for group in groups) / (len(groups) - 1)
    return max(float(between / values.var(ddof=1)), 1.0)
