"""One function that opens a sorter's output."""

import json
import os
from pathlib import Path

from spikeinterface.core import BaseSorting, NpzSortingExtractor

from ..._core.checks import check_number
from ..._core.units import list_ids
from ..errors import ReadError, existing_path, reading
from ..saved import read_saved_sorting
from .phy import read_phy_folder

# Where run_sorter, a SortingAnalyzer, Kilosort 4 and the adswtteo command put the sorting within their folders.
_INNER_NAMES = ("sorter_output", "sorting", "output", "kilosort4", "phy", "firings.npz")
_MAX_DEPTH = 3


def read_sorting(path: str | os.PathLike[str], *, sampling_frequency: float | None = None) -> BaseSorting:
    """Open a Phy, Kilosort or SpikeInterface sorting. Nothing is unpickled, and no ``params.py`` is run.

    Parameters
    ----------
    path : str or Path
        A Phy or Kilosort folder; a sorting or a SortingAnalyzer that SpikeInterface saved as a folder, zarr or
        ``.npz``; the folder of ``run_sorter``; or the output of ``adswtteo detect``.
    sampling_frequency : float, optional
        In Hz. Used only for a Phy or Kilosort folder whose ``params.py`` is missing.

    Returns
    -------
    Sorting
        From Phy, every cluster that has spikes. The curator's labels are in the property ``"quality"``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> import spikeinterface_adswtteo as sa
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> np.save(folder / "spike_times.npy", [100, 250, 400])
    >>> np.save(folder / "spike_clusters.npy", [3, 7, 3])
    >>> sa.read_sorting(folder, sampling_frequency=30000).get_unit_spike_train(3).tolist()
    [100, 400]
    """
    if sampling_frequency is not None:
        sampling_frequency = check_number("sampling_frequency", sampling_frequency, above=0)
    root = existing_path(path)
    with reading(root, "a sorting"):
        _refuse_failed_run(root)
        found = _find_sortings(root.parent if root.name == "params.py" else root, _MAX_DEPTH)
        if len(found) > 1:
            names = list_ids(one.relative_to(root) for one in found)
            raise ReadError(f"{path} holds several sortings: {names}. Name one of them.")
        if not found:
            raise ReadError(f"{path} is not a Phy, Kilosort or SpikeInterface sorting.")
        if found[0].is_file():
            return NpzSortingExtractor(found[0])
        if (found[0] / "spike_times.npy").is_file():
            return read_phy_folder(found[0], sampling_frequency)
        return read_saved_sorting(found[0])


def is_sorting(path: str | os.PathLike[str]) -> bool:
    """Tell whether ``path`` is something for `read_sorting`, and not a recording or a file of spike times."""
    root = Path(path).expanduser()
    return bool(_find_sortings(root.parent if root.name == "params.py" else root, _MAX_DEPTH))


def _find_sortings(path: Path, depth: int) -> list[Path]:
    if path.is_file():
        return [path] if path.suffix == ".npz" and "spike_indexes_seg0.npy" in _members(path) else []
    is_phy = (path / "spike_times.npy").is_file() and any(
        (path / name).is_file() for name in ("spike_clusters.npy", "spike_templates.npy")
    )
    is_zarr = (path / "unit_ids").is_dir() and (path / "spikes").is_dir()
    if is_phy or is_zarr or (path / "numpysorting_info.json").is_file() or (path / "npz.json").is_file():
        return [path]
    if depth == 0 or not path.is_dir():
        return []
    return [found for name in _INNER_NAMES for found in _find_sortings(path / name, depth - 1)]


def _members(path: Path) -> list[str]:
    from zipfile import BadZipFile, ZipFile

    try:
        with ZipFile(path) as archive:
            return archive.namelist()
    except BadZipFile:
        return []


def _refuse_failed_run(folder: Path) -> None:
    log = folder / "spikeinterface_log.json"
    if log.is_file() and json.loads(log.read_text(encoding="utf-8")).get("error"):
        raise ReadError(f"The sorter that wrote {folder} failed. See {log.name} there.")
