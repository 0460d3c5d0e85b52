"""What is learned, as the arrays that the kernels run on. A side is 0 for negative spikes and 1 for positive ones."""

from typing import NamedTuple

import numpy as np

from ..._core.simd.lanes import LANES
from .footprints import Footprints

NUM_FEATURES = 4  # for each channel of a filter: as many as the kernel keeps in registers at once
MAX_FILTERS = 8  # per channel and side
NUM_COMPONENTS = LANES  # for each channel of a template: one vector


class Filters(NamedTuple):
    """They score a trough."""

    basis: np.ndarray  # (NUM_FEATURES, samples): turns a window of one channel into features
    num_before: int  # samples of the window before the trough
    counts: np.ndarray  # (sides, channels)
    weights: np.ndarray  # (sides * channels * MAX_FILTERS, FILTER_CHANNELS * NUM_FEATURES)
    penalties: np.ndarray  # (sides * channels * MAX_FILTERS,), taken off each filter's score
    depth_penalty: float  # a trough scores at least its depth less this


class Templates(NamedTuple):
    """They are subtracted. Each is a run of rows, and a row is its waveform on one channel."""

    basis: np.ndarray  # (NUM_COMPONENTS, samples), orthonormal
    basis_by_sample: np.ndarray  # its transpose
    num_before: int
    core: tuple[int, int]  # the samples that a filter sees too, and on which a template is fitted
    tails_matter: float  # a row with less energy is subtracted in the core only
    envelope: np.ndarray  # how large a spike may be at each lag, over its peak in the middle
    firsts: np.ndarray  # (sides * channels + 1,): the first template that a trough may be
    first_rows: np.ndarray  # (templates + 1,)
    energies: np.ndarray  # (templates, 2): of the waveform, and of its slope, in the core
    is_generic: np.ndarray  # (templates,)
    peaks: np.ndarray  # (templates, 2): the channel on which its spikes are said to be, and their lag there
    channels: np.ndarray  # (rows,)
    components: np.ndarray  # (rows, 2 * NUM_COMPONENTS): of the waveform, and of its slope in time


class Bank(NamedTuple):
    footprints: Footprints
    filters: Filters
    templates: Templates
