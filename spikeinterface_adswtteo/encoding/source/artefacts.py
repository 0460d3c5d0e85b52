"""Telling a rare artefact from the signal's own peaks, so that it does not set the range.

Size alone cannot tell: a burst of EMG is a hundred times its baseline too. An artefact is both far out and rare.
"""

import math

import numpy as np

_BULK_SHARE = 0.95  # of the windows stay below the top of the bulk, and as many above its bottom
# How far beyond the bulk an artefact reaches, in widths of the bulk: about 15 standard deviations of Gaussian noise.
# The farthest peak on 175 channels of real EEG reached 1.7.
_ARTEFACT_REACH = 3.0
_FLANK_REACH = 0.25  # an episode lasts while it is this far out, which Gaussian noise seldom is
_FLANK_S = 0.15  # bridges the zero crossings of an artefact that rings through a 1 Hz high-pass
_MIN_GAIN = 2.0  # clipping must at least halve the range, which gains 6 dB
_MIN_BASELINE = 0.01  # of the bulk. With less, the channel is pulses over silence, and they are all that it holds.


def range_without_artefacts(lows: np.ndarray, highs: np.ndarray, window_s: float) -> np.ndarray:
    """Return (low, high) for each channel, from the extremes of successive windows as (windows, channels)."""
    bounds = np.column_stack([lows.min(axis=0), highs.max(axis=0)]).astype(np.float64)
    rising, falling = np.sort(highs.T.copy()), np.sort(lows.T.copy())[:, ::-1]
    bulk, quartile = (math.ceil(share * (len(lows) - 1)) for share in (_BULK_SHARE, 0.75))
    bottom, top = falling[:, bulk].astype(np.float64), rising[:, bulk].astype(np.float64)
    width = top - bottom
    has_baseline = rising[:, quartile] - falling[:, quartile] > _MIN_BASELINE * width
    is_far = np.maximum(bottom - bounds[:, 0], bounds[:, 1] - top) > _ARTEFACT_REACH * width
    for channel in np.flatnonzero(has_baseline & is_far):
        low, high = lows[:, channel].astype(np.float64), highs[:, channel].astype(np.float64)
        is_kept = ~_find_artefacts(np.maximum(bottom[channel] - low, high - top[channel]) / width[channel], window_s)
        if is_kept.mean() > 0.5 and _MIN_GAIN * (high[is_kept].max() - low[is_kept].min()) < np.ptp(bounds[channel]):
            bounds[channel] = low[is_kept].min(), high[is_kept].max()
    return bounds


def _find_artefacts(reach: np.ndarray, window_s: float) -> np.ndarray:
    """Mark the windows of rare, far episodes. ``reach`` is how far each window leaves the bulk, in widths of it."""
    flank = min(math.ceil(_FLANK_S / window_s), len(reach) // 100 + 1)
    is_out = np.convolve(reach > _FLANK_REACH, np.ones(2 * flank + 1), "same") > 0
    episodes = np.cumsum(np.diff(is_out, prepend=False) & is_out) * is_out  # numbered from 1
    heights = np.zeros(episodes.max() + 1)
    np.maximum.at(heights, episodes[is_out], reach[is_out])
    # What recurs more often than artefacts do is signal, and an artefact must then stand far above that too.
    num_rare = _most_artefacts(len(reach) * window_s)
    recurring = np.sort(heights)[::-1][min(num_rare, len(heights) - 1)]
    return heights[episodes] > _ARTEFACT_REACH * max(recurring, 1.0)


def _most_artefacts(duration_s: float) -> int:
    """Three a minute, and a few in a short recording. Heartbeats, contractions and stimuli come more often."""
    return int(max(duration_s / 20, np.clip(duration_s / 4, 2, 8)))
