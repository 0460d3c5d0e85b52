"""Checks of arguments that several functions in this folder share."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting

from .._core.wording import option
from .._sortings import as_sorting

MAX_SPIKES = 500_000_000  # SpikeInterface's spike vector needs 12 GB for these.


def as_real_array(name: str, values: Any) -> np.ndarray:
    """Return ``values`` as an array of bools, integers or floats."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Fill them in first.")
    array = np.asarray(values)
    if array.dtype.kind not in "buif":
        raise ValueError(f"{name} must be an array of real numbers, got {type(values).__name__} of {array.dtype}.")
    return array


def check_sorting(name: str, sorting: Any) -> BaseSorting:
    """Return a Sorting, or that of a SortingAnalyzer, and refuse anything else."""
    if not isinstance(sorting := as_sorting(sorting), BaseSorting):
        raise TypeError(
            f"{name} must be a SpikeInterface Sorting, got {type(sorting).__name__}. Open a folder with read_sorting, "
            "or make a Sorting from a signal with bsa_encode, poisson_encode or detect_spikes."
        )
    return sorting


def check_num_spikes(estimate: float, max_spikes: float, advice: str) -> None:
    """Refuse a request whose estimated number of spikes exceeds the limit. ``advice`` starts the list of remedies."""
    if estimate > max_spikes:
        raise ValueError(
            f"This would give about {format_count(estimate)} spikes, more than the limit of {max_spikes:,.0f}. "
            f"{advice}, encode fewer channels or less time, or raise {option('max_spikes')}."
        )


def format_count(count: float) -> str:
    """Round a count to three significant digits, for a message."""
    return f"{float(f'{count:.3g}'):,.0f}" if count < 1e15 else f"{count:.3g}"
