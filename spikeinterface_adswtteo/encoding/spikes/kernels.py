"""The compiled convolutions of spike counts."""

import numpy as np

from ..._core.compiling import kernel, kernel_with
from ..._core.simd.lanes import LANES, broadcast, load, store


@kernel_with(fastmath={"contract"})  # This fuses multiplication and addition, as `convolve_dense` does.
def convolve_sparse(counts: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Add to each row of ``out`` the "valid" convolution of that row of ``counts`` with ``taps``.

    Empty bins cost nothing. Unlike an FFT, this gives identical values however the signal is split into chunks.
    """
    num_taps, num_samples = len(taps), out.shape[1]
    for unit in range(len(counts)):
        for index in range(counts.shape[1]):
            count = counts[unit, index]
            if count:
                onset = index - num_taps + 1
                target = out[unit, max(onset, 0) : min(index + 1, num_samples)]
                response = taps[max(-onset, 0) :]
                for tap in range(len(target)):
                    target[tap] += count * response[tap]


@kernel
def convolve_dense(counts: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Give exactly the result of `convolve_sparse`, but faster where many bins hold spikes.

    The number of columns of ``out`` must be a multiple of LANES.
    """
    last = len(taps) - 1
    for unit in range(len(counts)):
        for start in range(0, out.shape[1], LANES):
            total = load(out, unit, start)
            for shift in range(len(taps)):
                total = total + load(counts, unit, start + shift) * broadcast(taps[last - shift])
            store(out, unit, start, total)
