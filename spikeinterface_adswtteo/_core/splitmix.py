"""SplitMix64 (Steele, Lea and Flood 2014). Its state is one integer, so any draw can be had without the others."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # the step from one state to the next


@register_jitable(inline="always")
def mix(state: Any) -> Any:
    """Scramble uint64 states, in a kernel or on arrays. The top 31 bits of the result are the generator's."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
