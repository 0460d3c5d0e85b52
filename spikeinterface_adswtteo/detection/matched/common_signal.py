"""Signals that distant channels share, and that no neuron can therefore have made: common noise and stimulus pulses.

A neuron's signal falls off with distance, and a shared signal does not. `is_shared` is the one test for that. Where the
channels are too few or too close together to tell, the signal is kept.
"""

from typing import NamedTuple

import numpy as np

from ..._signal.reference import common_signal
from .block_kernels import add_clipped

_MIN_REFERENCE_CHANNELS = 16  # Subtracting the median of fewer channels would add over 10% to their noise power.
_MIN_DISTANCE_UM = 100.0  # On nearer channels, a neuron's signal may be as large as on its main channel.
_MAX_DECAY_UM = 300.0  # No neuron's signal falls off more slowly than exp(-distance / this).
_MAX_SPIKE_CHANNELS = 4  # Where distances are unknown or huge, a spike may still appear on this many, as on a tetrode.
_MAX_SAMPLED_CHANNELS = 64  # This many channels are enough to estimate what all of them share.
# The agreement is the root mean square of the channels' average, each clipped at one noise level.
# Independent noise reaches 0.35 on 16 channels,
# common noise of one noise level gives 0.5, and a pulse gives 1.
_CHANCE_AGREEMENT = 0.4
_MIN_EVIDENCE = 0.5  # The agreement above chance must sum to this over a block's windows. A network burst stays below.
_MAX_GAIN = 2.0  # A channel loses at most this multiple of the median, so that a large local spike survives.
_MIN_PULSE_HEIGHT = 20.0  # noise levels. Smaller common signals leave nothing behind once they have been subtracted.


class ChannelSet(NamedTuple):
    """Live channels that share their artefacts."""

    channels: np.ndarray
    locations_um: np.ndarray | None  # (channels of the set, axes)
    noise_levels: np.ndarray  # (channels of the set,). They turn a block's values into the traces' raw units.


def find_channel_sets(
    noise_levels: np.ndarray, groups: np.ndarray, locations_um: np.ndarray | None
) -> list[ChannelSet]:
    """Make a set of each large group, such as a probe or a well, and one more of all small ones, such as tetrodes."""
    is_live = noise_levels > 0
    is_large = np.bincount(groups, weights=is_live)[groups] >= _MIN_REFERENCE_CHANNELS
    labels = np.where(is_large, groups, -1)
    members = [np.flatnonzero(is_live & (labels == label)) for label in np.unique(labels[is_live])]
    return [
        ChannelSet(channels, None if locations_um is None else locations_um[channels], noise_levels[channels])
        for channels in members
    ]


def is_shared(amplitudes: np.ndarray, channel_set: ChannelSet) -> np.ndarray:
    """Return for each row of ``amplitudes``, shaped (signals, channels), whether it reaches further than a neuron's.

    A neuron's amplitude at the distance ``d`` from its peak is at most ``peak * max(exp(-d / 300 um), 4 / channels)``.
    The second term covers the inverted copy that an average reference puts on every channel. The signal is shared if
    it exceeds that bound on most of the distant channels.
    """
    amplitudes, num_channels = np.abs(amplitudes) * channel_set.noise_levels, len(channel_set.channels)
    peaks = amplitudes.argmax(axis=1)[:, None]
    if channel_set.locations_um is None:
        distances_um = np.where(np.arange(num_channels) == peaks, 0, np.inf)
    else:
        distances_um = np.linalg.norm(channel_set.locations_um - channel_set.locations_um[peaks], axis=2)
    shares = np.maximum(np.exp(-distances_um / _MAX_DECAY_UM), _MAX_SPIKE_CHANNELS / num_channels)
    is_distant = distances_um >= _MIN_DISTANCE_UM
    is_too_large = is_distant & (amplitudes > shares * amplitudes.max(axis=1, keepdims=True))
    return 2 * np.count_nonzero(is_too_large, axis=1) > np.count_nonzero(is_distant, axis=1)


def find_pulses(values: np.ndarray, heights: np.ndarray, window_size: int, channel_set: ChannelSet) -> np.ndarray:
    """Return a mask of the windows whose largest sample is a shared signal that is very large on most channels.

    ``values`` start with the first window, and ``heights`` are shaped (channels, windows).
    """
    channels = channel_set.channels
    is_pulse = 2 * np.count_nonzero((heights > _MIN_PULSE_HEIGHT)[channels], axis=0) > len(channels)
    for window in np.flatnonzero(is_pulse):
        samples = values[channels, window * window_size : (window + 1) * window_size]
        is_pulse[window] = is_shared(samples.T[[np.abs(samples).max(axis=0).argmax()]], channel_set)[0]
    return is_pulse


def remove_common_noise(
    values: np.ndarray, start: int, window_size: int, is_artefact: np.ndarray, channel_set: ChannelSet
) -> np.ndarray:
    """Regress the median across channels out of each channel, if the channels share a signal that is no neuron's.

    Each channel loses ``gain * median``, with ``gain = <x, median> / <median, median>`` over the windows in which the
    signal is shared. The windows start at column ``start``, and the fit leaves out those with an artefact.
    Return the largest absolute value of the median in each window, or zeros if nothing was removed.
    """
    channels, nothing = channel_set.channels, np.zeros(is_artefact.shape[1])
    if len(channels) < _MIN_REFERENCE_CHANNELS:
        return nothing
    sampled = channels[:: max(len(channels) // _MAX_SAMPLED_CHANNELS, 1)].copy()
    sums = np.zeros((1, len(nothing) * window_size), np.float32)
    add_clipped(values, sampled, start, sums)
    evidence = np.sqrt(np.square(sums / len(sampled)).reshape(-1, window_size).mean(axis=1)) - _CHANCE_AGREEMENT
    evidence[is_artefact[channels].any(axis=0) | (evidence < 0)] = 0
    if evidence.sum() < _MIN_EVIDENCE:
        return nothing

    traces = values[:, start : start + sums.size]
    median = common_signal(traces[channels[:: max(len(channels) // (2 * _MAX_SAMPLED_CHANNELS), 1)]].T)
    # einsum is used because the sums of a BLAS product depend on its number of threads.
    by_window = median.reshape(-1, window_size)
    products = np.einsum("cwt,wt->wc", traces.reshape(len(traces), -1, window_size), by_window)[:, channels]
    # Each window is tested on its own, because the spikes of several neurons together may look like a shared signal.
    agreeing = np.flatnonzero(evidence)
    fitted = agreeing[is_shared(products[agreeing], channel_set)]
    if evidence[fitted].sum() < max(_MIN_EVIDENCE, evidence.sum() / 2):
        return nothing
    gains = products[fitted].sum(axis=0) / max(np.square(by_window[fitted]).sum(), 1e-6)
    for channel, gain in zip(channels, np.clip(gains, -_MAX_GAIN, _MAX_GAIN), strict=True):
        traces[channel] -= gain * median
    return np.abs(by_window).max(axis=1)
