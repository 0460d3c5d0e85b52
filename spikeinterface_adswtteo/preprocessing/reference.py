"""A lazy common reference, with the result of SpikeInterface's ``common_reference``."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from .._compat import record_arguments
from .._core.checks import check_choice, check_flag, is_auto
from .._core.wording import list_ids
from .._signal.amplitudes import amplitude_scale
from .._signal.neighbours import (
    AUTO_RADIUS_UM,
    TETRODE_UM,
    find_neighbours,
    get_groups,
    has_neighbours,
    known_locations_um,
)
from .._signal.noise import survey_recording
from .._signal.reference import FLAT_BLOCK_SAMPLES, OPERATORS, Groups, arrange_groups, subtract_common_signal
from .base import OFFSET_PROPERTIES, BufferPool, FastPreprocessor, FastSegment

_QUICK_CHECK_SAMPLES = 4096  # This is enough to confirm that a channel is not dead. Only suspects are checked further.
MIN_REFERENCE_CHANNELS = 8  # With fewer, a spike moves the median, and is then partly subtracted from itself.


def fast_common_reference(
    recording: BaseRecording | dict[Any, BaseRecording],
    *,
    operator: str = "median",
    groups: Any = "auto",
    use_gains: bool = True,
) -> Any:
    """Subtract the median or the average of the channels from each of them, lazily.

    The result matches SpikeInterface's ``common_reference`` on the traces in microvolts, except for missing signal.
    Dead channels and constant stretches are excluded from the reference, and become zero. NaN and infinite samples are
    excluded too, and stay non-finite. If only one channel of a group remains, nothing is subtracted from it.

    Parameters
    ----------
    recording : Recording or dict of Recording
        Band-passed traces. On a Neuropixels probe, apply `fast_phase_shift` first.
    operator : {"median", "average"}, default: "median"
        How the channels are combined. The median is hardly affected by spikes.
    groups : "auto", list of lists of channel ids, str or None, default: "auto"
        The channels that share a reference. With "auto", each probe or channel group gets its own, except that groups
        as small as tetrodes share one. Another string names a property that defines the groups, and None means all
        channels together. Channels in no group are unchanged.
    use_gains : bool, default: True
        Whether the channels are combined in microvolts. False combines the stored values.

    Returns
    -------
    Recording or dict of Recording
        The referenced recording, as float32 with the gains of ``recording``.

    Examples
    --------
    >>> import numpy as np
    >>> import spikeinterface as si
    >>> import spikeinterface_adswtteo as sa
    >>> recording = si.NumpyRecording(np.array([[1.0, 2.0, 9.0], [5.0, 4.0, 3.0]]), 30000.0)
    >>> sa.fast_common_reference(recording).get_traces().tolist()
    [[-1.0, 0.0, 7.0], [1.0, 0.0, -1.0]]
    """
    make = partial(FastCommonReferenceRecording, operator=operator, groups=groups, use_gains=use_gains)
    if isinstance(recording, dict):
        return {key: make(part) for key, part in recording.items()}
    return make(recording)


class FastCommonReferenceRecording(FastPreprocessor):
    """The Recording that `fast_common_reference` returns. Provenance from before 0.4 relies on these defaults."""

    def __init__(
        self, recording: BaseRecording, *, operator: str = "median", groups: Any = None, use_gains: bool = False
    ) -> None:
        super().__init__(recording)
        operator = check_choice("operator", operator, OPERATORS)
        self.members = members = _channels_of_groups(recording, groups)
        scale = _scale_between_channels(recording, members) if check_flag("use_gains", use_gains) else None
        for name in set(OFFSET_PROPERTIES) & set(self.get_property_keys()):
            offsets = np.array(self.get_property(name), dtype=float)
            combine = np.median if operator == "median" else np.mean
            for channels in members:
                offsets[channels] = 0 if use_gains else offsets[channels] - combine(offsets[channels])
            self.set_property(name, offsets)

        # Dead channels are found on first use and are not saved, so that a pipeline recovered from provenance also
        # suits other recordings.
        get_dead = cache(partial(_find_dead_channels, recording))
        layout = arrange_groups(members, recording.get_num_channels())
        for segment in recording.segments:
            self.add_recording_segment(_ReferenceSegment(segment, self.pool, layout, operator, get_dead, scale))
        # Automatic groups are saved as they were chosen, because provenance may not hold the probe.
        if is_auto(groups) and len(members[0]) == recording.get_num_channels():
            groups = None
        elif is_auto(groups) or not isinstance(groups, str | None):
            groups = [recording.channel_ids[channels].tolist() for channels in members]
        record_arguments(self, recording=recording, operator=operator, groups=groups, use_gains=bool(use_gains))


def _automatic_groups(recording: BaseRecording) -> list[np.ndarray]:
    """Return the indices of the channels that share each reference. There may be none.

    The median ignores a spike that fewer than half of the channels see. A probe or channel group that is large enough
    for this gets its own reference, and the others share one. Channels in another unit than most are left out.
    """
    labels, units = get_groups(recording), amplitude_scale(recording).units
    is_usual = units == Counter(units).most_common(1)[0][0]
    locations_um = known_locations_um(recording)
    if locations_um is None:
        channels_per_spike = np.minimum(np.bincount(labels)[labels], len(TETRODE_UM))
    else:
        channels_per_spike = np.diff(find_neighbours(locations_um, AUTO_RADIUS_UM).starts)

    def ignores_spikes(channels: np.ndarray) -> bool:
        return len(channels) > 2 * channels_per_spike[channels].max(initial=0)

    members, is_shared = [], is_usual.copy()
    for label in np.unique(labels):
        channels = np.flatnonzero(is_usual & (labels == label))
        if len(channels) >= MIN_REFERENCE_CHANNELS and ignores_spikes(channels):
            members.append(channels)
            is_shared[channels] = False
    shared = np.flatnonzero(is_shared)
    # A short dense probe has no better reference, and a few channels of unknown layout may be separate electrodes.
    is_short_probe = np.bincount(labels[shared]).max(initial=0) >= MIN_REFERENCE_CHANNELS
    is_unknown = not members and not has_neighbours(recording)
    if ignores_spikes(shared) or is_short_probe or is_unknown:
        members.append(shared)
    return members


def _scale_between_channels(recording: BaseRecording, members: list[np.ndarray]) -> np.ndarray | None:
    """Return the gains and offsets, shaped (2, channels), or None if the channels of every group are scaled alike."""
    gains, offsets, units = amplitude_scale(recording)
    scale = np.array([np.ones(len(gains)), np.zeros(len(gains))], np.float32)
    is_needed = False
    for channels in members:
        is_odd = (units[channels] != units[channels[0]]) | (gains[channels] == 0)
        if is_odd.any():
            raise ValueError(
                f"Channels {list_ids(recording.channel_ids[channels[is_odd]])} have a gain of zero, or another unit "
                "than the first channel of their group, so they cannot share its reference. Leave them out."
            )
        scale[:, channels] = gains[channels], offsets[channels]
        is_needed |= bool(np.ptp(scale[:, channels], axis=1).any())
    return scale if is_needed else None


def _channels_of_groups(recording: BaseRecording, groups: Any) -> list[np.ndarray]:
    ids = recording.channel_ids
    if groups is None:
        members = [np.arange(len(ids))]
    elif is_auto(groups):
        members = _automatic_groups(recording)
        if not members:
            raise ValueError(
                f"Half or more of these {len(ids)} channels see the same spikes, so a common reference would subtract "
                "the spikes from themselves. Leave the reference out, or apply it before you select or split channels."
            )
    elif isinstance(groups, str):
        labels = recording.get_property(groups)
        if labels is None or labels.ndim != 1:
            raise ValueError(f"groups={groups!r} is not a property of the recording with one value for each channel.")
        distinct, inverse = np.unique(labels, return_inverse=True)
        members = [np.flatnonzero(inverse == index) for index in range(len(distinct))]
    else:
        members = _channel_indices(groups, ids)
    smallest = min(members, key=len)
    if len(smallest) < 2:
        raise ValueError(
            "A common reference needs at least two channels in each group, because a channel minus itself is zero. "
            f"One group contains {list_ids(ids[smallest]) + ' alone' if len(smallest) else 'none'}."
        )
    return members


def _channel_indices(groups: Any, ids: np.ndarray) -> list[np.ndarray]:
    lists = list(groups) if isinstance(groups, Iterable) else []
    if not lists or not all(isinstance(group, Iterable) and not isinstance(group, str) for group in lists):
        raise ValueError("groups must be a list of lists of channel ids, or the name of a property.")
    index_of = {channel_id: index for index, channel_id in enumerate(ids.tolist())}
    if unknown := [repr(channel_id) for group in lists for channel_id in group if channel_id not in index_of]:
        known = list_ids(map(repr, index_of))
        raise ValueError(f"groups contains {list_ids(unknown)}, but the recording's channel ids are {known}.")
    members = [np.array([index_of[channel_id] for channel_id in group], dtype=int) for group in lists]
    repeated = np.flatnonzero(np.bincount(np.concatenate(members)) > 1)
    if len(repeated):
        raise ValueError(f"groups contains channels {list_ids(ids[repeated])} more than once.")
    return members


def _find_dead_channels(recording: BaseRecording) -> np.ndarray:
    quick_survey = survey_recording(recording, max_values=_QUICK_CHECK_SAMPLES * recording.get_num_channels())
    is_dead = quick_survey.noise_levels == 0
    if is_dead.any():
        is_dead &= survey_recording(recording).noise_levels == 0
    # If every channel looks dead, the excerpts contain no signal and say nothing about the channels.
    return is_dead & ~is_dead.all()


class _ReferenceSegment(FastSegment):
    def __init__(
        self,
        parent: BaseRecordingSegment,
        pool: BufferPool,
        groups: Groups,
        operator: str,
        get_dead: Callable[[], np.ndarray],
        scale: np.ndarray | None,
    ) -> None:
        super().__init__(parent, pool)
        self.groups, self.operator, self.get_dead, self.scale = groups, operator, get_dead, scale

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        first = start - start % FLAT_BLOCK_SAMPLES
        last = min(stop + -stop % FLAT_BLOCK_SAMPLES, int(self.get_num_samples()))
        traces = self.read_writable(first, last, slice(None))
        if self.scale is not None:
            traces *= self.scale[0]
            traces += self.scale[1]
        if start < stop:
            subtract_common_signal(traces, self.groups, self.get_dead(), self.operator)
        if self.scale is not None:
            traces /= self.scale[0]
        return np.ascontiguousarray(traces[start - first : stop - first, channels])
