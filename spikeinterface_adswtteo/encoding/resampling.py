"""Moving a signal between its own steps and the clock of its spikes, at any ratio, by windowed-sinc interpolation.

SciPy's resamplers take a whole signal and a ratio of small integers. Here an output depends on its position alone,
so a stream and a lazy Recording give the same values however they are cut. Beyond its ends a signal holds its value.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecordingSegment

from .._core.compiling import kernel
from .._core.simd.lanes import LANES, broadcast, load_masked, store_masked

_REACH = 8  # zero crossings of the sinc on each side
_KAISER_BETA = 7.0  # with that reach, errors stay below -70 dB up to 0.7 of the Nyquist frequency
_NUM_PHASES = 4096  # positions between two inputs. Rounding to one of them errs by less.
_VALUES_PER_TILE = 2**18


class Interpolator:
    """Gives output ``j`` as the value at input ``j * stride``. With ``low_pass``, a stride above 1 does not alias."""

    def __init__(self, stride: float, num_inputs: int, *, low_pass: bool = False) -> None:
        self.stride, self.num_inputs = stride, num_inputs
        self._dilation = max(stride, 1.0) if low_pass else 1.0
        self.reach = math.ceil(_REACH * self._dilation) + 1

    def inputs_for(self, outputs: range) -> range:
        """The inputs that ``outputs`` depend on: at least one."""
        first = min(max(math.floor(outputs.start * self.stride) - self.reach, 0), self.num_inputs - 1)
        return range(first, min(max(math.ceil((outputs.stop - 1) * self.stride) + self.reach, 1), self.num_inputs))

    def __call__(self, values: np.ndarray, first_input: int, outputs: range) -> np.ndarray:
        """Return ``outputs`` from float64 rows that start at ``first_input`` and hold `inputs_for` them."""
        out = np.empty((len(outputs), values.shape[1]))
        weights = _sinc_table(self._dilation)
        _interpolate(values, first_input, outputs.start, self.stride, weights, self._dilation == 1, out)
        return out


class ResamplingStream:
    """Applies an `Interpolator` to a signal that arrives in chunks."""

    def __init__(self, interpolator: Interpolator, outputs: range, width: int) -> None:
        self._interpolator, self._outputs = interpolator, outputs
        self._kept, self._first_kept = np.zeros((0, width)), 0

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """Return the next outputs, as many as the inputs so far decide."""
        interpolator, (start, stop) = self._interpolator, (self._outputs.start, self._outputs.stop)
        values = np.concatenate([self._kept, chunk])
        num_inputs = self._first_kept + len(values)
        if not len(values):
            return values
        ready = math.floor((num_inputs - interpolator.reach) / interpolator.stride)
        ready = stop if num_inputs == interpolator.num_inputs else min(max(ready, start), stop)
        out = interpolator(values, self._first_kept, range(start, ready))
        self._outputs = range(ready, stop)
        first_kept = min(interpolator.inputs_for(self._outputs).start, num_inputs)
        self._kept, self._first_kept = values[first_kept - self._first_kept :], first_kept
        return out


class ResampledSegment(BaseRecordingSegment):
    """``gains * parent + offsets`` at every ``stride``-th sample of a float64 segment."""

    def __init__(
        self,
        parent: BaseRecordingSegment,
        num_samples: int,
        stride: float,
        gains: np.ndarray,
        offsets: np.ndarray,
        dtype: Any,
        **time_kwargs: float,
    ) -> None:
        super().__init__(**time_kwargs)
        self._parent, self._interpolator = parent, Interpolator(stride, parent.get_num_samples())
        self._num_samples, self._gains, self._offsets, self._dtype = num_samples, gains, offsets, dtype

    def get_num_samples(self) -> int:
        return self._num_samples

    def get_traces(
        self, start_frame: int | None = None, end_frame: int | None = None, channel_indices: Any = None
    ) -> np.ndarray:
        start = start_frame or 0
        stop = self._num_samples if end_frame is None else end_frame
        wanted = np.arange(len(self._gains))[slice(None) if channel_indices is None else channel_indices]
        traces = np.empty((max(stop - start, 0), len(wanted)), dtype=self._dtype)
        tile_size = math.ceil(max(_VALUES_PER_TILE / max(len(wanted), 1), 1024) / max(self._interpolator.stride, 1))
        for first in range(start, stop, tile_size):
            outputs = range(first, min(first + tile_size, stop))
            inputs = self._interpolator.inputs_for(outputs)
            values = self._interpolator(
                self._parent.get_traces(inputs.start, inputs.stop, wanted), inputs.start, outputs
            )
            traces[first - start : outputs.stop - start] = values * self._gains[wanted] + self._offsets[wanted]
        return traces


@lru_cache(maxsize=4)
def _sinc_table(dilation: float) -> np.ndarray:
    """The weights of the inputs around a position, with a row for each phase. Each row sums to 1."""
    reach, num_phases = math.ceil(_REACH * dilation), math.ceil(_NUM_PHASES / dilation)
    distances = (np.arange(1 - reach, reach + 1) - np.arange(num_phases)[:, None] / num_phases) / dilation
    weights = np.sinc(distances) * np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (distances / _REACH) ** 2, 0)))
    return weights / weights.sum(axis=1, keepdims=True)


@kernel
def _interpolate(
    values: np.ndarray,
    first_input: int,
    first_output: int,
    stride: float,
    weights: np.ndarray,
    keeps_inputs: bool,
    out: np.ndarray,
) -> None:
    num_phases, num_weights = weights.shape
    last = len(values) - 1
    for row in range(len(out)):
        nearest, phase = divmod(math.floor((first_output + row) * stride * num_phases + 0.5), num_phases)
        nearest -= first_input
        first = nearest + 1 - num_weights // 2
        for column in range(0, out.shape[1], LANES):
            if keeps_inputs and phase == 0:
                total = load_masked(values, min(max(nearest, 0), last), column)
            else:
                total = broadcast(0.0)
                for tap in range(num_weights):
                    value = load_masked(values, min(max(first + tap, 0), last), column)
                    total = total + value * broadcast(weights[phase, tap])
            store_masked(out, row, column, total)
