"""The SplitMix64 random number generator (Steele, Lea and Flood, 2014).

Its state advances by a constant, so any draw can be computed without computing the earlier ones.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # This is the step from one state to the next.


@register_jitable(inline="always")
def mix(state: Any) -> Any:
    """Scramble uint64 states, in a kernel or on arrays.

    The generator's last shift is omitted, because it does not change the top 31 bits of the result.
    """
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
