"""Aligning a sorter's spike trains with the true ones, before they are compared."""

from typing import Any, NamedTuple

import numpy as np
from spikeinterface.comparison.comparisontools import make_match_count_matrix

from .results.storage import Contents
from .trains import Trains, safe_ratio, shift_within_segments, to_sorting, tolerance_in_samples

_MIN_AGREEMENT = 0.1


class Alignment(NamedTuple):
    """The spike trains that a comparison matches. Both have all their units, in the order in which they were given."""

    true_trains: Trains
    tested_trains: Trains
    lags: dict[Any, int]  # For each true unit, the number of samples by which its given times have been shifted.


def align_with_truth(beer: Contents, tested_trains: Trains) -> Alignment:
    """Shift each true unit by BEER's lag, or by 0 if the sorter agrees better with the unshifted times."""
    rate, num_segments = beer.sampling_frequency, len(beer.num_samples)

    def shifted(lags: dict[Any, int]) -> Trains:
        return {one: shift_within_segments(beer.units[one].spikes, lag, beer.num_samples) for one, lag in lags.items()}

    lags = {unit_id: unit.lag for unit_id, unit in beer.units.items()}
    lagging = {unit_id: lag for unit_id, lag in lags.items() if lag}
    if lagging and tested_trains:
        tested = to_sorting(tested_trains, rate, num_segments)
        tolerance = tolerance_in_samples(beer.params["tolerance_ms"], rate)
        sizes = np.array([len(train) for train in tested_trains.values()])
        agreements = []
        for trains in (shifted(lagging), shifted(dict.fromkeys(lagging, 0))):
            truth = to_sorting(trains, rate, num_segments)
            shared = make_match_count_matrix(truth, tested, tolerance).to_numpy(dtype=np.int64)
            own_sizes = np.array([[len(spikes)] for spikes in trains.values()])
            agreements.append(safe_ratio(shared, own_sizes + sizes - shared).max(axis=1))
        is_unshifted_better = (agreements[1] > agreements[0]) & (agreements[1] >= _MIN_AGREEMENT)
        lags |= {unit_id: 0 for unit_id, is_better in zip(lagging, is_unshifted_better, strict=True) if is_better}
    return Alignment(shifted(lags), tested_trains, lags)
