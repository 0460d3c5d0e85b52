"""Finding groups of similar large spikes in a sample of the recording.

The groups only have to give realistic average waveforms. They need not be complete, and one neuron may give several
groups. A plain threshold and k-means are therefore enough, and they do not favour the detector of any sorter.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseSorting

from .._signal.exclusion import keep_largest
from .._signal.neighbours import Neighbours
from .background import Background

LARGE_SPIKE_THRESHOLD = 6.0  # noise levels; Gaussian noise practically never reaches it
MIN_SPIKES_PER_GROUP = 20

_EXCLUDE_SWEEP_MS = 2.0
_FEATURE_LAGS_MS = (-0.4, -0.2, 0.0, 0.2, 0.4, 0.6)
_MAX_GROUPS_PER_CHANNEL = 4
_SPIKES_PER_EXTRA_GROUP = 60
_PEAK_SEARCH_MS = 0.5


class SpikeGroup(NamedTuple):
    """Spikes that are averaged into one waveform. They all lie inside the chunks of the background's sample."""

    main_channel: int
    times: np.ndarray  # (spikes, 2): the segment index and the sample index
    snr_of_average: float


def find_large_spikes(background: Background, max_groups: int) -> list[SpikeGroup]:
    """Return up to ``max_groups`` groups of spikes, the clearest first.

    Only the recording's more common polarity is used, because large peaks of the other sign are mostly artefacts.
    """
    times, amplitudes, features = _detect_in_sample(background)
    num_spikes = {sign: sum(len(times[key]) for key in times if key[1] == sign) for sign in (-1, 1)}
    sign = max(num_spikes, key=num_spikes.__getitem__)
    keys = [key for key in times if key[1] == sign and len(times[key]) >= MIN_SPIKES_PER_GROUP]
    keys.sort(key=lambda key: -_snr_of_average(amplitudes[key]))

    groups = []
    for key in keys[:max_groups]:
        labels = _cluster(features[key])
        for label in np.flatnonzero(np.bincount(labels) >= MIN_SPIKES_PER_GROUP):
            is_member = labels == label
            groups.append(SpikeGroup(key[0], times[key][is_member], _snr_of_average(amplitudes[key][is_member])))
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


def _detect_in_sample(background: Background) -> list[dict[tuple[int, int], np.ndarray]]:
    """Return the times, the amplitudes and the features of the large spikes, each keyed by (channel, sign)."""
    nearby = [np.empty(0, np.int64)] * background.recording.get_num_channels()
    for channel in background.live_channels.tolist():
        nearby[channel] = background.neighbourhood(channel)[0]
    neighbours = Neighbours(np.cumsum([0, *map(len, nearby)]), np.concatenate(nearby))
    lags = np.round(np.array(_FEATURE_LAGS_MS) * background.sampling_frequency / 1000).astype(int)

    times, amplitudes, features = defaultdict(list), defaultdict(list), defaultdict(list)
    for chunk in background.sample_chunks():
        traces = background.read_spike_band(chunk)
        rows, channels = _find_peaks(traces, neighbours, background)
        signs = np.sign(traces[rows, channels]).astype(int)
        for key in sorted(set(zip(channels.tolist(), signs.tolist(), strict=True))):
            own_rows = rows[(channels == key[0]) & (signs == key[1])]
            times[key].append(np.column_stack([np.full(len(own_rows), chunk.segment_index), chunk.start + own_rows]))
            amplitudes[key].append(np.abs(traces[own_rows, key[0]]))
            snippets = traces[(own_rows[:, None] + lags)[:, :, None], nearby[key[0]]]
            features[key].append(snippets.reshape(len(own_rows), -1))
    return [{key: np.concatenate(parts) for key, parts in table.items()} for table in (times, amplitudes, features)]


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


def _cluster(features: np.ndarray) -> np.ndarray:
    """Label the spikes of one channel, given as (spikes, features), so that different neurons are averaged apart."""
    from sklearn.cluster import KMeans

    num_groups = min(1 + len(features) // _SPIKES_PER_EXTRA_GROUP, _MAX_GROUPS_PER_CHANNEL)
    return KMeans(num_groups, n_init=1, random_state=0).fit_predict(features)
