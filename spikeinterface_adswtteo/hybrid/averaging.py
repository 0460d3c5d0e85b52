"""The denoised average of a group of the recording's own spikes.

The average is taken from the traces as the user gave them, and not from the spike band. It has therefore passed
through exactly the filters that the real spikes have passed through, whether the recording is wide-band or filtered.
"""

import numpy as np

from .._signal.sampling import read_with_margin, spread_indices
from .background import Background, Waveform
from .large_spikes import MIN_SPIKES_PER_GROUP, SpikeGroup

_MAX_SPIKES_AVERAGED = 200
_MIN_SPIKES_AVERAGED = 8
_MAX_SNIPPET_VALUES = 1 << 26  # in all groups together
_FRACTION_AVERAGED = 0.75  # the rest are the least typical spikes, which mostly overlap other spikes
_EDGE_MS = 1.0
_MAX_SPATIAL_COMPONENTS = 3
_MIN_COMPONENT_TO_NOISE = 2.0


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
    from scipy.signal.windows import tukey

    num_samples = values.shape[-2]
    return values * tukey(num_samples, 2 * num_edge_samples / num_samples)[:, None]


def _denoised_average(background: Background, snippets: np.ndarray) -> np.ndarray:
    """Average (spikes, samples, channels). The result is all zeros if nothing stands out from the noise."""
    num_edge_samples = background.to_samples(_EDGE_MS)
    snippets = _most_typical(_without_baseline(snippets, num_edge_samples))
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


def _most_typical(snippets: np.ndarray) -> np.ndarray:
    """Keep the snippets that are nearest to the median one, in their order."""
    distances = np.square(snippets - np.median(snippets, axis=0)).sum(axis=(1, 2))
    return snippets[distances <= np.quantile(distances, _FRACTION_AVERAGED)]


def _spatial_components(average: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the right singular vectors of ``average`` that stand out from ``noise``, as (components, channels).

    A spike is close to a sum of a few products of a time course and a pattern over the channels. Projecting on those
    patterns removes most of the noise, and it only mixes channels, so it leaves the frequency band as it is.
    """
    _, singular_values, components = np.linalg.svd(average, full_matrices=False)
    is_signal = singular_values > _MIN_COMPONENT_TO_NOISE * np.linalg.norm(noise, ord=2)
    return components[is_signal][:_MAX_SPATIAL_COMPONENTS]
