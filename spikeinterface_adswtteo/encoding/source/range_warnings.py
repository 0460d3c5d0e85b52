"""Warnings about the range of values, which are given once the whole signal has been read."""

import warnings

import numpy as np

from ..._core.units import list_ids
from ..._core.wording import EncodingWarning, option
from .input_signal import Source

# Shorter or fewer stretches cannot tell drift from a slow wave.
_MIN_STRETCH_S, _MIN_STRETCHES, _MIN_POINTS = 1.0, 4, 32
_MAX_FAST_SHARE = 0.1  # Drift is reported when it holds the other 90% of the variance.
_SMOOTH_DEGREE = 7  # A polynomial of this degree follows a stretch up to about 1 Hz.
_MIN_DETAIL_SHARE = 1e-7  # A smaller share of the variance is only rounding error.


def warn_about_range(signal: Source) -> None:
    """Warn if the range is empty, if values outside it were clipped, or if drift takes up most of it."""
    for message in (_describe_empty_range(signal), _describe_clipping(signal), _describe_drift(signal)):
        if message:
            warnings.warn(message, EncodingWarning, stacklevel=3)


def _describe_empty_range(signal: Source) -> str | None:
    if signal.has_range.any():
        return None
    lowest, highest = signal.extremes.min(), signal.extremes.max()
    example = f", such as ({lowest:g}, {highest:g})" if highest > lowest else ""
    return (
        f"Every {signal.noun} is constant, so the spikes carry no information: by default each {signal.noun} is scaled "
        "by its own minimum and maximum. To encode the constant values, as for the pixels of an image, give one "
        f"{option('value_range')} for all {signal.noun}s{example}."
    )


def _describe_clipping(signal: Source) -> str | None:
    (low, high), (minimum, maximum) = signal.bounds.T, signal.extremes.T
    rounding = 1e-6 * (high - low)  # Float32 data may pass a float64 bound by this much.
    is_clipped = (minimum < low - rounding) | (maximum > high + rounding)
    if not is_clipped.any():
        return None
    names = f"{signal.noun} {list_ids(signal.ids[is_clipped])}"
    extent = f"{minimum[is_clipped].min():g} to {maximum[is_clipped].max():g}"
    if signal.is_range_given:
        return (
            f"Values outside {option('value_range')} were clipped on {names}, where the signal spans {extent}. "
            "To keep them, encode with a wider range."
        )
    return (
        f"Rare artefacts were clipped on {names}, so that they do not take up the range. The signal spans {extent} "
        f"with them, and {low[is_clipped].min():g} to {high[is_clipped].max():g} without them. If they are part of "
        f"the signal, give a {option('value_range')} that includes them."
    )


def _describe_drift(signal: Source) -> str | None:
    """A channel drifts if straight lines fitted to short stretches explain most of its variance."""
    overview = signal.overview
    num_stretches, num_points, _ = overview.values.shape
    is_long_enough = overview.stretch_length >= _MIN_STRETCH_S * signal.frequency
    if signal.is_firing_rates or not is_long_enough or num_stretches < _MIN_STRETCHES or num_points < _MIN_POINTS:
        return None
    values = signal.scaled_overview()
    total = values.var(axis=(0, 1))
    fast, detail = (_detrended_variance(values, overview.offsets, degree) for degree in (1, _SMOOTH_DEGREE))
    # A signal that is slow and nothing else has no faster part that the drift could mask.
    has_drift = (fast < _MAX_FAST_SHARE * total) & (detail > _MIN_DETAIL_SHARE * total)
    if not has_drift.any():
        return None
    loss_db = 10 * np.log10(np.max(total[has_drift] / fast[has_drift]))
    high_pass = "at 0.5 Hz" if option("freq_min") == "freq_min" else f"with {option('freq_min', 0.5)}"
    return (
        f"Drift takes up the range of channel {list_ids(signal.ids[has_drift])}. The faster part of the signal is up "
        f"to {loss_db:.0f} dB weaker than the whole, so its SNR is lower than that of the whole by as much. High-pass "
        f"filter the signal first, for example {high_pass}, or low-pass filter it if the slow part is what you want."
    )


def _detrended_variance(values: np.ndarray, offsets: np.ndarray, degree: int) -> np.ndarray:
    """Return each channel's variance about a polynomial per stretch. ``values`` is (stretches, points, channels)."""
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(2 * offsets / offsets[-1] - 1, degree))
    return np.mean((values - basis @ (basis.T @ values)) ** 2, axis=(0, 1))
