"""One function that reads spike times as people save them."""

import os
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting

from ..._core.checks import check_choice, check_number
from ..errors import ReadError, existing_path, reading
from ..spike_vectors import sorting_from_spikes
from .arrays import columns_of, read_variables
from .columns import (
    Column,
    find_column,
    names_a_time,
    pick_segment_column,
    pick_time_column,
    pick_unit_column,
    time_unit_of,
    unit_rank,
)
from .numbers import MISSING, NumberError, is_number, parse_numbers
from .tables import read_table
from .time_units import TIME_UNITS, evident_time_unit, to_samples

_RATE_NAMES = ("fs", "sr", "samplingrate", "samplerate", "samplingfrequency")
_MAX_SEGMENTS = 100_000


def read_spike_times(
    path: str | os.PathLike[str],
    sampling_frequency: float,
    *,
    time_unit: str | None = None,
    duration_s: float | None = None,
    time_column: str | int | None = None,
    unit_column: str | int | None = None,
    decimal: str | None = None,
) -> BaseSorting:
    """Read spike times from a ``.npy``, ``.npz``, ``.mat``, text or CSV file.

    Encoding, separator, decimal mark, header and columns are recognised. Where the file leaves something in doubt,
    the error names the argument that settles it.

    Parameters
    ----------
    path : str or Path
        One time per spike, counted from the start of the recording, and optionally its unit.
    sampling_frequency : float
        The recording's rate in Hz. Times are rounded to its samples.
    time_unit : {"samples", "s", "ms", "us"}, optional
        By default, what the column's name says (``time_ms``, ``Time (s)``, ``sample_index``), or else the only unit
        that fits ``duration_s``. Without that, an array of integers is taken for samples.
    duration_s : float, optional
        The length of the recording.
    time_column, unit_column : str or int, optional
        The name of a column or variable, or its number from 0. ``unit_column="none"`` makes one unit of all spikes.
    decimal : {".", ","}, optional
        The decimal mark of a text file.

    Returns
    -------
    Sorting
        Without a column of units, the single unit 0. Repeated times and times past the end are kept.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import spikeinterface_adswtteo as sa
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "truth.csv"
    >>> _ = path.write_text("Unit;Time (ms)\\n7;12,5\\n3;20\\n7;41,25\\n")
    >>> sa.read_spike_times(path, 20000).get_unit_spike_train(7).tolist()
    [250, 825]
    """
    sampling_frequency = check_number("sampling_frequency", sampling_frequency, above=0)
    duration_s = None if duration_s is None else check_number("duration_s", duration_s, at_least=0)
    decimal = None if decimal is None else check_choice("decimal", decimal, (".", ","))
    if time_unit is not None:
        time_unit = check_choice("time_unit", time_unit_of(str(time_unit)) or time_unit, TIME_UNITS)
    file = existing_path(path)
    if file.is_dir():
        raise ReadError(f"{path} is a folder, not a file of spike times.")

    with reading(file, "spike times"):
        variables = read_variables(file) if file.suffix.lower() in (".npy", ".npz", ".mat") else None
        if variables is None:
            times, units, segments, unit_ids = *_from_text(file, time_unit, time_column, unit_column, decimal), None
        else:
            times, units, segments, unit_ids = _from_arrays(file, variables, time_unit, time_column, unit_column)
    is_timed = np.isfinite(times.values)
    if not is_timed.any():
        raise ReadError(f"{path} holds no spike times.")
    if not is_timed.all():
        warnings.warn(f"{np.sum(~is_timed)} spikes in {file.name} have no time, and were left out.", stacklevel=2)
    values = times.values[is_timed]

    file_rate = _stored_rate(variables or {}) or sampling_frequency
    named_unit = time_unit_of(times.name)
    if time_unit and named_unit and time_unit != named_unit:
        warnings.warn(f"Reading {times.name!r} of {file.name} in {time_unit}, as stated.", stacklevel=2)
    time_unit = time_unit or named_unit or evident_time_unit(file, values, file_rate, duration_s)
    samples = to_samples(file, values, time_unit, sampling_frequency)
    if time_unit == "samples" and abs(file_rate / sampling_frequency - 1) > 1e-3:
        samples = to_samples(file, samples / file_rate, "s", sampling_frequency)

    labels = np.zeros(len(samples), np.int64) if units is None else _as_labels(file, units.values[is_timed])
    segment_indices = None if segments is None else _as_segment_indices(file, segments.values[is_timed])
    return sorting_from_spikes(samples, labels, segment_indices, sampling_frequency, unit_ids)


def _pick(
    path: Path, columns: list[Column], time_unit: str | None, time_column: Any, unit_column: Any
) -> tuple[Column, Column | None, Column | None]:
    is_one_unit = str(unit_column).lower() == "none" and unit_column is not None
    units = None if unit_column is None or is_one_unit else find_column(path, columns, "unit_column", unit_column)
    if time_column is None:
        times = pick_time_column(path, [column for column in columns if column is not units], time_unit)
    else:
        times = find_column(path, columns, "time_column", time_column)
    if unit_column is None:
        units = pick_unit_column(path, columns, times)
    if units is not None and len(units.values) != len(times.values):
        raise ReadError(f"{path} has {len(times.values)} times in {times.name!r} but {len(units.values)} units.")
    return times, units, pick_segment_column(columns, times)


def _from_text(
    path: Path, time_unit: str | None, time_column: Any, unit_column: Any, decimal: str | None
) -> tuple[Column, Column | None, Column | None]:
    table = read_table(path, decimal, time_unit)
    time_unit = time_unit or table.time_unit
    columns, cells_of, errors = [], {}, {}
    for name, cells in zip(table.names, zip(*table.rows, strict=True), strict=True):
        try:
            column = Column(name, parse_numbers(cells, decimal, time_unit or time_unit_of(name)))
        except NumberError as error:
            # A column of times with a typing error must still be found, so that the message can name the line.
            is_numeric = names_a_time(name) or (unit_rank(name) is None and 2 * sum(map(is_number, cells)) > len(cells))
            column = Column(name, np.arange(len(cells)) + 0.5 if is_numeric else np.array(cells), is_numeric)
            errors[id(column)] = f"{cells[error.index]!r} on line {table.line_numbers[error.index]} of {path} {error}."
        if any(cells):
            columns.append(column)
            cells_of[id(column)] = cells

    times, units, segments = _pick(path, columns, time_unit, time_column, unit_column)
    if id(times) in errors:
        raise ReadError(errors[id(times)])
    if units is not None and (id(units) in errors or np.any(units.values % 1 != 0)):
        units = replace(units, values=np.array(cells_of[id(units)]))
    if table.time_unit is not None:
        times = replace(times, name=table.time_unit)
    return times, units, segments


def _from_arrays(
    path: Path, variables: dict[str, Any], time_unit: str | None, time_column: Any, unit_column: Any
) -> tuple[Column, Column | None, Column | None, np.ndarray | None]:
    # A cell array of times holds a train for each unit, and the units are numbered as MATLAB numbers the cells.
    cells = {name: value for name, value in variables.items() if isinstance(value, list)}
    is_alone = len(columns_of({name: value for name, value in variables.items() if name not in cells})) <= 1
    names = [name for name in cells if name == time_column or (time_column is None and names_a_time(name))]
    names = names or (
        [name for name in cells if time_column is None and is_alone] if not any(map(names_a_time, variables)) else []
    )
    if len(names) == 1:
        trains = [np.ravel(train) for train in cells[names[0]]]
        unit_ids = np.arange(1, len(trains) + 1)
        times = Column(names[0], np.concatenate([train for train in trains if train.size] or trains))
        if unit_column is not None and str(unit_column).lower() == "none":
            return times, None, None, None
        return times, Column("unit", np.repeat(unit_ids, [train.size for train in trains])), None, unit_ids

    times, units, segments = _pick(path, columns_of(variables), time_unit, time_column, unit_column)
    if not times.is_numeric:
        raise ReadError(f"{times.name!r} in {path} does not hold numbers.")
    return times, units, segments, None


def _stored_rate(variables: dict[str, Any]) -> float | None:
    for name, value in variables.items():
        is_rate = re.sub(r".*\.|_", "", name.lower()) in _RATE_NAMES and not isinstance(value, list)
        if is_rate and value.size == 1 and value.dtype.kind in "iuf" and value.item() > 0:
            return float(value.item())
    return None


def _as_labels(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "iuf" and np.all(values % 1 == 0):
        return values.astype(np.int64)
    # The apostrophe is what keeps a name such as =1+1 from being a formula in a spreadsheet.
    labels = np.array([re.sub(r"^'(?=[=+\-@])", "", label) for label in values.astype(str).tolist()])
    if num_missing := sum(label.lower() in MISSING for label in labels.tolist()):
        raise ReadError(f"{num_missing} spikes in {path} have no unit. Fill those in, or state unit_column='none'.")
    return labels.astype(np.int64) if all(re.fullmatch(r"-?\d{1,15}", one) for one in set(labels.tolist())) else labels


def _as_segment_indices(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "iuf" or not np.all((values % 1 == 0) & (values >= 0) & (values < _MAX_SEGMENTS)):
        raise ReadError(f"The segment indices in {path} must be whole numbers from 0 to {_MAX_SEGMENTS - 1}.")
    return values.astype(np.int64)
