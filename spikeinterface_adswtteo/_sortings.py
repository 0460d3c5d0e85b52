"""An in-memory Sorting that keeps its empty segments."""

from typing import Any

import numpy as np
from spikeinterface.core import NumpySorting, SortingAnalyzer
from spikeinterface.core.base import minimum_spike_dtype
from spikeinterface.core.basesorting import SpikeVectorSortingSegment

from ._compat import arguments_of


class SegmentedSorting(NumpySorting):
    """A NumpySorting with a given number of segments. NumpySorting drops trailing segments without spikes."""

    def __init__(self, spikes: np.ndarray, sampling_frequency: float, unit_ids: np.ndarray, num_segments: int) -> None:
        super().__init__(spikes, sampling_frequency, unit_ids)
        for segment_index in range(self.get_num_segments(), num_segments):
            self.add_sorting_segment(SpikeVectorSortingSegment(spikes, segment_index, unit_ids))
        arguments_of(self)["num_segments"] = num_segments


def make_sorting(
    sample_indices: np.ndarray,
    unit_indices: np.ndarray,
    segment_indices: np.ndarray,
    *,
    sampling_frequency: float,
    unit_ids: np.ndarray,
    num_segments: int,
) -> SegmentedSorting:
    """Build a Sorting from spikes in any order."""
    order = np.lexsort((unit_indices, sample_indices, segment_indices))
    spikes = np.zeros(len(order), dtype=minimum_spike_dtype)
    spikes["sample_index"] = sample_indices[order]
    spikes["unit_index"] = unit_indices[order]
    spikes["segment_index"] = segment_indices[order]
    return SegmentedSorting(spikes, sampling_frequency, np.asarray(unit_ids), num_segments)


def as_sorting(source: Any) -> Any:
    """Return the Sorting of a SortingAnalyzer, and any other object unchanged."""
    return source.sorting if isinstance(source, SortingAnalyzer) else source
