"""What is kept of each true unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.cross_validation import FEWEST_SPIKES, UNTRAINED
from ..model.error_rates import Decisions
from ..model.estimate import BeerEstimate, make_estimate

_ENOUGH_DETECTED = 50
EXAMPLE_REACH_MS = 2.0  # shows the spikes that overlap


@dataclass(frozen=True)
class Examples:
    """Some true spikes on the main channel, centred on their peaks: an even sample, and some that BEER missed."""

    indices: np.ndarray
    waveforms: np.ndarray  # (spikes, samples) in noise levels

    def __len__(self) -> int:
        return len(self.indices)


@dataclass(frozen=True)
class Details:
    """What a unit from a file of format 1 lacks."""

    beer: Decisions
    floor: Decisions
    neighbours: list[int]  # indices into the result's known trains
    examples: Examples
    floor_is_beer: bool = False  # The floor's own estimate was worse than BEER, so `floor` is a copy of `beer`.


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
    details: Details | None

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


def unlocated_record(spikes: np.ndarray) -> UnitRecord:
    nothing = Decisions.of(len(spikes))
    details = Details(nothing, nothing, [], Examples(np.zeros(0, dtype=np.int64), np.zeros((0, 0), dtype=np.float32)))
    estimate = make_estimate(len(spikes), UNTRAINED, np.zeros((2, len(UNTRAINED.thresholds)), dtype=np.int64))
    return UnitRecord(spikes, estimate, 0, 0, 0.0, [], np.zeros((0, 0), dtype=np.float32), details)


@dataclass(frozen=True)
class Contents:
    """All that a result consists of, and that its file holds."""

    units: dict[Any, UnitRecord]
    sampling_frequency: float
    num_samples: list[int]  # of each segment
    params: dict[str, Any]
    juxta: dict[str, Any] | None  # how the truth was detected, if it came from a trace
    known_trains: list[np.ndarray]  # with their lags, of all units that show in the traces, estimated or not
