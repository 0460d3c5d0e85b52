"""Spikes of any Sorting by time range: where its segments lie, and how many spikes each bin holds."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseSorting, FrameSliceSorting, UnitsSelectionSorting
from spikeinterface.core.segmentutils import (
    AppendSegmentSorting,
    ConcatenateSegmentSorting,
    SelectSegmentSorting,
    SplitSegmentSorting,
)

from ..._compat import arguments_of, stated_t_start, time_shift_s
from ..stored import find_encoding
from .segments import BitSegment, CompactSegment

# Keeps a spike on a bin's edge in that bin, when the bin is not a whole number of samples.
_EDGE_TOLERANCE = 1e-6


class Extent(NamedTuple):
    """Where a segment lies. Most Sortings do not know their length."""

    t_start: float
    num_samples: int | None


def find_extent(sorting: BaseSorting, segment_index: int) -> Extent:
    """Return the start and length of a segment, which SpikeInterface forgets on saving, slicing or joining."""
    segment = sorting.segments[segment_index]
    if isinstance(sorting, FrameSliceSorting | SplitSegmentSorting):
        t_start, length = find_extent(sorting.get_parent(), 0)
        stop = segment.end_frame if length is None else min(segment.end_frame, length)
        shift = time_shift_s(segment)
        t_start += segment.start_frame / sorting.sampling_frequency + shift
        return Extent(float(t_start), int(max(stop - segment.start_frame, 0)))
    if isinstance(sorting, UnitsSelectionSorting):
        t_start, length = find_extent(sorting.get_parent(), segment_index)
    elif isinstance(sorting, SelectSegmentSorting):
        arguments = arguments_of(sorting)
        t_start, length = find_extent(arguments["sorting"], arguments["segment_indices"][segment_index])
    elif isinstance(sorting, AppendSegmentSorting):
        parts = [(part, index) for part in sorting.sorting_list for index in range(part.get_num_segments())]
        t_start, length = find_extent(*parts[segment_index])
    elif isinstance(sorting, ConcatenateSegmentSorting):
        t_start, length = 0.0, int(sorting.get_num_samples(segment_index))
    else:
        t_start, length = _stored_extent(sorting, segment_index)
    if length is None and sorting.has_recording():
        length = int(sorting.get_num_samples(segment_index))
    stated = stated_t_start(segment)
    return Extent(t_start if stated is None else stated, length)


def _stored_extent(sorting: BaseSorting, segment_index: int) -> Extent:
    encoding = find_encoding(sorting)
    if encoding is None or len(encoding["num_samples"]) != sorting.get_num_segments():
        return Extent(0.0, None)
    length = encoding["num_samples"][segment_index]
    if not isinstance(sorting.segments[segment_index], CompactSegment):
        # Results that were joined and then saved carry the annotation of the first alone.
        spikes = sorting.to_spike_vector(concatenated=False)[segment_index]
        if len(spikes) and spikes["sample_index"][-1] >= length:
            return Extent(0.0, None)
    return Extent(encoding["t_starts"][segment_index], length)


def length_of(sorting: BaseSorting, segment_index: int) -> int:
    """The samples in a segment, which end with the last spike where nothing else tells."""
    length = find_extent(sorting, segment_index).num_samples
    return sorting.get_last_spike_frame(segment_index) + 1 if length is None else length


def spikes_between(
    sorting: BaseSorting, segment_index: int, start: int, stop: int, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples of the spikes in [start, stop), and the place in ``units`` (distinct indices) of each."""
    segment = sorting.segments[segment_index]
    if isinstance(segment, CompactSegment):
        return segment.spikes_between(start, stop, units)
    spikes = sorting.to_spike_vector(concatenated=False)[segment_index]
    # np.searchsorted would copy the whole column of this structured array on every call.
    spikes = spikes[bisect_left(spikes["sample_index"], start) : bisect_left(spikes["sample_index"], stop)]
    place_of = np.full(sorting.get_num_units(), -1)
    place_of[units] = np.arange(len(units))
    places = place_of[spikes["unit_index"]]
    return spikes["sample_index"][places >= 0], places[places >= 0]


def count_spikes(
    sorting: BaseSorting,
    segment_index: int,
    units: np.ndarray,
    bins: range,
    bin_samples: float,
    *,
    stop: int,
    origin: float = 0,
) -> np.ndarray:
    """Count spikes as (bins, units). Bin k starts at sample ``origin + k * bin_samples``; none past ``stop`` count."""
    segment = sorting.segments[segment_index]
    if isinstance(segment, BitSegment) and bin_samples == segment.samples_per_step and origin % bin_samples == 0:
        first_step = int(origin // bin_samples) + bins.start
        counts = segment.unpack(first_step, first_step + len(bins), units)
        counts[max(math.ceil(stop / bin_samples) - first_step, 0) :] = 0
        return counts
    start = max(math.floor(origin + bins.start * bin_samples) - 1, 0)
    stop = min(math.ceil(origin + bins.stop * bin_samples) + 1, stop)
    sample_indices, places = spikes_between(sorting, segment_index, start, stop, units)
    rows = np.floor((sample_indices - origin + _EDGE_TOLERANCE) / bin_samples).astype(np.int64) - bins.start
    cells = (rows * len(units) + places)[(rows >= 0) & (rows < len(bins))]
    return np.bincount(cells, minlength=len(bins) * len(units)).reshape(len(bins), len(units))
