"""Recognising the format of a sorter's output, and finding the output in a folder."""

import struct
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from ..matlab import variable_names
from ..sorter_folders import sorter_folder_of
from .sorters import KLUSTERS_FILE, clu_names
from .vendors import NEURALYNX_SUFFIXES

Found = tuple[str, Path]

# run_sorter, a SortingAnalyzer, Kilosort 4 and the adswtteo command put their sorting under these names.
_INNER_NAMES = ("sorter_output", "sorting", "output", "kilosort4", "phy", "firings.npz")
_MAX_DEPTH = 3
_VENDOR_SUFFIXES = {
    "alphaomega": ".mpx",
    "axona": ".set",
    "brainware_src": ".src",
    "ced": ".smrx",
    "neuralynx": " ".join(NEURALYNX_SUFFIXES),
    "neuroexplorer": ".nex",
    "nix": ".nix",
    "nwb": ".nwb",
    "openephys": ".spikes",
    "plexon": ".plx",
    "plexon2": ".pl2",
    "spike2": ".smr",
    "tdt": ".tbk",
}
# These files may contain units, traces or both.
VENDOR_FORMATS = (*_VENDOR_SUFFIXES, "blackrock", "brainware_f32", "mearec", "neomatlab")
_FOLDER_FORMATS = ("alphaomega", "klusters", "neuralynx", "openephys")
_MATLAB_SIGNATURES = {"cluster_class": "wave_clus", "Units": "hdsort", "block": "neomatlab"}


def find_sortings(root: Path) -> list[Found]:
    """List the sortings at ``root`` as (format, path).

    The outputs of Phy and SpikeInterface take precedence over those of other sorters, which take precedence over a
    vendor's files.
    """
    root = root.parent if root.name == "params.py" else sorter_folder_of(root) or root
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
    files = sorted(file for file in (*folder.iterdir(), *results) if file.is_file() and not file.name.startswith("."))
    files = [file for file in files if file.name == "times_results.mat"] or files
    merged = {file.name.replace(".result-merged.", ".result.") for file in files if ".result-merged." in file.name}
    files = [file for file in files if file.name not in merged]
    found = list(filter(None, map(_recognise_file, files)))
    is_one_session = len({name["base"] for name in clu_names(files)}) <= 1
    reads_folder = {format: format != "klusters" or is_one_session for format in _FOLDER_FORMATS}
    found = list(dict.fromkeys((format, folder if reads_folder.get(format) else path) for format, path in found))
    return [(format, path) for format, path in found if format not in VENDOR_FORMATS] or found


def _recognise_file(path: Path) -> Found | None:
    suffix = path.suffix.lower()
    if format := next((name for name, suffixes in _VENDOR_SUFFIXES.items() if suffix in suffixes.split()), None):
        return format, path
    if KLUSTERS_FILE.fullmatch(path.name):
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
