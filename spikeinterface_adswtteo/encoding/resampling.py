"""Resampling between the signal's rate and the output rate, at any ratio, by windowed-sinc interpolation.

SciPy's resamplers need the whole signal and a ratio of small integers. Here each output depends only on its position,
so a stream and a lazy Recording give the same values however they are split into chunks. Beyond its ends, a signal
repeats its first and last value.
"""

import math
from functools import lru_cache

import numpy as np

from .._core.compiling import kernel
from .._core.simd import LANES, broadcast, load_masked, store_masked

_ZERO_CROSSINGS = 8  # The sinc is truncated after this many on each side.
_KAISER_BETA = 7.0  # With this window, errors stay below -70 dB up to 0.7 times the Nyquist frequency.
_NUM_PHASES = 4096  # Positions between two inputs are rounded to this many fractions, which adds a smaller error.


class Interpolator:
    """Computes output ``j`` as the signal at input position ``j * stride``.

    With ``low_pass`` and a stride above 1, the sinc is widened by the stride, which prevents aliasing.
    """

    def __init__(self, stride: float, *, low_pass: bool = False) -> None:
        self.stride = stride
        self._widening = max(stride, 1.0) if low_pass else 1.0
        self.half_width = math.ceil(_ZERO_CROSSINGS * self._widening) + 1

    def inputs_for(self, outputs: range, num_inputs: int) -> range:
        """Return the inputs that ``outputs`` depend on. The range is never empty."""
        first = min(max(math.floor(outputs.start * self.stride) - self.half_width, 0), num_inputs - 1)
        return range(first, min(max(math.ceil((outputs.stop - 1) * self.stride) + self.half_width, 1), num_inputs))

    def __call__(self, values: np.ndarray, first_input: int, outputs: range) -> np.ndarray:
        """Return ``outputs``. The float64 rows of ``values`` start at ``first_input`` and cover `inputs_for` them."""
        out = np.empty((len(outputs), values.shape[1]))
        weights = _sinc_table(self._widening)
        _interpolate(values, first_input, outputs.start, self.stride, weights, self._widening == 1, out)
        return out


class ResamplingStream:
    """Applies an `Interpolator` to a signal that arrives in chunks, from ``first_output`` on."""

    def __init__(self, interpolator: Interpolator, first_output: int) -> None:
        self._interpolator, self._next_output = interpolator, first_output
        self._kept, self._first_kept = np.zeros((0, 0)), 0

    def push(self, chunk: np.ndarray, stop: int | None = None) -> np.ndarray:
        """Return the outputs that the inputs so far determine. The last chunk comes with the outputs' ``stop``."""
        values = np.concatenate([self._kept, chunk]) if len(self._kept) else chunk
        if not len(values):
            return values
        interpolator, num_inputs = self._interpolator, self._first_kept + len(values)
        if stop is None:
            num_determined = math.floor((num_inputs - interpolator.half_width) / interpolator.stride + 1e-6)
            stop = max(num_determined, self._next_output)
        out = interpolator(values, self._first_kept, range(self._next_output, stop))
        first_kept = interpolator.inputs_for(range(stop, stop + 1), num_inputs).start
        self._kept, self._first_kept, self._next_output = values[first_kept - self._first_kept :], first_kept, stop
        return out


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
