"""Choosing the default decoder of Poisson spikes: the width of its Gaussian, and how far to trust the result.

A wider Gaussian removes more of the Poisson noise, whose spectrum is flat, and more of the signal. Where the spikes
are few, no width beats a flat line. The estimate is then drawn towards the mean by least squares, which does.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from ..._core.units import list_ids
from ..source.excerpts import EXCERPT_STEPS
from ..source.input_signal import Clock, Source
from ..spikes.convolved import MAX_SIGMA_STEPS, gaussian_taps
from .kernels import smooth_at

_CARRIED_DB = 3.0  # where the error is half of the variance. Above it the decoder keeps the signal's amplitude.
_LOST_DB = 1.0  # below it the spikes tell next to nothing: the error is 80% of the variance
_ADVISED_DB = 10.0
_MIN_STEPS = 16  # fewer have no spectrum to speak of
_MAX_EXCERPT_STEPS = 2**18  # 32 MiB in all
_SLOW_SHARE = 0.1  # of the variance lies between the stretches of a signal for which wider Gaussians are worth a look


class Decoder(NamedTuple):
    """``signal ~ gain * rate + offset``, with its SNR, and the factor by which the rate falls short of 10 dB."""

    smoothing_ms: float
    gain: np.ndarray
    offset: np.ndarray
    snr_db: np.ndarray
    shortfall: float


def fit_decoder(
    signal: Source, trains: list[list[np.ndarray]], clock: Clock, interval_steps: int, max_rate_hz: float | None
) -> Decoder:
    """Fit the decoder to the spikes that were drawn. Without ``max_rate_hz``, the signal is the rate itself."""
    step_frequency, top_hz = signal.recording.sampling_frequency, max_rate_hz or 1.0
    rates_hz = signal.scaled_overview() * top_hz
    finest = max(interval_steps / 2, 1 / clock.samples_per_step if clock.samples_per_step < 1 else 0.5)
    is_slow = rates_hz.mean(axis=1).var(axis=0).sum() > _SLOW_SHARE * rates_hz.var(axis=(0, 1)).sum()
    width, shortfall = _choose_width(signal, max_rate_hz, finest, is_slow)
    smoothing_ms = 1000 * min(width, MAX_SIGMA_STEPS) / step_frequency

    taps, overview = step_frequency * gaussian_taps(smoothing_ms, step_frequency), signal.overview
    estimates = np.zeros((len(signal.ids), *overview.steps.shape))
    for index in set(overview.segment_indices):
        is_here = overview.segment_indices == index
        steps = overview.steps[is_here].ravel()
        for channel, train in enumerate(trains[index]):
            smoothed = smooth_at(train, clock.samples_per_step, signal.num_steps[index], taps, steps)
            estimates[channel, is_here] = smoothed.reshape(-1, len(overview.places))
    x, y = rates_hz.reshape(-1, len(signal.ids)), estimates.reshape(len(signal.ids), -1).T
    weight, is_fitted, snr_db = _shrinkage(x, y)
    # A surrogate decodes to its own mean rate.
    baseline = is_fitted * ((y if max_rate_hz is None else x).mean(axis=0) - weight * y.mean(axis=0))
    if max_rate_hz is None:
        return Decoder(smoothing_ms, weight, baseline, snr_db, shortfall)
    low, per_hz = signal.bounds[:, 0], (signal.bounds[:, 1] - signal.bounds[:, 0]) / max_rate_hz
    return Decoder(smoothing_ms, weight * per_hz, low + baseline * per_hz, snr_db, shortfall)


def warn_if_too_sparse(signal: Source, decoder: Decoder, max_rate_hz: float) -> None:
    """Warn if most channels are lost in the noise of their spikes."""
    lost = decoder.snr_db < _LOST_DB
    if 2 * lost.sum() > np.isfinite(decoder.snr_db).sum() and max(signal.num_steps) >= _MIN_STEPS:
        needed_hz = float(f"{decoder.shortfall * max_rate_hz:.1g}")
        cure = (
            f"Raise max_rate_hz to about {needed_hz:,.0f} for {_ADVISED_DB:g} dB"
            if 1 < decoder.shortfall < math.inf
            else "Raise max_rate_hz"
        )
        warnings.warn(
            f"max_rate_hz={max_rate_hz:g} is too low to carry {signal.noun} {list_ids(signal.ids[lost])}, which will "
            f"decode to little more than its mean (an SNR below {_LOST_DB:g} dB). {cure}, encode a slower signal such "
            "as the envelope, or use BSA.",
            stacklevel=3,
        )


def _shrinkage(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weight of each column of ``y`` as an estimate of ``x``, whether it was fitted, and the SNR."""
    plain_error, varies = np.einsum("pc,pc->c", x - y, x - y), np.ptp(x, axis=0) > 0
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    xx, yy, xy = (np.einsum("pc,pc->c", *pair) for pair in ((x, x), (y, y), (x, y)))
    is_fitted = varies & (plain_error > xx * 10 ** (-_CARRIED_DB / 10))
    weight = np.clip(np.divide(xy, yy, out=np.ones_like(xx), where=is_fitted & (yy > 0)), 0, 1)
    error = np.where(is_fitted, xx - 2 * weight * xy + weight**2 * yy, plain_error)
    ratio = np.divide(xx, error, out=np.full_like(xx, np.nan), where=varies & (error > 0))
    return weight, is_fitted, 10 * np.log10(ratio)


def _choose_width(signal: Source, max_rate_hz: float | None, finest: float, is_slow: bool) -> tuple[float, float]:
    """Return the best standard deviation in steps, and how many times the rate would give `_ADVISED_DB`."""
    step_frequency = signal.recording.sampling_frequency
    usual_size = min(max(EXCERPT_STEPS, int(2 * step_frequency)), 32 * EXCERPT_STEPS)
    # Decoding takes time in proportion to the width, so excerpts grow once, and only for a signal that is slow.
    for size in (usual_size, min(8 * usual_size, _MAX_EXCERPT_STEPS)):
        rates_hz = signal.excerpts(size=size)[0] if max_rate_hz is None else _excerpt_levels(signal, size) * max_rate_hz
        if len(rates_hz) < _MIN_STEPS:
            return finest, math.inf
        # An excerpt tells nothing of widths beyond an eighth of its length.
        widths = finest * 2 ** np.arange(0, max(math.log2(len(rates_hz) / 8 / finest), 0) + 0.1, 0.5)
        variance, covariance, passed, noise = _expected_moments(rates_hz / step_frequency, widths)
        distortion = variance - 2 * covariance + passed
        best = np.argmin(distortion + noise)
        if best < len(widths) - 1 or not is_slow:
            break
    if variance > 0 and distortion[best] + noise[best] > variance * 10 ** (-_CARRIED_DB / 10):
        best = np.argmax(covariance**2 / (passed + noise))  # what least squares explains
    # Noise, beside the signal, falls in proportion to the rate.
    room = variance * 10 ** (-_ADVISED_DB / 10) - distortion
    return float(widths[best]), float(np.min(noise[room > 0] / room[room > 0], initial=math.inf))


def _excerpt_levels(signal: Source, size: int) -> np.ndarray:
    """Excerpts scaled to [0, 1]. Clipped artefacts are levelled, since they should not choose the width."""
    scaled = signal.scale(*signal.excerpts(np.ptp(signal.bounds, axis=1) > 0, size))
    levels = np.clip(scaled, 0, 1)
    return levels if signal.is_range_given else np.where(scaled == levels, levels, levels.mean(axis=0))


def _expected_moments(counts: np.ndarray, widths: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The variance of expected ``counts``; by width, their covariance with and variance of the smoothed ones; noise."""
    taper = np.hanning(len(counts))[:, None]
    spectrum = np.fft.rfft((counts - counts.mean(axis=0)) * taper, axis=0)
    power = 2 * (spectrum.real**2 + spectrum.imag**2).mean(axis=1) / (len(counts) * (taper**2).sum())
    response = np.exp(-np.minimum(2 * (np.pi * widths[:, None] * np.fft.rfftfreq(len(counts))) ** 2, 30))
    return power.sum(), response @ power, response**2 @ power, counts.mean() / (2 * math.sqrt(math.pi) * widths)
