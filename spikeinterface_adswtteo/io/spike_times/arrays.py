"""The columns of spike-time files in NumPy's and MATLAB's formats."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ReadError
from ..saved import is_pickled_npy
from .columns import Column

# A wider matrix holds traces or waveforms.
_MAX_COLUMNS = 8


def read_variables(path: Path) -> dict[str, Any]:
    """Return the arrays of a ``.npy``, ``.npz`` or ``.mat`` file by name. A MATLAB cell array becomes a list."""
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return dict(_flatten("", _read_matlab(path)))
    if suffix == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            return dict(_flatten("", dict(archive)))
    if is_pickled_npy(path):
        raise ReadError(f"{path} holds pickled objects, which can run code and are never opened. Save plain numbers.")
    return dict(_flatten("", np.load(path, allow_pickle=False)))


def columns_of(variables: dict[str, Any]) -> list[Column]:
    """Return every vector, and each column of every narrow matrix, under the name by which users can choose it."""
    columns = []
    for name, value in variables.items():
        if isinstance(value, list):
            columns += columns_of({f"{name}{{{number}}}": cell for number, cell in enumerate(value, 1)})
            continue
        array = np.squeeze(value)
        if array.ndim <= 1:
            columns.append(_column(name or "0", np.atleast_1d(array)))
        elif array.ndim == 2 and min(array.shape) <= _MAX_COLUMNS:
            table = array if array.shape[1] <= array.shape[0] else array.T
            prefix = f"{name}:" if len(variables) > 1 else ""
            columns += [_column(f"{prefix}{index}", values) for index, values in enumerate(table.T)]
    # A lone number beside the times is a setting, such as the rate.
    return [column for column in columns if column.values.size > 1] or columns


def _column(name: str, values: np.ndarray) -> Column:
    is_numeric = values.dtype.kind in "iuf"
    return Column(name, values if is_numeric else np.char.strip(values.astype(str)), is_numeric)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith(("__", "#")):
                yield from _flatten(f"{name}.{key}" if name else key, inner)
    elif isinstance(value, list) or np.asarray(value).dtype == object:
        cells = list(value if isinstance(value, list) else np.ravel(value))
        if cells and all(isinstance(cell, dict) for cell in cells):  # an array of structs
            yield from _flatten(name, {key: [cell[key] for cell in cells] for key in cells[0]})
        elif cells and all(isinstance(cell, str) for cell in cells):
            yield name, np.array(cells)
        elif len(cells) == 1:
            yield from _flatten(name, cells[0])
        elif all(np.asarray(cell).dtype.kind in "iuf" for cell in cells):
            yield name, [np.asarray(cell) for cell in cells]
    else:
        yield name, np.asarray(value)


def _read_matlab(path: Path) -> dict[str, Any]:
    import h5py
    from scipy.io import loadmat

    if not h5py.is_hdf5(path):
        return loadmat(path, simplify_cells=True)

    def read(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            return {key: read(inner) for key, inner in node.items() if not key.startswith("#")}
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if node.attrs.get("MATLAB_class") == b"char":
            return "".join(map(chr, node[()].ravel()))
        if h5py.check_ref_dtype(node.dtype):
            return [read(node.file[reference]) for reference in node[()].ravel()]
        return np.transpose(node[()])

    with h5py.File(path, "r") as file:  # version 7.3, which SciPy does not read
        return read(file)
