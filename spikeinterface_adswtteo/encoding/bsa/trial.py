"""Trying BSA's parameters on excerpts of the signal."""

import math
from typing import NamedTuple

import numpy as np

from ..._core.simd.lanes import LANES
from ..resampling import Interpolator
from ..source.excerpts import EXCERPT_STEPS
from ..source.input_signal import Source
from .arrays import BsaParameters, BsaStream
from .fit import NUM_SUMS, fit_decoder, fitted_steps
from .kernels import add_moments
from .streams import pedestal_of

_MAX_EXCERPT_SAMPLES = 2**15  # on a fast clock, so that a search takes about a second
_MAX_EXCERPT_STEPS = 2**18  # on a slow one: 32 MiB in all
_MAX_DIGITAL_LEVELS, _MAX_DIGITAL_CHANGES = 16, 0.2  # a trigger or a line of event codes holds few values, and long


class Outcome(NamedTuple):
    """The SNR of each channel tried, which is NaN for a constant one, and the spikes a channel gets in a step."""

    snr_db: np.ndarray
    spikes_per_step: float


class Trial:
    """Excerpts of ``wanted`` channels, on a clock of ``ratio`` samples a step: 1 where the signal is not resampled."""

    def __init__(self, signal: Source, wanted: np.ndarray, ratio: float, num_taps: int | None) -> None:
        size = np.clip(EXCERPT_STEPS, EXCERPT_STEPS / ratio, _MAX_EXCERPT_SAMPLES / ratio)
        size = max(min(size, _MAX_EXCERPT_STEPS), 4 * (num_taps or 0) / ratio)
        excerpts, channels = signal.excerpts(wanted, math.ceil(size))
        self._ratio, self._is_range_given = ratio, signal.is_range_given
        scaled = np.zeros((len(excerpts), LANES))
        scaled[:, : len(channels)] = signal.scale(excerpts, channels)
        self.channels, groups = np.unique(channels, return_inverse=True)
        self._membership = np.zeros((LANES, len(self.channels)))
        self._membership[np.arange(len(groups)), groups] = 1
        self.is_digital = np.array([_is_digital(excerpts[:, channels == channel]) for channel in self.channels])

        self.num_samples = math.ceil(len(scaled) * ratio)
        self._input = np.clip(scaled, 0, 1)
        if ratio != 1:
            self._input = Interpolator(1 / ratio, len(scaled), low_pass=True)(self._input, 0, range(self.num_samples))
        # On a slow clock, about one step a sample tells the error as well as all of them.
        skip = max(int(1 / ratio), 1)
        self._scored, self._to_scored = scaled[::skip].copy(), Interpolator(ratio * skip, self.num_samples)

    def run(self, parameters: BsaParameters) -> Outcome:
        stream = BsaStream(LANES, *parameters)
        spikes, settled = stream.push(self._input + pedestal_of(parameters.taps) if self._ratio != 1 else self._input)
        decoded = np.concatenate([settled, stream.pending])
        np.subtract(self._input, decoded, out=decoded)
        rows = fitted_steps(len(self._scored))
        if self._ratio != 1:
            # The whole signal will have a lead-in and a tail, which an excerpt lacks.
            edge = math.ceil(2 * len(parameters.taps) / self._to_scored.stride)
            rows = fitted_steps(len(self._scored), max(edge, len(self._scored) // 20))
            decoded = self._to_scored(decoded, 0, range(len(self._scored)))
        sums = np.zeros((NUM_SUMS, LANES))
        add_moments(self._scored[rows.start : rows.stop], decoded[rows.start : rows.stop], False, sums)
        snr_db = fit_decoder(sums @ self._membership, self._is_range_given).snr_db
        num_excerpts = int(self._membership.sum())
        density = np.count_nonzero(spikes[:, :num_excerpts]) / max(len(spikes), 1) / num_excerpts
        return Outcome(snr_db, density * self._ratio)


def _is_digital(excerpts: np.ndarray) -> bool:
    """A filter of two taps copies such a channel exactly, and suits no other."""
    num_changes = np.count_nonzero(np.diff(excerpts, axis=0))
    return (
        0 < int(num_changes) < _MAX_DIGITAL_CHANGES * excerpts.size and len(np.unique(excerpts)) <= _MAX_DIGITAL_LEVELS
    )
