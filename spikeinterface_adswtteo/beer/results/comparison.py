"""A sorter's errors beside BEER's."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from spikeinterface.comparison import GroundTruthComparison
from spikeinterface.comparison.comparisontools import make_match_count_matrix
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_choice
from ..._core.outputs import PathLike
from ..._core.units import list_ids
from ..._signal.sampling import check_recording, segment_lengths
from ..clock import shift_within_segments
from ..compute import compute_beer
from ..model.error_rates import share
from ..truth import Trains, sorted_trains, to_sorting, tolerance_in_samples, true_trains
from .merging import merge_greedily, score_train
from .result import BeerResult

if TYPE_CHECKING:
    import pandas as pd

_COMPARISON_OPTIONS = (
    "gt_name",
    "tested_name",
    "match_score",
    "well_detected_score",
    "redundant_score",
    "overmerged_score",
    "chance_score",
    "exhaustive_gt",
    "match_mode",
    "compute_labels",
    "compute_misclassifications",
    "verbose",
)
_OVERLAP = 0.05  # of either train; by chance, units of 15 Hz share about 0.01
_RATES = ("miss_rate", "false_discovery_rate", "accuracy")


class UnitMatch(NamedTuple):
    """The rates that sorted units reach on one true unit."""

    overlapping: dict[Any, dict[str, float]]
    best_id: Any  # None if no unit agrees with it above chance
    best: dict[str, float]
    merged_ids: list[Any]
    merged: dict[str, float]


class BeerComparison(GroundTruthComparison):
    """A ``GroundTruthComparison`` whose true spikes are shifted by their lag, with the `BeerResult` as ``beer``."""

    def __init__(self, beer: BeerResult, tested_trains: Trains, options: dict[str, Any]) -> None:
        self.beer, self._tested_trains, self._options = beer, tested_trains, options
        self._tolerance = tolerance_in_samples(beer.params["tolerance_ms"], beer.sampling_frequency)
        tested = self._as_sorting(tested_trains)
        self._lags = self._choose_lags(tested)
        self._true_trains = self._shifted(self._lags)
        super().__init__(self._as_sorting(self._true_trains), tested, delta_time=beer.params["tolerance_ms"], **options)

    def __repr__(self) -> str:
        return f"BeerComparison: {len(self.beer.unit_ids)} true units, {len(self._tested_trains)} sorted units"

    def get_beer_performance(self) -> "pd.DataFrame":
        """Return a row per true unit, indexed by its id.

        The columns are ``beer_error``, ``sorter_error`` (of the best-matching unit), ``merged_error`` (of the best
        greedy merge), ``excess_error`` (sorter minus BEER, which may be negative), the miss rate, false-discovery rate
        and accuracy behind each, and the units concerned.
        """
        import pandas as pd

        summary, matches = self.beer.summary, list(self._matches.values())
        sources = {
            "beer": summary,
            "sorter": pd.DataFrame([match.best for match in matches], summary.index),
            "merged": pd.DataFrame([match.merged for match in matches], summary.index),
        }
        for name in ("sorter", "merged"):
            sources[name].loc[summary["num_spikes"] == 0] = np.nan
        columns = {f"{name}_error": source["error"] for name, source in sources.items()}
        columns["excess_error"] = columns["sorter_error"] - columns["beer_error"]
        columns |= {f"{name}_{rate}": source[rate] for name, source in sources.items() for rate in _RATES}
        columns["tested_unit_id"] = pd.Series([match.best_id for match in matches], summary.index, dtype=object)
        columns["merged_unit_ids"] = pd.Series([list(one.merged_ids) for one in matches], summary.index, dtype=object)
        columns["lag_ms"] = [lag * 1000 / self.beer.sampling_frequency for lag in self._lags.values()]
        return pd.DataFrame(columns | {name: summary[name] for name in ("num_spikes", "status")})

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write BEER and the sorter's spikes to one file, from which `load_beer` gives this comparison back."""
        from .storage import save_beer

        save_beer(self.beer, path, overwrite, tested=(self._tested_trains, self._options))

    @cached_property
    def _matches(self) -> dict[Any, UnitMatch]:
        counts = self.match_event_count.to_numpy(dtype=np.int64)
        return {
            unit_id: self._match(spikes, counts[row]) for row, (unit_id, spikes) in enumerate(self._true_trains.items())
        }

    def _match(self, spikes: np.ndarray, num_shared: np.ndarray) -> UnitMatch:
        candidates = {
            unit_id: train
            for (unit_id, train), shared in zip(self._tested_trains.items(), num_shared, strict=True)
            if shared > 0 and shared >= min(_OVERLAP, self.chance_score) * min(len(train), len(spikes))
        }
        overlapping = {unit_id: score_train(spikes, train, self._tolerance) for unit_id, train in candidates.items()}
        nothing = score_train(spikes, spikes[:0], self._tolerance)
        if not overlapping:
            return UnitMatch({}, None, nothing, [], nothing)
        best_id = max(overlapping, key=lambda unit_id: overlapping[unit_id]["accuracy"])
        merged_ids, merged = merge_greedily(spikes, candidates, best_id, self._tolerance)
        if overlapping[best_id]["accuracy"] >= self.chance_score:
            return UnitMatch(overlapping, best_id, overlapping[best_id], merged_ids, merged)
        # A unit in many small pieces has no match, but may have a merge.
        if merged["accuracy"] >= self.chance_score and merged["error"] < nothing["error"]:
            return UnitMatch(overlapping, None, nothing, merged_ids, merged)
        return UnitMatch(overlapping, None, nothing, [], nothing)

    def _choose_lags(self, tested: BaseSorting) -> dict[Any, int]:
        """Each unit's lag, but none where the sorter aligns on the given times: that is no error of sorting."""
        lags = {unit_id: unit.lag for unit_id, unit in self.beer._units.items()}
        lagging = {unit_id: lag for unit_id, lag in lags.items() if lag}
        if not lagging or not self._tested_trains:
            return lags
        sizes = np.array([len(train) for train in self._tested_trains.values()])
        agreements = []
        for trains in (self._shifted(lagging), self._shifted(dict.fromkeys(lagging, 0))):
            shared = make_match_count_matrix(self._as_sorting(trains), tested, self._tolerance).to_numpy(dtype=np.int64)
            own_sizes = np.array([[len(spikes)] for spikes in trains.values()])
            agreements.append(share(shared, own_sizes + sizes - shared).max(axis=1))
        is_unshifted_better = (agreements[1] > agreements[0]) & (agreements[1] >= 2 * _OVERLAP)
        return lags | {unit_id: 0 for unit_id, is_better in zip(lagging, is_unshifted_better, strict=True) if is_better}

    def _shifted(self, lags: dict[Any, int]) -> Trains:
        units, num_samples = self.beer._units, self.beer._num_samples
        return {one: shift_within_segments(units[one].spikes, lag, num_samples) for one, lag in lags.items()}

    def _as_sorting(self, trains: Trains) -> BaseSorting:
        return to_sorting(trains, self.beer.sampling_frequency, len(self.beer._num_samples))


def compare_sorter_to_beer(
    recording: BaseRecording | None,
    gt_sorting: Any,
    tested_sorting: BaseSorting,
    *,
    beer: BeerResult | None = None,
    beer_kwargs: dict[str, Any] | None = None,
    job_kwargs: dict[str, Any] | None = None,
    **comparison_kwargs: Any,
) -> BeerComparison:
    """Compare a sorter's output to ground truth, and its errors to the best that the recording allows.

    Parameters
    ----------
    recording : Recording or None
    gt_sorting : Sorting, array of sample indices, or None
        As for `compute_beer`. With ``beer``, both are only checked against it, and may be None.
    tested_sorting : Sorting
        Any sorter's output for that recording.
    beer : BeerResult, optional
        From `compute_beer` or `load_beer`. BEER does not depend on the sorter, so one serves all. The comparison
        covers its units.
    beer_kwargs, job_kwargs : dict, optional
        For `compute_beer`, where ``beer`` is not given.
    **comparison_kwargs
        For SpikeInterface's ``GroundTruthComparison``: ``tested_name``, ``exhaustive_gt``, ``match_score`` and so on.
        Its ``delta_time`` is BEER's ``tolerance_ms``.

    Returns
    -------
    GroundTruthComparison
        With ``get_beer_performance()``, ``beer`` and ``save(path)`` added.

    Examples
    --------
    >>> import spikeinterface as si
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0)
    >>> comparison = compare_sorter_to_beer(recording, truth, truth.select_units(["0"]))
    >>> comparison.get_beer_performance()["sorter_miss_rate"].tolist()
    [0.0, 1.0]
    """
    delta_time = comparison_kwargs.pop("delta_time", None)
    for name in comparison_kwargs:
        check_choice("Apart from those for beer_kwargs, each option", name, _COMPARISON_OPTIONS)
    if beer is None:
        if recording is None or gt_sorting is None:
            raise ValueError("Give the recording and gt_sorting, or else a computed result as beer.")
        check_recording(recording)
        # Before the long computation, so that a sorting that does not fit is refused at once.
        trains = sorted_trains(tested_sorting, recording.sampling_frequency, segment_lengths(recording))
        options: dict[str, Any] = {"job_kwargs": job_kwargs}
        if delta_time is not None:
            options["tolerance_ms"] = delta_time
        beer = compute_beer(recording, gt_sorting, **options | (beer_kwargs or {}))
    else:
        if beer_kwargs:
            raise ValueError("Give either a computed beer or beer_kwargs, not both.")
        _check_that_it_fits(beer, recording, gt_sorting)
        trains = sorted_trains(tested_sorting, beer.sampling_frequency, beer._num_samples)
    if delta_time not in (None, beer.params["tolerance_ms"]):
        raise ValueError(
            f"delta_time={delta_time} differs from BEER's tolerance_ms={beer.params['tolerance_ms']}, and the two "
            "errors must be counted alike. Leave it out, or compute BEER with that tolerance."
        )
    return BeerComparison(beer, trains, comparison_kwargs)


def _check_that_it_fits(beer: BeerResult, recording: BaseRecording | None, gt_sorting: Any) -> None:
    if not isinstance(beer, BeerResult):
        raise TypeError(f"beer must be the result of compute_beer, or a comparison's .beer, got {type(beer).__name__}.")
    if recording is not None:
        check_recording(recording)
        is_same_rate = np.isclose(recording.sampling_frequency, beer.sampling_frequency, rtol=1e-3)
        if not is_same_rate or segment_lengths(recording) != beer._num_samples:
            raise ValueError("beer was computed on a recording of another length or sampling rate. Compute it anew.")
    if gt_sorting is not None:
        trains = true_trains(gt_sorting, beer.sampling_frequency, beer._num_samples)
        by_name = {str(unit_id): spikes for unit_id, spikes in trains.items()}
        other = [
            one for one, unit in beer._units.items() if not np.array_equal(unit.spikes, by_name.get(str(one), [-1]))
        ]
        if other:
            raise ValueError(
                f"beer was computed on other spikes than gt_sorting has for units {list_ids(other)}. Compute it anew."
            )
