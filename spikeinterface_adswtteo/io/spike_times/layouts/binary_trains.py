"""Spike trains written as zeros and ones, with a value for every sample or bin."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import ReadError
from ..columns import Column, ids_from, is_unit_heading, names_a_measure, names_a_time
from ..request import Request, Spikes

_MAX_COUNT = 50  # more spikes than any bin has, and fewer samples than most spike times


def _is_binned(values: np.ndarray) -> bool:
    """Tell whether these are numbers of spikes in bins. Times are not this small, and are 0 at most once."""
    if (
        values.size < 3
        or values[-1] > _MAX_COUNT
        or not 0 <= values.min() <= values.max() <= _MAX_COUNT
        or np.any(values != np.rint(values))
    ):
        return False
    zeros_before_spikes = np.sum(values[: np.max(np.flatnonzero(values), initial=0)] == 0)
    return bool(np.sum(values == 0) > 1 and (values.max() <= 1 or zeros_before_spikes > 1))


def spikes_from_binned_columns(request: Request, columns: list[Column]) -> Spikes | None:
    """Read a 0/1 train in each column, perhaps after a column of evenly spaced times. Return None for other tables."""
    if request.layout == "row_per_spike" or any(column.error for column in columns) or not columns:
        return None
    steps = np.diff(columns[0].values[:1000])
    has_clock = len(columns) > 1 and steps.size > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.05)
    trains = columns[1:] if has_clock else columns
    if any(is_unit_heading(one.name) or names_a_measure(one.name) for one in trains) or request.time_column:
        return None
    if len({len(one.values) for one in columns}) > 1 or not all(_is_binned(one.values) for one in trains):
        return None
    if has_clock and trains[0].name.isdecimal() and trains[0].values.mean() > 0.25:
        return None  # units 0 and 1 that fire regularly
    if max(one.values.max() for one in trains) > 1:
        raise ReadError(f"{request.path} holds counts of spikes in bins, and not their times.")
    names = [one.name for one in trains] if len(trains) > 1 else ["0"]
    spikes = _from_bins([np.flatnonzero(one.values) for one in trains], names, len(trains[0].values))
    if not has_clock or (columns[0].is_row_number and not names_a_time(columns[0].name)):
        return spikes
    return Spikes(columns[0].name, columns[0].values[spikes.times], spikes.unit_indices, spikes.unit_ids)


def spikes_from_sparse(request: Request, matrices: Sequence[Any]) -> Spikes:
    """Read MATLAB's sparse trains, which may hold amplitudes for ones. Time runs along the longer side."""
    bins, lengths = [], []
    for matrix in matrices:
        is_by_row = request.layout == "row_per_unit" or (not request.layout and matrix.shape[0] < matrix.shape[1])
        by_unit = (matrix if is_by_row else matrix.T).tocsr()
        by_unit.eliminate_zeros()
        bins += np.split(by_unit.indices.astype(np.int64), by_unit.indptr[1:-1])
        lengths.append(by_unit.shape[1])
    return _from_bins(bins, [str(index + (len(bins) > 1)) for index in range(len(bins))], max(lengths))


def _from_bins(bins: Sequence[np.ndarray], names: Sequence[str], num_bins: int) -> Spikes:
    indices = np.repeat(np.arange(len(bins)), [len(one) for one in bins])
    return Spikes("", np.concatenate(bins), indices, ids_from(names), num_bins=num_bins)
