"""``adswtteo encode``: a recording or a sorter's output as spike trains."""

import math
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.outputs import atomic_folder
from . import options
from .console import count, show_summary
from .provenance import write_parameters

_MAX_DECIMATION = 10_000  # the largest that SpikeInterface's resample does


def _option(flag: str, metavar: str, description: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=description)


def encode(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="A recording, or a Phy, Kilosort or SpikeInterface sorting.")
    ],
    method: Annotated[str, _option("--method", "NAME", "bsa or poisson.")] = "bsa",
    output: options.Output = None,
    overwrite: options.Overwrite = False,
    value_range: Annotated[
        tuple[float, float] | None,
        _option("--value-range", "LOW HIGH", "The values to encode, as stored. [default: each channel's range]"),
    ] = None,
    rule: Annotated[str | None, _option("--rule", "NAME", "BSA: ratio or difference. [default: chosen]")] = None,
    kernel: Annotated[str | None, _option("--kernel", "NAME", "BSA: boxcar or lowpass. [default: chosen]")] = None,
    num_taps: Annotated[int | None, _option("--num-taps", "N", "BSA: the kernel's length. [default: chosen]")] = None,
    threshold: Annotated[float | None, _option("--threshold", "X", "BSA: of the rule. [default: chosen]")] = None,
    max_rate_hz: Annotated[
        float | None,
        _option("--max-rate-hz", "HZ", "Poisson: the rate at the top of the range. [default: 100; a sorting's own]"),
    ] = None,
    interval_ms: Annotated[
        float | None, _option("--interval-ms", "MS", "Poisson: average the signal over this. [default: one sample]")
    ] = None,
    refractory_ms: Annotated[
        float | None, _option("--refractory-ms", "MS", "Poisson: the least time between spikes. [default: 0]")
    ] = None,
    seed: Annotated[int | None, _option("--seed", "N", "Poisson: the seed. [default: drawn and recorded]")] = None,
    output_frequency: Annotated[
        float | None, _option("--output-frequency", "HZ", "Poisson: the spikes' clock. [default: the source's]")
    ] = None,
    bin_ms: Annotated[float | None, _option("--bin-ms", "MS", "Sorting: the bins of its rates. [default: 5]")] = None,
    smoothing_ms: Annotated[
        float | None, _option("--smoothing-ms", "MS", "Sorting: the Gaussian that smooths its rates. [default: 50]")
    ] = None,
    duration_s: Annotated[
        float | None, _option("--duration-s", "S", "Sorting: its length. [default: up to the last spike]")
    ] = None,
    resample_rate: Annotated[
        int | None, _option("--resample-rate", "HZ", "Recording: resample first, such as wide-band data to LFP.")
    ] = None,
    format: options.Format = None,
    stream: options.Stream = None,
    reader_option: options.ReaderOptions = None,
    sampling_frequency: options.SamplingFrequency = None,
    num_channels: options.NumChannels = None,
    dtype: options.Dtype = None,
    spikes_csv: Annotated[bool, typer.Option("--spikes-csv", help="Also list every spike in spikes.csv.")] = False,
    max_spikes: Annotated[
        int | None, _option("--max-spikes", "N", "Refuse a larger result. [default: 500000000]")
    ] = None,
    n_jobs: options.NJobs = 1,
    quiet: options.Quiet = False,
) -> None:
    """Encode a recording, or a sorting's firing rates, as spikes.

    Writes a folder with a Sorting for spikeinterface.load and spikeinterface_adswtteo.decode, units.csv,
    parameters.json and encoding.png. A folder that holds both a sorting and a recording is read as the sorting,
    unless an option for recordings is given.

    \b
    Examples:
      adswtteo encode lfp.npy --sampling-frequency 1000 --method bsa
      adswtteo encode my_open_ephys_folder --resample-rate 1000 --rule ratio --kernel boxcar
      adswtteo encode emg.wav --method poisson --max-rate-hz 500 --seed 0
      adswtteo encode kilosort_output --method poisson --refractory-ms 2 -o surrogate
    """
    from .._core.checks import check_choice, check_number
    from ..encoding.bsa.encode import bsa_encode
    from ..encoding.poisson.encode import poisson_encode
    from ..encoding.stored import find_encoding
    from ..io.sortings.read import is_sorting, read_sorting
    from .encode_outputs import summary_rows, write_results

    started = time.perf_counter()
    job_kwargs = options.job_kwargs_from(n_jobs, quiet)
    by_method = {
        "bsa": _given(rule=rule, kernel=kernel, num_taps=num_taps, threshold=threshold),
        "poisson": _given(
            max_rate_hz=max_rate_hz,
            interval_ms=interval_ms,
            refractory_ms=refractory_ms,
            seed=seed,
            output_frequency=output_frequency,
        ),
    }
    arguments = by_method.pop(check_choice("--method", method, by_method))
    for other_method, misplaced in by_method.items():
        _refuse(misplaced, f"is for --method {other_method}, but the method is {method}")
    if output_frequency is not None:
        arguments["sampling_frequency"] = check_number("--output-frequency", arguments.pop("output_frequency"), above=0)
    arguments |= _given(value_range=value_range, max_spikes=max_spikes)
    rate_kwargs = _given(bin_ms=bin_ms, smoothing_ms=smoothing_ms, duration_s=duration_s)
    how_to_read = _given(
        format=format, stream=stream, reader_option=reader_option or None, num_channels=num_channels, dtype=dtype
    )

    if is_sorting(path) and not how_to_read and resample_rate is None:
        source = read_sorting(path, sampling_frequency=sampling_frequency)
    else:
        source = options.open_recording(path, sampling_frequency=sampling_frequency, **how_to_read)
        _refuse(rate_kwargs, f"is for a sorting, but {path} is a recording")
        source = source if resample_rate is None else _resample(source, resample_rate)

    output = options.output_folder(output, path, "encode")
    with atomic_folder(output, overwrite=overwrite, inputs=[path]) as folder:
        encoder = bsa_encode if method == "bsa" else poisson_encode
        encoded = encoder(source, **arguments, rate_kwargs=rate_kwargs, job_kwargs=job_kwargs)
        names = write_results(folder, source, encoded, with_spike_table=spikes_csv)
        how_to_read |= _given(sampling_frequency=sampling_frequency, resample_rate=resample_rate)
        record = {"source": {"path": path, "options": how_to_read}, "method": method, "given": arguments | rate_kwargs}
        write_parameters(folder, "encode", {**record, "encoding": find_encoding(encoded), "n_jobs": n_jobs})

    show_summary(
        f"Encoded {count(encoded.count_total_num_spikes(), 'spike')} with {method} "
        f"in {time.perf_counter() - started:.1f} s.",
        {**summary_rows(source, encoded), "output": f"{output} ({', '.join(names)}, parameters.json)"},
    )


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _refuse(misplaced: dict[str, Any], reason: str) -> None:
    if misplaced:
        raise ValueError(f"--{next(iter(misplaced)).replace('_', '-')} {reason}.")


def _resample(recording: Any, resample_rate: int) -> Any:
    from spikeinterface.preprocessing import astype, resample

    from .._core.checks import check_integer

    check_integer("--resample-rate", resample_rate, at_least=1)
    if resample_rate * _MAX_DECIMATION < recording.sampling_frequency:
        raise ValueError(
            f"--resample-rate {resample_rate} is too low for a recording at {recording.sampling_frequency:g} Hz. "
            f"It is in Hz, and must be at least {math.ceil(recording.sampling_frequency / _MAX_DECIMATION)}."
        )
    # Resampling keeps the dtype, and an integer one would round away what a slow signal gains in precision.
    return resample(astype(recording, "float32"), resample_rate)
