"""BEER for the cases of a SorterStudy."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..._core.units import list_ids
from ..compute import compute_beer
from .comparison import compare_sorter_to_beer

if TYPE_CHECKING:
    import pandas as pd


def compute_study_beer(
    study: Any,
    *,
    case_keys: Iterable[Any] | None = None,
    beer_kwargs: dict[str, Any] | None = None,
    job_kwargs: dict[str, Any] | None = None,
) -> "pd.DataFrame":
    """Put every case of a ``SorterStudy`` beside BEER, which is computed once per dataset.

    Parameters
    ----------
    study : spikeinterface.benchmark.SorterStudy
        After ``study.run()``. It is only read.
    case_keys : list, optional
        By default all cases; a warning names those that have not been run.
    beer_kwargs, job_kwargs : dict, optional
        For `compute_beer`.

    Returns
    -------
    pandas.DataFrame
        The columns of ``get_beer_performance()`` and ``dataset``, indexed by the study's levels and ``gt_unit_id``.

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
    import pandas as pd

    keys = _cases_with_a_sorting(study, case_keys)
    datasets = {study.cases[key]["dataset"]: None for key in keys}
    missing = [name for name in datasets if study.datasets[name][0] is None]
    if missing:
        raise ValueError(f"The study cannot find the recordings of datasets {list_ids(missing)}. Were they moved?")
    options: dict[str, Any] = {"job_kwargs": job_kwargs} | (beer_kwargs or {})
    beers = {name: compute_beer(*study.datasets[name], **options) for name in datasets}

    tables = []
    for key in keys:
        name, sorting = study.cases[key]["dataset"], study.get_result(key)["sorting"]
        table = compare_sorter_to_beer(None, None, sorting, beer=beers[name]).get_beer_performance()
        tables.append(table.assign(dataset=name))
    levels = [study.levels] if isinstance(study.levels, str) else list(study.levels)
    return pd.concat(tables, keys=keys, names=[*levels, "gt_unit_id"])


def _cases_with_a_sorting(study: Any, case_keys: Iterable[Any] | None) -> list[Any]:
    if not all(hasattr(study, name) for name in ("cases", "datasets", "benchmarks")):
        raise TypeError(f"study must be a spikeinterface.benchmark.SorterStudy, got {type(study).__name__}.")
    keys = list(dict.fromkeys(study.cases if case_keys is None else case_keys))
    unknown = [key for key in keys if key not in study.cases]
    if unknown:
        raise ValueError(f"case_keys must be a list of the study's cases, {list_ids(study.cases)}; got {case_keys!r}.")
    results = {key: getattr(study.benchmarks.get(key), "result", {}) for key in keys}
    waiting = [key for key in keys if results[key].get("sorting") is None]
    if len(waiting) == len(keys):
        raise ValueError("None of the cases has a sorting. Call study.run() first.")
    if waiting:
        warnings.warn(f"Cases that have not been run are left out: {list_ids(waiting)}.", stacklevel=3)
    return [key for key in keys if key not in waiting]
