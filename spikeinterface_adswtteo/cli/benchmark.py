"""``adswtteo benchmark``: add known spikes to a recording, run sorters on it, and judge them by BEER."""

import shlex
import warnings
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.wording import AdswtteoWarning, SignalWarning, count, describe_recording
from ..io.errors import absolute_path
from ..preprocessing.chain import is_band_passed
from ..workflows.results import Results, saving_results
from . import options
from .options import PreprocessingOptions, SelectionOptions, flag, given_options
from .runner import show_summary, shown_warnings

if TYPE_CHECKING:
    from ..hybrid.sorter_choice import SorterPlan
    from ..plots.beer_report import Section
    from .benchmark_folder import WorkFolder

_WAVEFORM_ORIGINS = {"recording": "averages of the recording's own large spikes", "simulation": "simulated"}


@dataclass(frozen=True)
class HybridOptions:
    """Which units are added. These are arguments of `make_hybrid`."""

    num_units: Annotated[
        int | None, flag("--num-units", "N", "The number of units to add. [default: channels + 2, at most 20]")
    ] = None
    snr: Annotated[
        tuple[float, float], flag("--snr", "LOW HIGH", "The sizes of the smallest and largest unit, in noise levels.")
    ] = (4.0, 14.0)
    firing_rate_hz: Annotated[float, flag("--firing-rate-hz", "HZ", "The firing rate of each added unit.")] = 5.0
    seed: Annotated[int, flag("--seed", "N", "The seed of the added spikes, and of sorters that have none.")] = 0


class Hybrid(NamedTuple):
    recording: BaseRecording
    truth: BaseSorting
    parameters: dict[str, Any]  # How it was made, as parameters.json records it.
    facts: dict[str, str]  # How it was made, as the summary and the report describe it.


def benchmark(
    path: options.RecordingPath,
    *,
    sorter: Annotated[
        list[str] | None,
        flag("--sorter", "NAME", "A sorter to run, or LABEL=NAME. Repeatable. [default: SpikeInterface's own]"),
    ] = None,
    sorter_option: Annotated[
        list[str] | None,
        flag("--sorter-option", "NAME.KEY=VALUE", "A sorter's parameter, as in simple.detect_threshold=4. Repeatable."),
    ] = None,
    export_only: Annotated[
        bool, typer.Option("--export-only", help="Only write the hybrid and its truth, for a sorter to run elsewhere.")
    ] = False,
    destination: options.OutputOptions,
    added: HybridOptions,
    max_pictures: Annotated[
        int, typer.Option("--max-pictures", metavar="N", min=0, help="The number of units that the report draws.")
    ] = 6,
    selection: SelectionOptions,
    preprocessing: PreprocessingOptions,
    reader: options.ReaderOptions,
    jobs: options.JobOptions,
) -> None:
    """Find out which sorter is best on a recording that has no ground truth.

    Adds units with known spike times to the recording, runs the sorters on this hybrid, and compares their errors on
    the added units with BEER and the floor. Writes a folder with report.html, sorters.csv, the other files of
    `adswtteo beer`, the truth, and each sorter's output and log. An interrupted run continues when you repeat it.

    The sorters get the traces as they are in the file. With --freq-min, --freq-max or --reference, the recording is
    preprocessed first, and the spikes are added to the result.

    \b
    Examples:
      adswtteo benchmark my_recording --end-s 300
      adswtteo benchmark tetrode.nwb --probe tetrodes --sorter simple --sorter tridesclous2
      adswtteo benchmark run_g0 --sorter simple --sorter low=simple --sorter-option low.detect_threshold=4
      adswtteo benchmark run_g0 --export-only
    """
    from ..beer.results.ranking import state_conclusion
    from ..hybrid.sorter_choice import plan_sorters
    from ..hybrid.sorter_input import check_geometry
    from .beer_outputs import show_findings, write_outputs
    from .benchmark_folder import save_hybrid, working_beside

    if export_only and (sorter or sorter_option):
        raise ValueError("--export-only runs no sorter, so it cannot be combined with --sorter or --sorter-option.")
    selected = selection.apply(reader.open(path))
    plans = []
    if not export_only:
        pairs = options.parse_pairs("--sorter-option", sorter_option, has_dotted_keys=True)
        rate = selected.recording.sampling_frequency
        plans = plan_sorters(sorter or [], pairs, sampling_frequency=rate, seed=added.seed)
        check_geometry(selected.recording)

    output, inputs = destination.folder_for(path, "benchmark"), [path, reader.probe]
    with saving_results(output, overwrite=destination.overwrite, inputs=inputs) as results:
        hybrid = _make_hybrid(selected.recording, preprocessing, added)
        facts = {"recording": f"{path}: {describe_recording(hybrid.recording)}", **selected.facts, **hybrid.facts}
        used = {"recording": {"path": path, "options": given_options(reader)}, **selected.parameters}
        used |= {**hybrid.parameters, "n_jobs": jobs.n_jobs}
        if export_only:
            save_hybrid(results.folder, hybrid.recording, hybrid.truth, jobs.job_kwargs)
            results.write_parameters("benchmark", used)
        else:
            with working_beside(
                output, hybrid.recording, hybrid.truth, overwrite=destination.overwrite, inputs=inputs
            ) as work:
                failures = _run_sorters(work, plans, hybrid, jobs)
                labels = [plan.label for plan in plans if plan.label not in failures]
                section = _judge(work, labels, failures, hybrid, facts, jobs)
                title = f"Sorter benchmark: {absolute_path(path).name}"
                write_outputs(results, section, title=title, max_pictures=max_pictures, progress_bar=not jobs.quiet)
                assert section.beer is not None
                sorters = {plan.label: {"sorter_name": plan.sorter_name, "params": plan.params} for plan in plans}
                results.write_parameters("benchmark", {**used, "sorters": sorters, "beer": section.beer.params})
                work.copy_results(results.folder)

    if export_only:
        _show_export(results, hybrid, facts)
        return
    show_findings(state_conclusion(section.beer, section.tables, failures), results, section)
    if not labels:
        raise typer.Exit(1)


def _make_hybrid(recording: BaseRecording, preprocessing: PreprocessingOptions, added: HybridOptions) -> Hybrid:
    """Preprocess only if the user asks for it, because each sorter has its own filters. Then add the units."""
    from ..hybrid.make import WAVEFORM_ORIGIN, make_hybrid

    steps: dict[str, Any] = {}
    facts: dict[str, str] = {}
    if preprocessing.filtered or preprocessing.band or preprocessing.has_reference:
        recording, steps, facts = preprocessing.apply(recording)
        recording.annotate(is_filtered=True)
    elif preprocessing.filtered is False:
        recording.annotate(is_filtered=False)
    hybrid, truth = make_hybrid(recording, **asdict(added))

    snrs = truth.get_property("snr")
    sizes = f"{snrs[0]:g} to {snrs[-1]:g}" if snrs[0] < snrs[-1] else f"{snrs[0]:g}"
    num_spikes = count(truth.count_total_num_spikes(), "spike")
    facts["added"] = f"{count(len(snrs), 'unit')} of {sizes} noise levels, with {num_spikes}"
    facts["waveforms"] = _WAVEFORM_ORIGINS[truth.get_annotation(WAVEFORM_ORIGIN)]
    if recording.get_num_channels() == 1 and truth.get_annotation(WAVEFORM_ORIGIN) == "recording":
        warnings.warn(
            "On a single channel the added units cannot be moved, so they differ from the recording's own neurons only "
            "in size. Expect high errors, also for BEER and the floor.",
            SignalWarning,
            stacklevel=1,
        )
    if num_positive := int((truth.get_property("peak_sign") == "pos").sum()):
        warnings.warn(
            f"The largest peak is positive in {num_positive} of the {len(snrs)} added units, as in the recording's "
            "own large spikes. Most sorters look only for negative peaks unless a parameter such as peak_sign says "
            "otherwise.",
            SignalWarning,
            stacklevel=1,
        )
    return Hybrid(hybrid, truth, {**steps, "hybrid": asdict(added) | {"num_units": len(snrs)}}, facts)


def _run_sorters(
    work: "WorkFolder", plans: "list[SorterPlan]", hybrid: Hybrid, jobs: options.JobOptions
) -> dict[str, str]:
    """Run the sorters that have not finished yet, and return the reason for each one that failed."""
    from ..hybrid.sorter_process import SorterError

    work.save_hybrid(hybrid.recording, hybrid.truth, jobs.job_kwargs)
    failures = {}
    for number, plan in enumerate(plans, 1):
        is_finished = work.is_finished(plan)
        if not jobs.quiet:
            action = "Reusing the earlier output of" if is_finished else "Running"
            typer.echo(f"{action} {plan.label} ({number} of {len(plans)}).", err=True)
        try:
            if not is_finished:
                work.run_sorter(plan, hybrid.truth.get_property("main_channel_id").tolist(), jobs.n_jobs)
        except SorterError as error:
            failures[plan.label] = f"{str(error).rstrip('.')}. See logs/{plan.label}.log in the output."
            warnings.warn(f"The sorter {plan.label} failed, and the run goes on.", AdswtteoWarning, stacklevel=1)
    return failures


def _judge(
    work: "WorkFolder",
    labels: list[str],
    failures: dict[str, str],
    hybrid: Hybrid,
    facts: dict[str, str],
    jobs: options.JobOptions,
) -> "Section":
    """Compute BEER in the band in which the units' sizes were set, and compare each sorter with it."""
    from ..beer.compute import compute_beer
    from ..beer.results.ranking import performance_tables
    from ..beer.sorters import compare_sorter_to_beer
    from ..plots.beer_report import Section
    from ..preprocessing.bandpass import fast_bandpass

    recording = work.read_hybrid()
    recording = recording if is_band_passed(recording) else fast_bandpass(recording)
    beer = compute_beer(recording, hybrid.truth, job_kwargs=jobs.job_kwargs)
    comparisons = {label: compare_sorter_to_beer(None, None, work.read_sorting(label), beer=beer) for label in labels}
    tables = performance_tables(comparisons)
    return Section(tables, beer, comparisons, failures, facts=facts, warnings=shown_warnings(), is_hybrid=True)


def _show_export(results: Results, hybrid: Hybrid, facts: dict[str, str]) -> None:
    from .benchmark_folder import HYBRID, TRUTH

    folder, recording = results.destination, hybrid.recording
    traces = f"{folder / HYBRID / 'traces_cached_seg0.raw'}: {recording.get_dtype()}, channels interleaved, no header"
    if recording.get_num_segments() > 1:
        traces += ", and one such file for each further segment"
    band = "--filtered" if is_band_passed(recording) else "--unfiltered"
    command = shlex.join(["adswtteo", "beer", str(folder / HYBRID), "--truth", str(folder / TRUTH), band])
    show_summary(
        "Exported the hybrid recording and its true spikes.",
        {**facts, "traces": traces, "output": results.describe()},
        [f"Sort the traces, and then judge the result with: {command} --sorting SORTER_OUTPUT"],
    )
