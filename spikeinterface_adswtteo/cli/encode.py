"""``adswtteo encode``: encode a recording, trials or a sorter's output as spike trains."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.checks import check_choice, check_number
from .._core.outputs import MANIFEST_NAME
from .._core.wording import count, describe_recording, spelling_options_as
from ..encoding.bsa.encode import bsa_encode
from ..encoding.export import save_with_tables, to_spike_counts
from ..encoding.poisson.encode import poisson_encode
from ..encoding.reuse import encode_like
from ..encoding.source import recording_of_trials
from ..encoding.stored import ANNOTATION, SNR, describe_encoder, find_encoding
from ..io.sortings.read import read_sorting
from ..io.spikes import kind_of_spikes, read_spikes
from ..preprocessing.bandpass import fast_bandpass
from ..workflows.results import saving_results
from . import options
from .options import SelectionOptions, flag, given_options
from .runner import show_summary

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".mat", ".npy", ".npz", ".xlsx")
_MAX_DECIMATION, _MAX_INTERPOLATION = 10_000, 256  # SpikeInterface's ``resample`` cannot reduce a rate by more.


def encode(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A recording, trials, a sorting or spike times.")],
    *,
    method: Annotated[str | None, flag("--method", "NAME", "The encoder: bsa or poisson. [default: bsa]")] = None,
    like: Annotated[Path | None, flag("--like", "FOLDER", "Preprocess and encode as this earlier output did.")] = None,
    destination: options.OutputOptions,
    value_range: Annotated[
        tuple[float, float] | None,
        flag("--value-range", "LOW HIGH", "The range to encode, in the file's units. [default: each channel's own]"),
    ] = None,
    target_snr_db: Annotated[float | None, flag("--target-snr-db", "DB", "BSA: the SNR to reach.")] = None,
    rule: Annotated[str | None, flag("--rule", "NAME", "BSA: ratio or difference. [default: chosen]")] = None,
    kernel: Annotated[str | None, flag("--kernel", "NAME", "BSA: boxcar or lowpass. [default: chosen]")] = None,
    num_taps: Annotated[int | None, flag("--num-taps", "N", "BSA: the kernel's length. [default: chosen]")] = None,
    threshold: Annotated[float | None, flag("--threshold", "X", "BSA: the rule's threshold. [default: chosen]")] = None,
    pad_ends: Annotated[bool, typer.Option(help="BSA: also encode the ends of each segment.")] = True,
    max_rate_hz: Annotated[
        float | None,
        flag("--max-rate-hz", "HZ", "Poisson: the rate at the top of the range. [default: 100; a sorting's own]"),
    ] = None,
    interval_ms: Annotated[float | None, flag("--interval-ms", "MS", "Poisson: average the signal this long.")] = None,
    refractory_ms: Annotated[float | None, flag("--refractory-ms", "MS", "Poisson: the refractory period.")] = None,
    seed: Annotated[int | None, flag("--seed", "N", "Poisson: the seed. [default: drawn and recorded]")] = None,
    output_frequency: Annotated[float | None, flag("--output-frequency", "HZ", "The spikes' sampling rate.")] = None,
    bin_ms: Annotated[float | None, flag("--bin-ms", "MS", "Sorting: the bin width of its rates. [default: 5]")] = None,
    smoothing_ms: Annotated[float | None, flag("--smoothing-ms", "MS", "Sorting: the smoothing. [default: 50]")] = None,
    duration_s: Annotated[float | None, flag("--duration-s", "S", "Sorting: its duration, if unknown.")] = None,
    time_axis: Annotated[int | None, flag("--time-axis", "N", "Trials: 2 if the samples come last, as in MNE.")] = None,
    spikes: Annotated[bool, typer.Option("--spikes", help="Read PATH as spikes, if it could also be traces.")] = False,
    spike_table: options.SpikeTableOptions,
    resample_rate: Annotated[float | None, flag("--resample-rate", "HZ", "Recording: resample it first.")] = None,
    freq_min: Annotated[float | None, flag("--freq-min", "HZ", "Recording: a band-pass filter's lower edge.")] = None,
    freq_max: Annotated[float | None, flag("--freq-max", "HZ", "Recording: the filter's upper edge.")] = None,
    selection: SelectionOptions,
    reader: options.ReaderOptions,
    spikes_csv: Annotated[bool, typer.Option("--spikes-csv", help="Also list every spike in spikes.csv.")] = False,
    counts_npy: Annotated[bool, typer.Option("--counts-npy", help="Also write the counts to counts.npy.")] = False,
    counts_bin_ms: Annotated[float | None, flag("--counts-bin-ms", "MS", "The time step of counts.npy.")] = None,
    causal: Annotated[bool, typer.Option("--causal", help="Delay counts.npy by the spikes' look-ahead.")] = False,
    max_spikes: Annotated[int | None, flag("--max-spikes", "N", "Refuse a larger result. [default: 500000000]")] = None,
    jobs: options.JobOptions,
) -> None:
    """Encode a recording, trials, or a sorting's firing rates as spikes.

    The output folder holds a Sorting for spikeinterface.load and spikeinterface_adswtteo.decode, units.csv,
    parameters.json and encoding.png. A .npy file with three axes is read as (trials, samples, channels).
    A sorter's folder is read as the sorting, unless an option for recordings is given. A vendor's file with both units
    and traces is read as the traces, unless --spikes is given.

    \b
    Examples:
      adswtteo encode train.vhdr --freq-min 1 --freq-max 40 --target-snr-db 25
      adswtteo encode test.vhdr --like train_encode
      adswtteo encode trials.npy --sampling-frequency 250 --target-snr-db 25 --counts-npy
      adswtteo encode my_open_ephys_folder --resample-rate 1000 --rule ratio --kernel boxcar
      adswtteo encode kilosort_output --method poisson --refractory-ms 2 -o surrogate
      adswtteo encode units.csv --time-unit s --sampling-frequency 30000 --method poisson
    """
    from ..plots.encoding import plot_encoding

    started = time.perf_counter()
    by_method = {
        "bsa": _given(rule=rule, kernel=kernel, num_taps=num_taps, threshold=threshold, target_snr_db=target_snr_db),
        "poisson": _given(max_rate_hz=max_rate_hz, interval_ms=interval_ms, refractory_ms=refractory_ms, seed=seed),
    }
    by_method["bsa"] |= {} if pad_ends else {"pad_ends": False}
    if (causal or counts_bin_ms is not None) and not counts_npy:
        raise ValueError("--counts-bin-ms and --causal apply to counts.npy. Add --counts-npy to write that file.")
    steps = _given(resample_rate=resample_rate, freq_min=freq_min, freq_max=freq_max)
    if like is not None:
        earlier, earlier_steps = _open_earlier_output(like)
        steps = earlier_steps | steps
        settled = by_method["bsa"] | by_method["poisson"] | _given(method=method, output_frequency=output_frequency)
        settled |= _given(value_range=value_range, bin_ms=bin_ms, smoothing_ms=smoothing_ms)
        _refuse({name: None for name in settled if name != "seed"}, "cannot be combined with --like, which sets it")
        method = earlier.get_annotation(ANNOTATION)["method"]
    method = check_choice("--method", method or "bsa", by_method)
    arguments = by_method.pop(method)
    for other_method, misplaced in by_method.items():
        _refuse(misplaced, f"is for --method {other_method}, but the method is {method}")
    if output_frequency is not None:
        arguments["sampling_frequency"] = check_number("--output-frequency", output_frequency, above=0)
    arguments |= _given(value_range=value_range, max_spikes=max_spikes)
    rate_kwargs = _given(bin_ms=bin_ms, smoothing_ms=smoothing_ms, duration_s=duration_s)
    table = given_options(spike_table)
    for_traces = given_options(reader) | steps
    for_traces.pop("sampling_frequency", None)  # Spike times need it too.

    trials = None if spikes or table else _open_trials(path, reader, time_axis)
    if trials is None:
        _refuse(_given(time_axis=time_axis), "is for a .npy file of trials")
    if trials is None and (spikes or table or (not for_traces and kind_of_spikes(path) in ("sorting", "times"))):
        _refuse(for_traces | given_options(selection), f"is for a recording, but {path} is read as spikes")
        selection_facts: dict[str, str] = {}
        source = read_spikes(path, sampling_frequency=reader.sampling_frequency, duration_s=duration_s, **table)
    else:
        source, _, _, selection_facts = selection.apply(_open_recording(path, reader) if trials is None else trials)
        _refuse(rate_kwargs, f"is for a sorting, but {path} is read as a recording")
        source = _preprocess(source, steps)

    output = destination.folder_for(path, "encode")
    with saving_results(output, overwrite=destination.overwrite, inputs=[path, like, reader.probe]) as results:
        # The library's sampling_frequency is that of the spikes, whereas --sampling-frequency is that of the file.
        with spelling_options_as({"sampling_frequency": "--output-frequency"}):
            if like is None:
                encoder = bsa_encode if method == "bsa" else poisson_encode
                encoded = encoder(source, **arguments, rate_kwargs=rate_kwargs, job_kwargs=jobs.job_kwargs)
            else:
                encoded = encode_like(source, earlier, **arguments, **rate_kwargs, job_kwargs=jobs.job_kwargs)
                arguments["like"] = like
            if counts_npy:
                with spelling_options_as({"bin_ms": "--counts-bin-ms"}):
                    segments = range(encoded.get_num_segments())
                    counts = to_spike_counts(encoded, segment_index=segments, bin_ms=counts_bin_ms, causal=causal)
                np.save(results.folder / "counts.npy", counts)
                arguments |= _given(counts_bin_ms=counts_bin_ms, causal=causal)
        units = save_with_tables(encoded, results.folder, with_spike_table=spikes_csv)
        how_to_read = given_options(reader) | table | given_options(selection) | steps
        record = {"source": {"path": path, "options": how_to_read}, "method": method, "given": arguments | rate_kwargs}
        results.write_parameters("encode", {**record, "encoding": find_encoding(encoded), "n_jobs": jobs.n_jobs})
        longest_segment = int(np.argmax(encoded.get_annotation(ANNOTATION)["num_steps"]))
        results.add_figure("encoding.png", lambda: plot_encoding(source, encoded, segment_index=longest_segment))

    num_spikes, seconds = count(encoded.count_total_num_spikes(), "spike"), time.perf_counter() - started
    facts = {**_describe(source, encoded, units), **selection_facts, "output": results.describe()}
    show_summary(f"Encoded {num_spikes} with {method} in {seconds:.1f} s.", facts)


def _describe(source: BaseRecording | BaseSorting, encoded: BaseSorting, units: dict[str, Any]) -> dict[str, str]:
    """Return the rows of the summary: the source, the parameters that were used, and the result."""
    if isinstance(source, BaseRecording):
        rows = {"recording": describe_recording(source)}
    else:
        rows = {"sorting": f"{count(source.get_num_units(), 'unit')}, {source.count_total_num_spikes():,} spikes"}
    rows["encoder"] = describe_encoder(encoded)
    if SNR in units and np.isfinite(units[SNR]).any():
        low_db, median_db, high_db = np.nanpercentile(units[SNR], [0, 50, 100])
        rows["SNR (dB)"] = f"{median_db:.1f} on the median unit ({low_db:.1f} to {high_db:.1f})"
    rates_hz = units["rate_hz"]
    return rows | {"spikes/s": f"{rates_hz.mean():,.1f} per unit ({rates_hz.min():,.1f} to {rates_hz.max():,.1f})"}


def _open_recording(path: Path, reader: options.ReaderOptions) -> BaseRecording:
    try:
        return reader.open(path)
    except ValueError as error:
        if path.suffix.lower() not in _TABLE_SUFFIXES or not path.is_file():
            raise
        raise ValueError(f"{error} If the file holds spike times, add --spikes.") from error


def _open_trials(path: Path, reader: options.ReaderOptions, time_axis: int | None) -> BaseRecording | None:
    """Return a .npy file with three axes as a Recording with one segment for each trial, or None for other files."""
    if path.suffix.lower() != ".npy":
        return None
    try:
        array = np.load(path.expanduser(), mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError):
        return None  # The general readers explain what is wrong with the file.
    if not isinstance(array, np.ndarray) or array.ndim != 3:
        return None
    misplaced = given_options(reader)
    misplaced.pop("sampling_frequency", None)
    _refuse(misplaced, f"does not apply to {path}, which is read as (trials, samples, channels)")
    if reader.sampling_frequency is None:
        raise ValueError(f"{path} holds trials, but not their sampling rate. Give it with --sampling-frequency.")
    frequency = check_number("--sampling-frequency", reader.sampling_frequency, above=0)
    return recording_of_trials(array, frequency, time_axis)


def _open_earlier_output(like: Path) -> tuple[BaseSorting, dict[str, Any]]:
    """Return an earlier result and its preprocessing options. A Sorting that was saved from Python has none."""
    sorting, folder = read_sorting(like), like.expanduser().resolve()
    if find_encoding(sorting) is None:
        raise ValueError(f"--like must name an output of adswtteo encode, but {like} is another Sorting.")
    for record in (folder / "parameters.json", folder.parent / "parameters.json"):
        if record.is_file() and record.with_name(MANIFEST_NAME).is_file():
            given = json.loads(record.read_text(encoding="utf-8")).get("source", {}).get("options", {})
            return sorting, {name: given[name] for name in ("resample_rate", "freq_min", "freq_max") if name in given}
    return sorting, {}


def _preprocess(recording: BaseRecording, steps: dict[str, float]) -> BaseRecording:
    if "freq_max" in steps and "freq_min" not in steps:
        raise ValueError("--freq-max needs --freq-min, the band's lower edge.")
    if "resample_rate" in steps:
        from spikeinterface.preprocessing import astype, resample

        rate, frequency = steps["resample_rate"], recording.sampling_frequency
        if not frequency / _MAX_DECIMATION <= rate <= frequency * _MAX_INTERPOLATION:
            raise ValueError(
                f"--resample-rate {rate:g} is too far from the recording's {frequency:g} Hz. It is in Hz, and must lie "
                f"between {frequency / _MAX_DECIMATION:g} and {frequency * _MAX_INTERPOLATION:.0f}."
            )
        # Resampling keeps the dtype, and rounding to integers would lose the precision that low-pass filtering gains.
        recording = resample(astype(recording, "float32"), rate)
    return fast_bandpass(recording, steps["freq_min"], steps.get("freq_max")) if "freq_min" in steps else recording


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _refuse(misplaced: dict[str, Any], reason: str) -> None:
    if misplaced:
        raise ValueError(f"--{next(iter(misplaced)).replace('_', '-')} {reason}.")
