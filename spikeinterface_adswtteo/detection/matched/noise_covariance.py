"""The noise between the spikes: its covariance in time, and across each channel's footprint."""

from collections.abc import Sequence

import numpy as np

from .bank import NUM_FEATURES
from .blocks import Block
from .footprints import Footprints
from .kernels import project_windows

_MIN_WINDOWS, _MAX_WINDOWS = 2000, 20_000  # the fewest cost a filter of 64 features 2% of its score
_WINDOWS_PER_VALUE = 8  # fewer give a covariance that needs help
_SPIKE_HEIGHT = 4.5  # noise levels, which 2 ms of noise reach once in 3,000 times
_LOADING = 0.02  # of the noise variance, added before inverting, so that whitening does not undo the band-pass


class QuietWindows:
    """Evenly spread windows of some blocks, and the channels on which each is free of spikes, blanks and artefacts."""

    def __init__(self, blocks: Sequence[Block], num_channels: int, size: int, window_size: int) -> None:
        self._blocks, self._size = [block for block in blocks if len(block.columns) > size], size
        count = min(max((1 << 19) // num_channels, _MIN_WINDOWS), _MAX_WINDOWS) // max(len(self._blocks), 1) + 1
        self._starts, is_quiet = [], [np.zeros((num_channels, 0), bool)]
        for block in self._blocks:
            columns, windows = block.columns, block.windows
            starts = np.linspace(columns.start, columns.stop - size, min(count, len(columns) // 8 + 1), dtype=np.int64)
            is_busy = ((windows.heights > _SPIKE_HEIGHT) | windows.is_still | block.is_left_out).T
            num_busy = np.cumsum(np.pad(is_busy, ((0, 0), (1, 0))), axis=1, dtype=np.int16)
            # A spike's tail is longer than its head.
            firsts = np.maximum((starts - block.span.start - size // 2) // window_size, 0)
            stops = np.minimum((starts - block.span.start + size + size // 4) // window_size + 1, is_busy.shape[1])
            self._starts.append(starts)
            is_quiet.append(num_busy[:, firsts] == num_busy[:, stops])
        self._is_quiet = np.hstack(is_quiet)

    def temporal_covariance(self) -> np.ndarray:
        """Of one channel's window, pooled over the channels."""
        cuts, first, step = [np.zeros((0, self._size))], 0, self._is_quiet.sum() // _MAX_WINDOWS + 1
        for block, starts in zip(self._blocks, self._starts, strict=True):
            channels, windows = np.nonzero(self._is_quiet[:, first : first + len(starts)])
            cuts.append(block.values[channels[::step, None], starts[windows[::step], None] + np.arange(self._size)])
            first += len(starts)
        # Where windows are scarce, guess on the safe side: band-passed noise is denser than white.
        return _covariance(np.concatenate(cuts), guess=4.0)

    def feature_covariances(self, basis: np.ndarray, footprints: Footprints) -> list[np.ndarray]:
        """One for each channel, over the features of the channels that its filters span."""
        features = np.empty((*self._is_quiet.shape, NUM_FEATURES), np.float32)
        first = 0
        for block, starts in zip(self._blocks, self._starts, strict=True):
            project_windows(block.values, starts, basis, features.reshape(len(features), -1), first)
            first += len(starts)
        covariances = []
        for members, size in zip(footprints.channels, footprints.filter_sizes, strict=True):
            is_used = self._is_quiet[members[:size]].all(axis=0)
            if is_used.sum() < _WINDOWS_PER_VALUE * NUM_FEATURES * size:
                is_used = self._is_quiet[members[0]]
            places = np.flatnonzero(is_used)[:, None] + members[:size] * len(is_used)
            noise = features.reshape(-1, NUM_FEATURES).take(places, axis=0).reshape(-1, size * NUM_FEATURES)
            covariances.append(_covariance(noise, guess=1.0))  # the basis makes one channel's noise about white
        return covariances


def whitening_matrix(covariance: np.ndarray) -> np.ndarray:
    """A matrix ``W`` for which ``noise @ W`` is white, as far as the loading allows."""
    from scipy.linalg import lapack

    loaded = covariance + _LOADING * max(np.trace(covariance) / len(covariance), 1e-6) * np.eye(len(covariance))
    return lapack.dtrtri(np.linalg.cholesky(loaded), lower=True)[0].T


def _covariance(noise: np.ndarray, guess: float) -> np.ndarray:
    size = noise.shape[1]
    num_guessed = 2 * size if len(noise) < _WINDOWS_PER_VALUE * size else 0
    count = len(noise) + num_guessed
    # A filter fitted to these windows is a little quieter on them than on others.
    return (noise.T @ noise + guess * num_guessed * np.eye(size)) * ((1 + size / count) / count)
