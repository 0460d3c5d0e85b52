"""What is measured on the original recording: its spike band, its noise levels and the layout of its channels."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording

from .._core.units import ms_to_samples
from .._signal.neighbours import TETRODE_UM, get_groups, known_locations_um
from .._signal.sampling import Chunk, read_chunk, spread_chunks, survey_recording
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.chain import is_band_passed

# A zero-phase high-pass at 300 Hz spreads a spike over about 3 ms in each direction.
MS_BEFORE, MS_AFTER = 3.0, 4.0
WAVEFORM_RADIUS_UM = 120.0
_FILTER_PADDING_MS = 20.0
_MAX_SAMPLE_S = 120.0
_MAX_SAMPLE_VALUES = 1 << 28  # 23 s of 384 channels at 30 kHz
_NUM_SAMPLE_CHUNKS = 32


class Waveform(NamedTuple):
    """The mean spike of one unit, filtered as the recording itself is. The main channel comes first."""

    values: np.ndarray  # (samples, channels), in each channel's noise levels
    channels: np.ndarray | None  # indices into the recording, or None for a waveform from another probe
    offsets_um: np.ndarray | None  # (channels, 2), relative to the main channel, or None for wires


class Background:
    """The recording to which the spikes are added.

    Attributes
    ----------
    recording : Recording
        The traces as the user gave them. Waveforms are averaged from these traces and added to them.
    spike_band : Recording
        The traces in which spikes are detected and measured. It is ``recording`` itself if that is band-passed.
    noise_levels : np.ndarray
        The noise level of each channel in the spike band, in raw units. It is 0 for a flat channel.
    num_before, num_samples : int
        The index of the peak in a waveform, and the length of a waveform.
    """

    def __init__(self, recording: BaseRecording) -> None:
        self.recording = self.spike_band = recording
        self.sampling_frequency = float(recording.sampling_frequency)
        self.num_before = self.to_samples(MS_BEFORE)
        self.num_samples = self.num_before + self.to_samples(MS_AFTER)

        if not is_band_passed(recording):
            self.spike_band = fast_bandpass(recording)
        survey = survey_recording(self.spike_band)
        self._offsets, self.noise_levels = survey.offsets, survey.noise_levels
        self.live_channels = np.flatnonzero(self.noise_levels > 0)
        if not len(self.live_channels):
            raise ValueError(
                "Every channel of the recording is flat, so there is no noise level to scale the added spikes by. "
                "Check that the right stream and channels were read."
            )
        self.inverse_noise_levels = 1 / np.where(self.noise_levels > 0, self.noise_levels, np.inf)
        self._groups, self._locations_um = get_groups(recording), known_locations_um(recording)

    def to_samples(self, duration_ms: float) -> int:
        return ms_to_samples(duration_ms, self.sampling_frequency)

    def sample_chunks(self) -> list[Chunk]:
        """Return the parts of the recording from which waveforms are averaged. Their total size is bounded."""
        limit = min(self.to_samples(1000 * _MAX_SAMPLE_S), _MAX_SAMPLE_VALUES // self.recording.get_num_channels())
        size = limit // _NUM_SAMPLE_CHUNKS
        # A short recording is sampled whole, and must still be read in pieces.
        return [
            excerpt._replace(start=start, stop=min(start + size, excerpt.stop))
            for excerpt in spread_chunks(self.recording, limit, _NUM_SAMPLE_CHUNKS)
            for start in range(excerpt.start, excerpt.stop, size)
        ]

    def read_spike_band(self, chunk: Chunk) -> np.ndarray:
        """Return (samples, channels) in noise levels. Flat channels and samples that are not finite read as 0."""
        traces = np.subtract(read_chunk(self.spike_band, chunk), self._offsets.astype(np.float32), dtype=np.float32)
        traces[~np.isfinite(traces)] = 0
        traces *= self.inverse_noise_levels.astype(np.float32)
        return traces

    def to_spike_band(self, values: np.ndarray) -> np.ndarray:
        """Filter a waveform, shaped (samples, channels), in the way that turns ``recording`` into ``spike_band``."""
        if self.spike_band is self.recording:
            return values
        padding = self.to_samples(_FILTER_PADDING_MS)
        padded = NumpyRecording(np.pad(values, ((padding, padding), (0, 0))), self.sampling_frequency)
        return fast_bandpass(padded).get_traces()[padding:-padding].astype(np.float64)

    def neighbourhood(self, channel: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the live channels that can see a neuron at ``channel``, itself first, and their offsets from it.

        On a probe these are the channels within `WAVEFORM_RADIUS_UM`, the nearest first. The wires of a tetrode, and
        channels without locations, have no meaningful offsets. They are listed in cyclic order within their group.
        """
        group = self.live_channels[self._groups[self.live_channels] == self._groups[channel]]
        group = np.roll(group, -np.searchsorted(group, channel))
        if self._locations_um is None:
            return group, None
        offsets_um = self._locations_um[group] - self._locations_um[channel]
        distances_um = np.linalg.norm(offsets_um, axis=1)
        is_near = distances_um <= WAVEFORM_RADIUS_UM
        if len(group) <= len(TETRODE_UM):
            return group[is_near], None
        nearest_first = np.argsort(distances_um, kind="stable")[: is_near.sum()]
        return group[nearest_first], offsets_um[nearest_first, :2]
