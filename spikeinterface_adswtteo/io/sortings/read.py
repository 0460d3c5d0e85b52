"""One function that opens a sorter's output."""

import json
import os
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NpzSortingExtractor

from ..._core.checks import check_number
from ..._core.units import list_ids
from ..errors import ReadError, existing_path, reading
from ..saved import read_saved_sorting
from ..spike_vectors import SAME_RATE_WITHIN, sorting_from_trains
from . import sorters
from .clocks import TimedUnits, to_sorting
from .nwb import read_mearec_units, read_nwb_units
from .phy import read_phy_folder
from .recognition import VENDOR_FORMATS, find_sortings
from .vendors import LOADERS, read_loaded_units, read_raw_units

_SORTERS: dict[str, Callable[[Path, float | None], BaseSorting]] = {
    "alf": sorters.read_alf,
    "cellexplorer": sorters.read_cellexplorer,
    "hdsort": sorters.read_hdsort,
    "herdingspikes": sorters.read_herdingspikes,
    "klusters": sorters.read_klusters,
    "kwik": sorters.read_kwik,
    "mountainsort": sorters.read_mountainsort,
    "npz": lambda path, _: NpzSortingExtractor(path),
    "phy": read_phy_folder,
    "spikeinterface": lambda path, _: read_saved_sorting(path),
    "spykingcircus": sorters.read_spykingcircus,
    "tridesclous": sorters.read_tridesclous,
    "wave_clus": sorters.read_wave_clus,
    **{one: partial(sorters.read_with_spikeinterface, format=one) for one in ("combinato", "mclust", "xclust", "yass")},
}


def read_sorting(
    path: str | os.PathLike[str], *, sampling_frequency: float | None = None, recording: BaseRecording | None = None
) -> BaseSorting:
    """Open any sorter's output, or the units in a vendor's or NWB file. Nothing is unpickled, run or written.

    Parameters
    ----------
    path : str or Path
        A file, or a folder that holds one sorting: of Phy, Kilosort, SpikeInterface, ``run_sorter``, SpyKING CIRCUS,
        MountainSort, HerdingSpikes, tridesclous, wave_clus, CellExplorer, Klusters, NWB, Plexon, Blackrock, Neuralynx,
        NeuroExplorer, Spike2 and others.
    sampling_frequency : float, optional
        In Hz. For an output that does not store its rate, and for a vendor's or NWB file, which stores times and by
        default gets the rate of its wide-band trace.
    recording : Recording, optional
        Put the spikes on this recording's clock: its rate and, for a file that stores times, its start and segments.

    Returns
    -------
    Sorting
        Samples count from the first sample of the trace. From Phy, every cluster that has spikes, with the curator's
        labels in the property ``"quality"``.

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
    if recording is not None:
        if not isinstance(recording, BaseRecording):
            raise TypeError(f"recording must be a SpikeInterface Recording, got {type(recording).__name__}.")
        sampling_frequency = recording.sampling_frequency
    root = existing_path(path)
    with reading(root, "a sorting"):
        _refuse_failed_run(root)
        found = find_sortings(root)
    if len(found) > 1:
        names = list_ids(os.path.relpath(one, root) for _, one in found)
        raise ReadError(f"{path} holds several sortings: {names}. Name one of them.")
    if not found:
        raise ReadError(
            f"{path} is not a Phy, Kilosort or SpikeInterface sorting, nor the output of another sorter that is known. "
            "Open a table of spike times with read_spike_times."
        )

    format, source = found[0]
    with reading(source, f"a sorting ({format})"):
        if format not in VENDOR_FORMATS:
            sorting = _SORTERS[format](source, sampling_frequency)
            return sorting if recording is None else _at_rate(sorting, recording.sampling_frequency)
        units = timed_units(format, source)
        if not any(units.trains):
            raise ReadError(f"{path} holds no units or spike channels.")
        return to_sorting(source.name, units, sampling_frequency, recording)


def timed_units(format: str, path: Path) -> TimedUnits:
    """Read a vendor's file. Asking what it holds and then reading it parses it once, which may take minutes."""
    files = path.parent.iterdir() if path.is_file() else path.iterdir()
    state = sorted((one.name, one.stat().st_mtime_ns, one.stat().st_size) for one in files if one.is_file())
    return _timed_units(format, path, tuple(state))


@lru_cache(maxsize=1)
def _timed_units(format: str, path: Path, _state: tuple[tuple[str, int, int], ...]) -> TimedUnits:
    if format in ("nwb", "mearec"):
        return read_nwb_units(path) if format == "nwb" else read_mearec_units(path)
    return read_loaded_units(path, format) if format in LOADERS else read_raw_units(path, format)


def _at_rate(sorting: BaseSorting, sampling_frequency: float) -> BaseSorting:
    ratio = sampling_frequency / sorting.sampling_frequency
    if abs(ratio - 1) < SAME_RATE_WITHIN:
        return sorting
    trains = [
        {unit: np.rint(sorting.get_unit_spike_train(unit, segment) * ratio) for unit in sorting.unit_ids.tolist()}
        for segment in range(sorting.get_num_segments())
    ]
    properties = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    return sorting_from_trains(trains, sampling_frequency, properties)


def _refuse_failed_run(folder: Path) -> None:
    log = folder / "spikeinterface_log.json"
    if log.is_file() and json.loads(log.read_text(encoding="utf-8")).get("error"):
        raise ReadError(f"The sorter that wrote {folder} failed. See {log.name} there.")
