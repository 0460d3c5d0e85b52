"""Reading the variables of a MATLAB file of any version, or the datasets of a plain HDF5 file."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_NUMERIC_CLASSES = {b"double", b"single", *(f"{u}int{bits}".encode() for u in ("", "u") for bits in (8, 16, 32, 64))}


def open_hdf5(path: Path | str) -> Any:
    """Open a file for reading. h5py is imported only now, because it would slow the import of this package."""
    import h5py

    return h5py.File(path, "r")


@dataclass(frozen=True)
class Hdf5Array:
    """A dataset whose file is opened for each read, so that workers share no handle and Windows locks no file."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        with open_hdf5(self.path) as file:
            return file[self.name][index]


def variable_names(path: Path) -> list[str]:
    """List the variables without loading them."""
    import h5py
    from scipy.io import whosmat

    if not h5py.is_hdf5(path):
        return [name for name, *_ in whosmat(path)]
    with open_hdf5(path) as file:
        return [name for name in file if not name.startswith("#")]


def has_neo_block(path: Path) -> bool:
    """Return whether Neo wrote the file."""
    from scipy.io import whosmat

    with suppress(Exception):  # SciPy raises many kinds of exception for other files.
        return whosmat(path) == [("block", (1, 1), "struct")]
    return False


def read_matlab(path: Path, names: Collection[str] | None = None, *, lazy: bool = False) -> dict[str, Any]:
    """Load all variables, or those in ``names``. A struct becomes a dict, and a cell array a list or an object array.

    With ``lazy``, each numeric array of a version 7.3 or HDF5 file stays on disk as an `Hdf5Array`, with its axes in
    the stored order, which is the reverse of MATLAB's. Sparse and non-numeric arrays are then None.
    """
    import h5py
    from scipy.io import loadmat

    if not h5py.is_hdf5(path):
        variables = loadmat(path, simplify_cells=True, variable_names=names and list(names))
        return {name: value for name, value in variables.items() if not name.startswith("__")}

    def read(node: Any, parents: frozenset[Any]) -> Any:
        if not isinstance(node, h5py.Group | h5py.Dataset) or node in parents:  # HDF5 links can be broken or circular.
            return None
        if "MATLAB_sparse" in node.attrs:
            return None if lazy else _read_sparse(node)
        if isinstance(node, h5py.Group):
            return {key: read(node.get(key), parents | {node}) for key in node if not key.startswith("#")}
        if node.attrs.get("MATLAB_empty") or not node.size:
            return np.empty(0)
        matlab_class = np.bytes_(node.attrs.get("MATLAB_class", "double"))
        if matlab_class == b"char":
            return "".join(map(chr, np.ravel(node[()])))
        if h5py.check_ref_dtype(node.dtype) is h5py.Reference:
            cells = [read(node.file[reference], parents | {node}) for reference in np.ravel(node[()])]
            return cells if node.size in node.shape else np.fromiter(cells, object).reshape(node.shape).T
        if not lazy:
            return np.transpose(node[()])
        if matlab_class not in _NUMERIC_CLASSES or node.dtype.kind not in "iuf":
            return None
        return np.ravel(node[()]) if node.size == 1 else Hdf5Array(path, node.name, node.shape, node.dtype)

    # Version 7.3 is an HDF5 file, which SciPy does not read.
    with open_hdf5(path) as file:
        wanted = [name for name in file if (not names or name in names) and not name.startswith("#")]
        return {name: read(file.get(name), frozenset([file["/"]])) for name in wanted}


def flatten(value: Any, name: str = "", grid_mark: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the arrays in structs and cell arrays under MATLAB's names, such as "rat.trials{2}".

    ``grid_mark`` follows the index of each cell in a cell array that has several rows and several columns.
    """
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from flatten(inner, f"{name}.{key}".lstrip("."), grid_mark)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = value if isinstance(value, list) else list(value.ravel(order="F"))
        mark = grid_mark if getattr(value, "ndim", 1) > 1 else ""
        if len(cells) > 1 and all(isinstance(cell, str) for cell in cells):
            yield name, np.array(cells)
            return
        for number, cell in enumerate(cells, 1):
            yield from flatten(cell, f"{name}{{{number}}}{mark}" if len(cells) > 1 else name, grid_mark)
    elif value is not None:
        yield name, value if isinstance(value, Hdf5Array) or hasattr(value, "toarray") else np.asarray(value)


def wave_clus_spikes(cluster_class: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split wave_clus's ``cluster_class`` into classes and times in milliseconds. Class 0 means unassigned."""
    table = np.atleast_2d(cluster_class) if np.size(cluster_class) else np.empty((0, 2))
    return table[:, 0].astype(np.int64), table[:, 1]


def _read_sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    rows, column_starts = group["ir"][()] if "ir" in group else np.empty(0), group["jc"][()]
    values = group["data"][()] if "data" in group else np.empty(0)
    shape = (int(group.attrs["MATLAB_sparse"]), len(column_starts) - 1)
    return csc_array((values, rows.astype(np.int64), column_starts.astype(np.int64)), shape=shape)
