"""Aligning a sorter's spike trains with the true ones, and refusing those that no constant lag can align.

A sorter may count from another start, time each unit on any phase of its waveform, and round its times. None of this
is a sorting error. The cross-correlograms with the true units show each of them, so the traces are not needed.
"""

import numpy as np

from ..._signal.sampling import ms_to_samples, spread_indices
from ..._signal.times import (
    describe_range,
    in_segment,
    is_in_ranges,
    is_inside,
    join_segments,
    pack_times,
    pool,
    segments_of,
    shift_within_segments,
)
from ..correlograms import MAX_UNIT_LAG_MS, Correlograms, find_pairs, find_shift, remove_common_shift
from ..trains import Trains
from .result import BeerResult

# A sorted unit belongs to a true unit if the two share this much of the shorter train, beyond chance.
_MIN_SHARED_FRACTION = 0.2
_MIN_SPIKES = 20  # Fewer spikes than this prove nothing about a sorting's times.
_MIN_UNCOVERED_SHARE = 0.02  # A stretch with a smaller share of the true spikes changes the error by under 0.01.
_SILENCE_IN_MEAN_INTERVALS = 5.0  # A Poisson train has an interval this long once in 150 spikes.
_EASY_ERROR = 0.1  # Every real sorter finds at least a part of a unit whose BEER is below this.

# These constants concern the search for a lag that changes during a segment.
_NUM_EXCERPTS, _MAX_SLIP_MS = 8, 10_000.0
# Each search has a largest number of true spikes in an excerpt, and the width of a bin in ms. A clock that runs fast
# blurs the peak of a long excerpt, and leaves no unit matched.
_SLOW_SLIP_SEARCH, _FAST_SLIP_SEARCH = (2000, 0.25), (200, 1.0)


class Alignment:
    """Removes the shift that all sorted units share, then each unit's own lag, and then the rounding of its times.

    ``true_trains`` and ``tested_trains`` are what a comparison matches. Both lie on the true units' peaks. ``lags``
    has the number of samples that was added to each sorted unit, after the common shift.
    """

    def __init__(self, beer: BeerResult, trains: Trains) -> None:
        self._beer, rate, num_samples = beer, beer.sampling_frequency, beer._num_samples
        self.true_trains = {
            unit_id: shift_within_segments(unit.spikes, unit.lag, num_samples) for unit_id, unit in beer._units.items()
        }
        self._rounding_ms = _rounding_ms(pool(trains.values()), rate)
        reach = beer._tolerance + ms_to_samples(0.5, rate) if self._rounding_ms == 1 else beer._tolerance

        trusted = {one: train for one, train in self.true_trains.items() if not beer._units[one].is_withheld}
        trains = remove_common_shift(trains, pool(trusted.values()), rate)
        lags, self._owners = _find_lags(trains, trusted, reach, max(ms_to_samples(MAX_UNIT_LAG_MS, rate), 5 * reach))
        # A unit that is too small to show its own lag probably has that of the others.
        self.lags = dict.fromkeys(trains, int(np.median([*lags.values()] or 0))) | lags

        self.tested_trains, self._num_outside = {}, 0
        for unit_id, train in trains.items():
            train = train + self.lags[unit_id]
            if self._rounding_ms == 1 and unit_id in self._owners:
                true_spikes = self.true_trains[self._owners[unit_id]]
                pairs = find_pairs(train, true_spikes, reach)
                train[pairs.spikes] = true_spikes[pairs.events]
            inside = np.sort(train[is_inside(train, num_samples)])
            self._num_outside += len(train) - len(inside)
            self.tested_trains[unit_id] = inside[~is_in_ranges(inside, beer._unlabelled)]

    def check(self, name: str) -> None:
        """Refuse a sorting whose errors would come from its times or its extent, and not from the sorter."""
        units, rate = self._beer._units, self._beer.sampling_frequency
        # Spikes that were simulated or evoked may really lie on a grid.
        is_truth_on_grid = any(_rounding_ms(unit.spikes - unit.spikes[:1], rate) for unit in units.values())
        if self._rounding_ms > 1 and not is_truth_on_grid:
            raise ValueError(
                f"The times of {name} are rounded to {self._rounding_ms} ms, which is too coarse to tell which spikes "
                "they mean. Export them again as sample indices, or with more digits."
            )
        easy_ids = [unit_id for unit_id, unit in units.items() if unit.estimate.error < _EASY_ERROR]
        true_spikes = pool(self.true_trains[unit_id] for unit_id in set(self._owners.values()) or easy_ids)
        if len(true_spikes):
            self._refuse_slips(true_spikes, name)
            self._refuse_partial_coverage(true_spikes, name)

    def _refuse_slips(self, true_spikes: np.ndarray, name: str) -> None:
        """Refuse a sorting if some excerpt of it still needs a shift of its own."""
        rate, num_samples = self._beer.sampling_frequency, self._beer._num_samples
        max_size, bin_ms = _SLOW_SLIP_SEARCH if self._owners else _FAST_SLIP_SEARCH
        bin_size, max_slip = max(ms_to_samples(bin_ms, rate), 1), ms_to_samples(_MAX_SLIP_MS, rate)
        spikes = pool(self.tested_trains[unit_id] for unit_id in self._owners or self.tested_trains)
        size = min(len(true_spikes) // _NUM_EXCERPTS, max_size)
        for middle in spread_indices(len(true_spikes), _NUM_EXCERPTS if size else 0):
            segment = int(segments_of(true_spikes[middle]))
            excerpt = in_segment(true_spikes[middle - size // 2 : middle + size // 2 + 1], segment)
            nearby = spikes[slice(*spikes.searchsorted([excerpt[0] - max_slip, excerpt[-1] + max_slip]))]
            slip_ms = find_shift(excerpt, nearby, bin_size) * 1000 / rate
            if abs(slip_ms) > self._beer.params["tolerance_ms"] + bin_ms:
                raise ValueError(
                    f"The times of {name} slip against the true ones, by {slip_ms:+.1f} ms "
                    f"{describe_range(excerpt[0], excerpt[-1], num_samples, rate)}. Its sampling rate may be wrong, "
                    "or its clock may have run on during a pause. Give its times as sample indices of this recording."
                )

    def _refuse_partial_coverage(self, true_spikes: np.ndarray, name: str) -> None:
        """Refuse a sorting that starts late or ends early in some segment, although the true units fire there.

        A sorter may lose a unit that drifts, but it does not lose several at the same moment and find nothing else.
        """
        rate, num_samples = self._beer.sampling_frequency, self._beer._num_samples
        trains = self.tested_trains.values()
        spikes = pool(trains)
        if not self._owners and self._num_outside >= max(_MIN_SPIKES, _MIN_UNCOVERED_SHARE * len(spikes)):
            raise ValueError(
                f"No unit of {name} shares spikes with a true unit, and {self._num_outside} of its spikes lie outside "
                "the recording. Check that it belongs to this recording, and that it states the right sampling rate."
            )
        # Silence i lies between edges i and i + 1. Only those that reach the start or the end of a segment count.
        borders = np.cumsum([0, *num_samples])
        edges = np.concatenate([[-1], join_segments(spikes, num_samples), borders[-1:]])
        num_true = np.histogram(join_segments(true_spikes, num_samples), edges)[0]
        num_expected = num_true * min(len(spikes) / len(true_spikes), 1)
        is_suspect = (num_expected >= _MIN_SPIKES) & (num_true >= _MIN_UNCOVERED_SHARE * len(true_spikes))
        for silence in np.flatnonzero(is_suspect & (np.diff(borders.searchsorted(edges, "right")) > 0)):
            limits = edges[silence : silence + 2]
            if sum(_fires_up_to(limits, join_segments(train, num_samples)) for train in trains) < 2:
                continue
            advice = (
                "If it was run on a part of the recording, judge that part: cut the recording and the truth with "
                "frame_slice, or give the command --start-s, --end-s or --segment. If it was run on all of it, say so "
                "with its register_recording."
                if self._owners
                else "It shares no spikes with a true unit either, so check that it states the right sampling rate."
            )
            raise ValueError(
                f"{name} has spikes {describe_range(spikes[0], spikes[-1], num_samples, rate)}, and none in a "
                f"stretch of {np.ptp(limits) / rate:.3g} s that holds {num_true[silence]} true spikes. {advice}"
            )


def _find_lags(trains: Trains, true_trains: Trains, tolerance: int, max_lag: int) -> tuple[dict, dict]:
    """Return the lag and the true unit of each sorted unit whose correlogram with some true unit has a clear peak."""
    if not true_trains:
        return {}, {}
    true_ids, sizes = list(true_trains), np.array([len(train) for train in true_trains.values()])
    true_spikes = np.concatenate(list(true_trains.values()))
    order = np.argsort(true_spikes, kind="stable")
    true_spikes, labels = true_spikes[order], np.repeat(np.arange(len(sizes)), sizes)[order]
    lags, owners = {}, {}
    for unit_id, train in trains.items():
        correlograms = Correlograms(train, true_spikes, labels, len(sizes), max_lag, tolerance)
        shared = correlograms.excess.max(axis=1) * len(train) / max(correlograms.num_spikes, 1)
        shared[shared < _MIN_SHARED_FRACTION * np.minimum(sizes, len(train))] = 0
        if shared.any():
            # Of two true neurons that fire together, the one that agrees better is the sorted one.
            owner = int(np.argmax(shared / (sizes + len(train))))
            lags[unit_id], owners[unit_id] = _lag_of_peak(correlograms, owner, tolerance), true_ids[owner]
    return lags, owners


def _lag_of_peak(correlograms: Correlograms, row: int, tolerance: int) -> int:
    """Return the centre of a correlogram's peak, or 0 if that does not match significantly more spikes than 0 does."""
    lags, counts = correlograms.lags, correlograms.counts[row]
    in_peak = np.abs(lags - lags[np.argmax(correlograms.excess[row])]) <= tolerance
    at_zero = np.abs(lags) <= tolerance
    gained, lost = counts[in_peak & ~at_zero].sum(), counts[at_zero & ~in_peak].sum()
    # This is McNemar's test, at three standard errors. A small unit cannot pass it, and must double its matches.
    if gained - lost <= min(3 * np.sqrt(gained + lost), counts[at_zero].sum()):
        return 0
    return round(np.average(lags[in_peak], weights=counts[in_peak]))


def _rounding_ms(times: np.ndarray, sampling_frequency: float) -> int:
    """Return the whole number of milliseconds to which all times were rounded, or 0 if they were not."""
    samples_per_ms = sampling_frequency / 1000
    samples = np.unique(times - pack_times(segments_of(times), 0))
    milliseconds = np.rint(samples / samples_per_ms).astype(np.int64)
    is_rounded = samples_per_ms > 4 and np.all(np.abs(samples - milliseconds * samples_per_ms) <= 1)
    return int(np.gcd.reduce(milliseconds)) if is_rounded and len(samples) >= _MIN_SPIKES else 0


def _fires_up_to(limits: np.ndarray, samples: np.ndarray) -> bool:
    """Return whether a unit fires at its usual rate right up to one of the two limits of a silence."""
    if len(samples) < 2:
        return False
    mean_interval = np.ptp(samples) / (len(samples) - 1)
    return bool(np.abs(samples[:, None] - limits).min() < _SILENCE_IN_MEAN_INTERVALS * mean_interval)
