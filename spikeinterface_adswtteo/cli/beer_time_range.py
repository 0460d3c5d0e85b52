"""Cutting the truth and the sortings of ``adswtteo beer`` to the chosen time range.

The spike times that are read count from the start of the whole recording, and are checked against it. The spike times
that are returned count from the start of the range.
"""

from spikeinterface.core import BaseRecording, BaseSorting

from .._signal.sampling import segment_lengths
from ..beer.trains import Trains, pack_times, to_sorting
from ..beer.truth import sorted_trains, true_trains
from ..workflows.selection import TIME_RANGE_ANNOTATION, TimeRange


def cut_truth(gt_sorting: BaseSorting, recording: BaseRecording, time_range: TimeRange | None) -> BaseSorting:
    """Return the true spikes within ``time_range`` of the whole ``recording``."""
    if time_range == _own_time_range(gt_sorting, time_range, "--truth"):
        return gt_sorting
    assert time_range is not None
    trains = _cut(true_trains(gt_sorting, recording.sampling_frequency, segment_lengths(recording)), time_range)
    if not any(map(len, trains.values())):
        raise ValueError("No true spike lies in the chosen time range. Check --start-s, --end-s and --segment.")
    cut = to_sorting(trains, recording.sampling_frequency, 1)
    gt_sorting.copy_metadata(cut)
    return cut


def cut_sorting(sorting: BaseSorting, recording: BaseRecording, time_range: TimeRange | None, name: str) -> Trains:
    """Return a sorter's spike trains within ``time_range`` of the whole ``recording``."""
    rate, own_range = recording.sampling_frequency, _own_time_range(sorting, time_range, name)
    if own_range is not None:
        return sorted_trains(sorting, rate, [own_range.end_frame - own_range.start_frame], name=name)
    trains = sorted_trains(sorting, rate, segment_lengths(recording), name=name)
    return trains if time_range is None else _cut(trains, time_range)


def _own_time_range(sorting: BaseSorting, time_range: TimeRange | None, name: str) -> TimeRange | None:
    """Return the time range in which ``adswtteo detect`` made the sorting, if any. It must be the chosen one."""
    annotation = sorting.get_annotation(TIME_RANGE_ANNOTATION)
    own_range = None if annotation is None else TimeRange(**annotation)
    if own_range is not None and own_range != time_range:
        start_s, end_s = (frame / sorting.sampling_frequency for frame in own_range[1:])
        raise ValueError(
            f"The spikes of {name} were detected in a part of the recording. Choose the same part, with "
            f"--segment {own_range.segment_index} --start-s {start_s:.12g} --end-s {end_s:.12g}."
        )
    return own_range


def _cut(trains: Trains, time_range: TimeRange) -> Trains:
    start, end = (pack_times(time_range.segment_index, frame) for frame in time_range[1:])
    return {unit_id: train[(train >= start) & (train < end)] - start for unit_id, train in trains.items()}
