"""Finding groups of the recording's own large spikes, and averaging them into waveforms.

The groups only have to give realistic averages. They need not be complete, and one neuron may give several groups. A
plain threshold and k-means are therefore enough, and they favour no sorter's detector. The spikes of a group all come
from times at which the tissue was in the same place. That takes the motion out, and blurs less than interpolation does.

The average is taken from the traces as the user gave them, and not from the spike band. It has therefore passed
through exactly the filters that the real spikes have passed through, whether the recording is wide-band or filtered.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.signal.windows import tukey
from sklearn.cluster import KMeans
from spikeinterface.core import BaseSorting

from .._signal.neighbours import Neighbours, keep_largest
from .._signal.sampling import read_with_margin, spread_indices
from .background import Background

LARGE_SPIKE_THRESHOLD = 6.0  # noise levels; Gaussian noise practically never reaches it
MIN_SPIKES_PER_GROUP = 20

_EXCLUDE_SWEEP_MS = 2.0
_FEATURE_LAGS_MS = (-0.4, -0.2, 0.0, 0.2, 0.4, 0.6)
_MAX_GROUPS_PER_CHANNEL = 4
_SPIKES_PER_EXTRA_GROUP = 60
_PLACE_STEP_UM = 10.0
_PEAK_SEARCH_MS = 0.5
# A neuron's spike has over this share of its amplitude on the best other contact, if one is this close.
_MIN_SPREAD, _CLOSE_CONTACT_UM = 0.1, 30.0

_MAX_SPIKES_AVERAGED = 200
_MIN_SPIKES_AVERAGED = 8
_MAX_SNIPPET_VALUES = 1 << 26  # in all groups together
_FRACTION_AVERAGED = 0.75  # the rest are the least typical spikes, which mostly overlap other spikes
_EDGE_MS = 1.0
_MAX_SPATIAL_COMPONENTS = 3
_MIN_COMPONENT_TO_NOISE = 2.0


class Waveform(NamedTuple):
    """The mean spike of one unit, filtered as the recording itself is. The main channel comes first."""

    values: np.ndarray  # (samples, channels), in microvolts
    channels: np.ndarray | None  # indices into the recording, or None for a waveform from another probe
    offsets_um: np.ndarray | None  # (channels, 2), relative to the main channel, or None for wires


class SpikeGroup(NamedTuple):
    """Spikes that are averaged into one waveform. They all lie inside the chunks of the background's sample."""

    main_channel: int
    times: np.ndarray  # (spikes, 2): the segment index and the sample index
    snr_of_average: float


def find_large_spikes(background: Background) -> list[SpikeGroup]:
    """Return the groups of large spikes, and remove the channels that pop from the background's good channels.

    A pop is a peak that leaves no trace on the other contacts, although they are close or see the other groups. Only
    the recording's more common polarity is used, because large peaks of the other sign are mostly artefacts.
    """
    groups, signs, spreads = [], [], []
    for (channel, sign), (all_times, all_features) in _detect_in_sample(background).items():
        places = _places(background, channel, all_times)
        for place in _frequent(places):
            times, features = all_times[places == place], all_features[places == place]
            # Clustering lets the different neurons of one channel be averaged apart.
            num_groups = min(1 + len(features) // _SPIKES_PER_EXTRA_GROUP, _MAX_GROUPS_PER_CHANNEL)
            labels = KMeans(num_groups, n_init=1, random_state=0).fit_predict(features.reshape(len(features), -1))
            for label in _frequent(labels):
                sizes = np.abs(np.median(features[labels == label], axis=0))
                snr_of_average = sizes[_FEATURE_LAGS_MS.index(0), 0] * np.sqrt(np.sum(labels == label))
                groups.append(SpikeGroup(channel, times[labels == label], float(snr_of_average)))
                signs.append(sign)
                spreads.append(sizes[:, 1:].max(initial=0) / sizes[:, 0].max())

    do_spikes_spread = bool(groups) and np.median(spreads) > 2 * _MIN_SPREAD
    lone = {group.main_channel for group, spread in zip(groups, spreads, strict=True) if spread < _MIN_SPREAD}
    popping = [channel for channel in lone if _has_close_contact(background, channel, do_spikes_spread)]
    if len(popping) < background.is_good.sum():
        background.is_good[popping] = False
    by_sign: dict[int, list[SpikeGroup]] = {-1: [], 1: []}
    for group, sign in zip(groups, signs, strict=True):
        if group.main_channel not in popping:
            by_sign[sign].append(group)
    return max(by_sign.values(), key=lambda some: sum(len(group.times) for group in some))


def _has_close_contact(background: Background, channel: int, do_spikes_spread: bool) -> bool:
    channels, offsets_um = background.neighbourhood(channel, background.is_good)
    if offsets_um is None or len(channels) == 1:
        return len(channels) > 1 and do_spikes_spread
    return do_spikes_spread or bool(np.linalg.norm(offsets_um[1]) <= _CLOSE_CONTACT_UM)


def _places(background: Background, channel: int, times: np.ndarray) -> np.ndarray:
    """Return a number for each time, which is the same when the tissue at the channel is in the same place."""
    return np.rint(background.displacements_um(channel, *times.T) / _PLACE_STEP_UM)


def _frequent(labels: np.ndarray) -> np.ndarray:
    values, counts = np.unique(labels, return_counts=True)
    return values[counts >= MIN_SPIKES_PER_GROUP]


def locate_sorted_units(background: Background, sorting: BaseSorting) -> list[SpikeGroup]:
    """Return the spikes of each unit of a sorting that shows in the recording."""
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
            channel, times = int(peak_sums.argmax()), np.column_stack([own["segment_index"], own["sample_index"]])
            places = _places(background, channel, times)
            groups.append(SpikeGroup(channel, times[places == np.sort(places)[len(places) // 2]], snr_of_average))
    return groups


def _detect_in_sample(background: Background) -> dict[tuple[int, int], list[np.ndarray]]:
    """Return the times and the features of the sample's large spikes, by channel and sign.

    The features are the traces in noise levels, shaped (spikes, lags, channels of the neighbourhood).
    """
    nearby = [np.empty(0, np.int64)] * background.recording.get_num_channels()
    for channel in np.flatnonzero(background.is_good).tolist():
        nearby[channel] = background.neighbourhood(channel, background.is_good)[0]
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
            features = traces[(own_rows[:, None] + lags)[:, :, None], nearby[channel]]
            found[channel, sign].append((times, features))
    return {key: list(map(np.concatenate, zip(*parts, strict=True))) for key, parts in found.items()}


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

    # A spike fades with distance, so a peak of which the median channel sees much is an electrical artefact. All wires
    # of a tetrode see a spike, but rarely at the same size. On one or two wires there is no way to tell.
    num_good = background.is_good.sum()
    if num_good >= 3:
        highest_share = 0.5 if num_good > 8 else 0.9
        keep[keep] = np.median(sizes[rows[keep]][:, background.is_good], axis=1) <= highest_share * heights[keep]
    return rows[keep], channels[keep]


def average_groups(background: Background, groups: list[SpikeGroup]) -> list[Waveform]:
    """Return the average of each group, except for those that do not stand out from the noise."""
    neighbourhoods = [background.neighbourhood(group.main_channel, background.is_good) for group in groups]
    all_snippets = _read_snippets(background, groups, [channels for channels, _ in neighbourhoods])
    waveforms = []
    for snippets, (channels, offsets_um) in zip(all_snippets, neighbourhoods, strict=True):
        if len(snippets) >= _MIN_SPIKES_AVERAGED:
            noise_levels = background.noise_levels[channels]
            values = _denoised_average(background, np.array(snippets) * (background.gains[channels] / noise_levels))
            if values.any():
                waveforms.append(Waveform(values * noise_levels, channels, offsets_um))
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

    # A spike is close to a sum of a few products of a time course and a pattern over the channels. Projecting on those
    # patterns removes most of the noise, and it only mixes channels, so it leaves the frequency band as it is.
    _, singular_values, patterns = np.linalg.svd(background.to_spike_band(average), full_matrices=False)
    is_signal = singular_values > _MIN_COMPONENT_TO_NOISE * np.linalg.norm(background.to_spike_band(noise), ord=2)
    patterns = patterns[is_signal][:_MAX_SPATIAL_COMPONENTS]
    return average @ patterns.T @ patterns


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
