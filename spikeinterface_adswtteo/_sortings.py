"""Sortings that keep their empty segments, and the start and length of each."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting, SortingAnalyzer
from spikeinterface.core.base import minimum_spike_dtype
from spikeinterface.core.basesorting import SpikeVectorSortingSegment

from ._compat import arguments_of

_EXTENT_ANNOTATION = "adswtteo_extent"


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
    properties: dict[str, Any] | None = None,
) -> SegmentedSorting:
    """Build a Sorting from spikes in any order."""
    spikes = np.zeros(len(sample_indices), dtype=minimum_spike_dtype)
    unit_bits = len(unit_ids).bit_length()
    if not segment_indices.any() and int(np.abs(sample_indices).max(initial=0)) < 1 << (62 - unit_bits):
        # Packing the sample and the unit into one integer sorts several times faster than sorting by two columns.
        keys = (sample_indices.astype(np.int64) << unit_bits) | unit_indices.astype(np.int64, copy=False)
        is_mostly_sorted = 10 * np.count_nonzero(keys[1:] < keys[:-1]) < len(keys)
        keys.sort(kind="stable" if is_mostly_sorted else None)  # The stable sort merges sorted runs quickly.
        spikes["sample_index"], spikes["unit_index"] = keys >> unit_bits, keys & ((1 << unit_bits) - 1)
    else:
        order = np.lexsort((unit_indices, sample_indices, segment_indices))
        spikes["sample_index"] = sample_indices[order]
        spikes["unit_index"] = unit_indices[order]
        spikes["segment_index"] = segment_indices[order]
    sorting = SegmentedSorting(spikes, sampling_frequency, np.asarray(unit_ids), num_segments)
    for name, values in (properties or {}).items():
        sorting.set_property(name, values)
    return sorting


def attach_recording(sorting: BaseSorting, recording: BaseRecording) -> None:
    """Register the recording, and remember its extent for when the Sorting is saved without it."""
    sorting.register_recording(recording, check_spike_frames=False)
    segments = range(recording.get_num_segments())
    num_samples = [int(recording.get_num_samples(index)) for index in segments]
    remember_extent(sorting, num_samples, [float(recording.get_start_time(index)) for index in segments])


def remember_extent(sorting: BaseSorting, num_samples: list[int], t_starts: list[float]) -> None:
    """Annotate the length and the start of each segment, which SpikeInterface does not save with a Sorting."""
    extent = {"num_samples": num_samples, "t_starts": t_starts, "sample_sums": _sample_sums(sorting)}
    sorting.set_annotation(_EXTENT_ANNOTATION, extent, overwrite=True)


def remembered_extent(sorting: BaseSorting, segment_index: int) -> tuple[float, int] | None:
    """Return the start in seconds and the length of a segment, if `remember_extent` stored them for these spikes."""
    extent = sorting.get_annotation(_EXTENT_ANNOTATION, copy=False)
    if extent is None or len(extent["num_samples"]) != sorting.get_num_segments():
        return None
    # A Sorting that was sliced or joined before it was saved still carries its parent's annotation.
    if not _sample_sums(sorting).items() <= extent["sample_sums"].items():
        return None
    return extent["t_starts"][segment_index], extent["num_samples"][segment_index]


def _sample_sums(sorting: BaseSorting) -> dict[str, float]:
    spikes = sorting.to_spike_vector()
    sums = np.bincount(spikes["unit_index"], spikes["sample_index"], sorting.get_num_units())
    return dict(zip(map(str, sorting.unit_ids), sums.tolist(), strict=True))


def as_sorting(source: Any) -> Any:
    """Return the Sorting of a SortingAnalyzer, and any other object unchanged."""
    return source.sorting if isinstance(source, SortingAnalyzer) else source
