"""The public function that opens a sorter's output, and how it finds the output and recognises its format."""

import json
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NpzSortingExtractor

from ..._core.checks import check_number
from ..._core.units import list_ids
from ..._sortings import make_sorting
from ..errors import ReadError, existing_path, reading, visible
from ..matlab import variable_names
from ..recordings.rates import RATE_TOLERANCE
from ..saved import read_detected_or_saved_sorting
from . import sorters
from .vendors import NEURALYNX_WIRES, timed_units, to_sorting

Found = tuple[str, Path]

# run_sorter, a SortingAnalyzer, Kilosort 4 and the adswtteo command put their sorting under these names.
_INNER_NAMES = ("sorter_output", "sorting", "output", "kilosort4", "phy", "firings.npz")
_MAX_DEPTH = 3
_VENDOR_SUFFIXES = {
    "alphaomega": ".mpx",
    "axona": ".set",
    "brainware_src": ".src",
    "ced": ".smrx",
    "neuralynx": " ".join(NEURALYNX_WIRES),
    "neuroexplorer": ".nex",
    "nix": ".nix",
    "nwb": ".nwb",
    "openephys_legacy": ".spikes",
    "plexon": ".plx",
    "plexon2": ".pl2",
    "spike2": ".smr",
    "tdt": ".tbk",
}
# These files may contain units, traces or both.
VENDOR_FORMATS = (*_VENDOR_SUFFIXES, "blackrock", "brainware_f32", "mearec", "neomatlab")
_FOLDER_FORMATS = ("alphaomega", "klusters", "neuralynx", "openephys_legacy")
_MATLAB_SIGNATURES = {"cluster_class": "wave_clus", "Units": "hdsort", "block": "neomatlab"}
_SORTERS: dict[str, Callable[[Path, float | None], BaseSorting]] = {
    "alf": sorters.read_alf,
    "cellexplorer": sorters.read_cellexplorer,
    "hdsort": sorters.read_hdsort,
    "herdingspikes": sorters.read_herdingspikes,
    "kilosort_shanks": sorters.read_kilosort_shanks,
    "klusters": sorters.read_klusters,
    "kwik": sorters.read_kwik,
    "mountainsort": sorters.read_mountainsort,
    "npz": lambda path, _: NpzSortingExtractor(path),
    "phy": sorters.read_phy,
    "spikeinterface": lambda path, _: read_detected_or_saved_sorting(path),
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
        The recording that the spikes belong to. The sample indices then use its sampling rate and its segments. For a
        file that stores times in seconds, they also follow its start time.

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
        if not found and root.is_dir():
            found = [inner for entry in visible(root.iterdir()) for inner in _saved_sortings(entry, _MAX_DEPTH)]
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
            if recording is None:
                return sorting
            duration_s = recording.get_total_samples() / recording.sampling_frequency
            return _cut_into_segments(convert_to_rate(sorting, recording.sampling_frequency, duration_s), recording)
        units = timed_units(format, source)
        if not any(units.trains):
            raise ReadError(f"{path} contains no units or spike channels.")
        return to_sorting(source.name, units, sampling_frequency, recording)


def convert_to_rate(sorting: BaseSorting, rate: float, duration_s: float | None) -> BaseSorting:
    """Return ``sorting`` with the sample indices of a recording that has this ``rate`` and duration."""
    ratio = rate / sorting.sampling_frequency
    if abs(ratio - 1) < RATE_TOLERANCE:
        return sorting
    spikes = sorting.to_spike_vector()
    if len(spikes) and sorting.get_annotation("phy_folder"):
        # Kilosort writes whatever rate it was told, 30 kHz by default. So either it sorted a resampled copy, or its
        # indices already count the recording's samples. Only in the right reading do the spikes end with the recording.
        end_s = spikes["sample_index"][-1] / rate
        fitting = [one for one in (1.0, ratio) if duration_s and 0.95 < one * end_s / duration_s < 1 + RATE_TOLERANCE]
        if len(fitting) != 1:
            raise ReadError(
                f"params.py in {sorting.get_annotation('phy_folder')} gives a sampling rate of "
                f"{sorting.sampling_frequency:g} Hz, but the recording's rate is {rate:g} Hz. If the sorter read these "
                f"very samples, correct sample_rate there. If it read a resampled copy, use that as the recording."
            )
        ratio = fitting[0]
    samples = np.rint(spikes["sample_index"] * ratio)
    return _with_spikes_at(sorting, samples, spikes["segment_index"], rate, sorting.get_num_segments())


def _cut_into_segments(sorting: BaseSorting, recording: BaseRecording) -> BaseSorting:
    """Cut the output of a sorter that was given the segments joined, as a spike beyond every segment shows."""
    lengths = np.array([recording.get_num_samples(index) for index in range(recording.get_num_segments())])
    if sorting.get_num_segments() > 1 or len(lengths) == 1:
        return sorting
    samples, starts = sorting.to_spike_vector()["sample_index"], np.cumsum(lengths) - lengths
    if not lengths.max() <= samples.max(initial=0) < lengths.sum():
        return sorting
    segments = np.searchsorted(starts[1:], samples, side="right")
    return _with_spikes_at(sorting, samples - starts[segments], segments, sorting.sampling_frequency, len(lengths))


def _with_spikes_at(
    sorting: BaseSorting, samples: np.ndarray, segments: np.ndarray, rate: float, num_segments: int
) -> BaseSorting:
    unit_indices = sorting.to_spike_vector()["unit_index"]
    moved = make_sorting(
        samples, unit_indices, segments, sampling_frequency=rate, unit_ids=sorting.unit_ids, num_segments=num_segments
    )
    for name in sorting.get_property_keys():
        moved.set_property(name, sorting.get_property(name))
    return moved


def _refuse_failed_run(folder: Path) -> None:
    log = folder / "spikeinterface_log.json"
    if log.is_file() and json.loads(log.read_text(encoding="utf-8")).get("error"):
        raise ReadError(f"The sorter that wrote {folder} failed. See {log.name} there.")


def find_sortings(root: Path) -> list[Found]:
    """List the sortings at ``root`` as (format, path).

    The outputs of Phy and SpikeInterface take precedence over those of other sorters, which take precedence over a
    vendor's files.
    """
    root = root.parent if root.name == "params.py" else sorters.sorter_folder_of(root) or root
    if found := _saved_sortings(root, _MAX_DEPTH):
        return found
    if root.is_file():
        if root.suffix == ".params":
            return _in_folder(root.with_suffix("")) if root.with_suffix("").is_dir() else []
        return [found_file] if (found_file := _recognise_file(root)) else []
    folders = [
        root / name for name in ("", *_INNER_NAMES, "tmp", "recording", "sorter_output/tmp", "sorter_output/recording")
    ]
    return next(filter(None, (_in_folder(folder) for folder in folders if folder.is_dir())), [])


def _saved_sortings(path: Path, depth: int) -> list[Found]:
    if path.is_file():
        with suppress(BadZipFile):
            if path.suffix == ".npz":
                with ZipFile(path) as archive:
                    return [("npz", path)] if "spike_indexes_seg0.npy" in archive.namelist() else []
        return []
    has_labels = any((path / f"spike_{name}.npy").is_file() for name in ("clusters", "templates"))
    if has_labels and (path / "spike_times.npy").is_file():
        return [("phy", path)]
    if any(path.glob("shank_[0-9]*/spike_times.npy")):
        return [("kilosort_shanks", path)]
    is_zarr = (path / "unit_ids").is_dir() and (path / "spikes").is_dir()
    if is_zarr or (path / "numpysorting_info.json").is_file() or (path / "npz.json").is_file():
        return [("spikeinterface", path)]
    if depth == 0 or not path.is_dir():
        return []
    return [found for name in _INNER_NAMES for found in _saved_sortings(path / name, depth - 1)]


def _in_folder(folder: Path) -> list[Found]:
    for format, pattern in {
        "tridesclous": "channel_group_*/segment_*/spikes.raw",
        "combinato": "sort_*_simple/sort_cat.h5",
        "yass": "tmp/output/spike_train.npy",
        "alf": "spikes.samples.npy",
        "mclust": "*_*[0-9].t",
        "xclust": "*.CEL",
    }.items():
        if any(folder.glob(pattern)) or (format == "mclust" and any(folder.glob(f"{pattern}[36][24]"))):
            return [(format, folder)]

    # SpyKING CIRCUS writes NAME/NAME.result.hdf5 beside NAME.params, and wave_clus may leave a file of each channel.
    results = [file for params in folder.glob("*.params") for file in params.with_suffix("").glob("*.result*.hdf5")]
    files = visible(file for file in (*folder.iterdir(), *results) if file.is_file())
    files = [file for file in files if file.name == "times_results.mat"] or files
    merged = {file.name.replace(".result-merged.", ".result.") for file in files if ".result-merged." in file.name}
    files = [file for file in files if file.name not in merged]
    found = list(filter(None, map(_recognise_file, files)))
    is_one_session = len({name["base"] for name in sorters.clu_names(files)}) <= 1
    reads_folder = {format: format != "klusters" or is_one_session for format in _FOLDER_FORMATS}
    found = list(dict.fromkeys((format, folder if reads_folder.get(format) else path) for format, path in found))
    return [(format, path) for format, path in found if format not in VENDOR_FORMATS] or found


def _recognise_file(path: Path) -> Found | None:
    suffix = path.suffix.lower()
    if format := next((name for name, suffixes in _VENDOR_SUFFIXES.items() if suffix in suffixes.split()), None):
        return format, path
    if sorters.KLUSTERS_FILE.fullmatch(path.name):
        kind = next(ending for ending in reversed(path.suffixes) if ending in (".clu", ".res", ".fet"))
        clu = path.with_name(".clu".join(path.name.rsplit(kind, 1)))
        return ("klusters", clu) if clu.is_file() else None
    if suffix == ".kwik":
        return "kwik", path
    if suffix == ".mda" and "firings" in path.name.lower():
        return "mountainsort", path
    if path.name.endswith(".spikes.cellinfo.mat"):
        return "cellexplorer", path
    if ".result" in path.name and suffix == ".hdf5":
        return "spykingcircus", path
    with suppress(Exception):  # A damaged file in the same folder must not hide the sorting.
        if format := _format_from_content(path, suffix):
            return format, path
    return None


def _format_from_content(path: Path, suffix: str) -> str | None:
    if suffix == ".mat":
        names = variable_names(path)
        format = next((_MATLAB_SIGNATURES[name] for name in names if name in _MATLAB_SIGNATURES), None)
        is_other = (format == "hdsort" and "MultiElectrode" not in names) or (format == "neomatlab" and len(names) > 1)
        return None if is_other else format
    if suffix in (".nev", ".mda", ".f32"):
        with path.open("rb") as file:
            start = file.read(16)
        if suffix == ".nev":
            # Neuralynx uses the same suffix for its event files.
            return None if start.startswith(b"#") else "blackrock"
        if suffix == ".f32":
            return "brainware_f32" if start.startswith(struct.pack("<f", -2)) else None
        # A file of spikes has 3 or 4 rows of float64, which is type -7 in MDA. Traces use smaller types.
        return "mountainsort" if struct.unpack("<4i", start) in ((-7, 8, 2, 3), (-7, 8, 2, 4)) else None
    if suffix in (".h5", ".hdf5"):
        import h5py

        with h5py.File(path, "r") as file:
            signatures = {"cluster_id": "herdingspikes", "spiketrains": "mearec", "spiketimes/temp_0": "spykingcircus"}
            return next((format for signature, format in signatures.items() if signature in file), None)
    return None
