"""Scoring one sorted unit, or a merge of several, against a true unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..kernels import match_events
from ..model.error_rates import error_rates


def score_train(spikes: np.ndarray, train: np.ndarray, tolerance: int) -> dict[str, float]:
    """Match a sorted train to the true spikes one to one, exactly as BEER matches its events."""
    num_hits = int(np.sum(match_events(spikes, train, tolerance) >= 0))
    rates = error_rates(num_hits, len(train) - num_hits, len(spikes)) | {"num_false": len(train) - num_hits}
    return {name: float(rate) for name, rate in rates.items()}


def merge_greedily(
    spikes: np.ndarray, candidates: Mapping[Any, np.ndarray], first_id: Any, tolerance: int
) -> tuple[list[Any], dict[str, float]]:
    """From ``first_id``, keep adding the candidate that lowers the error most. Return the ids and their rates."""
    merged_ids, train = [first_id], candidates[first_id]
    rates = score_train(spikes, train, tolerance)
    while len(merged_ids) < len(candidates):
        trials = {
            unit_id: np.sort(np.concatenate([train, other]), kind="stable")
            for unit_id, other in candidates.items()
            if unit_id not in merged_ids
        }
        scores = {unit_id: score_train(spikes, trial, tolerance) for unit_id, trial in trials.items()}
        best_id = min(scores, key=lambda unit_id: scores[unit_id]["error"])
        if scores[best_id]["error"] >= rates["error"]:
            break
        merged_ids.append(best_id)
        train, rates = trials[best_id], scores[best_id]
    return merged_ids, rates
