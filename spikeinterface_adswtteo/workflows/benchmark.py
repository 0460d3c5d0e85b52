"""Benchmarking sorters: add known spikes to a recording, run the sorters on it, and judge them by BEER."""

import shutil
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import check_flag, check_integer
from .._core.outputs import PathLike
from .._core.wording import AdswtteoWarning
from .._signal.neighbours import get_groups
from .._signal.parallel import resolve_job_kwargs
from ..beer.compute import compute_beer
from ..hybrid.make import AddedUnits
from ..hybrid.sorter_choice import SorterPlan, match_signs, plan_sorters
from ..hybrid.sorter_input import check_geometry
from ..hybrid.sorter_process import SorterError, run_in_subprocess
from ..io.saved import read_saved_recording
from ..preprocessing.chain import Preprocessing
from .benchmark_result import (
    BenchmarkRepeat,
    BenchmarkResult,
    count_unsorted,
    folder_of_repeat,
    unsorted_shares,
    write_beer_outputs,
)
from .hybrid_recipe import Hybrid, Recipe
from .parts import building, check_client, distribute, hash_of, is_cancelled, keeping_parts
from .results import (
    Results,
    collecting_warnings,
    logger,
    read_json,
    run_in_folder,
    save_quietly,
    saving_results,
    to_json,
)
from .selection import Selection
from .sources import Source, find_sources, is_single
from .sweeps import expand_sweeps

_MAX_REPEATS = 100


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
    selection = Selection(channels, exclude_channels, start_s, end_s, segment)
    preprocessing = Preprocessing(filtered, freq_min, freq_max, reference)
    recipe = Recipe(file_options, selection, preprocessing, AddedUnits(num_units, snr, firing_rate_hz), motion, seed)
    requests = [sorters] if isinstance(sorters, str) else list(sorters or [])
    runs = expand_sweeps(requests, sorter_params or {}, sweep or {})
    if repeats is not None:
        check_integer("repeats", repeats, at_least=1, at_most=_MAX_REPEATS)
    check_flag("good_only", good_only)
    check_integer("max_pictures", max_pictures, at_least=0)
    check_flag("overwrite", overwrite)
    check_client(client)
    jobs = resolve_job_kwargs(job_kwargs)

    def run(source: Source, output: Path) -> BenchmarkResult:
        with collecting_warnings() as messages:
            whole = source.open(file_options)
            selected = selection.apply(whole).recording
            check_geometry(selected)
            plan = partial(plan_sorters, runs.requests, runs.params, selected)
            inputs = [source.fingerprint(whole), to_json(asdict(recipe))]
            run_hash = hash_of(inputs, plan(seed=seed), repeats, good_only)
            may_reuse = not is_single(recording) and not overwrite
            if may_reuse and read_json(output / "parameters.json").get("hash") == run_hash:
                return BenchmarkResult.load(output)
            with (
                saving_results(output, overwrite=overwrite, inputs=[source.path]) as results,
                keeping_parts(output) as part_for,
            ):
                hybrids, record = recipe.make_hybrids(source, whole, repeats, jobs)
                record |= {"n_jobs": jobs["n_jobs"], "sweeps": runs.sweeps, "good_only": good_only, "hash": run_hash}
                unsorted = _Trials(results, record, partial(part_for, inputs), jobs, client).run(hybrids, plan)
                details = {"warnings": messages, "unsorted_counts": unsorted, "recording": hybrids[0].recording}
                result = BenchmarkResult(results.folder, record, **details)
                for label, comparison in result.comparisons.items():
                    record["sorters"][label] |= comparison.sorter_info
                results.write_parameters("benchmark", record | {"beer": result.beer.params})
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


@dataclass
class _Trials:
    """Runs the sorters on the hybrids of one recording, here or on a cluster, and writes their outputs."""

    results: Results
    record: dict[str, Any]  # The content of parameters.json, which `run` completes.
    part_for: Callable[..., Path]
    job_kwargs: dict[str, Any]
    client: Any
    failures: dict[str, str] = field(default_factory=dict)

    def run(self, hybrids: list[Hybrid], plan: Callable[..., list[SorterPlan]]) -> pd.DataFrame:
        """Sort and judge each hybrid until no sorter is left, and return the counts of the unsorted spikes."""
        facts, seeds, tables = self.record["facts"], [], []
        for number, hybrid in enumerate(hybrids, 1):
            # A sorter that has failed once is not ranked, because its mean would lack the hardest hybrid.
            plans = [one for one in plan(seed=hybrid.seed) if one.label not in self.failures]
            if not plans:
                break
            logger.info("Hybrid %d of %d.", number, len(hybrids))
            plans, signs = match_signs(plans, hybrid.truth.get_property("peak_sign"))
            if signs:
                facts["signs" if len(hybrids) == 1 else f"signs in hybrid {number}"] = signs
            self.record.setdefault("sorters", {one.label: one.record for one in plans})

            part = self.part_for(hybrid.truth.to_spike_vector().tobytes())
            if not part.exists():
                with building(part) as scratch:
                    save_quietly(hybrid.recording, scratch / "hybrid", verbose=False, **self.job_kwargs)
            self._sort(hybrid, part / "hybrid", plans, folder_of_repeat(number))
            tables.append(self._judge(hybrid, part / "hybrid", self.results.folder / folder_of_repeat(number)))
            seeds.append(hybrid.seed)
            shutil.rmtree(part, ignore_errors=True)  # Only one copy of the traces is on disk at a time.

        if len(seeds) > 1:
            facts["repeats"] = f"{len(seeds)} such hybrids, with other units in each"
        unsorted = pd.concat(tables)
        self.record.update(repeats=len(seeds), seeds=seeds, failures=self.failures)
        self.record["unsorted_shares"] = unsorted_shares(unsorted)
        return unsorted

    def _sort(self, hybrid: Hybrid, traces: Path, plans: list[SorterPlan], subfolder: Path) -> None:
        """Write the truth, the sortings and the logs of one hybrid, and note why each failed sorter failed."""
        folder = self.results.folder / subfolder
        (folder / "logs").mkdir(parents=True)
        save_quietly(hybrid.truth, folder / "truth")
        channel_ids = hybrid.truth.get_property("main_channel_id").tolist()
        sort = partial(_sort_into_part, traces, channel_ids, self.job_kwargs["n_jobs"], self.client is not None)
        tasks = []
        for number, plan in enumerate(plans, 1):
            part = self.part_for(traces.parent.name, plan)
            action = "Reusing the earlier output of" if part.exists() else "Running"
            progress = f"{action} {plan.label} ({number} of {len(plans)})."
            tasks.append(((plan.label, part, progress), partial(sort, plan, part)))

        failed = []
        for (label, part, progress), wait in distribute(tasks, self.client):
            logger.info(progress)
            log = subfolder / "logs" / f"{label}.log"
            try:
                wait()
            except SorterError as error:
                failed.append(label)
                self.failures[label] = error.args[0].rstrip(".") + "."
                (self.results.folder / log).write_bytes(error.args[1])
                message = f"The sorter {label} failed, as {log.as_posix()} shows. {self.failures[label]}"
                warnings.warn(message, AdswtteoWarning, stacklevel=1)
            else:
                shutil.copyfile(part / "log.txt", self.results.folder / log)
                shutil.copytree(part / "sorting", folder / "sortings" / label)
        earlier = {path.name for path in (self.results.destination / subfolder).glob("sortings/*")}
        if earlier and (len(failed) == len(plans) or earlier.intersection(failed)):
            raise ValueError(f"No output was replaced, because {' and '.join(failed)} failed.")

    def _judge(self, hybrid: Hybrid, traces: Path, folder: Path) -> pd.DataFrame:
        """Save BEER and the floor of a hybrid beside its sortings, and return the counts of their unsorted spikes."""
        recording = Preprocessing().apply(read_saved_recording(traces)).recording
        compute_beer(recording, hybrid.truth, job_kwargs=self.job_kwargs).save(folder / "beer.npz")

        labels = [path.name for path in sorted(folder.glob("sortings/*"))]
        comparisons = BenchmarkRepeat.load(folder, labels, self.record["good_only"]).comparisons
        # The sorters were given only the groups that hold added units.
        groups = get_groups(recording)
        is_sorted = np.isin(groups, groups[recording.ids_to_indices(hybrid.truth.get_property("main_channel_id"))])
        return count_unsorted(recording.select_channels(recording.channel_ids[is_sorted]), comparisons, self.job_kwargs)


def _sort_into_part(
    traces: Path, channel_ids: list[Any], n_jobs: int, is_remote: bool, plan: SorterPlan, part: Path
) -> None:
    if not traces.exists():
        raise FileNotFoundError(f"A worker cannot see {traces.parents[1]}. Choose an output on a shared file system.")
    if not part.exists():
        with building(part) as scratch:
            run_in_subprocess(plan, traces, channel_ids, scratch, n_jobs, lambda: is_remote and is_cancelled())
