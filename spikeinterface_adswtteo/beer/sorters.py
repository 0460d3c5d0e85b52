"""Comparing a sorter's output, or all the cases of a SorterStudy, with BEER."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.comparison import GroundTruthComparison
from spikeinterface.core import BaseRecording, BaseSorting, SortingAnalyzer

from .._compat import registered_recording
from .._core.checks import check_choice, check_flag
from .._core.wording import AdswtteoWarning, list_ids, option
from .._signal.sampling import check_recording, ms_to_samples, segment_lengths
from .._sortings import as_sorting
from .compute import compute_beer, recording_and_truth
from .correlograms import MAX_UNIT_LAG_MS
from .extension import as_result
from .results.comparison import BeerComparison
from .results.result import BeerResult
from .trains import Trains
from .truth import sorted_trains, true_trains

# These arguments of SpikeInterface's comparison follow from BEER, and the user may give all others.
_FIXED_OPTIONS = {"gt_sorting", "tested_sorting", "delta_time", "agreement_method"}
_COMPARISON_OPTIONS = sorted(inspect.signature(GroundTruthComparison).parameters.keys() - _FIXED_OPTIONS)
_LABEL_PROPERTIES = ("quality", "KSLabel")  # The curator's label comes before the sorter's.


def compare_sorter_to_beer(
    recording: BaseRecording | SortingAnalyzer | None,
    gt_sorting: Any,
    tested_sorting: BaseSorting | SortingAnalyzer,
    *,
    beer: Any = None,
    good_only: bool = False,
    beer_kwargs: dict[str, Any] | None = None,
    job_kwargs: dict[str, Any] | None = None,
    **comparison_kwargs: Any,
) -> BeerComparison:
    """Compare a sorter's output to ground truth, and its errors to the best that the recording allows.

    Parameters
    ----------
    recording : Recording, SortingAnalyzer or None
        The band-passed traces that were sorted. An analyzer of the true units brings its recording, its units and, if
        it has been computed, its BEER. If ``beer`` is given, the recording is only checked against it and may be None.
    gt_sorting : Sorting, SortingAnalyzer, array of sample indices, or None
        The true spikes. An array is one unit, with id 0. If ``beer`` is given, the spikes are only checked against it
        and may be None.
    tested_sorting : Sorting or SortingAnalyzer
        Any sorter's output for that recording. A constant lag is removed for each unit. A sorting that covers only a
        part of the recording, or whose clock differs from the recording's, is refused.
    beer : BeerResult, SortingAnalyzer or None, default: None
        A result of `compute_beer` or `load_beer`. BEER does not depend on the sorter, so one result serves all
        sorters. The comparison covers the units of this result. None computes BEER here.
    good_only : bool, default: False
        Whether to judge only the sorted units that are labelled good. A unit's label is its property ``quality``, which
        is a curator's label in Phy, or else its ``KSLabel``.
    beer_kwargs : dict or None, default: None
        The options of `compute_beer`, if ``beer`` is not given.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``progress_bar`` and so on, for computing BEER.
    **comparison_kwargs
        Options of SpikeInterface's ``GroundTruthComparison``, such as ``tested_name``, ``exhaustive_gt`` and
        ``match_score``. Its ``delta_time`` is BEER's ``tolerance_ms``.

    Returns
    -------
    BeerComparison
        A ``GroundTruthComparison`` that also has ``get_beer_performance()``, ``get_spikes(unit_id)``, ``save(path)``,
        ``beer`` and ``run_time_s``.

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
    tested_sorting = as_sorting(tested_sorting)
    if check_flag("good_only", good_only):
        check_labels([tested_sorting])
    if beer is not None and beer_kwargs:
        raise ValueError("Give either a computed beer or beer_kwargs, not both.")
    analyzer = recording if isinstance(recording, SortingAnalyzer) else gt_sorting
    if isinstance(analyzer, SortingAnalyzer):
        # An analyzer's BEER belongs to its own recording and units, so it is used only if nothing else is given.
        is_alone = all(one is None or one is analyzer for one in (recording, gt_sorting))
        if beer is None and not beer_kwargs and is_alone and analyzer.has_extension("beer"):
            beer = analyzer
    if beer is None:
        recording, gt_sorting = recording_and_truth(recording, gt_sorting)
        if recording is None or gt_sorting is None:
            raise ValueError("Give the recording and gt_sorting, or else a computed result as beer.")
        check_recording(recording)
        # This comes before the long computation, so that a sorting that does not fit is refused at once.
        rate, num_samples = recording.sampling_frequency, segment_lengths(recording)
        trains = sorted_trains(tested_sorting, rate, num_samples, recording=recording)
        options: dict[str, Any] = {"job_kwargs": job_kwargs}
        if delta_time is not None:
            options["tolerance_ms"] = delta_time
        beer = compute_beer(recording, gt_sorting, **options | (beer_kwargs or {}))
    else:
        beer, truth = as_result(beer), as_sorting(analyzer if gt_sorting is None else gt_sorting)
        _check_beer_matches(beer, None if isinstance(recording, SortingAnalyzer) else recording, truth)
        trains = sorted_trains(tested_sorting, beer.sampling_frequency, beer._num_samples, recording=recording)
    if delta_time not in (None, beer.params["tolerance_ms"]):
        raise ValueError(
            f"delta_time={delta_time} differs from BEER's tolerance_ms={beer.params['tolerance_ms']}, and the two "
            "errors must be counted alike. Leave it out, or compute BEER with that tolerance."
        )
    comparison = make_comparison(beer, tested_sorting, trains, good_only=good_only, **comparison_kwargs)
    sorted_recording = registered_recording(tested_sorting)
    if sorted_recording is None or segment_lengths(sorted_recording) != beer._num_samples:
        comparison._alignment.check("tested_sorting")
    return comparison


def make_comparison(
    beer: BeerResult, sorting: BaseSorting, trains: Trains | None = None, *, good_only: bool = False, **options: Any
) -> BeerComparison:
    """Compare a sorting, or the ``trains`` that were made from it. Every gap in it counts as the sorter's."""
    if trains is None:
        trains = sorted_trains(sorting, beer.sampling_frequency, beer._num_samples)
    good_ids = _good_unit_ids(sorting) if good_only else None
    if good_ids is not None:  # Without labels, all units count as good.
        trains = {unit_id: train for unit_id, train in trains.items() if unit_id in good_ids}
    comparison = BeerComparison(beer, trains, options)

    info = getattr(sorting, "sorting_info", None) or {}
    log, params = info.get("log") or {}, info.get("params") or {}
    if isinstance(log.get("run_time"), int | float):
        comparison.run_time_s = float(log["run_time"])
    comparison.sorter_info = {
        "sorter_name": params.get("sorter_name"),
        "version": log.get("sorter_version"),
        "full_params": params.get("sorter_params"),
        "good_only": good_ids is not None,
    }
    return comparison


def _good_unit_ids(sorting: Any) -> set[Any] | None:
    """Return the ids of the units that are labelled good, or None if no unit has a label."""
    labels: dict[Any, str] = {}
    for name in _LABEL_PROPERTIES:
        if isinstance(sorting, BaseSorting) and name in sorting.get_property_keys():
            for unit_id, value in zip(sorting.unit_ids.tolist(), sorting.get_property(name), strict=True):
                label = value.strip().lower() if isinstance(value, str) else ""
                if label not in ("", "unsorted"):  # Phy writes "unsorted" for a unit that the curator has not seen.
                    labels.setdefault(unit_id, label)
    return {unit_id for unit_id, label in labels.items() if label == "good"} if labels else None


def check_labels(sortings: Iterable[Any]) -> None:
    if all(_good_unit_ids(sorting) is None for sorting in sortings):
        raise ValueError(
            f"No sorted unit has a label in the property {' or '.join(_LABEL_PROPERTIES)}, which Phy and Kilosort "
            f"write. Label the units, or leave out {option('good_only', True)}."
        )


def _check_beer_matches(beer: BeerResult, recording: BaseRecording | None, gt_sorting: Any) -> None:
    if not isinstance(beer, BeerResult):
        raise TypeError(f"beer must be the result of compute_beer, or a comparison's .beer, got {type(beer).__name__}.")
    if recording is not None:
        check_recording(recording)
        is_same_rate = np.isclose(recording.sampling_frequency, beer.sampling_frequency, rtol=1e-3)
        if not is_same_rate or segment_lengths(recording) != beer._num_samples:
            raise ValueError(
                "beer was computed on a recording of another length or sampling rate. "
                "Compute BEER again on this recording."
            )
    if gt_sorting is not None:
        trains = true_trains(gt_sorting, beer.sampling_frequency, beer._num_samples, recording)
        by_name = {str(unit_id): spikes for unit_id, spikes in trains.items()}
        # BEER moves imprecise true times onto their peaks, so they may differ from the given ones.
        differing, max_move = [], ms_to_samples(MAX_UNIT_LAG_MS, beer.sampling_frequency)
        for unit_id, unit in beer._units.items():
            given = by_name.get(str(unit_id))
            if given is None or len(given) != len(unit.spikes) or np.any(np.abs(given - unit.spikes) > max_move):
                differing.append(unit_id)
        if differing:
            raise ValueError(
                f"beer was computed on other spikes than gt_sorting has for units {list_ids(differing)}. "
                "Compute BEER again with this gt_sorting."
            )


def compute_study_beer(
    study: Any,
    *,
    case_keys: Iterable[Any] | None = None,
    beer_kwargs: dict[str, Any] | None = None,
    job_kwargs: dict[str, Any] | None = None,
) -> pd.DataFrame:
    """Compare every case of a ``SorterStudy`` with BEER, which is computed once for each dataset.

    Parameters
    ----------
    study : spikeinterface.benchmark.SorterStudy
        A study on which ``run()`` has been called. It is not changed.
    case_keys : list or None, default: None
        The cases to compare. None means all of them, and a warning names those that have not been run.
    beer_kwargs : dict or None, default: None
        The options of `compute_beer`.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``progress_bar`` and so on, for computing BEER.

    Returns
    -------
    pandas.DataFrame
        The columns of ``get_beer_performance()``, with ``dataset``, ``run_time_s`` and the numbers of sorted units. The
        index has the study's levels and ``gt_unit_id``.
        `write_beer_report` and `plot_error_vs_snr` take this table.

    Examples
    --------
    >>> import tempfile, spikeinterface as si
    >>> from spikeinterface.benchmark import SorterStudy
    >>> folder = tempfile.mkdtemp()
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=3, seed=0)
    >>> datasets = {"toy": (recording.save(folder=f"{folder}/recording", verbose=False), truth)}
    >>> params = {"sorter_name": "simple", "clusterer": "kmeans", "clusterer_kwargs": {"n_clusters": 3}}
    >>> cases = {"simple": {"label": "simple", "dataset": "toy", "params": params}}
    >>> study = SorterStudy.create(f"{folder}/study", datasets, cases)
    >>> study.run()
    >>> len(compute_study_beer(study))  # a row for each case and true unit
    3
    """
    comparisons = compare_study(study, case_keys, {"job_kwargs": job_kwargs} | (beer_kwargs or {}))
    tables = {
        key: comparison._table_with_totals().assign(dataset=study.cases[key]["dataset"])
        for key, comparison in comparisons.items()
    }
    levels = [study.levels] if isinstance(study.levels, str) else list(study.levels)
    return pd.concat(tables, names=[*levels, "gt_unit_id"])


def is_study(value: Any) -> bool:
    # Importing SpikeInterface's class would import all its sorters.
    return all(hasattr(value, name) for name in ("cases", "datasets", "benchmarks"))


def compare_study(study: Any, case_keys: Iterable[Any] | None, options: dict[str, Any]) -> dict[Any, BeerComparison]:
    """Return the comparison of each case that has been run, by its key. ``options`` are those of `compute_beer`."""
    if not is_study(study):
        raise TypeError(f"study must be a spikeinterface.benchmark.SorterStudy, got {type(study).__name__}.")
    keys = list(dict.fromkeys(study.cases if case_keys is None else case_keys))
    if any(key not in study.cases for key in keys):
        raise ValueError(f"case_keys must be a list of the study's cases, {list_ids(study.cases)}; got {keys!r}.")
    results = {key: getattr(study.benchmarks.get(key), "result", {}) for key in keys}
    waiting = [key for key in keys if results[key].get("sorting") is None]
    if len(waiting) == len(keys):
        raise ValueError("None of the cases has a sorting. Call study.run() first.")
    if waiting:
        message = f"Cases that have not been run are left out: {list_ids(waiting)}. Call study.run() to include them."
        warnings.warn(message, AdswtteoWarning, stacklevel=3)

    dataset_of_case = {key: study.cases[key]["dataset"] for key in keys if key not in waiting}
    datasets = {name: study.datasets[name] for name in dataset_of_case.values()}
    missing = [name for name, dataset in datasets.items() if dataset[0] is None]
    if missing:
        raise ValueError(
            f"The study cannot find the recordings of datasets {list_ids(missing)}. If they were moved, move them back."
        )
    beers = {name: compute_beer(*dataset, **options) for name, dataset in datasets.items()}
    comparisons = {}
    for key, name in dataset_of_case.items():
        comparisons[key] = make_comparison(beers[name], results[key]["sorting"])
        # A study notes 0 for a sorting that was computed elsewhere.
        comparisons[key].run_time_s = results[key].get("run_time") or np.nan
    return comparisons
