"""Ben's Spiker Algorithm on arrays."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_choice, check_number
from ..._core.simd.lanes import LANES
from ..checks import as_real_array
from .kernels import subtract_spikes

Rule = Literal["ratio", "difference"]
RULES: tuple[Rule, ...] = ("difference", "ratio")

_VALUES_PER_TILE = 2**16  # 512 KiB of float64, which stays in the processor's cache


class BsaParameters(NamedTuple):
    """The filter, and the rule by which it is subtracted."""

    taps: np.ndarray
    threshold: float
    rule: Rule


def bsa(signal: ArrayLike, kernel: ArrayLike, threshold: float, rule: Rule = "ratio") -> np.ndarray:
    """Encode an array with Ben's Spiker Algorithm, taking the signal as it is.

    At each sample, ``error1`` is the summed distance between the kernel and the signal ahead, and ``error2`` the
    summed magnitude of that signal. Where the rule holds, a spike is emitted and the kernel is subtracted.
    Convolving the spikes with the kernel decodes them.

    Parameters
    ----------
    signal : array of shape (samples,) or (samples, channels)
        It is not rescaled, so it should be positive and lie below the kernel's sum. Computation is in float64.
    kernel : array of shape (taps,)
        The decoding filter.
    threshold : float
        Its meaning depends on ``rule``.
    rule : "ratio" or "difference", default: "ratio"
        Spike when ``error1 <= error2 * threshold``, or when ``error1 <= error2 - threshold`` as in the paper.

    Returns
    -------
    spikes : bool array shaped like ``signal``
        The last ``taps - 1`` samples hold none.

    See Also
    --------
    bsa_encode : Scales a Recording or a Sorting, chooses the parameters and streams.

    References
    ----------
    Schrauwen and Van Campenhout (2003). BSA, a fast and accurate spike train encoding scheme. IJCNN.

    Examples
    --------
    >>> import spikeinterface_adswtteo as sa
    >>> sa.bsa([0, 1, 1, 1, 0, 0], [1, 1, 1], 0.4).astype(int)
    array([0, 1, 0, 0, 0, 0])
    """
    values = as_real_array("signal", signal)
    if values.ndim not in (1, 2):
        raise ValueError(f"signal must have shape (samples,) or (samples, channels), got {values.shape}.")
    if values.size == 0:
        raise ValueError(f"signal is empty: its shape is {values.shape}.")
    taps = check_taps(kernel)
    if len(taps) > len(values):
        raise ValueError(
            f"The kernel ({len(taps)} taps) is longer than the signal ({len(values)} samples). "
            "Use a shorter kernel, and give the signal as (samples, channels)."
        )
    columns = values.reshape(len(values), -1)
    stream = BsaStream(columns.shape[1], taps, check_threshold(threshold), check_choice("rule", rule, RULES))
    spikes = np.zeros(columns.shape, dtype=bool)
    tile_size = max(_VALUES_PER_TILE // stream.width, 8 * len(taps))
    for start in range(0, len(columns), tile_size):
        tile = columns[start : start + tile_size]
        if not np.isfinite(tile).all():
            row, channel = np.argwhere(~np.isfinite(tile))[0]
            raise ValueError(
                f"signal is {tile[row, channel]} on channel {channel} at sample {start + row}. Fill or cut that part."
            )
        first_step = stream.num_steps
        fired, _ = stream.push(tile)
        spikes[first_step : stream.num_steps] = fired[:, : columns.shape[1]]
    return spikes.reshape(values.shape)


class BsaStream:
    """BSA on a signal that arrives in chunks: each chunk hands its residual on to the next.

    The arrays that it returns are padded to `width` columns, and are overwritten by the next `push`.
    """

    def __init__(self, num_channels: int, taps: np.ndarray, threshold: float, rule: Rule) -> None:
        self.width = -(-num_channels // LANES) * LANES
        self.num_steps = 0
        self.pending = np.zeros((0, self.width))  # the residual from sample `num_steps` on
        self._taps = taps
        self._factor, self._margin = (threshold, 0.0) if rule == "ratio" else (1.0, threshold)
        self._window = _aligned_zeros(1, len(taps) * LANES)
        self._residual = np.zeros((0, self.width))
        self._spikes = np.zeros((0, self.width), dtype=bool)

    def push(self, chunk: np.ndarray, clip: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the spikes and the residual of the samples that ``chunk`` settles. ``clip`` limits it to [0, 1]."""
        num_pending = len(self.pending)
        num_rows = num_pending + len(chunk)
        if num_rows > len(self._residual):
            self._residual = _aligned_zeros(num_rows + len(self._taps), self.width)
            self._spikes = np.zeros(self._residual.shape, dtype=bool)
        residual = self._residual[:num_rows]
        residual[:num_pending] = self.pending
        if clip:
            np.clip(chunk, 0.0, 1.0, out=residual[num_pending:, : chunk.shape[1]])
        else:
            residual[num_pending:, : chunk.shape[1]] = chunk
        residual[num_pending:, chunk.shape[1] :] = 0
        num_steps = max(num_rows - len(self._taps) + 1, 0)
        if num_steps:
            subtract_spikes(residual, self._taps, self._factor, self._margin, self._window, self._spikes)
        self.pending = residual[num_steps:]
        self.num_steps += num_steps
        return self._spikes[:num_steps], residual[:num_steps]


def check_taps(kernel: ArrayLike) -> np.ndarray:
    """Return a float64 copy of a usable ``kernel`` argument."""
    taps = as_real_array("kernel", kernel).astype(np.float64)
    if taps.ndim != 1 or taps.size == 0:
        raise ValueError(f"kernel must be a 1-D array with at least one tap, got shape {taps.shape}.")
    if not np.isfinite(taps).all() or not taps.any():
        raise ValueError("kernel must hold finite numbers, not all of them zero.")
    return taps


def check_threshold(threshold: Any) -> float:
    """Return the threshold as a float; `np.load` gives one as an array of no dimensions."""
    is_scalar_array = isinstance(threshold, np.ndarray) and threshold.ndim == 0
    return check_number("threshold", threshold.item() if is_scalar_array else threshold)


def _aligned_zeros(num_rows: int, width: int) -> np.ndarray:
    """A vector that straddles two cache lines takes twice as long to store, and NumPy aligns to 16 bytes only."""
    memory = np.zeros(num_rows * width + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + num_rows * width].reshape(num_rows, width)
