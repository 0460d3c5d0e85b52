"""The public function that opens a sorter's output."""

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
from ..spike_vectors import RATE_TOLERANCE, sorting_from_trains
from . import sorters
from .nwb import read_mearec_units, read_nwb_units
from .phy import read_phy_folder
from .recognition import VENDOR_FORMATS, find_sortings
from .timing import TimedUnits, to_sorting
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
    **{
        name: partial(sorters.read_with_spikeinterface, format=name)
        for name in ("combinato", "mclust", "xclust", "yass")
    },
}


def read_sorting(
    path: str | os.PathLike[str], *, sampling_frequency: float | None = None, recording: BaseRecording | None = None
) -> BaseSorting:
    """Open a sorter's output, or the units in an NWB file or an acquisition system's file.

    Reading never unpickles, runs or writes a file.

    Parameters
    ----------
    path : str or Path
        A file or a folder that contains one sorting. The formats include Phy, Kilosort, SpikeInterface, the folder of
        ``run_sorter``, SpyKING CIRCUS, MountainSort, HerdingSpikes, tridesclous, wave_clus, CellExplorer, Klusters,
        NWB, Plexon, Blackrock, Neuralynx, NeuroExplorer and Spike2. One file of a sorter's folder, such as
        ``spike_times.npy``, opens the whole sorting.
    sampling_frequency : float or None, default: None
        The sampling rate in Hz. It is required for a sorter's output that does not store its rate. NWB and vendors'
        files store times in seconds, which are converted at this rate, or by default at the rate of the file's
        wide-band trace.
    recording : Recording or None, default: None
        The recording that the spikes belong to. The sample indices then use its sampling rate. For a file that stores
        times in seconds, they also follow its start time and its segments.

    Returns
    -------
    Sorting
        The sample indices count from the first sample of the trace. A Phy folder gives every cluster that has spikes,
        with the curator's labels in the property ``"quality"``.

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
        names = list_ids(os.path.relpath(file, root) for _, file in found)
        raise ReadError(f"{path} contains several sortings: {names}. Name one of them.")
    if not found:
        raise ReadError(
            f"{path} is not a Phy, Kilosort or SpikeInterface sorting, nor the output of another known sorter. If it "
            "is a table of spike times, open it with read_spike_times."
        )

    format, source = found[0]
    with reading(source, f"a sorting ({format})"):
        if format not in VENDOR_FORMATS:
            sorting = _SORTERS[format](source, sampling_frequency)
            return sorting if recording is None else convert_to_rate(sorting, recording.sampling_frequency)
        units = timed_units(format, source)
        if not any(units.trains):
            raise ReadError(f"{path} contains no units or spike channels.")
        return to_sorting(source.name, units, sampling_frequency, recording)


def timed_units(format: str, path: Path) -> TimedUnits:
    """Read the units of a vendor's file.

    Parsing may take minutes, and a command first classifies a file and then reads it. The last result is therefore
    cached until a file in the folder changes.
    """
    files = path.parent.iterdir() if path.is_file() else path.iterdir()
    state = sorted((file.name, file.stat().st_mtime_ns, file.stat().st_size) for file in files if file.is_file())
    return _timed_units(format, path, tuple(state))


@lru_cache(maxsize=1)
def _timed_units(format: str, path: Path, _state: tuple[tuple[str, int, int], ...]) -> TimedUnits:
    if format in ("nwb", "mearec"):
        return read_nwb_units(path) if format == "nwb" else read_mearec_units(path)
    return read_loaded_units(path, format) if format in LOADERS else read_raw_units(path, format)


def convert_to_rate(sorting: BaseSorting, sampling_frequency: float) -> BaseSorting:
    """Return ``sorting`` with its sample indices converted to another sampling rate."""
    ratio = sampling_frequency / sorting.sampling_frequency
    if abs(ratio - 1) < RATE_TOLERANCE:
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
