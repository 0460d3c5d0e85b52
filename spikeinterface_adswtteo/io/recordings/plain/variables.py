"""Traces among the variables of a MATLAB or HDF5 file. Saved provenance names this class."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...._compat import record_arguments
from ...._core.checks import check_choice
from ...._core.units import list_ids
from ...errors import ReadError, argument, warn_about_file
from ...matlab import Hdf5Array, read_matlab
from ...spike_times.columns import words_of
from .rate_hints import RateHint, hint_from_setting, hint_from_times, is_increasing, is_named_as_time
from .table import Table, TableRecording, uneven_times_error, unit_in

# A variable shorter than this fraction of the longest is not a trace. An LFP is 10 to 30 times shorter than the
# wide-band trace, and an array with one value per spike is hundreds of times shorter.
_MIN_RELATIVE_LENGTH = 1 / 40

Variables = dict[str, np.ndarray | Hdf5Array | str]


class VariableRecording(TableRecording):
    """One variable of a file. MATLAB 7.3 and HDF5 are read a chunk at a time, and older MATLAB files are loaded."""

    def __init__(
        self,
        file_path: str,
        variable: str | None = None,
        sampling_frequency: float | None = None,
        time_axis: int | None = None,
        time_column: bool = True,
        ignore_integrity_checks: bool = False,
    ) -> None:
        path = Path(file_path).absolute()
        variables, is_reversed = _read_variables(path)
        tables = {name: _as_table(value) for name, value in variables.items() if _is_table(value)}
        if variable is None:
            _refuse_trials(path, variables)
        variable = _choose_variable(path, tables, variable)
        table = tables[variable]
        if time_axis is not None and table.num_columns > 1:
            axes = [axis for axis, length in enumerate(table.array.shape) if length > 1]
            table = Table(table.array, axes[:: -1 if is_reversed else 1][check_choice("time_axis", time_axis, (0, 1))])

        hints = _hints_for(path, variable, table, variables, sampling_frequency, ignore_integrity_checks)
        if _is_slower_copy(variable, tables) and not any(hint.is_specific for hint in hints):
            hints = _distrust_shared_hints(path, variable, hints, sampling_frequency)
        super().__init__(
            path,
            table,
            names=None,
            unit=_unit_of(variable, variables) if table.array.dtype.kind == "f" else "",
            clocks=hints,
            sampling_frequency=sampling_frequency,
            time_column=time_column,
            ignore_integrity_checks=ignore_integrity_checks,
        )
        self.annotate(stream_name=variable)
        record_arguments(
            self,
            file_path=str(path),
            variable=variable,
            sampling_frequency=self.sampling_frequency,
            time_axis=time_axis,
            time_column=time_column,
            ignore_integrity_checks=ignore_integrity_checks,
        )


def _read_variables(path: Path) -> tuple[Variables, bool]:
    """Return the numeric arrays and strings by name, and whether the axes are stored in reverse, as MATLAB 7.3 does."""
    import h5py

    variables = dict(_flatten("", read_matlab(path, lazy=True)))
    if not h5py.is_hdf5(path):
        return variables, False
    with h5py.File(path, "r") as file:
        return variables, path.suffix.lower() == ".mat" or file.userblock_size == 512


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the contents of structs and cell arrays under the names that MATLAB uses, such as "rat.trials{2}"."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flatten(f"{name}.{key}".lstrip("."), inner)
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
        cells = value if isinstance(value, list) else value.ravel(order="F")
        for number, cell in enumerate(cells, 1):
            yield from _flatten(f"{name}{{{number}}}" if len(cells) > 1 else name, cell)
    elif isinstance(value, str | Hdf5Array):
        yield name, value
    elif isinstance(value, np.ndarray | np.number | int | float) and np.asarray(value).dtype.kind in "iuf":
        yield name, np.asarray(value)


def _is_table(value: Any) -> bool:
    return not isinstance(value, str) and 0 not in value.shape and sum(length > 1 for length in value.shape) in (1, 2)


def _as_table(array: Any) -> Table:
    return Table(array, int(np.argmax(array.shape)))


def _refuse_trials(path: Path, variables: Variables) -> None:
    """Raise if the largest array has three axes, so that a smaller vector beside it is not mistaken for the traces."""
    shapes = {name: value.shape for name, value in variables.items() if not isinstance(value, str)}
    largest = max(shapes, key=lambda name: np.prod(shapes[name]), default="")
    if sum(length > 1 for length in shapes.get(largest, ())) > 2:
        raise ReadError(
            f"{largest!r} in {path} has more than two axes. Concatenate its trials into a matrix, or choose another "
            f"variable with {argument('stream')}."
        )


def _choose_variable(path: Path, tables: dict[str, Table], wanted: str | None) -> str:
    by_length = sorted(tables, key=lambda name: -tables[name].num_rows)

    def listing(names: list[str]) -> str:
        described = (f"{name!r} ({tables[name].num_rows} samples, {tables[name].num_columns} ch)" for name in names)
        return list_ids(described, limit=30) or "none"

    if wanted is not None:
        wanted = wanted.strip("/").replace("/", ".")
        matches = [wanted] if wanted in tables else [name for name in tables if name.endswith(f".{wanted}")]
        if len(matches) != 1:
            raise ReadError(f"{wanted!r} does not name one vector or matrix of {path}. It has {listing(by_length)}.")
        return matches[0]

    longest = tables[by_length[0]].num_rows if tables else 0
    traces = [name for name in by_length if tables[name].num_rows >= _MIN_RELATIVE_LENGTH * longest]
    traces = [name for name in traces if _may_be_traces(name, tables[name])]
    if not traces:
        raise ReadError(
            f"{path} contains nothing that looks like traces. Its vectors and matrices are: {listing(by_length)}."
        )
    if len(traces) > 1:
        raise ReadError(
            f"Several variables of {path} may be the traces. Choose one with {argument('stream')}: {listing(traces)}."
        )
    return traces[0]


def _may_be_traces(name: str, table: Table) -> bool:
    """Return False for times, and for labels and triggers, which have few distinct values."""
    if table.num_columns > 1:
        return True
    values = table.read_excerpts()[1][:, 0]
    is_labels = np.all(values == np.rint(values)) and 1 < len(np.unique(values)) < min(10, len(values) / 10)
    return not (is_named_as_time(_name_parts(name)[-1]) or is_increasing(values) or is_labels)


def _hints_for(
    path: Path, variable: str, table: Table, variables: Variables, stated_hz: float | None, ignore_uneven_times: bool
) -> list[RateHint]:
    """Return the hints of the settings and time vectors that are nearest to ``variable``, such as in its struct."""
    own_words = set(words_of(_name_parts(variable)[-1]))
    found: dict[tuple[int, int, bool], list[RateHint]] = {}
    for name, value in variables.items():
        if isinstance(value, str) or name == variable:
            continue
        leaf, hint, is_specific = _name_parts(name)[-1], None, False
        if isinstance(value, np.ndarray) and value.size == 1:
            # For the variable "lfp", the setting "lfp_fs" takes precedence over "fs".
            rest = "_".join(word for word in words_of(leaf) if word not in own_words)
            hint = hint_from_setting(leaf, value.item())
            if hint is None and (hint := hint_from_setting(rest, value.item())):
                hint, is_specific = hint._replace(source=name, is_specific=True), True
        elif np.prod(value.shape) == max(value.shape) == table.num_rows:
            rows, times = _as_table(value).read_excerpts()
            hint = hint_from_times(name, rows, times[:, 0]) if is_increasing(times[:, 0]) else None
            if hint is None and is_named_as_time(leaf) and not ignore_uneven_times:
                raise uneven_times_error(path, repr(name))
        shared, unshared = _struct_distance(variable, name)
        # A rate in another struct may belong to the traces (par.sr) or not (stimulus.fs), so the user's rate wins.
        if hint is not None and (hint.is_specific or not unshared or stated_hz is None):
            found.setdefault((shared, -unshared, is_specific), []).append(hint)
    return sorted(found[max(found)], key=lambda hint: hint.source in variables) if found else []


def _is_slower_copy(variable: str, tables: dict[str, Table]) -> bool:
    siblings = (table for name, table in tables.items() if _name_parts(name)[:-1] == _name_parts(variable)[:-1])
    return max(table.num_rows for table in siblings) >= 2 * tables[variable].num_rows


def _distrust_shared_hints(path: Path, variable: str, hints: list[RateHint], stated_hz: float | None) -> list[RateHint]:
    """Warn, or defer to the user, because a rate beside a long and a short trace may apply only to the long one."""
    if stated_hz is None and hints:
        warn_about_file(
            f"{variable!r} is much shorter than another variable of {path.name}, so {hints[0].source} may not apply "
            f"to it. If it does not, specify the rate with {argument('sampling_frequency')}."
        )
    return hints if stated_hz is None else []


def _unit_of(variable: str, variables: Variables) -> str:
    *parents, leaf = _name_parts(variable)
    written = (variables.get(".".join([*parents, name])) for name in ("units", "unit"))
    return unit_in(leaf) or next((unit_in(f"({text.strip()})") for text in written if isinstance(text, str)), "")


def _struct_distance(variable: str, name: str) -> tuple[int, int]:
    """Count the structs that two names share, and the further ones that ``name`` lies in."""
    parents, own_parents = _name_parts(name)[:-1], _name_parts(variable)[:-1]
    shared = max(depth for depth in range(len(parents) + 1) if parents[:depth] == own_parents[:depth])
    return shared, len(parents) - shared


def _name_parts(name: str) -> list[str]:
    return name.split(".")
