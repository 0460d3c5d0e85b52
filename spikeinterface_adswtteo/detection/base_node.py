"""The base class of both detectors, which makes them the first node of a SpikeInterface pipeline."""

import difflib
import inspect
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.core.node_pipeline import PeakDetector

from .._core.checks import check_flag, check_number, is_auto
from .._signal.amplitudes import amplitude_scale
from .._signal.artefacts import find_blanks
from .._signal.diagnosis import (
    check_noise_levels,
    check_spike_band,
    choose_baseline,
    describe_not_finite,
    find_concerns,
    in_raw_units,
    warn,
)
from .._signal.neighbours import AUTO_RADIUS_UM, Neighbours, find_neighbours, get_locations_um, has_neighbours
from .._signal.noise import MAX_SURVEY_VALUES, survey_recording
from .._signal.sampling import Chunk, check_recording, read_with_margin, refuse_snippets, segment_lengths
from .._signal.stimuli import ALL_CHANNELS, NOTHING_LEFT_OUT, join_left_out, overlapping
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.chain import is_wide_band
from ..preprocessing.stimuli import blanks_of
from .peaks import ChunkPeaks, describe_left_out, list_left_out
from .pulses import MIN_PULSE_HEIGHT, MIN_PULSES, describe_pulses

_WARNING_LOCK = threading.Lock()
_MAX_LEFT_OUT_WARNINGS = 3  # Each process gives at most this many.
_MAX_LARGE_PEAKS = 256  # Each process looks for stimulus pulses among the first so many of its large peaks.
_WIDE_BAND_ADVICE = (
    "Slow waves dominate the traces, so the spikes and their amplitudes are those of a band-passed copy. Later steps "
    "would still see the slow waves. Band-pass the recording first, for example with "
    "spikeinterface_adswtteo.fast_bandpass."
)


class Statistic(NamedTuple):
    """The detection statistic of one channel at each sample, with its thresholds, for plotting."""

    name: str
    values: np.ndarray
    threshold_name: str
    thresholds: np.ndarray
    amplitude_name: str
    amplitude_levels: list[float]  # The trace must pass these levels, in raw units and without its offset.
    spans_decades: bool  # The values need a logarithmic axis.


class StreamingDetector(PeakDetector):
    """A detector whose peaks do not depend on the chunks. Subclasses implement `detect` and `explain`."""

    name: str
    margin: int  # A peak depends on the samples within this distance.
    feature_fields: tuple[tuple[str, str], ...]  # The peaks also have these fields if ``with_features`` is set.
    detect_threshold: float
    parameter_takers: tuple[Callable[..., Any], ...] = ()  # The constructor passes further parameters to these.
    engine = "numba"
    preferred_mp_context = None
    # SpikeInterface's own estimate draws unseeded random chunks, so its peaks vary from run to run.
    need_noise_levels = False
    need_first_call_before_pipeline = True

    def __init__(self, recording: BaseRecording, return_output: bool, with_features: bool) -> None:
        check_recording(recording)
        check_spike_band(recording.sampling_frequency)
        super().__init__(recording, return_output=return_output)
        self.recording = recording  # `_measure_baseline` replaces a wide-band one by its band-passed version.
        self.with_features = check_flag("with_features", with_features)
        self.has_own_filter = False
        self.blanks = blanks_of(recording)  # These stretches held stimuli.
        self.warnings: list[str] = []
        self._segment_lengths = segment_lengths(recording)
        self._returns_findings, self._num_left_out_warnings = False, 0
        self._not_finite_channels: set[int] = set()
        self._large_peaks: list[np.ndarray] = []
        self._next_pulse_check = MIN_PULSES

    def detect(self, traces: np.ndarray, segment_index: int, first_sample: int, rows: range) -> ChunkPeaks:
        """Detect in the ``rows`` of ``traces``, which start at ``first_sample`` and include the margins."""
        raise NotImplementedError

    def explain(self, segment_index: int, start: int, stop: int, channel: int) -> Statistic:
        """Compute the detection statistic at every sample of a range, for drawing."""
        raise NotImplementedError

    def get_margin(self) -> int:
        return self.margin

    def get_dtype(self) -> Any:
        return np.dtype(super().get_dtype()).descr + list(self.feature_fields if self.with_features else ())

    def compute(
        self, traces: np.ndarray, start_frame: int, end_frame: int, segment_index: int, max_margin: int
    ) -> tuple[np.ndarray, ...]:
        # The traces come with this node's margin, not max_margin. The zeros that fill it past the ends of a segment
        # are cut off, because they are not silence on a channel with an offset.
        chunk = Chunk(segment_index, int(start_frame), int(end_frame))
        first_given = chunk.start - self.margin
        first_sample = max(first_given, 0)
        traces = traces[first_sample - first_given : self._segment_lengths[segment_index] - first_given]
        if self.has_own_filter and not self._returns_findings:
            traces, _ = read_with_margin(self.recording, chunk, self.margin)
        rows = range(chunk.start - first_sample, chunk.stop - first_sample)
        found = self.detect(traces, segment_index, first_sample, rows)

        peaks = np.zeros(len(found.peaks), dtype=self.get_dtype())
        for field in set(peaks.dtype.fields or ()) - {"segment_index"}:
            peaks[field] = found.peaks[field]
        peaks["sample_index"] += first_sample
        for _, start, stop, channel in overlapping(self.blanks, *chunk).tolist():
            is_on_channel = (peaks["channel_index"] == channel) | (channel == ALL_CHANNELS)
            peaks = peaks[~(is_on_channel & (start <= peaks["sample_index"]) & (peaks["sample_index"] < stop))]
        peaks["sample_index"] -= first_given
        left_out, not_finite_channels = found.left_out.copy(), np.flatnonzero(found.is_not_finite)
        peaks["segment_index"] = left_out["segment_index"] = segment_index
        if self._returns_findings:
            return peaks, left_out, not_finite_channels, self._list_flat(traces, first_sample, chunk, found)
        if self.has_own_filter and _WIDE_BAND_ADVICE not in self.warnings:
            self.warn(_WIDE_BAND_ADVICE)
        self.report_not_finite(not_finite_channels)
        if len(left_out) and self._num_left_out_warnings < _MAX_LEFT_OUT_WARNINGS:
            self._num_left_out_warnings += 1
            described = describe_left_out(join_left_out(left_out), self.recording)
            self.warn(f"{described} There may be more, and run_detection lists them all.")
        if self._next_pulse_check <= _MAX_LARGE_PEAKS:
            self.report_pulses(peaks, first_given)
        return (peaks,)

    def _list_flat(self, traces: np.ndarray, first_sample: int, chunk: Chunk, found: ChunkPeaks) -> np.ndarray:
        """Return the chunk's stretches in which a live channel is flat or not finite, and which are not left out."""
        is_live = self.noise_levels > 0
        is_flat = find_blanks(traces, self.survey.second_differences * is_live, self.recording.sampling_frequency)
        if found.is_not_finite.any():
            is_not_finite = ~np.isfinite(traces.T) & is_live[:, None]
            is_flat = is_not_finite if is_flat is None else is_flat | is_not_finite
        if is_flat is None:
            return NOTHING_LEFT_OUT
        for _, start, stop, channel in [*found.left_out.tolist(), *overlapping(self.blanks, *chunk).tolist()]:
            channels = slice(None) if channel == ALL_CHANNELS else channel
            is_flat[channels, max(start - first_sample, 0) : stop - first_sample] = False
        own = is_flat[:, chunk.start - first_sample : chunk.stop - first_sample]
        stretches = list_left_out(own, np.arange(chunk.start, chunk.stop + 1), is_live)
        stretches["segment_index"] = chunk.segment_index
        return stretches

    @contextmanager
    def returning_findings(self) -> Iterator[None]:
        """Make `compute` also return the stretches left out, the channels with NaN and the flat stretches.

        It then gives no warnings of them, and the pipeline must run on this node's ``recording``.
        """
        self._returns_findings = True
        try:
            yield
        finally:
            self._returns_findings = False

    @classmethod
    def default_parameters(cls) -> dict[str, Any]:
        takers: tuple[Any, ...] = (*cls.parameter_takers, cls)
        return {
            parameter.name: parameter.default
            for taker in takers
            for parameter in inspect.signature(taker).parameters.values()
            if parameter.kind is parameter.KEYWORD_ONLY
            and parameter.name not in ("return_output", "random_slices_kwargs", "job_kwargs")
        }

    def warn(self, *messages: str) -> None:
        self.warnings += messages
        warn(*messages)

    def _first_call_before_pipeline(self) -> None:
        # This compiles the kernels once, before any worker starts. The inherited version fails on short segments.
        self.detect(np.zeros((1, self.recording.get_num_channels()), dtype=self.recording.get_dtype()), 0, 0, range(0))

    def _reject_unknown(self, names: Iterable[str]) -> None:
        known = list(self.default_parameters())
        for name in set(names) - set(known):
            hints = "".join(f" Did you mean {hint}?" for hint in difflib.get_close_matches(name, known, n=1))
            raise ValueError(f"{name} is not a parameter of {self.name!r}.{hints} It takes {', '.join(known)}.")

    def _choose_neighbours(self, radius_um: Any) -> float | None:
        """Set ``neighbours``, and return their radius. Both are None if each channel stands alone or has no place."""
        self.neighbours: Neighbours | None = None
        if radius_um is None or (is_auto(radius_um) and not has_neighbours(self.recording)):
            return None
        radius_um = AUTO_RADIUS_UM if is_auto(radius_um) else check_number("radius_um", radius_um, at_least=0)
        self.neighbours = find_neighbours(get_locations_um(self.recording), radius_um)
        return radius_um

    def _measure_baseline(self, noise_levels: Any, max_values: int = MAX_SURVEY_VALUES) -> None:
        """Set ``baseline``. This is the first step that reads traces, so all arguments are checked before it."""
        given_levels = check_noise_levels(noise_levels, self.recording.get_num_channels())
        refuse_snippets(self.recording)
        survey = survey_recording(self.recording, given_levels, max_values)
        if is_wide_band(self.recording, survey):
            self.recording, self.has_own_filter = fast_bandpass(self.recording), True
            survey = survey_recording(self.recording, given_levels, max_values)
        if given_levels is not None:
            given_levels = in_raw_units(given_levels, survey, amplitude_scale(self.recording).gains)
        self.survey = survey
        self.baseline = choose_baseline(survey, given_levels)
        self.noise_levels = self.baseline.noise_levels
        if sum(self._segment_lengths) > 1:
            self.warn(*find_concerns(survey, given_levels, self.recording.channel_ids))
        self.report_not_finite(np.flatnonzero(survey.is_not_finite))

    def report_not_finite(self, channels: np.ndarray) -> None:
        with _WARNING_LOCK:
            new = sorted(set(channels.tolist()) - self._not_finite_channels)
            self._not_finite_channels.update(new)
        self.warn(*describe_not_finite(self.recording.channel_ids[new]))

    def report_pulses(self, peaks: np.ndarray, first_sample: int = 0) -> None:
        """Collect the large peaks, and look for stimuli among them whenever their number has grown enough."""
        large = peaks[np.abs(peaks["amplitude"]) > MIN_PULSE_HEIGHT * self.noise_levels[peaks["channel_index"]]]
        if not len(large):
            return
        large["sample_index"] += first_sample
        with _WARNING_LOCK:
            self._large_peaks.append(large)
            large = np.concatenate(self._large_peaks, dtype=large.dtype)
            if len(large) < self._next_pulse_check:
                return
            messages = describe_pulses(self.recording, large, self.noise_levels)
            self._next_pulse_check = sys.maxsize if messages else len(large) * (2 if len(large) < 16 else 4)
            if self._next_pulse_check > _MAX_LARGE_PEAKS:
                self._large_peaks.clear()
        self.warn(*messages)
