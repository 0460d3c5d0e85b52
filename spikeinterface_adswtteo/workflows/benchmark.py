"""Benchmarking sorters: add known spikes to a recording, run the sorters on it, and judge them by BEER."""

import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.core.job_tools import fix_job_kwargs

from .._core.checks import check_flag, check_integer
from .._core.outputs import PathLike, write_csv
from .._core.wording import AdswtteoWarning, SignalWarning, count
from ..beer.compute import compute_beer
from ..beer.results import ranking
from ..beer.results.comparison import load_beer
from ..beer.sorters import compare_sorter_to_beer
from ..hybrid.make import WAVEFORM_ORIGIN, make_hybrid
from ..hybrid.sorter_choice import SorterPlan, plan_sorters
from ..hybrid.sorter_process import SorterError, check_geometry, run_in_subprocess
from ..io.errors import existing_path
from ..io.saved import read_saved_recording, read_saved_sorting
from ..plots.beer import plot_error_vs_snr
from ..plots.beer_report import Section, render_report
from ..preprocessing.chain import Preprocessing
from .parts import building, check_client, distribute, hash_of, is_cancelled, keeping_parts
from .results import (
    Results,
    SavedResult,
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

_PARAMETERS = "parameters.json"
_WAVEFORM_ORIGINS = {"recording": "averages of the recording's own large spikes", "simulation": "simulated"}


def benchmark_sorters(
    recording: Any,
    folder: PathLike | None = None,
    *,
    sorters: Sequence[str] | None = None,
    sorter_params: Mapping[str, Mapping[str, Any]] | None = None,
    num_units: int | None = None,
    snr: tuple[float, float] = (4.0, 14.0),
    firing_rate_hz: float = 5.0,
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
    num_units : int, optional
        The number of units to add. By default it is two more than the number of channels, but at most 20.
    snr : tuple of two floats, default: (4.0, 14.0)
        The sizes of the smallest and the largest added unit, in noise levels.
    firing_rate_hz : float, default: 5.0
        The firing rate of each added unit.
    seed : int, default: 0
        The seed of the added spikes, and of the sorters that have none.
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
        {"num_units": num_units, "snr": snr, "firing_rate_hz": firing_rate_hz, "seed": seed},
    )
    requests = [sorters] if isinstance(sorters, str) else list(sorters or [])
    check_integer("max_pictures", max_pictures, at_least=0)
    check_flag("overwrite", overwrite)
    check_client(client)
    jobs = fix_job_kwargs(job_kwargs or {})

    def run(source: Source, output: Path) -> BenchmarkResult:
        with collecting_warnings() as messages:
            whole = source.open(file_options)
            plans = plan_sorters(requests, sorter_params or {}, sampling_frequency=whole.sampling_frequency, seed=seed)
            check_geometry(recipe.selection.apply(whole).recording)
            inputs = [source.fingerprint(whole), to_json(asdict(recipe))]
            run_hash = hash_of(inputs, plans)
            if not is_single(recording) and not overwrite and read_json(output / _PARAMETERS).get("hash") == run_hash:
                return BenchmarkResult.load(output)
            with saving_results(output, overwrite=overwrite, inputs=[source.path]) as results:
                hybrid = recipe.make_hybrid(source, whole)
                with keeping_parts(output) as part_for:
                    part_for = partial(part_for, inputs, hybrid.truth.to_spike_vector().tobytes())
                    traces, failures = _run_sorters(plans, hybrid, part_for, results, jobs, client)
                    band_passed = Preprocessing().apply(read_saved_recording(traces)).recording
                    beer = compute_beer(band_passed, hybrid.truth, job_kwargs=jobs)
                    result = BenchmarkResult(results.folder, beer, failures, hybrid.facts, messages)
                    title = f"Sorter benchmark: {source.name}"
                    write_beer_outputs(results, result._section, title, max_pictures, jobs["progress_bar"])
                    used = {plan.label: {"sorter_name": plan.sorter_name, "params": plan.params} for plan in plans}
                    record = {"n_jobs": jobs["n_jobs"], "sorters": used, "beer": beer.params, "hash": run_hash}
                    results.write_parameters("benchmark", hybrid.parameters | record | {"failures": failures})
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


class Hybrid(NamedTuple):
    recording: BaseRecording
    truth: BaseSorting
    parameters: dict[str, Any]  # How it was made, as parameters.json records it.
    facts: dict[str, str]  # How it was made, as the summary and the report describe it.


@dataclass(frozen=True)
class Recipe:
    """The steps from a source to its hybrid."""

    file_options: dict[str, Any]
    selection: Selection
    preprocessing: Preprocessing
    hybrid_kwargs: dict[str, Any]

    def make_hybrid(self, source: Source, whole: BaseRecording) -> Hybrid:
        """Preprocess only if the user asks for it, because each sorter has its own filters. Then add the units."""
        description, words = source.describe(whole, self.file_options)
        recording, _, parameters, facts = self.selection.apply(whole)
        parameters, facts = {"recording": description, **parameters}, {"recording": f"{source.name}: {words}", **facts}
        if self.preprocessing.filtered is not None:
            recording = recording.select_channels(recording.channel_ids)  # The user's own object stays as it is.
            recording.annotate(is_filtered=self.preprocessing.filtered)
        if self.preprocessing.band or self.preprocessing.has_reference:
            recording, steps, step_facts = self.preprocessing.apply(recording)
            parameters, facts = parameters | steps, facts | step_facts
        hybrid, truth = make_hybrid(recording, **self.hybrid_kwargs)

        snrs = truth.get_property("snr")
        sizes = f"{snrs[0]:g} to {snrs[-1]:g}" if snrs[0] < snrs[-1] else f"{snrs[0]:g}"
        num_spikes = count(truth.count_total_num_spikes(), "spike")
        facts["added"] = f"{count(len(snrs), 'unit')} of {sizes} noise levels, with {num_spikes}"
        facts["waveforms"] = _WAVEFORM_ORIGINS[truth.get_annotation(WAVEFORM_ORIGIN)]
        if recording.get_num_channels() == 1 and truth.get_annotation(WAVEFORM_ORIGIN) == "recording":
            warnings.warn(
                "On a single channel the added units cannot be moved, so they differ from the recording's own neurons "
                "only in size. Expect high errors, also for BEER and the floor.",
                SignalWarning,
                stacklevel=1,
            )
        if num_positive := int((truth.get_property("peak_sign") == "pos").sum()):
            warnings.warn(
                f"The largest peak is positive in {num_positive} of the {len(snrs)} added units, as in the recording's "
                "own large spikes. Most sorters look only for negative peaks unless a parameter such as peak_sign "
                "says otherwise.",
                SignalWarning,
                stacklevel=1,
            )
        parameters["hybrid"] = self.hybrid_kwargs | {"num_units": len(snrs)}
        return Hybrid(hybrid, truth, parameters | {"facts": facts}, facts)

    def export(self, path: Path, output: Path, *, overwrite: bool, job_kwargs: dict[str, Any]) -> Hybrid:
        """Write the hybrid and its truth, for a sorter that runs elsewhere."""
        (source,) = find_sources(path, self.file_options, None)
        with saving_results(output, overwrite=overwrite, inputs=[path]) as results:
            hybrid = self.make_hybrid(source, source.open(self.file_options))
            save_quietly(hybrid.recording, results.folder / "hybrid", verbose=False, **job_kwargs)
            save_quietly(hybrid.truth, results.folder / "truth")
            results.write_parameters("benchmark", hybrid.parameters)
        return hybrid


def _run_sorters(
    plans: list[SorterPlan],
    hybrid: Hybrid,
    part_for: Callable[..., Path],
    results: Results,
    job_kwargs: dict[str, Any],
    client: Any,
) -> tuple[Path, dict[str, str]]:
    """Write the truth, the sortings and the logs. Return the saved hybrid, and why each failed sorter failed."""
    if not part_for().exists():
        with building(part_for()) as scratch:
            save_quietly(hybrid.recording, scratch / "hybrid", verbose=False, **job_kwargs)
    traces, channel_ids = part_for() / "hybrid", hybrid.truth.get_property("main_channel_id").tolist()
    save_quietly(hybrid.truth, results.folder / "truth")
    (results.folder / "logs").mkdir()
    is_finished = {plan.label: part_for(plan).exists() for plan in plans}
    sort = partial(_sort, traces, channel_ids, job_kwargs["n_jobs"], client is not None)
    tasks = [(plan, partial(sort, plan, part_for(plan))) for plan in plans]

    failures = {}
    for number, (plan, wait) in enumerate(distribute(tasks, client), 1):
        action = "Reusing the earlier output of" if is_finished[plan.label] else "Running"
        logger.info("%s %s (%d of %d).", action, plan.label, number, len(plans))
        log = results.folder / "logs" / f"{plan.label}.log"
        try:
            wait()
        except SorterError as error:
            failures[plan.label] = error.args[0].rstrip(".") + "."
            log.write_bytes(error.args[1])
            message = f"The sorter {plan.label} failed, as logs/{log.name} shows. {failures[plan.label]}"
            warnings.warn(message, AdswtteoWarning, stacklevel=1)
        else:
            shutil.copyfile(part_for(plan) / "log.txt", log)
            shutil.copytree(part_for(plan) / "sorting", results.folder / "sortings" / plan.label)
    earlier = [path.name for path in results.destination.glob("sortings/*")]
    if earlier and (len(failures) == len(plans) or failures.keys() & earlier):
        raise ValueError(f"No output was replaced, because {' and '.join(failures)} failed.")
    return traces, failures


def _sort(traces: Path, channel_ids: list[Any], n_jobs: int, is_remote: bool, plan: SorterPlan, part: Path) -> None:
    if not traces.exists():
        raise FileNotFoundError(f"A worker cannot see {traces.parents[1]}. Choose an output on a shared file system.")
    if not part.exists():
        with building(part) as scratch:
            run_in_subprocess(plan, traces, channel_ids, scratch, n_jobs, lambda: is_remote and is_cancelled())


def write_beer_outputs(results: Results, section: Section, title: str, max_pictures: int, progress_bar: bool) -> None:
    """Write the files that ``adswtteo beer`` and a benchmark share, and have the report drawn once they are safe."""
    beer, folder = section.beer, results.folder
    assert beer is not None
    beer.save(folder / "beer.npz")
    write_csv(folder / "beer.csv", beer.summary.reset_index())
    write_csv(folder / "errors.csv", ranking.list_errors(beer, section.comparisons))
    if section.tables or section.failures:
        table = _performance_table(section)
        if section.tables:
            table["merged_unit_ids"] = table["merged_unit_ids"].map(lambda ids: " ".join(map(str, ids)), "ignore")
        write_csv(folder / "sorters.csv", table)
    results.add_page(
        "report.html", lambda: render_report(title, [section], max_pictures=max_pictures, progress_bar=progress_bar)
    )


def _performance_table(section: Section) -> pd.DataFrame:
    """Return a row for each sorter and true unit, and one row with the reason for each sorter that failed."""
    rows = [
        {"sorting": name, **row, "failure": None}
        for name, table in section.tables.items()
        for row in table.reset_index().to_dict("records")
    ]
    rows += [{"sorting": name, "status": "failed", "failure": reason} for name, reason in section.failures.items()]
    # With the dtype object, the empty cells of a failed sorter do not turn ids and counts into floats.
    return pd.DataFrame(rows, dtype=object)


class BenchmarkResult(SavedResult):
    """The result of `benchmark_sorters`.

    Attributes
    ----------
    ranking : pandas.DataFrame
        A row for each sorter that finished, with its means over the added units. The lowest mean error comes first.
    performance : pandas.DataFrame
        A row for each sorter and added unit, with the columns of ``sorters.csv``.
    failures : dict
        The reason for each sorter that gave no result, by label.
    sortings : dict
        Each sorter's output, by label.
    comparisons : dict
        The result of `compare_sorter_to_beer` for each sorter, by label.
    truth : Sorting
        The added spikes.
    beer : BeerResult
        BEER and the floor of the added units.
    folder : Path
        The folder with the results and the report.
    """

    def __init__(
        self, folder: Path, beer: Any, failures: dict[str, str], facts: dict[str, str], messages: Sequence[str] = ()
    ) -> None:
        self.folder, self.beer, self.failures = folder, beer, failures
        self.truth = read_saved_sorting(folder / "truth")
        self.sortings = {path.name: read_saved_sorting(path) for path in sorted(folder.glob("sortings/[!.]*"))}
        self.comparisons = {
            label: compare_sorter_to_beer(None, None, sorting, beer=beer) for label, sorting in self.sortings.items()
        }
        tables = ranking.performance_tables(self.comparisons)
        self._section = Section(tables, beer, self.comparisons, failures, facts, list(messages), is_hybrid=True)
        self.ranking = ranking.rank_sorters(tables) if tables else pd.DataFrame()
        self.performance = _performance_table(self._section).infer_objects()
        self.headline = ranking.state_conclusion(beer, tables, failures)
        self.facts = facts | ranking.describe_beer(beer) | ranking.describe_sorters(tables, failures)
        self.cautions = ranking.list_cautions(tables)

    @classmethod
    def load(cls, folder: PathLike) -> "BenchmarkResult":
        """Open a folder that `benchmark_sorters`, `save` or ``adswtteo benchmark`` wrote."""
        folder = existing_path(folder).resolve()
        stored = read_json(folder / _PARAMETERS)
        if "sorters" not in stored:
            raise ValueError(f"{folder} is no output of benchmark_sorters.")
        # Release 0.3 stored the reasons only in sorters.csv.
        failed = [label for label in stored["sorters"] if not (folder / "sortings" / label).exists()]
        failures = stored.get("failures", dict.fromkeys(failed, "See sorters.csv."))
        return cls(folder, load_beer(folder / "beer.npz"), failures, stored.get("facts", {}))

    def plot(self) -> Any:
        """Draw the error of each added unit against its signal-to-noise ratio, and return the figure."""
        return plot_error_vs_snr(self.comparisons or self.beer)

    def _repr_html_(self) -> str:
        return self._as_html(self.ranking)
