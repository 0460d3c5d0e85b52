"""Finding and opening the ground truth of ``adswtteo beer``: a Sorting, spike times or a juxtacellular trace."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.checks import check_choice, check_number
from .._core.units import list_ids
from .._core.wording import FileWarning, GroundTruthWarning, spelling_options_as
from ..io.errors import existing_path
from ..io.recordings.read import read_recording
from ..io.spike_times import read_spike_times
from ..io.spikes import kind_of_spikes, read_spikes
from .options import SelectionOptions, flag, given_options

KINDS = {"sorting": "a sorting", "times": "spike times", "juxta": "a juxtacellular trace"}
_RAW_SUFFIXES = (".dat", ".raw", ".bin")
_TIMES_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt", ".xlsx", "")
# A trace has at least this many samples per second, and a column of spike times has fewer entries than that.
_MIN_TRACE_RATE_HZ = 1000
_NUM_SAMPLES_INSPECTED = 1 << 16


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

    def __post_init__(self) -> None:
        check_choice("--juxta-sign", self.juxta_sign, ("auto", "pos", "neg"))
        for name, value in (
            ("--juxta-threshold", self.juxta_threshold),
            ("--juxta-freq-min", self.juxta_freq_min),
            ("--juxta-sampling-frequency", self.juxta_sampling_frequency),
        ):
            if value is not None:
                check_number(name, value, at_least=1)
        if self.juxta_exclude_sweep_ms is not None:
            check_number("--juxta-exclude-sweep-ms", self.juxta_exclude_sweep_ms, above=0, at_most=1000)

    @property
    def is_given(self) -> bool:
        return self != JuxtaOptions()

    def as_parameters(self) -> dict[str, Any]:
        """Return the options as parameters.json records them."""
        return {name.removeprefix("juxta_"): value for name, value in given_options(self).items()}


def find_truth(path: Path, truth: Path | None, juxta: JuxtaOptions) -> Path:
    """Return --truth, or the recording if one of its channels is named, or SpyKING CIRCUS's NAME/NAME.juxta.dat."""
    if truth is not None:
        return existing_path(truth)
    source = existing_path(path)
    if juxta.juxta_channel is not None:
        return source
    folder = source if source.is_dir() else source.with_suffix("")
    usual = folder / f"{folder.resolve().name}.juxta.dat"
    for candidate in (usual, folder.parent / usual.name):
        if candidate.is_file():
            return candidate
    raise ValueError(
        f"No ground truth was given, and there is no {usual}. Give --truth with a sorting, a file of spike times or a "
        "juxtacellular trace. If you have no true spike times, adswtteo benchmark adds known spikes to the recording."
    )


def kind_of_truth(truth: Path, kind: str | None, juxta: JuxtaOptions, duration_s: float) -> str:
    """Return a key of `KINDS`. The options decide first, then the file's content, and last its suffix."""
    if kind is not None:
        return check_choice("--truth-kind", kind, KINDS)
    if juxta.is_given:
        return "juxta"
    content = kind_of_spikes(truth)
    if content == "both":
        message = f"{truth} holds units and traces, and its units are taken for the truth."
        warnings.warn(f"{message} For a juxtacellular trace, add --truth-kind juxta.", FileWarning, stacklevel=1)
    if content is not None:
        return "times" if content == "times" else "sorting"
    suffix = truth.suffix.lower()
    if truth.is_dir() or (suffix == ".npy" and _holds_a_trace(truth, duration_s)):
        return "juxta"
    return "times" if suffix in _TIMES_SUFFIXES or _is_text(truth) else "juxta"


def read_true_spikes(truth: Path, kind: str, recording: BaseRecording, times_options: dict[str, Any]) -> BaseSorting:
    """Return the true spikes of a Sorting or of a file of spike times."""
    # With --truth-kind times, a file that looks like a sorter's output is read as a plain table.
    if kind == "times" and kind_of_spikes(truth) in ("sorting", "both"):
        rate = recording.sampling_frequency
        return read_spike_times(truth, rate, duration_s=recording.get_total_samples() / rate, **times_options)
    return read_spikes(truth, recording, **times_options)


def detect_true_spikes(
    truth: Path, recording: BaseRecording, selection: SelectionOptions, juxta: JuxtaOptions, job_kwargs: dict[str, Any]
) -> BaseSorting:
    """Return the spikes that a juxtacellular trace beside the whole ``recording`` has in the chosen time range."""
    trace, _ = selection.cut(_open_trace(truth, recording, juxta))
    return _detect(truth, trace, _choose_channel(truth, trace, juxta), juxta, job_kwargs)


def open_own_channel(
    path: Path, whole: BaseRecording, recording: BaseRecording, juxta: JuxtaOptions, job_kwargs: dict[str, Any]
) -> tuple[BaseSorting, BaseRecording]:
    """Return the spikes of the juxtacellular channel of ``whole``, and ``recording`` without that channel."""
    channel_id = _choose_channel(path, whole, juxta)
    others = [one for one in recording.channel_ids.tolist() if one != channel_id]
    if not others:
        raise ValueError(f"{path} has no channel but the juxtacellular one. Give the extracellular file as PATH.")
    return _detect(path, whole, channel_id, juxta, job_kwargs), recording.select_channels(others)


def _choose_channel(path: Path, trace: BaseRecording, juxta: JuxtaOptions) -> Any:
    ids = trace.channel_ids.tolist()
    chosen = [one for one in ids if str(one) == juxta.juxta_channel or (juxta.juxta_channel is None and len(ids) == 1)]
    if not chosen:
        raise ValueError(f"Name the juxtacellular channel of {path} with --juxta-channel: one of {list_ids(ids)}.")
    return chosen[0]


def _detect(
    truth: Path, trace: BaseRecording, channel_id: Any, juxta: JuxtaOptions, job_kwargs: dict[str, Any]
) -> BaseSorting:
    from ..beer.juxta import detect_juxta_spikes

    spikes = detect_juxta_spikes(
        trace,
        channel_id=channel_id,
        peak_sign=juxta.juxta_sign,
        detect_threshold=juxta.juxta_threshold,
        exclude_sweep_ms=juxta.juxta_exclude_sweep_ms,
        freq_min=juxta.juxta_freq_min,
        job_kwargs=job_kwargs,
    )
    if not spikes.count_total_num_spikes():
        raise ValueError(f"No spikes were found in {truth}. Check --juxta-dtype, or set --juxta-threshold.")
    return spikes


def _open_trace(truth: Path, recording: BaseRecording, juxta: JuxtaOptions) -> BaseRecording:
    rate = juxta.juxta_sampling_frequency or recording.sampling_frequency
    is_raw = truth.suffix.lower() in _RAW_SUFFIXES or juxta.juxta_dtype is not None
    try:
        with spelling_options_as({"dtype": "--juxta-dtype", "sampling_frequency": "--juxta-sampling-frequency"}):
            if is_raw:
                dtype = juxta.juxta_dtype or "uint16"
                trace = read_recording(truth, format="binary", sampling_frequency=rate, num_channels=1, dtype=dtype)
            else:
                has_no_rate = truth.suffix.lower() == ".npy"
                trace = read_recording(
                    truth, sampling_frequency=rate if has_no_rate else juxta.juxta_sampling_frequency
                )
    except ValueError as error:
        raise ValueError(
            f"--truth was taken for a juxtacellular trace, and could not be read. If it is something else, give "
            f"--truth-kind. {error}"
        ) from error

    trace_s, recording_s = (one.get_total_samples() / one.sampling_frequency for one in (trace, recording))
    if abs(trace_s - recording_s) > 0.01 * recording_s:
        message = f"The juxtacellular trace lasts {trace_s:.4g} s and the recording {recording_s:.4g} s."
        if (is_raw or truth.suffix.lower() == ".npy") and juxta.juxta_sampling_frequency is None:
            raise ValueError(f"{message} State its --juxta-sampling-frequency{' and --juxta-dtype' if is_raw else ''}.")
        warnings.warn(
            f"{message} Spikes of the cell outside the trace count as false.", GroundTruthWarning, stacklevel=1
        )
    if is_raw and juxta.juxta_dtype is None:
        first = trace.get_traces(end_frame=min(_NUM_SAMPLES_INSPECTED, trace.get_num_samples()))[:, 0].astype(np.int64)
        # Signed samples that are read as unsigned jump by almost 65,536 at every zero crossing.
        if np.any(np.abs(np.diff(first)) > 60_000):
            raise ValueError(f"{truth} does not look like uint16. State its type, such as --juxta-dtype int16.")
    return trace


def _holds_a_trace(path: Path, duration_s: float) -> bool:
    """Tell whether a .npy file is one long column whose values rise and fall, as sorted spike times never do."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        return False  # The reader of spike times will explain what is wrong.
    is_one_column = array.dtype.kind in "iuf" and array.size == max(array.shape, default=0)
    if not is_one_column or array.size < _MIN_TRACE_RATE_HZ * duration_s:
        return False
    first = array.reshape(-1)[:_NUM_SAMPLES_INSPECTED]
    return bool(np.any(first[1:] < first[:-1]))


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096)
    is_utf16 = start.startswith((b"\xff\xfe", b"\xfe\xff")) and path.suffix.lower() not in _RAW_SUFFIXES
    return is_utf16 or (len(start) > 0 and all(byte >= 32 or byte in b"\t\r\n" for byte in start) and b"\n" in start)
