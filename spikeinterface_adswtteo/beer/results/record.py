"""What is kept of each true unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.cross_validation import FEWEST_SPIKES
from ..model.estimate import BeerEstimate

_ENOUGH_DETECTED = 50


@dataclass(frozen=True)
class UnitRecord:
    """All that is kept of one true unit. One that could not be located has no channels, and a sign and a lag of 0."""

    spikes: np.ndarray  # on the clock, as given
    estimate: BeerEstimate
    sign: int
    lag: int  # samples
    snr: float
    channel_ids: list[Any]  # the main channel first
    average: np.ndarray  # (samples, channels) in noise levels, centred on the given times

    @property
    def status(self) -> str:
        estimate = self.estimate
        if estimate.num_spikes < FEWEST_SPIKES:
            return "too few spikes"
        if estimate._plane is None:
            return "not detected"
        if estimate.num_hits == 0:
            return "not separable"
        return "few spikes" if estimate.num_detected < _ENOUGH_DETECTED else "ok"


@dataclass(frozen=True)
class Contents:
    """All that a result consists of, and that its file holds."""

    units: dict[Any, UnitRecord]
    sampling_frequency: float
    num_samples: list[int]  # of each segment
    params: dict[str, Any]
    juxta: dict[str, Any] | None  # how the truth was detected, if it came from a trace
