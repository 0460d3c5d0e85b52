"""Converting the spike trains that users give to packed times."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting

from .._core.wording import GroundTruthWarning, list_ids
from .._signal.sampling import ms_to_samples
from .._signal.times import is_inside, pack_times, pool, unpack_times
from .._sortings import as_sorting
from ..io.sortings.read import align_sorting
from .trains import Trains

_MAX_REPEAT_MS = 0.5  # No neuron fires twice within this time. Merging units in Phy leaves such pairs.
_MAX_SHARE_OF_STRAYS = 0.01  # Sorters put a few spikes just outside the recording.
_MAX_SAMPLE = 1 << 42  # A larger sample index could be taken for one of another segment.
_MIN_SPIKES_TO_SUSPECT_SECONDS = 5
_SECONDS_ADVICE = (
    "If they are seconds, multiply them by the sampling rate and round, or read the file with read_spike_times."
)


def true_trains(
    gt_sorting: Any, sampling_frequency: float, num_samples: Sequence[int], recording: BaseRecording | None = None
) -> Trains:
    """Return the true spike trains. Repeated times and times outside the recording are left out, with a warning."""
    if isinstance(gt_sorting, BaseSorting):
        choose_units(gt_sorting.unit_ids.tolist(), None)  # This refuses a Sorting without units.
    else:
        gt_sorting = _sorting_of_one_unit(gt_sorting, sampling_frequency, len(num_samples))
    given = sorted_trains(gt_sorting, sampling_frequency, num_samples, "gt_sorting", recording)
    inside = {unit_id: train[is_inside(train, num_samples)] for unit_id, train in given.items()}
    max_repeat = ms_to_samples(_MAX_REPEAT_MS, sampling_frequency)
    trains = {unit_id: train[np.diff(train, prepend=-max_repeat - 1) > max_repeat] for unit_id, train in inside.items()}
    num_given, num_inside, num_kept = (sum(map(len, one.values())) for one in (given, inside, trains))

    if num_given and not num_inside:
        raise ValueError(
            f"All {num_given} true spikes lie outside the recording. Check that they are sample indices counted from "
            "the start of each segment, and that gt_sorting states the sampling rate at which they were counted."
        )
    latest, duration_s = unpack_times(pool(inside.values()))[1].max(initial=0), max(num_samples) / sampling_frequency
    if num_inside >= _MIN_SPIKES_TO_SUSPECT_SECONDS and latest <= duration_s + 1:
        raise ValueError(
            f"All {num_inside} true spikes lie in the first {latest + 1} samples of a recording of {duration_s:.3g} s, "
            f"so their times do not look like sample indices. {_SECONDS_ADVICE}"
        )
    if num_kept < num_given:
        warnings.warn(
            f"Of {num_given} true spikes, {num_inside - num_kept} repeated and {num_given - num_inside} outside the "
            "recording were left out.",
            GroundTruthWarning,
            stacklevel=3,
        )
    return trains


def sorted_trains(
    sorting: BaseSorting,
    sampling_frequency: float,
    num_samples: Sequence[int],
    name: str = "tested_sorting",
    recording: BaseRecording | None = None,
) -> Trains:
    """Return a Sorting's trains at the recording's rate and in its segments, with all repeated and stray times.

    If the ``recording`` is given, times on its acquisition clock are converted too.
    """
    sorting = as_sorting(sorting)
    if not isinstance(sorting, BaseSorting):
        raise TypeError(
            f"{name} must be a SpikeInterface Sorting, got {type(sorting).__name__}. "
            "Open a sorter's folder with read_sorting."
        )
    sorting = align_sorting(sorting, sampling_frequency, num_samples)
    spikes, num_segments = sorting.to_spike_vector(), sorting.get_num_segments()
    times = pack_times(spikes["segment_index"], spikes["sample_index"].clip(-_MAX_SAMPLE, _MAX_SAMPLE))
    is_misfit = np.sum(~is_inside(times, num_samples)) > _MAX_SHARE_OF_STRAYS * len(times)
    if is_misfit and isinstance(recording, BaseRecording) and num_segments in (1, len(num_samples)):
        converted = _from_acquisition_clock(spikes, num_segments, recording)
        if converted is not None:
            times, is_misfit = converted, False
    # A NumpySorting drops its last segments if they have no spikes, so fewer segments alone are no mistake.
    if len(spikes) and (num_segments > len(num_samples) or (num_segments < len(num_samples) and is_misfit)):
        raise ValueError(
            f"{name} has {num_segments} segments and the recording {len(num_samples)}, and its times fit neither the "
            "joined segments nor their start times. Sort the segments joined, or one by one."
        )
    by_unit = times[np.lexsort((times, spikes["unit_index"]))]
    ends = np.cumsum(np.bincount(spikes["unit_index"], minlength=sorting.get_num_units()))
    return dict(zip(sorting.unit_ids.tolist(), np.split(by_unit, ends)[:-1], strict=True))


def _from_acquisition_clock(spikes: np.ndarray, num_segments: int, recording: BaseRecording) -> np.ndarray | None:
    """Take the sample indices for ticks of the recording's clock. Return their times, or None if one does not fit."""
    rate, times = recording.sampling_frequency, np.zeros(len(spikes), dtype=np.int64)
    num_fits = np.zeros(len(spikes), dtype=np.int64)
    for segment in range(recording.get_num_segments()):
        start, end = round(recording.get_start_time(segment) * rate), round(recording.get_end_time(segment) * rate)
        ticks = start + (spikes["sample_index"] - start) % 2**32  # This undoes the overflow of a 32-bit counter.
        fits = (ticks <= end) & ((spikes["segment_index"] == segment) | (num_segments == 1))
        times[fits] = pack_times(segment, recording.time_to_sample_index(ticks[fits] / rate, segment))
        num_fits += fits
    return times if np.all(num_fits == 1) else None


def choose_units(known: Sequence[Any], unit_ids: Iterable[Any] | None) -> list[Any]:
    """Return the ids as ``known`` spells them, so that 3 finds the unit "3"."""
    if not len(known):
        raise ValueError("gt_sorting has no units.")
    if unit_ids is None:
        return list(known)
    if isinstance(unit_ids, str) or not isinstance(unit_ids, Iterable):
        raise ValueError(f"unit_ids must be a list of unit ids, got {unit_ids!r}.")
    by_name = {str(unit_id): unit_id for unit_id in known}
    names = list(dict.fromkeys(map(str, unit_ids)))
    unknown = [name for name in names if name not in by_name]
    if unknown or not names:
        problem = f"There is no true unit {list_ids(unknown)}" if unknown else "unit_ids is empty"
        raise ValueError(f"{problem}. The true units are {list_ids(known)}.")
    return [by_name[name] for name in names]


def _sorting_of_one_unit(spike_times: Any, sampling_frequency: float, num_segments: int) -> BaseSorting:
    is_nested = isinstance(spike_times, list | tuple) and len(spike_times) > 0 and np.ndim(spike_times[0]) == 1
    segments = [np.asarray(train) for train in (spike_times if is_nested else [spike_times])]
    if any(train.ndim != 1 or train.dtype.kind not in "iuf" for train in segments):
        raise TypeError(
            "gt_sorting must be a SpikeInterface Sorting or one unit's sample indices, got "
            f"{type(spike_times).__name__}. Open files with read_sorting or read_spike_times, and find the spikes of "
            "a juxtacellular trace with detect_juxta_spikes."
        )
    if len(segments) != num_segments:
        raise ValueError(f"The recording has {num_segments} segments. Give a list with one array of times for each.")
    times = np.concatenate(segments)
    if not np.isfinite(times).all():
        raise ValueError("The true spike times hold NaN or infinity. Remove those entries.")
    if np.any(np.abs(times - np.rint(times)) > 1e-3):
        raise ValueError(f"The true spike times must be sample indices, but are not whole numbers. {_SECONDS_ADVICE}")
    by_segment = [{0: np.rint(train.astype(np.float64)).astype(np.int64)} for train in segments]
    return NumpySorting.from_unit_dict(by_segment, sampling_frequency)
