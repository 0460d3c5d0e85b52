"""``adswtteo detect``: from the files of one or several recordings to their spikes."""

import gc
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..detection.swtteo.matlab import MATLAB_NAMES, params_from_matlab
from ..io.errors import ReadError, absolute_path, existing_path, reading
from ..io.matlab import read_matlab
from ..workflows.results import describe_folder, printable
from . import options
from .options import PreprocessingOptions, SelectionOptions, flag
from .runner import show_summary


@dataclass(frozen=True)
class MethodOptions:
    """The detection method and its parameters."""

    method: Annotated[
        str | None, flag("--method", "NAME", "adswtteo_matched, or the published adswtteo. [default: adswtteo_matched]")
    ] = None
    detect_threshold: Annotated[
        str | None,
        flag("--detect-threshold", "X", "In noise levels, or auto for adswtteo_matched. [default: the method's]"),
    ] = None
    threshold_uv: Annotated[
        float | None, flag("--threshold-uv", "UV", "Fix the threshold in microvolts. Selects adswtteo.")
    ] = None
    threshold_from: Annotated[
        Path | None,
        flag("--threshold-from", "PATH", "Fix the threshold from the noise of this baseline. Selects adswtteo."),
    ] = None
    peak_sign: Annotated[str | None, flag("--peak-sign", "SIGN", "neg, pos or both. [default: the method's]")] = None
    radius_um: Annotated[
        str | None, flag("--radius-um", "UM", "Keep one peak per spike within this distance, or none. [default: auto]")
    ] = None
    method_option: Annotated[
        list[str] | None, flag("--method-option", "KEY=VALUE", "Any other parameter of the method. Repeatable.")
    ] = None
    matlab_params: Annotated[
        Path | None, flag("--matlab-params", "FILE", "A .mat file with the MATLAB code's struct. Selects adswtteo.")
    ] = None
    spikes_mat: Annotated[
        bool, typer.Option("--spikes-mat", help="Also write spikes.mat, with the outputs of the MATLAB code.")
    ] = False
    waveforms: Annotated[
        bool, typer.Option("--waveforms", help="Also write waveforms.npy, with a row for each spike.")
    ] = False

    def resolve(self) -> tuple[str, dict[str, Any]]:
        """Return the method and its ``method_kwargs``. Flags override --method-option, which overrides the file."""
        is_fixed = self.threshold_uv is not None or self.threshold_from is not None
        method, method_kwargs = self.method or ("adswtteo" if is_fixed else "adswtteo_matched"), {}
        if self.matlab_params is not None:
            if self.method not in (None, "adswtteo"):
                raise ValueError(f"--matlab-params is for --method adswtteo, but the method is {method}.")
            method, method_kwargs = "adswtteo", _read_matlab_params(self.matlab_params)
        elif self.spikes_mat and self.method is None and not is_fixed:
            raise ValueError(
                "The widths and energies in spikes.mat need --method adswtteo. For only the times and amplitudes of "
                "the default method, give --method adswtteo_matched."
            )
        method_kwargs |= options.parse_pairs("--method-option", self.method_option)
        if self.detect_threshold is not None:
            method_kwargs["detect_threshold"] = _number_or_word("--detect-threshold", self.detect_threshold)
        if self.radius_um is not None:
            method_kwargs["radius_um"] = _number_or_word("--radius-um", self.radius_um)
        if self.peak_sign is not None:
            method_kwargs["peak_sign"] = self.peak_sign
        return method, method_kwargs


def detect(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="The file or folder of each recording.", show_default=False)
    ],
    *,
    destination: options.OutputOptions,
    detector: MethodOptions,
    selection: SelectionOptions,
    stimulus_times: Annotated[
        list[str] | None,
        flag("--stimulus-times", "FILE", "A table with a column time_s. Give one for all, or one (or none) per PATH."),
    ] = None,
    preprocessing: PreprocessingOptions,
    reader: options.ReaderOptions,
    jobs: options.JobOptions,
    scheduler: options.Scheduler = None,
) -> None:
    """Band-pass filter one or several recordings, and detect their spikes.

    Writes a folder with report.html, a Sorting for spikeinterface.load (one unit per channel), spikes.csv,
    channels.csv, peaks.npy, recording.json, parameters.json, detection.png, and left_out.csv if there were artefacts.

    Several recordings share one threshold. Each gets such a folder, beside overview.html, summary.csv and rates.csv,
    whose comparable rates allow for differences in noise. After an interruption, the same command goes on.

    \b
    Examples:
      adswtteo detect my_open_ephys_folder
      adswtteo detect day1.h5 day2.h5 day3.h5 -o experiment
      adswtteo detect baseline.h5 drug.h5 --threshold-from baseline.h5 --detect-threshold 5
      adswtteo detect rat.rhd --exclude-channels A-003,A-017 --start-s 60 --end-s 600
      adswtteo detect before.h5 evoked.h5 --stimulus-times none --stimulus-times pulses.csv
      adswtteo detect trace.mat --matlab-params pars.mat --spikes-mat
      adswtteo detect run_g0 --stream imec1.ap --reference median --n-jobs 8 -o probe1
      adswtteo detect data.raw --sampling-frequency 20000 --num-channels 32 --dtype int16
      adswtteo detect mea.h5 --filtered --method adswtteo --method-option smooth_ms=1.3
    """
    from ..workflows.experiment import detect_recordings

    gc.freeze()  # The collection of garbage after each recording need not search the imported libraries.
    started = time.perf_counter()
    method, method_kwargs = detector.resolve()
    output = destination.folder_for(paths[0] if len(paths) == 1 else _common_folder(paths), "detect")
    with options.dask_client(scheduler) as client:
        result = detect_recordings(
            paths[0] if len(paths) == 1 else paths,
            output,
            method=method,
            method_kwargs=method_kwargs,
            threshold_uV=detector.threshold_uv,
            threshold_from=detector.threshold_from,
            stimulus_times=_pair_stimulus_files(paths, stimulus_times or []),
            spikes_mat=detector.spikes_mat,
            waveforms=detector.waveforms,
            overwrite=destination.overwrite,
            job_kwargs=jobs.job_kwargs,
            client=client,
            **(vars(selection) | vars(preprocessing) | reader.arguments),
        )
    files = describe_folder(output)
    if (result.folder / "summary.csv").exists():
        files = f"{output} (overview.html, summary.csv, rates.csv, and a folder for each recording)"
    headline = f"{result.headline} with {method} in {time.perf_counter() - started:.1f} s."
    show_summary(headline, result.facts | {"output": files})
    if failed := list(result.summary["error"].dropna().index):
        raise ValueError(printable(f"These recordings failed, as the warnings explain: {', '.join(failed)}."))


def _pair_stimulus_files(paths: list[Path], files: list[str]) -> Any:
    tables = [None if file == "none" else file for file in files]
    if len(tables) <= 1:
        return tables[0] if tables else None
    if len(tables) != len(paths):
        raise ValueError(
            f"--stimulus-times was given {len(tables)} times. Give it once for all recordings, or once for each PATH "
            "in the same order, with the word none for a recording without stimuli."
        )
    return dict(zip(paths, tables, strict=True))


def _common_folder(paths: list[Path]) -> Path:
    with suppress(ValueError):  # The paths may be on different drives.
        folder = Path(os.path.commonpath([absolute_path(path).parent for path in paths]))
        if folder.name:
            return folder
    return Path("recordings")


def _number_or_word(flag_name: str, text: str) -> float | str | None:
    try:
        return {"auto": "auto", "none": None}[text] if text in ("auto", "none") else float(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is neither a number nor auto.", param_hint=flag_name) from None


def _read_matlab_params(file: Path) -> dict[str, Any]:
    """Return the ``method_kwargs`` from the one struct in the file whose fields the MATLAB code uses."""
    path = existing_path(file)
    with reading(path, "matlab"):
        variables = read_matlab(path)
    structs = {name: one for name, one in variables.items() if isinstance(one, dict) and set(one) & set(MATLAB_NAMES)}
    if len(structs) != 1:
        raise ReadError(
            f"{path} must contain one struct with fields such as MultCoeff, but has {', '.join(structs) or 'none'}. "
            "Save your struct on its own, with save('pars.mat', 'pars')."
        )
    (fields,) = structs.values()
    # Files of version 7.3 store even a single number as a matrix.
    plain = {name: np.ravel(value).item() if np.size(value) == 1 else value for name, value in fields.items()}
    return params_from_matlab(**plain)
