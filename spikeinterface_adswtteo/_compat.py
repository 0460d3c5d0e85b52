"""Every use of another library's private names. tests/test_compat.py fails when one of them moves."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting, NumpySorting


def arguments_of(extractor: Any) -> dict[str, Any]:
    """The arguments that a Recording or a Sorting records for its provenance."""
    return extractor._kwargs


def cache_spike_vector(sorting: BaseSorting, spikes: np.ndarray) -> None:
    """Make ``spikes`` what ``sorting.to_spike_vector()`` returns."""
    # The cache's attributes differ between SpikeInterface's versions, so let one of its own classes name them.
    holder = NumpySorting(spikes, sorting.sampling_frequency, sorting.unit_ids)
    vars(sorting).update({name: value for name, value in vars(holder).items() if name.startswith("_cached")})


def stated_t_start(sorting_segment: Any) -> float | None:
    """The segment's start in seconds, or None where nobody gave it one."""
    return None if sorting_segment._t_start is None else float(sorting_segment._t_start)


def time_shift_s(sorting_segment: Any) -> float:
    """How far ``shift_times`` has moved a segment that has a start."""
    return float(sorting_segment._t_start - sorting_segment._native_t_start)
