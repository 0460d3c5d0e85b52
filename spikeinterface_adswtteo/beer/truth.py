"""Checking the spike trains that users give, and converting them to packed times at the recording's sampling rate."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting

from .._core.units import list_ids
from .._core.wording import GroundTruthWarning
from .._sortings import as_sorting, make_sorting
from .packed_times import pack_times, unpack_times

Trains = dict[Any, np.ndarray]  # Sorted packed times, by unit id.

# Sorters and files round the sampling rate, so rates that differ by less than this fraction count as equal.
_RATE_TOLERANCE = 1e-3
_MIN_SPIKES_TO_SUSPECT_SECONDS = 5
_SECONDS_ADVICE = (
    "If they are seconds, multiply them by the sampling rate and round, or read the file with read_spike_times."
)


def true_trains(gt_sorting: Any, sampling_frequency: float, num_samples: Sequence[int]) -> Trains:
    """Return the true spike trains. Repeated times and times outside the recording are left out, with a warning."""
    if not isinstance(gt_sorting, BaseSorting):
        gt_sorting = _sorting_of_one_unit(gt_sorting, sampling_frequency, len(num_samples))
    unit_ids = choose_units(gt_sorting.unit_ids.tolist(), None)
    by_unit = _samples_by_unit("gt_sorting", gt_sorting, unit_ids, sampling_frequency, num_samples)

    trains, num_given, num_inside = {}, 0, 0
    for unit_id, segments in by_unit.items():
        inside = [train[(train >= 0) & (train < length)] for train, length in zip(segments, num_samples, strict=True)]
        trains[unit_id] = np.unique(_join(inside))
        num_given += sum(map(len, segments))
        num_inside += sum(map(len, inside))
    num_repeats, num_outside = num_inside - sum(map(len, trains.values())), num_given - num_inside

    if num_given and not num_inside:
        raise ValueError(
            f"All {num_given} true spikes lie outside the recording. Check that they are sample indices counted from "
            "the start of each segment, and that gt_sorting states the sampling rate at which they were counted."
        )
    _refuse_seconds(trains.values(), num_inside, max(num_samples) / sampling_frequency)
    if num_repeats or num_outside:
        hint = " Were the times counted at another sampling rate?" if num_outside > 0.05 * num_given else ""
        warnings.warn(
            f"Of {num_given} true spikes, {num_repeats} repeated and {num_outside} outside the recording were left "
            f"out.{hint}",
            GroundTruthWarning,
            stacklevel=3,
        )
    return trains


def sorted_trains(
    tested_sorting: BaseSorting, sampling_frequency: float, num_samples: Sequence[int], name: str = "tested_sorting"
) -> Trains:
    """Return a sorter's spike trains. Repeated times are kept, because they are among the sorter's errors."""
    tested_sorting = as_sorting(tested_sorting)
    if not isinstance(tested_sorting, BaseSorting):
        raise TypeError(
            f"tested_sorting must be a SpikeInterface Sorting, got {type(tested_sorting).__name__}. "
            "Open a sorter's folder with read_sorting."
        )
    unit_ids = tested_sorting.unit_ids.tolist()
    by_unit = _samples_by_unit(name, tested_sorting, unit_ids, sampling_frequency, num_samples)
    num_late = _count_late(by_unit, num_samples)
    if num_late > 0.01 * sum(len(train) for segments in by_unit.values() for train in segments):
        warnings.warn(
            f"{num_late} spikes of {name} lie past the end of the recording, and count as false. Was it run on "
            "another recording, or at another sampling rate?",
            GroundTruthWarning,
            stacklevel=3,
        )
    return {unit_id: np.sort(_join([train.clip(0) for train in segments])) for unit_id, segments in by_unit.items()}


def to_sorting(trains: Mapping[Any, np.ndarray], sampling_frequency: float, num_segments: int) -> BaseSorting:
    segments, samples = unpack_times(np.concatenate([np.zeros(0, dtype=np.int64), *trains.values()]))
    unit_indices = np.repeat(np.arange(len(trains)), [len(train) for train in trains.values()] or 0)
    # SpikeInterface's comparison refuses the float ids that an empty list would give.
    unit_ids = np.array(list(trains), dtype=None if trains else np.int64)
    return make_sorting(
        samples,
        unit_indices,
        segments,
        sampling_frequency=sampling_frequency,
        unit_ids=unit_ids,
        num_segments=num_segments,
    )


def tolerance_in_samples(tolerance_ms: float, sampling_frequency: float) -> int:
    """Round down, exactly as SpikeInterface's comparison does with its ``delta_time``."""
    return int(tolerance_ms / 1000 * sampling_frequency)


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


def _join(segments: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([pack_times(index, samples) for index, samples in enumerate(segments)])


def _samples_by_unit(
    name: str, sorting: BaseSorting, unit_ids: Sequence[Any], sampling_frequency: float, num_samples: Sequence[int]
) -> dict[Any, list[np.ndarray]]:
    """Return each unit's samples in each of the recording's segments, at the recording's sampling rate."""
    ratio, num_segments = sampling_frequency / sorting.sampling_frequency, sorting.get_num_segments()
    is_same_rate = abs(ratio - 1) < _RATE_TOLERANCE

    def samples(unit_id: Any, segment_index: int) -> np.ndarray:
        if segment_index >= num_segments:
            return np.zeros(0, dtype=np.int64)
        train = np.asarray(sorting.get_unit_spike_train(unit_id, segment_index=segment_index))
        return (train if is_same_rate else np.rint(train * ratio)).astype(np.int64)

    by_unit = {unit_id: [samples(unit_id, index) for index in range(len(num_samples))] for unit_id in unit_ids}
    if num_segments != len(num_samples) and sorting.count_total_num_spikes():
        mismatch = f"{name} has {num_segments} segments and the recording {len(num_samples)}."
        if num_segments > len(num_samples) or _count_late(by_unit, num_samples):
            raise ValueError(
                f"{mismatch} Make them agree with SpikeInterface's select_segment_recording, "
                "concatenate_recordings or split_sorting."
            )
        # A NumpySorting drops its last segments if they have no spikes.
        warnings.warn(f"{mismatch} The missing segments are taken to have no spikes.", GroundTruthWarning, stacklevel=4)
    return by_unit


def _count_late(by_unit: Mapping[Any, Sequence[np.ndarray]], num_samples: Sequence[int]) -> int:
    """Count the spikes that lie past the end of their segment."""
    pairs = (pair for segments in by_unit.values() for pair in zip(segments, num_samples, strict=True))
    return sum(int(np.sum(train >= length)) for train, length in pairs)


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
    return make_sorting(
        np.rint(times.astype(np.float64)).astype(np.int64),
        np.zeros(len(times), dtype=np.int64),
        np.repeat(np.arange(num_segments), list(map(len, segments))),
        sampling_frequency=sampling_frequency,
        unit_ids=np.array([0]),
        num_segments=num_segments,
    )


def _refuse_seconds(trains: Iterable[np.ndarray], num_spikes: int, duration_s: float) -> None:
    latest = max((int(unpack_times(times)[1].max()) for times in trains if len(times)), default=0)
    if num_spikes >= _MIN_SPIKES_TO_SUSPECT_SECONDS and latest <= duration_s + 1:
        raise ValueError(
            f"All {num_spikes} true spikes lie in the first {latest + 1} samples of a recording of {duration_s:.3g} s, "
            f"so their times do not look like sample indices. {_SECONDS_ADVICE}"
        )
