"""What no cell can make: noise that distant channels share, stimulus pulses, saturation and loud epochs."""

from typing import NamedTuple

import numpy as np

from ..._signal.reference import common_signal
from .block_kernels import Windows, add_signs

MAX_NOISE_CHANGE = 8.0  # times the usual level, up or down. Louder stretches are artefacts
_MIN_WIDE_CHANNELS = 16  # the median of fewer adds over 10% to each channel's noise power
_FIELD_UM = 75.0  # from its centre, where a spike has fallen to about a tenth
_AGREEMENT_CHANNELS = 64  # enough to tell whether they move together
_CHANCE_AGREEMENT = 0.4  # noise reaches 0.35 on 16 channels. Common noise of one noise level gives 0.5, and a pulse 1
_MIN_EVIDENCE = 0.5  # agreement beyond that, summed over a block's windows. A network burst stays below
_MAX_GAIN = 2.0  # of a channel on the median. With no limit, a large spike would be fitted as common noise
_PULSE_HEIGHT = 20.0  # noise levels. Lower common noise, such as chewing, leaves nothing behind once it is regressed
_PULSE_SHARE = 0.75  # of the channels: far more than a spike reaches, and some may be out of the pulse's way
_FEWEST_PULSE_CHANNELS = 12  # more cells never fire such spikes in one millisecond, even in a network burst
_LEAST_PULSE_SHARE = 0.25  # on a large array, where a common reference may have cancelled the pulse on the rest
_UNKNOWN_FIELD_CHANNELS = 16  # without locations: on how many a spike may be that large on a Neuropixels probe
_MAX_SPIKE_HEIGHT = 300.0  # noise levels: 3 mV at 10 uV, where extracellular spikes end at about 1 mV
_LOUD_WINDOWS = 10  # in a row, longer than any spike
_RINGING_POWER = 4.0  # twice the noise level: an artefact lasts until the trace is back below this


class ChannelSet(NamedTuple):
    """Live channels that share their artefacts."""

    channels: np.ndarray
    is_wide: bool  # any spike misses most of them, so their median holds none
    is_spread: bool  # no spike is equally large on all of them
    beyond_cells: float  # cells are never very large on this share of them at once


def find_channel_sets(is_live: np.ndarray, groups: np.ndarray, locations_um: np.ndarray | None) -> list[ChannelSet]:
    """Each wide group, such as a probe or a well, is a set. The others, such as tetrodes, are one together."""

    def describe(is_member: np.ndarray) -> ChannelSet:
        channels = np.flatnonzero(is_member)
        size = len(channels)
        if locations_um is None or size < 4:  # four may be a tetrode
            is_wide, is_spread, field_size = size >= _MIN_WIDE_CHANNELS, size > 4, _UNKNOWN_FIELD_CHANNELS
        else:
            places = locations_um[channels]
            distances = np.linalg.norm(places[:: size // 64 + 1, None] - places, axis=2)
            is_wide = size >= _MIN_WIDE_CHANNELS and np.median(distances, axis=1).min() >= _FIELD_UM
            is_spread, field_size = distances.max() >= 1.5 * _FIELD_UM, np.sum(distances <= 2 * _FIELD_UM, 1).max()
        beyond_cells = max((field_size + _FEWEST_PULSE_CHANNELS) / size, _LEAST_PULSE_SHARE) if is_wide else 1.0
        return ChannelSet(channels, bool(is_wide), bool(is_spread), min(_PULSE_SHARE, beyond_cells))

    wide = [one for group in np.unique(groups) if (one := describe(is_live & (groups == group))).is_wide]
    is_rest = is_live.copy()
    for one in wide:
        is_rest[one.channels] = False
    return wide + [describe(is_rest)] * bool(is_rest.any())


def has_common_noise(values: np.ndarray, channels: np.ndarray, columns: slice, window_size: int) -> bool:
    """Whether regressing would help. Where the channels share only spikes, it would bend them."""
    some = channels[:: max(len(channels) // _AGREEMENT_CHANNELS, 1)].copy()
    sums = np.zeros((1, columns.stop - columns.start), np.float32)
    add_signs(values, some, columns.start, sums)
    agreements = np.sqrt(np.square(sums / len(some)).reshape(-1, window_size).mean(axis=1))
    return bool(np.maximum(agreements - _CHANCE_AGREEMENT, 0).sum() > _MIN_EVIDENCE)


def remove_common_noise(values: np.ndarray, channels: np.ndarray, is_usable: np.ndarray) -> None:
    """Take from each channel its share of the median across channels, as fitted on the usable samples."""
    median = common_signal(values[channels[:: max(len(channels) // 128, 1)]].T)
    fitted = median * is_usable
    # Not BLAS, whose sums depend on its threads.
    gains = np.einsum("ij,j->i", values, fitted)[channels] / max(np.einsum("i,i", fitted, fitted), 1e-6)
    for channel, gain in zip(channels, np.clip(gains, -_MAX_GAIN, _MAX_GAIN), strict=True):
        values[channel] -= gain * median


def find_pulses(windows: Windows, channel_set: ChannelSet, share: float = _PULSE_SHARE) -> np.ndarray:
    """Return a mask of the windows that are very large on a ``share`` of the channels at once, and of their ringing."""
    is_seed = np.zeros(len(windows.heights), bool)
    if channel_set.is_spread:
        heights = windows.heights.take(channel_set.channels, axis=1)
        least = _PULSE_HEIGHT if channel_set.is_wide else np.maximum(_PULSE_HEIGHT, heights.max(1, keepdims=True) / 2)
        is_seed = np.count_nonzero(heights > least, axis=1) >= share * len(channel_set.channels)
    if not is_seed.any():
        return is_seed
    is_ringing = np.median(windows.powers[:, channel_set.channels], axis=1) > _RINGING_POWER
    return _grow(is_seed[:, None], is_ringing[:, None])[:, 0]


def find_artefacts(
    windows: Windows, levels: np.ndarray, is_pulse: np.ndarray, is_remnant: np.ndarray, channel_sets: list[ChannelSet]
) -> np.ndarray:
    """Return a mask of the windows to leave out, shaped (windows, channels).

    A remnant is what a common reference has left of a pulse. It rings for another time on each channel.
    """
    is_loud = windows.powers > (MAX_NOISE_CHANGE / levels) ** 2
    is_seed = is_remnant | (windows.heights > _MAX_SPIKE_HEIGHT) | (is_loud & windows.is_still)
    if is_loud.any() and is_loud.sum(axis=0, dtype=np.int16).max() >= _LOUD_WINDOWS:
        counts = np.cumsum(is_loud, axis=0, dtype=np.int16)
        is_seed[_LOUD_WINDOWS:] |= counts[_LOUD_WINDOWS:] - counts[:-_LOUD_WINDOWS] == _LOUD_WINDOWS
    if not is_seed.any():
        return is_pulse
    is_left_out = is_pulse | _grow(is_seed, is_loud | (windows.powers > _RINGING_POWER))
    for channels, *_ in channel_sets:
        is_left_out[:, channels] |= is_left_out[:, channels].mean(axis=1, keepdims=True) > 0.5
    return is_left_out


def _grow(is_seed: np.ndarray, is_ringing: np.ndarray) -> np.ndarray:
    """Extend the seeds in time through the ringing, which may pass through zero for a window or two."""
    from scipy.ndimage import binary_dilation, binary_propagation

    in_time = np.ones((3, 1), bool)
    return binary_propagation(is_seed, in_time, mask=binary_dilation(is_seed | is_ringing, in_time))
