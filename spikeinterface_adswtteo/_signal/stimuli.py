"""Stretches that are left out, and how far the artefact of a stimulus reaches.

A pulse has edges, and a saturated amplifier is flat. Both show in the *sharpness*, which is the absolute second
difference ``|x[t - lag] - 2 * x[t] + x[t + lag]|`` in units of its own noise level. Field potentials, the tail of an
artefact and the ringing of a high-pass filter are smooth, so they do not count.
"""

import warnings
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.wording import SignalWarning, option
from .artefacts import min_blank_samples
from .noise import MAD_PER_STD
from .sampling import Chunk, ms_to_samples, read_chunk, segment_lengths, spread_indices

ALL_CHANNELS = -1
LEFT_OUT_DTYPE = np.dtype([(name, "int64") for name in ("segment_index", "start", "stop", "channel_index")])
NOTHING_LEFT_OUT = np.zeros(0, LEFT_OUT_DTYPE)

MAX_TIME_ERROR_MS = 2.0  # A pulse is searched for this far before and after its given time.
_LAG_MS = 0.06  # With this lag, an edge that the amplifier has rounded is about as sharp at any sampling rate.
_BEFORE_MS, _AFTER_MS = 5.0, 15.0  # This much is read around a stimulus, and more if a channel is still saturated.
_MAX_SATURATION_MS = 1000.0
_MAX_PHASE_MS = 1.1  # The edges of one pulse are up to this far apart, or further if the trace stays deflected.
_QUIET_MS = 0.2  # An artefact ends where the trace is neither sharp nor flat for this long.
_MARGIN_MS = 0.1  # This is added on each side.
MIN_GAP_MS = 1.0  # No spike can be told from the artefacts in a shorter time between two stretches.
# A faint pulse hides some of its edges in the noise. It is taken to cover this time around its usual start.
_FAINT_MS = -0.6, 1.6
_NUM_AVERAGED = 50  # The median of this many stimuli shows edges that are a fifth as sharp as one stimulus does.
_NUM_MAIN_CHANNELS = 4  # A pulse is followed where it is sharpest. On a large probe, some channel always has a spike.
_SHARP = 5.0  # Noise stays below this sharpness.
_CLEAR = 12.0  # Only large spikes reach this.
_CERTAIN = 25.0  # All edges of a pulse that is this sharp stand out from the noise.
_FLAT = 0.05  # Noise is below this at one sample in 25, and never for `_MIN_FLAT_SAMPLES` in a row.
_MIN_FLAT_SAMPLES = 8


class _Extent(NamedTuple):
    """Where an artefact lies, in samples from the given time."""

    start: int
    stops: np.ndarray  # (channels,)
    is_faint: bool


def join_left_out(stretches: np.ndarray, max_gap: int = 0) -> np.ndarray:
    """Join each channel's stretches that overlap or are at most ``max_gap`` samples apart, and sort them by time."""
    joined: list[list[int]] = []
    for segment, start, stop, channel in np.sort(stretches, order=["segment_index", "channel_index", "start"]).tolist():
        if joined and (joined[-1][0], joined[-1][3]) == (segment, channel) and start <= joined[-1][2] + max_gap:
            joined[-1][2] = max(joined[-1][2], stop)
        else:
            joined.append([segment, start, stop, channel])
    return np.sort(np.array(list(map(tuple, joined)), LEFT_OUT_DTYPE))


def merge_left_out(stretches: np.ndarray, max_gap: int = 0) -> np.ndarray:
    """Join the stretches, and take from those of single channels what is left out on all, so that none overlap."""
    stretches = join_left_out(stretches, max_gap)
    is_shared = stretches["channel_index"] == ALL_CHANNELS
    shared, own = stretches[is_shared], []
    for segment, start, stop, channel in stretches[~is_shared].tolist():
        covering = shared[(shared["segment_index"] == segment) & (shared["start"] < stop) & (start < shared["stop"])]
        parts = zip([start, *covering["stop"]], [*covering["start"], stop], strict=True)
        own += [(segment, first, last, channel) for first, last in parts if first < last]
    return np.sort(np.concatenate([shared, np.array(own, LEFT_OUT_DTYPE)]))


def overlapping(stretches: np.ndarray, segment_index: int, start: int, stop: int) -> np.ndarray:
    """Return the stretches that overlap the samples from ``start`` to ``stop`` of a segment."""
    is_in_range = (stretches["start"] < stop) & (start < stretches["stop"])
    return stretches[is_in_range & (stretches["segment_index"] == segment_index)]


def measure_artefacts(recording: BaseRecording, stimuli: np.ndarray) -> np.ndarray:
    """Return the stretches that the ``stimuli`` spoil. These are stretches too, which are empty if they are instants.

    Each stimulus is measured on its own, because they may differ in strength and their times may be rounded. Their
    median adds what is too faint for that. An interval is left out whole, with any clear artefacts at its ends.
    """
    meter, lengths = _Meter(recording, stimuli), segment_lengths(recording)
    usual = meter.usual_extent(stimuli[stimuli["start"] == stimuli["stop"]])
    first, last = (meter.samples(time_ms) + (usual.start if usual else 0) for time_ms in _FAINT_MS)
    faint = _Extent(first, np.full(recording.get_num_channels(), last), True)
    rows, is_seen = [], []
    for segment, start, stop, _ in stimuli.tolist():
        if start < stop:
            found = [(sample, meter.extent(segment, sample)) for sample in (start, stop)]
            rows.append((segment, start, stop, ALL_CHANNELS))
        else:
            own = meter.extent(segment, start)
            found = [(start, own), (start, usual), (start, faint if own is None or own.is_faint else None)]
            is_seen.append(own is not None or usual is not None)
        for sample, extent in found:
            if extent is None:
                continue
            # Channels that recover soon after most of the others share their stretch. Later ones get their own.
            is_late = extent.stops > np.median(extent.stops) + meter.samples(2 * _MAX_PHASE_MS)
            shared_stop = sample + extent.stops[~is_late].max()
            rows.append((segment, sample + extent.start, shared_stop, ALL_CHANNELS))
            for channel in np.flatnonzero(is_late).tolist():
                rows.append((segment, shared_stop, sample + extent.stops[channel], channel))
    if is_seen and not any(is_seen):
        warnings.warn(
            f"No artefact lies within {MAX_TIME_ERROR_MS:g} ms of the {option('stimulus_times')}. If these stimuli "
            "should leave one, check the times: time_s counts from the first sample of the file, and clock_time_s is "
            "on the acquisition system's clock.",
            SignalWarning,
            stacklevel=3,
        )
    stretches = merge_left_out(np.array(rows, LEFT_OUT_DTYPE), meter.samples(MIN_GAP_MS))
    # A stretch starts early enough for the estimate of the noise to recognise it. Its two end samples are not flat.
    is_shared = stretches["channel_index"] == ALL_CHANNELS
    min_size = min_blank_samples(recording.sampling_frequency) + 2
    stretches["start"][is_shared] = np.minimum(stretches["start"], stretches["stop"] - min_size)[is_shared]
    for field in ("start", "stop"):
        stretches[field] = np.clip(stretches[field], 0, np.array(lengths)[stretches["segment_index"]])
    return merge_left_out(stretches[stretches["start"] < stretches["stop"]])


class _Meter:
    """Measures artefacts in *cuts* of the traces, shaped (samples, channels), in which the given time is `centre`."""

    def __init__(self, recording: BaseRecording, stimuli: np.ndarray) -> None:
        self.recording, self.lengths = recording, segment_lengths(recording)
        self.lag, self.centre = max(self.samples(_LAG_MS), 1), self.samples(_BEFORE_MS)
        # The noise is measured before the stimuli, where no channel is saturated yet.
        before = np.concatenate([self._curvature(cut[: self.centre]) for cut in self._read_some(stimuli)])
        before[before == 0] = np.nan  # This leaves out the padding, and blanks.
        is_live = np.mean(np.isnan(before), axis=0) < 0.9
        self.scales = np.zeros(len(is_live), np.float32)
        self.scales[is_live] = MAD_PER_STD / np.nanmedian(before[:, is_live], axis=0)

    def samples(self, duration_ms: float) -> int:
        return ms_to_samples(duration_ms, self.recording.sampling_frequency)

    def extent(self, segment_index: int, sample: int) -> _Extent | None:
        """Measure the artefact of one stimulus, or return None if it has no clear edge."""
        after_ms = _AFTER_MS
        while True:
            cut = self._read(segment_index, sample, after_ms)
            extent = self._measure(cut, 1.0, _CLEAR)
            is_cut_short = extent is not None and self.centre + extent.stops.max() >= len(cut) - self.samples(1.0)
            if not is_cut_short or after_ms > _MAX_SATURATION_MS:
                return extent
            after_ms *= 4

    def usual_extent(self, stimuli: np.ndarray) -> _Extent | None:
        """Measure the artefact in the median of the stimuli."""
        if len(stimuli) == 0:
            return None
        cuts = np.array([cut - cut[: self.centre].mean(axis=0) for cut in self._read_some(stimuli)])
        # The median of n values has 1.25 / sqrt(n) of their noise. An edge below the noise of one stimulus is harmless.
        return self._measure(np.median(cuts, axis=0), np.clip(1.25 / np.sqrt(len(cuts)), 1 / 3, 1), _SHARP + 1)

    def _read_some(self, stimuli: np.ndarray) -> list[np.ndarray]:
        chosen = stimuli[spread_indices(len(stimuli), _NUM_AVERAGED)]
        return [self._read(segment, start, _AFTER_MS) for segment, start, _, _ in chosen.tolist()]

    def _read(self, segment_index: int, sample: int, after_ms: float) -> np.ndarray:
        """Return a cut. Beyond the ends of the segment it is mirrored, which adds neither edges nor flat stretches."""
        start, stop, length = sample - self.centre, sample + self.samples(after_ms), self.lengths[segment_index]
        first, last = min(max(start, 0), length - 1), max(min(stop, length), 1)
        traces = read_chunk(self.recording, Chunk(segment_index, first, last)).astype(np.float32)
        padding = max(first - start, 0), max(stop - last, 0)
        return np.pad(np.nan_to_num(traces, posinf=0, neginf=0), (padding, (0, 0)), "reflect")[: stop - start]

    def _curvature(self, cut: np.ndarray) -> np.ndarray:
        lag, curvature = self.lag, np.zeros_like(cut)
        curvature[lag:-lag] = np.abs(cut[: -2 * lag] - 2 * cut[lag:-lag] + cut[2 * lag :])
        return curvature

    def _measure(self, cut: np.ndarray, noise_level: float, min_sharpness: float) -> _Extent | None:
        sharpness = self._curvature(cut) * (self.scales / noise_level)
        is_flat = ~_any_ahead(sharpness > _FLAT, _MIN_FLAT_SAMPLES) & (self.scales > 0)
        is_flat[1 - _MIN_FLAT_SAMPLES :] = False  # So far the marks are the starts of whole flat runs.
        is_flat[_MIN_FLAT_SAMPLES - 1 :] |= is_flat[: 1 - _MIN_FLAT_SAMPLES].copy()
        # Where most channels are flat, the acquisition system has blanked the pulse. That counts as a large edge.
        is_blanked = 2 * is_flat.sum(axis=1) > np.count_nonzero(self.scales)
        sharpness[is_blanked] = 4 * _CERTAIN
        reach = self.samples(MAX_TIME_ERROR_MS)
        near = sharpness[self.centre - reach : self.centre + reach + 1]
        if near.max() < min_sharpness:
            return None
        main = np.argsort(near.max(axis=0))[-_NUM_MAIN_CHANNELS:]
        edges = self._find_edges(cut[:, main], sharpness[:, main], self.centre - reach + int(near.max(axis=1).argmax()))

        # The amplifier's low-pass filter rings beside the edges. A channel that shows none of them has only spikes.
        is_shown = sharpness[edges] > _SHARP  # (samples of the edges, channels)
        is_ringing = (sharpness > _least_edge(sharpness[edges].max(axis=0))) & is_shown.any(axis=0)
        is_ringing &= is_ringing[:, main].any(axis=1, keepdims=True)
        first, quiet, margin = edges[0], max(self.samples(_QUIET_MS), 2), self.samples(_MARGIN_MS)
        start = first - _count_busy(is_ringing[:first][::-1].any(axis=1, keepdims=True), quiet)[0]
        is_busy = is_ringing | (np.arange(len(cut))[:, None] <= (edges[:, None] * is_shown).max(axis=0))
        # Saturation is flat, and a channel may take as long as a phase to reach its rail.
        is_busy |= _any_ahead(is_flat, self.samples(_MAX_PHASE_MS))
        stops = first + _count_busy(is_busy[first:], quiet)
        return _Extent(int(start) - margin - self.centre, stops + margin - self.centre, near.max() < _CERTAIN)

    def _find_edges(self, cut: np.ndarray, sharpness: np.ndarray, sharpest: int) -> np.ndarray:
        """Return the samples of all edges of the pulse that has an edge at ``sharpest``.

        A response is no edge of the pulse, even at a fixed latency, because it is blunter and the trace is quiet
        before it.
        """
        profile = sharpness.max(axis=1)
        samples = np.flatnonzero(profile > _least_edge(profile[sharpest]))
        edges = np.split(samples, np.flatnonzero(np.diff(samples) > 2 * self.lag) + 1)
        deflections = np.abs(cut - cut[: self.centre // 2].mean(axis=0))
        around = slice(sharpest - 2 * self.lag, sharpest + 2 * self.lag + 1)
        heights = np.where(sharpness[around].max(axis=0) > _SHARP, deflections[around].max(axis=0), np.inf)
        main = next(number for number, edge in enumerate(edges) if edge[-1] >= sharpest)
        pulse = edges[main]
        for edge in edges[main + 1 :] + edges[:main][::-1]:
            channel = sharpness[edge].max(axis=0).argmax()
            gap = deflections[min(edge[-1], pulse[-1]) : max(edge[0], pulse[0]), channel]
            is_held, share = gap.min() > heights[channel] / 3, profile[edge].max() / profile[sharpest]
            if len(gap) <= self.samples(_MAX_PHASE_MS):
                is_part = is_held or share > 1 / 5 or profile[edge].max() > _CERTAIN
            else:  # The far edge of a long pulse leads back to the baseline, unlike the next pulse of a train.
                outside = deflections[edge[-1] if edge[0] > sharpest else edge[0], channel]
                is_part = is_held and share > 1 / 3 and outside < np.median(gap) / 2
            if is_part:
                pulse = np.union1d(pulse, edge)
        return pulse


def _least_edge(sharpest: np.ndarray) -> np.ndarray:
    """Return the sharpness from which a sample is part of an edge. Below it lie the noise and the start of a tail."""
    return np.maximum(_SHARP, sharpest / 200)


def _any_ahead(is_marked: np.ndarray, size: int) -> np.ndarray:
    """Return whether any of the ``size`` rows from each row on is marked. The last row is repeated as needed."""
    counts = np.cumsum(np.pad(is_marked, ((1, size - 1), (0, 0)), "edge"), axis=0, dtype=np.int32)
    return counts[size:] > counts[:-size]


def _count_busy(is_busy: np.ndarray, quiet: int) -> np.ndarray:
    """Return for each column the number of rows before the first ``quiet`` rows in a row that are not busy."""
    is_quiet = np.ones((len(is_busy) + 1, is_busy.shape[1]), bool)
    if len(is_busy):
        is_quiet[:-1] = ~_any_ahead(is_busy, quiet)
    return is_quiet.argmax(axis=0)
