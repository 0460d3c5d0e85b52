"""Resampling between the signal's rate and the output rate, at any ratio, by windowed-sinc interpolation.

SciPy's resamplers need the whole signal and a ratio of small integers. Here each output depends only on its position,
so a stream and a lazy Recording give the same values however they are split into chunks. Beyond its ends, a signal
repeats its first and last value.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecordingSegment

from .._core.compiling import kernel
from .._core.simd.lanes import LANES, broadcast, load_masked, store_masked

_ZERO_CROSSINGS = 8  # The sinc is truncated after this many on each side.
_KAISER_BETA = 7.0  # With this window, errors stay below -70 dB up to 0.7 times the Nyquist frequency.
_NUM_PHASES = 4096  # Positions between two inputs are rounded to this many fractions, which adds a smaller error.
_VALUES_PER_TILE = 2**18


class Interpolator:
    """Computes output ``j`` as the signal at input position ``j * stride``.

    With ``low_pass`` and a stride above 1, the sinc is widened by the stride, which prevents aliasing.
    """

    def __init__(self, stride: float, num_inputs: int, *, low_pass: bool = False) -> None:
        self.stride, self.num_inputs = stride, num_inputs
        self._widening = max(stride, 1.0) if low_pass else 1.0
        self.half_width = math.ceil(_ZERO_CROSSINGS * self._widening) + 1

    def inputs_for(self, outputs: range) -> range:
        """Return the inputs that ``outputs`` depend on. The range is never empty."""
        first = min(max(math.floor(outputs.start * self.stride) - self.half_width, 0), self.num_inputs - 1)
        return range(first, min(max(math.ceil((outputs.stop - 1) * self.stride) + self.half_width, 1), self.num_inputs))

    def __call__(self, values: np.ndarray, first_input: int, outputs: range) -> np.ndarray:
        """Return ``outputs``. The float64 rows of ``values`` start at ``first_input`` and cover `inputs_for` them."""
        out = np.empty((len(outputs), values.shape[1]))
        weights = _sinc_table(self._widening)
        _interpolate(values, first_input, outputs.start, self.stride, weights, self._widening == 1, out)
        return out


class ResamplingStream:
    """Applies an `Interpolator` to a signal that arrives in chunks."""

    def __init__(self, interpolator: Interpolator, outputs: range, width: int) -> None:
        self._interpolator, self._outputs = interpolator, outputs
        self._kept, self._first_kept = np.zeros((0, width)), 0

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """Return all further outputs that can be computed from the inputs so far."""
        interpolator, (start, stop) = self._interpolator, (self._outputs.start, self._outputs.stop)
        values = np.concatenate([self._kept, chunk])
        num_inputs = self._first_kept + len(values)
        if not len(values):
            return values
        ready = math.floor((num_inputs - interpolator.half_width) / interpolator.stride)
        ready = stop if num_inputs == interpolator.num_inputs else min(max(ready, start), stop)
        out = interpolator(values, self._first_kept, range(start, ready))
        self._outputs = range(ready, stop)
        first_kept = min(interpolator.inputs_for(self._outputs).start, num_inputs)
        self._kept, self._first_kept = values[first_kept - self._first_kept :], first_kept
        return out


class ResampledSegment(BaseRecordingSegment):
    """A lazy segment that interpolates ``gains * parent + offsets`` at multiples of ``stride`` samples."""

    def __init__(
        self,
        parent: BaseRecordingSegment,
        *,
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
def _sinc_table(widening: float) -> np.ndarray:
    """Return the weights of the inputs around a position, with shape (phases, inputs). Each row sums to 1."""
    half_width, num_phases = math.ceil(_ZERO_CROSSINGS * widening), math.ceil(_NUM_PHASES / widening)
    distances = (np.arange(1 - half_width, half_width + 1) - np.arange(num_phases)[:, None] / num_phases) / widening
    weights = np.sinc(distances) * np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (distances / _ZERO_CROSSINGS) ** 2, 0)))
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
    """Fill ``out``. With ``keeps_inputs``, an output that coincides with an input is an exact copy of it."""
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
