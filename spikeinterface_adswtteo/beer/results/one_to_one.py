"""The error by which sorters are ranked. Copying, merging or deleting units does not lower it.

The published error takes each true unit's best match, so one sorted unit may serve several true units, and further
copies cost nothing. Here each sorted unit serves one true unit at most, and a spike that m sorted units report is
only 1/m correct in each:

    recall    = hits / true spikes
    precision = (sum over the hits of 1 / m) / reported spikes
    error     = min(1 - (recall + precision) / 2, 0.5)

Sorted units that resemble no true unit do not count, because they may be neurons that the truth does not list.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..._signal.times import is_near
from ..trains import LOST_UNIT_ERROR, Trains, match_events

# For each true unit, the error rates of each sorted unit that agrees with it above chance.
Candidates = dict[Any, dict[Any, dict[str, float]]]

_TIE_BREAK = 1e-6  # Matches that are no better than a lost unit are still paired, by their accuracy.


def score_one_to_one(
    true_trains: Trains, tested_trains: Trains, candidates: Candidates, tolerance: int
) -> pd.DataFrame:
    """Return a row for each true unit, with its sorted unit, its precision and recall, and its error."""
    pairs = _assign(candidates, list(tested_trains))
    hits, surplus = {}, dict(tested_trains)
    for true_id, tested_id in pairs.items():
        matched = match_events(true_trains[true_id], tested_trains[tested_id], tolerance)
        hits[true_id] = true_trains[true_id][matched[matched >= 0]]
        # Neurons may fire together, so a spike that is right for its own neuron duplicates no other.
        surplus[tested_id] = tested_trains[tested_id][matched < 0]

    rows = []
    for true_id, spikes in true_trains.items():
        precision, recall, error = 0.0, 0.0, LOST_UNIT_ERROR
        if true_id in pairs:
            num_reports = np.ones(len(hits[true_id]))
            for other_id in candidates[true_id].keys() - {pairs[true_id]}:
                num_reports += is_near(hits[true_id], surplus[other_id], tolerance)
            precision = np.sum(1 / num_reports) / len(tested_trains[pairs[true_id]])
            recall = len(hits[true_id]) / len(spikes)
            error = min(1 - (recall + precision) / 2, LOST_UNIT_ERROR)
        rows.append({"one_to_one_error": error, "precision": precision, "recall": recall})
    # The column holds objects, because one lost unit would otherwise turn integer ids into floats.
    tested_ids = pd.Series([pairs.get(true_id) for true_id in true_trains], dtype=object)
    return pd.DataFrame(rows).assign(one_to_one_unit_id=tested_ids)


def _assign(candidates: Candidates, tested_ids: list[Any]) -> dict[Any, Any]:
    """Pair true and sorted units so that the sum of the capped errors is least, with the Hungarian method."""
    from scipy.optimize import linear_sum_assignment

    true_ids = list(candidates)
    columns = {tested_id: column for column, tested_id in enumerate(tested_ids)}
    gains = np.zeros((len(true_ids), len(tested_ids)))
    for row, true_id in enumerate(true_ids):
        for tested_id, rates in candidates[true_id].items():
            gains[row, columns[tested_id]] = max(LOST_UNIT_ERROR - rates["error"], 0) + _TIE_BREAK * rates["accuracy"]
    assigned = zip(*linear_sum_assignment(gains, maximize=True), strict=True)
    return {true_ids[row]: tested_ids[column] for row, column in assigned if gains[row, column] > 0}
