"""The covariance of the noise between the spikes: in time, and across the channels that a filter spans."""

import numpy as np

from .blocks import Block
from .footprints import Footprints
from .model import NUM_FEATURES
from .sample import Sample
from .scoring import project_windows

# The number of windows on each channel. With the fewest, a filter of 64 features loses 2% of its score.
_MIN_WINDOWS, _MAX_WINDOWS = 2000, 20_000
_MIN_WINDOWS_PER_VALUE = 8  # With fewer windows for each of its rows, a covariance is shrunk towards a guess.
_MAX_NOISE_HEIGHT = 4.5  # noise levels. A window of noise exceeds this once in 3,000 times.
# This share of the variance is added before inverting, so that whitening does not undo the band-pass.
_DIAGONAL_LOADING = 0.012


class QuietWindows:
    """Windows of ``size`` samples from the held blocks, and the channels on which each holds nothing but noise."""

    def __init__(self, sample: Sample, size: int) -> None:
        self._sample, self._size, self._num_channels = sample, size, sample.recording.get_num_channels()
        self._blocks = [block for block in sample.held if len(block.columns) > size]
        total = np.clip(16 * _MAX_WINDOWS // self._num_channels, _MIN_WINDOWS, _MAX_WINDOWS)
        count = total // max(len(self._blocks), 1) + 1
        self._starts = [
            np.linspace(columns.start, columns.stop - size, min(count, len(columns) // 8 + 1), dtype=np.int64)
            for columns in (block.columns for block in self._blocks)
        ]
        self._is_quiet = [self._find_quiet(*pair) for pair in zip(self._blocks, self._starts, strict=True)]

    def _find_quiet(self, block: Block, starts: np.ndarray) -> np.ndarray:
        """Return a mask shaped (channels, starts) of the windows with no spike, blank or artefact nearby."""
        is_busy = (block.windows.heights > _MAX_NOISE_HEIGHT * block.noise_levels[:, None]) | (block.is_usable == 0)
        num_busy = np.zeros((len(is_busy), is_busy.shape[1] + 1), np.int16)
        np.cumsum(is_busy, axis=1, out=num_busy[:, 1:])
        # A spike's tail is longer than its head, so more of the time before the window must be quiet than after it.
        firsts, lasts = block.window_of(starts - self._size // 2), block.window_of(starts + 5 * self._size // 4)
        return num_busy[:, firsts] == num_busy[:, lasts + 1]

    def temporal_covariance(self) -> np.ndarray:
        """Return the covariance of the samples of one channel's window, pooled over the channels."""
        step = sum(map(np.count_nonzero, self._is_quiet)) // _MAX_WINDOWS + 1
        cuts = [np.zeros((0, self._size), np.float32)]
        for block, starts, is_quiet in zip(self._blocks, self._starts, self._is_quiet, strict=True):
            channels, windows = np.divmod(np.flatnonzero(is_quiet)[::step], len(starts))
            all_windows = np.lib.stride_tricks.sliding_window_view(block.values, self._size, axis=1)
            cuts.append(all_windows[channels, starts[windows]] / block.noise_levels[channels, None])
        # The guess errs on the safe side: within its band, band-passed noise is denser than white noise.
        return _covariance(np.concatenate(cuts), guessed_variance=4.0)

    def feature_covariances(self, basis: np.ndarray, footprints: Footprints) -> list[np.ndarray]:
        """Return for each main channel the covariance of the features of all channels that its filters span."""

        def project(number: int) -> np.ndarray:
            block, starts = self._blocks[number], self._starts[number]
            features = np.empty((self._num_channels, len(starts), NUM_FEATURES), np.float32)
            project_windows(block.values, starts, basis, features)
            return features / block.noise_levels[:, None, None]

        parts = list(self._sample.map(project, range(len(self._blocks))))
        features = np.concatenate([np.zeros((self._num_channels, 0, NUM_FEATURES), np.float32), *parts], axis=1)
        is_quiet = np.hstack([np.zeros((self._num_channels, 0), bool), *self._is_quiet])

        def covariance_around(channel: int) -> np.ndarray:
            members = footprints.channels[channel, : footprints.num_filtered[channel]]
            is_used = is_quiet[members].all(axis=0)
            if np.count_nonzero(is_used) < _MIN_WINDOWS_PER_VALUE * NUM_FEATURES * len(members):
                is_used = is_quiet[channel]
            places = np.flatnonzero(is_used)[:, None] + members * len(is_used)
            noise = features.reshape(-1, NUM_FEATURES).take(places, axis=0).reshape(-1, len(members) * NUM_FEATURES)
            return _covariance(noise, guessed_variance=1.0)  # The basis makes the noise of one channel about white.

        return list(self._sample.map(covariance_around, range(self._num_channels)))


def whitening_matrix(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix ``W`` for which ``noise @ W`` is white, as far as the diagonal loading allows."""
    from scipy.linalg import lapack

    loading = _DIAGONAL_LOADING * max(np.trace(covariance) / len(covariance), 1e-6)
    return lapack.dtrtri(np.linalg.cholesky(covariance + loading * np.eye(len(covariance))), lower=True)[0].T


def _covariance(noise: np.ndarray, guessed_variance: float) -> np.ndarray:
    """Return the covariance of the rows of ``noise``. If they are few, add rows of white noise with this variance."""
    size = noise.shape[1]
    num_guessed = 2 * size if len(noise) < _MIN_WINDOWS_PER_VALUE * size else 0
    count = len(noise) + num_guessed
    # A filter that is fitted to these windows is quieter on them than on new ones, by the factor 1 + size / count.
    return (noise.T @ noise + guessed_variance * num_guessed * np.eye(size)) * ((1 + size / count) / count)
