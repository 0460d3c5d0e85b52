"""The least-squares fit of BSA's decoder, and the SNR that it reaches."""

from typing import NamedTuple

import numpy as np

NUM_SUMS = 12  # the rows that `add_moments` fills
_EDGE_STEPS = 100  # left out of the fit at each end, where the filter runs in and out
MAX_SNR_DB = 120.0  # beyond this the sums are rounding error


class DecoderFit(NamedTuple):
    """Per channel, ``signal ~ gain * convolve(spikes, taps) + offset``. The SNR of a constant is NaN."""

    gain: np.ndarray
    offset: np.ndarray
    snr_db: np.ndarray
    variance: np.ndarray


def fitted_steps(num_steps: int, edge: int = _EDGE_STEPS) -> range:
    """The steps of a segment that the fit and the SNR take in."""
    edge = min(edge, num_steps // 4)
    return range(edge, num_steps - edge)


def fit_decoder(sums: np.ndarray, is_range_given: bool) -> DecoderFit:
    """Solve the least squares from the sums of `add_moments`, leaving out the artefacts that were clipped.

    All that a chosen range clips is artefact. What a given range clips counts as an error of the code, unless it is
    the lesser part and lies far out: on average, more than the range's width from its middle.
    """
    inside, outside = sums[:6], sums[6:]
    count, x, _, xx, _, _ = outside
    is_artefact = (count < inside[0]) & ((xx - x + count / 4 > count) | (not is_range_given))
    kept = inside + np.where(is_artefact, 0, outside)
    x, y, xx, yy, xy = kept[1:] / kept[0]
    variance_x, variance_y, covariance = xx - x * x, yy - y * y, xy - x * y
    resolution = 10 ** (-MAX_SNR_DB / 10)
    x_varies, y_varies = variance_x > resolution * xx, variance_y > resolution * yy
    gain = np.divide(covariance, variance_y, out=np.zeros_like(x), where=x_varies & y_varies)
    explained = np.divide(gain * covariance, variance_x, out=np.full_like(x, np.nan), where=x_varies)
    snr_db = 10 * np.log10(1 / np.maximum(1 - explained, resolution))
    return DecoderFit(gain, x - gain * y, snr_db, variance_x * x_varies)


def median_db(snr_db: np.ndarray) -> float:
    """The median over the channels that have an SNR. Constants alone decode exactly."""
    known = snr_db[~np.isnan(snr_db)]
    return float(np.median(known)) if len(known) else np.inf
