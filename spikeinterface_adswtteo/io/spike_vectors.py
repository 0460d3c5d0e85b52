"""From a list of labelled spikes to a Sorting."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting
from spikeinterface.core.base import minimum_spike_dtype

from .._sortings import SegmentedSorting, make_sorting

# A nominal and a calibrated rate, such as 30,000 and 30,000.2 Hz, count the same samples.
SAME_RATE_WITHIN = 1e-3
# For each segment, the spikes of every unit by its id. All segments have the same units, in the same order.
Trains = list[dict[Any, np.ndarray]]


def sorting_from_trains(
    trains: Trains, sampling_frequency: float, properties: Mapping[str, Any] | None = None
) -> BaseSorting:
    """Keep the order of the units, and those that never fire."""
    unit_ids = np.array(list(trains[0]), dtype=None if trains[0] else np.int64)
    samples = [train for segment in trains for train in segment.values()]
    places = np.repeat(np.arange(len(samples)), np.array([len(train) for train in samples], np.int64))
    segments, unit_indices = np.divmod(places, max(len(unit_ids), 1))
    joined = np.concatenate([np.empty(0, np.int64), *(train.astype(np.int64) for train in samples)])
    sorting = sorting_from_indices(
        joined, unit_indices, segments if len(trains) > 1 else None, sampling_frequency, unit_ids, len(trains)
    )
    for name, values in (properties or {}).items():
        sorting.set_property(name, values)
    return sorting


def sorting_from_spikes(samples: np.ndarray, labels: np.ndarray, sampling_frequency: float) -> BaseSorting:
    """Make one segment, whose units are those that fire."""
    unit_ids, unit_indices = np.unique(labels, return_inverse=True)
    return sorting_from_indices(samples, unit_indices, None, sampling_frequency, unit_ids)


def sorting_from_indices(
    samples: np.ndarray,
    unit_indices: np.ndarray,
    segments: np.ndarray | None,
    sampling_frequency: float,
    unit_ids: np.ndarray,
    num_segments: int = 1,
) -> BaseSorting:
    """Make at least ``num_segments`` segments."""
    unit_bits = len(unit_ids).bit_length()
    if segments is None and max(-samples.min(initial=0), samples.max(initial=0)) < 1 << (62 - unit_bits):
        # Sorting one number for each spike is several times faster than sorting by several columns.
        keys = (samples.astype(np.int64, copy=False) << unit_bits) | unit_indices
        is_in_runs = 10 * np.count_nonzero(keys[1:] < keys[:-1]) < len(keys)
        keys.sort(kind="stable" if is_in_runs else None)  # the stable sort merges runs
        spikes = np.zeros(len(keys), dtype=minimum_spike_dtype)
        spikes["sample_index"], spikes["unit_index"] = keys >> unit_bits, keys & ((1 << unit_bits) - 1)
        return SegmentedSorting(spikes, sampling_frequency, unit_ids, num_segments)
    segments = np.zeros(len(samples), np.int64) if segments is None else segments
    num_segments = max(int(segments.max(initial=0)) + 1, num_segments)
    return make_sorting(
        samples,
        unit_indices,
        segments,
        sampling_frequency=sampling_frequency,
        unit_ids=unit_ids,
        num_segments=num_segments,
    )
