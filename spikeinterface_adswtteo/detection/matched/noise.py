"""Step 2: measuring the noise. Its level is measured in every block, and its covariance once, on the sample.

``values`` are the traces of some blocks, shaped (rows, columns), with one row for each channel of each block. They are
in units of the channel's usual noise level. The columns are cut into *windows* of about 1 ms.
"""

from typing import NamedTuple

import numpy as np

from ..._core.compiling import lean_kernel, summing_kernel
from ..._core.simd import LANES, lane_max, lane_sum, less_bits, like, load, maximum

MAX_NOISE_CHANGE = 8.0  # The noise is followed up by this factor. Louder stretches are artefacts.
_MIN_LEVEL = 0.4  # It is followed down to this. Quieter noise is mostly clipped, and what is left of it is like spikes.
_MAX_NOISE_POWER = 2.5  # times the mean. A window of band-passed noise has less power 99% of the time.
_MIN_WINDOWS = 16  # A noise level from fewer windows would be over 5% off.
_MIN_NOISE_RISE = 1.25  # Local noise counts from this multiple of the block's, which is three standard errors above it.
_MAX_NOISE_HEIGHT = 4.5  # noise levels. A window of noise exceeds this once in 3,000 times.
_NUM_QUIET_CUTS = 2000  # on each channel. With this many, a filter of 64 features loses 2% of its score.
_MIN_CUTS_PER_VARIABLE = 8  # Fewer cuts are too few for a covariance.
# This share of the variance is added before inverting, so that whitening does not undo the band-pass.
_DIAGONAL_LOADING = 0.012


class Windows(NamedTuple):
    """What each row holds in each window. The arrays are shaped (rows, windows)."""

    powers: np.ndarray  # the mean square
    heights: np.ndarray  # the largest absolute value
    flat_heights: np.ndarray  # the largest absolute value of a flat stretch, or -1 if the window has none


@lean_kernel
def measure_windows(values: np.ndarray, tolerances: np.ndarray, windows: Windows) -> None:
    """Measure the windows whose power is negative, which marks them as changed. The first and the last are padding.

    A stretch of 16 samples is flat if no second difference exceeds the row's tolerance.
    """
    size = values.shape[1] // windows.powers.shape[1]
    for row in range(len(values)):
        tolerance = like(values, tolerances[row])
        for window in range(1, windows.powers.shape[1] - 1):
            if windows.powers[row, window] >= 0:
                continue
            squares = heights = like(values, 0.0)
            flat_height = np.float32(-1)
            for column in range(window * size, (window + 1) * size, LANES):
                samples = load(values, row, column)
                squares = squares + samples * samples
                heights = maximum(abs(samples), heights)
                around = load(values, row, column - 1) + load(values, row, column + 1)
                if not less_bits(tolerance, abs(around - samples - samples)):
                    flat_height = max(flat_height, lane_max(abs(samples)))
            windows.powers[row, window] = lane_sum(squares) * np.float32(1 / size)
            windows.heights[row, window] = lane_max(heights)
            windows.flat_heights[row, window] = flat_height


@summing_kernel
def measure_levels(powers: np.ndarray, is_usable: np.ndarray, levels: np.ndarray) -> None:
    """Fill ``levels`` with each row's root mean square, without the windows that stand out from it.

    Dense firing may leave no window standing out. Of the windows of Gaussian noise, almost none are below half its
    level, so the level is also lowered until at most a tenth are. A row with too few usable windows keeps its level.
    """
    for row in range(len(powers)):
        power, previous_count, num_usable = np.float32(1e30), np.float32(1e30), np.float32(0)
        while True:
            limit, quiet_limit = np.float32(_MAX_NOISE_POWER) * power, power / np.float32(4)
            count = total = num_quiet = np.float32(0)
            for window in range(powers.shape[1]):
                usable, seen = np.float32(is_usable[row, window]), powers[row, window]
                weight = usable * np.float32(seen <= limit)
                count += weight
                total += weight * seen
                num_quiet += usable * np.float32(seen <= quiet_limit)
            num_usable = max(num_usable, count)
            if _MIN_WINDOWS <= count < previous_count and total < count * power:
                power, previous_count = total / count, count
            elif num_usable >= _MIN_WINDOWS and 10 * num_quiet > num_usable and power > _MIN_LEVEL**2:
                power, previous_count = power * np.float32(0.8), np.float32(0)
            else:
                break
        if num_usable >= _MIN_WINDOWS:
            levels[row] = max(np.sqrt(power), _MIN_LEVEL)


@lean_kernel
def raise_to_local_noise(
    powers: np.ndarray, rows: np.ndarray, windows: np.ndarray, reach: int, levels: np.ndarray
) -> None:
    """Raise the ``levels`` of some places in the rows, where the windows within ``reach`` are clearly louder."""
    for place in range(len(rows)):
        total = 0.0
        for window in range(max(windows[place] - reach, 0), min(windows[place] + reach + 1, powers.shape[1])):
            total += np.sqrt(powers[rows[place], window])
        local, level = total / (2 * reach + 1), levels[place]
        # A small rise may be chance, and is ignored. From there the result approaches the local level without a jump.
        levels[place] = max(level, min(local, level + 2 * (local - _MIN_NOISE_RISE * level)))


class QuietCuts(NamedTuple):
    """Consecutive cuts of some blocks' rows, and which of them hold nothing but noise."""

    cuts: np.ndarray  # (rows, cuts, samples)
    levels: np.ndarray  # (rows,)
    is_quiet: np.ndarray  # (rows, cuts)


def find_quiet_cuts(
    values: np.ndarray, heights: np.ndarray, levels: np.ndarray, is_usable: np.ndarray, size: int, num_samples: int
) -> list[QuietCuts]:
    """Cut the rows into pieces of ``size`` samples, without copying them.

    If the whole sample, with ``num_samples`` on each channel, gives too few cuts, several series of cuts overlap.
    """
    num_offsets = int(np.clip(np.ceil(_NUM_QUIET_CUTS * size / num_samples), 1, 8))
    num_windows = heights.shape[1]
    window_size = values.shape[1] // num_windows
    is_busy = (heights > _MAX_NOISE_HEIGHT * levels[:, None]) | ~is_usable
    num_busy = np.zeros((len(is_busy), num_windows + 1), np.int16)
    np.cumsum(is_busy, axis=1, out=num_busy[:, 1:])
    series = []
    for offset in np.arange(num_offsets) * size // num_offsets:
        starts = np.arange(offset, values.shape[1] - size, size)
        # A spike's tail is longer than its head, so more of the time before a cut must be quiet than after it.
        firsts = np.maximum(starts - size // 2, 0) // window_size
        lasts = np.minimum((starts + 5 * size // 4) // window_size, num_windows - 1)
        cuts = values[:, offset : starts[-1] + size].reshape(len(values), len(starts), size)
        series.append(QuietCuts(cuts, levels, num_busy[:, firsts] == num_busy[:, lasts + 1]))
    return series


def measure_temporal_covariance(quiet: list[QuietCuts], size: int) -> np.ndarray:
    """Return the covariance of the ``size`` samples of a cut, pooled over the channels."""
    step = sum(np.count_nonzero(series.is_quiet) for series in quiet) // (10 * _NUM_QUIET_CUTS) + 1
    chosen = [np.zeros((0, size), np.float32)]
    for cuts, levels, is_quiet in quiet:
        rows, numbers = np.divmod(np.flatnonzero(is_quiet)[::step], is_quiet.shape[1])
        chosen.append(cuts[rows, numbers] / levels[rows, None])
    # The guess errs on the safe side: within its band, band-passed noise is denser than white noise.
    return _covariance(np.concatenate(chosen).T, guessed_variance=4.0)


class ChannelNoise(NamedTuple):
    """The noise in the features that one channel's filters see."""

    covariance: np.ndarray
    whitener: np.ndarray

    def matched_weights(self, features: np.ndarray) -> np.ndarray:
        """Return ``s @ inv(C)`` for each waveform's features ``s``, scaled to a standard deviation of 1 on noise."""
        weights = features @ self.whitener @ self.whitener.T
        return weights / np.sqrt(np.maximum(np.einsum("ij,ij->i", weights @ self.covariance, weights), 1e-30))[:, None]


class FeatureNoise:
    """The features of the quiet cuts, which are their products with the rows of ``basis``, on every channel."""

    def __init__(self, quiet: list[QuietCuts], basis: np.ndarray, num_channels: int) -> None:
        features = [np.zeros((num_channels, len(basis), 0), np.float32)]
        masks = [np.zeros((num_channels, 0), bool)]
        for cuts, levels, is_quiet in quiet:
            by_block = (cuts @ basis.T / levels[:, None, None]).reshape(-1, num_channels, cuts.shape[1], len(basis))
            features.append(by_block.transpose(1, 3, 0, 2).reshape(num_channels, len(basis), -1))
            masks.append(np.hstack(list(is_quiet.reshape(-1, num_channels, cuts.shape[1]))))
        self._features = np.concatenate(features, axis=2)  # (channels, features, cuts)
        self._is_quiet = np.hstack(masks)

    def of(self, channels: np.ndarray) -> ChannelNoise:
        """Return the noise in the features of these channels, where all of them, or else the first, are quiet."""
        size = len(channels) * self._features.shape[1]
        is_used = self._is_quiet[channels].all(axis=0)
        if is_used.sum() < _MIN_CUTS_PER_VARIABLE * size:
            is_used = self._is_quiet[channels[0]]
        noise = self._features[channels].reshape(size, -1).compress(is_used, axis=1)
        covariance = _covariance(noise, guessed_variance=1.0)  # The basis makes the noise of one channel about white.
        return ChannelNoise(covariance.astype(np.float32), whitening_matrix(covariance).astype(np.float32))


def whitening_matrix(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix ``W`` for which ``noise @ W`` is white, as far as the diagonal loading allows."""
    loading = _DIAGONAL_LOADING * max(np.trace(covariance) / len(covariance), 1e-6)
    return np.linalg.inv(np.linalg.cholesky(covariance + loading * np.eye(len(covariance)))).T


def _covariance(noise: np.ndarray, guessed_variance: float) -> np.ndarray:
    """Return the covariance of ``noise``, shaped (variables, cuts). Too few cuts are filled up with white noise."""
    size, num_cuts = noise.shape
    num_guessed = 2 * size if num_cuts < _MIN_CUTS_PER_VARIABLE * size else 0
    count = num_cuts + num_guessed
    # A filter that is fitted to these cuts is quieter on them than on new ones, by the factor 1 + size / count.
    return (noise @ noise.T + guessed_variance * num_guessed * np.eye(size)) * ((1 + size / count) / count)
