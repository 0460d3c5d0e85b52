"""``adswtteo encode``: a recording or a sorter's output as spike trains."""

import json
import math
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.checks import check_choice, check_integer, check_number
from .._core.outputs import MANIFEST_NAME
from .._core.wording import count, spelling_options_as
from ..encoding.bsa.encode import bsa_encode
from ..encoding.poisson.encode import poisson_encode
from ..encoding.reuse import encode_like
from ..encoding.stored import ANNOTATION, find_encoding
from ..io.sortings.read import read_sorting
from ..io.spikes import kind_of_spikes, read_spikes
from ..preprocessing.bandpass import fast_bandpass
from . import options
from .console import show_summary
from .encode_tables import summary_rows, write_data
from .options import flag, given_options
from .runner import saving_results
from .selection import SelectionOptions

_MAX_DECIMATION = 10_000  # the largest that SpikeInterface's resample does
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".mat", ".npy", ".npz", ".xlsx")


def encode(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="A recording, a sorter's output or a file of spike times.")
    ],
    *,
    method: Annotated[str | None, flag("--method", "NAME", "bsa or poisson. [default: bsa]")] = None,
    like: Annotated[Path | None, flag("--like", "FOLDER", "Preprocess and encode as this earlier output did.")] = None,
    destination: options.OutputOptions,
    value_range: Annotated[
        tuple[float, float] | None,
        flag("--value-range", "LOW HIGH", "The values to encode, as stored. [default: each channel's range]"),
    ] = None,
    target_snr_db: Annotated[
        float | None, flag("--target-snr-db", "DB", "BSA: reach this SNR, on the slowest clock that does.")
    ] = None,
    rule: Annotated[str | None, flag("--rule", "NAME", "BSA: ratio or difference. [default: chosen]")] = None,
    kernel: Annotated[str | None, flag("--kernel", "NAME", "BSA: boxcar or lowpass. [default: chosen]")] = None,
    num_taps: Annotated[int | None, flag("--num-taps", "N", "BSA: the kernel's length. [default: chosen]")] = None,
    threshold: Annotated[float | None, flag("--threshold", "X", "BSA: of the rule. [default: chosen]")] = None,
    max_rate_hz: Annotated[
        float | None,
        flag("--max-rate-hz", "HZ", "Poisson: the rate at the top of the range. [default: 100; a sorting's own]"),
    ] = None,
    interval_ms: Annotated[
        float | None, flag("--interval-ms", "MS", "Poisson: average the signal over this. [default: one sample]")
    ] = None,
    refractory_ms: Annotated[
        float | None, flag("--refractory-ms", "MS", "Poisson: the least time between spikes. [default: 0]")
    ] = None,
    seed: Annotated[int | None, flag("--seed", "N", "Poisson: the seed. [default: drawn and recorded]")] = None,
    output_frequency: Annotated[
        float | None,
        flag("--output-frequency", "HZ", "The spikes' clock. [default: the source's, or as the target needs]"),
    ] = None,
    bin_ms: Annotated[float | None, flag("--bin-ms", "MS", "Sorting: the bins of its rates. [default: 5]")] = None,
    smoothing_ms: Annotated[
        float | None, flag("--smoothing-ms", "MS", "Sorting: the Gaussian that smooths its rates. [default: 50]")
    ] = None,
    duration_s: Annotated[
        float | None, flag("--duration-s", "S", "Sorting: its length. [default: up to the last spike]")
    ] = None,
    spikes: Annotated[
        bool, typer.Option("--spikes", help="Encode the units or spike times in PATH, where it could be traces.")
    ] = False,
    spike_table: options.SpikeTableOptions,
    resample_rate: Annotated[
        int | None, flag("--resample-rate", "HZ", "Recording: resample first, such as wide-band data to LFP.")
    ] = None,
    freq_min: Annotated[
        float | None, flag("--freq-min", "HZ", "Recording: band-pass from here, after any resampling.")
    ] = None,
    freq_max: Annotated[float | None, flag("--freq-max", "HZ", "Recording: the band's upper edge.")] = None,
    selection: SelectionOptions,
    reader: options.ReaderOptions,
    spikes_csv: Annotated[bool, typer.Option("--spikes-csv", help="Also list every spike in spikes.csv.")] = False,
    max_spikes: Annotated[int | None, flag("--max-spikes", "N", "Refuse a larger result. [default: 500000000]")] = None,
    jobs: options.JobOptions,
) -> None:
    """Encode a recording, or a sorting's firing rates, as spikes.

    Writes a folder with a Sorting for spikeinterface.load and spikeinterface_adswtteo.decode, units.csv,
    parameters.json and encoding.png. A sorter's folder is read as the sorting, unless an option for recordings is
    given. A vendor's file with both units and traces is read as the traces, unless --spikes is given.

    \b
    Examples:
      adswtteo encode lfp.npy --sampling-frequency 1000 --method bsa
      adswtteo encode train.vhdr --freq-min 1 --freq-max 40 --target-snr-db 25
      adswtteo encode test.vhdr --like train_encode
      adswtteo encode my_open_ephys_folder --resample-rate 1000 --rule ratio --kernel boxcar
      adswtteo encode emg.wav --method poisson --max-rate-hz 500 --seed 0
      adswtteo encode kilosort_output --method poisson --refractory-ms 2 -o surrogate
      adswtteo encode units.csv --time-unit s --sampling-frequency 30000 --method poisson
    """
    from ..plots.encoding import plot_encoding

    started = time.perf_counter()
    job_kwargs = jobs.job_kwargs
    by_method = {
        "bsa": _given(rule=rule, kernel=kernel, num_taps=num_taps, threshold=threshold, target_snr_db=target_snr_db),
        "poisson": _given(max_rate_hz=max_rate_hz, interval_ms=interval_ms, refractory_ms=refractory_ms, seed=seed),
    }
    code = None if like is None else _open_code(like)
    if code is not None:
        settled = by_method["bsa"] | by_method["poisson"] | _given(method=method, output_frequency=output_frequency)
        settled |= _given(value_range=value_range, bin_ms=bin_ms, smoothing_ms=smoothing_ms)
        _refuse({name: None for name in settled if name != "seed"}, "cannot go with --like, which settles it")
        method = code.get_annotation(ANNOTATION)["method"]
    method = check_choice("--method", method or "bsa", by_method)
    arguments = by_method.pop(method)
    for other_method, misplaced in by_method.items():
        _refuse(misplaced, f"is for --method {other_method}, but the method is {method}")
    if output_frequency is not None:
        arguments["sampling_frequency"] = check_number("--output-frequency", output_frequency, above=0)
    arguments |= _given(value_range=value_range, max_spikes=max_spikes)
    rate_kwargs = _given(bin_ms=bin_ms, smoothing_ms=smoothing_ms, duration_s=duration_s)
    table = given_options(spike_table)
    steps = _given(resample_rate=resample_rate, freq_min=freq_min, freq_max=freq_max)
    steps = steps if like is None else _earlier_steps(like) | steps
    for_traces = given_options(reader) | steps
    for_traces.pop("sampling_frequency", None)  # Spike times need it too.

    if spikes or table or (not for_traces and kind_of_spikes(path) in ("sorting", "times")):
        _refuse(for_traces | given_options(selection), f"is for a recording, but {path} is read as spikes")
        selection_facts: dict[str, str] = {}
        source = read_spikes(path, sampling_frequency=reader.sampling_frequency, duration_s=duration_s, **table)
    else:
        source, _, _, selection_facts = selection.apply(_open_recording(path, reader))
        _refuse(rate_kwargs, f"is for a sorting, but {path} is read as a recording")
        source = _resample(source, steps["resample_rate"]) if "resample_rate" in steps else source
        source = _band_pass(source, steps.get("freq_min"), steps.get("freq_max"))

    output = destination.folder_for(path, "encode")
    with saving_results(output, overwrite=destination.overwrite, inputs=[path, like, reader.probe]) as results:
        if code is None:
            encoded = _run_encoder(method, source, **arguments, rate_kwargs=rate_kwargs, job_kwargs=job_kwargs)
        else:
            encoded = encode_like(source, code, **arguments, **rate_kwargs, job_kwargs=job_kwargs)
            arguments["like"] = like
        write_data(results.folder, encoded, with_spike_table=spikes_csv)
        how_to_read = given_options(reader) | table | given_options(selection) | steps
        record = {"source": {"path": path, "options": how_to_read}, "method": method, "given": arguments | rate_kwargs}
        results.write_parameters("encode", {**record, "encoding": find_encoding(encoded), "n_jobs": jobs.n_jobs})
        num_steps = encoded.get_annotation(ANNOTATION)["num_steps"]
        longest_segment = num_steps.index(max(num_steps))
        results.add_figure("encoding.png", lambda: plot_encoding(source, encoded, segment_index=longest_segment))

    show_summary(
        f"Encoded {count(encoded.count_total_num_spikes(), 'spike')} with {method} "
        f"in {time.perf_counter() - started:.1f} s.",
        {**summary_rows(source, encoded), **selection_facts, "output": results.describe()},
    )


def _open_recording(path: Path, reader: options.ReaderOptions) -> BaseRecording:
    try:
        return reader.open(path)
    except ValueError as error:
        if path.suffix.lower() not in _TABLE_SUFFIXES or not path.is_file():
            raise
        raise ValueError(f"{error} If the file holds spike times, add --spikes.") from error


def _open_code(path: Path) -> BaseSorting:
    if find_encoding(code := read_sorting(path)) is None:
        raise ValueError(f"--like must name an output of adswtteo encode, and {path} is another Sorting.")
    return code


def _earlier_steps(like: Path) -> dict[str, Any]:
    """How the command preprocessed the source of that output. A Sorting that was saved in Python does not say."""
    folder = like.expanduser().resolve()
    for record in (folder / "parameters.json", folder.parent / "parameters.json"):
        if record.is_file() and record.with_name(MANIFEST_NAME).is_file():
            given = json.loads(record.read_text(encoding="utf-8")).get("source", {}).get("options", {})
            return {name: given[name] for name in ("resample_rate", "freq_min", "freq_max") if name in given}
    return {}


def _band_pass(recording: BaseRecording, freq_min: float | None, freq_max: float | None) -> BaseRecording:
    if freq_min is None and freq_max is not None:
        raise ValueError("--freq-max needs --freq-min, the band's lower edge.")
    return recording if freq_min is None else fast_bandpass(recording, freq_min, freq_max)


def _run_encoder(method: str, source: BaseRecording | BaseSorting, **arguments: Any) -> BaseSorting:
    # The encoders' sampling_frequency is that of the spikes, whereas --sampling-frequency is that of the file.
    with spelling_options_as({"sampling_frequency": "--output-frequency"}):
        return (bsa_encode if method == "bsa" else poisson_encode)(source, **arguments)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _refuse(misplaced: dict[str, Any], reason: str) -> None:
    if misplaced:
        raise ValueError(f"--{next(iter(misplaced)).replace('_', '-')} {reason}.")


def _resample(recording: BaseRecording, resample_rate: int) -> BaseRecording:
    from spikeinterface.preprocessing import astype, resample

    check_integer("--resample-rate", resample_rate, at_least=1)
    if resample_rate * _MAX_DECIMATION < recording.sampling_frequency:
        raise ValueError(
            f"--resample-rate {resample_rate} is too low for a recording at {recording.sampling_frequency:g} Hz. "
            f"It is in Hz, and must be at least {math.ceil(recording.sampling_frequency / _MAX_DECIMATION)}."
        )
    # Resampling keeps the dtype, and an integer one would round away what a slow signal gains in precision.
    return resample(astype(recording, "float32"), resample_rate)
