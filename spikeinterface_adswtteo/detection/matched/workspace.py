"""The record of a spike, and the scratch arrays that the search of one block needs."""

from typing import NamedTuple

import numpy as np

from ..._core.simd.lanes import LANES
from .model import NUM_COMPONENTS, Model

LEARNED = -1  # This is the `decay` of a spike that has a learned template.

SPIKE_DTYPE = np.dtype(
    [
        # The trough on which the spike was found. Depths and noise levels are in units of the usual noise level.
        ("trough_column", "int64"),
        ("channel", "int64"),
        ("polarity", "int64"),
        ("depth", "float64"),
        # Its score, and the main channel's noise level when the score was computed.
        ("score", "float64"),
        ("noise_level", "float64"),
        # This much of the score, times the noise level, may be left over from the spikes subtracted before it.
        ("leftover", "float64"),
        # The fit. `decay` is an index into DECAYS_UM for a generic template, and `shift` is in samples from `column`.
        ("column", "int64"),
        ("template", "int64"),
        ("decay", "int64"),
        ("scale", "float64"),
        ("shift", "float64"),
        ("fit_number", "int64"),
        ("is_typical", "bool"),  # The template is a learned one, and the scale is near 1.
        ("is_subtracted", "bool"),  # It is false once the spike has been withdrawn.
    ],
    align=True,
)


class Workspace(NamedTuple):
    """Scratch arrays, which are reused from block to block."""

    features: np.ndarray  # (1, features of one filter)
    row: np.ndarray  # (1, NUM_COMPONENTS). It holds the row of a template that is being subtracted.
    num_fits: np.ndarray  # (1,). It counts the fits, which gives each its `fit_number`.
    components: np.ndarray  # (channels, NUM_COMPONENTS). They describe the waveform that is being fitted,
    projected_by: np.ndarray  # (channels,), on the channels that hold the current `fit_number` here.
    changed_by: np.ndarray  # (channels, columns / LANES). It is the last `fit_number` that changed those samples.
    leftovers: np.ndarray  # (channels, columns / Envelope.step). They bound what the subtractions left behind.
    troughs: np.ndarray
    spikes: np.ndarray


def make_workspace(values: np.ndarray, model: Model) -> Workspace:
    """Allocate the arrays for blocks shaped like ``values``. Memory pages that stay untouched cost nothing."""
    num_channels, num_columns = values.shape
    return Workspace(
        features=np.zeros((1, model.filters.weights.shape[1]), np.float32),
        row=np.zeros((1, NUM_COMPONENTS), np.float32),
        num_fits=np.zeros(1, np.int64),
        components=np.zeros((num_channels, NUM_COMPONENTS), np.float32),
        projected_by=np.zeros(num_channels, np.int64),
        changed_by=np.zeros((num_channels, num_columns // LANES + 1), np.int64),
        leftovers=np.empty((num_channels, num_columns // model.envelope.step + 2 * LANES), np.float32),
        troughs=np.empty(values.size, np.int64),
        spikes=np.empty(values.size // 8, SPIKE_DTYPE),
    )
