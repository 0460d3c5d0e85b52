"""Steps 2 and 3: detect peaks, turn them into each unit's events, and label the events with the true spikes.

The peaks come from BEER's own threshold (`ThresholdPeaks`), from ``detect_peaks``, or from the user. An
event is a peak that a sorter would have to classify. It is a true event if it holds one of the unit's spikes, and a
false event otherwise. Every event belongs to one of two halves, for cross-validation.
"""

import inspect
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.sortingcomponents.peak_detection import detect_peak_methods, detect_peaks

from .._core.checks import check_choice, check_number
from .._core.wording import option
from .._signal.noise import Baseline, survey_traces
from .._signal.sampling import Chunk, ms_to_samples, segment_lengths, spread_chunks
from .._signal.times import is_near, pack_times
from .drift import Track
from .locate import Location
from .model.classifier import assign_folds
from .traces import Block, CentredRecording, Reader, Workers, choose_excerpt_size, correlate, find_maxima
from .trains import SIGNS, hash_to_uniform, match_events

_THRESHOLD_DEFAULTS = {"detect_threshold": 4.0, "exclude_sweep_ms": 0.2}
_SMOOTHING_SD_MS = 0.06  # This Gaussian halves the power at 2.2 kHz, above which spikes have little energy.
_NOISE_SAMPLES = 1 << 16
_MARGIN_TOLERANCES = 8  # A margin of this many tolerances shows all spikes that compete for an event near a border.


class Peaks(NamedTuple):
    times: np.ndarray  # These are sorted.
    channels: np.ndarray  # These index the recording's channels.
    signs: np.ndarray  # 1 or -1, or 0 if the sign is not known.

    def find(self, block: Block) -> "Peaks":
        """Return the peaks in the block and its margins, as `ThresholdPeaks` does."""
        first, stop = self.times.searchsorted([block.first_time, block.stop_time + block.margin])
        return Peaks(*(field[first:stop] for field in self))

    def peak_sign(self) -> str:
        """Return "neg" or "pos" if all peaks have that sign, and otherwise "both"."""
        return {(-1,): "neg", (1,): "pos"}.get(tuple(np.unique(self.signs).tolist()), "both")


def _sort_peaks(times: np.ndarray, channels: np.ndarray, signs: np.ndarray) -> Peaks:
    order = np.argsort(times, kind="stable")
    return Peaks(times[order], channels[order].astype(np.int32), signs[order].astype(np.int8))


def check_peak_options(method: str | None, method_kwargs: dict[str, Any] | None, peaks: Any) -> dict[str, Any]:
    """Check the three arguments of `compute_beer` that choose the peaks, and return the completed ``method_kwargs``."""
    if not isinstance(method_kwargs, dict | None):
        raise ValueError(f"method_kwargs must be a dict, got {method_kwargs!r}.")
    method_kwargs = dict(method_kwargs or {})
    if peaks is not None:
        if method is not None or method_kwargs:
            raise ValueError("Give either peaks, or method and method_kwargs, not both.")
        return {}
    if method is not None:
        check_choice("method", method, detect_peak_methods)
        return method_kwargs
    for name in method_kwargs:
        check_choice("With method=None, each key of method_kwargs", name, _THRESHOLD_DEFAULTS)
    return {name: check_number(name, value, above=0) for name, value in (_THRESHOLD_DEFAULTS | method_kwargs).items()}


class ThresholdPeaks:
    """Finds every peak of each smoothed channel that exceeds a low threshold.

    Channels do not suppress each other and the dead time is short, so bursts and collisions keep their peaks. The
    peaks are found again in each pass, because those of a long recording on a large probe would not fit in memory.
    """

    def __init__(
        self, reader: Reader, locations: Collection[Location], detect_threshold: float, exclude_sweep_ms: float
    ) -> None:
        smoothing_sd = _SMOOTHING_SD_MS * reader.sampling_frequency / 1000
        offsets = np.arange(-round(2.5 * smoothing_sd), round(2.5 * smoothing_sd) + 1)
        self._taps = np.exp(-0.5 * (offsets / smoothing_sd) ** 2).astype(np.float32)
        self._dead_time = max(ms_to_samples(exclude_sweep_ms, reader.sampling_frequency), 1)
        self.margin = self._dead_time + len(self._taps)

        # A channel is searched once for each sign that a unit needs on it.
        searches = {(channel, unit.sign) for unit in locations for channel in unit.strong_channels.tolist()}
        self._channels, self._signs = np.array(sorted(searches)).T
        self._rows = reader.rows_of(self._channels)

        chunks = spread_chunks(reader.recording, _NOISE_SAMPLES, num_chunks=32)
        sample = np.concatenate([reader.read(chunk, margin=0).traces[self._rows] for chunk in chunks], axis=1)
        survey = survey_traces(np.array([self._smooth(trace, 1) for trace in sample]).T, reader.sampling_frequency)
        self._thresholds = Baseline(survey.offsets, survey.noise_levels).thresholds(detect_threshold).astype("float32")

    def find(self, block: Block) -> Peaks:
        found = [
            find_maxima(self._smooth(block.traces[row], sign), threshold, self._dead_time)
            for row, sign, threshold in zip(self._rows, self._signs.tolist(), self._thresholds, strict=True)
        ]
        times, counts = block.first_time + np.concatenate(found), list(map(len, found))
        return _sort_peaks(times, self._channels.repeat(counts), self._signs.repeat(counts))

    def _smooth(self, trace: np.ndarray, sign: int) -> np.ndarray:
        """Smooth the trace and multiply it by ``sign``, so that the wanted peaks are maxima."""
        smoothed = np.zeros_like(trace)
        correlate(trace, sign * self._taps, smoothed[len(self._taps) // 2 :])
        return smoothed


def convert_peaks(peaks: Any, recording: BaseRecording) -> Peaks:
    """Check and convert a structured array like the one that ``detect_peaks`` returns."""
    fields = getattr(getattr(peaks, "dtype", None), "names", None) or ()
    lengths = np.array(segment_lengths(recording))
    needed = ["sample_index", "channel_index", *(["segment_index"] if len(lengths) > 1 else [])]
    if any(name not in fields or peaks.dtype[name].kind not in "iu" for name in needed):
        raise ValueError(f"peaks must be an array like that of detect_peaks, with the integer fields {needed}.")
    samples, channels = peaks["sample_index"], peaks["channel_index"]
    segments = peaks["segment_index"] if "segment_index" in fields else np.zeros(len(peaks), dtype=np.int64)
    is_inside = (segments >= 0) & (segments < len(lengths)) & (channels >= 0) & (samples >= 0)
    is_inside &= (channels < recording.get_num_channels()) & (samples < lengths.take(segments, mode="clip"))
    if not is_inside.all():
        raise ValueError(f"{np.sum(~is_inside)} of the peaks lie outside the recording. Detect them on this recording.")
    signs = np.sign(np.nan_to_num(peaks["amplitude"])) if "amplitude" in fields else np.zeros(len(peaks))
    return _sort_peaks(pack_times(segments, samples), channels, signs)


def run_detect_peaks(reader: Reader, units: Collection[Location], params: dict[str, Any], workers: Workers) -> Peaks:
    """Detect peaks with a SpikeInterface method, reproducibly, and separately for each sign that the units have.

    In a single run over both signs, positive and negative peaks would suppress each other. A negative unit's events
    would then depend on whether a positive unit is estimated too.
    """
    recording, method, method_kwargs = reader.recording, params["method"], params["method_kwargs"]
    if method.startswith("locally_exclusive") and not recording.has_channel_location():
        raise ValueError(
            f"{option('method', method)} needs channel locations, and the recording has none. "
            f"Attach a probe, or leave {option('method')} out."
        )
    detector = detect_peak_methods[method]
    parameters = inspect.signature(detector.__init__).parameters
    defaults: dict[str, Any] = {}
    if detector.need_noise_levels:
        defaults["noise_levels"] = np.where(reader.noise_levels > 0, reader.noise_levels, np.finfo(np.float32).max)
    if "random_chunk_kwargs" in parameters:
        defaults["random_chunk_kwargs"] = {"num_chunks_per_segment": 5, "seed": 0}
    if method == "adswtteo":
        defaults["radius_um"] = None  # Each channel keeps its own peaks, and `one_event_per_spike` chooses among them.
    workers.bar.set_postfix_str("detecting peaks")
    centred = CentredRecording(recording, reader.offsets.tolist())
    # The chunks are fixed for the reason given in `choose_block_size`, and BEER shows its own progress bar.
    job_kwargs = {
        key: value for key, value in workers.job_kwargs.items() if "chunk" not in key and key != "total_memory"
    }
    job_kwargs |= {"chunk_size": choose_excerpt_size(recording), "progress_bar": False}

    def detect(**peak_sign: str) -> Peaks:
        kwargs = defaults | method_kwargs | peak_sign
        return convert_peaks(detect_peaks(centred, method, method_kwargs=kwargs, job_kwargs=job_kwargs), recording)

    takes_sign = "peak_sign" in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    if "peak_sign" in method_kwargs or not takes_sign:
        return detect()
    runs = []
    for name, sign in SIGNS.items():
        if any(unit.sign == sign for unit in units):
            times, channels, _ = detect(peak_sign=name)
            runs.append((times, channels, np.full(len(times), sign)))
    return _sort_peaks(*map(np.concatenate, zip(*runs, strict=True)))


class Events(NamedTuple):
    times: np.ndarray
    spike_indices: np.ndarray  # The index of the true spike that each event holds, or -1 for a false event.
    halves: np.ndarray


class TrueUnit:
    """Finds, labels and cuts one unit's events, the same ones in each pass. Durations are in samples."""

    def __init__(self, track: Track, reader: Reader, tolerance: int, params: dict[str, Any]) -> None:
        self.track, self.tolerance, self.seed = track, tolerance, params["seed"]
        self.spikes = track.overall.spikes  # The lag has been added.
        # Each unit has its own generator, so that its result does not depend on which other units are estimated.
        self.spike_halves = assign_folds(len(self.spikes), 2, np.random.default_rng(self.seed))
        self.before = ms_to_samples(params["ms_before"], reader.sampling_frequency)
        self.after = max(ms_to_samples(params["ms_after"], reader.sampling_frequency), 1)
        self._rows = [reader.rows_of(state.waveform_channels) for state in track.states]
        # The template is shaped (waveform channels, samples), and belongs to the first state.
        self.template = track.states[0].average_around_peak(self.before, self.after)[: len(self._rows[0])]

        # In each state, the strongest event channel has the rank 0. A channel without events has -1.
        self._channel_ranks = np.full((len(track.states), reader.recording.get_num_channels()), -1)
        for ranks, state in zip(self._channel_ranks, track.states, strict=True):
            # In `ThresholdPeaks` every channel keeps its own peaks, so weaker ones would only add other neurons.
            channels = state.strong_channels if params["method"] is None else state.event_channels
            ranks[channels] = np.arange(len(channels))

    def find_events(self, block: Block, peaks: Peaks) -> Events:
        """Return the events in the block, not counting its margins."""
        states = self.track.state_at(peaks.times) if len(self._rows) > 1 else 0
        ranks = self._channel_ranks[states, peaks.channels]
        is_relevant = (ranks >= 0) & (peaks.signs != -self.track.overall.sign)
        times = one_event_per_spike(peaks.times[is_relevant], ranks[is_relevant], self.tolerance)

        first, stop = self.spikes.searchsorted([block.first_time, block.stop_time + block.margin])
        inside = block.slice_of(times)
        matches = match_events(self.spikes[first:stop], times, self.tolerance)[inside]
        times, spike_indices = times[inside], np.where(matches < 0, -1, first + matches)
        random_halves = hash_to_uniform(times, 2 * self.seed) < 0.5
        return Events(times, spike_indices, np.where(matches < 0, random_halves, self.spike_halves[spike_indices]))

    def waveforms(self, block: Block, times: np.ndarray) -> np.ndarray:
        """Return waveforms shaped (events, channels, samples), as they would look in the unit's first state.

        True events are cut at their detected peak, like all others. Cutting them at the true spike time would let the
        classifier recognise them by their alignment.
        """
        size = self.before + self.after
        if len(self._rows) == 1:
            return block.cut(times - self.before, self._rows[0], size)
        states, waveforms = self.track.state_at(times), np.empty((len(times), *self.template.shape), dtype=np.float32)
        for state in np.unique(states).tolist():
            cut = block.cut(times[states == state] - self.before, self._rows[state], size)
            waveforms[states == state] = self.track.to_first_state(cut, state)
        return waveforms


class EventFinder:
    """Reads blocks, and finds the events of all ``units`` in them. Without given peaks, it uses `ThresholdPeaks`."""

    def __init__(self, reader: Reader, units: list[TrueUnit], peaks: Peaks | None, params: dict[str, Any]) -> None:
        self.reader, self.units = reader, units
        states = [state for unit in units for state in unit.track.states]
        self._source = peaks or ThresholdPeaks(reader, states, **params["method_kwargs"])
        search_margin = self._source.margin if isinstance(self._source, ThresholdPeaks) else 0
        self._margin = max(units[0].before, units[0].after, search_margin + _MARGIN_TOLERANCES * units[0].tolerance)

    def read(self, chunk: Chunk, min_margin: int) -> tuple[Block, list[Events]]:
        block = self.reader.read(chunk, max(self._margin, min_margin))
        peaks = self._source.find(block)
        return block, [unit.find_events(block, peaks) for unit in self.units]


def one_event_per_spike(times: np.ndarray, channel_ranks: np.ndarray, max_distance: int) -> np.ndarray:
    """Drop each peak that has a peak on a better-ranked channel at most ``max_distance`` samples away.

    Peaks on the same channel do not compete, because the detector's dead time has already decided between them.
    """
    is_beaten = np.zeros(len(times), dtype=bool)
    for rank in range(1, channel_ranks.max(initial=0) + 1):
        has_rank = channel_ranks == rank
        is_beaten[has_rank] = is_near(times[has_rank], times[channel_ranks < rank], max_distance)
    return np.unique(times[~is_beaten])  # Given peaks may contain duplicates.
