"""Whether a unit keeps its lag and its size through the recording, as BEER assumes."""

import warnings
from typing import Any

import numpy as np

from .._core.units import list_ids
from .results.record import UnitRecord

_NUM_PARTS, _FEWEST_IN_A_PART = 4, 10
_CLEAR_FROM = 4.0  # noise levels. A median of ten spikes is good to 0.4
_FADED_BELOW = 0.25  # of its size where it is largest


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
    parts = np.array_split(unit.details.examples.waveforms.astype(float), _NUM_PARTS)
    medians = np.array([np.median(part, axis=0) for part in parts])
    sizes = np.abs(medians).max(axis=1)
    if sizes.max() < _CLEAR_FROM:
        return False
    clearest = medians[sizes.argmax()]
    shifts = [np.correlate(median, clearest, "full").argmax() for median in medians[sizes >= _CLEAR_FROM / 2]]
    return bool(np.ptp(shifts) >= tolerance_samples > 0 or sizes.min() < _FADED_BELOW * sizes.max())
