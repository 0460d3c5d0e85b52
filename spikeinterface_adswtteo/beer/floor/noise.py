"""Floor, step 2: the covariance of the noise, and the whitening that removes it.

The covariance of a noise snippet ``X``, shaped (channels, samples), is assumed to be the product of a spatial and a
temporal part. The whitened snippet is then

    Z = S @ X @ T

where ``S`` (channels, channels) is the inverse square root of the covariance between channels. ``T`` (samples,
frequencies) takes the discrete cosine transform (DCT), and divides each coefficient by its standard deviation. That
whitens in time, because the DCT coefficients of stationary noise are nearly uncorrelated.
"""

from dataclasses import dataclass

import numpy as np

from ..._signal.sampling import Chunk, spread_indices
from ..packed_times import unpack_times
from ..subtraction import Subtractor

_NUM_EXCERPTS, _SNIPPETS_PER_EXCERPT = 48, 10  # 480 snippets give the noise of a filter's output to within 3%.
_MAX_POWER_RATIO = 2.5  # A snippet with this many times the median power holds an unknown spike or an artefact.
_MIN_POWER = 0.02  # This is added to every variance, so that whitening does not amplify a band that is empty.
_WIENER_BANDWIDTH = 7  # The number of neighbouring frequencies over which a template's power is averaged.
_WIENER_NOISE_POWER = 1.5  # The true value is 1. Overstating it errs on the side of removing noise.


@dataclass(frozen=True)
class NoiseSample:
    """Snippets of the residual on every row of the reader, each as long as a template."""

    snippets: np.ndarray  # (rows, snippets, samples)
    spectra: np.ndarray  # (rows, frequencies): the mean power of each DCT coefficient
    dct_matrix: np.ndarray  # (frequencies, samples), orthonormal


def measure_noise(subtractor: Subtractor) -> NoiseSample:
    from scipy.fft import dct

    snippets = _drop_outliers(_read_snippets(subtractor))
    dct_matrix = dct(np.eye(subtractor.template_size, dtype=np.float32), norm="ortho", axis=0)
    spectra = np.array([np.mean((row @ dct_matrix.T) ** 2, axis=0) for row in snippets])
    return NoiseSample(snippets, spectra, dct_matrix)


def _read_snippets(subtractor: Subtractor) -> np.ndarray:
    """Read the residual around known spikes, shaped (rows, snippets, samples).

    When the known neurons fire together, distant ones do too. The noise that matters is therefore that near spikes.
    """
    size, spikes = subtractor.template_size, np.sort(np.concatenate(subtractor.trains))
    half_width = size * _SNIPPETS_PER_EXCERPT // 2
    segments, samples = unpack_times(spikes[spread_indices(len(spikes), _NUM_EXCERPTS)])
    excerpts = []
    for segment, sample in zip(segments.tolist(), samples.tolist(), strict=True):
        stop = min(sample + half_width, subtractor.reader.num_samples[segment])
        block = subtractor.read(Chunk(segment, max(sample - half_width, 0), stop), margin=0)
        excerpts.append(block.traces[:, block.margin : -block.margin])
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


class Whitener:
    """The matrices ``S`` (``spatial``) and ``T`` (``temporal``) for one unit's rows.

    Its methods take waveforms shaped (..., channels, samples).
    """

    def __init__(self, noise: NoiseSample, rows: np.ndarray) -> None:
        self.noise_snippets = noise.snippets[rows]
        samples = self.noise_snippets.reshape(len(rows), -1)
        variances, axes = np.linalg.eigh(samples @ samples.T / samples.shape[1])
        self.spatial = axes / np.sqrt(variances.clip(0) + _MIN_POWER) @ axes.T
        spectrum = noise.spectra[rows].mean(axis=0)
        self.temporal = noise.dct_matrix.T / np.sqrt(spectrum / max(spectrum.mean(), 1e-9) + _MIN_POWER)

    def whiten(self, waveforms: np.ndarray) -> np.ndarray:
        return self.spatial @ waveforms @ self.temporal

    def to_filter(self, whitened: np.ndarray) -> np.ndarray:
        """Return the filter ``F`` for which ``sum(F * X)`` equals ``sum(whitened * whiten(X))`` for every ``X``."""
        return self.spatial @ whitened @ self.temporal.T


def denoise(whitened: np.ndarray, num_spikes: np.ndarray | float) -> np.ndarray:
    """Remove the estimation noise from whitened templates, shaped (..., channels, frequencies).

    A mean of ``num_spikes`` waveforms, shaped (...), has noise of variance ``1 / num_spikes`` in every entry. Leaving
    that noise in a matched filter raises the error of a small unit by several percentage points.
    """
    from scipy.ndimage import uniform_filter1d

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
