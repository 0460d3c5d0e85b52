"""BSA on a signal scaled to [0, 1], together with the least-squares fit of its decoder."""

from typing import NamedTuple

import numpy as np

from .arrays import BsaStream, Rule
from .kernels import add_moments

EDGE_SAMPLES = 100  # left out of the fit at each end, where the filter runs in and out
_MAX_SNR_DB = 120.0  # beyond this the sums are rounding error


class BsaParameters(NamedTuple):
    """All that decides where BSA spikes."""

    taps: np.ndarray
    threshold: float
    rule: Rule


class DecoderFit(NamedTuple):
    """Per channel, ``signal ~ gain * convolve(spikes, taps) + offset``. The SNR of a constant is NaN."""

    gain: np.ndarray
    offset: np.ndarray
    snr_db: np.ndarray


class FittingStream:
    """Encodes one segment chunk by chunk, and keeps the sums that `fit_decoder` needs."""

    def __init__(self, num_samples: int, num_channels: int, parameters: BsaParameters) -> None:
        self._stream = BsaStream(num_channels, *parameters)
        self._num_samples, self._num_channels = num_samples, num_channels
        edge = min(EDGE_SAMPLES, num_samples // 4)
        self._fitted = range(edge, num_samples - edge)
        self._unsettled = np.zeros((0, self._stream.width))
        self._moments = np.zeros((5, self._stream.width))

    def push(self, chunk: np.ndarray, low: np.ndarray | float = 0.0, span: np.ndarray | float = 1.0) -> np.ndarray:
        """Encode ``(chunk - low) / span``, and return the next rows of spikes as `BsaStream.push` does."""
        num_unsettled, first = len(self._unsettled), self._stream.num_steps
        signal = np.zeros((num_unsettled + len(chunk), self._stream.width))
        signal[:num_unsettled] = self._unsettled
        scaled = signal[num_unsettled:, : self._num_channels]
        np.subtract(chunk, low, out=scaled)
        scaled /= span
        spikes, residual = self._stream.push(signal[num_unsettled:], clip=True)
        self._add(first, signal[: len(residual)], residual)
        self._unsettled = signal[len(residual) :]
        if first + len(signal) == self._num_samples:
            self._add(self._stream.num_steps, self._unsettled, self._stream.pending)
        return spikes

    @property
    def sums(self) -> np.ndarray:
        """Rows of n and the sums of x, y, xx, yy and xy, with a column per channel. Those of segments add up."""
        counts = np.full(self._num_channels, len(self._fitted))
        return np.vstack([counts, self._moments[:, : self._num_channels]])

    def _add(self, first: int, signal: np.ndarray, residual: np.ndarray) -> None:
        rows = slice(max(self._fitted.start - first, 0), max(self._fitted.stop - first, 0))
        add_moments(signal[rows], residual[rows], self._moments)


def fit_decoder(sums: np.ndarray) -> DecoderFit:
    """Solve the least squares from `FittingStream.sums`."""
    x, y, xx, yy, xy = sums[1:] / sums[0]
    variance_x, variance_y, covariance = xx - x * x, yy - y * y, xy - x * y
    resolution = 10 ** (-_MAX_SNR_DB / 10)
    x_varies, y_varies = variance_x > resolution * xx, variance_y > resolution * yy
    gain = np.divide(covariance, variance_y, out=np.zeros_like(x), where=x_varies & y_varies)
    explained = np.divide(gain * covariance, variance_x, out=np.full_like(x, np.nan), where=x_varies)
    return DecoderFit(gain, x - gain * y, 10 * np.log10(1 / np.maximum(1 - explained, resolution)))
