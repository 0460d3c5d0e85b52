"""What is measured on the original recording: its noise, the layout of its channels, and its own large spikes.

The groups of large spikes only have to give realistic average waveforms. They need not be complete, and one neuron may
give several groups. A plain threshold and k-means are therefore enough, and they favour no sorter's detector.

The average is taken from the traces as the user gave them, and not from the spike band. It has therefore passed
through exactly the filters that the real spikes have passed through, whether the recording is wide-band or filtered.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.signal.windows import tukey
from sklearn.cluster import KMeans
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording

from .._core.units import ms_to_samples
from .._signal.exclusion import keep_largest
from .._signal.neighbours import TETRODE_UM, Neighbours, get_groups, known_locations_um
from .._signal.sampling import Chunk, read_chunk, read_with_margin, spread_chunks, spread_indices, survey_recording
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.chain import is_band_passed

# A zero-phase high-pass at 300 Hz spreads a spike over about 3 ms in each direction.
MS_BEFORE, MS_AFTER = 3.0, 4.0
WAVEFORM_RADIUS_UM = 120.0
_FILTER_PADDING_MS = 20.0
_MAX_SAMPLE_S = 120.0
_MAX_SAMPLE_VALUES = 1 << 28  # 23 s of 384 channels at 30 kHz
_NUM_SAMPLE_CHUNKS = 32

LARGE_SPIKE_THRESHOLD = 6.0  # noise levels; Gaussian noise practically never reaches it
MIN_SPIKES_PER_GROUP = 20

_EXCLUDE_SWEEP_MS = 2.0
_FEATURE_LAGS_MS = (-0.4, -0.2, 0.0, 0.2, 0.4, 0.6)
_MAX_GROUPS_PER_CHANNEL = 4
_SPIKES_PER_EXTRA_GROUP = 60
_PEAK_SEARCH_MS = 0.5

_MAX_SPIKES_AVERAGED = 200
_MIN_SPIKES_AVERAGED = 8
_MAX_SNIPPET_VALUES = 1 << 26  # in all groups together
_FRACTION_AVERAGED = 0.75  # the rest are the least typical spikes, which mostly overlap other spikes
_EDGE_MS = 1.0
_MAX_SPATIAL_COMPONENTS = 3
_MIN_COMPONENT_TO_NOISE = 2.0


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


class SpikeGroup(NamedTuple):
    """Spikes that are averaged into one waveform. They all lie inside the chunks of the background's sample."""

    main_channel: int
    times: np.ndarray  # (spikes, 2): the segment index and the sample index
    snr_of_average: float


class _LargeSpikes(NamedTuple):
    times: np.ndarray  # as in `SpikeGroup`
    amplitudes: np.ndarray
    features: np.ndarray  # (spikes, features)


def find_large_spikes(background: Background, max_groups: int) -> list[SpikeGroup]:
    """Return up to ``max_groups`` groups of spikes, the clearest first.

    Only the recording's more common polarity is used, because large peaks of the other sign are mostly artefacts.
    """
    by_sign: dict[int, dict[int, _LargeSpikes]] = {-1: {}, 1: {}}
    for (channel, sign), spikes in _detect_in_sample(background).items():
        by_sign[sign][channel] = spikes
    found = max(by_sign.values(), key=lambda by_channel: sum(len(spikes.times) for spikes in by_channel.values()))
    channels = [channel for channel, spikes in found.items() if len(spikes.times) >= MIN_SPIKES_PER_GROUP]
    channels.sort(key=lambda channel: -_snr_of_average(found[channel].amplitudes))

    groups = []
    for channel in channels[:max_groups]:
        times, amplitudes, features = found[channel]
        # Clustering lets the different neurons of one channel be averaged apart.
        num_groups = min(1 + len(features) // _SPIKES_PER_EXTRA_GROUP, _MAX_GROUPS_PER_CHANNEL)
        labels = KMeans(num_groups, n_init=1, random_state=0).fit_predict(features)
        for label in np.flatnonzero(np.bincount(labels) >= MIN_SPIKES_PER_GROUP):
            groups.append(SpikeGroup(channel, times[labels == label], _snr_of_average(amplitudes[labels == label])))
    return sorted(groups, key=lambda group: -group.snr_of_average)[:max_groups]


def locate_sorted_units(background: Background, sorting: BaseSorting, max_groups: int) -> list[SpikeGroup]:
    """Return the spikes of up to ``max_groups`` units of a sorting, the clearest first."""
    spikes, num_units = sorting.to_spike_vector(), len(sorting.unit_ids)
    reach = background.to_samples(_PEAK_SEARCH_MS)
    lags = np.arange(-reach, reach + 1)
    sums = np.zeros((num_units, len(lags), background.recording.get_num_channels()), dtype=np.float32)
    is_sampled = np.zeros(len(spikes), dtype=bool)
    for chunk in background.sample_chunks():
        rows = spikes["sample_index"] - chunk.start
        is_inside = (spikes["segment_index"] == chunk.segment_index) & (rows >= reach)
        is_inside &= rows < chunk.stop - chunk.start - reach
        is_sampled |= is_inside
        traces = background.read_spike_band(chunk)
        for unit_index, row in zip(spikes["unit_index"][is_inside], rows[is_inside], strict=True):
            sums[unit_index] += traces[row + lags]

    groups, sampled = [], spikes[is_sampled]
    for unit_index, peak_sums in enumerate(np.abs(sums).max(axis=1)):
        own = sampled[sampled["unit_index"] == unit_index]
        snr_of_average = peak_sums.max() / np.sqrt(max(len(own), 1))
        if snr_of_average > LARGE_SPIKE_THRESHOLD:
            times = np.column_stack([own["segment_index"], own["sample_index"]])
            groups.append(SpikeGroup(int(peak_sums.argmax()), times, snr_of_average))
    return sorted(groups, key=lambda group: -group.snr_of_average)[:max_groups]


def _snr_of_average(amplitudes: np.ndarray) -> float:
    return float(np.median(amplitudes) * np.sqrt(len(amplitudes)))


def _detect_in_sample(background: Background) -> dict[tuple[int, int], _LargeSpikes]:
    """Return the large spikes of the background's sample, by channel and sign."""
    nearby = [np.empty(0, np.int64)] * background.recording.get_num_channels()
    for channel in background.live_channels.tolist():
        nearby[channel] = background.neighbourhood(channel)[0]
    neighbours = Neighbours(np.cumsum([0, *map(len, nearby)]), np.concatenate(nearby))
    lags = np.round(np.array(_FEATURE_LAGS_MS) * background.sampling_frequency / 1000).astype(int)

    found = defaultdict(list)
    for chunk in background.sample_chunks():
        traces = background.read_spike_band(chunk)
        rows, channels = _find_peaks(traces, neighbours, background)
        signs = np.sign(traces[rows, channels]).astype(int)
        for channel, sign in sorted(set(zip(channels.tolist(), signs.tolist(), strict=True))):
            own_rows = rows[(channels == channel) & (signs == sign)]
            times = np.column_stack([np.full(len(own_rows), chunk.segment_index), chunk.start + own_rows])
            features = traces[(own_rows[:, None] + lags)[:, :, None], nearby[channel]].reshape(len(own_rows), -1)
            found[channel, sign].append((times, np.abs(traces[own_rows, channel]), features))
    return {key: _LargeSpikes(*map(np.concatenate, zip(*parts, strict=True))) for key, parts in found.items()}


def _find_peaks(traces: np.ndarray, neighbours: Neighbours, background: Background) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and channels of the large peaks of either sign, one for each spike, away from the ends."""
    sizes = np.abs(traces)
    rows, channels = np.divmod(np.flatnonzero(sizes[1:-1] > LARGE_SPIKE_THRESHOLD), traces.shape[1])
    rows += 1
    heights = sizes[rows, channels]
    is_peak = (heights > sizes[rows - 1, channels]) & (heights >= sizes[rows + 1, channels])
    rows, channels, heights = rows[is_peak], channels[is_peak], heights[is_peak]

    sweep = background.to_samples(_EXCLUDE_SWEEP_MS)
    keep = keep_largest(rows, channels, heights, neighbours, sweep) & (rows >= sweep) & (rows < len(traces) - sweep)
    rows, channels, heights = rows[keep], channels[keep], heights[keep]
    is_local = ~_is_on_most_channels(sizes[rows][:, background.live_channels], heights)
    return rows[is_local], channels[is_local]


def _is_on_most_channels(sizes: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Tell which peaks are electrical artefacts, from their ``sizes``, shaped (peaks, channels).

    A spike fades with distance, so the median channel of a probe sees little of it. All wires of a tetrode see the
    spike, but rarely at the same size. On one or two wires there is no way to tell.
    """
    num_peaks, num_channels = sizes.shape
    if num_channels < 3 or num_peaks == 0:
        return np.zeros(num_peaks, dtype=bool)
    return np.median(sizes, axis=1) > (0.5 if num_channels > 8 else 0.9) * heights


def average_groups(background: Background, groups: list[SpikeGroup]) -> list[Waveform]:
    """Return the average of each group, except for those that do not stand out from the noise."""
    neighbourhoods = [background.neighbourhood(group.main_channel) for group in groups]
    all_snippets = _read_snippets(background, groups, [channels for channels, _ in neighbourhoods])
    waveforms = []
    for snippets, (channels, offsets_um) in zip(all_snippets, neighbourhoods, strict=True):
        if len(snippets) >= _MIN_SPIKES_AVERAGED:
            values = _denoised_average(background, np.array(snippets) * background.inverse_noise_levels[channels])
            if values.any():
                waveforms.append(Waveform(values, channels, offsets_um))
    return waveforms


def taper(values: np.ndarray, num_edge_samples: int) -> np.ndarray:
    """Fade a waveform in and out, so that adding it to the traces makes no step. Time is the second last axis."""
    num_samples = values.shape[-2]
    return values * tukey(num_samples, 2 * num_edge_samples / num_samples)[:, None]


def _denoised_average(background: Background, snippets: np.ndarray) -> np.ndarray:
    """Average (spikes, samples, channels). The result is all zeros if nothing stands out from the noise."""
    num_edge_samples = background.to_samples(_EDGE_MS)
    snippets = _without_baseline(snippets, num_edge_samples)
    distances = np.square(snippets - np.median(snippets, axis=0)).sum(axis=(1, 2))
    snippets = snippets[distances <= np.quantile(distances, _FRACTION_AVERAGED)]
    even, odd = (taper(snippets[first::2].mean(axis=0), num_edge_samples) for first in (0, 1))
    # The spike cancels in the difference of the two halves, which leaves as much noise as the average has.
    average, noise = (even + odd) / 2, (even - odd) / 2
    components = _spatial_components(background.to_spike_band(average), background.to_spike_band(noise))
    return average @ components.T @ components


def _read_snippets(
    background: Background, groups: list[SpikeGroup], channel_lists: list[np.ndarray]
) -> list[list[np.ndarray]]:
    """Return each group's snippets, shaped (samples, channels), without those that are cut off or not finite.

    They are cut from whole chunks, because compressed and lazily filtered recordings are slow to read in many pieces.
    """
    num_samples = background.num_samples
    max_spikes = _MAX_SNIPPET_VALUES // max(num_samples * sum(map(len, channel_lists)), 1)
    max_spikes = min(max(max_spikes, MIN_SPIKES_PER_GROUP), _MAX_SPIKES_AVERAGED)
    all_times = [group.times[spread_indices(len(group.times), max_spikes)] for group in groups]
    all_snippets: list[list[np.ndarray]] = [[] for _ in groups]
    for chunk in background.sample_chunks() if groups else []:
        traces, first_sample = read_with_margin(background.recording, chunk, num_samples)
        for snippets, times, channels in zip(all_snippets, all_times, channel_lists, strict=True):
            segment_indices, peaks = times.T
            is_inside = (segment_indices == chunk.segment_index) & (peaks >= chunk.start) & (peaks < chunk.stop)
            starts = peaks[is_inside] - first_sample - background.num_before
            for start in starts[(starts >= 0) & (starts + num_samples <= len(traces))]:
                snippet = traces[start : start + num_samples, channels]
                if np.isfinite(snippet).all():
                    snippets.append(snippet)
    return all_snippets


def _without_baseline(snippets: np.ndarray, num_edge_samples: int) -> np.ndarray:
    """Subtract the straight line between the two ends of each snippet, which removes offsets and slow waves."""
    first = snippets[:, :num_edge_samples].mean(axis=1, keepdims=True)
    last = snippets[:, -num_edge_samples:].mean(axis=1, keepdims=True)
    num_samples = snippets.shape[1]
    progress = (np.arange(num_samples) - (num_edge_samples - 1) / 2) / (num_samples - num_edge_samples)
    return snippets - first - (last - first) * progress[:, None]


def _spatial_components(average: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the right singular vectors of ``average`` that stand out from ``noise``, as (components, channels).

    A spike is close to a sum of a few products of a time course and a pattern over the channels. Projecting on those
    patterns removes most of the noise, and it only mixes channels, so it leaves the frequency band as it is.
    """
    _, singular_values, components = np.linalg.svd(average, full_matrices=False)
    is_signal = singular_values > _MIN_COMPONENT_TO_NOISE * np.linalg.norm(noise, ord=2)
    return components[is_signal][:_MAX_SPATIAL_COMPONENTS]
