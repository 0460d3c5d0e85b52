"""The variables of a MATLAB file, whichever its version."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np


def variable_names(path: Path) -> list[str]:
    """List the variables without loading them."""
    import h5py
    from scipy.io import whosmat

    if not h5py.is_hdf5(path):
        return [name for name, *_ in whosmat(path)]
    with h5py.File(path, "r") as file:
        return [name for name in file if not name.startswith("#")]


def read_matlab(path: Path, names: Collection[str] | None = None) -> dict[str, Any]:
    """Load the variables, or those in ``names``. A struct is a dict, and a cell array a list or an array of objects."""
    import h5py
    from scipy.io import loadmat
    from scipy.sparse import csc_array

    if not h5py.is_hdf5(path):
        return loadmat(path, simplify_cells=True, variable_names=names and list(names))

    def read(node: Any) -> Any:
        if "MATLAB_sparse" in node.attrs:
            rows, starts = node["ir"][()] if "ir" in node else np.empty(0), node["jc"][()]
            values = node["data"][()] if "data" in node else np.empty(0)
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            return csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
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
        return {name: read(file[name]) for name in file if name in (names or [name]) and not name.startswith("#")}
