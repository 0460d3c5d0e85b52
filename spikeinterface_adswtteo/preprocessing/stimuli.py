"""Removing the artefacts of stimuli at known times, before the band-pass filter can spread them.

The pulse itself, and any saturation, becomes a *blank* of zeros. Beside a blank the trace is slow but may be large: the
electrode discharges, and an earlier filter rings. Both are linear systems, so on each channel::

    x(t) = polynomial(t) + sum over modes m of  exp(-t / tau_m) * (a_m * cos(2 pi f_m t) + b_m * sin(2 pi f_m t))

where ``t`` is the time from the blank. The recording's few modes are learned once, and their sizes are fitted for each
stimulus and channel. The fit is subtracted, so that the trace meets the blank without a step. No average of the stimuli
is subtracted, because it would hold the responses that come at a fixed latency. A mode starts at the blank and is slow,
so it cannot take the shape of a spike.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from .._compat import arguments_of, record_locals
from .._core.wording import count
from .._signal.noise import survey_recording
from .._signal.sampling import Chunk, ms_to_samples, read_chunk, segment_lengths, spread_indices
from .._signal.stimuli import (
    ALL_CHANNELS,
    LEFT_OUT_DTYPE,
    MAX_TIME_ERROR_MS,
    MIN_GAP_MS,
    NOTHING_LEFT_OUT,
    join_left_out,
    measure_artefacts,
    overlapping,
)
from .bandpass import FastBandpassRecording, FastBandpassRecordingSegment
from .base import BufferPool, FastPreprocessor, FastSegment

Modes = tuple[tuple[float, float], ...]  # Each has a time constant in ms and a frequency in Hz.

_FIT_MS = 30.0  # The fit covers this much on each side of a blank.
# The subtracted share of the fit falls to a half at the first time, as a Gaussian's integral with the second as its
# width. That is too slow for a band-pass to respond, even to a field potential of 10 mV.
_FADE_MS = 19.0, 2.5
_RAMP_MS = 0.2  # The trace rises from a blank over this time. A step into the flank of a spike would be a peak.
_MS_PER_DEGREE = 4.0  # The polynomial then follows field potentials, and stays below the band of the spikes.
_CANDIDATE_MODES: Modes = tuple(product((0.15, 0.25, 0.4, 0.6, 0.9, 1.3, 1.8, 2.5), range(0, 501, 25)))
_FIRST_MODE = 0.4, 0  # This one is always fitted. It takes up any step between the polynomial and the blank.
_MAX_MODES = 5
_MAX_ERROR = 3.0  # noise levels. Errors are clipped to this when a mode is judged, so that spikes do not call for one.
_MIN_MODE_ENERGY = 3.0  # squared noise levels times ms. A weaker mode does not reach a threshold after the band-pass.
_MAX_STEP = 1.0  # noise levels. A smaller step beside the blank gives no peak.
_NUM_STIMULI, _NUM_CHANNELS = 32, 4  # The modes are learned on this many, which are the channels with most to fit.
_SURVEYED_VALUES = 1 << 21


def remove_stimuli(recording: BaseRecording, stimuli: np.ndarray) -> "StimulusFreeRecording":
    """Measure the artefacts of the ``stimuli`` on a band-passed recording, and remove them lazily."""
    source = _unfiltered(recording)
    stretches = measure_artefacts(source, stimuli)
    survey = survey_recording(recording, max_values=_SURVEYED_VALUES)
    offsets = survey.offsets if source is recording else survey_recording(source, max_values=_SURVEYED_VALUES).offsets
    blanks = stretches[stretches["channel_index"] == ALL_CHANNELS]
    after, before = (_learn_modes(_read_beside(source, blanks, side), survey.noise_levels, source) for side in (1, -1))
    return StimulusFreeRecording(recording, stretches.tolist(), after, before, offsets.tolist())


def blanks_of(recording: BaseRecording) -> np.ndarray:
    """Return the stretches that `remove_stimuli` has blanked, also behind a phase shift and a reference."""
    while isinstance(recording, FastPreprocessor):
        if isinstance(recording, StimulusFreeRecording):
            return recording.stretches
        recording = arguments_of(recording)["recording"]
    return NOTHING_LEFT_OUT


def describe_blanks(recording: BaseRecording, stimuli: np.ndarray) -> str:
    """Say how much of the responses and of the recording the blanks take."""
    stretches, per_ms = blanks_of(recording), recording.sampling_frequency / 1000
    shared = stretches[stretches["channel_index"] == ALL_CHANNELS]
    instants = stimuli[stimuli["start"] == stimuli["stop"]]
    parts = []
    if len(instants) and len(shared):
        # A stimulus's blank is the first that ends after the earliest time at which its pulse may lie.
        borders = np.cumsum([0, *segment_lengths(recording)])
        stops = borders[shared["segment_index"]] + shared["stop"]
        samples = borders[instants["segment_index"]] + instants["start"]
        own = np.minimum(np.searchsorted(stops, samples - MAX_TIME_ERROR_MS * per_ms), len(stops) - 1)
        lost_ms = (stops[own] - samples) / per_ms
        parts.append(
            f"{count(len(instants), 'stimulus', 'stimuli')}, after which the search resumes at "
            f"{np.median(lost_ms):.2g} ms (at most {lost_ms.max():.3g} ms)"
        )
    if len(instants) < len(stimuli):
        parts.append(count(len(stimuli) - len(instants), "interval"))
    share = (shared["stop"] - shared["start"]).sum() / recording.get_total_samples()
    parts.append(f"{100 * share:.2g}% of the time is left out")
    if num_late := len(np.setdiff1d(stretches["channel_index"], [ALL_CHANNELS])):
        parts[-1] += f", and more on {count(num_late, 'channel')} with a longer artefact"
    return "; ".join(parts)


class StimulusFreeRecording(FastPreprocessor):
    """A band-passed recording without its stimuli. It is zero in the ``stretches``, and has no offset.

    If ``recording`` is the result of `fast_bandpass`, the artefacts are removed before that filter. ``offsets`` are
    those of the traces from which they are removed.
    """

    def __init__(
        self, recording: BaseRecording, stretches: Any, modes_after: Any, modes_before: Any, offsets: Any
    ) -> None:
        super().__init__(recording)
        self.clear_offsets()
        self.stretches = np.array(list(map(tuple, stretches)), LEFT_OUT_DTYPE)
        modes = tuple(map(tuple, modes_after)), tuple(map(tuple, modes_before))
        source = _unfiltered(recording)
        for index, segment in enumerate(source.segments):
            own = self.stretches[self.stretches["segment_index"] == index]
            step: FastSegment = _FittingSegment(segment, self.pool, own, modes, offsets, recording.sampling_frequency)
            if source is not recording:
                step = FastBandpassRecordingSegment(step, recording.bandpass, self.pool)
            self.add_recording_segment(_BlankingSegment(step, recording, index, own))
        record_locals(self, locals())


class _BlankingSegment(FastSegment):
    def __init__(self, parent: FastSegment, recording: BaseRecording, index: int, stretches: np.ndarray) -> None:
        super().__init__(parent, parent.pool)
        BaseRecordingSegment.__init__(self, **recording.segments[index].get_times_kwargs())
        self.index, self.stretches, self.channels = index, stretches, np.arange(recording.get_num_channels())
        self.ramp_size = ms_to_samples(_RAMP_MS, recording.sampling_frequency)

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        traces, reach = self.read_writable(start, stop, channels), self.ramp_size
        for _, first, last, channel in overlapping(self.stretches, self.index, start - reach, stop + reach).tolist():
            columns = slice(None) if channel == ALL_CHANNELS else self.channels[channels] == channel
            rows = slice(max(first - reach, start) - start, min(last + reach, stop) - start)
            samples = start + np.arange(rows.start, rows.stop)
            gains = np.clip(np.maximum(first - samples, samples - last + 1) / (reach + 1), 0, 1)[:, None]
            traces[rows, columns] = np.where(gains > 0, traces[rows, columns], 0) * gains**2
        return traces


class _FittingSegment(FastSegment):
    def __init__(
        self,
        parent: BaseRecordingSegment,
        pool: BufferPool,
        stretches: np.ndarray,
        modes: tuple[Modes, Modes],
        offsets: Any,
        sampling_frequency: float,
    ) -> None:
        super().__init__(parent, pool)
        self.modes, self.offsets, self.rate = modes, np.array(offsets, np.float32), sampling_frequency
        self.size = ms_to_samples(_FIT_MS, sampling_frequency)
        # The blanks of all channels, and of each channel that has further ones.
        self.blanks = {}
        for channel in {ALL_CHANNELS, *stretches["channel_index"].tolist()}:
            own = stretches[np.isin(stretches["channel_index"], (ALL_CHANNELS, channel))]
            own["channel_index"] = channel
            self.blanks[channel] = join_left_out(own, ms_to_samples(MIN_GAP_MS, sampling_frequency) - 1)

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        # Each fit that reaches into the range is made on all of its samples, so that chunks join exactly.
        first, last = max(start - 2 * self.size, 0), min(stop + 2 * self.size, self.get_num_samples())
        traces = self.read_writable(first, last, channels)
        traces -= self.offsets[channels]
        indices = np.arange(len(self.offsets))[channels]
        apart = {column: traces[:, [column]] for column in np.flatnonzero(np.isin(indices, list(self.blanks)))}
        self._subtract(traces, first, range(start, stop), self.blanks[ALL_CHANNELS])
        for column, trace in apart.items():
            self._subtract(trace, first, range(start, stop), self.blanks[indices[column]])
            traces[:, [column]] = trace
        return traces[start - first : stop - first]

    def _subtract(self, traces: np.ndarray, first: int, samples: range, blanks: np.ndarray) -> None:
        """Clean the ``samples`` in ``traces``, which start at the sample ``first``."""
        is_near = (blanks["start"] < first + len(traces) + self.size) & (first - self.size < blanks["stop"])
        edges = blanks[is_near][["start", "stop"]].tolist()
        for start, stop in edges:
            traces[max(start - first, 0) : max(stop - first, 0)] = 0
        for start, stop, is_after, is_before in self._list_fits(edges):
            if max(start, samples.start) < min(stop, samples.stop):
                modes = self.modes[0] if is_after else None, self.modes[1] if is_before else None
                basis, shares = _design(stop - start, *modes, self.rate)
                part = traces[start - first : stop - first]
                part -= shares.astype(np.float32) * _fit(np.where(np.isfinite(part), part, 0), basis)

    def _list_fits(self, edges: list[tuple[int, int]]) -> Iterator[tuple[int, int, bool, bool]]:
        """Yield each fit's range, whether it follows a blank, and whether it precedes one. Near blanks share a fit."""
        for number, (start, stop) in enumerate(edges):
            if number == 0 or start - edges[number - 1][1] >= 2 * self.size:
                yield max(start - self.size, 0), start, False, True
            if number + 1 < len(edges) and edges[number + 1][0] - stop < 2 * self.size:
                yield stop, edges[number + 1][0], True, True
            else:
                yield stop, min(stop + self.size, self.get_num_samples()), True, False


def _unfiltered(recording: BaseRecording) -> BaseRecording:
    return arguments_of(recording)["recording"] if isinstance(recording, FastBandpassRecording) else recording


def _waves(times_ms: np.ndarray, modes: Modes) -> np.ndarray:
    """Return the cosine and the sine of each mode, shaped (modes, samples, 2)."""
    decays_ms, frequencies_hz = np.reshape(modes, (-1, 2)).T[:, :, None]
    waves = np.exp((2j * np.pi * frequencies_hz / 1000 - 1 / decays_ms) * times_ms)
    return np.stack([waves.real, waves.imag], axis=2)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of each matrix's columns, with zeros in place of those that add nothing."""
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return basis * (sizes > 1e-5)[..., None, :]


@lru_cache(maxsize=64)
def _design(size: int, after: Modes | None, before: Modes | None, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis of a fit, shaped (samples, functions), and its share that is subtracted, shaped (samples, 1).

    ``after`` are the modes of the blank that the fit follows, or None if there is none, and likewise ``before``.
    """
    from scipy.special import ndtr

    times_ms = np.arange(size) * 1000 / rate
    degree = 1 + int(times_ms[-1] / _MS_PER_DEGREE)
    columns, kept = [np.polynomial.legendre.legvander(np.linspace(-1, 1, size), degree)], np.ones(size)
    for modes, distances_ms in ((after, times_ms), (before, times_ms[::-1])):
        if modes is not None:
            columns += list(_waves(distances_ms, modes))
            kept *= ndtr((distances_ms - _FADE_MS[0]) / _FADE_MS[1])
    basis = _orthonormal(np.hstack(columns))
    return basis[:, basis.any(axis=0)], 1 - kept[:, None]


def _fit(traces: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Fit each column by Huber's method, in which a spike pulls no harder on the fit than a peak of the noise."""
    # A basis of float32 is precise enough once the offset is gone, and is twice as fast.
    basis = basis.astype(traces.dtype)
    fit = basis @ (basis.T @ traces)
    for _ in range(4):
        errors = traces - fit
        limits = 2 * np.abs(errors).mean(axis=0)
        fit += basis @ (basis.T @ np.minimum(np.maximum(errors, -limits), limits))
    return fit


def _read_beside(recording: BaseRecording, blanks: np.ndarray, side: int) -> np.ndarray:
    """Read after (1) or before (-1) some blanks. The result is shaped (blanks, samples from the blank, channels)."""
    segments, lengths = blanks["segment_index"], np.array(segment_lengths(recording))
    if side == 1:
        is_last = np.diff(segments, append=-1) != 0
        rooms = np.where(is_last, lengths[segments], np.roll(blanks["start"], -1)) - blanks["stop"]
    else:
        is_first = np.diff(segments, prepend=-1) != 0
        rooms = blanks["start"] - np.where(is_first, 0, np.roll(blanks["stop"], 1))
    # In a train, the far part of each gap belongs to the next pulse.
    size = min(ms_to_samples(_FIT_MS, recording.sampling_frequency), int(0.7 * np.quantile(np.append(rooms, 0), 0.9)))
    chosen = blanks[0.7 * rooms >= size] if size > 1 else blanks[:0]
    cuts = []
    for segment, start, stop, _ in chosen[spread_indices(len(chosen), _NUM_STIMULI)].tolist():
        chunk = Chunk(segment, stop, stop + size) if side == 1 else Chunk(segment, start - size, start)
        cuts.append(read_chunk(recording, chunk)[::side])
    return np.nan_to_num(np.array(cuts, np.float32), posinf=0, neginf=0)


def _learn_modes(cuts: np.ndarray, noise_levels: np.ndarray, recording: BaseRecording) -> Modes:
    """Add the mode that explains the most of the usual artefact, for as long as one explains enough to matter."""
    modes: Modes = (_FIRST_MODE,)
    if not len(cuts):
        return modes
    rate, size = recording.sampling_frequency, cuts.shape[1]
    cuts = (cuts - np.median(cuts, axis=1, keepdims=True)) / np.where(noise_levels > 0, noise_levels, np.inf)
    # The median of the stronger stimuli, each turned to the same polarity, is free of spontaneous spikes.
    stronger = np.argsort(np.abs(cuts[:, :1]), axis=0)[len(cuts) // 2 :]
    cuts = np.take_along_axis(cuts * np.sign(cuts[:, :1]), stronger, axis=0)
    basis, _ = _design(size, modes, None, rate)
    usual = np.median(cuts - basis @ (basis.T @ cuts), axis=0)  # (samples, channels)
    usual = usual[:, np.argsort(np.abs(usual).max(axis=0))[-_NUM_CHANNELS:]]
    candidates = _waves(np.arange(size) * 1000 / rate, _CANDIDATE_MODES)

    def explained(directions: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the energy that each mode explains on its best channel."""
        return np.square(errors.T @ directions).sum(axis=2).max(axis=1) * 1000 / rate

    while len(modes) < _MAX_MODES:
        basis, _ = _design(size, modes, None, rate)
        errors = usual - _fit(usual, basis)
        directions = _orthonormal(candidates - basis @ (basis.T @ candidates))  # (modes, samples, 2)
        gains = explained(directions, errors)
        if explained(directions, errors.clip(-_MAX_ERROR, _MAX_ERROR)).max() < _MIN_MODE_ENERGY:
            # A step at the blank has little energy, and still gives a peak. Only a plain decay may be added for it.
            if np.abs(errors[: max(ms_to_samples(0.1, rate), 1)].mean(axis=0)).max() < _MAX_STEP:
                break
            gains[np.array(_CANDIDATE_MODES)[:, 1] > 0] = 0
        modes += (_CANDIDATE_MODES[gains.argmax()],)
    return modes
