"""Error rates from counts of events. BEER, the floor and the sorters are all scored by these functions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Accepting no event misses every spike and discovers nothing falsely.
ERROR_OF_ACCEPTING_NOTHING = 0.5
_Z_95 = 1.959964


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
        if error_rates(len(hits), len(false_times), num_spikes)["error"] > ERROR_OF_ACCEPTING_NOTHING:
            hits = false_times = ()
        spikes = np.arange(num_spikes)
        return cls(np.isin(spikes, detected), np.isin(spikes, hits), np.sort(np.asarray(false_times, dtype=np.int64)))

    def rates(self) -> dict[str, float]:
        rates = error_rates(int(self.is_accepted.sum()), len(self.false_times), len(self.is_accepted))
        return {name: float(rate) for name, rate in rates.items()}


def error_interval(num_hits: float, num_false: float, num_spikes: int) -> tuple[float, float]:
    """Return a 95% interval for the error, by adding the margins of its two rates' Wilson intervals in quadrature."""
    miss_below, miss_above = _wilson_margins(num_spikes - num_hits, num_spikes)
    false_below, false_above = _wilson_margins(num_false, num_hits + num_false)
    error = float(error_rates(num_hits, num_false, num_spikes)["error"])
    low = error - math.hypot(miss_below, false_below) / 2
    high = error + math.hypot(miss_above, false_above) / 2
    return max(low, 0.0), min(high, 1.0)


def _wilson_margins(count: float, total: float) -> tuple[float, float]:
    """Return how far the Wilson interval reaches below and above ``count / total``."""
    if total == 0:
        return 0.0, 0.0
    rate, pseudo_count = count / total, _Z_95**2
    centre = (count + pseudo_count / 2) / (total + pseudo_count)
    radius = _Z_95 * math.sqrt(total * rate * (1 - rate) + pseudo_count / 4) / (total + pseudo_count)
    return rate - (centre - radius), centre + radius - rate
