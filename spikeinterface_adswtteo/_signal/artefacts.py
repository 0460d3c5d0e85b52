"""Finding the samples that say nothing about a channel's noise: blanks, saturation and loud epochs.

A *blank* is a stretch that was replaced by zeros, by a constant or by a straight line. It is recognised by its second
difference, ``x[t - 1] - 2 * x[t] + x[t + 1]``, which is then nearly zero.
"""

from typing import NamedTuple

import numpy as np

from .._core.compiling import as_kernel_input, kernel_with, lean_kernel
from .sampling import ms_to_samples, row_quantiles

BLOCK_SIZE = 64  # samples. A block this long is constant only where there is no signal at all.
# A sample is flat if its second difference is below this share of the usual one. That holds for one sample in ten of
# noise, and for every sample of a blank, even after a filter.
_FLAT_SHARE = 0.15
_STRICT_FLAT_SHARE = 0.02  # The smooth stretches of some real traces pass the test above, and not this one.
_MIN_BLANK_MS, _MIN_BLANK_SAMPLES = 0.5, 8  # Noise never has this many flat samples in a row.
_EPOCH_BLOCKS = 16  # This is 34 ms at 30 kHz, which is longer than a burst of spikes goes without a pause.
_USUAL_QUANTILE = 0.4  # It is still quiet if 45% of the recording, and so up to 60% of a sample of it, is loud.
_LOUD_EPOCH_RATIO = 2.5  # times the usual range. A smaller increase counts as a change of the noise.
_LOUD_BLOCK_RATIO = 15.0  # times the usual range, which makes 70 noise levels from peak to peak.
_MIN_LOUD_SHARE = 0.02  # Fewer loud blocks move the median by under 2%. They stay in, as in the published method.


class Blocks(NamedTuple):
    """What `remove_artefacts` measured on each channel."""

    ranges: np.ndarray  # (channels, blocks). Each is the maximum minus the minimum, or NaN for a constant block.
    second_differences: np.ndarray  # (channels,). Each is the usual absolute value of the second difference.
    has_only_blips: np.ndarray  # (channels,). The channel is flat apart from rare single samples.


def remove_artefacts(values: np.ndarray, sampling_frequency: float) -> Blocks:
    """Overwrite the blanks and the loud epochs of float ``values``, shaped (channels, samples), with NaN."""
    ranges, second_differences = np.zeros((2, len(values), max(values.shape[1] // BLOCK_SIZE, 1)))
    _measure_blocks(values, ranges, second_differences)
    is_constant = _find_constant(ranges)
    ranges[is_constant] = np.nan
    is_left_out = is_constant | _find_loud(ranges)
    (usual_differences,) = np.nan_to_num(row_quantiles(np.where(is_left_out, np.nan, second_differences), 0.5))

    if is_left_out.any():
        sizes = np.diff(BLOCK_SIZE * np.arange(ranges.shape[1]), append=values.shape[1])
        values[np.repeat(is_left_out, sizes, axis=1)] = np.nan
    num_blanked = fill_blanks(values, usual_differences, sampling_frequency, np.nan)

    # Noise has about the same range in every block. Blips leave most samples flat, and after a filter their ringing
    # gives ranges that differ by orders of magnitude.
    lower, median, upper = row_quantiles(ranges, 0.25, 0.5, 0.75)
    is_ringing = (is_constant.mean(axis=1) > 0.25) & (upper > 3 * median) & (median > 3 * lower)
    is_mostly_flat = num_blanked > 0.8 * BLOCK_SIZE * (~is_left_out).sum(axis=1)
    return Blocks(ranges, usual_differences, is_ringing | is_mostly_flat)


def fill_blanks(
    values: np.ndarray, second_differences: np.ndarray, sampling_frequency: float, filling: float
) -> np.ndarray:
    """Overwrite the blanks with ``filling``, and return the number of their samples on each channel."""
    num_filled = np.zeros(len(values), dtype=np.int64)
    tolerances = _FLAT_SHARE * second_differences.astype(np.float64)
    _fill_flat_runs(values, tolerances, min_blank_samples(sampling_frequency), values, filling, num_filled)
    return num_filled


def find_blanks(traces: np.ndarray, second_differences: np.ndarray, sampling_frequency: float) -> np.ndarray | None:
    """Mark the certain blanks of (samples, channels) traces in a mask shaped (channels, samples), or return None."""
    # Where the usual trace is flat too, as in a simulation without noise, a flat stretch is no blank.
    tolerances = np.where(second_differences > 0, _STRICT_FLAT_SHARE * second_differences, -1.0)
    is_blank, num_filled = np.zeros(traces.shape[::-1], dtype=bool), np.zeros(traces.shape[1], dtype=np.int64)
    values = as_kernel_input(traces, (np.int16,)).T
    _fill_flat_runs(values, tolerances, min_blank_samples(sampling_frequency), is_blank, True, num_filled)
    return is_blank if num_filled.any() else None


def min_blank_samples(sampling_frequency: float) -> int:
    return max(ms_to_samples(_MIN_BLANK_MS, sampling_frequency), _MIN_BLANK_SAMPLES)


def _find_constant(ranges: np.ndarray) -> np.ndarray:
    """Mark the blocks whose range is tiny. After a filter, a constant stretch is no longer exactly constant."""
    # The first test works even if most blocks are constant, and so lets the second find the usual range.
    is_constant = ranges <= 1e-6 * row_quantiles(ranges, 0.99)[0][:, None]
    (usual_ranges,) = row_quantiles(np.where(is_constant, np.nan, ranges), _USUAL_QUANTILE)
    return is_constant | (ranges <= 1e-3 * usual_ranges[:, None])


def _find_loud(ranges: np.ndarray) -> np.ndarray:
    """Mark the blocks that are very loud on their own, or that lie in a loud epoch."""
    num_epochs = ranges.shape[1] // _EPOCH_BLOCKS
    is_loud = ranges > _LOUD_BLOCK_RATIO * row_quantiles(ranges, _USUAL_QUANTILE)[0][:, None]
    if num_epochs:
        size = num_epochs * _EPOCH_BLOCKS
        # An epoch is judged by its quieter blocks, because the trace falls quiet between spikes but not in an artefact.
        (quiet_ranges,) = row_quantiles(ranges[:, :size].reshape(len(ranges), num_epochs, -1), 0.25)
        is_loud_epoch = quiet_ranges > _LOUD_EPOCH_RATIO * row_quantiles(quiet_ranges, _USUAL_QUANTILE)[0][:, None]
        is_loud[:, :size] |= np.repeat(is_loud_epoch, _EPOCH_BLOCKS, axis=1)
    return is_loud & (is_loud.mean(axis=1, keepdims=True) > _MIN_LOUD_SHARE)


@kernel_with(_nrt=False, fastmath={"reassoc", "nsz"})  # These flags let the compiler vectorise the sum.
def _measure_blocks(values: np.ndarray, ranges: np.ndarray, second_differences: np.ndarray) -> None:
    """Fill in each block's range and mean absolute second difference, ignoring NaN. The last block takes the rest."""
    for channel in range(len(values)):
        for block in range(ranges.shape[1]):
            stop = (block + 1) * BLOCK_SIZE if block + 1 < ranges.shape[1] else values.shape[1]
            part = values[channel, block * BLOCK_SIZE : stop]
            low, high, total = np.inf, -np.inf, 0.0
            for value in part:
                low, high = value if value < low else low, value if value > high else high
            for index in range(len(part) - 2):
                difference = abs(part[index] - part[index + 1] + part[index + 2] - part[index + 1])
                total += difference if difference < np.inf else 0.0
            ranges[channel, block] = max(high - low, 0.0)
            second_differences[channel, block] = total / max(len(part) - 2, 1)


@lean_kernel
def _fill_flat_runs(
    values: np.ndarray, tolerances: np.ndarray, min_run: int, out: np.ndarray, filling: float, num_filled: np.ndarray
) -> None:
    """Fill ``out`` at every run of at least ``min_run`` flat samples, and at the sample on each side of it."""
    size = values.shape[1]
    for channel in range(len(values)):
        trace, tolerance, filled_until = values[channel], tolerances[channel], 0
        for probe in range(1, size - 1, min_run):  # Every run that is long enough contains one of these samples.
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
                num_filled[channel] += last - first + 3
                filled_until = last + 2
                for index in range(first - 1, filled_until):
                    out[channel, index] = filling
