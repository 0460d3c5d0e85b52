"""The noise between the spikes: its covariance in time, and across each channel's footprint."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .bank import Footprints
from .sample import Sample
from .scoring import Troughs
from .shapes import whitening_matrix
from .simd import MAX_CHANNELS, NUM_FEATURES

_MIN_WINDOWS, _MAX_WINDOWS = 2000, 20_000
_WINDOWS_PER_VALUE = 8  # fewer give a covariance that needs help
_BLANK_RANGE = 0.02  # noise levels


class FeatureNoise(NamedTuple):
    """Of the features on one channel's footprint."""

    covariance: np.ndarray
    whitener: np.ndarray


class QuietWindows:
    """Evenly spread windows of the sample, and the channels on which each is free of spikes and of blanks."""

    def __init__(self, sample: Sample, spikes: Troughs, footprints: Footprints, size: int) -> None:
        self._values, self._footprints, self._size = sample.values, footprints, size
        num_rows, num_channels = sample.values.shape
        count = min(max((1 << 19) // num_channels, _MIN_WINDOWS), _MAX_WINDOWS, num_rows // 4)
        starts = np.linspace(0, num_rows - size, count if num_rows > 2 * size else 0).astype(np.int64)
        self._starts = starts = starts[sample.is_inside(starts + size // 2, size // 2 + 1)]

        spikes_in_reach = np.zeros((num_channels, len(starts) + 1), dtype=np.int32)
        is_member = np.arange(MAX_CHANNELS) < footprints.sizes[spikes.channels, None]
        members = footprints.channels[spikes.channels][is_member]
        for shift, change in ((-size - size // 2, 1), (size, -1)):
            places = np.repeat(np.searchsorted(starts, spikes.rows + shift), is_member.sum(axis=1))
            np.add.at(spikes_in_reach, (members, places), np.int32(change))
        glimpses = sample.values[np.linspace(0, size - 1, 6).astype(int)[:, None] + starts]
        self._is_live = np.ascontiguousarray(np.ptp(glimpses, axis=0).T > _BLANK_RANGE)
        self._is_quiet = self._is_live & (np.cumsum(spikes_in_reach, axis=1)[:, :-1] == 0)

    def temporal_covariance(self) -> np.ndarray:
        """Of one channel's window, pooled over the channels."""
        has_enough = self._is_quiet.sum() >= _WINDOWS_PER_VALUE * self._size
        channels, windows = np.nonzero(self._is_quiet if has_enough else self._is_live)
        if len(windows) < self._size:
            return 4 * np.eye(self._size)  # a guess on the safe side: band-passed noise is denser than white
        chosen = slice(None, None, len(windows) // _MAX_WINDOWS + 1)
        cut = sliding_window_view(self._values, self._size, axis=0)[self._starts[windows[chosen]], channels[chosen]]
        cut = _without_outliers(cut).astype(np.float64)
        return cut.T @ cut / len(cut)

    def feature_noises(self, basis: np.ndarray) -> list[FeatureNoise]:
        """One for each channel."""
        by_channel = np.empty((self._values.shape[1], len(self._starts), NUM_FEATURES), dtype=np.float32)
        for number, start in enumerate(self._starts):
            by_channel[:, number] = self._values[start : start + self._size].T @ basis
        return [self._feature_noise(by_channel, channel) for channel in range(len(by_channel))]

    def _feature_noise(self, by_channel: np.ndarray, channel: int) -> FeatureNoise:
        members = self._footprints.channels[channel, : self._footprints.sizes[channel]]
        size = len(members) * NUM_FEATURES
        has_enough = self._is_quiet[channel].sum() >= _WINDOWS_PER_VALUE * size
        is_used = (self._is_quiet if has_enough else self._is_live)[channel]
        places = np.flatnonzero(is_used)[:, None] + members * len(is_used)
        noise = _without_outliers(by_channel.reshape(-1, NUM_FEATURES).take(places, axis=0).reshape(-1, size))
        # The basis makes one channel's noise about white, which is the best guess where windows are scarce.
        num_guessed = 2 * size if len(noise) < _WINDOWS_PER_VALUE * size else 0
        count = len(noise) + num_guessed
        # A filter fitted to these windows is a little quieter on them than on others.
        covariance = (noise.T @ noise + num_guessed * np.eye(size)) * ((1 + size / count) / count)
        return FeatureNoise(covariance, whitening_matrix(covariance))


def _without_outliers(windows: np.ndarray) -> np.ndarray:
    """Drop the windows, such as artefacts, that hold far more power than most."""
    if len(windows) == 0:
        return windows
    powers = np.einsum("ij,ij->i", windows, windows)
    median = np.partition(powers, len(powers) // 2)[len(powers) // 2]
    is_usual = powers <= (4 + 32 / windows.shape[1]) * median
    return windows if is_usual.all() else windows.compress(is_usual, axis=0)
