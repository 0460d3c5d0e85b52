"""Step 1: cutting the traces into blocks of 100 ms, scaling them to the noise, and removing what is no neuron's.

The blocks lie on a grid that is fixed to the segment, and each is cleaned and searched on its own, with some context
on both sides. That is why no result depends on the size of SpikeInterface's chunks or on the number of workers. On few
channels, several blocks are stacked into one array, so that each call into NumPy or a kernel has enough to do.

A neuron's signal falls off with distance, and a signal that the channels share does not. `_is_shared` is the one test
for that. Where the channels are too few or too close together to tell, the signal is kept.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from spikeinterface.core import BaseRecording

from ..._compat import trace_to_source
from ..._core.compiling import as_kernel_input, float_dtype, lean_kernel
from ..._core.simd import (
    LANES,
    aligned_empty,
    like,
    load,
    load_masked,
    prefetch,
    store,
    transpose_lanes,
    transpose_quarters,
)
from ..._signal.artefacts import fill_blanks
from ..._signal.neighbours import get_groups
from ..._signal.noise import Baseline
from ..._signal.sampling import Chunk, read_chunk, segment_lengths
from ..._signal.stimuli import ALL_CHANNELS, NOTHING_LEFT_OUT, overlapping
from .noise import MAX_NOISE_CHANGE, Windows, measure_levels, measure_windows

# These times hold for spikes of ordinary width. For wider spikes, all of them are stretched in proportion.
_FILTER_MS = 2.1  # This holds nearly all of a spike's energy.
_TEMPLATE_MS = 8.5  # This also holds the ringing of a high-pass filter at 300 Hz.
_SHARE_BEFORE = 0.44  # This share of a filter and of a template lies before the trough.
_TROUGH_MS = 0.5  # A trough extends this far on each side of its deepest sample.
_JITTER_MS = 0.2  # The troughs of one spike on nearby channels are up to this far apart.

_BLOCKS_PER_SECOND = 10  # This gives the noise level to 3%, and follows it through a network burst.
_BATCH_VALUES = 1 << 19  # Blocks are stacked up to this size, which stays in the processor's cache.
_FLAT_TOLERANCE = 0.02  # of a channel's usual second difference. Noise stays below it at one sample in 80.
_MAX_SPIKE_HEIGHT = 300.0  # noise levels. That is 3 mV at a noise of 10 uV, and extracellular spikes end near 1 mV.
_MIN_PULSE_HEIGHT = 20.0  # noise levels. Smaller common signals leave nothing behind once they have been subtracted.
_MIN_LOUD_WINDOWS = 6  # A loud epoch lasts this many windows in a row, which is longer than a spike's main phases.
_RINGING_LEVEL = 3.0  # An artefact lasts until the trace is back below this many noise levels.
_MIN_ZEROS = 16  # A lost packet has at least this many zeros in all, counted over its samples and channels.

MAX_DECAY_UM = 300.0  # No neuron's signal falls off more slowly than exp(-distance / this).
_MIN_DISTANCE_UM = 100.0  # On nearer channels, a neuron's signal may be as large as on its main channel.
_UM_PER_CHANNEL = 8.0  # On a shank, each further channel is about this much farther from a spike's peak.
_MIN_REFERENCE_CHANNELS = 16  # Subtracting the median of fewer channels would add over 10% to their noise power.
_MAX_SAMPLED_CHANNELS = 64  # This many channels are enough to estimate what all of them share.
# The agreement is the root mean square of the channels' average, each clipped at one noise level. Independent noise
# reaches this on 16 channels, whereas common noise of one noise level gives 0.5, and a pulse gives 1.
_CHANCE_AGREEMENT = 0.4
_MIN_EVIDENCE = 0.5  # The agreement above chance must sum to this over a block's windows. A network burst stays below.
_NO_LOCK = nullcontext()


def _whole_vectors(num_samples: float) -> int:
    """Round to a positive multiple of the vector length."""
    return max(round(num_samples / LANES), 1) * LANES


class Timing(NamedTuple):
    """The lengths in samples that the method works with."""

    sampling_frequency: float
    lags: np.ndarray  # (samples,). They count a template's samples from its trough.
    filtered: slice  # A filter and a fit see these samples of a template.
    core: slice  # Waveforms differ from each other mostly in these samples of a template.
    trough_reach: int
    jitter: int
    window_size: int
    context: int  # A block is searched with this much of the traces on each side,
    padding: int  # and beyond that with this many zeros, so that the kernels need not check their bounds.

    @classmethod
    def at(cls, sampling_frequency: float, sweep: int = 0, stretch: float = 1.0) -> "Timing":
        """Return the lengths for an exclusion window of ``sweep`` samples, and spikes ``stretch`` times as wide."""
        per_ms = stretch * sampling_frequency / 1000
        filter_size = _whole_vectors(_FILTER_MS * per_ms)
        # A subtraction takes two vectors at a time, in the core and on each side of it.
        core_size = 2 * _whole_vectors(0.75 * filter_size)
        rest = _TEMPLATE_MS * per_ms - core_size
        core_start = 2 * _whole_vectors(_SHARE_BEFORE * rest / 2)
        size = core_start + core_size + 2 * _whole_vectors((1 - _SHARE_BEFORE) * rest / 2)
        num_before = core_start + round(_SHARE_BEFORE * core_size)
        filter_start = num_before - round(_SHARE_BEFORE * filter_size)
        jitter = max(int(_JITTER_MS * per_ms + 1e-6), 1)
        window_size = _whole_vectors(sampling_frequency / 1000)
        reach = max(num_before, size - num_before) + 5 * jitter + 2
        return cls(
            sampling_frequency,
            lags=np.arange(size) - num_before,
            filtered=slice(filter_start, filter_start + filter_size),
            core=slice(core_start, core_start + core_size),
            trough_reach=round(_TROUGH_MS * per_ms),
            jitter=jitter,
            window_size=window_size,
            context=_whole_vectors(max(0.65 * size, _MIN_LOUD_WINDOWS * window_size) + 2 * sweep),
            padding=-(-reach // window_size) * window_size,
        )

    @property
    def num_before(self) -> int:
        return -int(self.lags[0])

    @property
    def times_ms(self) -> np.ndarray:
        return self.lags * 1000 / self.sampling_frequency


class Place(NamedTuple):
    """Where a block lies. The samples from ``start`` to ``stop`` are its own, and those around them its context."""

    segment_index: int
    context_start: int
    start: int
    stop: int
    context_stop: int


class ChannelSet(NamedTuple):
    """Live channels that share their artefacts."""

    channels: np.ndarray
    locations_um: np.ndarray | None  # (channels of the set, axes)
    noise_levels: np.ndarray  # (channels of the set,). They turn a block's values into the traces' raw units.


class Blocks(NamedTuple):
    """Cleaned blocks. Row ``block * channels + channel`` is in units of that channel's usual noise level."""

    places: Sequence[Place]
    origins: np.ndarray  # (blocks,). Column 0 stands for this sample of the segment.
    values: np.ndarray  # (rows, columns), with zeros in the padding and in artefacts
    windows: Windows
    levels: np.ndarray  # (rows,). These noise levels are measured before any spike is subtracted.
    is_usable: np.ndarray  # (rows, windows). It marks the windows that are whole, and in no artefact or blank.
    is_left_out: np.ndarray  # (rows, windows)
    is_not_finite: np.ndarray  # (channels,)
    common_heights: np.ndarray  # (blocks,). Each is the largest value of the common noise that was removed.
    channel_sets: list[ChannelSet]

    @property
    def num_channels(self) -> int:
        return len(self.is_not_finite)

    def rows_of(self, block: int) -> slice:
        return slice(block * self.num_channels, (block + 1) * self.num_channels)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, Place]:
        """Return the samples that these columns stand for, and their blocks' places as one array for each field."""
        blocks = rows // self.num_channels
        return self.origins[blocks] + columns, Place(*np.array(self.places)[blocks].T)

    def owns(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        samples, places = self.locate(rows, columns)
        return (places.start <= samples) & (samples < places.stop)


class Cleaner:
    """Cuts one recording into blocks, and cleans them."""

    def __init__(
        self,
        recording: BaseRecording,
        timing: Timing,
        baseline: Baseline,
        second_differences: np.ndarray,
        locations_um: np.ndarray | None,
        blanks: np.ndarray = NOTHING_LEFT_OUT,
    ) -> None:
        self._blanks = blanks
        self.recording, self.timing, self.num_channels = recording, timing, recording.get_num_channels()
        self._lengths, self._second = segment_lengths(recording), int(timing.sampling_frequency)
        self._channel_sets = _find_channel_sets(baseline.noise_levels, get_groups(recording), locations_um)
        self._is_live = baseline.noise_levels > 0
        self._second_differences = second_differences * baseline.scales()
        self._flat_tolerances = np.where(self._is_live, _FLAT_TOLERANCE * self._second_differences, -1)
        self._offsets_and_scales = np.pad([baseline.offsets, baseline.scales()], ((0, 0), (0, LANES)))

        self.block_size = -(-self._second // _BLOCKS_PER_SECOND)
        # An odd number of windows keeps the rows from evicting each other from the cache.
        self._num_windows = (self.block_size + 2 * timing.context + 2 * timing.padding) // timing.window_size + 1 | 1
        self.batch_size = max(_BATCH_VALUES // (self._num_windows * timing.window_size * self.num_channels), 1)

    def block_of(self, sample: int) -> int:
        """Return the index of the block that holds a sample. Every whole second starts a block, as it does a chunk."""
        return ((sample + 1) * _BLOCKS_PER_SECOND - 1) // self._second

    def place(self, segment_index: int, block: int) -> Place:
        """Locate a block. A short last block reaches further back, so that its noise can be measured."""
        start = block * self._second // _BLOCKS_PER_SECOND
        stop = min((block + 1) * self._second // _BLOCKS_PER_SECOND, self._lengths[segment_index])
        context_stop = min(stop + self.timing.context, self._lengths[segment_index])
        context_start = max(min(start - self.timing.context, context_stop - self.block_size), 0)
        return Place(segment_index, context_start, start, stop, context_stop)

    def places(self, segment_index: int, samples: range) -> list[Place]:
        """Locate the blocks that hold some ``samples``."""
        blocks = range(self.block_of(samples.start), self.block_of(samples.stop - 1) + 1) if samples else []
        return [self.place(segment_index, block) for block in blocks]

    def read(self, places: Sequence[Place], read_lock: AbstractContextManager = _NO_LOCK) -> Blocks:
        """Read the blocks at the ``places`` from the recording, and clean them."""
        chunks = [Chunk(place.segment_index, place.context_start, place.context_stop) for place in places]
        with read_lock:
            traces = [read_chunk(self.recording, chunk) for chunk in chunks]
        return self.clean(places, traces, read_lock)

    def clean(
        self, places: Sequence[Place], traces: Sequence[np.ndarray], read_lock: AbstractContextManager = _NO_LOCK
    ) -> Blocks:
        """Turn the ``traces`` of each place, with its context, into blocks."""
        blocks = self._load(places, traces)
        windows, shape = blocks.windows, (len(places), self.num_channels, self._num_windows)
        # Saturation is larger than any spike, or is flat far from zero.
        is_artefact = (windows.heights > _MAX_SPIKE_HEIGHT) | (windows.flat_heights > MAX_NOISE_CHANGE)
        self._mark_pulses(blocks, is_artefact.reshape(shape))
        with read_lock:
            self._mark_jumps(blocks, is_artefact.reshape(shape))

        for block in np.flatnonzero(windows.flat_heights.reshape(len(places), -1).max(axis=1) >= 0).tolist():
            block_values = blocks.values[blocks.rows_of(block)]
            fill_blanks(block_values, self._second_differences, self.timing.sampling_frequency, 0.0)
        self._remove_common_noise(blocks, is_artefact.reshape(shape))

        if is_artefact.any():
            blocks.is_left_out[:] = is_left_out = _extend(is_artefact, blocks)
            blocks.values.reshape(*is_left_out.shape, -1)[is_left_out] = 0
            windows.powers[is_left_out] = windows.heights[is_left_out] = blocks.is_usable[is_left_out] = 0
            measure_levels(windows.powers, blocks.is_usable, blocks.levels)
        return blocks

    def _load(self, places: Sequence[Place], traces: Sequence[np.ndarray]) -> Blocks:
        padding, window_size = self.timing.padding, self.timing.window_size
        values = aligned_empty(len(places) * self.num_channels, self._num_windows * window_size)
        shape = len(values), self._num_windows
        blocks = Blocks(
            places,
            origins=np.array([place.context_start - padding for place in places]),
            values=values,
            windows=Windows(np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.full(shape, -1, np.float32)),
            levels=np.ones(len(values), np.float32),
            is_usable=np.zeros(shape, bool),
            is_left_out=np.zeros(shape, bool),
            is_not_finite=np.zeros(self.num_channels, bool),
            common_heights=np.zeros(len(places)),
            channel_sets=self._channel_sets,
        )
        offsets_and_scales = self._offsets_and_scales.astype(float_dtype(traces[0].dtype))
        tile = aligned_empty(LANES, LANES)
        values[:, :padding] = 0
        for block, block_traces in enumerate(traces):
            rows, stop = blocks.rows_of(block), padding + len(block_traces)
            _transpose(as_kernel_input(block_traces, [np.int16]), offsets_and_scales, values[rows], padding, tile)
            values[rows, stop:] = 0
            blocks.windows.powers[rows, padding // window_size : -(-stop // window_size)] = -1
            blocks.is_usable[rows, padding // window_size : stop // window_size] = True
        tolerances = np.tile(self._flat_tolerances, len(places))
        measure_windows(values, tolerances, blocks.windows)

        # NaN and infinities become silence. Huge samples are clipped, so that sums of squares stay finite in float32.
        if not blocks.windows.powers.max() < 1e10:
            for block, block_traces in enumerate(traces):
                is_spoilt = ~np.isfinite(block_traces.T)
                blocks.is_not_finite[is_spoilt.any(axis=1)] = True
                values[blocks.rows_of(block), padding : padding + len(block_traces)][is_spoilt] = 0
            np.clip(np.nan_to_num(values, copy=False), -1e6, 1e6, out=values)
            blocks.windows.powers[blocks.windows.powers != 0] = -1
            measure_windows(values, tolerances, blocks.windows)

        blocks.windows.flat_heights[~blocks.is_usable] = -1  # The zeros after the traces are not a blank.
        is_flat = blocks.windows.flat_heights >= 0
        if is_flat.any():  # A blank begins and ends in the neighbouring windows.
            blocks.is_usable[_dilate(is_flat)] = False
        if len(self._blanks):
            self._mark_blanks(blocks)
        measure_levels(blocks.windows.powers, blocks.is_usable, blocks.levels)
        return blocks

    def _mark_blanks(self, blocks: Blocks) -> None:
        """Keep the blanks of known stimuli out of the noise, even those that are too short to be found flat."""
        size = self.timing.window_size
        for block, (place, origin) in enumerate(zip(blocks.places, blocks.origins, strict=True)):
            inside = overlapping(self._blanks, place.segment_index, place.context_start, place.context_stop)
            for _, start, stop, channel in inside.tolist():
                rows = blocks.rows_of(block) if channel == ALL_CHANNELS else block * self.num_channels + channel
                blocks.is_usable[rows, max(start - origin, 0) // size : (stop - 1 - origin) // size + 1] = False

    def _mark_pulses(self, blocks: Blocks, is_artefact: np.ndarray) -> None:
        """Mark the windows whose largest sample is a shared signal that is very large on most channels of a set."""
        is_large = (blocks.windows.heights > _MIN_PULSE_HEIGHT).reshape(is_artefact.shape)
        by_window = blocks.values.reshape(*is_artefact.shape, -1)
        for channel_set in self._channel_sets:
            channels = channel_set.channels
            numbers, windows = np.nonzero(2 * is_large[:, channels].sum(axis=1, dtype=np.int32) > len(channels))
            if len(numbers):
                samples = by_window[numbers[:, None], channels, windows[:, None]]  # (windows, channels, samples)
                largest = samples[np.arange(len(numbers)), :, np.abs(samples).max(axis=1).argmax(axis=1)]
                is_pulse = _is_shared(largest, channel_set)
                is_artefact[numbers[is_pulse, None], channels, windows[is_pulse, None]] = True

    def _mark_jumps(self, blocks: Blocks, is_artefact: np.ndarray) -> None:
        """Mark the transients that a filter makes of joins and lost packets.

        Looking for those reads the unfiltered traces, so it is done only where most channels show a transient.
        """
        num_ringing = _find_ringing(blocks).reshape(is_artefact.shape).sum(axis=1, dtype=np.int32)
        has_transient = 2 * num_ringing >= max(np.count_nonzero(self._is_live), 1)
        for block in np.flatnonzero(has_transient.any(axis=1)).tolist():
            if len(jumps := _find_jumps(self.recording, blocks.places[block])):
                windows = (jumps + self.timing.padding) // self.timing.window_size
                is_artefact[block][:, windows[has_transient[block, windows]]] = True

    def _remove_common_noise(self, blocks: Blocks, is_artefact: np.ndarray) -> None:
        for channel_set in self._channel_sets:
            if len(channel_set.channels) < _MIN_REFERENCE_CHANNELS:
                continue
            for block in range(len(blocks.places)):
                height = _regress_median(blocks.values[blocks.rows_of(block)], is_artefact[block], channel_set)
                blocks.common_heights[block] = max(blocks.common_heights[block], height)
        if blocks.common_heights.any():
            is_changed = np.repeat(blocks.common_heights > 0, self.num_channels)[:, None] & (blocks.windows.powers > 0)
            blocks.windows.powers[is_changed] = -1
            measure_windows(blocks.values, np.full(len(is_changed), -1.0), blocks.windows)
            measure_levels(blocks.windows.powers, blocks.is_usable, blocks.levels)


@lean_kernel
def _transpose(
    traces: np.ndarray, offsets_and_scales: np.ndarray, values: np.ndarray, start: int, tile: np.ndarray
) -> None:
    """Write ``((traces - offsets) * scales).T`` to ``values[:, start:]``, and more up to the next whole vector.

    ``offsets_and_scales`` has two rows, which are padded to whole vectors. The work is done in ``tile``, 16 by 16
    at a time. Several tiles of one channel are done in a row, so that the writes fill whole stretches of memory.
    """
    last = len(traces) - 1
    for strip in range(0, len(traces), 4 * LANES):
        for channel in range(0, traces.shape[1], LANES):
            offsets, scales = load(offsets_and_scales, 0, channel), load(offsets_and_scales, 1, channel)
            for first in range(strip, min(strip + 4 * LANES, len(traces)), LANES):
                for line in range(LANES):  # This fetches the next strip in the order of its memory.
                    prefetch(traces, strip + 4 * LANES, 4 * LANES * channel + (first - strip + line) * LANES)
                    prefetch(values, channel + LANES + line, start + first)
                for line in range(0, LANES, 4):
                    a, b, c, d = transpose_lanes(
                        like(tile, (load_masked(traces, min(first + line, last), channel) - offsets) * scales),
                        like(tile, (load_masked(traces, min(first + line + 1, last), channel) - offsets) * scales),
                        like(tile, (load_masked(traces, min(first + line + 2, last), channel) - offsets) * scales),
                        like(tile, (load_masked(traces, min(first + line + 3, last), channel) - offsets) * scales),
                    )
                    store(tile, line, 0, a)
                    store(tile, line + 1, 0, b)
                    store(tile, line + 2, 0, c)
                    store(tile, line + 3, 0, d)
                for line in range(min(4, len(values) - channel)):
                    quarters = transpose_quarters(
                        load(tile, line, 0), load(tile, line + 4, 0), load(tile, line + 8, 0), load(tile, line + 12, 0)
                    )
                    for quarter in range(4):
                        if channel + line + 4 * quarter < len(values):
                            store(values, channel + line + 4 * quarter, start + first, quarters[quarter])


def _find_channel_sets(
    noise_levels: np.ndarray, groups: np.ndarray, locations_um: np.ndarray | None
) -> list[ChannelSet]:
    """Make a set of each large group, such as a probe or a well, and one more of all small ones, such as tetrodes."""
    is_live = noise_levels > 0
    is_large = np.bincount(groups, weights=is_live)[groups] >= _MIN_REFERENCE_CHANNELS
    labels = np.where(is_large, groups, -1)
    channel_sets = []
    for label in np.unique(labels[is_live]):
        channels = np.flatnonzero(is_live & (labels == label))
        places_um = None if locations_um is None else locations_um[channels]
        channel_sets.append(ChannelSet(channels, places_um, noise_levels[channels]))
    return channel_sets


def _is_shared(amplitudes: np.ndarray, channel_set: ChannelSet) -> np.ndarray:
    """Return for each row of ``amplitudes``, shaped (signals, channels), whether it reaches further than a neuron's.

    A neuron's amplitude at the distance ``d`` from its peak is at most ``peak * max(exp(-d / 300 um), 4 / channels)``.
    The second term covers the inverted copy that an average reference makes of a spike on four channels. The signal is
    shared if it exceeds that bound on most of the distant channels.
    """
    signed, num_channels = amplitudes * channel_set.noise_levels, len(channel_set.channels)
    amplitudes = np.abs(signed)
    peaks = amplitudes.argmax(axis=1)[:, None]
    is_shared = np.zeros(len(amplitudes), bool)
    if channel_set.locations_um is None:
        # The channels may lie along a shank, in the order of their amplitudes.
        ranks = np.argsort(np.argsort(-amplitudes, axis=1), axis=1)
        distances_um = np.where(ranks > 0, np.maximum(_UM_PER_CHANNEL * ranks, 1.2 * _MIN_DISTANCE_UM), 0)
        # Behind a common reference, a pulse is inverted on about half of the channels, and a spike hardly at all.
        is_inverted = signed / np.take_along_axis(signed + 1e-30, peaks, axis=1) < -4 / num_channels
        is_shared = 4 * np.count_nonzero(is_inverted, axis=1) > num_channels
    else:
        distances_um = np.linalg.norm(channel_set.locations_um - channel_set.locations_um[peaks], axis=2)
    shares = np.maximum(np.exp(-distances_um / MAX_DECAY_UM), 4 / num_channels)
    is_distant = distances_um >= _MIN_DISTANCE_UM
    is_too_large = is_distant & (amplitudes > shares * amplitudes.max(axis=1, keepdims=True))
    return is_shared | (2 * np.count_nonzero(is_too_large, axis=1) > np.count_nonzero(is_distant, axis=1))


def _regress_median(values: np.ndarray, is_artefact: np.ndarray, channel_set: ChannelSet) -> float:
    """Regress the median across channels out of one block, if the channels share a signal that is no neuron's.

    Each channel loses ``gain * median``, with ``gain = <x, median> / <median, median>`` over the windows in which the
    signal is shared and there is no artefact. Return the largest absolute value of the median, or 0 if it stays.
    """
    channels, num_windows = channel_set.channels, is_artefact.shape[1]
    sampled = channels[:: max(len(channels) // _MAX_SAMPLED_CHANNELS, 1)]
    sums = np.zeros(values.shape[1], np.float32)
    _add_clipped(values, sampled.copy(), sums)
    evidence = np.sqrt(np.square(sums / len(sampled)).reshape(num_windows, -1).mean(axis=1)) - _CHANCE_AGREEMENT
    if evidence.max() <= 0:
        return 0.0
    evidence[is_artefact[channels].any(axis=0) | (evidence < 0)] = 0
    if evidence.sum() < _MIN_EVIDENCE:
        return 0.0

    ordered = np.sort(np.ascontiguousarray(values[sampled].T), axis=1)
    median = (ordered[:, len(sampled) // 2] + ordered[:, (len(sampled) - 1) // 2]) / 2
    # Each window is tested on its own, because the spikes of several neurons together may look like a shared signal.
    agreeing = np.flatnonzero(evidence)
    by_window = median.reshape(num_windows, -1)[agreeing]
    # einsum is used because the sums of a BLAS product depend on its number of threads.
    products = np.einsum("cwt,wt->wc", values.reshape(len(values), num_windows, -1)[:, agreeing], by_window)
    is_fitted = _is_shared(products[:, channels], channel_set)
    if evidence[agreeing[is_fitted]].sum() < max(_MIN_EVIDENCE, evidence.sum() / 2):
        return 0.0
    gains = products[is_fitted].sum(axis=0) / max(np.square(by_window[is_fitted]).sum(), 1e-6)
    # A channel loses at most twice the median, so that a large local spike survives.
    for channel, gain in zip(channels, np.clip(gains[channels], -2, 2), strict=True):
        values[channel] -= gain * median
    return float(np.abs(median).max())


@lean_kernel
def _add_clipped(values: np.ndarray, channels: np.ndarray, sums: np.ndarray) -> None:
    """Add the ``channels`` to ``sums``, each clipped to the range from -1 to 1."""
    for channel in channels:
        for column in range(len(sums)):
            sums[column] += min(max(values[channel, column], np.float32(-1)), np.float32(1))


def _find_jumps(recording: BaseRecording, place: Place) -> np.ndarray:
    """Return the joins of concatenated recordings and the edges of runs of zeros, counted from the context's start."""
    segment = recording.segments[place.segment_index]
    source, offset, joins = trace_to_source(segment)
    start, stop = offset + place.context_start, offset + place.context_stop
    jumps = joins[(start < joins) & (joins < stop)] - start
    if source is segment:
        return jumps
    is_zero = source.get_traces(start, stop, slice(None)) == 0
    is_gap = is_zero.all(axis=1)
    num_gap_samples = np.count_nonzero(is_gap)
    # If many other samples are zero too, the zeros may be noise of about one count.
    if num_gap_samples * is_zero.shape[1] < _MIN_ZEROS or is_gap.all() or is_zero[~is_gap].mean() > 0.05:
        return jumps
    gaps = np.flatnonzero(np.diff(is_gap, prepend=False, append=False)).reshape(-1, 2)
    edges = gaps[(gaps[:, 1] - gaps[:, 0]) * is_zero.shape[1] >= _MIN_ZEROS].ravel()
    return np.concatenate([jumps, edges[(edges > 0) & (edges < stop - start)]])


def find_loud_epochs(residual_powers: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Mark the artefacts, and the long loud stretches of which spikes explain less than nine tenths of the power."""
    middle = _MIN_LOUD_WINDOWS // 2
    rows = np.flatnonzero(np.count_nonzero(residual_powers > MAX_NOISE_CHANGE**2 / 10, axis=1) >= middle)
    if not len(rows):
        return blocks.is_left_out
    runs = sliding_window_view(blocks.windows.powers[rows], _MIN_LOUD_WINDOWS, axis=1)
    is_unexplained = 10 * sliding_window_view(residual_powers[rows], _MIN_LOUD_WINDOWS, axis=1).sum(2) > runs.sum(2)
    is_loud = np.zeros(residual_powers.shape, bool)
    is_loud[rows, middle : middle + runs.shape[1]] = is_unexplained & (runs.min(axis=2) > MAX_NOISE_CHANGE**2)
    return blocks.is_left_out | _extend(is_loud, blocks)


def _find_ringing(blocks: Blocks) -> np.ndarray:
    """Mark the windows that are loud enough to be the continuation of an artefact."""
    return blocks.windows.powers > np.minimum(_RINGING_LEVEL * blocks.levels[:, None], MAX_NOISE_CHANGE) ** 2


def _extend(is_artefact: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Extend the artefacts in time through their ringing, and to all channels of a set where they cover most."""
    if not is_artefact.any():
        return is_artefact
    is_ringing = _find_ringing(blocks)
    shape = (len(blocks.places), blocks.num_channels, -1)
    # The dilation bridges the window or two in which the ringing passes through zero.
    extended = _fill_runs(is_artefact, _dilate(is_artefact | is_ringing)).reshape(shape)
    for channels, *_ in blocks.channel_sets:
        # A channel that is left out for most of the block has a fault of its own.
        marks = extended[:, channels]
        shares, num_brief = marks.mean(axis=1), (marks & (marks.mean(axis=2, keepdims=True) < 1 / 2)).sum(axis=1)
        # An artefact covers all channels if it covered most, or several while most were loud. It does so while an
        # eighth of them ring, and for the few windows in which the last ones ring on. A stimulus is then one stretch.
        is_seed = (shares > 1 / 2) | ((num_brief > 1) & (is_ringing.reshape(shape)[:, channels].mean(axis=1) > 1 / 2))
        is_shared = _fill_runs(is_seed, is_seed | (shares >= 1 / 8))
        for _ in range(_MIN_LOUD_WINDOWS):
            is_shared |= _dilate(is_shared) & (num_brief > 0)
        extended[:, channels] |= is_shared[:, None]
    return extended.reshape(is_artefact.shape)


def _dilate(is_marked: np.ndarray) -> np.ndarray:
    """Also mark the window before and the window after each mark."""
    dilated = is_marked.copy()
    dilated[:, 1:] |= is_marked[:, :-1]
    dilated[:, :-1] |= is_marked[:, 1:]
    return dilated


def _fill_runs(is_seed: np.ndarray, is_allowed: np.ndarray) -> np.ndarray:
    """Mark each run of allowed windows that holds a seed. Every row starts with padding, which ends a run."""
    run_numbers = np.cumsum(~is_allowed).reshape(is_allowed.shape)
    has_seed = np.zeros(is_allowed.size + 1, bool)
    has_seed[run_numbers[is_seed]] = True
    return is_allowed & has_seed[run_numbers]
