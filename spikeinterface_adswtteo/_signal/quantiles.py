"""Quantiles that leave out NaN, faster than NumPy's."""

import numpy as np


def row_quantiles(values: np.ndarray, *fractions: float) -> list[np.ndarray]:
    """Return ``np.nanquantile`` along the last axis. One vectorised sort is many times faster than that function."""
    ordered = np.sort(values, axis=-1).reshape(-1, values.shape[-1])
    last = np.full(len(ordered), values.shape[-1] - 1)
    has_gaps = np.isnan(ordered[:, -1])
    last[has_gaps] = np.maximum(last[has_gaps] - np.isnan(ordered[has_gaps]).sum(axis=1), 0)
    rows = np.arange(len(ordered))
    results = []
    for fraction in fractions:
        below, above = (ordered[rows, way(fraction * last).astype(int)].astype(float) for way in (np.floor, np.ceil))
        results.append((below + (above - below) * (fraction * last % 1)).reshape(values.shape[:-1]))
    return results


def median_in_place(values: np.ndarray) -> float:
    """Return ``np.nanmedian`` of one long row, and reorder the row."""
    count = len(values) - np.count_nonzero(np.isnan(values))
    if count == 0:
        return np.nan
    values.partition(count // 2)  # NaN is sorted last.
    return (float(values[: (count + 1) // 2].max()) + float(values[count // 2])) / 2
