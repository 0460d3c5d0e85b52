"""``adswtteo beer``: from a recording and its ground truth to the best error that it allows."""

import json
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from spikeinterface.core import BaseSorting

from .._core.wording import count, describe_recording
from ..io.errors import absolute_path
from ..io.spikes import read_spikes
from ..workflows.results import saving_results
from . import beer_truth, options
from .options import PreprocessingOptions, SelectionOptions, flag, given_options
from .runner import shown_warnings


def beer(
    path: options.RecordingPath,
    *,
    truth: Annotated[
        Path | None,
        flag(
            "--truth",
            "PATH",
            "The true spikes: a sorting, a file of spike times or a juxtacellular trace. "
            "[default: NAME/NAME.juxta.dat]",
        ),
    ] = None,
    sorting: Annotated[
        list[Path] | None,
        flag("--sorting", "PATH", "A sorter's output, or a file of spike times, to judge. Repeatable."),
    ] = None,
    destination: options.OutputOptions,
    unit: Annotated[
        list[str] | None, flag("--unit", "ID", "Estimate only this true unit. Repeatable. [default: all]")
    ] = None,
    truth_kind: Annotated[
        str | None,
        flag("--truth-kind", "KIND", "What --truth holds: sorting, times or juxta. [default: judged from the file]"),
    ] = None,
    spike_table: options.SpikeTableOptions,
    juxta: beer_truth.JuxtaOptions,
    method: Annotated[
        str | None,
        flag("--method", "NAME", "A detect_peaks method that finds the candidate events. [default: a low threshold]"),
    ] = None,
    detect_threshold: Annotated[
        float | None,
        flag("--detect-threshold", "X", "The events' threshold, in noise levels. [default: 4, or the method's own]"),
    ] = None,
    peak_sign: Annotated[
        str, flag("--peak-sign", "SIGN", "The sign of the extracellular spikes: both, neg or pos.")
    ] = "both",
    radius_um: Annotated[
        float | None,
        flag("--radius-um", "UM", "How far a unit's events may lie from its channel. Needs a probe. [default: 50]"),
    ] = None,
    tolerance_ms: Annotated[float, flag("--tolerance-ms", "MS", "How far a spike may lie from the true one.")] = 0.4,
    max_lag_ms: Annotated[
        float, flag("--max-lag-ms", "MS", "How far a unit's peak may lie before or after its true times.")
    ] = 3.0,
    classifier: Annotated[
        str, flag("--classifier", "NAME", "The classifier that learns the boundary: logistic or perceptron.")
    ] = "logistic",
    seed: Annotated[int, flag("--seed", "N", "The seed of the split into cross-validation folds.")] = 0,
    max_pictures: Annotated[
        int, typer.Option("--max-pictures", metavar="N", min=0, help="The number of units that the report draws.")
    ] = 20,
    selection: SelectionOptions,
    preprocessing: PreprocessingOptions,
    reader: options.ReaderOptions,
    jobs: options.JobOptions,
) -> None:
    """Estimate the best error that a recording allows for its true units, and judge sorters by it.

    Writes a folder with report.html, beer.csv, errors.csv, beer.npz for load_beer, parameters.json, and sorters.csv
    if there are sorters. If you have no true spike times, use adswtteo benchmark.

    \b
    Examples:
      adswtteo beer my_recording --truth spikes.csv
      adswtteo beer run_g0 --truth true_sorting --sorting kilosort4 --sorting tridesclous2 --n-jobs 8
      adswtteo beer mydata.dat --sampling-frequency 20000 --num-channels 252 --dtype uint16 --probe mea.prb
      adswtteo beer tetrode.nwb --truth patch.raw --juxta-dtype float32 --juxta-sampling-frequency 50000
    """
    from ..beer.compute import compute_beer
    from ..beer.results.comparison import BeerComparison
    from ..beer.results.ranking import performance_tables, state_conclusion
    from ..hybrid.make import WAVEFORM_ORIGIN
    from ..plots.beer_report import Section
    from ..workflows.benchmark import write_beer_outputs
    from .beer_outputs import show_findings
    from .beer_time_range import cut_sorting, cut_truth

    started = time.perf_counter()
    job_kwargs = jobs.job_kwargs
    times_options = given_options(spike_table)
    source = reader.open(path)
    options.check_radius(radius_um, source, path)
    selected = selection.apply(source)
    truth = beer_truth.find_truth(path, truth, juxta)
    kind = beer_truth.kind_of_truth(truth, truth_kind, juxta, source.get_total_samples() / source.sampling_frequency)
    sorting_paths = _name_sortings(sorting or [])
    # The truth's table and a sorter's table seldom have the same columns, so the table options apply to only one.
    sorters_options = {} if kind == "times" else times_options
    # The sortings are read before the long computation, so that one that does not fit is refused at once.
    tested = {}
    for name, one in sorting_paths.items():
        spikes = read_spikes(one, source, **sorters_options)
        tested[name] = cut_sorting(spikes, source, selected.time_range, name=str(one)), _run_time_s(one, spikes)

    output, inputs = destination.folder_for(path, "beer"), [path, reader.probe, truth, *sorting_paths.values()]
    with saving_results(output, overwrite=destination.overwrite, inputs=inputs) as results:
        recording, is_hybrid = selected.recording, False
        if kind != "juxta":
            gt_sorting = beer_truth.read_true_spikes(truth, kind, source, times_options)
            is_hybrid = WAVEFORM_ORIGIN in gt_sorting.get_annotation_keys()
            gt_sorting = cut_truth(gt_sorting, source, selected.time_range)
        elif truth.resolve() == path.expanduser().resolve():
            # The probe is not wired to the juxtacellular channel, so the file is opened again without the probe.
            whole = source if reader.probe is None else replace(reader, probe=None).open(path)
            whole, _ = selection.cut(whole)
            gt_sorting, recording = beer_truth.open_own_channel(path, whole, recording, juxta, job_kwargs)
        else:
            gt_sorting = beer_truth.detect_true_spikes(truth, source, selection, juxta, job_kwargs)
        # Like compute_beer, the command takes the traces for filtered unless they show otherwise.
        recording.annotate(is_filtered=True)
        recording, steps, step_facts = preprocessing.apply(recording)
        result = compute_beer(
            recording,
            gt_sorting,
            unit_ids=unit or None,
            method=method,
            method_kwargs=None if detect_threshold is None else {"detect_threshold": detect_threshold},
            peak_sign=peak_sign,
            radius_um=radius_um,
            tolerance_ms=tolerance_ms,
            max_lag_ms=max_lag_ms,
            classifier=classifier,
            seed=seed,
            job_kwargs=job_kwargs,
        )
        comparisons = {
            name: BeerComparison(result, trains, {}, run_time_s=run_time_s)
            for name, (trains, run_time_s) in tested.items()
        }
        facts = {
            "recording": f"{path}: {describe_recording(recording)}",
            **selected.facts,
            **step_facts,
            "truth": f"{truth}: {beer_truth.KINDS[kind]}, {count(int(result.summary['num_spikes'].sum()), 'spike')}",
        }
        tables = performance_tables(comparisons)
        section = Section(tables, result, comparisons, facts=facts, warnings=shown_warnings(), is_hybrid=is_hybrid)
        title = f"BEER: {absolute_path(path).name}"
        write_beer_outputs(results, section, title, max_pictures, not jobs.quiet)
        used = {
            "recording": {"path": path, "options": given_options(reader)},
            **selected.parameters,
            **steps,
            "truth": {
                "path": truth,
                "kind": kind,
                "options": juxta.as_parameters() if kind == "juxta" else times_options,
            },
            "sortings": sorting_paths,
        }
        results.write_parameters("beer", {**used, "unit_ids": unit or None, **result.params, "n_jobs": jobs.n_jobs})

    headline = (
        f"Estimated BEER for {count(len(result.unit_ids), 'true unit')} in {time.perf_counter() - started:.1f} s."
    )
    show_findings(f"{headline} {state_conclusion(result, tables, {})}" if tables else headline, results, section)


def _run_time_s(path: Path, sorting: BaseSorting) -> float:
    """Return the run time from the log in a folder of SpikeInterface's ``run_sorter``, or from the Sorting, or NaN."""
    from ..beer.sorters import logged_run_time_s

    with suppress(OSError, ValueError, KeyError, TypeError):
        return float(json.loads((path.expanduser() / "spikeinterface_log.json").read_bytes())["run_time"])
    return logged_run_time_s(sorting)


def _name_sortings(paths: list[Path]) -> dict[str, Path]:
    """Name each sorting by the shortest ending of its path that no other sorting has."""
    distinct = {path.expanduser().resolve(): path for path in paths}
    named = {}
    for whole, path in distinct.items():
        endings = (whole.parts[-length:] for length in range(1, len(whole.parts) + 1))
        own = next(end for end in endings if sum(other.parts[-len(end) :] == end for other in distinct) == 1)
        named[Path(*own).as_posix()] = path
    return named
