"""Quantiles of many short rows."""

import numpy as np


def row_quantiles(values: np.ndarray, *fractions: float) -> list[np.ndarray]:
    """``np.nanquantile`` along the last axis, which is many times slower than one vectorised sort."""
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
