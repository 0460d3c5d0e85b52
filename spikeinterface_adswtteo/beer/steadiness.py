"""Whether a unit keeps its lag and its size through the recording, as BEER assumes."""

import warnings
from typing import Any

import numpy as np

from .._core.units import list_ids
from .results.record import UnitRecord

_NUM_PARTS, _FEWEST_IN_A_PART = 4, 10
_CLEAR_FROM = 10.0  # standard errors of a part's mean
_HARMLESS_FROM = 0.6  # of the spikes that BEER accepts in its best part, in every other
_PLAIN_CHANGE = 0.9  # of its size: where one part of the recording has the spike's peak, another has next to nothing


def warn_of_drift(units: dict[Any, UnitRecord], tolerance_samples: int) -> None:
    if drifting := [unit_id for unit_id, unit in units.items() if _drifts(unit, tolerance_samples)]:
        warnings.warn(
            f"True units {list_ids(drifting)} do not show at one lag from their times throughout, which raises BEER "
            "and every sorter's error. If the truth was recorded on another clock, synchronise the two. If the cell "
            "drifts away, correct the drift or use the stretch in which it is steady.",
            stacklevel=3,
        )


def _drifts(unit: UnitRecord, tolerance_samples: int) -> bool:
    if unit.details is None or len(unit.details.examples) < _NUM_PARTS * _FEWEST_IN_A_PART:
        return False
    accepted = [part.mean() for part in np.array_split(unit.details.beer.is_accepted, _NUM_PARTS)]
    if min(accepted) > _HARMLESS_FROM * max(accepted):
        return False
    waveforms = unit.details.examples.waveforms
    middle = waveforms.shape[1] // 2
    at_the_lag = waveforms[:, max(middle - tolerance_samples, 0) : middle + tolerance_samples + 1].astype(float)
    medians = np.array([np.median(part, axis=0) for part in np.array_split(at_the_lag, _NUM_PARTS)])
    size, error = np.abs(medians).max(), np.sqrt(_NUM_PARTS / len(waveforms))
    return bool(size >= _CLEAR_FROM * error and np.ptp(medians, axis=0).max() > _PLAIN_CHANGE * size)
