"""The two compact ways of holding a segment's spikes. Units are given by index."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseSortingSegment

_BYTES_PER_TILE = 2**20


class CompactSegment(BaseSortingSegment):
    """A segment that finds the spikes of a time range without listing the others."""

    num_samples: int  # no spike lies at or past this sample

    def __init__(self, unit_ids: np.ndarray, t_start: float) -> None:
        super().__init__(t_start=t_start)
        self._index_of = {unit_id: index for index, unit_id in enumerate(unit_ids.tolist())}

    def get_unit_spike_train(
        self, unit_id: Any, start_frame: int | None = None, end_frame: int | None = None
    ) -> np.ndarray:
        if unit_id not in self._index_of:
            raise ValueError(f"{unit_id!r} is not one of the unit ids.")
        stop = self.num_samples if end_frame is None else end_frame
        return self.spikes_between(start_frame or 0, stop, np.array([self._index_of[unit_id]]))[0]

    def spikes_between(self, start: int, stop: int, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the samples of the spikes in [start, stop), in order for each unit, and their places in ``units``."""
        raise NotImplementedError

    def count_per_unit(self) -> np.ndarray:
        raise NotImplementedError

    def select(self, units: np.ndarray) -> dict[str, Any]:
        """Return the arguments of a segment with these units only."""
        raise NotImplementedError


class BitSegment(CompactSegment):
    """One bit per step and unit: step t is bit t % 8 of row t // 8, and lies at sample ``t * samples_per_step``."""

    def __init__(self, unit_ids: np.ndarray, t_start: float, bits: np.ndarray, samples_per_step: int) -> None:
        super().__init__(unit_ids, t_start)
        self._bits = bits
        self.samples_per_step = samples_per_step
        self.num_samples = 8 * len(bits) * samples_per_step

    def unpack(self, first_step: int, stop_step: int, units: np.ndarray) -> np.ndarray:
        """Return 0 or 1 for each step and unit, with zeros for the steps outside the segment."""
        first_row, stop_row = first_step // 8, -(-stop_step // 8)
        rows = np.zeros((stop_row - first_row, 1, len(units)), dtype=np.uint8)
        present = self._bits[max(first_row, 0) : max(stop_row, 0)]
        rows[max(-first_row, 0) :][: len(present), 0] = present[:, units]
        # Several times as fast as np.unpackbits along the first axis.
        steps = (rows >> np.arange(8, dtype=np.uint8)[:, None]) & 1
        return steps.reshape(8 * len(rows), len(units))[first_step % 8 :][: stop_step - first_step]

    def spikes_between(self, start: int, stop: int, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first_step = int(-(-max(start, 0) // self.samples_per_step))
        stop_step = max(int(-(-min(stop, self.num_samples) // self.samples_per_step)), first_step)
        steps, places = np.divmod(np.flatnonzero(self.unpack(first_step, stop_step, units).view(bool)), len(units))
        return (steps + first_step) * self.samples_per_step, places

    def count_per_unit(self) -> np.ndarray:
        return count_bits(self._bits)

    def select(self, units: np.ndarray) -> dict[str, Any]:
        return {"bits": self._bits.take(units, axis=1), "samples_per_step": self.samples_per_step}


class TrainSegment(CompactSegment):
    """An array of samples for each unit."""

    def __init__(self, unit_ids: np.ndarray, t_start: float, trains: list[np.ndarray]) -> None:
        super().__init__(unit_ids, t_start)
        self._trains = trains
        self.num_samples = max((int(train[-1]) + 1 for train in trains if len(train)), default=0)

    def spikes_between(self, start: int, stop: int, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        trains = [self._trains[unit] for unit in units]
        parts = [train[train.searchsorted(start) : train.searchsorted(stop)] for train in trains]
        places = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return np.concatenate([np.empty(0, dtype=np.int64), *parts]), places

    def count_per_unit(self) -> np.ndarray:
        return np.array([len(train) for train in self._trains], dtype=np.int64)

    def select(self, units: np.ndarray) -> dict[str, Any]:
        return {"trains": [self._trains[unit] for unit in units]}


def count_bits(bits: np.ndarray) -> np.ndarray:
    """Count the set bits of each column, without a copy as large as the array."""
    counts = np.zeros(bits.shape[1], dtype=np.int64)
    size = _BYTES_PER_TILE // max(len(counts), 1) + 1
    for start in range(0, len(bits), size):
        counts += np.bitwise_count(bits[start : start + size]).sum(axis=0, dtype=np.int64)
    return counts
