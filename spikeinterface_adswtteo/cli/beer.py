"""``adswtteo beer``: from a recording and its ground truth to the best error that it allows."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._core.outputs import atomic_folder
from .._core.wording import count, describe_recording
from .._signal.sampling import segment_lengths
from ..io.spikes import read_spikes
from . import options
from .console import show_summary, shown_warnings
from .provenance import write_parameters
from .traces import prepare_traces

if TYPE_CHECKING:
    from spikeinterface.core import BaseRecording

    from ..beer.truth import Trains


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


def beer(
    path: options.RecordingPath,
    truth: Annotated[
        Path | None,
        _option(
            "--truth", "PATH", "A Sorting, a spike-time file or a juxtacellular trace. [default: NAME/NAME.juxta.dat]"
        ),
    ] = None,
    sorting: Annotated[
        list[Path] | None,
        _option("--sorting", "PATH", "A sorter's output, or a spike-time file, to judge. Repeatable."),
    ] = None,
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    unit: Annotated[
        list[str] | None, _option("--unit", "ID", "A true unit to estimate. Repeatable. [default: all]")
    ] = None,
    truth_kind: Annotated[
        str | None, _option("--truth-kind", "KIND", "sorting, times or juxta, where the file does not tell it.")
    ] = None,
    time_unit: Annotated[
        str | None, _option("--time-unit", "UNIT", "Of the spike times: samples, h, min, s, ms, us or ns.")
    ] = None,
    time_column: Annotated[
        str | None, _option("--time-column", "NAME", "The column of times, or its number from 0.")
    ] = None,
    unit_column: Annotated[
        str | None, _option("--unit-column", "NAME", "The column of units, its number, or none.")
    ] = None,
    decimal: Annotated[str | None, _option("--decimal", "MARK", "The decimal mark of a text file.")] = None,
    layout: Annotated[
        str | None, _option("--layout", "NAME", "Of a table: row_per_spike, column_per_unit or row_per_unit.")
    ] = None,
    juxta_channel: Annotated[
        str | None, _option("--juxta-channel", "ID", "The trace's channel; without --truth, a channel of PATH.")
    ] = None,
    juxta_dtype: Annotated[str | None, _option("--juxta-dtype", "TYPE", "Of a raw trace. [default: uint16]")] = None,
    juxta_sampling_frequency: Annotated[
        float | None, _option("--juxta-sampling-frequency", "HZ", "Of a raw trace. [default: the recording's]")
    ] = None,
    juxta_threshold: Annotated[
        float | None, _option("--juxta-threshold", "X", "In noise levels. [default: on the plateau of the count]")
    ] = None,
    juxta_sign: Annotated[str, _option("--juxta-sign", "SIGN", "Of the trace's spikes: auto, pos or neg.")] = "auto",
    juxta_freq_min: Annotated[
        float | None, _option("--juxta-freq-min", "HZ", "The trace's high-pass. [default: chosen from the data]")
    ] = None,
    juxta_exclude_sweep_ms: Annotated[
        float | None,
        _option("--juxta-exclude-sweep-ms", "MS", "The trace's dead time. [default: chosen from the data]"),
    ] = None,
    method: Annotated[
        str | None, _option("--method", "NAME", "A detect_peaks method for the events. [default: a low threshold]")
    ] = None,
    detect_threshold: Annotated[
        float | None,
        _option("--detect-threshold", "X", "Of the events, in noise levels. [default: 4, or the method's]"),
    ] = None,
    peak_sign: Annotated[
        str, _option("--peak-sign", "SIGN", "Of the extracellular spikes: both, neg or pos.")
    ] = "both",
    radius_um: Annotated[
        float | None, _option("--radius-um", "UM", "A unit's events lie this near it. Needs a probe. [default: 50]")
    ] = None,
    tolerance_ms: Annotated[float, _option("--tolerance-ms", "MS", "How far a spike may lie from the true one.")] = 0.4,
    max_lag_ms: Annotated[float, _option("--max-lag-ms", "MS", "The largest lag of the true times, either way.")] = 3.0,
    classifier: Annotated[str, _option("--classifier", "NAME", "logistic or perceptron.")] = "logistic",
    seed: Annotated[int, _option("--seed", "N", "Decides the two halves.")] = 0,
    max_pictures: Annotated[
        int, typer.Option("--max-pictures", metavar="N", min=0, help="Units that the report draws, the worst first.")
    ] = 20,
    filtered: Annotated[
        bool | None,
        typer.Option(
            "--filtered/--unfiltered",
            help="Whether the data is band-passed already. [default: yes, unless slow waves dominate it]",
            show_default=False,
        ),
    ] = None,
    freq_min: Annotated[
        float | None, _option("--freq-min", "HZ", "Lower edge of the band-pass. [default: 300]")
    ] = None,
    freq_max: options.FreqMax = None,
    reference: options.Reference = None,
    format: options.Format = None,
    stream: options.Stream = None,
    probe: options.Probe = None,
    reader_option: options.ReaderOptions = None,
    sampling_frequency: options.SamplingFrequency = None,
    num_channels: options.NumChannels = None,
    dtype: options.Dtype = None,
    n_jobs: options.NJobs = 1,
    quiet: options.Quiet = False,
) -> None:
    """Estimate the best error that a recording allows for its true units, and judge sorters by it.

    Writes a folder with report.html, beer.csv, errors.csv, beer.npz for load_beer, parameters.json, and sorters.csv
    if there are sorters.

    \b
    Examples:
      adswtteo beer my_recording --truth spikes.csv
      adswtteo beer run_g0 --truth true_sorting --sorting kilosort4 --sorting tridesclous2 --n-jobs 8
      adswtteo beer mydata.dat --sampling-frequency 20000 --num-channels 252 --dtype uint16 --probe mea.prb
      adswtteo beer tetrode.nwb --truth patch.raw --juxta-dtype float32 --juxta-sampling-frequency 50000
    """
    from ..beer.compute import compute_beer, needs_bandpass
    from ..beer.results.comparison import BeerComparison
    from . import beer_outputs, beer_truth

    started = time.perf_counter()
    job_kwargs = options.job_kwargs_from(n_jobs, quiet)
    juxta = beer_truth.JuxtaOptions(
        juxta_channel,
        juxta_dtype,
        juxta_sampling_frequency,
        juxta_threshold,
        juxta_freq_min,
        juxta_exclude_sweep_ms,
        juxta_sign,
    )
    times_options = {
        "time_unit": time_unit,
        "time_column": time_column,
        "unit_column": unit_column,
        "decimal": decimal,
        "layout": layout,
    }
    how_to_read = options.how_to_read(format, stream, probe, reader_option, sampling_frequency, num_channels, dtype)
    source = options.open_recording(path, **how_to_read)
    options.check_radius(radius_um, source, path)
    truth = beer_truth.find_truth(path, truth, juxta)
    kind = beer_truth.kind_of_truth(truth, truth_kind, juxta, source.get_total_samples() / source.sampling_frequency)
    sorting_paths = _name_sortings(sorting or [])
    # A sorter's table seldom has the columns of the truth's, so the flags go to one or the other.
    sorters_options = {} if kind == "times" else times_options
    tested = {name: _open_sorting(one, source, sorters_options) for name, one in sorting_paths.items()}

    output = options.output_folder(output, path, "beer")
    with atomic_folder(output, overwrite=overwrite, inputs=[path, probe, truth, *sorting_paths.values()]) as folder:
        if kind == "juxta" and truth.resolve() == path.expanduser().resolve():
            # The probe is not wired to the juxtacellular channel, and so has left it out.
            whole = source if probe is None else options.open_recording(path, **how_to_read | {"probe": None})
            gt_sorting, source = beer_truth.open_own_channel(path, whole, source, juxta, job_kwargs)
        else:
            gt_sorting = beer_truth.open_truth(truth, kind, source, times_options, juxta, job_kwargs)
        if filtered is None and freq_min is None and freq_max is None:
            filtered = not needs_bandpass(source)
        band: dict[str, Any] = {"freq_min": 300.0 if freq_min is None else freq_min, "freq_max": freq_max}
        recording, steps, step_facts = prepare_traces(source, filtered=filtered, **band, reference=reference)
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
        comparisons = {name: BeerComparison(result, trains, {}) for name, trains in tested.items()}
        facts = {
            "recording": f"{path}: {describe_recording(source)}",
            **step_facts,
            "truth": f"{truth}: {beer_truth.KINDS[kind]}, {count(int(result.summary['num_spikes'].sum()), 'spike')}",
        }
        warned = {f"warning {number}": line for number, line in enumerate(shown_warnings, 1)}
        findings = beer_outputs.write_results(
            folder, path.resolve().name, facts | warned, result, comparisons, max_pictures, quiet
        )
        used = {
            "recording": {"path": path, "options": _given(how_to_read)},
            **steps,
            "truth": {
                "path": truth,
                "kind": kind,
                "options": _given(vars(juxta) if kind == "juxta" else times_options),
            },
            "sortings": sorting_paths,
        }
        write_parameters(folder, "beer", {**used, "unit_ids": unit or None, **result.params, "n_jobs": n_jobs})
        written = sorted((file.name for file in folder.iterdir()), key=lambda name: (name != "report.html", name))

    show_summary(
        f"Estimated BEER for {count(len(result.unit_ids), 'true unit')} in {time.perf_counter() - started:.1f} s.",
        facts | findings | {"output": f"{output} ({', '.join(written)})"},
    )


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _name_sortings(paths: list[Path]) -> dict[str, Path]:
    """Name each by the fewest last parts of its path that tell it from the others."""
    distinct = {path.expanduser().resolve(): path for path in paths}
    named = {}
    for whole, path in distinct.items():
        endings = (whole.parts[-length:] for length in range(1, len(whole.parts) + 1))
        own = next(end for end in endings if sum(other.parts[-len(end) :] == end for other in distinct) == 1)
        named[Path(*own).as_posix()] = path
    return named


def _open_sorting(path: Path, recording: "BaseRecording", table_options: dict[str, Any]) -> "Trains":
    """Read a sorter's spikes before the long computation, so that any that do not fit are refused at once."""
    from ..beer.truth import sorted_trains

    tested = read_spikes(path, recording, **table_options)
    return sorted_trains(tested, recording.sampling_frequency, segment_lengths(recording), name=str(path))
