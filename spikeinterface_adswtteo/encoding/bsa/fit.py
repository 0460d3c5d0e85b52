"""The least-squares fit of BSA's decoder, and the SNR that it reaches.

With x the scaled signal and y the spikes convolved with the taps, the decoded signal is ``gain * y + offset``, and

    SNR = 10 log10(var(x) / mean((x - gain * y - offset) ** 2)).

Both follow from the sums of 1, x, y, xx, yy and xy, which `kernels.add_moments` accumulates while the signal is
encoded. An array of ``sums`` has shape (12, channels): six rows for the samples inside the value range, then six for
the clipped samples.
"""

from typing import NamedTuple

import numpy as np

NUM_SUMS = 12
MAX_SNR_DB = 120.0  # A smaller error cannot be told from the rounding of the sums.
_RESOLUTION = 10 ** (-MAX_SNR_DB / 10)
_EDGE_SAMPLES = 100


class DecoderFit(NamedTuple):
    """One value for each channel. The SNR of a constant channel is NaN."""

    gain: np.ndarray
    offset: np.ndarray
    snr_db: np.ndarray  # Over all samples except clipped artefacts.
    snr_with_artefacts_db: np.ndarray  # Over all samples.


def interior(length: int, edge: int = _EDGE_SAMPLES) -> range:
    """Return the samples that the decoder is fitted to where the ends are not padded, and so decode badly."""
    edge = min(edge, length // 4)
    return range(edge, length - edge)


def fit_decoder(fitted_sums: np.ndarray, all_sums: np.ndarray, is_range_given: bool) -> DecoderFit:
    """Fit the gain and offset to the samples behind ``fitted_sums``, and measure the SNR on those of ``all_sums``."""
    mean_x, mean_y, variance_x, variance_y, covariance = _statistics(_without_artefacts(fitted_sums, is_range_given))
    gain = np.divide(covariance, variance_y, out=np.zeros_like(mean_x), where=(variance_x > 0) & (variance_y > 0))
    offset = mean_x - gain * mean_y
    snr_db = _snr_db(_without_artefacts(all_sums, is_range_given), gain, offset)
    return DecoderFit(gain, offset, snr_db, _snr_db(all_sums[:6] + all_sums[6:], gain, offset))


def best_fit_snr_db(sums: np.ndarray, is_range_given: bool) -> np.ndarray:
    """Return only the ``snr_db`` of a decoder that is fitted and measured on the same samples. The search needs it."""
    _, _, variance_x, variance_y, covariance = _statistics(_without_artefacts(sums, is_range_given))
    explained = np.divide(covariance**2, variance_y, out=np.zeros_like(variance_x), where=variance_y > 0)
    return _ratio_db(variance_x, variance_x - explained)


def median_db(snr_db: np.ndarray) -> float:
    """Return the median over the channels that vary. It is infinite if none does, since constants decode exactly."""
    known = snr_db[~np.isnan(snr_db)]
    return float(np.median(known)) if len(known) else np.inf


def _without_artefacts(sums: np.ndarray, is_range_given: bool) -> np.ndarray:
    """Return the six sums over all samples, but without a channel's clipped samples if they are artefacts.

    An automatic range clips nothing but artefacts. What a given range clips is an error of the encoding, unless those
    samples are a minority and lie far outside: more than the range's width from its middle, as a root mean square.
    """
    inside, clipped = sums[:6], sums[6:]
    count, sum_x, _, sum_xx, _, _ = clipped
    squared_distance_from_middle = sum_xx - sum_x + count / 4
    is_artefact = (count < inside[0]) & ((squared_distance_from_middle > count) | (not is_range_given))
    return inside + np.where(is_artefact, 0, clipped)


def _statistics(six_sums: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the means of x and y, their variances, and their covariance. A variance within rounding of 0 is 0."""
    x, y, xx, yy, xy = six_sums[1:] / six_sums[0]
    variance_x, variance_y = xx - x * x, yy - y * y
    variance_x *= variance_x > _RESOLUTION * xx
    variance_y *= variance_y > _RESOLUTION * yy
    return x, y, variance_x, variance_y, xy - x * y


def _snr_db(six_sums: np.ndarray, gain: np.ndarray, offset: np.ndarray) -> np.ndarray:
    mean_x, mean_y, variance_x, variance_y, covariance = _statistics(six_sums)
    bias = mean_x - gain * mean_y - offset
    return _ratio_db(variance_x, variance_x - 2 * gain * covariance + gain**2 * variance_y + bias**2)


def _ratio_db(variance: np.ndarray, squared_error: np.ndarray) -> np.ndarray:
    relative_error = np.divide(squared_error, variance, out=np.full_like(variance, np.nan), where=variance > 0)
    return 10 * np.log10(1 / np.maximum(relative_error, _RESOLUTION))
