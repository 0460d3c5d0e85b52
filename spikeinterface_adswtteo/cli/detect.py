"""``adswtteo detect``: from the files of one or several recordings to their spikes."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.checks import check_choice
from .._core.wording import AdswtteoWarning, count
from ..detection.methods import DETECTORS
from . import options
from .matlab_params import read_matlab_params
from .options import PreprocessingOptions, SelectionOptions, flag
from .runner import show_summary

_CONNECT_TIMEOUT_S = 10
_DEFAULT_METHOD = "adswtteo"
_RECOMMENDATION = (
    "We recommend --method adswtteo_matched, because it finds smaller spikes, rejects stimulus artefacts and, given "
    "the electrode positions, counts each spike only once."
)


@dataclass(frozen=True)
class MethodOptions:
    """The detection method and its parameters."""

    method: Annotated[
        str | None, flag("--method", "NAME", "adswtteo_matched (recommended) or adswtteo. [default: adswtteo]")
    ] = None
    detect_threshold: Annotated[
        str | None,
        flag("--detect-threshold", "X", "In noise levels, or auto for adswtteo_matched. [default: the method's]"),
    ] = None
    peak_sign: Annotated[str | None, flag("--peak-sign", "SIGN", "neg, pos or both. [default: neg]")] = None
    radius_um: Annotated[
        float | None, flag("--radius-um", "UM", "Keep one peak per spike within this distance. Needs a probe.")
    ] = None
    method_option: Annotated[
        list[str] | None, flag("--method-option", "KEY=VALUE", "Any other parameter of the method. Repeatable.")
    ] = None
    matlab_params: Annotated[
        Path | None, flag("--matlab-params", "FILE", "A .mat file with the parameter struct of the MATLAB code.")
    ] = None
    spikes_mat: Annotated[
        bool, typer.Option("--spikes-mat", help="Also write spikes.mat, with the outputs of the MATLAB code.")
    ] = False

    def resolve(self) -> tuple[str, dict[str, Any]]:
        """Return the method and its ``method_kwargs``. Flags override --method-option, which overrides the file."""
        method = check_choice("--method", _DEFAULT_METHOD if self.method is None else self.method, DETECTORS)
        if self.matlab_params is not None and method != "adswtteo":
            raise ValueError(f"--matlab-params is for --method adswtteo, but the method is {method}.")
        method_kwargs = {} if self.matlab_params is None else read_matlab_params(self.matlab_params)
        method_kwargs |= options.parse_pairs("--method-option", self.method_option)
        threshold = _number_or_auto(self.detect_threshold)
        flags = {"detect_threshold": threshold, "peak_sign": self.peak_sign, "radius_um": self.radius_um}
        method_kwargs |= {name: value for name, value in flags.items() if value is not None}
        if self.spikes_mat and method == "adswtteo":
            method_kwargs["with_features"] = True
        elif self.spikes_mat:
            message = f"{method} does not measure p2pamp, pW or E, so spikes.mat contains NaN for them."
            warnings.warn(message, AdswtteoWarning, stacklevel=1)
        return method, method_kwargs


def detect(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="The file or folder of each recording.", show_default=False)
    ],
    *,
    destination: options.OutputOptions,
    detector: MethodOptions,
    selection: SelectionOptions,
    preprocessing: PreprocessingOptions,
    reader: options.ReaderOptions,
    jobs: options.JobOptions,
    scheduler: Annotated[
        str | None, flag("--scheduler", "ADDRESS", "Run on the workers of this Dask scheduler.")
    ] = None,
) -> None:
    """Band-pass filter one or several recordings, and detect their spikes.

    Writes a folder with report.html, a Sorting for spikeinterface.load (one unit per channel), spikes.csv,
    channels.csv, peaks.npy, recording.json, parameters.json, detection.png, and left_out.csv if there were artefacts.

    Several recordings share one threshold. Each gets such a folder, beside summary.csv and overview.html. After an
    interruption, the same command goes on with the recordings that are not finished.

    \b
    Examples:
      adswtteo detect my_open_ephys_folder --method adswtteo_matched
      adswtteo detect day1.h5 day2.h5 day3.h5 --method adswtteo_matched -o experiment
      adswtteo detect rat.rhd --exclude-channels A-003,A-017 --start-s 60 --end-s 600
      adswtteo detect trace.mat --matlab-params pars.mat --spikes-mat
      adswtteo detect run_g0 --stream imec1.ap --reference median --radius-um 50 --n-jobs 8 -o probe1
      adswtteo detect data.raw --sampling-frequency 20000 --num-channels 32 --dtype int16
      adswtteo detect mea.h5 --filtered --peak-sign both --method-option smooth_ms=1.3
    """
    from .detect_experiment import detect_experiment
    from .detect_recording import DetectionPlan, detect_recording

    started = time.perf_counter()
    method, method_kwargs = detector.resolve()
    with _dask_client(scheduler) as client:
        plan = DetectionPlan(
            reader=reader,
            selection=selection,
            preprocessing=preprocessing,
            method=method,
            method_kwargs=method_kwargs,
            spikes_mat=detector.spikes_mat,
            matlab_params=detector.matlab_params,
            jobs=jobs,
            scheduler=scheduler,
            client=client,
        )
        if len(paths) == 1:
            output = destination.folder_for(paths[0], "detect")
            totals, facts, notes = detect_recording(plan, plan.open(paths[0]), output, overwrite=destination.overwrite)
            found, num_failed = count(totals["num_spikes"], "spike"), 0
        else:
            found, facts, notes, num_failed = detect_experiment(plan, paths, destination)

    # Whoever gives the parameters of the MATLAB code has chosen its method.
    if detector.method is None and detector.matlab_params is None:
        notes = [*notes, _RECOMMENDATION]
    show_summary(f"Found {found} with {method} in {time.perf_counter() - started:.1f} s.", facts, notes)
    if num_failed:
        raise typer.Exit(1)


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
            message = "The scheduler has no workers yet. Detection starts when one joins."
            warnings.warn(message, AdswtteoWarning, stacklevel=1)
        yield client
