"""Building a Sorting from spike trains or from a list of labelled spikes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting
from spikeinterface.core.base import minimum_spike_dtype

from .._sortings import SegmentedSorting, make_sorting

# Two rates that differ by less than this fraction are the same rate. Headers round 30,000.3 Hz to 30 kHz.
RATE_TOLERANCE = 1e-3
# Each segment maps unit ids to spike trains. All segments have the same units, in the same order.
Trains = list[dict[Any, np.ndarray]]


def sorting_from_trains(
    trains: Trains, sampling_frequency: float, properties: Mapping[str, Any] | None = None
) -> BaseSorting:
    """Build a Sorting that keeps the order of the units, and keeps the units that have no spikes."""
    unit_ids = np.array(list(trains[0]), dtype=None if trains[0] else np.int64)
    samples = [train for segment in trains for train in segment.values()]
    train_indices = np.repeat(np.arange(len(samples)), np.array([len(train) for train in samples], np.int64))
    segments, unit_indices = np.divmod(train_indices, max(len(unit_ids), 1))
    joined = np.concatenate([np.empty(0, np.int64), *(train.astype(np.int64) for train in samples)])
    sorting = sorting_from_indices(joined, unit_indices, segments, sampling_frequency, unit_ids, len(trains))
    for name, values in (properties or {}).items():
        sorting.set_property(name, values)
    return sorting


def sorting_from_spikes(samples: np.ndarray, labels: np.ndarray, sampling_frequency: float) -> BaseSorting:
    """Build a Sorting of one segment, with a unit for each distinct label."""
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
    """Build a Sorting of at least ``num_segments`` segments. ``segments`` is None if all spikes lie in the first."""
    unit_bits = len(unit_ids).bit_length()
    is_one_segment = segments is None or not segments.any()
    if is_one_segment and max(-samples.min(initial=0), samples.max(initial=0)) < 1 << (62 - unit_bits):
        # Packing the sample and the unit into one integer sorts several times faster than sorting by two columns.
        keys = (samples.astype(np.int64, copy=False) << unit_bits) | unit_indices
        is_mostly_sorted = 10 * np.count_nonzero(keys[1:] < keys[:-1]) < len(keys)
        keys.sort(kind="stable" if is_mostly_sorted else None)  # The stable sort merges sorted runs quickly.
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
