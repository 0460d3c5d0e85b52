"""The learned filters and templates, as the arrays that the compiled search reads.

A *polarity* is 0 for negative spikes and 1 for positive ones. Filters and templates belong to one polarity and one
main channel, and are stored in the order of ``polarity * num_channels + channel``.
"""

from typing import NamedTuple

import numpy as np

from ..._core.simd.lanes import LANES
from .footprints import Footprints

NUM_FEATURES = 4  # A filter sees this many numbers of each channel, which is as many as fit into the CPU's registers.
NUM_COMPONENTS = LANES  # A template has this many numbers for each channel, which is one vector.
MAX_FITTED_CHANNELS = 24  # A template is fitted on its strongest channels only, since the others add little.


class Filters(NamedTuple):
    """The matched filters. `scoring` gives the equation."""

    basis: np.ndarray  # (NUM_FEATURES, samples). It turns a window of one channel into features.
    num_before: int  # The window has this many samples before the trough.
    channels: np.ndarray  # (channels, MAX_FILTER_CHANNELS). These are the channels that each one's filters span.
    num_channels: np.ndarray  # (channels,). This many of them are in use.
    first_filters: np.ndarray  # (2 * channels + 1,). The filters of each polarity and channel start at this row.
    weights: np.ndarray  # (filters, MAX_FILTER_CHANNELS * NUM_FEATURES), zero for the channels that are not in use.
    depth_penalty: float  # A trough scores at least its depth minus this.


class Templates(NamedTuple):
    """The waveforms that are subtracted, in units of each channel's usual noise level.

    A *learned* template has one row for each channel that it reaches, with the strongest first. A *generic* template
    has a single row, which is repeated on the nearby channels with a gain from `Footprints.falloff`. It stands in for
    the neurons that have no template of their own. The waveform of a row is ``components[row] @ basis``.
    """

    basis: np.ndarray  # (NUM_COMPONENTS, samples), orthonormal.
    fitted_basis: np.ndarray  # (fitted samples, NUM_COMPONENTS). It is the part of the basis around the trough.
    num_before: int  # A template has this many samples before the trough.
    fitted_start: int  # The fitted part starts at this sample of the template.
    first_generic: np.ndarray  # (3,). The generic templates of each polarity start at this template.
    first_learned: np.ndarray  # (2 * channels + 1,). The learned ones of each polarity and channel start at this one.
    first_rows: np.ndarray  # (templates + 1,)
    energies: np.ndarray  # (templates, 2). They are the sums of squares of the fitted waveform, and of its slope.
    peak_channels: np.ndarray  # (templates,). A learned template's spikes are reported on this channel,
    peak_lags: np.ndarray  # (templates,), and this many samples after the trough on which it was fitted.
    channels: np.ndarray  # (rows,)
    amplitudes: np.ndarray  # (rows,). Each is the largest absolute value of the row's waveform.
    tail_amplitudes: np.ndarray  # (rows,). Each is the largest absolute value outside the fitted part.
    components: np.ndarray  # (rows, 2 * NUM_COMPONENTS). The waveform comes first, and then its slope in time.


class Envelope(NamedTuple):
    """An upper bound on a spike's absolute value at each lag from its trough, as a fraction of its depth."""

    values: np.ndarray  # (1, lags)
    vector_maxima: np.ndarray  # (lags / LANES,)
    step: int  # The lags are this many samples apart.
    centre: int  # This is the index of lag 0.


class Model(NamedTuple):
    """All that the search knows about the recording's spikes."""

    footprints: Footprints
    filters: Filters
    templates: Templates
    envelope: Envelope
