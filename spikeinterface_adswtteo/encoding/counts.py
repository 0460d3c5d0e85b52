"""Placing a Sorting's spikes in time: the extent of its segments, counts in bins, and how far they look ahead."""

import math
from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseSorting, FrameSliceSorting, UnitsSelectionSorting
from spikeinterface.core.segmentutils import (
    AppendSegmentSorting,
    ConcatenateSegmentSorting,
    SelectSegmentSorting,
    SplitSegmentSorting,
)

from .._compat import arguments_of, stated_t_start, time_shift_s
from .._sortings import remembered_extent
from .resampling import Interpolator
from .sorting import BitSegment, CompactSegment
from .stored import find_encoding

# Without this tolerance in samples, rounding could move a spike on the edge of a bin into the previous bin.
_EDGE_TOLERANCE = 1e-6


class Extent(NamedTuple):
    """The position of a segment in time."""

    t_start: float
    num_samples: int | None  # Most Sortings do not know their length.
    # The segment of the encoder's result that starts at the same sample, if the Sorting derives from one such result.
    encoded_index: int | None = None


def find_extent(sorting: BaseSorting, segment_index: int) -> Extent:
    """Return the start and length of a segment, which SpikeInterface forgets on saving, slicing or joining."""
    segment = sorting.segments[segment_index]
    if isinstance(sorting, FrameSliceSorting | SplitSegmentSorting):
        t_start, length, encoded_index = find_extent(sorting.get_parent(), 0)
        stop = segment.end_frame if length is None else min(segment.end_frame, length)
        t_start += segment.start_frame / sorting.sampling_frequency + time_shift_s(segment)
        length = int(max(stop - segment.start_frame, 0))
        return Extent(float(t_start), length, encoded_index if segment.start_frame == 0 else None)
    if isinstance(sorting, UnitsSelectionSorting):
        extent = find_extent(sorting.get_parent(), segment_index)
    elif isinstance(sorting, SelectSegmentSorting):
        arguments = arguments_of(sorting)
        extent = find_extent(arguments["sorting"], arguments["segment_indices"][segment_index])
    elif isinstance(sorting, AppendSegmentSorting):
        extent = find_extent(*_find_appended_segment(sorting, segment_index))._replace(encoded_index=None)
    elif isinstance(sorting, ConcatenateSegmentSorting):
        extent = Extent(0.0, int(sorting.get_num_samples(segment_index)))
    else:
        extent = _stored_extent(sorting, segment_index)
    if extent.num_samples is None and sorting.has_recording():
        extent = extent._replace(num_samples=int(sorting.get_num_samples(segment_index)))
    elif extent.num_samples is None and (remembered := remembered_extent(sorting, segment_index)):
        extent = Extent(*remembered)
    stated = stated_t_start(segment)
    return extent if stated is None else extent._replace(t_start=stated)


def _find_appended_segment(sorting: AppendSegmentSorting, segment_index: int) -> tuple[BaseSorting, int]:
    for part in sorting.sorting_list:
        if segment_index < part.get_num_segments():
            break
        segment_index -= part.get_num_segments()
    return part, segment_index


def _stored_extent(sorting: BaseSorting, segment_index: int) -> Extent:
    encoding = find_encoding(sorting)
    if encoding is None or len(encoding["num_samples"]) != sorting.get_num_segments():
        return Extent(0.0, None)
    length = encoding["num_samples"][segment_index]
    if not isinstance(sorting.segments[segment_index], CompactSegment):
        # Results that were joined and then saved carry only the annotation of the first one.
        spikes = _spike_vector_of(sorting, segment_index)
        if len(spikes) and spikes["sample_index"][-1] >= length:
            return Extent(0.0, None)
    return Extent(encoding["t_starts"][segment_index], length, segment_index)


def length_of(sorting: BaseSorting, segment_index: int) -> int:
    """Return the samples in a segment. If its length is unknown, it is taken to end with its last spike."""
    length = find_extent(sorting, segment_index).num_samples
    if length is not None:
        return length
    spikes = _spike_vector_of(sorting, segment_index)
    return int(spikes["sample_index"].max()) + 1 if len(spikes) else 1


def spikes_between(
    sorting: BaseSorting, segment_index: int, start: int, stop: int, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples of the spikes in [start, stop), and each one's index into ``units`` (distinct indices)."""
    segment = sorting.segments[segment_index]
    if isinstance(segment, CompactSegment):
        return segment.spikes_between(start, stop, units)
    spikes = _select(_spike_vector_of(sorting, segment_index), "sample_index", start, stop)
    column_of_unit = np.full(sorting.get_num_units(), -1)
    column_of_unit[units] = np.arange(len(units))
    columns = column_of_unit[spikes["unit_index"]]
    return spikes["sample_index"][columns >= 0], columns[columns >= 0]


def _spike_vector_of(sorting: BaseSorting, segment_index: int) -> np.ndarray:
    # With concatenated=False, SpikeInterface would slice every segment on each call, which is slow for many trials.
    return _select(sorting.to_spike_vector(), "segment_index", segment_index, segment_index + 1)


def _select(spikes: np.ndarray, sorted_field: str, start: int, stop: int) -> np.ndarray:
    # np.searchsorted would copy the whole column of this structured array on every call.
    return spikes[bisect_left(spikes[sorted_field], start) : bisect_left(spikes[sorted_field], stop)]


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
    """Count the spikes before ``stop``, with shape (bins, units). Bin k starts at ``origin + k * bin_samples``."""
    segment = sorting.segments[segment_index]
    if isinstance(segment, BitSegment) and bin_samples == segment.samples_per_step and origin % bin_samples == 0:
        first_bit = int(origin // bin_samples) + bins.start
        counts = segment.unpack(first_bit, first_bit + len(bins), units)
        counts[max(math.ceil(stop / bin_samples) - first_bit, 0) :] = 0
        return counts
    start = max(math.floor(origin + bins.start * bin_samples) - 1, 0)
    stop = min(math.ceil(origin + bins.stop * bin_samples) + 1, stop)
    sample_indices, columns = spikes_between(sorting, segment_index, start, stop, units)
    rows = np.floor((sample_indices - origin + _EDGE_TOLERANCE) / bin_samples).astype(np.int64) - bins.start
    cells = (rows * len(units) + columns)[(rows >= 0) & (rows < len(bins))]
    return np.bincount(cells, minlength=len(bins) * len(units)).reshape(len(bins), len(units))


def bin_counts(counts: np.ndarray, units: np.ndarray, bins: range, bin_samples: float, origin: float) -> np.ndarray:
    """Add up an array of shape (samples, units) in the bins that `count_spikes` uses."""
    edges = np.ceil(origin + np.arange(bins.start, bins.stop + 1) * bin_samples - _EDGE_TOLERANCE)
    edges = np.clip(edges, 0, len(counts)).astype(np.int64)
    totals = np.zeros((edges[-1] - edges[0] + 1, len(units)))
    np.cumsum(counts[edges[0] : edges[-1], units], axis=0, dtype=np.float64, out=totals[1:])
    return np.diff(totals[edges - edges[0]], axis=0)


def encoder_lookahead_ms(encoding: dict[str, Any]) -> float:
    """Return the longest time by which a spike can precede a signal sample that it depends on."""
    parameters, step_ms = encoding["parameters"], 1000 / encoding["step_frequency"]
    ratio = encoding["samples_per_step"]
    # If the two clocks do not align, the last signal sample that counts may lie up to one output sample later.
    misalignment_ms = 0.0 if ratio == int(ratio) else step_ms / ratio
    if encoding["method"] == "poisson":
        return parameters["interval_ms"] - step_ms + misalignment_ms
    num_later_taps = len(parameters["kernel"]) - 1
    if not encoding.get("is_resampled"):
        return num_later_taps * step_ms
    return (num_later_taps / ratio + Interpolator(1 / ratio, low_pass=True).half_width) * step_ms + misalignment_ms
