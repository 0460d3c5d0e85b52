"""Spike times in NumPy's and MATLAB's formats."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from ..._core.units import list_ids
from ..errors import ReadError
from ..matlab import read_matlab
from ..saved import is_pickled_npy
from .columns import Column, has_word, names_a_time, stem_of
from .layouts.binary_trains import spikes_from_binned_columns, spikes_from_sparse
from .layouts.choice import spikes_from_columns
from .layouts.per_spike import find_times, read_row_per_spike
from .layouts.per_unit import MAX_NARROW, MAX_UNITS, are_trains, read_trains
from .request import LAYOUT_ADVICE, Request, Spikes

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_RATE_NAMES = ("fs", "sr", "samplingrate", "samplerate", "samplingfrequency")


def read_variables(path: Path) -> dict[str, Any]:
    """Return the arrays of a ``.npy``, ``.npz`` or ``.mat`` file by name. A MATLAB cell array becomes a list."""
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return dict(_flatten("", read_matlab(path)))
    if suffix == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            return dict(_flatten("", dict(archive)))
    if is_pickled_npy(path):
        raise ReadError(f"{path} holds pickled objects, which can run code and are never opened. Save plain numbers.")
    return dict(_flatten("", np.load(path, allow_pickle=False)))


def stored_rate(variables: dict[str, Any]) -> float | None:
    """Return the sampling rate that is saved beside the times."""
    for name, value in variables.items():
        is_rate = re.sub(r".*\.|_", "", name.lower()) in _RATE_NAMES and isinstance(value, np.ndarray)
        if is_rate and value.size == 1 and value.dtype.kind in "iuf" and value.item() > 0:
            return float(value.item())
    return None


def spikes_from_variables(request: Request, variables: dict[str, Any]) -> Spikes:
    """Find the spikes in one variable that holds every unit, or else in vectors that are like a table's columns."""
    # A lone number is a setting, unless it is named like a train beside it.
    stems = {stem_of(name) for name, one in variables.items() if not isinstance(one, np.ndarray) or one.size > 1}
    arrays = {name: one for name, one in variables.items() if stem_of(name) in stems} or variables
    others = {name: one for name, one in variables.items() if name not in arrays and _holds_numbers(one)}
    if settings := [name for name, one in others.items() if not stored_rate({name: one})]:
        request.leave_out(f"the single numbers {list_ids(settings)}")
    if request.time_column is not None:
        chosen = [name for name in arrays if name == request.time_column]
    else:
        chosen = [name for name in arrays if name == "cluster_class"] or list(filter(names_a_time, arrays))
        whole = [name for name, value in arrays.items() if not isinstance(value, np.ndarray)]
        if len(chosen) > 1:
            chosen = [name for name in chosen if name in whole]
        elif not chosen:
            chosen = whole or list(arrays)
            chosen = [name for name in chosen if has_word(name, "peak|spikes?")] if len(whole) > 1 else chosen
    if len(chosen) == 1 and (spikes := _from_one_variable(request, chosen[0], arrays[chosen[0]])):
        if unused := [name for name, value in arrays.items() if name != chosen[0] and _holds_numbers(value)]:
            request.leave_out(f"the variables {list_ids(unused)}. The times are those in {chosen[0]!r}")
        return spikes

    columns = [column for name, value in arrays.items() for column in _columns(name, value, len(variables) > 1)]
    names = [name for name, one in arrays.items() if _holds_numbers(one) and not _columns(name, one, True)]
    if not columns:
        raise ReadError(
            f"Cannot tell which numbers in {request.path} are spike times. {LAYOUT_ADVICE}"
            + (f" State time_column= as one of: {list_ids(names)}." if len(names) > 1 else "")
        )
    if names:
        request.leave_out(f"the variables {list_ids(names)}")
    # Variables, unlike the columns of a table, need have nothing to do with each other.
    if not request.layout and sum(names_a_time(column.name) for column in columns) == 1:
        return read_row_per_spike(request, columns)
    return spikes_from_columns(request, columns, has_names=True)


def _from_one_variable(request: Request, name: str, value: Any) -> Spikes | None:
    """Units are numbered as their program numbers cells and columns: from 1 in MATLAB, and from 0 in NumPy."""
    first_id = int(request.path.suffix.lower() == ".mat")
    if isinstance(value, list) and not all(map(issparse, value)):
        if any(issparse(cell) or np.squeeze(cell).ndim > 1 for cell in value):
            raise ReadError(f"The cells of {name!r} in {request.path} are matrices, and not one unit's times each.")
        return read_trains(request, [Column(str(index), np.ravel(cell)) for index, cell in enumerate(value, 1)], name)
    if not isinstance(value, np.ndarray):
        return spikes_from_sparse(request, value if isinstance(value, list) else [value])
    if name == "cluster_class":
        return _from_wave_clus(request, np.atleast_2d(value))
    if value.dtype.kind not in "iuf" or np.squeeze(value).ndim > 2 or request.layout == "row_per_spike":
        return None

    matrix = np.squeeze(value) if np.squeeze(value).ndim == 2 else value.reshape(-1, 1)
    is_stated = bool(request.layout) and matrix.shape[1] > 1
    sides = [matrix.T if request.layout == "column_per_unit" else matrix] if is_stated else [matrix.T, matrix]
    for side in sorted(sides, key=len):
        is_longer = is_stated or len(side) <= side.shape[1]
        if len(side) > MAX_UNITS or not (is_longer or side.shape[1] > MAX_NARROW):
            break
        trains = [Column(str(index + first_id * (len(side) > 1)), one) for index, one in enumerate(side)]
        if is_longer and (spikes := spikes_from_binned_columns(replace(request, time_column=None), trains)):
            return spikes
        if is_stated or (are_trains(trains, are_named=False) and not find_times(request, trains)):
            return read_trains(request, trains, name)
    return None


def _from_wave_clus(request: Request, cluster_class: np.ndarray) -> Spikes:
    classes, times_ms = cluster_class[:, :2].T
    is_sorted = classes != 0
    if not is_sorted.all():
        request.leave_out(f"{np.sum(~is_sorted)} spikes of class 0, which wave_clus did not assign to a unit")
    ids, indices = np.unique(classes[is_sorted].astype(np.int64), return_inverse=True)
    return Spikes("cluster_class (ms)", times_ms[is_sorted], indices, ids)


def _holds_numbers(value: Any) -> bool:
    return not isinstance(value, np.ndarray) or (value.dtype.kind in "iuf" and value.size > 0)


def _columns(name: str, value: Any, is_prefixed: bool) -> list[Column]:
    """Return a vector, or each column of a narrow matrix, under the name by which users can choose it."""
    if isinstance(value, list):
        return [column for index, cell in enumerate(value, 1) for column in _columns(f"{name}{{{index}}}", cell, True)]
    if issparse(value) or (array := np.squeeze(value)).ndim > 2 or (array.ndim == 2 and min(array.shape) > MAX_NARROW):
        return []
    if array.ndim == 2:
        table = array if array.shape[1] <= array.shape[0] else array.T
        prefix = f"{name}:" if is_prefixed else ""
        return [_columns(f"{prefix}{index}", values, True)[0] for index, values in enumerate(table.T)]
    if array.dtype.kind in "iuf":
        return [Column(name or "0", np.atleast_1d(array))]
    cells = pd.Categorical(np.char.strip(np.atleast_1d(array).astype(str)))
    cells = cells.remove_categories([one for one in cells.categories if one in ("", "nan")])
    return [Column(name or "0", np.full(len(cells), np.nan), cells, f"{name!r} does not hold numbers.")]


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith(("__", "#")):
                yield from _flatten(f"{name}.{key}" if name else key, inner)
    elif issparse(value):
        yield name, value
    elif isinstance(value, list) or np.asarray(value).dtype == object:
        cells = list(value if isinstance(value, list) else np.ravel(value))
        if cells and all(isinstance(cell, dict) for cell in cells):  # an array of structs
            yield from _flatten(name, {key: [cell[key] for cell in cells] for key in cells[0]})
        elif cells and all(isinstance(cell, str) for cell in cells):
            yield name, np.array(cells)
        elif len(cells) == 1 and cells[0] is not value:
            yield from _flatten(name, cells[0])
        elif cells and all(issparse(cell) or np.asarray(cell).dtype.kind in "iuf" for cell in cells):
            yield name, [cell if issparse(cell) else np.asarray(cell) for cell in cells]
        elif len(cells) > 1:
            yield from _flatten("", {f"{name}{{{index}}}": cell for index, cell in enumerate(cells, 1)})
    else:
        array = np.asarray(value)
        yield name, array.astype(np.uint8) if array.dtype == bool else array
