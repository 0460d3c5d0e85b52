"""From a list of labelled spikes to a Sorting."""

import numpy as np
from spikeinterface.core import BaseSorting, NumpySorting


def sorting_from_spikes(
    samples: np.ndarray,
    labels: np.ndarray,
    segments: np.ndarray | None,
    sampling_frequency: float,
    unit_ids: np.ndarray | None = None,
) -> BaseSorting:
    """Order the spikes in time. Without ``unit_ids``, which must be sorted, the units are those that fire."""
    unit_ids = np.unique(labels) if unit_ids is None else unit_ids
    spikes = np.zeros(len(samples), [("sample_index", "int64"), ("unit_index", "int64"), ("segment_index", "int64")])
    spikes["sample_index"] = samples
    spikes["unit_index"] = np.searchsorted(unit_ids, labels)
    spikes["segment_index"] = 0 if segments is None else segments
    order = np.lexsort((spikes["unit_index"], spikes["sample_index"], spikes["segment_index"]))
    return NumpySorting(spikes[order], sampling_frequency, unit_ids)
