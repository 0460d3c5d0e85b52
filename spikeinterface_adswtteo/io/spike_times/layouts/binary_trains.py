"""Spike trains written as zeros and ones, with a value for every sample or bin."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import ReadError
from ..columns import Column, ids_from, is_measure_name, is_time_name, is_unit_heading
from ..request import RawSpikes, Request

_MAX_COUNT = 50  # No bin has more spikes than this, and most spike times in samples are larger.


def _is_binned(values: np.ndarray) -> bool:
    """Return whether the values are spike counts in bins. Spike times are larger, and are 0 at most once."""
    if (
        values.size < 3
        or values[-1] > _MAX_COUNT
        or not 0 <= values.min() <= values.max() <= _MAX_COUNT
        or np.any(values != np.rint(values))
    ):
        return False
    zeros_before_spikes = np.sum(values[: np.max(np.flatnonzero(values), initial=0)] == 0)
    return bool(np.sum(values == 0) > 1 and (values.max() <= 1 or zeros_before_spikes > 1))


def spikes_from_binned_columns(request: Request, columns: list[Column]) -> RawSpikes | None:
    """Read a 0/1 train in each column, perhaps after a column of evenly spaced times. Return None for other tables."""
    if request.layout == "row_per_spike" or any(column.error for column in columns) or not columns:
        return None
    steps = np.diff(columns[0].values[:1000])
    has_time_column = len(columns) > 1 and steps.size > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.05)
    trains = columns[1:] if has_time_column else columns
    if any(is_unit_heading(column.name) or is_measure_name(column.name) for column in trains) or request.time_column:
        return None
    if len({len(column.values) for column in columns}) > 1 or not all(_is_binned(column.values) for column in trains):
        return None
    if has_time_column and trains[0].name.isdecimal() and trains[0].values.mean() > 0.25:
        return None  # This is more likely a row per spike, of regularly firing units that are labelled 0 and 1.
    if max(column.values.max() for column in trains) > 1:
        raise ReadError(f"{request.path} contains counts of spikes in bins. Save the spike times instead.")
    names = [column.name for column in trains] if len(trains) > 1 else ["0"]
    spikes = _from_bins([np.flatnonzero(column.values) for column in trains], names, len(trains[0].values))
    if not has_time_column or (columns[0].is_row_number and not is_time_name(columns[0].name)):
        return spikes
    return RawSpikes(columns[0].name, columns[0].values[spikes.times], spikes.unit_indices, spikes.unit_ids)


def spikes_from_sparse(request: Request, matrices: Sequence[Any]) -> RawSpikes:
    """Read MATLAB's sparse trains, in which any non-zero value is a spike. Time runs along the longer axis."""
    bins, lengths = [], []
    for matrix in matrices:
        is_by_row = request.layout == "row_per_unit" or (not request.layout and matrix.shape[0] < matrix.shape[1])
        by_unit = (matrix if is_by_row else matrix.T).tocsr()
        by_unit.eliminate_zeros()
        bins += np.split(by_unit.indices.astype(np.int64), by_unit.indptr[1:-1])
        lengths.append(by_unit.shape[1])
    return _from_bins(bins, [str(index + (len(bins) > 1)) for index in range(len(bins))], max(lengths))


def _from_bins(bins: Sequence[np.ndarray], names: Sequence[str], num_bins: int) -> RawSpikes:
    indices = np.repeat(np.arange(len(bins)), [len(unit_bins) for unit_bins in bins])
    return RawSpikes("", np.concatenate(bins), indices, ids_from(names), num_bins=num_bins)
