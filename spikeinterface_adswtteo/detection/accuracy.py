"""Counting how many detected peaks are true spikes."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import maximum_bipartite_matching


class DetectionRates(NamedTuple):
    """The number of hits, which are pairs of a true spike and a peak, as a share of other numbers."""

    recall: float  # of the true spikes
    precision: float  # of the peaks
    accuracy: float  # of the hits, the missed spikes and the false peaks


def count_hits(
    true_samples: np.ndarray, true_channels: np.ndarray, peaks: np.ndarray, tolerance: int, is_near: np.ndarray
) -> DetectionRates:
    """Pair as many true spikes of one segment as possible with peaks, one to one.

    ``true_samples`` must be in increasing order. A pair may be at most ``tolerance`` samples apart, and must be on
    channels for which ``is_near``, shaped (channels, channels), is true.
    """
    # Each peak's candidates are a run of consecutive true spikes. These runs are expanded into a list of pairs.
    firsts = np.searchsorted(true_samples, peaks["sample_index"] - tolerance)
    counts = np.searchsorted(true_samples, peaks["sample_index"] + tolerance, side="right") - firsts
    peak_indices = np.repeat(np.arange(len(peaks)), counts)
    true_indices = np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)
    is_pair = is_near[peaks["channel_index"][peak_indices], true_channels[true_indices]]
    indices = peak_indices[is_pair].astype(np.int32), true_indices[is_pair].astype(np.int32)
    pairs = coo_array((np.ones(is_pair.sum()), indices), shape=(len(peaks), len(true_samples)))
    num_hits = int(np.count_nonzero(maximum_bipartite_matching(pairs.tocsr()) >= 0))
    totals = len(true_samples), len(peaks), len(true_samples) + len(peaks) - num_hits
    return DetectionRates(*(num_hits / max(total, 1) for total in totals))
