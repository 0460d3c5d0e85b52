"""The Sorting that the encoders return. It stores BSA's spikes as bits, and Poisson spikes as trains.

The ``units`` arguments are arrays of distinct unit indices, not of unit ids.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting, BaseSortingSegment
from spikeinterface.core.base import minimum_spike_dtype

from .._compat import cache_spike_vector, forbid_json, record_arguments, registered_recording
from . import stored

_BYTES_PER_TILE = 2**20

_SPIKES_PER_TILE = 2**19


class CompactSegment(BaseSortingSegment):
    """A segment that finds the spikes of a time range without listing the others."""

    def __init__(self, index_of: dict[Any, int], t_start: float) -> None:
        super().__init__(t_start=t_start)
        self._index_of = index_of  # This maps unit ids to indices. All segments of a Sorting share it.

    @property
    def num_samples(self) -> int:
        """A number of samples that includes every spike."""
        raise NotImplementedError

    def get_unit_spike_train(
        self, unit_id: Any, start_frame: int | None = None, end_frame: int | None = None
    ) -> np.ndarray:
        if unit_id not in self._index_of:
            raise ValueError(f"{unit_id!r} is not one of the unit ids.")
        stop = self.num_samples if end_frame is None else end_frame
        return self.spikes_between(start_frame or 0, stop, np.array([self._index_of[unit_id]]))[0]

    def spikes_between(self, start: int, stop: int, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the samples of the spikes in [start, stop), sorted within each unit, and each index into ``units``."""
        raise NotImplementedError

    def count_per_unit(self) -> np.ndarray:
        raise NotImplementedError

    def select(self, units: np.ndarray) -> dict[str, Any]:
        """Return the arguments of a segment with these units only."""
        raise NotImplementedError


class BitSegment(CompactSegment):
    """Stores one bit for each possible spike, in an array of shape (bytes, units).

    Bit t of a unit is bit ``t % 8`` of row ``t // 8``, and stands for a spike at sample ``t * samples_per_step``.
    """

    def __init__(self, index_of: dict[Any, int], t_start: float, bits: np.ndarray, samples_per_step: int) -> None:
        super().__init__(index_of, t_start)
        self._bits = bits
        self.samples_per_step = samples_per_step

    @property
    def num_samples(self) -> int:
        return 8 * len(self._bits) * self.samples_per_step

    def unpack(self, first_bit: int, stop_bit: int, units: np.ndarray) -> np.ndarray:
        """Return 0 or 1 with shape (bits, units). Bits outside the segment are 0."""
        first_row, stop_row = first_bit // 8, -(-stop_bit // 8)
        rows = np.zeros((stop_row - first_row, 1, len(units)), dtype=np.uint8)
        present = self._bits[max(first_row, 0) : max(stop_row, 0)]
        rows[max(-first_row, 0) :][: len(present), 0] = present[:, units]
        # This is several times as fast as np.unpackbits along the first axis.
        bits = (rows >> np.arange(8, dtype=np.uint8)[:, None]) & 1
        return bits.reshape(8 * len(rows), len(units))[first_bit % 8 :][: stop_bit - first_bit]

    def spikes_between(self, start: int, stop: int, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first_bit = int(-(-max(start, 0) // self.samples_per_step))
        stop_bit = max(int(-(-min(stop, self.num_samples) // self.samples_per_step)), first_bit)
        bits, columns = np.divmod(np.flatnonzero(self.unpack(first_bit, stop_bit, units).view(bool)), len(units))
        return (bits + first_bit) * self.samples_per_step, columns

    def count_per_unit(self) -> np.ndarray:
        return count_bits(self._bits)

    def select(self, units: np.ndarray) -> dict[str, Any]:
        return {"bits": self._bits.take(units, axis=1), "samples_per_step": self.samples_per_step}


class TrainSegment(CompactSegment):
    """Stores the spike trains end to end: unit u has ``sample_indices[unit_bounds[u] : unit_bounds[u + 1]]``."""

    def __init__(
        self, index_of: dict[Any, int], t_start: float, sample_indices: np.ndarray, unit_bounds: np.ndarray
    ) -> None:
        super().__init__(index_of, t_start)
        self._sample_indices, self._unit_bounds = sample_indices, unit_bounds

    @cached_property
    def num_samples(self) -> int:
        return int(self._sample_indices.max(initial=-1)) + 1

    def spikes_between(self, start: int, stop: int, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_whole = len(units) == len(self._unit_bounds) - 1 and start <= 0 and stop >= self.num_samples
        if is_whole and np.array_equal(units, np.arange(len(units))):
            # A loop over the units would take most of the time when many short trials are counted.
            return self._sample_indices.copy(), np.repeat(units, self.count_per_unit())
        parts = [train[train.searchsorted(start) : train.searchsorted(stop)] for train in self._trains(units)]
        columns = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return np.concatenate([np.empty(0, dtype=np.int64), *parts]), columns

    def count_per_unit(self) -> np.ndarray:
        return np.diff(self._unit_bounds)

    def select(self, units: np.ndarray) -> dict[str, Any]:
        return join_trains(self._trains(units))

    def _trains(self, units: np.ndarray) -> list[np.ndarray]:
        return [self._sample_indices[self._unit_bounds[unit] : self._unit_bounds[unit + 1]] for unit in units]


def join_trains(trains: list[np.ndarray]) -> dict[str, Any]:
    """Return the arguments of a `TrainSegment` that holds one array of samples for each unit."""
    return {
        "sample_indices": np.concatenate([np.empty(0, dtype=np.int64), *trains]),
        "unit_bounds": np.cumsum([0, *map(len, trains)], dtype=np.int64),
    }


def count_bits(bits: np.ndarray) -> np.ndarray:
    """Count the set bits of each column, without a copy as large as the array."""
    counts = np.zeros(bits.shape[1], dtype=np.int64)
    size = _BYTES_PER_TILE // max(len(counts), 1) + 1
    for start in range(0, len(bits), size):
        counts += np.bitwise_count(bits[start : start + size]).sum(axis=0, dtype=np.int64)
    return counts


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
