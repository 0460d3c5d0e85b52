"""Which samples say nothing about a channel's noise: blanks, saturation and loud epochs."""

from typing import NamedTuple

import numpy as np

from .._core.compiling import kernel_with, lean_kernel
from .._core.units import ms_to_samples
from .quantiles import row_quantiles

BLOCK_SIZE = 64  # samples; a block this long is flat only where the signal is gone
# A sample is still where the trace bends this little, against its usual bend. Noise does so at 1 sample in 10, while
# zeros, a rail, a line drawn over an artefact, and what a filter leaves of those, do at every one.
_STILL_BEND = 0.15
_MIN_STILL_MS, _MIN_STILL_SAMPLES = 0.5, 8  # in a row, which noise never is
_EPOCH_BLOCKS = 16  # 34 ms at 30 kHz: longer than a burst of spikes goes without a pause
_USUAL = 0.4  # a quantile that stays quiet when 45% of the time, and so up to 60% of a sample, is loud
_LOUD_EPOCH = 2.5  # times the usual range. Up to here the noise has changed; beyond, it is something else
_LOUD_BLOCK = 15.0  # times the usual range, which is 70 noise levels from peak to peak
_MIN_LOUD_SHARE = 0.02  # less moves the median by under 2%, and the level stays exactly the published one


class Blocks(NamedTuple):
    """What `remove_artefacts` saw on each channel."""

    ranges: np.ndarray  # (channels, blocks): max - min, and NaN where flat
    bends: np.ndarray  # the usual size of the second difference
    has_only_blips: np.ndarray


def remove_artefacts(values: np.ndarray, sampling_frequency: float) -> Blocks:
    """Put NaN over the blanks and the loud epochs of float ``values`` shaped (channels, samples)."""
    ranges, bends = np.zeros((2, len(values), max(values.shape[1] // BLOCK_SIZE, 1)))
    _measure_blocks(values, ranges, bends)
    is_flat = _find_flat(ranges)
    ranges[is_flat] = np.nan
    is_left_out = is_flat | _find_loud(ranges)
    (usual_bends,) = np.nan_to_num(row_quantiles(np.where(is_left_out, np.nan, bends), 0.5))

    if is_left_out.any():
        sizes = np.diff(BLOCK_SIZE * np.arange(ranges.shape[1]), append=values.shape[1])
        values[np.repeat(is_left_out, sizes, axis=1)] = np.nan
    num_still = fill_blanks(values, usual_bends, sampling_frequency, np.nan)

    # Noise is about as large in every block. A blip is alone in its block, or a filter's ringing spans decades.
    lower, median, upper = row_quantiles(ranges, 0.25, 0.5, 0.75)
    is_ringing = (is_flat.mean(axis=1) > 0.25) & (upper > 3 * median) & (median > 3 * lower)
    is_sparse = num_still > 0.8 * BLOCK_SIZE * (~is_left_out).sum(axis=1)
    return Blocks(ranges, usual_bends, is_ringing | is_sparse)


def fill_blanks(values: np.ndarray, usual_bends: np.ndarray, sampling_frequency: float, filling: float) -> np.ndarray:
    """Overwrite each channel's long runs of still samples, and return how many samples that was."""
    num_still = np.zeros(len(values), dtype=np.int64)
    min_run = max(ms_to_samples(_MIN_STILL_MS, sampling_frequency), _MIN_STILL_SAMPLES)
    _fill_still_runs(values, _STILL_BEND * usual_bends.astype(np.float64), min_run, filling, num_still)
    return num_still


def _find_flat(ranges: np.ndarray) -> np.ndarray:
    """After a filter a flat stretch is tiny, not constant. The first test finds it where it fills most of the time."""
    is_flat = ranges <= 1e-6 * row_quantiles(ranges, 0.99)[0][:, None]
    return is_flat | (ranges <= 1e-3 * row_quantiles(np.where(is_flat, np.nan, ranges), _USUAL)[0][:, None])


def _find_loud(ranges: np.ndarray) -> np.ndarray:
    num_epochs = ranges.shape[1] // _EPOCH_BLOCKS
    is_loud = ranges > _LOUD_BLOCK * row_quantiles(ranges, _USUAL)[0][:, None]
    if num_epochs:
        size = num_epochs * _EPOCH_BLOCKS
        # Between spikes the trace falls quiet, and in an artefact it does not.
        (floors,) = row_quantiles(ranges[:, :size].reshape(len(ranges), num_epochs, -1), 0.25)
        is_loud_epoch = floors > _LOUD_EPOCH * row_quantiles(floors, _USUAL)[0][:, None]
        is_loud[:, :size] |= np.repeat(is_loud_epoch, _EPOCH_BLOCKS, axis=1)
    return is_loud & (is_loud.mean(axis=1, keepdims=True) > _MIN_LOUD_SHARE)


@kernel_with(_nrt=False, fastmath={"reassoc", "nsz"})  # so that the sum is vectorised
def _measure_blocks(values: np.ndarray, ranges: np.ndarray, bends: np.ndarray) -> None:
    """The last block takes the remainder. NaN is passed over."""
    for channel in range(len(values)):
        for block in range(ranges.shape[1]):
            stop = (block + 1) * BLOCK_SIZE if block + 1 < ranges.shape[1] else values.shape[1]
            part = values[channel, block * BLOCK_SIZE : stop]
            low, high, total = np.inf, -np.inf, 0.0
            for value in part:
                low, high = value if value < low else low, value if value > high else high
            for index in range(len(part) - 2):
                bend = abs(part[index] - part[index + 1] + part[index + 2] - part[index + 1])
                total += bend if bend < np.inf else 0.0
            ranges[channel, block], bends[channel, block] = max(high - low, 0.0), total / max(len(part) - 2, 1)


@lean_kernel
def _fill_still_runs(
    values: np.ndarray, tolerances: np.ndarray, min_run: int, filling: float, num_still: np.ndarray
) -> None:
    size = values.shape[1]
    for channel in range(len(values)):
        trace, tolerance, filled_until = values[channel], tolerances[channel], 0
        for probe in range(1, size - 1, min_run):  # no long run fits between two of these
            if probe <= filled_until:
                continue
            first, last = probe, probe - 1
            while last + 2 < size and abs(trace[last] - 2 * trace[last + 1] + trace[last + 2]) <= tolerance:
                last += 1
            if last < first:
                continue
            while first > 1 and abs(trace[first - 2] - 2 * trace[first - 1] + trace[first]) <= tolerance:
                first -= 1
            if last - first + 1 >= min_run:
                num_still[channel] += last - first + 3
                filled_until = last + 2
                for index in range(first - 1, filled_until):
                    trace[index] = filling
