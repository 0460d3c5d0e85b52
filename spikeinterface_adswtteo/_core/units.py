"""Conversions between durations, samples and channel ids."""

import math
from collections.abc import Iterable


def ms_to_samples(duration_ms: float, sampling_frequency: float) -> int:
    """Round half away from zero, as MATLAB does: 12.5 samples give 13."""
    # Rounding to 9 decimals first keeps 2.3 ms at 25 kHz (57.49999999999999) on the half that was meant.
    return math.floor(round(duration_ms * sampling_frequency / 1000, 9) + 0.5)


def list_ids(ids: Iterable[object], limit: int = 10) -> str:
    """Name channels or units in a message, without flooding it."""
    names = [str(one_id) for one_id in ids]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
