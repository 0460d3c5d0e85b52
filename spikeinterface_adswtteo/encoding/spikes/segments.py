"""Two compact ways to store a segment's spikes: bits for BSA, and spike trains for Poisson encoding.

The ``units`` arguments are arrays of distinct unit indices, not of unit ids.
"""

from functools import cached_property
from typing import Any

import numpy as np
from spikeinterface.core import BaseSortingSegment

_BYTES_PER_TILE = 2**20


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
