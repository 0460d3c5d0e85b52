"""Traces among the variables of a MATLAB or HDF5 file. Saved provenance names this class."""

from pathlib import Path
from typing import Any

import numpy as np

from ...._compat import record_locals
from ...._core.checks import check_choice
from ...._core.wording import list_ids
from ...errors import ReadError, argument, missing_rate_error
from ...matlab import Hdf5Array, flatten, open_hdf5, read_matlab
from ...text import words_of
from ..streams import set_scale
from .table import RateHint, Table, TableRecording, are_times, hints_from_setting, hints_from_times, unit_in

# A variable shorter than this fraction of the longest is not a trace. An LFP is 10 to 30 times shorter than the
# wide-band trace, and an array with one value per spike is hundreds of times shorter.
_MIN_RELATIVE_LENGTH = 1 / 40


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
        variables = {name: one for name, one in flatten(read_matlab(path, lazy=True)) if not hasattr(one, "toarray")}
        arrays = {name: array for name, array in variables.items() if array.dtype.kind in "iuf"}
        variable = _choose_variable(path, arrays, variable)
        table = _as_table(arrays[variable])
        if time_axis is not None and table.shape[1] > 1:
            axes = [axis for axis, length in enumerate(table.array.shape) if length > 1]
            if isinstance(table.array, Hdf5Array):
                with open_hdf5(path) as file:  # MATLAB 7.3 stores the axes in reverse.
                    axes = axes[::-1] if path.suffix.lower() == ".mat" or file.userblock_size == 512 else axes
            table = Table(table.array, axes[check_choice("time_axis", time_axis, (0, 1))])

        hints = _hints_for(path, variable, table.shape[0], arrays, sampling_frequency, ignore_integrity_checks)
        super().__init__(path, table, [], hints, sampling_frequency, time_column, ignore_integrity_checks)
        struct, dot, leaf = variable.rpartition(".")
        written = [f"({variables.get(struct + dot + name, '')})" for name in ("units", "unit")]
        units = list(filter(None, map(unit_in, [leaf, *written])))
        if units and table.array.dtype.kind == "f":  # Integers are counts, whatever unit is written beside them.
            set_scale(self, units[0])
        self.annotate(stream_name=variable)
        record_locals(self, {**locals(), "file_path": str(path), "sampling_frequency": self.sampling_frequency})


def _as_table(array: Any) -> Table:
    return Table(array, int(np.argmax(array.shape)))


def _choose_variable(path: Path, arrays: dict[str, Any], wanted: str | None) -> str:
    num_axes = {name: sum(length > 1 for length in array.shape) * all(array.shape) for name, array in arrays.items()}
    tables = {name: _as_table(array) for name, array in arrays.items() if num_axes[name] in (1, 2)}
    names = sorted(tables, key=lambda name: -tables[name].shape[0])

    def listing(names: list[str]) -> str:
        return list_ids(("{!r} ({} samples, {} ch)".format(name, *tables[name].shape) for name in names), 30) or "none"

    if wanted is not None:
        wanted = wanted.strip("/").replace("/", ".")
        matches = [wanted] if wanted in tables else [name for name in tables if name.endswith(f".{wanted}")]
        if len(matches) != 1:
            raise ReadError(f"{wanted!r} does not name one vector or matrix of {path}. It has {listing(names)}.")
        return matches[0]

    largest = max(arrays, key=lambda name: np.prod(arrays[name].shape), default="")
    if num_axes.get(largest, 0) > 2:
        raise ReadError(
            f"{largest!r} in {path} has more than two axes: {arrays[largest].shape}. Save each trial as a matrix, or "
            f"choose another variable with {argument('stream')}."
        )
    long = [name for name in names if tables[name].shape[0] >= _MIN_RELATIVE_LENGTH * tables[names[0]].shape[0]]
    traces = [name for name in long if _may_be_traces(name, tables[name])]
    if not traces:
        raise ReadError(f"{path} has nothing that looks like traces. Its vectors and matrices are: {listing(names)}.")
    if len(traces) > 1:
        problem = f"Several variables of {path} may be the traces."
        raise ReadError(f"{problem} Choose one with {argument('stream')}: {listing(traces)}.")
    return traces[0]


def _may_be_traces(name: str, table: Table) -> bool:
    """Return False for times, and for labels and triggers, which have few distinct values."""
    if table.shape[1] > 1:
        return True
    values = table.read_excerpts()[1][:, 0]
    is_labels = np.all(values == np.rint(values)) and 1 < len(np.unique(values)) < min(10, len(values) / 10)
    return not (is_labels or are_times(name.rpartition(".")[2], values))


def _hints_for(
    path: Path, variable: str, num_samples: int, arrays: dict[str, Any], stated_hz: float | None, allow_uneven: bool
) -> list[RateHint]:
    """Return the hints of the settings and time vectors that are nearest to ``variable``, such as in its struct."""
    *own_structs, own_leaf = variable.split(".")
    siblings = [array for name, array in arrays.items() if name.split(".")[:-1] == own_structs and array.shape]
    # A rate beside a long and a short trace, such as an LFP, may apply only to the long one.
    is_short = any(max(array.shape) >= 2 * num_samples for array in siblings)
    found: dict[tuple[int, int, bool], list[RateHint]] = {}
    for name, array in arrays.items():
        *structs, leaf = name.split(".")
        hints, is_own, is_times = [], False, False
        if np.prod(array.shape) == 1:
            hints = hints_from_setting(leaf, array.item())
            if not hints:  # For the variable "lfp", the setting "lfp_fs" takes precedence over "fs".
                rest = "_".join(word for word in words_of(leaf) if word not in words_of(own_leaf))
                hints, is_own = hints_from_setting(rest, array.item()), True
        elif name != variable and np.prod(array.shape) == max(array.shape) == num_samples:
            rows, times = _as_table(array).read_excerpts()
            is_times, is_named = are_times(leaf, times[:, 0]), are_times(leaf, np.empty(0))
            if is_times:
                hints = hints_from_times(path, repr(name), rows, times[:, 0], allow_uneven or not is_named)
        num_shared = max(depth for depth in range(len(structs) + 1) if structs[:depth] == own_structs[:depth])
        # A rate in another struct may belong to the traces (par.sr) or not (stimulus.fs), so the user's rate wins.
        if hints and (is_own or is_times or (not is_short and (num_shared == len(structs) or stated_hz is None))):
            found.setdefault((num_shared, num_shared - len(structs), is_own), []).extend(hints)
    if is_short and not found and stated_hz is None:
        raise missing_rate_error(
            f"{variable!r} is much shorter than another variable of {path}, so it needs its own rate."
        )
    return found[max(found)] if found else []
