"""From a list of labelled spikes to a Sorting."""

import numpy as np
from spikeinterface.core import BaseSorting

from .._sortings import make_sorting


def sorting_from_spikes(
    samples: np.ndarray,
    labels: np.ndarray,
    segments: np.ndarray | None,
    sampling_frequency: float,
    unit_ids: np.ndarray | None = None,
) -> BaseSorting:
    """Without ``unit_ids``, which must be sorted, the units are those that fire."""
    unit_ids = np.unique(labels) if unit_ids is None else unit_ids
    segments = np.zeros(len(samples), np.int64) if segments is None else segments
    return make_sorting(
        samples,
        np.searchsorted(unit_ids, labels),
        segments,
        sampling_frequency=sampling_frequency,
        unit_ids=unit_ids,
        num_segments=int(segments.max(initial=0)) + 1,
    )
