"""Opening the ground truth and the sortings that ``adswtteo beer`` is given.

The spike times that are read count from the start of the whole recording, and are checked against it. The spike times
that are returned count from the start of the chosen time range.
"""

import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.checks import check_choice
from .._core.wording import FileWarning, spelling_options_as
from .._signal.sampling import segment_lengths
from .._signal.times import in_segment, pack_times
from ..beer.trains import Trains, to_sorting
from ..beer.truth import sorted_trains, true_trains
from ..io.errors import existing_path
from ..io.recordings.read import read_recording
from ..io.spike_times import read_spike_times
from ..io.spikes import kind_of_sorting, read_spikes
from .selection import TIME_RANGE_ANNOTATION, TimeRange

KINDS = {"sorting": "a sorting", "times": "spike times", "juxta": "a juxtacellular trace"}
_RAW_SUFFIXES = (".dat", ".raw", ".bin")
_TIMES_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", "")
_MAX_FIRING_RATE_HZ = 1000  # No neuron keeps up this rate, and no trace of spikes is sampled more slowly.
_NUM_SAMPLES_INSPECTED = 1 << 16


def find_truth(path: Path) -> Path:
    """Return SpyKING CIRCUS's juxtacellular trace NAME/NAME.juxta.dat of the recording at ``path``."""
    source = existing_path(path)
    folder = source if source.is_dir() else source.with_suffix("")
    usual = folder / f"{folder.resolve().name}.juxta.dat"
    for candidate in (usual, folder.parent / usual.name):
        if candidate.is_file():
            return candidate
    raise ValueError(
        f"No ground truth was given, and there is no {usual}. Give --truth with a sorting, a file of spike times or a "
        "juxtacellular trace. If you have no true spike times, adswtteo benchmark adds known spikes to the recording."
    )


def kind_of_truth(truth: Path, kind: str | None) -> str:
    """Return a key of `KINDS`: the one that the user gave, or else the one that the file's format implies."""
    if kind is not None:
        return check_choice("--truth-kind", kind, KINDS)
    content = kind_of_sorting(truth)
    if content == "both":
        message = f"{truth} holds units and traces, and its units are taken for the truth."
        warnings.warn(f"{message} For a juxtacellular trace, add --truth-kind juxta.", FileWarning, stacklevel=1)
    if content is not None:
        return "sorting"
    return "times" if truth.is_file() and truth.suffix.lower() in _TIMES_SUFFIXES else "juxta"


def read_true_spikes(
    truth: Path, kind: str, recording: BaseRecording, time_range: TimeRange | None, table_options: dict[str, Any]
) -> BaseSorting:
    """Return the spikes of a sorting or of a file of spike times that lie in ``time_range`` of the ``recording``."""
    rate = recording.sampling_frequency
    if kind == "times":
        spikes = _read_times(truth, rate, recording.get_total_samples() / rate, table_options)
    else:
        spikes = read_spikes(truth, recording, **table_options)
    if _is_cut_already(spikes, time_range, "--truth") or time_range is None:
        return spikes
    start, end = (pack_times(time_range.segment_index, frame) for frame in time_range[1:])
    trains = true_trains(spikes, rate, segment_lengths(recording), recording)
    trains = {unit_id: train[(train >= start) & (train < end)] - start for unit_id, train in trains.items()}
    if not any(map(len, trains.values())):
        raise ValueError("No true spike lies in the chosen time range. Check --start-s, --end-s and --segment.")
    cut = to_sorting(trains, rate, 1)
    spikes.copy_metadata(cut)
    return cut


def _read_times(truth: Path, rate: float, duration_s: float, table_options: dict[str, Any]) -> BaseSorting:
    advice = "If --truth is a juxtacellular trace, add --truth-kind juxta."
    try:
        spikes = read_spike_times(truth, rate, duration_s=duration_s, **table_options)
    except ValueError as error:
        raise ValueError(f"{error} {advice}") from error
    if max(spikes.count_num_spikes_per_unit().values(), default=0) > _MAX_FIRING_RATE_HZ * duration_s:
        raise ValueError(f"{truth} would give a unit more than {_MAX_FIRING_RATE_HZ} spikes per second. {advice}")
    return spikes


def open_juxta_trace(truth: Path, recording: BaseRecording, dtype: str | None, rate: float | None) -> BaseRecording:
    """Open a trace that was recorded beside the whole ``recording``, whose rate it has if its format stores none."""
    is_raw = truth.suffix.lower() in _RAW_SUFFIXES or dtype is not None
    is_rate_assumed = rate is None and (is_raw or truth.suffix.lower() == ".npy")
    layout: dict[str, Any] = {"format": "binary", "num_channels": 1, "dtype": dtype or "uint16"} if is_raw else {}
    advice = "--truth was taken for a juxtacellular trace. If it is something else, give --truth-kind."
    try:
        with spelling_options_as({"dtype": "--juxta-dtype", "sampling_frequency": "--juxta-sampling-frequency"}):
            rate = recording.sampling_frequency if is_rate_assumed else rate
            trace = read_recording(truth, sampling_frequency=rate, **layout)
    except ValueError as error:
        raise ValueError(f"{error} {advice}") from error

    trace_s, recording_s = (one.get_total_samples() / one.sampling_frequency for one in (trace, recording))
    if is_rate_assumed and abs(trace_s - recording_s) > 0.01 * recording_s:
        missing = "--juxta-sampling-frequency and --juxta-dtype" if is_raw else "--juxta-sampling-frequency"
        raise ValueError(
            f"The juxtacellular trace lasts {trace_s:.4g} s and the recording {recording_s:.4g} s. "
            f"State its {missing}. {advice}"
        )
    if is_raw and dtype is None:
        first = trace.get_traces(end_frame=min(_NUM_SAMPLES_INSPECTED, trace.get_num_samples()))[:, 0].astype(np.int64)
        # Signed samples that are read as unsigned jump by almost 65,536 at every zero crossing.
        if np.any(np.abs(np.diff(first)) > 60_000):
            raise ValueError(f"{truth} does not look like uint16. State its type, such as --juxta-dtype int16.")
    return trace


def name_sortings(paths: Iterable[Path]) -> dict[str, Path]:
    """Name each sorting by the shortest ending of its path that no other sorting has."""
    distinct = {path.expanduser().resolve(): path for path in paths}
    named = {}
    for whole, path in distinct.items():
        endings = (whole.parts[-length:] for length in range(1, len(whole.parts) + 1))
        own = next(end for end in endings if sum(other.parts[-len(end) :] == end for other in distinct) == 1)
        named[Path(*own).as_posix()] = path
    return named


def read_tested_spikes(
    path: Path, recording: BaseRecording, time_range: TimeRange | None, table_options: dict[str, Any]
) -> tuple[Trains, BaseSorting]:
    """Return a sorter's spike trains in ``time_range`` of the ``recording``, and the whole Sorting that was read."""
    sorting, rate = read_spikes(path, recording, **table_options), recording.sampling_frequency
    log = _read_note(path, "log")
    if log:
        sorting.set_sorting_info(None, _read_note(path, "params"), log)
    if _is_cut_already(sorting, time_range, str(path)) and time_range is not None:
        return sorted_trains(sorting, rate, [time_range.end_frame - time_range.start_frame], str(path)), sorting
    trains = sorted_trains(sorting, rate, segment_lengths(recording), str(path), recording)
    if time_range is None:
        return trains, sorting
    # The sorter may have been given only the time range, and count from its start. The alignment finds that out, so
    # it needs the spikes outside the range too.
    start = pack_times(time_range.segment_index, time_range.start_frame)
    in_range = {unit_id: in_segment(train, time_range.segment_index) - start for unit_id, train in trains.items()}
    if any(map(len, trains.values())) and not any(map(len, in_range.values())):
        raise ValueError(
            f"{path} has no spikes in segment {time_range.segment_index}. If the sorter was given only that segment, "
            "save the segment as a recording of its own, and judge the sorter on that."
        )
    return in_range, sorting


def _read_note(path: Path, kind: str) -> dict[str, Any]:
    """Return the "log" or the "params" that ``run_sorter`` keeps in its folder, beside the sorter's own output."""
    folder = path.expanduser().resolve()
    folder = folder.parent if folder.name == "sorter_output" else folder
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / f"spikeinterface_{kind}.json").read_bytes()))
    return {}


def _is_cut_already(sorting: BaseSorting, time_range: TimeRange | None, name: str) -> bool:
    """Return whether ``adswtteo detect`` made the sorting in a time range, which must then be the chosen one."""
    annotation = sorting.get_annotation(TIME_RANGE_ANNOTATION)
    if annotation is None:
        return False
    own_range = TimeRange(**annotation)
    if own_range != time_range:
        start_s, end_s = (frame / sorting.sampling_frequency for frame in own_range[1:])
        raise ValueError(
            f"The spikes of {name} were detected in a part of the recording. Choose the same part, with "
            f"--segment {own_range.segment_index} --start-s {start_s:.12g} --end-s {end_s:.12g}."
        )
    return True
