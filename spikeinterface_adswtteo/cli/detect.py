"""``adswtteo detect``: from a vendor's file to spikes."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.checks import check_choice
from .._core.wording import count, describe_recording
from ..detection.methods import DETECTORS
from ..detection.run import run_detection
from . import options
from .console import show_summary
from .matlab_params import read_matlab_params
from .preprocessing import PreprocessingOptions
from .runner import saving_results
from .selection import TIME_RANGE_ANNOTATION, SelectionOptions

_CONNECT_TIMEOUT_S = 10


def detect(
    path: options.RecordingPath,
    *,
    destination: options.OutputOptions,
    method: Annotated[
        str, typer.Option("--method", metavar="NAME", help="adswtteo (as published) or adswtteo_matched (advised).")
    ] = "adswtteo",
    detect_threshold: Annotated[
        str | None,
        typer.Option(
            "--detect-threshold",
            metavar="X",
            help="In noise levels, or auto for adswtteo_matched. [default: the method's]",
        ),
    ] = None,
    peak_sign: Annotated[
        str | None, typer.Option("--peak-sign", metavar="SIGN", help="neg, pos or both. [default: neg]")
    ] = None,
    radius_um: Annotated[
        float | None,
        typer.Option("--radius-um", metavar="UM", help="Keep one peak per spike within this distance. Needs a probe."),
    ] = None,
    method_option: Annotated[
        list[str] | None,
        typer.Option("--method-option", metavar="KEY=VALUE", help="Any other parameter of the method. Repeatable."),
    ] = None,
    matlab_params: Annotated[
        Path | None,
        typer.Option("--matlab-params", metavar="FILE", help="A .mat file with the original's parameter struct."),
    ] = None,
    spikes_mat: Annotated[
        bool, typer.Option("--spikes-mat", help="Also write spikes.mat, with the outputs of the MATLAB code.")
    ] = False,
    selection: SelectionOptions,
    preprocessing: PreprocessingOptions,
    reader: options.ReaderOptions,
    jobs: options.JobOptions,
    scheduler: Annotated[
        str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    ] = None,
) -> None:
    """Band-pass a recording and detect its spikes.

    Writes a folder with report.html, a Sorting for spikeinterface.load (one unit per channel), spikes.csv,
    channels.csv, parameters.json, detection.png, and left_out.csv if there were artefacts.

    \b
    Examples:
      adswtteo detect my_open_ephys_folder --method adswtteo_matched
      adswtteo detect trace.mat --matlab-params pars.mat --spikes-mat
      adswtteo detect run_g0 --stream imec1.ap --reference median --radius-um 50 --n-jobs 8 -o probe1
      adswtteo detect data.raw --sampling-frequency 20000 --num-channels 32 --dtype int16
      adswtteo detect mea.h5 --filtered --peak-sign both --method-option smooth_ms=1.3
    """
    from .detect_outputs import write_report, write_spikes

    started = time.perf_counter()
    check_choice("--method", method, DETECTORS)
    flags = {"detect_threshold": _number_or_auto(detect_threshold), "peak_sign": peak_sign, "radius_um": radius_um}
    if matlab_params is not None and method != "adswtteo":
        raise ValueError(f"--matlab-params is for --method adswtteo, but the method is {method}.")
    method_kwargs = {} if matlab_params is None else read_matlab_params(matlab_params)
    method_kwargs |= options.parse_pairs("--method-option", method_option)
    method_kwargs |= {name: value for name, value in flags.items() if value is not None}
    if spikes_mat and method == "adswtteo":
        method_kwargs["with_features"] = True
    elif spikes_mat:
        warnings.warn(f"{method} measures no p2pamp, pW or E, so spikes.mat holds NaN for them.", stacklevel=1)
    source = reader.open(path)
    options.check_radius(radius_um, source, path)
    selected = selection.apply(source)
    recording, steps, facts = preprocessing.apply(selected.recording, looks_filtered=source.is_filtered())
    description = {
        "path": path,
        "options": options.given_options(reader),
        "format": source.get_annotation("file_format"),
        "stream": source.get_annotation("stream_name"),
        "sampling_frequency": source.sampling_frequency,
        "num_channels": source.get_num_channels(),
        "num_samples": [source.get_num_samples(index) for index in range(source.get_num_segments())],
    }
    origin = ", ".join(filter(None, (description["format"], description["stream"])))
    facts = {"recording": f"{describe_recording(source)} ({origin})", **selected.facts, **facts}

    output = destination.folder_for(path, "detect")
    with saving_results(output, overwrite=destination.overwrite, inputs=[path, reader.probe, matlab_params]) as results:
        with _dask_client(scheduler) as client:
            detection = run_detection(recording, method, method_kwargs, jobs.job_kwargs, client=client)
        if selected.time_range is not None:
            detection.sorting.set_annotation(TIME_RANGE_ANNOTATION, selected.time_range._asdict())
        write_spikes(results.folder, detection, with_mat=spikes_mat)
        facts, advice = write_report(results, detection, f"Spikes in {path.resolve().name}", facts)
        used = {**selected.parameters, **steps, "method": method, "method_kwargs": detection.parameters}
        used["detect_threshold"] = getattr(detection.detector, "detect_threshold", None)  # what "auto" came to
        results.write_parameters(
            "detect", {"recording": description, **used, "n_jobs": jobs.n_jobs, "scheduler": scheduler}
        )

    show_summary(
        f"Found {count(len(detection.peaks), 'spike')} with {method} in {time.perf_counter() - started:.1f} s.",
        {**facts, "output": results.describe()},
        advice,
    )


def _number_or_auto(text: str | None) -> float | str | None:
    try:
        return text if text in (None, "auto") else float(str(text))
    except ValueError:
        raise typer.BadParameter(f"{text!r} is neither a number nor auto.", param_hint="--detect-threshold") from None


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("--scheduler needs Dask. Install this package with its 'dask' extra.") from error
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            warnings.warn("The scheduler has no workers yet. Detection starts when one joins.", stacklevel=1)
        yield client
