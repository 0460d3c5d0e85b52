"""``adswtteo beer``: from a recording and its ground truth to the best error that it allows."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.wording import count, describe_recording, spelling_options_as
from ..io.errors import absolute_path, existing_path
from ..workflows.results import saving_results
from . import options
from .options import PreprocessingOptions, SelectionOptions, flag, given_options
from .runner import show_summary, shown_warnings

# These arguments of `detect_juxta_spikes` are given by fields of `JuxtaOptions`.
_JUXTA_FIELDS = {
    "channel_id": "juxta_channel",
    "peak_sign": "juxta_sign",
    "detect_threshold": "juxta_threshold",
    "freq_min": "juxta_freq_min",
    "exclude_sweep_ms": "juxta_exclude_sweep_ms",
}


@dataclass(frozen=True)
class JuxtaOptions:
    """How a juxtacellular trace is read, and how its spikes are detected."""

    juxta_channel: Annotated[
        str | None,
        flag("--juxta-channel", "ID", "The channel of the juxtacellular trace. Without --truth, a channel of PATH."),
    ] = None
    juxta_dtype: Annotated[
        str | None, flag("--juxta-dtype", "TYPE", "The sample type of a raw trace. [default: uint16]")
    ] = None
    juxta_sampling_frequency: Annotated[
        float | None,
        flag("--juxta-sampling-frequency", "HZ", "The sampling rate of a raw trace. [default: the recording's]"),
    ] = None
    juxta_threshold: Annotated[
        float | None,
        flag("--juxta-threshold", "X", "The trace's threshold, in noise levels. [default: chosen from the data]"),
    ] = None
    juxta_sign: Annotated[str, flag("--juxta-sign", "SIGN", "The sign of the trace's spikes: auto, pos or neg.")] = (
        "auto"
    )
    juxta_freq_min: Annotated[
        float | None,
        flag("--juxta-freq-min", "HZ", "The cutoff of the trace's high-pass filter. [default: chosen from the data]"),
    ] = None
    juxta_exclude_sweep_ms: Annotated[
        float | None,
        flag("--juxta-exclude-sweep-ms", "MS", "The dead time after a spike. [default: chosen from the data]"),
    ] = None

    def detect(self, trace: BaseRecording, job_kwargs: dict[str, Any]) -> BaseSorting:
        from ..beer.juxta import detect_juxta_spikes

        arguments = {argument: getattr(self, name) for argument, name in _JUXTA_FIELDS.items()}
        with spelling_options_as({argument: f"--{name.replace('_', '-')}" for argument, name in _JUXTA_FIELDS.items()}):
            spikes = detect_juxta_spikes(trace, **arguments, job_kwargs=job_kwargs)
        if not spikes.count_total_num_spikes():
            raise ValueError("The juxtacellular trace has no spikes. Check --juxta-dtype, or set --juxta-threshold.")
        return spikes


@dataclass(frozen=True)
class EstimationOptions:
    """How BEER is estimated. Apart from ``detect_threshold``, these are arguments of `compute_beer`."""

    method: Annotated[
        str | None,
        flag("--method", "NAME", "A detect_peaks method that finds the candidate events. [default: a low threshold]"),
    ] = None
    detect_threshold: Annotated[
        float | None,
        flag("--detect-threshold", "X", "The events' threshold, in noise levels. [default: 4, or the method's own]"),
    ] = None
    peak_sign: Annotated[
        str, flag("--peak-sign", "SIGN", "The sign of the extracellular spikes: both, neg or pos.")
    ] = "both"
    radius_um: Annotated[
        float | None,
        flag("--radius-um", "UM", "How far a unit's events may lie from its channel. Needs a probe. [default: 50]"),
    ] = None
    tolerance_ms: Annotated[float, flag("--tolerance-ms", "MS", "How far a spike may lie from the true one.")] = 0.4
    max_lag_ms: Annotated[
        float, flag("--max-lag-ms", "MS", "How far a unit's peak may lie before or after its true times.")
    ] = 3.0
    classifier: Annotated[
        str, flag("--classifier", "NAME", "The classifier that learns the boundary: logistic or perceptron.")
    ] = "logistic"
    seed: Annotated[int, flag("--seed", "N", "The seed of the split into cross-validation folds.")] = 0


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
    good_only: options.GoodOnly = False,
    destination: options.OutputOptions,
    unit: Annotated[
        list[str] | None, flag("--unit", "ID", "Estimate only this true unit. Repeatable. [default: all]")
    ] = None,
    truth_kind: Annotated[
        str | None,
        flag("--truth-kind", "KIND", "What --truth holds: sorting, times or juxta. [default: by its format]"),
    ] = None,
    spike_table: options.SpikeTableOptions,
    juxta: JuxtaOptions,
    estimation: EstimationOptions,
    max_pictures: Annotated[
        int, typer.Option("--max-pictures", metavar="N", min=0, help="The number of units that the report draws.")
    ] = 20,
    selection: SelectionOptions,
    preprocessing: PreprocessingOptions,
    reader: options.ReaderOptions,
    jobs: options.JobOptions,
) -> None:
    """Estimate the best error that a recording allows for its true units, and judge sorters by it.

    Writes a folder with report.html, beer.csv, errors.csv, beer.npz for load_beer, parameters.json, and for sorters
    ranking.csv and sorters.csv. If you have no true spike times, use adswtteo benchmark.

    \b
    Examples:
      adswtteo beer my_recording --truth spikes.csv
      adswtteo beer run_g0 --truth true_sorting --sorting kilosort4 --sorting tridesclous2 --n-jobs 8
      adswtteo beer mydata.dat --sampling-frequency 20000 --num-channels 252 --dtype uint16 --probe mea.prb
      adswtteo beer tetrode.nwb --truth patch.raw --juxta-dtype float32 --juxta-sampling-frequency 50000
    """
    from ..beer.compute import compute_beer
    from ..beer.preparation import needs_band_pass
    from ..beer.results import conclusions
    from ..beer.results.ranking import Contest, Repeat
    from ..beer.sorters import check_labels, make_comparison
    from ..hybrid.make import WAVEFORM_ORIGIN
    from ..workflows import truth as truth_files
    from ..workflows.benchmark_result import count_unsorted, unsorted_shares, write_beer_outputs

    started = time.perf_counter()
    source = reader.open(path)
    recording, time_range, selected, selection_facts = selection.apply(source)
    if juxta != JuxtaOptions() or truth is None:
        truth_kind = truth_kind or "juxta"
    if truth is None:
        truth = truth_files.find_truth(path) if juxta.juxta_channel is None else path
    truth = existing_path(truth)
    kind = truth_files.kind_of_truth(truth, truth_kind)
    truth_options = given_options(spike_table)
    # The truth's table and a sorter's table seldom have the same columns, so the table options apply to only one.
    sorter_options = {} if kind == "times" else truth_options
    # The sortings are read before the long computation, so that one that does not fit is refused at once.
    sortings = truth_files.name_sortings(sorting or [])
    tested = {
        name: truth_files.read_tested_spikes(one, source, time_range, sorter_options) for name, one in sortings.items()
    }
    if good_only:
        check_labels(one for _, one in tested.values())

    output, inputs = destination.folder_for(path, "beer"), [path, reader.probe, truth, *sortings.values()]
    with saving_results(output, overwrite=destination.overwrite, inputs=inputs) as results:
        if kind == "juxta":
            truth_options = {name.removeprefix("juxta_"): value for name, value in given_options(juxta).items()}
            if truth.samefile(existing_path(path)):
                # The probe is not wired to the juxtacellular channel, so the file is opened again without the probe.
                trace = replace(reader, probe=None).open(path) if reader.probe else source
                recording = _without_channel(recording, juxta.juxta_channel, path)
            else:
                trace = truth_files.open_juxta_trace(truth, source, juxta.juxta_dtype, juxta.juxta_sampling_frequency)
            gt_sorting = juxta.detect(selection.cut(trace)[0], jobs.job_kwargs)
        else:
            gt_sorting = truth_files.read_true_spikes(truth, kind, source, time_range, truth_options)
        # Like compute_beer, the command takes the traces for filtered unless they show otherwise.
        if preprocessing.filtered or not needs_band_pass(recording):
            recording.annotate(is_filtered=True)
        recording, steps, step_facts = preprocessing.apply(recording)
        arguments = given_options(estimation)
        if "detect_threshold" in arguments:
            arguments["method_kwargs"] = {"detect_threshold": arguments.pop("detect_threshold")}
        result = compute_beer(recording, gt_sorting, unit_ids=unit or None, **arguments, job_kwargs=jobs.job_kwargs)
        comparisons = {}
        for name, (trains, whole) in tested.items():
            comparisons[name] = make_comparison(result, whole, trains, good_only=good_only)
            comparisons[name]._alignment.check(name)
        facts = {
            "recording": f"{path}: {describe_recording(recording)}",
            **selection_facts,
            **step_facts,
            "truth": f"{truth}: {truth_files.KINDS[kind]}, {count(int(result.summary['num_spikes'].sum()), 'spike')}",
        }
        is_hybrid = WAVEFORM_ORIGIN in gt_sorting.get_annotation_keys()
        unsorted = count_unsorted(recording, comparisons, jobs.job_kwargs)
        contest = Contest(
            [Repeat(result, comparisons)],
            unsorted_shares=unsorted_shares(unsorted),
            unsorted_counts=unsorted,
            recording=recording,
            facts=facts,
            warnings=shown_warnings(),
            is_hybrid=is_hybrid,
        )
        result.save(results.folder / "beer.npz")
        write_beer_outputs(results, contest, f"BEER: {absolute_path(path).name}", max_pictures, not jobs.quiet)
        used = {
            "recording": {"path": path, "options": given_options(reader)},
            **selected,
            **steps,
            "truth": {"path": truth, "kind": kind, "options": truth_options},
            "sortings": sortings,
            "sorters": contest.sorter_info,
        }
        results.write_parameters("beer", {**used, "unit_ids": unit or None, **result.params, "n_jobs": jobs.n_jobs})

    headline = (
        f"Estimated BEER for {count(len(result.unit_ids), 'true unit')} in {time.perf_counter() - started:.1f} s."
    )
    if comparisons:
        headline = f"{conclusions.state_conclusion(contest)} {headline}"
    facts |= conclusions.describe_beer(contest) | conclusions.describe_sorters(contest)
    show_summary(headline, facts | {"output": results.describe()}, conclusions.list_cautions(contest))


def _without_channel(recording: BaseRecording, channel_id: str | None, path: Path) -> BaseRecording:
    others = [one for one in recording.channel_ids.tolist() if str(one) != channel_id]
    if channel_id is None or not others:
        raise ValueError(
            f"Name one of several channels of {path} with --juxta-channel, or give another file as --truth."
        )
    return recording.select_channels(others)
