"""A lazy common reference, with the result of SpikeInterface's ``common_reference``."""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment
from spikeinterface.core.core_tools import define_function_handling_dict_from_class

from .._compat import record_arguments
from .._core.checks import check_choice
from .._core.units import list_ids
from .._signal.amplitudes import amplitude_scale
from .._signal.diagnosis import warn
from .._signal.noise import survey_traces
from .._signal.reference import FLAT_BLOCK_SAMPLES, OPERATORS, Groups, arrange_groups, subtract_common_signal
from .._signal.sampling import read_chunk, spread_chunks, survey_recording
from .base import OFFSET_PROPERTIES, FastPreprocessor, FastSegment
from .pool import BufferPool

_QUICK_CHECK_SAMPLES = 4096  # This is enough to confirm that a channel is not dead. Only suspects are checked further.
_MAX_GAIN_RATIO = 1.05  # The calibrated gains of one amplifier's channels differ by less than this.


class FastCommonReferenceRecording(FastPreprocessor):
    """Subtract the median or the average of the channels from each of them, lazily.

    The result matches SpikeInterface's global ``common_reference``, except in how it treats missing signal. Dead
    channels and constant stretches are excluded from the reference, and become zero. NaN and infinite samples are
    excluded too, and stay non-finite. If only one channel of a group remains, nothing is subtracted from it.

    Parameters
    ----------
    recording : Recording
        Band-passed traces. On a Neuropixels probe, apply `fast_phase_shift` first.
    operator : {"median", "average"}, default: "median"
        How the channels are combined. The median is hardly affected by spikes.
    groups : list of lists of channel ids, str or None, default: None
        Groups of channels that each get their own reference, or the name of a property that defines the groups, such
        as "group". Channels in no group are unchanged. By default all channels share one reference.

    Returns
    -------
    FastCommonReferenceRecording
        The referenced recording, as float32 in the units of ``recording``.

    Examples
    --------
    >>> import numpy as np
    >>> import spikeinterface as si
    >>> import spikeinterface_adswtteo as sa
    >>> recording = si.NumpyRecording(np.array([[1.0, 2.0, 9.0], [5.0, 4.0, 3.0]]), 30000.0)
    >>> sa.fast_common_reference(recording).get_traces().tolist()
    [[-1.0, 0.0, 7.0], [1.0, 0.0, -1.0]]
    """

    def __init__(self, recording: BaseRecording, *, operator: str = "median", groups: Any = None) -> None:
        super().__init__(recording)
        operator = check_choice("operator", operator, OPERATORS)
        members = _channels_of_groups(recording, groups)
        _warn_of_unequal_gains(recording, members)
        for name in set(OFFSET_PROPERTIES) & set(self.get_property_keys()):
            offsets = np.array(self.get_property(name), dtype=float)
            for channels in members:
                offsets[channels] -= (np.median if operator == "median" else np.mean)(offsets[channels])
            self.set_property(name, offsets)

        # Dead channels are found on first use and are not saved, so that a pipeline recovered from provenance also
        # suits other recordings.
        get_dead = cache(partial(_find_dead_channels, recording))
        layout, pool = arrange_groups(members, recording.get_num_channels()), BufferPool()
        for segment in recording.segments:
            self.add_recording_segment(_ReferenceSegment(segment, pool, layout, operator, get_dead))
        if not (groups is None or isinstance(groups, str)):
            groups = [recording.channel_ids[channels].tolist() for channels in members]
        record_arguments(self, recording=recording, operator=operator, groups=groups)


def _channels_of_groups(recording: BaseRecording, groups: Any) -> list[np.ndarray]:
    ids = recording.channel_ids
    if groups is None:
        members = [np.arange(len(ids))]
    elif isinstance(groups, str):
        labels = recording.get_property(groups)
        if labels is None or labels.ndim != 1:
            raise ValueError(f"groups={groups!r} is not a property of the recording with one value for each channel.")
        distinct, inverse = np.unique(labels, return_inverse=True)
        members = [np.flatnonzero(inverse == index) for index in range(len(distinct))]
    else:
        members = _channel_indices(groups, ids)
    if too_small := [channels for channels in members if len(channels) < 2]:
        raise ValueError(
            "A common reference needs at least two channels in each group, because a channel minus itself is zero. "
            f"One group contains {list_ids(ids[too_small[0]]) + ' alone' if len(too_small[0]) else 'none'}."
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
    if len(repeated := np.flatnonzero(np.bincount(np.concatenate(members)) > 1)):
        raise ValueError(f"groups contains channels {list_ids(ids[repeated])} more than once.")
    return members


def _warn_of_unequal_gains(recording: BaseRecording, members: list[np.ndarray]) -> None:
    gains = amplitude_scale(recording).gains
    typical_gains = gains.copy()
    for channels in members:
        typical_gains[channels] = np.median(gains[channels])
    if (is_different := ~np.isclose(gains, typical_gains, rtol=_MAX_GAIN_RATIO - 1, atol=0)).any():
        warn(
            f"Channels {list_ids(recording.channel_ids[is_different])} have a different gain from the rest, so the "
            "common reference does not fit them. Give them a group of their own, or scale the recording to "
            "microvolts first."
        )


def _find_dead_channels(recording: BaseRecording) -> np.ndarray:
    chunks = spread_chunks(recording, _QUICK_CHECK_SAMPLES, num_chunks=4)
    sample = np.concatenate([read_chunk(recording, chunk) for chunk in chunks])
    is_dead = survey_traces(sample, recording.sampling_frequency).noise_levels == 0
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
    ) -> None:
        super().__init__(parent, pool)
        self.groups, self.operator, self.get_dead = groups, operator, get_dead

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        first = start - start % FLAT_BLOCK_SAMPLES
        last = min(stop + -stop % FLAT_BLOCK_SAMPLES, int(self.get_num_samples()))
        traces = self.read_writable(first, last, slice(None))
        if start < stop:
            subtract_common_signal(traces, self.groups, self.get_dead(), self.operator)
        return np.ascontiguousarray(traces[start - first : stop - first, channels])


fast_common_reference = define_function_handling_dict_from_class(FastCommonReferenceRecording, "fast_common_reference")
