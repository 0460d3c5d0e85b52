"""Checks of the user's noise levels, and warnings about traces that detection cannot take at face value."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.wording import SignalWarning, list_ids
from .noise import MAX_NOISE_RATIO, Baseline, Survey
from .sampling import row_quantiles

_MAX_ESTIMATOR_RATIO = 1.2  # Two estimates of the same noise agree this well.
_MAX_SINGLE_NOISE_RATIO = 10.0  # A few channels may be this far off, as long as most are not.
_MAX_NOISE_CHANGE = 1.4  # A threshold of 4 noise levels then acts as 3.4 at one time and as 4.7 at another.
# Dense firing alone changes a few channels of a large probe by 1.5, so a change on so few must be larger.
_RARE_SHARE, _MAX_RARE_NOISE_CHANGE = 0.03, 1.7
MIN_SAMPLING_FREQUENCY = 4000.0  # Slower sampling misses a trough of 0.3 ms. LFP streams have 2.5 kHz or less.


def check_spike_band(sampling_frequency: float) -> None:
    if sampling_frequency < MIN_SAMPLING_FREQUENCY:
        raise ValueError(
            f"The recording has a sampling_frequency of {sampling_frequency:g} Hz, which is too slow to hold spikes. "
            f"Detection needs at least {MIN_SAMPLING_FREQUENCY:g} Hz. If this is an LFP stream, choose the wide-band "
            "one."
        )


def check_noise_levels(noise_levels: Any, num_channels: int) -> np.ndarray | None:
    """Return one level for each channel. NaN, which other estimators may give, stands for our own estimate."""
    if noise_levels is None:
        return None
    advice = f"noise_levels must be one number, or one for each of the {num_channels} channels"
    try:
        levels = np.asarray(noise_levels)
    except ValueError:
        raise ValueError(f"{advice}.") from None
    if levels.dtype.kind not in "iuf" or levels.shape not in ((), (num_channels,)):
        raise ValueError(f"{advice}, got {levels.dtype} values of shape {levels.shape}.")
    if np.any(levels < 0) or np.isinf(levels).any() or (num_channels and not np.any(levels > 0)):
        raise ValueError("noise_levels must be positive and finite. Leave them out to have them estimated.")
    return np.full(num_channels, levels, dtype=np.float64)


def in_raw_units(given_levels: np.ndarray, survey: Survey, gains: np.ndarray) -> np.ndarray:
    """Convert levels that are plainly in microvolts, which is the default of SpikeInterface's ``get_noise_levels``."""
    comparable = (survey.noise_levels > 0) & (given_levels > 0) & (gains != 0)
    if not comparable.any():
        return given_levels
    ratios = given_levels[comparable] / survey.noise_levels[comparable]
    error_if_raw, error_if_uV = np.median(np.abs(np.log([ratios, ratios / np.abs(gains[comparable])])), axis=1)
    if error_if_uV < np.log(_MAX_ESTIMATOR_RATIO) < error_if_raw:
        return given_levels / np.where(gains != 0, np.abs(gains), 1)
    return given_levels


def find_concerns(survey: Survey, given_levels: np.ndarray | None, channel_ids: Sequence[Any]) -> list[str]:
    """Return a message for each thing that the user should know, apart from samples that are not finite."""
    ids = np.asarray(channel_ids)
    concerns = []
    is_off = choose_baseline(survey, given_levels).noise_levels == 0
    if is_off.any():
        concerns.append(f"No spikes are detected on flat channels, whose noise level is zero: {list_ids(ids[is_off])}.")
    is_flat = (survey.noise_levels == 0) & ~is_off
    if is_flat.any():
        concerns.append(f"The given noise_levels are used on channels that look flat: {list_ids(ids[is_flat])}.")
    if given_levels is not None:
        comparable = (survey.noise_levels > 0) & (given_levels > 0)
        ratios = given_levels[comparable] / survey.noise_levels[comparable]
        factors = np.maximum(ratios, 1 / ratios)
        is_common = len(factors) > 0 and np.median(factors) > MAX_NOISE_RATIO
        is_far = factors > (MAX_NOISE_RATIO if is_common else _MAX_SINGLE_NOISE_RATIO)
        if is_far.any():
            concerns.append(
                f"noise_levels are about {np.median(ratios[is_far]):.2g} times the noise of the traces on channels "
                f"{list_ids(ids[comparable][is_far])}. Unless you mean that, give them in the traces' raw units, or "
                "leave them out."
            )
    return concerns


def find_fixed_level_concerns(survey: Survey, channel_ids: Sequence[Any]) -> list[str]:
    """Return the further warning of "adswtteo", which does not follow the noise."""
    if survey.part_levels.shape[1] < 2:
        return []
    # The median of five parts is used, so that a burst of spikes does not count as a change.
    window = min(5, survey.part_levels.shape[1] // 2)
    (levels,) = row_quantiles(sliding_window_view(survey.part_levels, window, axis=1), 0.5)
    lowest, highest = row_quantiles(levels, 0, 1)
    is_changing = (highest > _MAX_NOISE_CHANGE * lowest) & ~survey.is_wide_band
    if is_changing.mean() < _RARE_SHARE:
        is_changing &= highest > _MAX_RARE_NOISE_CHANGE * lowest
    if not is_changing.any():
        return []
    return [
        f"The noise changes by up to {np.max(highest[is_changing] / lowest[is_changing]):.2g} times on channels "
        f"{list_ids(np.asarray(channel_ids)[is_changing])}. 'adswtteo' has one noise level for each, so it gives "
        "false spikes where the noise is high, and misses spikes where it is low. 'adswtteo_matched' follows "
        "the noise."
    ]


def choose_baseline(survey: Survey, given_levels: np.ndarray | None) -> Baseline:
    if given_levels is None:
        return Baseline(survey.offsets, survey.noise_levels)
    return Baseline(survey.offsets, np.where(np.isnan(given_levels), survey.noise_levels, given_levels))


def describe_not_finite(channel_ids: Sequence[Any]) -> list[str]:
    if len(channel_ids) == 0:
        return []
    return [f"NaN or infinite samples are treated as silence on channels: {list_ids(channel_ids)}."]


def warn_not_finite(channel_ids: Sequence[Any]) -> None:
    warn(*describe_not_finite(channel_ids))


def warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, SignalWarning, stacklevel=3)
