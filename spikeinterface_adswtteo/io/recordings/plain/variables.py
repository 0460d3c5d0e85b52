"""Traces among the variables of a MATLAB or HDF5 file. Saved provenance names this class."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...._compat import record_arguments
from ...._core.checks import check_choice
from ...._core.units import list_ids
from ...errors import ReadError
from ...spike_times.columns import words_of
from .clocks import Clock, clock_of_setting, clock_of_times, is_named_as_time, rises
from .table import Hdf5Array, Table, TableRecording, refuse_uneven, unit_in

# Beside a trace, an array with a value for each spike is hundreds of times shorter. An LFP is 10 to 30 times shorter.
_COMPARABLE_LENGTH = 1 / 40
_MATLAB_NUMBERS = {b"double", b"single", *(f"{u}int{bits}".encode() for u in ("", "u") for bits in (8, 16, 32, 64))}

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

        clocks = _clocks_beside(path, variable, table, variables, sampling_frequency, ignore_integrity_checks)
        if _is_slower_copy(variable, tables) and not any(clock.is_own for clock in clocks):
            clocks = _in_doubt(path, variable, clocks, sampling_frequency)
        super().__init__(
            path,
            table,
            names=None,
            unit=_unit_of(variable, variables) if table.array.dtype.kind == "f" else "",
            clocks=clocks,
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
    """Return the numbers and texts by names such as "rat.trials{2}", and whether their axes are stored reversed."""
    import h5py
    from scipy.io import loadmat

    if not h5py.is_hdf5(path):
        return dict(_walk_loaded("", loadmat(path, simplify_cells=True))), False
    with h5py.File(path, "r") as file:
        is_matlab = path.suffix.lower() == ".mat" or file.userblock_size == 512
        variables = dict(_walk_hdf5("", file, path, frozenset()))
    return variables, is_matlab


def _walk_loaded(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _walk_loaded(f"{name}.{key}".lstrip("."), inner)
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
        for number, cell in enumerate(value if isinstance(value, list) else value.ravel(order="F"), 1):
            yield from _walk_loaded(f"{name}{{{number}}}", cell)
    elif isinstance(value, str):
        yield name, value
    elif isinstance(value, np.ndarray | np.number | int | float) and np.asarray(value).dtype.kind in "iuf":
        yield name, np.asarray(value)


def _walk_hdf5(name: str, node: Any, path: Path, above: frozenset[Any]) -> Iterator[tuple[str, Any]]:
    import h5py

    if node is None or node in above or node.attrs.get("MATLAB_empty") or "MATLAB_sparse" in node.attrs:
        return
    kind = np.bytes_(node.attrs.get("MATLAB_class", "double"))
    if isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#"):
                yield from _walk_hdf5(f"{name}.{key}".lstrip("."), node.get(key), path, above | {node})
    elif not isinstance(node, h5py.Dataset) or not node.size:
        return
    elif h5py.check_ref_dtype(node.dtype) is h5py.Reference:
        for number, reference in enumerate(np.ravel(node[()]), 1):
            inner = f"{name}{{{number}}}" if node.size > 1 else name
            yield from _walk_hdf5(inner, node.file[reference], path, above | {node})
    elif kind == b"char":
        yield name, "".join(map(chr, np.ravel(node[()])))
    elif kind in _MATLAB_NUMBERS and node.dtype.kind in "iuf":
        yield name, np.ravel(node[()]) if node.size == 1 else Hdf5Array(path, node.name, node.shape, node.dtype)


def _is_table(value: Any) -> bool:
    return not isinstance(value, str) and 0 not in value.shape and sum(one > 1 for one in value.shape) in (1, 2)


def _as_table(array: Any) -> Table:
    return Table(array, int(np.argmax(array.shape)))


def _refuse_trials(path: Path, variables: Variables) -> None:
    """Where the largest array has three axes, a smaller vector beside it is not the traces."""
    shapes = {name: value.shape for name, value in variables.items() if not isinstance(value, str)}
    largest = max(shapes, key=lambda name: np.prod(shapes[name]), default="")
    if sum(length > 1 for length in shapes.get(largest, ())) > 2:
        raise ReadError(
            f"{largest!r} in {path} has over two axes. Save its trials end to end, as a matrix, or choose another "
            "variable with stream=."
        )


def _choose_variable(path: Path, tables: dict[str, Table], wanted: str | None) -> str:
    by_length = sorted(tables, key=lambda name: -tables[name].num_rows)

    def listing(names: list[str]) -> str:
        described = (f"{one!r} ({tables[one].num_rows} samples, {tables[one].num_columns} ch)" for one in names)
        return list_ids(described, limit=30) or "none"

    if wanted is not None:
        wanted = wanted.strip("/").replace("/", ".")
        matches = [wanted] if wanted in tables else [name for name in tables if name.endswith(f".{wanted}")]
        if len(matches) != 1:
            raise ReadError(f"{wanted!r} does not name one vector or matrix of {path}. It has {listing(by_length)}.")
        return matches[0]

    longest = tables[by_length[0]].num_rows if tables else 0
    traces = [one for one in by_length if tables[one].num_rows >= _COMPARABLE_LENGTH * longest]
    traces = [one for one in traces if _may_be_traces(one, tables[one])]
    if not traces:
        raise ReadError(f"{path} holds nothing that looks like traces. Its vectors and matrices: {listing(by_length)}.")
    if len(traces) > 1:
        raise ReadError(f"Several variables of {path} may be the traces. Choose one with stream=: {listing(traces)}.")
    return traces[0]


def _may_be_traces(name: str, table: Table) -> bool:
    """Rule out times, and the few distinct values of labels and triggers."""
    if table.num_columns > 1:
        return True
    values = table.sample()[1][:, 0]
    is_labels = np.all(values == np.rint(values)) and 1 < len(np.unique(values)) < min(10, len(values) / 10)
    return not (is_named_as_time(_split(name)[-1]) or rises(values) or is_labels)


def _clocks_beside(
    path: Path, variable: str, table: Table, variables: Variables, stated_hz: float | None, is_lenient: bool
) -> list[Clock]:
    """Return the settings and time vectors that lie nearest to ``variable``, as in its own struct."""
    own_words = set(words_of(_split(variable)[-1]))
    found: dict[tuple[int, int, bool], list[Clock]] = {}
    for name, value in variables.items():
        if isinstance(value, str) or name == variable:
            continue
        leaf, clock, is_own = _split(name)[-1], None, False
        if isinstance(value, np.ndarray) and value.size == 1:
            # Beside "lfp", the name "lfp_fs" counts for more than "fs".
            rest = "_".join(word for word in words_of(leaf) if word not in own_words)
            clock = clock_of_setting(leaf, value.item())
            if clock is None and (clock := clock_of_setting(rest, value.item())):
                clock, is_own = clock._replace(source=name, is_own=True), True
        elif np.prod(value.shape) == max(value.shape) == table.num_rows:
            rows, times = _as_table(value).sample()
            clock = clock_of_times(name, rows, times[:, 0]) if rises(times[:, 0]) else None
            if clock is None and is_named_as_time(leaf) and not is_lenient:
                raise refuse_uneven(path, repr(name))
        shared, foreign = _nearness(variable, name)
        # A rate in another struct may be that of the traces (par.sr) or not (stimulus.fs), so a stated one wins.
        if clock is not None and (clock.is_own or not foreign or stated_hz is None):
            found.setdefault((shared, -foreign, is_own), []).append(clock)
    return sorted(found[max(found)], key=lambda clock: clock.source in variables) if found else []


def _is_slower_copy(variable: str, tables: dict[str, Table]) -> bool:
    siblings = (table for name, table in tables.items() if _split(name)[:-1] == _split(variable)[:-1])
    return max(table.num_rows for table in siblings) >= 2 * tables[variable].num_rows


def _in_doubt(path: Path, variable: str, clocks: list[Clock], stated_hz: float | None) -> list[Clock]:
    """A rate that lies beside a long and a short trace may be that of the long one alone."""
    if stated_hz is None and clocks:
        warnings.warn(
            f"{variable!r} is far shorter than another variable of {path.name}, so {clocks[0].source} may not be "
            "meant for it. If it is not, state sampling_frequency=.",
            stacklevel=2,
        )
    return clocks if stated_hz is None else []


def _unit_of(variable: str, variables: Variables) -> str:
    *parents, leaf = _split(variable)
    written = (variables.get(".".join([*parents, name])) for name in ("units", "unit"))
    return unit_in(leaf) or next((unit_in(f"({one.strip()})") for one in written if isinstance(one, str)), "")


def _nearness(variable: str, name: str) -> tuple[int, int]:
    """Count the structs that two names share, and the further ones that ``name`` lies in."""
    parents, own_parents = _split(name)[:-1], _split(variable)[:-1]
    shared = max(depth for depth in range(len(parents) + 1) if parents[:depth] == own_parents[:depth])
    return shared, len(parents) - shared


def _split(name: str) -> list[str]:
    return name.split(".")
