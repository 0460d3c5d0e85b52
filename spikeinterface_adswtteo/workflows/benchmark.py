"""Benchmarking sorters: add known spikes to a recording, run the sorters on it, and judge them by BEER."""

import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording
from spikeinterface.core.job_tools import fix_job_kwargs

from .._core.checks import check_flag, check_integer
from .._core.outputs import PathLike
from .._signal.neighbours import get_groups
from ..beer.compute import compute_beer
from ..hybrid.make import AddedUnits
from ..hybrid.sorter_choice import match_signs, plan_sorters
from ..hybrid.sorter_input import check_geometry
from ..io.saved import read_saved_recording
from ..preprocessing.chain import Preprocessing
from .benchmark_result import PARAMETERS, BenchmarkRepeat, BenchmarkResult, folder_of_repeat, write_beer_outputs
from .hybrid_recipe import Hybrid, Recipe, read_motion
from .parts import check_client, hash_of, keeping_parts
from .results import (
    Results,
    collecting_warnings,
    logger,
    read_json,
    run_in_folder,
    saving_results,
    to_json,
)
from .selection import Selection
from .sorter_runs import run_sorters
from .sources import Source, find_sources, is_single
from .sweeps import expand_sweeps
from .unsorted_counts import count_unsorted, unsorted_shares

# So many units show a difference of 10 points between two sorters in about 9 of 10 benchmarks.
_JUDGED_UNITS = 24
_MAX_REPEATS = 100
_SEED_STEP = 1000  # Benchmarks with the seeds 0, 1, 2 and so on then share no hybrid.


def benchmark_sorters(
    recording: Any,
    folder: PathLike | None = None,
    *,
    sorters: Sequence[str] | None = None,
    sorter_params: Mapping[str, Mapping[str, Any]] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    good_only: bool = False,
    repeats: int | None = None,
    num_units: int | None = None,
    snr: tuple[float, float] = (4.0, 14.0),
    firing_rate_hz: float = 5.0,
    motion: Any = "auto",
    seed: int = 0,
    channels: Sequence[Any] | None = None,
    exclude_channels: Sequence[Any] | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    segment: int | None = None,
    filtered: bool | None = None,
    freq_min: float | None = None,
    freq_max: float | None = None,
    reference: str | None = None,
    max_pictures: int = 6,
    overwrite: bool = False,
    job_kwargs: dict[str, Any] | None = None,
    client: Any = None,
    **file_options: Any,
) -> Any:
    """Find out which sorter is best on a recording that has no ground truth, as ``adswtteo benchmark`` does.

    Each sorter runs in its own process on the result of `make_hybrid`, and is judged on the added units. One that fails
    gives a warning and does not stop the others. After an interruption, the same call reuses the finished sortings.

    Parameters
    ----------
    recording : Recording, path, or a list or a dict of them
        The recording. Several are benchmarked one after another, each in its own subfolder.
    folder : str or Path, optional
        The output folder. By default the results lie in a temporary folder for as long as they are in use. While the
        sorters run, a copy of the traces lies beside it.
    sorters : list of str, optional
        The names of SpikeInterface's sorters. ``"low=simple"`` runs ``simple`` under the label ``low``. By default
        SpikeInterface's own sorters run, as far as their packages are installed.
    sorter_params : dict, optional
        The parameters of each sorter, by label. A key such as ``"filtering.freq_min"`` reaches inside a dict.
        ``"docker_image"`` or ``"singularity_image"`` runs that sorter in a container, as in ``run_sorter``.
    sweep : dict, optional
        Run a sorter with several values of a parameter, as in ``{"simple.detect_threshold": [4, 5, 6]}``. Each value
        is ranked as a sorter of its own, and the report plots the error against it.
    good_only : bool, default: False
        Whether to judge only the units that a sorter labels good. A sorter without labels keeps all its units.
    repeats : int, optional
        The number of hybrids, each with other units, places and waveforms. By default there are as many as give about
        24 added units, which is 4 for a tetrode and 1 for a large probe. If ``num_units`` is given, the default is 1.
    num_units : int, optional
        The number of units in each hybrid. By default it is two more than the number of channels, but at most 20.
    snr : tuple of two floats, default: (4.0, 14.0)
        The sizes of the smallest and the largest added unit, in noise levels.
    firing_rate_hz : float, default: 5.0
        The firing rate of each added unit.
    motion : Motion, path, "auto" or None, default: "auto"
        The motion of the added units, as in `make_hybrid`. A path names a folder that ``Motion.save`` wrote.
    seed : int, default: 0
        The seed of the added spikes, and of the sorters. Each further hybrid adds 1000 to it.
    channels : list, optional
        Use only the channels with these ids or names.
    exclude_channels : list, optional
        Leave out the channels with these ids or names.
    start_s : float, optional
        Start this many seconds after the first sample. The spike times then count from there.
    end_s : float, optional
        Stop this many seconds after the first sample.
    segment : int, optional
        Use only this segment.
    filtered : bool, optional
        Whether the recording is band-passed already. By default this is judged from the recording.
    freq_min : float, optional
        Band-pass from this frequency in Hz before the spikes are added. By default the sorters get the given traces.
    freq_max : float, optional
        Band-pass up to this frequency in Hz before the spikes are added.
    reference : {"median", "average"}, optional
        Band-pass and subtract this common reference before the spikes are added.
    max_pictures : int, default: 6
        The number of units that the report draws.
    overwrite : bool, default: False
        Whether to replace the earlier results in ``folder``, once the new ones are complete.
    job_kwargs : dict, optional
        SpikeInterface's options for chunks, workers and the progress bar. Each sorter gets ``n_jobs``.
    client : dask.distributed.Client, optional
        Spread the sorters' runs over this client's workers, which must see the parent of ``folder``.
    **file_options
        The arguments with which `read_recording` opens a path, such as ``probe`` or ``sampling_frequency``.

    Returns
    -------
    BenchmarkResult or dict
        The ranking, and the errors on each added unit. Several recordings give a dict of results by name.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[30.0], seed=0)
    >>> benchmark_sorters(recording, sorters=["simple", "tridesclous2"]).ranking  # doctest: +SKIP
    """
    recipe = Recipe(
        file_options,
        Selection(channels, exclude_channels, start_s, end_s, segment),
        Preprocessing(filtered, freq_min, freq_max, reference),
        AddedUnits.check(num_units, snr, firing_rate_hz),
        read_motion(motion),
    )
    requests = [sorters] if isinstance(sorters, str) else list(sorters or [])
    runs = expand_sweeps(requests, sorter_params or {}, sweep or {})
    if repeats is not None:
        check_integer("repeats", repeats, at_least=1, at_most=_MAX_REPEATS)
    check_integer("seed", seed, at_least=0)
    check_flag("good_only", good_only)
    check_integer("max_pictures", max_pictures, at_least=0)
    check_flag("overwrite", overwrite)
    check_client(client)
    jobs = fix_job_kwargs(job_kwargs or {})

    def run(source: Source, output: Path) -> BenchmarkResult:
        with collecting_warnings() as messages:
            whole = source.open(file_options)
            selected = recipe.selection.apply(whole).recording
            check_geometry(selected)
            plan = partial(plan_sorters, runs.requests, runs.params, selected)
            plans = plan(seed=seed)
            inputs = [source.fingerprint(whole), to_json(asdict(recipe)), seed]
            run_hash = hash_of(inputs, plans, repeats, good_only)
            if not is_single(recording) and not overwrite and read_json(output / PARAMETERS).get("hash") == run_hash:
                return BenchmarkResult.load(output)
            with (
                saving_results(output, overwrite=overwrite, inputs=[source.path]) as results,
                keeping_parts(output) as part_for,
            ):
                make_hybrid = recipe.prepare(source, whole, jobs)
                first = make_hybrid(seed)
                num_repeats = repeats or _default_repeats(first, num_units)
                seeds: list[int] = []
                failures: dict[str, str] = {}
                unsorted = []
                for repeat in range(1, num_repeats + 1):
                    logger.info("Hybrid %d of %d.", repeat, num_repeats)
                    seeds.append(seed + _SEED_STEP * (repeat - 1))
                    hybrid = first if repeat == 1 else _number_on(make_hybrid(seeds[-1]), repeat)
                    # A sorter that has failed once is not ranked, because its mean would lack the hardest hybrid.
                    remaining = [one for one in plan(seed=seeds[-1]) if one.label not in failures]
                    remaining, signs = match_signs(remaining, hybrid.truth.get_property("peak_sign"))
                    if signs:
                        first.facts["signs" if num_repeats == 1 else f"signs in hybrid {repeat}"] = signs
                    if hybrid is first:
                        plans = remaining

                    parts = partial(part_for, inputs, hybrid.truth.to_spike_vector().tobytes())
                    subfolder = folder_of_repeat(repeat)
                    traces, failed = run_sorters(remaining, hybrid, parts, results, subfolder, jobs, client)
                    failures |= failed
                    unsorted.append(_judge(traces, hybrid, results.folder / subfolder, good_only, jobs))
                    shutil.rmtree(parts(), ignore_errors=True)  # Only one copy of the traces is on disk at a time.
                    if len(failures) == len(plans):
                        break

                record = first.parameters | {"repeats": len(seeds), "seeds": seeds, "n_jobs": jobs["n_jobs"]}
                record |= {"sweeps": runs.sweeps, "good_only": good_only, "failures": failures, "hash": run_hash}
                record["sorters"] = {one.label: one.record for one in plans}
                result = _finish(results, record, messages, pd.concat(unsorted), first.recording)
                title = f"Sorter benchmark: {source.name}"
                write_beer_outputs(results, result._contest, title, max_pictures, jobs["progress_bar"])
        result.folder = output
        return result

    if is_single(recording):
        return run_in_folder(folder, partial(run, find_sources(recording, file_options, None)[0]))
    parent = None if folder is None else Path(folder).expanduser().resolve()
    results: dict[str, BenchmarkResult] = {}
    for source in find_sources(recording, file_options, parent):
        name = source.name if source.name not in results else f"{source.name}_{len(results) + 1}"
        results[name] = run_in_folder(parent and parent / name, partial(run, source))
    return results


def _default_repeats(first: Hybrid, num_units: int | None) -> int:
    return 1 if num_units is not None else max(round(_JUDGED_UNITS / first.truth.get_num_units()), 1)


def _number_on(hybrid: Hybrid, repeat: int) -> Hybrid:
    """Number a hybrid's units on from those of the earlier hybrids."""
    unit_ids = hybrid.truth.unit_ids
    return hybrid._replace(truth=hybrid.truth.rename_units(unit_ids + (repeat - 1) * len(unit_ids)))


def _judge(traces: Path, hybrid: Hybrid, folder: Path, good_only: bool, job_kwargs: dict[str, Any]) -> pd.DataFrame:
    """Save BEER and the floor of a hybrid beside its sortings, and return the counts of their unsorted spikes."""
    recording = read_saved_recording(traces)
    recording = Preprocessing().apply(recording).recording
    compute_beer(recording, hybrid.truth, job_kwargs=job_kwargs).save(folder / "beer.npz")

    labels = [path.name for path in sorted(folder.glob("sortings/*"))]
    comparisons = BenchmarkRepeat.load(folder, labels, good_only).comparisons
    # The sorters were given only the groups that hold added units.
    groups = get_groups(recording)
    is_sorted = np.isin(groups, groups[recording.ids_to_indices(hybrid.truth.get_property("main_channel_id"))])
    return count_unsorted(recording.select_channels(recording.channel_ids[is_sorted]), comparisons, job_kwargs)


def _finish(
    results: Results, record: dict[str, Any], messages: list[str], unsorted: pd.DataFrame, recording: BaseRecording
) -> BenchmarkResult:
    """Read the results of all hybrids, and complete ``record`` from them to give ``parameters.json``."""
    if record["repeats"] > 1:
        record["facts"]["repeats"] = f"{record['repeats']} such hybrids, with other units in each"
    record["unsorted_shares"] = unsorted_shares(unsorted)
    result = BenchmarkResult(results.folder, record, messages)
    result._contest.unsorted_counts, result._contest.recording = unsorted, recording
    for label, comparison in result.comparisons.items():
        record["sorters"][label] |= comparison.sorter_info
    results.write_parameters("benchmark", record | {"beer": result.beer.params})
    return result
