"""What is measured on the original recording: its noise, its good contacts, their layout, and the tissue's motion."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, Motion, NumpyRecording

from .._signal.amplitudes import amplitude_scale
from .._signal.artefacts import fill_blanks
from .._signal.neighbours import TETRODE_UM, get_groups, known_locations_um
from .._signal.noise import survey_recording
from .._signal.sampling import Chunk, check_recording, ms_to_samples, read_chunk, segment_lengths, spread_chunks
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.chain import is_band_passed
from .motion import choose_motions

# A zero-phase high-pass at 300 Hz spreads a spike over about 3 ms in each direction.
MS_BEFORE, MS_AFTER = 3.0, 4.0
WAVEFORM_RADIUS_UM = 120.0
_MIN_SAMPLING_FREQUENCY_HZ = 5000.0
_MIN_DURATION_S = 0.1
_MAX_NOISE_RATIO = 3.0  # A contact whose noise differs this much from the median is broken, or no electrode at all.
_FILTER_PADDING_MS = 20.0
_MAX_SAMPLE_S = 120.0
_MAX_SAMPLE_VALUES = 1 << 28  # 23 s of 384 channels at 30 kHz
_NUM_SAMPLE_CHUNKS = 32
_CANDIDATES_PER_SAMPLE_CHUNK = 8


class Background:
    """The recording to which the spikes are added. Several hybrids can share it.

    Attributes
    ----------
    recording : Recording
        The traces as the user gave them. Waveforms are averaged from these traces and added to them.
    spike_band : Recording
        The traces in which spikes are detected and measured. It is ``recording`` itself if that is band-passed.
    gains, noise_levels : np.ndarray
        The microvolts in one raw unit (1 if unknown), and the noise in the spike band in microvolts, for each channel.
    is_connected, is_good : np.ndarray
        A connected contact sees the added spikes. Only a good one, which is neither noisy nor pops, is a source of
        waveforms or a unit's main channel.
    motions : dict
        The Motion of each channel group that moves.
    num_before, num_samples : int
        The index of the peak in a waveform, and the length of a waveform.
    """

    def __init__(self, recording: BaseRecording, motion: Any, job_kwargs: dict[str, Any]) -> None:
        _check_background(recording)
        self.recording, self.job_kwargs = recording, job_kwargs
        self.spike_band = recording if is_band_passed(recording) else fast_bandpass(recording)
        self.sampling_frequency = float(recording.sampling_frequency)
        self.num_before = self.to_samples(MS_BEFORE)
        self.num_samples = self.num_before + self.to_samples(MS_AFTER)
        self.groups, self.locations_um = get_groups(recording), known_locations_um(recording)

        self._survey = survey_recording(self.spike_band)
        self.gains = np.abs(amplitude_scale(recording).gains)
        self.noise_levels = self._survey.noise_levels * self.gains
        if not self.noise_levels.any():
            raise ValueError(
                "Every channel of the recording is flat, so there is no noise level to scale the added spikes by. "
                "Check that the right stream and channels were read."
            )
        ratios = self.noise_levels / np.quantile(self.noise_levels[self.noise_levels > 0], 0.5, method="lower")
        self.is_connected = ratios >= 1 / _MAX_NOISE_RATIO
        self.is_good = self.is_connected & (ratios <= _MAX_NOISE_RATIO)
        self.motions = choose_motions(recording, self.spike_band, motion, job_kwargs)
        self._is_motion_given = isinstance(motion, Motion)

    def to_samples(self, duration_ms: float) -> int:
        return ms_to_samples(duration_ms, self.sampling_frequency)

    def displacements_um(self, channel: int, segment_indices: np.ndarray, sample_indices: np.ndarray) -> np.ndarray:
        """Return how far the tissue at a channel has moved at each time."""
        displacements_um, motion = np.zeros(len(sample_indices)), self.motions.get(self.groups[channel])
        if motion is None or self.locations_um is None:
            return displacements_um
        for index in np.unique(segment_indices).tolist():
            samples = sample_indices[segment_indices == index]
            if self._is_motion_given:  # Only a given Motion follows the recording's timestamps.
                times_s = self.recording.sample_index_to_time(samples, index)
            else:
                times_s = self.recording.get_start_time(index) + samples / self.sampling_frequency
            depths_um = np.full(len(times_s), self.locations_um[channel, motion.dim])
            moved_um = motion.get_displacement_at_time_and_depth(times_s, depths_um, index)
            displacements_um[segment_indices == index] = moved_um
        return displacements_um

    def sample_chunks(self) -> list[Chunk]:
        """Return the parts of the recording from which waveforms are averaged. Their total size is bounded.

        If the tissue moves, they are those in which it is closest to its usual place, so that a neuron keeps its shape.
        """
        limit = min(self.to_samples(1000 * _MAX_SAMPLE_S), _MAX_SAMPLE_VALUES // self.recording.get_num_channels())
        size, excess = limit // _NUM_SAMPLE_CHUNKS, _CANDIDATES_PER_SAMPLE_CHUNK if self.motions else 1
        # A short recording is sampled whole, and must still be read in pieces.
        chunks = [
            excerpt._replace(start=start, stop=min(start + size, excerpt.stop))
            for excerpt in spread_chunks(self.recording, excess * limit, excess * _NUM_SAMPLE_CHUNKS)
            for start in range(excerpt.start, excerpt.stop, size)
        ]
        if not self.motions:
            return chunks
        shank = np.flatnonzero(self.groups == min(self.motions))
        segment_indices, starts, stops = np.array(chunks).T
        displacements_um = self.displacements_um(shank[len(shank) // 2], segment_indices, (starts + stops) // 2)
        order = np.argsort(np.abs(displacements_um - np.median(displacements_um)), kind="stable")
        return sorted(chunks[index] for index in order[np.cumsum((stops - starts)[order]) <= limit])

    def read_spike_band(self, chunk: Chunk) -> np.ndarray:
        """Return (samples, channels) in noise levels. Bad channels and samples that are not finite read as 0."""
        offsets = self._survey.offsets.astype(np.float32)
        traces = np.subtract(read_chunk(self.spike_band, chunk), offsets, dtype=np.float32)
        traces[~np.isfinite(traces)] = 0
        traces *= (1 / np.where(self.is_good, self._survey.noise_levels, np.inf)).astype(np.float32)
        return traces

    def read_live(self, chunk: Chunk, channels: np.ndarray) -> np.ndarray:
        """Return raw traces shaped (channels, samples), with NaN where they are blank, saturated or not finite."""
        raw = self.recording.get_traces(*chunk, channel_ids=self.recording.channel_ids[channels])
        traces = np.array(raw.T, dtype=np.result_type(raw.dtype, np.float32), order="C")
        fill_blanks(traces, self._survey.second_differences[channels], self.sampling_frequency, np.nan)
        return np.where(np.isfinite(traces), traces, np.nan)

    def to_spike_band(self, values: np.ndarray) -> np.ndarray:
        """Filter a waveform, shaped (samples, channels), in the way that turns ``recording`` into ``spike_band``."""
        if self.spike_band is self.recording:
            return values
        padding = self.to_samples(_FILTER_PADDING_MS)
        padded = NumpyRecording(np.pad(values, ((padding, padding), (0, 0))), self.sampling_frequency)
        return fast_bandpass(padded).get_traces()[padding:-padding].astype(np.float64)

    def neighbourhood(self, channel: int, is_usable: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the usable channels that can see a neuron at ``channel``, itself first, and their offsets from it.

        On a probe these are the channels within `WAVEFORM_RADIUS_UM`, the nearest first. The wires of a tetrode, and
        channels without locations, have no meaningful offsets. They are listed in cyclic order within their group.
        """
        group = np.flatnonzero(is_usable & (self.groups == self.groups[channel]))
        group = np.roll(group, -np.searchsorted(group, channel))
        if self.locations_um is None:
            return group, None
        offsets_um = self.locations_um[group] - self.locations_um[channel]
        distances_um = np.linalg.norm(offsets_um, axis=1)
        is_near = distances_um <= WAVEFORM_RADIUS_UM
        if len(group) <= len(TETRODE_UM):
            return group[is_near], None
        nearest_first = np.argsort(distances_um, kind="stable")[: is_near.sum()]
        return group[nearest_first], offsets_um[nearest_first, :2]


def _check_background(recording: BaseRecording) -> None:
    check_recording(recording)
    if recording.sampling_frequency < _MIN_SAMPLING_FREQUENCY_HZ:
        raise ValueError(
            f"The recording is sampled at {recording.sampling_frequency:g} Hz, which is too slow to hold spikes. "
            f"Choose a stream that is sampled at {_MIN_SAMPLING_FREQUENCY_HZ:g} Hz or more."
        )
    longest_s = max(segment_lengths(recording), default=0) / recording.sampling_frequency
    if longest_s < _MIN_DURATION_S:
        raise ValueError(
            f"The recording's longest segment lasts {longest_s:.3g} s, which is too short to add spikes to. "
            f"Give at least {_MIN_DURATION_S:g} s, and preferably a few minutes."
        )
