"""Spike trains, how they are matched to events, and the error rates of a match.

In BEER's code, ``times`` and ``spikes`` are packed times (see `_signal.times`), and a ``column`` is an index into an
array of traces. BEER, the floor and the sorters are all scored here.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseSorting

from .._core.compiling import GOLDEN_GAMMA, lean_kernel, mix
from .._signal.times import unpack_times
from .._sortings import make_sorting

Trains = dict[Any, np.ndarray]  # Sorted packed times, by unit id.

SIGNS = {"pos": 1, "neg": -1}
# Accepting no event misses every spike and discovers nothing falsely. A unit that a sorter loses has this error.
LOST_UNIT_ERROR = 0.5


def hash_to_uniform(times: np.ndarray, seed: int) -> np.ndarray:
    """Map each time to a pseudo-random number in [0, 1), with the SplitMix64 hash.

    Unlike a draw from a generator, the number is the same in every chunk, pass and process that asks for it.
    """
    state = (times.astype(np.uint64) + np.uint64(seed * 0x632BE59BD9B4E019 % 2**64)) * GOLDEN_GAMMA
    return (mix(state) >> np.uint64(11)) / 2.0**53


def to_sorting(trains: Mapping[Any, np.ndarray], sampling_frequency: float, num_segments: int) -> BaseSorting:
    segments, samples = unpack_times(np.concatenate([np.zeros(0, dtype=np.int64), *trains.values()]))
    unit_indices = np.repeat(np.arange(len(trains)), [len(train) for train in trains.values()] or 0)
    # SpikeInterface's comparison refuses the float ids that an empty list would give.
    unit_ids = np.array(list(trains), dtype=None if trains else np.int64)
    return make_sorting(
        samples,
        unit_indices,
        segments,
        sampling_frequency=sampling_frequency,
        unit_ids=unit_ids,
        num_segments=num_segments,
    )


def tolerance_in_samples(tolerance_ms: float, sampling_frequency: float) -> int:
    """Round down, exactly as SpikeInterface's comparison does with its ``delta_time``."""
    return int(tolerance_ms / 1000 * sampling_frequency)


def match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int) -> np.ndarray:
    """Pair sorted spike times one to one with sorted event times that are at most ``tolerance`` samples away.

    Return the index of each event's spike, or -1 for an event without one.
    """
    spike_of_event = np.full(len(events), -1)
    _match_events(spikes, events, tolerance, spike_of_event)
    return spike_of_event


@lean_kernel
def _match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int, spike_of_event: np.ndarray) -> None:
    first = 0
    for spike in range(len(spikes)):
        while first < len(events) and events[first] < spikes[spike] - tolerance:
            first += 1
        # A spike normally takes its nearest free event. If the next spike could want the same events, it takes the
        # earliest one instead, which maximises the number of pairs.
        is_contested = spike + 1 < len(spikes) and spikes[spike + 1] - spikes[spike] <= 2 * tolerance
        best = -1
        for event in range(first, len(events)):
            if events[event] > spikes[spike] + tolerance:
                break
            is_nearer = not is_contested and abs(events[event] - spikes[spike]) < abs(events[best] - spikes[spike])
            if spike_of_event[event] < 0 and (best < 0 or is_nearer):
                best = event
        if best >= 0:
            spike_of_event[best] = spike


def safe_ratio(part: ArrayLike, whole: ArrayLike) -> Any:
    """Return ``part / whole``, or 0 where ``whole`` is 0, as SpikeInterface does."""
    return np.asarray(part) / np.where(np.asarray(whole) > 0, whole, 1)


def error_rates(num_hits: Any, num_false: Any, num_spikes: Any) -> dict[str, Any]:
    """Return the rates of accepting ``num_hits`` true and ``num_false`` false events, given ``num_spikes`` spikes."""
    miss_rate = safe_ratio(num_spikes - num_hits, num_spikes)
    false_discovery_rate = safe_ratio(num_false, num_hits + num_false)
    return {
        "error": (miss_rate + false_discovery_rate) / 2,
        "miss_rate": miss_rate,
        "false_discovery_rate": false_discovery_rate,
        "accuracy": safe_ratio(num_hits, num_spikes + num_false),
    }


@dataclass(frozen=True)
class Decisions:
    """The decisions of BEER, of the floor or of a sorter about one true unit."""

    is_detected: np.ndarray  # (true spikes,)
    is_accepted: np.ndarray  # (true spikes,)
    false_times: np.ndarray  # The sorted times of the false events that were accepted.

    @classmethod
    def from_indices(cls, num_spikes: int, detected: Any = (), hits: Any = (), false_times: Any = ()) -> "Decisions":
        """Take the indices of detected and of accepted spikes. If accepting nothing is better, nothing is accepted."""
        if error_rates(len(hits), len(false_times), num_spikes)["error"] > LOST_UNIT_ERROR:
            hits = false_times = ()
        spikes = np.arange(num_spikes)
        return cls(np.isin(spikes, detected), np.isin(spikes, hits), np.sort(np.asarray(false_times, dtype=np.int64)))

    def rates(self) -> dict[str, float]:
        rates = error_rates(int(self.is_accepted.sum()), len(self.false_times), len(self.is_accepted))
        return {name: float(rate) for name, rate in rates.items()}
