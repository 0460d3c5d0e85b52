"""A lazy common reference, with the result of SpikeInterface's ``common_reference``.

The kernels transpose 16 samples at a time into a *tile* of shape (slots, 16). Each row of the tile is one vector and
belongs to one channel, and each lane is one sample. The median of all 16 lanes is then found together, by counting the
values above a guess and improving the guess. Unlike sorting, this moves no values and has no unpredictable branches.
The result is exact.

A channel is excluded by a *mark*, which is NaN for an excluded channel and 0 for any other. Multiplying by the mark and
adding the value turns the excluded values into NaN, which every comparison ignores.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from .._compat import record_arguments
from .._core.checks import check_choice, check_flag, is_auto
from .._core.compiling import inlined_kernel, inner_kernel, lean_kernel
from .._core.simd import (
    LANES,
    aligned_empty,
    any_lane,
    if_equal,
    if_less,
    keep_if_less,
    like,
    load,
    load_masked,
    prefetch,
    store,
    store_masked,
    transpose_lanes,
    transpose_quarters,
)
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
from .base import OFFSET_PROPERTIES, BufferPool, FastPreprocessor, FastSegment

_QUICK_CHECK_SAMPLES = 4096  # This is enough to confirm that a channel is not dead. Only suspects are checked further.
MIN_REFERENCE_CHANNELS = 8  # With fewer, a spike moves the median, and is then partly subtracted from itself.
OPERATORS = ("median", "average")
_FLAT_BLOCK_SAMPLES = 64  # As in the noise estimate, a block of this length is constant only if the signal is missing.
_UNROLL_FACTOR = 4  # The counting loop keeps this many separate sums, so that no addition waits for the previous one.
# The first guesses only count values, which is cheap. With 384 channels they settle 97% of the samples.
_NUM_COUNTING_GUESSES = 10


class Groups(NamedTuple):
    """The rows (slots) of the tile in which the kernels keep each channel.

    Attributes
    ----------
    slots : (channels rounded up to 16,)
        The slot of each channel. Channels without a group share a spare slot after the last group.
    starts : (groups + 1,)
        Group ``g`` has the slots ``starts[g] : starts[g + 1]``.
    labels : (1, channels rounded up to 16)
        The group of each channel, or -1, as float32.
    vectors : (pairs, 2)
        For each run of 16 channels and each group that occurs in it, the run's first channel and the group.
    """

    slots: np.ndarray
    starts: np.ndarray
    labels: np.ndarray
    vectors: np.ndarray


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
        # Whole blocks are read, so that which channels count as constant does not depend on the chunk.
        first = start - start % _FLAT_BLOCK_SAMPLES
        last = min(stop + -stop % _FLAT_BLOCK_SAMPLES, int(self.get_num_samples()))
        traces = self.read_writable(first, last, slice(None))
        if self.scale is not None:
            traces *= self.scale[0]
            traces += self.scale[1]
        if start < stop:
            dead_marks = np.zeros_like(self.groups.labels)
            dead_marks[0, np.flatnonzero(self.get_dead())] = np.nan
            common = np.empty((len(self.groups.starts) - 1, _FLAT_BLOCK_SAMPLES), np.float32)
            tile = aligned_empty(self.groups.starts[-1] + 1, LANES)
            tile[:] = np.nan
            _subtract(traces, self.groups, self.operator == "median", dead_marks, dead_marks.copy(), tile, common)
        if self.scale is not None:
            traces /= self.scale[0]
        return np.ascontiguousarray(traces[start - first : stop - first, channels])


def arrange_groups(groups: Sequence[np.ndarray], num_channels: int) -> Groups:
    """Assign slots to disjoint groups of channel indices."""
    starts = np.cumsum([0, *(-(-len(group) // _UNROLL_FACTOR) * _UNROLL_FACTOR for group in groups)], dtype=np.int64)
    slots = np.full(-(-num_channels // LANES) * LANES, starts[-1])
    labels = np.full(len(slots), -1)
    for label, group in enumerate(groups):
        slots[group], labels[group] = starts[label] + np.arange(len(group)), label
    members = np.flatnonzero(labels >= 0)
    vectors = np.unique(np.column_stack([members // LANES * LANES, labels[members]]), axis=0)
    return Groups(slots, starts, labels[None].astype(np.float32), np.ascontiguousarray(vectors))


@lean_kernel
def _subtract(
    traces: np.ndarray,
    groups: Groups,
    is_median: bool,
    dead_marks: np.ndarray,
    marks: np.ndarray,
    tile: np.ndarray,
    common: np.ndarray,
) -> None:
    """Subtract each group's median or average from its channels, in place. The last three arrays are scratch space.

    A channel that is dead, or constant through a block of rows, is excluded and set to zero there.
    """
    slots, starts, labels, vectors = groups
    zero, one = like(tile, 0.0), like(tile, 1.0)
    for first in range(0, len(traces), _FLAT_BLOCK_SAMPLES):
        block = traces[first : first + _FLAT_BLOCK_SAMPLES]
        _mark_flat(block, dead_marks, marks)
        _compute_common(block, slots, starts, is_median, marks, tile, common)
        for index in range(len(vectors)):
            column, group = vectors[index, 0], vectors[index, 1]
            label, wanted = load(labels, 0, column), like(tile, group)
            gain = if_equal(load(marks, 0, column), zero, one, zero)
            for row in range(len(block)):
                values = load_masked(block, row, column)
                referenced = (values - like(tile, common[group, row])) * gain
                store_masked(traces, first + row, column, if_equal(label, wanted, referenced, values))


@inlined_kernel
def _mark_flat(block: np.ndarray, dead_marks: np.ndarray, marks: np.ndarray) -> None:
    """Mark the channels that are dead, or constant through a whole block, with NaN, and the others with 0."""
    zero, nan = like(marks, 0.0), like(marks, np.nan)
    for column in range(0, block.shape[1], LANES):
        first = load_masked(block, 0, column)
        is_flat = like(marks, len(block) == _FLAT_BLOCK_SAMPLES)
        for row in range(1, len(block)):
            is_flat = if_equal(load_masked(block, row, column), first, is_flat, zero)
            if not any_lane(is_flat):
                break
        store(marks, 0, column, if_equal(is_flat, zero, load(dead_marks, 0, column), nan))


@lean_kernel
def _compute_common(
    traces: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    is_median: bool,
    marks: np.ndarray,
    tile: np.ndarray,
    common: np.ndarray,
) -> None:
    """Fill ``common``, of shape (groups, samples), from the channels whose mark is 0."""
    for first in range(0, len(traces), LANES):
        for column in range(0, traces.shape[1], LANES):
            for line in range(LANES):  # Prefetch the next tile in memory order.
                prefetch(traces, first + LANES, (column + line) * LANES)
            mark = load(marks, 0, column)
            a, b = _load_four(traces, first, column, mark), _load_four(traces, first + 4, column, mark)
            c, d = _load_four(traces, first + 8, column, mark), _load_four(traces, first + 12, column, mark)
            _store_four(tile, slots, column, transpose_quarters(a[0], b[0], c[0], d[0]))
            _store_four(tile, slots, column + 1, transpose_quarters(a[1], b[1], c[1], d[1]))
            _store_four(tile, slots, column + 2, transpose_quarters(a[2], b[2], c[2], d[2]))
            _store_four(tile, slots, column + 3, transpose_quarters(a[3], b[3], c[3], d[3]))
        for group in range(len(starts) - 1):
            store_masked(common, group, first, _median_or_average(tile[starts[group] : starts[group + 1]], is_median))


@inner_kernel
def _load_four(traces: np.ndarray, row: int, column: int, mark: Any) -> Any:
    """Load four rows, and do the first half of the 16 x 16 transposition."""
    last = len(traces) - 1
    a, b = load_masked(traces, min(row, last), column), load_masked(traces, min(row + 1, last), column)
    c, d = load_masked(traces, min(row + 2, last), column), load_masked(traces, min(row + 3, last), column)
    # This turns infinite values and excluded channels into NaN.
    return transpose_lanes(a * mark + a, b * mark + b, c * mark + c, d * mark + d)


@inner_kernel
def _store_four(tile: np.ndarray, slots: np.ndarray, column: int, channels: Any) -> None:
    """Store every fourth channel from ``column`` on."""
    store(tile, slots[column], 0, channels[0])
    store(tile, slots[column + 4], 0, channels[1])
    store(tile, slots[column + 8], 0, channels[2])
    store(tile, slots[column + 12], 0, channels[3])


@inner_kernel
def _median_or_average(tile: np.ndarray, is_median: bool) -> Any:
    """Return the median or the average of each lane, or 0 in a lane with fewer than two values."""
    zero, one, infinity = like(tile, 0.0), like(tile, 1.0), like(tile, np.inf)
    count, total, low, high = zero, zero, infinity, zero - infinity
    for slot in range(len(tile)):
        values = load(tile, slot, 0)
        count, total = count + if_equal(values, values, one, zero), total + if_equal(values, values, values, zero)
        low, high = if_less(values, low, values, low), if_less(high, values, values, high)
    average = total / count
    return if_less(one, count, _median(tile, count, low, high, average) if is_median else average, zero)


@inner_kernel
def _median(tile: np.ndarray, count: Any, low: Any, high: Any, guess: Any) -> Any:
    """Return the median of each lane.

    ``low`` and ``high`` start as the minimum and the maximum, and ``low_rank`` and ``high_rank`` are their ranks. Each
    round replaces a bound, and interpolates the next guess linearly between the ranks. The search ends when the bounds
    are the two middle values, or are both the middle value.
    """
    zero, half, one = like(tile, 0.0), like(tile, 0.5), like(tile, 1.0)
    low_rank, high_rank = zero, count - one
    middle = half * high_rank
    counting_guesses_left = _NUM_COUNTING_GUESSES
    while any_lane(if_less(low, high, if_less(one, high_rank - low_rank, one, zero), zero)):
        # A guess in [low, high) always rules out at least one value, so it is clamped there after rounding or overflow.
        guess = if_less(guess, high, if_less(low, guess, guess, low), low)
        if counting_guesses_left:
            rank = count - _count_above(tile, guess) - half
            low, low_rank = if_less(rank, middle - half, guess, low), if_less(rank, middle - half, rank, low_rank)
            high, high_rank = if_less(middle + half, rank, guess, high), if_less(middle + half, rank, rank, high_rank)
            is_unsettled = any_lane(if_less(half, abs(rank - middle), one, zero))
            counting_guesses_left = counting_guesses_left - 1 if is_unsettled else 0
        else:
            num_above, below, above = _split(tile, guess)
            above_rank = count - num_above
            below_rank = above_rank - one
            # The values just below and above the guess have consecutive ranks. Each replaces the bound on its side of
            # the middle.
            low, low_rank = if_less(middle, below_rank, low, below), if_less(middle, below_rank, low_rank, below_rank)
            low, low_rank = if_less(middle, above_rank, low, above), if_less(middle, above_rank, low_rank, above_rank)
            high = if_less(below_rank, middle, if_less(above_rank, middle, high, above), below)
            high_rank = if_less(below_rank, middle, if_less(above_rank, middle, high_rank, above_rank), below_rank)
        guess = low + (high - low) * ((middle - low_rank) / (high_rank - low_rank))
    return half * low + half * high


@inner_kernel
def _count_above(tile: np.ndarray, guess: Any) -> Any:
    one = like(tile, 1.0)
    a = b = c = d = like(tile, 0.0)
    for slot in range(0, len(tile), _UNROLL_FACTOR):
        a = a + keep_if_less(one, guess, load(tile, slot, 0))
        b = b + keep_if_less(one, guess, load(tile, slot + 1, 0))
        c = c + keep_if_less(one, guess, load(tile, slot + 2, 0))
        d = d + keep_if_less(one, guess, load(tile, slot + 3, 0))
    return (a + b) + (c + d)


@inner_kernel
def _split(tile: np.ndarray, guess: Any) -> Any:
    """Return the number of values above the guess, the largest value not above it, and the smallest value above it."""
    even = odd = (like(tile, 0.0), like(tile, -np.inf), like(tile, np.inf))
    for slot in range(0, len(tile), 2):
        even, odd = (
            _update_split(even, load(tile, slot, 0), guess, tile),
            _update_split(odd, load(tile, slot + 1, 0), guess, tile),
        )
    return even[0] + odd[0], if_less(even[1], odd[1], odd[1], even[1]), if_less(even[2], odd[2], even[2], odd[2])


@inner_kernel
def _update_split(split: Any, values: Any, guess: Any, tile: np.ndarray) -> Any:
    num_above, below, above = split
    return (
        num_above + keep_if_less(like(tile, 1.0), guess, values),
        if_less(guess, values, below, if_less(below, values, values, below)),
        if_less(guess, values, if_less(values, above, values, above), above),
    )
