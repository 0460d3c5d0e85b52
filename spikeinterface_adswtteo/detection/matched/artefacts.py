"""The stretches of a block in which no peaks are given: saturation, stimulus pulses and loud epochs.

All masks are shaped (channels, windows), and all values are in units of each channel's usual noise level.
"""

from typing import TYPE_CHECKING

import numpy as np

from .block_kernels import MAX_NOISE_CHANGE, Windows
from .common_signal import ChannelSet

if TYPE_CHECKING:
    from .blocks import Block

_MAX_SPIKE_HEIGHT = 300.0  # noise levels. That is 3 mV at a noise of 10 uV, and extracellular spikes end near 1 mV.
_MIN_LOUD_WINDOWS = 10  # A loud epoch lasts this many windows in a row, which is longer than any spike.
_RINGING_LEVEL = 3.0  # An artefact lasts until the trace is back below this many noise levels.
_MIN_RINGING_SHARE = 1 / 8  # An artefact that covered most channels covers all, while this share of them still ring.
_FAINT_RINGING_WINDOWS = 3  # Ringing below that level takes one more period of a high-pass filter at 300 Hz to fade.


def find_saturation(windows: Windows) -> np.ndarray:
    """Mark the windows that are larger than any spike, or that are flat far from zero, as at an amplifier's limit."""
    return (windows.heights > _MAX_SPIKE_HEIGHT) | (windows.flat_heights > MAX_NOISE_CHANGE)


def find_ringing(powers: np.ndarray, noise_levels: np.ndarray) -> np.ndarray:
    """Mark the windows that are loud enough to be the continuation of an artefact."""
    return powers > np.minimum(_RINGING_LEVEL * noise_levels[:, None], MAX_NOISE_CHANGE) ** 2


def find_loud_epochs(residual_powers: np.ndarray, block: "Block") -> np.ndarray:
    """Mark the block's artefacts, and the long loud stretches of which spikes explain less than half of the power."""
    from scipy.ndimage import minimum_filter1d, uniform_filter1d

    if np.count_nonzero(residual_powers > MAX_NOISE_CHANGE**2 / 2, axis=1).max() < _MIN_LOUD_WINDOWS // 2:
        return block.is_left_out
    powers = block.windows.powers
    is_loud = minimum_filter1d(powers, _MIN_LOUD_WINDOWS, mode="constant") > MAX_NOISE_CHANGE**2
    is_unexplained = uniform_filter1d(residual_powers - powers / 2, _MIN_LOUD_WINDOWS) > 0
    epochs = extend(is_loud & is_unexplained, find_ringing(powers, block.noise_levels), block.channel_sets)
    return block.is_left_out | epochs


def may_ring(is_left_out: np.ndarray, channels: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return for each place whether an artefact or an end of the traces is near enough for a filter to ring there."""
    around = windows[:, None] + np.arange(-_FAINT_RINGING_WINDOWS, _FAINT_RINGING_WINDOWS + 1)
    inside = np.clip(around, 0, is_left_out.shape[1] - 1)
    return np.any((around != inside) | is_left_out[channels[:, None], inside], axis=1)


def extend(is_artefact: np.ndarray, is_ringing: np.ndarray, channel_sets: list[ChannelSet]) -> np.ndarray:
    """Extend the artefacts in time through their ringing, and to all channels of a set where they cover most."""
    if not is_artefact.any():
        return is_artefact
    extended = np.zeros_like(is_artefact)
    for channels, *_ in channel_sets:
        on_each = _extend_in_time(is_artefact[channels], is_ringing[channels])
        share = on_each.mean(axis=0)
        extended[channels] = on_each | _extend_in_time(share[None] > 0.5, share >= _MIN_RINGING_SHARE, bridges=False)
    return extended


def _extend_in_time(is_artefact: np.ndarray, is_ringing: np.ndarray, bridges: bool = True) -> np.ndarray:
    from scipy.ndimage import binary_dilation, binary_propagation

    in_time = np.ones((1, 3), bool)
    # The dilation bridges the window or two in which the ringing passes through zero.
    allowed = binary_dilation(is_artefact | is_ringing, in_time) if bridges else is_artefact | is_ringing
    return binary_propagation(is_artefact, in_time, mask=allowed)
