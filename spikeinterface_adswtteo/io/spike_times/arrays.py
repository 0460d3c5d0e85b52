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
from ..errors import ReadError, argument, pickle_error
from ..matlab import read_matlab, wave_clus_spikes
from ..saved import is_pickled_npy
from .columns import Column, has_word, is_time_name, name_stem
from .layouts.binary_trains import spikes_from_binned_columns, spikes_from_sparse
from .layouts.choice import spikes_from_columns
from .layouts.per_spike import find_time_column, read_row_per_spike
from .layouts.per_unit import MAX_ATTRIBUTE_COLUMNS, MAX_UNITS, are_spike_trains, read_trains
from .request import RawSpikes, Request, layout_advice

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
        raise pickle_error(path)
    return dict(_flatten("", np.load(path, allow_pickle=False)))


def stored_rate(variables: dict[str, Any]) -> float | None:
    """Return the sampling rate that is saved beside the times."""
    for name, value in variables.items():
        is_rate = re.sub(r".*\.|_", "", name.lower()) in _RATE_NAMES and isinstance(value, np.ndarray)
        if is_rate and value.size == 1 and value.dtype.kind in "iuf" and value.item() > 0:
            return float(value.item())
    return None


def spikes_from_variables(request: Request, variables: dict[str, Any]) -> RawSpikes:
    """Find the spikes in one variable that contains all units, or else treat the vectors as a table's columns."""
    # A single number is a setting, unless its name resembles that of a spike train in the same file.
    stems = {
        name_stem(name) for name, value in variables.items() if not isinstance(value, np.ndarray) or value.size > 1
    }
    arrays = {name: value for name, value in variables.items() if name_stem(name) in stems} or variables
    others = {name: value for name, value in variables.items() if name not in arrays and _has_numbers(value)}
    if settings := [name for name, value in others.items() if not stored_rate({name: value})]:
        request.note_left_out(f"the single numbers {list_ids(settings)}")
    if request.time_column is not None:
        chosen = [name for name in arrays if name == request.time_column]
    else:
        chosen = [name for name in arrays if name == "cluster_class"] or list(filter(is_time_name, arrays))
        containers = [name for name, value in arrays.items() if not isinstance(value, np.ndarray)]
        if len(chosen) > 1:
            chosen = [name for name in chosen if name in containers]
        elif not chosen:
            chosen = containers or list(arrays)
            chosen = [name for name in chosen if has_word(name, "peak|spikes?")] if len(containers) > 1 else chosen
    if len(chosen) == 1 and (spikes := _from_one_variable(request, chosen[0], arrays[chosen[0]])):
        if unused := [name for name, value in arrays.items() if name != chosen[0] and _has_numbers(value)]:
            request.note_left_out(f"the variables {list_ids(unused)}. The times are those in {chosen[0]!r}")
        return spikes

    columns = [column for name, value in arrays.items() for column in _columns(name, value, len(variables) > 1)]
    names = [name for name, value in arrays.items() if _has_numbers(value) and not _columns(name, value, True)]
    if not columns:
        raise ReadError(
            f"Cannot tell which numbers in {request.path} are spike times. {layout_advice()}"
            + (f" Specify {argument('time_column')} as one of: {list_ids(names)}." if len(names) > 1 else "")
        )
    if names:
        request.note_left_out(f"the variables {list_ids(names)}")
    # Unlike the columns of a table, variables may be unrelated, so a single one that is named as times is trusted.
    if not request.layout and sum(is_time_name(column.name) for column in columns) == 1:
        return read_row_per_spike(request, columns)
    return spikes_from_columns(request, columns, has_names=True)


def _from_one_variable(request: Request, name: str, value: Any) -> RawSpikes | None:
    """Read all units from one variable, or return None. Units count from 1 in MATLAB files and from 0 in NumPy's."""
    first_id = int(request.path.suffix.lower() == ".mat")
    if isinstance(value, list) and not all(map(issparse, value)):
        if any(issparse(cell) or np.squeeze(cell).ndim > 1 for cell in value):
            raise ReadError(
                f"The cells of {name!r} in {request.path} are matrices. Each must be a vector of one unit's times."
            )
        return read_trains(request, [Column(str(index), np.ravel(cell)) for index, cell in enumerate(value, 1)], name)
    if not isinstance(value, np.ndarray):
        return spikes_from_sparse(request, value if isinstance(value, list) else [value])
    if name == "cluster_class":
        return _from_wave_clus(request, value)
    if value.dtype.kind not in "iuf" or np.squeeze(value).ndim > 2 or request.layout == "row_per_spike":
        return None

    matrix = np.squeeze(value) if np.squeeze(value).ndim == 2 else value.reshape(-1, 1)
    is_stated = bool(request.layout) and matrix.shape[1] > 1
    orientations = [matrix.T if request.layout == "column_per_unit" else matrix] if is_stated else [matrix.T, matrix]
    for rows in sorted(orientations, key=len):
        is_longer = is_stated or len(rows) <= rows.shape[1]
        if len(rows) > MAX_UNITS or not (is_longer or rows.shape[1] > MAX_ATTRIBUTE_COLUMNS):
            break
        trains = [Column(str(index + first_id * (len(rows) > 1)), times) for index, times in enumerate(rows)]
        if is_longer and (spikes := spikes_from_binned_columns(replace(request, time_column=None), trains)):
            return spikes
        if is_stated or (are_spike_trains(trains, are_named=False) and not find_time_column(request, trains)):
            return read_trains(request, trains, name)
    return None


def _from_wave_clus(request: Request, cluster_class: np.ndarray) -> RawSpikes:
    classes, times_ms = wave_clus_spikes(cluster_class)
    is_sorted = classes != 0
    if not is_sorted.all():
        request.note_left_out(f"{np.sum(~is_sorted)} spikes of class 0, which wave_clus did not assign to a unit")
    ids, indices = np.unique(classes[is_sorted], return_inverse=True)
    return RawSpikes("cluster_class (ms)", times_ms[is_sorted], indices, ids)


def _has_numbers(value: Any) -> bool:
    return not isinstance(value, np.ndarray) or (value.dtype.kind in "iuf" and value.size > 0)


def _columns(name: str, value: Any, is_prefixed: bool) -> list[Column]:
    """Return a vector, or each column of a narrow matrix, under the name by which users can choose it."""
    if isinstance(value, list):
        return [column for index, cell in enumerate(value, 1) for column in _columns(f"{name}{{{index}}}", cell, True)]
    if (
        issparse(value)
        or (array := np.squeeze(value)).ndim > 2
        or (array.ndim == 2 and min(array.shape) > MAX_ATTRIBUTE_COLUMNS)
    ):
        return []
    if array.ndim == 2:
        table = array if array.shape[1] <= array.shape[0] else array.T
        prefix = f"{name}:" if is_prefixed else ""
        return [_columns(f"{prefix}{index}", values, True)[0] for index, values in enumerate(table.T)]
    if array.dtype.kind in "iuf":
        return [Column(name or "0", np.atleast_1d(array))]
    cells = pd.Categorical(np.char.strip(np.atleast_1d(array).astype(str)))
    cells = cells.remove_categories([text for text in cells.categories if text in ("", "nan")])
    return [Column(name or "0", np.full(len(cells), np.nan), cells, f"{name!r} does not contain numbers.")]


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the arrays in nested structs and cell arrays. A cell array of numeric arrays stays one list."""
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
        if cells and all(isinstance(cell, dict) for cell in cells):  # This is an array of structs.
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
