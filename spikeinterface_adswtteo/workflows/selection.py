"""Choosing channels and a time range of a recording.

A workflow works on the chosen part as if it were the whole recording, as after SpikeInterface's ``frame_slice``. The
sample indices and ``time_s`` that it writes therefore count from the start of the range.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, select_segment_recording

from .._core.checks import check_integer, check_number
from .._core.wording import list_ids, option
from .._signal.sampling import ms_to_samples
from .._signal.stimuli import MAX_TIME_ERROR_MS

# A Sorting that was detected in a time range has this annotation, so that ``adswtteo beer`` can place its spikes.
TIME_RANGE_ANNOTATION = "adswtteo_time_range"


class TimeRange(NamedTuple):
    """The samples of one segment from ``start_frame`` up to, but not including, ``end_frame``."""

    segment_index: int
    start_frame: int
    end_frame: int


class Selected(NamedTuple):
    recording: BaseRecording
    time_range: TimeRange | None  # None stands for all samples of all segments.
    parameters: dict[str, Any]  # The choice as parameters.json records it.
    facts: dict[str, str]  # The choice as the summary and the report describe it.

    def cut_stimuli(self, stimuli: np.ndarray) -> np.ndarray:
        """Return the stimuli of the whole recording that may reach into the time range, in the range's samples."""
        if self.time_range is None:
            return stimuli
        segment_index, start, stop = self.time_range
        reach = ms_to_samples(MAX_TIME_ERROR_MS, self.recording.sampling_frequency)
        is_near = (start - reach <= stimuli["stop"]) & (stimuli["start"] < stop + reach)
        kept = stimuli[is_near & (stimuli["segment_index"] == segment_index)]
        kept["segment_index"] = 0
        for field in ("start", "stop"):
            kept[field] = np.clip(kept[field], start, stop) - start
        return kept


@dataclass(frozen=True)
class Selection:
    """Which part of a recording is used."""

    channels: Sequence[Any] | None = None
    exclude_channels: Sequence[Any] | None = None
    start_s: float | None = None
    end_s: float | None = None
    segment: int | None = None

    def __post_init__(self) -> None:
        if self.start_s is not None:
            check_number("start_s", self.start_s, at_least=0)
        if self.end_s is not None:
            check_number("end_s", self.end_s, above=self.start_s or 0)

    def apply(self, recording: BaseRecording) -> Selected:
        """Select lazily. Do this before any filter or reference, so that what is left out cannot affect the rest."""
        facts, channel_ids = {}, self._choose_channels(recording)
        selected = recording
        if len(channel_ids) < recording.get_num_channels():
            selected = recording.select_channels(channel_ids)
            facts["channels"] = f"{len(channel_ids)} of {recording.get_num_channels()}: {list_ids(channel_ids)}"
        # The time range comes last, because SpikeInterface's slice of channels loses the timestamps of a time slice.
        selected, time_range = self.cut(selected)
        if time_range is not None:
            start_s, end_s = (frame / recording.sampling_frequency for frame in time_range[1:])
            segment = f" of segment {time_range.segment_index}" if recording.get_num_segments() > 1 else ""
            origin = f". Written spike times count from {start_s:.10g} s" if start_s else ""
            facts["time range"] = f"{start_s:.10g} to {end_s:.10g} s{segment}{origin}"
        parameters = {
            "channel_ids": channel_ids if "channels" in facts else None,
            "time_range": time_range and time_range._asdict(),
        }
        return Selected(selected, time_range, parameters, facts)

    def cut(self, recording: BaseRecording) -> tuple[BaseRecording, TimeRange | None]:
        """Return all channels in the chosen time range, and that range in the recording's samples."""
        if self.start_s is None and self.end_s is None and self.segment is None:
            return recording, None
        num_segments, rate = recording.get_num_segments(), recording.sampling_frequency
        if self.segment is None and num_segments > 1:
            raise ValueError(
                f"The recording has {num_segments} segments. Say which one the time range is in, with "
                f"{option('segment')} and a number from 0 to {num_segments - 1}."
            )
        segment_index = check_integer("segment", self.segment or 0, at_least=0, at_most=num_segments - 1)
        num_samples = recording.get_num_samples(segment_index)
        start_frame = ms_to_samples(1000 * (self.start_s or 0), rate)
        end_frame = num_samples if self.end_s is None else ms_to_samples(1000 * self.end_s, rate)
        if start_frame >= min(end_frame, num_samples):
            raise ValueError(
                f"The {'segment' if num_segments > 1 else 'recording'} lasts {num_samples / rate:.10g} s, so the time "
                f"range contains no samples. {option('start_s')} and {option('end_s')} count seconds from its first "
                "sample, whatever the acquisition system's clock showed then."
            )
        time_range = TimeRange(segment_index, start_frame, min(end_frame, num_samples))
        if num_segments > 1:
            recording = select_segment_recording(recording, segment_index)
        return recording.frame_slice(time_range.start_frame, time_range.end_frame), time_range

    def _choose_channels(self, recording: BaseRecording) -> list[Any]:
        """Return the ids of the channels to use, in the recording's order."""
        channel_ids = recording.channel_ids.tolist()
        kept = set(range(len(channel_ids)))
        if self.channels is not None:
            kept = _find_channels("channels", self.channels, recording)
        if self.exclude_channels is not None:
            kept -= _find_channels("exclude_channels", self.exclude_channels, recording)
        if not kept:
            raise ValueError(f"The choice of {option('channels')} and {option('exclude_channels')} leaves no channel.")
        return [channel_ids[index] for index in sorted(kept)]


def _find_channels(argument: str, labels: Sequence[Any], recording: BaseRecording) -> set[int]:
    """Return the indices of the channels with these ids or names. A text may list several, as in "0,3,8..15"."""
    ids = [str(channel_id) for channel_id in recording.channel_ids]
    stored_names = recording.get_property("channel_name")
    names = ids if stored_names is None else [str(name) for name in stored_names]
    indices_by_label = defaultdict(set)
    for index, (channel_id, name) in enumerate(zip(ids, names, strict=True)):
        for label in (channel_id, name, f"id:{channel_id}", f"name:{name}"):
            indices_by_label[label].add(index)

    def index_of(label: str) -> int:
        found = indices_by_label.get(label, set())
        if len(found) == 1:
            return min(found)
        if not found:
            problem = "is not a channel of the recording"
        elif label in ids:
            problem = f"is the id of one channel and the name of another. Write id:{label} or name:{label}"
        else:
            problem = "is the name of several channels"
        named = f", and their names are {list_ids(names)}" if names != ids else ""
        raise ValueError(f"{option(argument)}: {label!r} {problem}. The channels' ids are {list_ids(ids)}{named}.")

    def split(text: str, separator: str) -> list[str]:
        # A channel's own id or name may contain the separator.
        return [text] if text in indices_by_label else [part.strip() for part in text.split(separator)]

    indices: set[int] = set()
    for text in np.ravel(labels):
        for item in split(str(text), ","):
            ends = [index_of(label) for label in split(item, "..")]
            indices.update(range(min(ends), max(ends) + 1))
    return indices
