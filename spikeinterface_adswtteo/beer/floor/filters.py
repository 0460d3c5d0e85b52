"""Floor, steps 2 and 3: the whitening of the noise, and the matched filters of one unit.

The covariance of a noise snippet ``X``, shaped (channels, samples), is assumed to be the product of a spatial and a
temporal part. The whitened snippet is then

    Z = S @ X @ T

where ``S`` (channels, channels) is the inverse square root of the covariance between channels. ``T`` (samples,
frequencies) takes the discrete cosine transform (DCT), and divides each coefficient by its standard deviation. That
whitens in time, because the DCT coefficients of stationary noise are nearly uncorrelated.

For a whitened template ``W``, the matched filter's output on a whitened waveform ``Z`` is ``y = sum(W * Z) / |W|``.
On noise, ``y`` has mean 0 and variance 1. On a spike of that template, it has mean ``|W|``, which is the spike's
detectability d'. All outputs in this package are in these units, the standard deviation of the output on noise.

Applying the exact filter at every sample would be slow, so there are two kinds:

- One search filter, a low-rank approximation, runs over all samples and proposes events at a low threshold.
- The `ExactFilters` are applied at those events only. There is one for each hypothesis: hypothesis 0 is the unit
  itself, and the others are its competitors, the units that could be mistaken for it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array

from ..._signal.sampling import Chunk, ms_to_samples, spread_indices
from ..._signal.times import pool, unpack_times
from .subtraction import Subtractor
from .templates import NUM_FOLDS, UnitTemplate

_NUM_EXCERPTS, _SNIPPETS_PER_EXCERPT = 48, 10  # 480 snippets give the noise of a filter's output to within 3%.
_MAX_POWER_RATIO = 2.5  # A snippet with this many times the median power holds an unknown spike or an artefact.
_MIN_POWER = 0.02  # This is added to every variance, so that whitening does not amplify a band that is empty.
_WIENER_BANDWIDTH = 7  # The number of neighbouring frequencies over which a template's power is averaged.
_WIENER_NOISE_POWER = 1.5  # The true value is 1. Overstating it errs on the side of removing noise.

_MAX_CHANNELS = 32  # A template's further channels hold little of its energy.

# The search threshold lies far below any decision boundary, so a rough filter is enough.
_SEARCH_ENERGY_FRACTION = 0.8
_MAX_SEARCH_RANK = 3
_PRUNED_ENERGY_FRACTION = 0.03  # The smallest weights, which together hold this share of the energy, are set to zero.
_MIN_THRESHOLD = 2.6  # Noise alone crosses this about 50 times per second, and no optimal boundary is lower.
_MIN_RELATIVE_AMPLITUDE = 0.25  # The last spike of a burst can be this small, relative to the template.

_SEARCH_WINDOW_MS = 0.4  # The search filter's peak is about this wide.
_JITTER_MS = 0.04  # Noise moves that peak by about this much.
_MAX_PEAK_OFFSET_MS = 1.0  # The search filter's peak on another unit's spike lies within this time of that spike.
_MAX_NOISE_LIFT_SD = 3.0  # Noise can lift another unit's spike over the search threshold by this much.
_MAX_COMPETITOR_DISTANCE_SD = 20.0  # Templates that are further apart than this are never confused.
_NOISE_TRIALS_HZ = 2000.0  # Band-passed noise gives about this many independent filter outputs per second.


def _read_snippets(subtractor: Subtractor) -> np.ndarray:
    """Read the residual around known spikes, shaped (rows, snippets, samples).

    When the known neurons fire together, distant ones do too. The noise that matters is therefore that near spikes.
    """
    size, spikes = subtractor.template_size, pool(subtractor.trains)
    half_width = size * _SNIPPETS_PER_EXCERPT // 2
    segments, samples = unpack_times(spikes[spread_indices(len(spikes), _NUM_EXCERPTS)])
    excerpts = []
    for segment, sample in zip(segments.tolist(), samples.tolist(), strict=True):
        stop = min(sample + half_width, subtractor.reader.num_samples[segment])
        block = subtractor.reader.read(Chunk(segment, max(sample - half_width, 0), stop), margin=size)
        subtractor.subtract(block)
        excerpts.append(block.traces[:, size:-size])
    traces = np.concatenate(excerpts, axis=1)
    traces = np.pad(traces, [(0, 0), (0, max(size - traces.shape[1], 0))])
    return traces[:, : traces.shape[1] // size * size].reshape(len(traces), -1, size)


def _drop_outliers(snippets: np.ndarray) -> np.ndarray:
    """Zero the flat and the unusually loud snippets of each row, and scale the others up to preserve the variance."""
    powers = np.einsum("rns,rns->rn", snippets, snippets) / snippets.shape[2]
    is_live = powers > _MIN_POWER
    medians = np.array([np.median(row[live]) if live.any() else 0 for row, live in zip(powers, is_live, strict=True)])
    is_kept = is_live & (powers < _MAX_POWER_RATIO * medians[:, None])
    gains = is_kept / np.sqrt(np.maximum(is_kept.mean(axis=1, keepdims=True), 1e-9))
    return snippets * gains[..., None].astype(np.float32)


class _Whitener:
    """The matrices ``S`` (``spatial``) and ``T`` (``temporal``) for one unit's rows.

    ``spectrum`` is the mean power of the snippets' DCT coefficients. The methods take (..., channels, samples).
    """

    def __init__(self, snippets: np.ndarray, spectrum: np.ndarray) -> None:
        self.noise_snippets, samples = snippets, snippets.reshape(len(snippets), -1)
        variances, axes = np.linalg.eigh(samples @ samples.T / samples.shape[1])
        self.spatial = axes / np.sqrt(variances.clip(0) + _MIN_POWER) @ axes.T
        cosines = dct(np.eye(len(spectrum), dtype=np.float32), norm="ortho")  # (samples, frequencies)
        self.temporal = cosines / np.sqrt(spectrum / max(spectrum.mean(), 1e-9) + _MIN_POWER)

    def whiten(self, waveforms: np.ndarray) -> np.ndarray:
        return self.spatial @ waveforms @ self.temporal

    def to_filter(self, whitened: np.ndarray) -> np.ndarray:
        """Return the filter ``F`` for which ``sum(F * X)`` equals ``sum(whitened * whiten(X))`` for every ``X``."""
        return self.spatial @ whitened @ self.temporal.T


def _denoise(whitened: np.ndarray, num_spikes: np.ndarray | float) -> np.ndarray:
    """Remove the estimation noise from whitened templates, shaped (..., channels, frequencies).

    A mean of ``num_spikes`` waveforms, shaped (...), has noise of variance ``1 / num_spikes`` in every entry. Leaving
    that noise in a matched filter raises the error of a small unit by several percentage points.
    """
    counts = np.asarray(num_spikes, dtype=np.float32)[..., None]
    # Keep the strongest spatial component, and any other whose singular value exceeds the largest one of a matrix of
    # pure noise. That is sqrt(channels) + sqrt(frequencies) times the noise's standard deviation.
    energies, axes = np.linalg.eigh(whitened @ whitened.mT)
    is_signal = energies * counts > np.sqrt(whitened.shape[-2:]).sum() ** 2
    is_signal[..., -1] = True
    components = axes.mT @ whitened
    # Within each component, apply the Wiener gain, 1 - noise power / total power, at each frequency.
    powers = uniform_filter1d(components**2, _WIENER_BANDWIDTH, mode="mirror") * counts[..., None]
    gains = 1 - _WIENER_NOISE_POWER / np.maximum(powers, _WIENER_NOISE_POWER)
    return axes @ (components * (gains * is_signal[..., None]))


class ExactFilters(NamedTuple):
    """The filter of each hypothesis, and the Gaussian distribution of its output on that hypothesis's spikes.

    The filters for fold ``f`` are made from templates without the spikes of fold ``f``. An unknown unit has one
    filter for all folds.
    """

    jitter: int  # A filter is tried this many samples to each side of an event, and its largest output counts.
    taps: np.ndarray  # (filters, channels * (samples + 2 * jitter)): each channel ends in 2 * jitter zeros
    indices: np.ndarray  # (folds, hypotheses): the row of taps
    means: np.ndarray  # (folds, hypotheses)
    variances: np.ndarray  # (folds, hypotheses)
    log_priors: np.ndarray  # (hypotheses,): the log of the unit's firing rate divided by _NOISE_TRIALS_HZ


class UnitFilters(NamedTuple):
    """The filters of one unit. The search filter is ``spatial.T @ temporal``, on traces that are not whitened."""

    spatial: csr_array  # (rank, all rows of a block)
    temporal: np.ndarray  # (rank, samples)
    search_threshold: float
    rows: np.ndarray  # (channels,): the rows that the exact filters use. Those of the waveform channels come first.
    exact: ExactFilters
    hypothesis_of_unit: np.ndarray  # (units,): -1 for a unit that is not a competitor
    peak_offsets: np.ndarray  # (hypotheses,): the samples from a spike to the search filter's peak on it
    responses: np.ndarray  # (hypotheses, 2, lags): the output around there for the template and its derivative


class FilterDesigner:
    """Designs the filters of any known unit. ``subtractor`` and ``templates`` describe all units, unknown ones too.

    The search filter's peak may lie up to ``half_width`` samples from where a known spike predicts it.
    """

    def __init__(self, subtractor: Subtractor, templates: Sequence[UnitTemplate], tolerance: int) -> None:
        self._reader, self._sparse, self._templates = subtractor.reader, subtractor.templates, templates
        sampling_frequency = self._reader.sampling_frequency
        self.half_width = max(min(tolerance, ms_to_samples(_SEARCH_WINDOW_MS, sampling_frequency)), 1)
        self._jitter = max(ms_to_samples(_JITTER_MS, sampling_frequency), 1)
        self._max_offset = ms_to_samples(_MAX_PEAK_OFFSET_MS, sampling_frequency)
        self._snippets = _drop_outliers(_read_snippets(subtractor))
        self._spectra = np.array([np.mean(dct(row, norm="ortho") ** 2, axis=0) for row in self._snippets])

    def design(self, unit: int, rate_of: Callable[[int], float]) -> UnitFilters:
        """Design the search filter, use its responses to choose the competitors, and then design the exact filters.

        ``rate_of`` gives another unit's firing rate in Hz during the times at which this unit's filters are used.
        """
        own = self._templates[unit]
        channels = own.channels[:_MAX_CHANNELS]
        rows = self._reader.rows_of(channels)
        whitener = _Whitener(self._snippets[rows], self._spectra[rows].mean(axis=0))
        weights, temporal, noise_scale = _design_search_filter(whitener, own.mean[:_MAX_CHANNELS], own.num_spikes)
        spatial = np.zeros((len(weights), self._reader.recording.get_num_channels()), dtype=np.float32)
        spatial[:, channels] = weights

        # In the arrays below, entry 0 is the unit itself, followed by every other unit that shares a channel with it.
        sharing = np.flatnonzero(np.logical_or.reduceat(np.isin(self._sparse.rows, rows), self._sparse.bounds[:-1]))
        units = np.append(unit, sharing[sharing != unit])
        templates = [self._templates[index] for index in units]
        amplitude_sds = np.array([template.amplitude_sd for template in templates])
        mixtures = np.array([spatial[:, template.channels] @ template.mean for template in templates])
        offsets, responses = self._measure_responses(mixtures, temporal)
        heights = responses[:, 0, self.half_width]
        threshold = max(_MIN_THRESHOLD, _MIN_RELATIVE_AMPLITUDE * float(heights[0]))

        # A competitor is a unit whose spikes can cross the search threshold, that resembles this unit, and that fires.
        can_cross = (heights > 1) & (heights + _MAX_NOISE_LIFT_SD * np.maximum(amplitude_sds * heights, 1) > threshold)
        kept = np.flatnonzero(can_cross | (units == unit))
        aligned = [_align(templates[index].mean, templates[index].channels, channels, offsets[index]) for index in kept]
        distances = _distances_to_first(whitener.whiten(np.array(aligned)) / noise_scale, amplitude_sds[kept])
        kept = kept[(distances < _MAX_COMPETITOR_DISTANCE_SD) | (kept == 0)]
        rates_hz = np.array([rate_of(index) for index in units[kept]])
        kept, rates_hz = kept[rates_hz > 0], rates_hz[rates_hz > 0]

        hypothesis_of_unit = np.full(len(self._templates), -1)
        hypothesis_of_unit[units[kept]] = np.arange(len(kept))
        exact = self._design_exact_filters(whitener, noise_scale, units[kept], offsets[kept], rates_hz)
        on_rows = csr_array(spatial[:, self._reader.channels])
        return UnitFilters(
            on_rows, temporal, threshold, rows, exact, hypothesis_of_unit, offsets[kept], responses[kept]
        )

    def _measure_responses(self, mixtures: np.ndarray, temporal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the search filter over templates to which its spatial part has been applied, (units, rank, samples).

        Return the offset of the output's peak for each template, and the output around that peak for the template and
        for its derivative, shaped (units, 2, 2 * half_width + 1). The first template's offset is 0 by definition.
        """
        half_width = self.half_width
        padded = np.pad(mixtures, [(0, 0), (0, 0), (self._max_offset + half_width,) * 2])
        shifted = np.lib.stride_tricks.sliding_window_view(padded, mixtures.shape[2], axis=2)
        outputs = np.einsum("urls,rs->ul", shifted, temporal)  # unit, rank, lag, sample
        peak_offsets = np.argmax(outputs[:, half_width:-half_width], axis=1) - self._max_offset
        peak_offsets[0] = 0
        around_peak = (peak_offsets + self._max_offset)[:, None, None] + np.arange(2 * half_width + 1)
        # The filter is linear, so its output on the derivative is the derivative of its output.
        responses = np.stack([outputs, np.gradient(outputs, axis=1)], axis=1)
        return peak_offsets, np.take_along_axis(responses, around_peak, axis=2)

    def _design_exact_filters(
        self, whitener: _Whitener, noise_scale: float, units: np.ndarray, peak_offsets: np.ndarray, rates_hz: np.ndarray
    ) -> ExactFilters:
        """Design a filter for each fold and each of the ``units``, aligned on the search filter's peak on that unit."""
        templates = [self._templates[index] for index in units]
        fold_means = [
            _align(template.fold_means, template.channels, templates[0].channels[:_MAX_CHANNELS], offset)
            for template, offset in zip(templates, peak_offsets, strict=True)
        ]
        num_spikes = np.concatenate([template.fold_num_spikes for template in templates])
        whitened = _denoise(whitener.whiten(np.concatenate(fold_means)), num_spikes)  # (filters, channels, frequencies)
        norms = np.maximum(np.linalg.norm(whitened, axis=(1, 2)), 1e-6)
        taps = whitener.to_filter(whitened / (noise_scale * norms[:, None, None]))
        taps = np.pad(taps, [(0, 0), (0, 0), (0, 2 * self._jitter)])
        num_folds = np.array([len(means) for means in fold_means])
        indices = np.cumsum(num_folds) - num_folds + np.arange(NUM_FOLDS)[:, None] % num_folds

        # A large unit's outputs vary with its amplitude, and a small unit's with the noise.
        means = norms[indices].astype(np.float64) / noise_scale
        variances = np.maximum((means * [template.amplitude_sd for template in templates]) ** 2, 1)
        flat_taps = np.ascontiguousarray(taps.reshape(len(taps), -1), dtype=np.float32)
        return ExactFilters(self._jitter, flat_taps, indices, means, variances, np.log(rates_hz / _NOISE_TRIALS_HZ))


def _design_search_filter(
    whitener: _Whitener, template: np.ndarray, num_spikes: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Approximate the matched filter by the leading terms of its singular value decomposition.

    Return its spatial and its temporal part, whose output on noise has a standard deviation of 1. Real noise is not
    exactly separable into two such parts, so the third result is the measured over the predicted standard deviation.
    """
    left, singular_values, right = np.linalg.svd(_denoise(whitener.whiten(template), num_spikes), full_matrices=False)
    energies = np.cumsum(singular_values**2)
    rank = min(1 + int(energies.searchsorted(_SEARCH_ENERGY_FRACTION * energies[-1])), _MAX_SEARCH_RANK)
    spatial = _prune((left * singular_values).T[:rank] @ whitener.spatial)
    temporal = _prune(right[:rank] @ whitener.temporal.T)
    noise_outputs = np.einsum("rc,cnr->n", spatial, whitener.noise_snippets @ temporal.T)  # rank, channel, snippet
    measured_sd = max(float(np.sqrt(np.mean(noise_outputs**2))), 1e-6)
    predicted_sd = max(float(np.linalg.norm(singular_values[:rank])), 1e-6)
    return spatial / measured_sd, np.ascontiguousarray(temporal, np.float32), max(measured_sd / predicted_sd, 0.1)


def _prune(weights: np.ndarray) -> np.ndarray:
    """Set the smallest weights of each row to zero. The search skips zeros, and becomes several times faster."""
    squares = np.sort(weights**2, axis=1)
    is_kept = np.cumsum(squares, axis=1) >= _PRUNED_ENERGY_FRACTION * squares.sum(axis=1, keepdims=True)
    return weights * (weights**2 >= np.where(is_kept, squares, np.inf).min(axis=1, keepdims=True))


def _distances_to_first(whitened: np.ndarray, amplitude_sds: np.ndarray) -> np.ndarray:
    """Return the Mahalanobis distance between the first whitened template and each one.

    The distance depends on which of the two units supplies the covariance, so the smaller of the two values is used.
    """
    vectors = whitened.reshape(len(whitened), -1)
    energies, products = np.maximum(np.sum(vectors**2, axis=1), 1e-12), vectors @ vectors[0]

    def squared_distance(point_energy: np.ndarray, unit_energy: np.ndarray, amplitude_sd: np.ndarray) -> np.ndarray:
        # A unit's spikes have variance 1 in every direction, except along its template, where amplitudes vary too.
        parallel = products / np.sqrt(unit_energy)
        parallel_variance = np.maximum(unit_energy * amplitude_sd**2, 1)
        return (point_energy - parallel**2) + (parallel - np.sqrt(unit_energy)) ** 2 / parallel_variance

    from_first = squared_distance(energies, energies[0], amplitude_sds[0])
    from_others = squared_distance(energies[0], energies, amplitude_sds)
    return np.sqrt(np.minimum(from_first, from_others).clip(0))


def _align(waveforms: np.ndarray, own_channels: np.ndarray, channels: np.ndarray, offset: int) -> np.ndarray:
    """Return (..., own channels, samples) as seen on ``channels``, in a window that starts ``offset`` samples later."""
    targets, sources = np.nonzero(channels[:, None] == own_channels)
    num_samples, skipped, padded = waveforms.shape[-1], max(offset, 0), max(-offset, 0)
    result = np.zeros((*waveforms.shape[:-2], len(channels), num_samples), dtype=np.float32)
    result[..., targets, padded : num_samples - skipped] = waveforms[..., sources, skipped : num_samples - padded]
    return result
