"""Turning an array of trials into a Recording with one segment for each trial."""

import warnings
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording

from ..._core.checks import check_number
from ..._core.wording import SignalWarning, option
from ..._signal.sampling import spread_indices
from ..checks import as_real_array

_NUM_TRIALS_CHECKED = 16
# Neighbouring channels rarely differ this much less than neighbouring samples do, in mean squared difference.
_SWAPPED_AXES_RATIO = 0.5


def is_trials(source: Any) -> bool:
    """Return whether an encoder's source is an array or a list, as opposed to a Recording or a Sorting."""
    return isinstance(source, list | tuple) or hasattr(source, "__array__")


def recording_of_trials(source: Any, source_frequency: float | None) -> BaseRecording:
    """Wrap an array of shape (trials, samples, channels), or a list of 2-D arrays, without copying the values."""
    if isinstance(source, list | tuple):
        trials = [as_real_array("Each trial", trial) for trial in source]
        shapes = {trial.shape for trial in trials}
        if any(len(shape) != 2 for shape in shapes) or len({shape[1] for shape in shapes}) > 1:
            raise ValueError(
                "Every trial in the list must have shape (samples, channels), with the same number of channels. "
                f"The list has the shapes {', '.join(map(str, sorted(shapes)[:4]))}."
            )
        if len(dtypes := {trial.dtype for trial in trials}) > 1:
            trials = [trial.astype(np.result_type(*dtypes)) for trial in trials]
    else:
        array = as_real_array("source", source)
        if array.ndim != 3:
            raise TypeError(
                f"An array of trials must have shape (trials, samples, channels), got {type(source).__name__} of shape "
                f"{array.shape}. For trials of one channel, pass array[:, :, None]. For one continuous signal, pass "
                "spikeinterface.NumpyRecording(array, sampling_frequency)."
            )
        trials = list(array)
    if not trials:
        raise ValueError("The source is empty: it has no trials.")
    if source_frequency is None:
        raise ValueError(
            f"The sampling rate of the trials is unknown. Give it in Hz with {option('source_frequency')}. "
            f"({option('sampling_frequency')} is the sampling rate of the spikes.)"
        )
    recording = NumpyRecording(trials, check_number(option("source_frequency"), source_frequency, above=0))
    _warn_if_axes_are_swapped(trials)
    return recording


def _warn_if_axes_are_swapped(trials: list[np.ndarray]) -> None:
    """MNE and Braindecode hold epochs as (trials, channels, samples), which would be encoded as nonsense."""
    num_samples, num_channels = trials[0].shape
    if not 1 < num_samples < num_channels:
        return
    checked = [trials[index].astype(float) for index in spread_indices(len(trials), _NUM_TRIALS_CHECKED)]
    with np.errstate(invalid="ignore"):  # Values that are not finite get their own error later.
        along_samples, along_channels = (
            np.mean(np.concatenate([np.diff(trial, axis=axis) for trial in checked]) ** 2) for axis in (0, 1)
        )
    if along_channels < _SWAPPED_AXES_RATIO * along_samples:
        warnings.warn(
            f"The trials were read as {num_samples} samples of {num_channels} channels, but they are smoother along "
            "the last axis. If their shape is (trials, channels, samples), as in MNE, use trials.transpose(0, 2, 1).",
            SignalWarning,
            stacklevel=5,
        )
