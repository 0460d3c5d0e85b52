"""The data that a result keeps for each true unit, and for the recording."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.cross_validation import MIN_SPIKES, UNTRAINED
from ..model.error_rates import Decisions
from ..model.estimate import BeerEstimate, make_estimate

_MIN_DETECTED_FOR_OK = 50


@dataclass(frozen=True)
class Examples:
    """Waveforms on the main channel, centred on their peaks: evenly spaced true spikes, and some that BEER missed."""

    indices: np.ndarray  # These index the unit's true spikes.
    waveforms: np.ndarray  # (spikes, samples) in noise levels

    def __len__(self) -> int:
        return len(self.indices)


@dataclass(frozen=True)
class Details:
    """The results for single spikes. A file of format version 1 does not have them."""

    beer: Decisions
    floor: Decisions
    neighbours: list[int]  # These index `Contents.known_trains`.
    examples: Examples
    floor_is_beer: bool = False  # The floor's own estimate was worse than BEER, so `floor` is a copy of `beer`.


@dataclass(frozen=True)
class UnitRecord:
    """The result for one true unit. A unit that could not be located has no channels, and its sign and lag are 0."""

    spikes: np.ndarray  # Packed times, without the lag.
    estimate: BeerEstimate
    sign: int
    lag: int  # In samples.
    snr: float
    channel_ids: list[Any]  # The main channel comes first.
    average: np.ndarray  # (samples, channels) in noise levels, centred on the given times
    details: Details | None
    has_doubtful_truth: bool = False  # See `truth_checks`.

    @property
    def status(self) -> str:
        estimate = self.estimate
        if estimate.num_spikes < MIN_SPIKES:
            return "too few spikes"
        if estimate._plane is None:
            return "not detected"
        if self.has_doubtful_truth:
            return "doubtful truth"
        if estimate.num_hits == 0:
            return "not separable"
        return "few spikes" if estimate.num_detected < _MIN_DETECTED_FOR_OK else "ok"


def unlocated_record(spikes: np.ndarray) -> UnitRecord:
    nothing = Decisions.from_indices(len(spikes))
    details = Details(nothing, nothing, [], Examples(np.zeros(0, dtype=np.int64), np.zeros((0, 0), dtype=np.float32)))
    estimate = make_estimate(len(spikes), UNTRAINED, np.zeros((2, len(UNTRAINED.thresholds)), dtype=np.int64))
    average = np.zeros((0, 0), dtype=np.float32)
    return UnitRecord(spikes, estimate, sign=0, lag=0, snr=0.0, channel_ids=[], average=average, details=details)


@dataclass(frozen=True)
class Contents:
    """All the data of a result, which is also what its file holds."""

    units: dict[Any, UnitRecord]
    sampling_frequency: float
    num_samples: list[int]  # The length of each segment.
    params: dict[str, Any]
    juxta: dict[str, Any] | None  # How the truth was detected, if it came from a juxtacellular trace.
    known_trains: list[np.ndarray]  # The spikes of all located units, estimated or not, with their lags added.
