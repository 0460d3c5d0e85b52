"""The Sorting that the encoders return."""

from itertools import pairwise
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting
from spikeinterface.core.base import minimum_spike_dtype

from .._compat import cache_spike_vector, forbid_json, record_arguments, registered_recording
from . import stored
from .spikes.segments import BitSegment, TrainSegment, join_trains

_SPIKES_PER_TILE = 2**19


class EncodedSorting(BaseSorting):
    """Encoded spikes, stored compactly until SpikeInterface's spike vector (24 bytes a spike) is asked for.

    Pickles name this class and its arguments, so they must not change.

    Parameters
    ----------
    sampling_frequency : float
    unit_ids : array
    segments : list of dict
        The arguments of a `BitSegment` or a `TrainSegment`. Pickles of releases 0.1 and 0.2 have ``trains`` instead.
    t_starts : list of float
    """

    # SpikeInterface pickles only the "main" annotations and properties.
    _main_annotations = (*BaseSorting._main_annotations, stored.ANNOTATION)

    def __init__(
        self, sampling_frequency: float, unit_ids: Any, segments: list[dict[str, Any]], t_starts: list[float]
    ) -> None:
        super().__init__(sampling_frequency, unit_ids)
        index_of = {unit_id: index for index, unit_id in enumerate(self.unit_ids.tolist())}
        for arguments, t_start in zip(segments, t_starts, strict=True):
            if "trains" in arguments:
                arguments = join_trains(arguments["trains"])
            segment_class = BitSegment if "bits" in arguments else TrainSegment
            self.add_sorting_segment(segment_class(index_of, t_start, **arguments))
        forbid_json(self)
        record_arguments(
            self, sampling_frequency=sampling_frequency, unit_ids=self.unit_ids, segments=segments, t_starts=t_starts
        )

    @property
    def _main_properties(self) -> list[str]:
        return self.get_property_keys()

    def get_unit_spike_train(
        self,
        unit_id: Any,
        segment_index: int | None = None,
        start_frame: int | None = None,
        end_frame: int | None = None,
        return_times: bool = False,
        use_cache: bool = True,
    ) -> np.ndarray:
        """Return one unit's spikes. This never fills SpikeInterface's cache, which would list all spikes twice."""
        return super().get_unit_spike_train(unit_id, segment_index, start_frame, end_frame, return_times, False)

    def count_num_spikes_per_unit(self, outputs: str = "dict", unit_ids: Any = None) -> Any:
        """Count each unit's spikes without building the spike vector."""
        counts = np.sum([segment.count_per_unit() for segment in self.segments], axis=0)
        if outputs == "array" and unit_ids is None:
            return counts
        if outputs != "dict":
            raise ValueError("outputs must be 'dict', or 'array' without unit_ids.")
        kept = slice(None) if unit_ids is None else np.isin(self.unit_ids, unit_ids)
        return dict(zip(self.unit_ids[kept], counts[kept], strict=True))

    def count_total_num_spikes(self) -> int:
        """Count all spikes without building the spike vector."""
        return int(self.count_num_spikes_per_unit(outputs="array").sum())

    def select_units(self, unit_ids: Any, renamed_unit_ids: Any = None) -> "EncodedSorting":
        """Return these units. SpikeInterface's own selection would build the spike vector and lose the start times."""
        units = self.ids_to_indices(list(unit_ids))
        new_ids = self.unit_ids[units] if renamed_unit_ids is None else np.asarray(renamed_unit_ids)
        if len(np.unique(new_ids)) != len(units) or len(new_ids) != len(units):
            raise ValueError("The ids of the selected units must be distinct, with one id for each unit.")
        t_starts = [self.get_start_time(index) for index in range(self.get_num_segments())]
        segments = [segment.select(units) for segment in self.segments]
        selection = EncodedSorting(self.sampling_frequency, new_ids, segments, t_starts)
        self.copy_metadata(selection, ids=self.unit_ids[units])
        if self.has_recording():
            selection.register_recording(registered_recording(self), check_spike_frames=False)
        return selection

    def remove_units(self, remove_unit_ids: Any) -> "EncodedSorting":
        """Return the other units, still stored compactly."""
        return self.select_units(self.unit_ids[~np.isin(self.unit_ids, remove_unit_ids)])

    def rename_units(self, new_unit_ids: Any) -> "EncodedSorting":
        """Return the units under new ids, still stored compactly."""
        return self.select_units(self.unit_ids, new_unit_ids)

    def _compute_and_cache_spike_vector(self) -> None:
        # Filling the vector tile by tile takes a third of the memory that the inherited method does.
        spikes = np.empty(self.count_total_num_spikes(), dtype=minimum_spike_dtype)
        units, filled = np.arange(self.get_num_units()), 0
        for segment_index, segment in enumerate(self.segments):
            num_tiles = -(-int(segment.count_per_unit().sum()) // _SPIKES_PER_TILE)
            for start, stop in pairwise(np.linspace(0, segment.num_samples, num_tiles + 1).astype(np.int64)):
                sample_indices, unit_indices = segment.spikes_between(start, stop, units)
                order = np.argsort(sample_indices, kind="stable")
                tile = spikes[filled : filled + len(order)]
                tile["sample_index"], tile["unit_index"] = sample_indices[order], unit_indices[order]
                tile["segment_index"] = segment_index
                filled += len(order)
        cache_spike_vector(self, spikes)
