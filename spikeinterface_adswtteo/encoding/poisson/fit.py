"""Choosing the default decoder of Poisson spikes.

The decoder estimates the firing rate by smoothing the spikes with a Gaussian. A wider Gaussian removes more of the
Poisson noise, but also more of the signal. The noise has a flat spectrum, so the expected error of each width follows
from the signal's power spectrum, and the width with the smallest error is chosen.

With few spikes, every width does worse than a constant at the signal's mean. The estimate is then shrunk towards that
mean by least squares, so that it is never worse than the constant.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..._core.units import list_ids
from ..._core.wording import EncodingWarning, option
from ..source.excerpts import EXCERPT_LENGTH
from ..source.input_signal import Source
from ..spikes.convolved import MAX_SIGMA_BINS, gaussian_taps
from .kernels import smooth_at

_SHRINK_BELOW_DB = 3.0  # At this SNR the error is half of the variance. Above it, the amplitude is left unchanged.
_WARN_BELOW_DB = 1.0  # At this SNR the error is 80% of the variance, so the spikes tell almost nothing.
_ADVISED_DB = 10.0
_MIN_SPECTRUM_SAMPLES = 16
_MAX_EXCERPT_LENGTH = 2**18  # All excerpts together then take 32 MiB.
_SLOW_SHARE = 0.1  # A signal is slow if this share of its variance lies between the stretches of the overview.


class Decoder(NamedTuple):
    """The decoded signal is ``gain * rate + offset``, where the rate is smoothed over ``smoothing_ms``."""

    smoothing_ms: float
    gain: np.ndarray
    offset: np.ndarray
    snr_db: np.ndarray  # An estimate for each channel, from the overview.
    rate_factor: float  # The rate would have to be this many times as high for `_ADVISED_DB`.


class _Moments(NamedTuple):
    """What smoothing is expected to do to the counts per sample. The arrays have one entry for each width."""

    variance: float  # Of the noise-free counts.
    covariance: np.ndarray  # Between the noise-free counts and their smoothed version.
    smoothed_variance: np.ndarray
    noise_variance: np.ndarray  # Of the Poisson noise after smoothing.


def fit_decoder(
    signal: Source, segments: list[dict[str, Any]], *, ratio: float, interval_samples: int, max_rate_hz: float | None
) -> Decoder:
    """Fit the decoder to the spikes that were drawn. Without ``max_rate_hz``, the signal is already a rate in Hz."""
    rates_hz = signal.scaled_overview() * (max_rate_hz or 1.0)
    # The spikes cannot resolve less than half an interval, or less than one output sample.
    min_width = max(interval_samples / 2, 1 / ratio if ratio < 1 else 0.5)
    is_slow = rates_hz.mean(axis=1).var(axis=0).sum() > _SLOW_SHARE * rates_hz.var(axis=(0, 1)).sum()
    width, rate_factor = _choose_width(signal, max_rate_hz, min_width, is_slow)
    smoothing_ms = 1000 * min(width, MAX_SIGMA_BINS) / signal.frequency

    true_hz = rates_hz.reshape(-1, len(signal.ids))
    estimated_hz = _estimate_rates_at_overview(signal, segments, ratio, smoothing_ms)
    weight, is_shrunk, snr_db = _fit_shrinkage(true_hz, estimated_hz)
    # A surrogate decodes to its own mean rate, and any other signal to the mean of the source.
    mean_hz = (estimated_hz if max_rate_hz is None else true_hz).mean(axis=0)
    offset_hz = is_shrunk * (mean_hz - weight * estimated_hz.mean(axis=0))
    if max_rate_hz is None:
        return Decoder(smoothing_ms, weight, offset_hz, snr_db, rate_factor)
    low, value_per_hz = signal.bounds[:, 0], (signal.bounds[:, 1] - signal.bounds[:, 0]) / max_rate_hz
    return Decoder(smoothing_ms, weight * value_per_hz, low + offset_hz * value_per_hz, snr_db, rate_factor)


def warn_if_too_sparse(signal: Source, decoder: Decoder, max_rate_hz: float) -> None:
    """Warn if the Poisson noise hides the signal on most channels."""
    is_lost = decoder.snr_db < _WARN_BELOW_DB
    if 2 * is_lost.sum() > np.isfinite(decoder.snr_db).sum() and max(signal.lengths) >= _MIN_SPECTRUM_SAMPLES:
        advice = f"Raise {option('max_rate_hz')}"
        if 1 < decoder.rate_factor < math.inf:
            advice += f" to about {float(f'{decoder.rate_factor * max_rate_hz:.1g}'):,.0f} for {_ADVISED_DB:g} dB"
        warnings.warn(
            f"A top rate of {max_rate_hz:g} Hz is too low to follow {signal.noun} {list_ids(signal.ids[is_lost])}, "
            f"which will decode to little more than its mean (an SNR below {_WARN_BELOW_DB:g} dB). {advice}, encode a "
            "slower signal such as the envelope, or use BSA.",
            EncodingWarning,
            stacklevel=3,
        )


def _estimate_rates_at_overview(
    signal: Source, segments: list[dict[str, Any]], ratio: float, smoothing_ms: float
) -> np.ndarray:
    """Return the smoothed rate of the spikes in Hz at the points of the overview, with shape (points, channels)."""
    taps, overview = signal.frequency * gaussian_taps(smoothing_ms, signal.frequency), signal.overview
    estimates = np.zeros((len(signal.ids), *overview.sample_indices.shape))
    for index in set(overview.segment_indices):
        is_in_segment = overview.segment_indices == index
        positions = overview.sample_indices[is_in_segment].ravel()
        trains = np.split(segments[index]["sample_indices"], segments[index]["unit_bounds"][1:-1])
        smoothed = [smooth_at(train, ratio, signal.lengths[index], taps, positions) for train in trains]
        estimates[:, is_in_segment] = np.reshape(smoothed, (len(trains), -1, len(overview.offsets)))
    return estimates.reshape(len(signal.ids), -1).T


def _fit_shrinkage(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's weight of ``y`` as an estimate of ``x``, whether it is shrunk, and its SNR.

    Both arrays have shape (points, channels). The weight is 1 if ``y`` is good enough as it is, and otherwise the
    regression slope, limited to [0, 1].
    """
    unshrunk_error, varies = np.einsum("pc,pc->c", x - y, x - y), np.ptp(x, axis=0) > 0
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    xx, yy, xy = (np.einsum("pc,pc->c", *pair) for pair in ((x, x), (y, y), (x, y)))
    is_shrunk = varies & (unshrunk_error > xx * 10 ** (-_SHRINK_BELOW_DB / 10))
    weight = np.clip(np.divide(xy, yy, out=np.ones_like(xx), where=is_shrunk & (yy > 0)), 0, 1)
    error = np.where(is_shrunk, xx - 2 * weight * xy + weight**2 * yy, unshrunk_error)
    snr = np.divide(xx, error, out=np.full_like(xx, np.nan), where=varies & (error > 0))
    return weight, is_shrunk, 10 * np.log10(snr)


def _choose_width(signal: Source, max_rate_hz: float | None, min_width: float, is_slow: bool) -> tuple[float, float]:
    """Return the best standard deviation in signal samples, and the `Decoder.rate_factor`."""
    usual_size = min(max(EXCERPT_LENGTH, int(2 * signal.frequency)), 32 * EXCERPT_LENGTH)
    # Decoding takes time in proportion to the width, so longer excerpts are tried once, and only for a slow signal.
    for size in (usual_size, min(8 * usual_size, _MAX_EXCERPT_LENGTH)):
        rates_hz = (
            signal.excerpts(size=size)[0] if max_rate_hz is None else _scaled_excerpts(signal, size) * max_rate_hz
        )
        if len(rates_hz) < _MIN_SPECTRUM_SAMPLES:
            return min_width, math.inf
        # The widths are half an octave apart. An excerpt says nothing about widths beyond an eighth of its length.
        widths = min_width * 2 ** np.arange(0, max(math.log2(len(rates_hz) / 8 / min_width), 0) + 0.1, 0.5)
        variance, covariance, smoothed_variance, noise = _expected_moments(rates_hz / signal.frequency, widths)
        distortion = variance - 2 * covariance + smoothed_variance
        best = np.argmin(distortion + noise)
        if best < len(widths) - 1 or not is_slow:
            break
    if variance > 0 and distortion[best] + noise[best] > variance * 10 ** (-_SHRINK_BELOW_DB / 10):
        # The estimate is going to be shrunk, so the best width is the one whose regression explains most variance.
        best = np.argmax(covariance**2 / (smoothed_variance + noise))
    # Relative to the signal, the noise variance is inversely proportional to the rate.
    allowed_noise = variance * 10 ** (-_ADVISED_DB / 10) - distortion
    is_feasible = allowed_noise > 0
    return float(widths[best]), float(np.min(noise[is_feasible] / allowed_noise[is_feasible], initial=math.inf))


def _scaled_excerpts(signal: Source, size: int) -> np.ndarray:
    """Return excerpts scaled to [0, 1]. Artefacts are replaced by the mean, so that they do not affect the width."""
    scaled = signal.scale(*signal.excerpts(signal.has_range, size))
    clipped = np.clip(scaled, 0, 1)
    return clipped if signal.is_range_given else np.where(scaled == clipped, clipped, clipped.mean(axis=0))


def _expected_moments(counts: np.ndarray, widths: np.ndarray) -> _Moments:
    """Predict the moments from the mean power spectrum of the expected ``counts``, with shape (samples, excerpts).

    A Gaussian of width w has the frequency response ``exp(-2 (pi w f)^2)``, and reduces the variance of white noise by
    the factor ``2 sqrt(pi) w``. The variance of a Poisson count equals its mean.
    """
    taper = np.hanning(len(counts))[:, None]
    spectrum = np.fft.rfft((counts - counts.mean(axis=0)) * taper, axis=0)
    power = 2 * (spectrum.real**2 + spectrum.imag**2).mean(axis=1) / (len(counts) * (taper**2).sum())
    response = np.exp(-np.minimum(2 * (np.pi * widths[:, None] * np.fft.rfftfreq(len(counts))) ** 2, 30))
    noise_variance = counts.mean() / (2 * math.sqrt(math.pi) * widths)
    return _Moments(power.sum(), response @ power, response**2 @ power, noise_variance)
