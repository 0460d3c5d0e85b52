"""One direction of a fifth-order Butterworth band-pass, on 16 channels at a time."""

import numpy as np

from ..._core.compiling import kernel
from ..._core.simd.lanes import LANES, keep_if_less, like
from ..._core.simd.lanes import load_masked as load
from ..._core.simd.lanes import store_masked as store
from ..._core.simd.llvm import prefetch

# The rows of the state are five levels, five slopes, the length of the current constant stretch, and a sum that becomes
# NaN if any input is.
FLAT_RUN_ROW, CHECKSUM_ROW, NUM_STATE_ROWS = 10, 11, 12
_TILE_ROWS = 32
# A larger step is treated as a missing value, because it could overflow the state, which would never recover.
_LARGEST_STEP = 1e30


@kernel
def filter_pass(
    source: np.ndarray,
    target: np.ndarray,
    state: np.ndarray,
    sections: np.ndarray,
    gain: float,
    ringing_samples: int,
    may_have_nan: bool,
) -> None:
    """Filter the steps ``source[i + 1] - source[i]``, and write each response into ``target[i]``.

    ``source`` and ``target`` are (samples, channels) with contiguous rows, and may be the same array. ``state`` is (12,
    channels rounded up to 16), and carries over from call to call.

    Taking steps applies one of the filter's zeros at 1. That removes any offset exactly, and lets a NaN count as "no
    change". A section with the denominator ``1 + a1 / z + a2 / z**2`` and the input ``u`` is computed as::

        slope[n] = u[n] + inertia * slope[n - 1] - stiffness * level[n - 1]
        level[n] = level[n - 1] + slope[n]

    Each row of ``sections`` is (stiffness, inertia) = (1 + a1 + a2, a2). Unlike the direct form, this form is accurate
    in float32 near 0 Hz. The other zeros cost one addition each: a section's slope is its level with a zero at 1, and
    adding the previous value applies a zero at -1.
    """
    num_rows, num_channels = source.shape[0] - 1, source.shape[1]
    stiffness0, inertia0 = like(state, sections[0, 0]), like(state, sections[0, 1])
    stiffness1, inertia1 = like(state, sections[1, 0]), like(state, sections[1, 1])
    stiffness2, inertia2 = like(state, sections[2, 0]), like(state, sections[2, 1])
    stiffness3, inertia3 = like(state, sections[3, 0]), like(state, sections[3, 1])
    stiffness4, inertia4 = like(state, sections[4, 0]), like(state, sections[4, 1])
    scale, ringing, largest = like(state, gain), like(state, ringing_samples), like(state, _LARGEST_STEP)
    zero, tiny = like(state, 0.0), like(state, 1e-37)

    for first in range(0, num_rows, _TILE_ROWS):
        last = min(first + _TILE_ROWS, num_rows)
        for column in range(0, num_channels, LANES):
            # Once the input has been flat for as long as the filter rings, the state is cleared. That gives exact
            # zeros, and stops the decay short of denormal numbers, which are a hundred times slower.
            flat_run = load(state, FLAT_RUN_ROW, column)
            level0 = keep_if_less(load(state, 0, column), flat_run, ringing)
            level1 = keep_if_less(load(state, 1, column), flat_run, ringing)
            level2 = keep_if_less(load(state, 2, column), flat_run, ringing)
            level3 = keep_if_less(load(state, 3, column), flat_run, ringing)
            level4 = keep_if_less(load(state, 4, column), flat_run, ringing)
            slope0 = keep_if_less(load(state, 5, column), flat_run, ringing)
            slope1 = keep_if_less(load(state, 6, column), flat_run, ringing)
            slope2 = keep_if_less(load(state, 7, column), flat_run, ringing)
            slope3 = keep_if_less(load(state, 8, column), flat_run, ringing)
            slope4 = keep_if_less(load(state, 9, column), flat_run, ringing)
            checksum, movement = load(state, CHECKSUM_ROW, column), zero
            previous = load(source, first, column)

            for row in range(first, last):
                # The processor does not predict this access pattern, so the next tile is prefetched.
                prefetch(source, row + _TILE_ROWS, column)
                prefetch(target, row + _TILE_ROWS, column)
                sample = load(source, row + 1, column)
                step, previous = like(state, sample - previous), sample
                if may_have_nan:
                    checksum = checksum + step
                    step = keep_if_less(step, abs(step), largest)
                movement = movement + abs(step)

                # Each section adds its current input last, so that it waits for only one addition of the previous
                # section.
                slope0 = scale * step + (inertia0 * slope0 - stiffness0 * level0)
                new_level0 = level0 + slope0
                new_slope1 = new_level0 + (level0 + inertia1 * slope1 - stiffness1 * level1)
                new_slope2 = new_slope1 + (slope1 + inertia2 * slope2 - stiffness2 * level2)
                new_slope3 = new_slope2 + (slope2 + inertia3 * slope3 - stiffness3 * level3)
                new_slope4 = new_slope3 + (slope3 + inertia4 * slope4 - stiffness4 * level4)
                store(target, row, column, new_slope4 + slope4)
                slope1, slope2, slope3, slope4 = new_slope1, new_slope2, new_slope3, new_slope4
                level0, level1, level2 = new_level0, level1 + slope1, level2 + slope2
                level3, level4 = level3 + slope3, level4 + slope4

            store(state, 0, column, level0)
            store(state, 1, column, level1)
            store(state, 2, column, level2)
            store(state, 3, column, level3)
            store(state, 4, column, level4)
            store(state, 5, column, slope0)
            store(state, 6, column, slope1)
            store(state, 7, column, slope2)
            store(state, 8, column, slope3)
            store(state, 9, column, slope4)
            store(state, FLAT_RUN_ROW, column, keep_if_less(flat_run + like(state, last - first), movement, tiny))
            store(state, CHECKSUM_ROW, column, checksum)
