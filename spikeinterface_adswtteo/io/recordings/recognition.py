"""Recognising the format of a recording from its path, the files beside it and its first bytes."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ..._core.units import list_ids
from ..errors import argument, pickle_error, visible
from ..sortings.sorters import sorter_folder_of

# The names of the formats follow SpikeInterface's read_* functions and Neo's classes.
_SUFFIXES = {
    "alphaomega": ".mpx .lsx",
    "axograph": ".axgd .axgx",
    "axon": ".abf",
    "biocam": ".brw",
    "blackrock": ".ns1 .ns2 .ns3 .ns4 .ns5 .ns6",
    "brainvision": ".vhdr",
    "brainwaredam": ".dam",
    "cbin_ibl": ".cbin",
    "ced": ".smrx",
    "edf": ".edf .bdf",
    "igor": ".ibw .pxp",
    "intan": ".rhd .rhs",
    "kwik": ".kwik",
    "micromed": ".trc",
    "neuralynx": ".ncs",
    "neuroexplorer": ".nex",
    "neuroshare": ".mcd",
    "nix": ".nix",
    "npy": ".npy",
    "nwb": ".nwb",
    "openephys_binary": ".oebin",
    "openephys_legacy": ".continuous .openephys",
    "plexon": ".plx",
    "plexon2": ".pl2",
    "spike2": ".smr",
    "spikegadgets": ".rec",
    "stimfit": ".cfs",
    "tdt": ".tbk .tdx .tev .tsq .sev",
    "text": ".csv .tsv .txt .asc .xlsx",
    "wav": ".wav",
    "winedr": ".edr",
    "winwcp": ".wcp",
}
# The suffix alone does not identify these formats.
_OTHER_FORMATS = """asciisignal axona binary elan elphy hdf5 matlab maxwell mcsh5 mcsraw mda mearec med neomatlab
    neuronexus neuroscope openephys sinaps sinaps_h5 spikeglx spikeinterface whitematter"""
FORMATS = sorted([*_SUFFIXES, *_OTHER_FORMATS.split()])
# These readers take the folder, whichever of its files was named.
_FOLDER_FORMATS = {"alphaomega", "mda", "med", "neuralynx", "openephys_legacy", "spikeglx"}
_RAW_SUFFIXES = (".bin", ".dat", ".raw", ".i16", ".int16")
_MAX_FOLDER_DEPTH = 5
_MAX_FOLDERS = 2000
_HDF5_SIGNATURES = {
    "nwb": ("nwb_version", "acquisition"),
    "mcsh5": ("McsHdf5ProtocolType", "Data/Recording_0"),
    "biocam": ("3BRecInfo", "ExperimentSettings"),
    "maxwell": ("wells", "data_store", "sig"),
    "mearec": ("recordings",),
    "sinaps_h5": ("RealTimeProcessedData", "Advanced Recording Parameters"),
    "nix": ("format",),
}
# Such files lie beside many recordings, so in a folder they are used only if no vendor's format is found.
_ARRAY_FORMATS = ("binary", "wav", "npy")
# Most such files are notes, settings or results, so a search of a folder skips them.
_TABLE_FORMATS = ("matlab", "text")


@dataclass(frozen=True)
class Source:
    """A format and the paths to give its reader. Several paths are the segments of one recording."""

    format: str
    paths: tuple[Path, ...]
    stream: str | None = field(default=None, compare=False)
    is_fallback: bool = field(default=False, compare=False)


def recognise(path: Path, format: str | None) -> Source:
    """Find the single recording at ``path``. A given ``format`` overrides what the path suggests."""
    if path.is_file():
        if format is None and sorter_folder_of(path):
            raise ValueError(f"{path} is one part of a sorter's output. It contains spikes, and no recording.")
        source = _recognise_file(path)
        found = [source] if source else []
    else:
        found = _search_folder(path, format)
    if format is not None:
        found = [source for source in found if _has_format(source, format)] or [_source_for(path, format)]

    if len(found) > 1:
        names = list_ids(os.path.relpath(part, path) for source in found for part in source.paths)
        raise ValueError(f"{path} contains several recordings: {names}. Name one of them.")
    return found[0] if found else _fall_back_or_raise(path)


def _fall_back_or_raise(path: Path) -> Source:
    """Return a folder's only MATLAB or text file, or else raise an error that says why no recording was found."""
    advice = f"If it is a recording, specify {argument('format')} as one of: {', '.join(FORMATS)}."
    if path.suffix.lower() in (".pkl", ".pickle"):
        raise pickle_error(path)
    if path.is_file():
        raise ValueError(f"Cannot tell the format of {path}. {advice}")
    if (path / "spike_times.npy").exists():
        raise ValueError(f"{path} contains a sorter's spikes, and no recording.")
    for file in visible(path.glob("*.h5")):
        _recognise_hdf5(file)  # This raises if the search skipped the file because it is damaged.
    sources = filter(None, (_recognise_file(file) for file in _entries(path) if file.is_file()))
    tables = [source for source in sources if source.format in _TABLE_FORMATS]
    if len(tables) == 1:
        return Source(tables[0].format, tables[0].paths, is_fallback=True)
    if tables:
        advice = f"If one of these contains the traces, name it: {list_ids(source.paths[0].name for source in tables)}."
    raise ValueError(f"Found no recording in {path}. {advice}")


def _has_format(source: Source, format: str) -> bool:
    return source.format == format or (format == "openephys" and source.format.startswith(format))


def _source_for(path: Path, format: str) -> Source:
    format = "openephys_binary" if format == "openephys" else format
    return Source(format, (path.parent if format in _FOLDER_FORMATS and path.is_file() else path,))


def _recognise_file(path: Path) -> Source | None:
    suffix, folder = path.suffix.lower(), path.parent
    format = next((name for name, suffixes in _SUFFIXES.items() if suffix in suffixes.split()), None)
    if format == "openephys_binary":
        return Source(format, (folder,))
    if format == "tdt":
        return Source(format, (next(iter(visible(folder.glob("*.[tT][bB][kK]"))), path),))
    if format is not None:
        return _source_for(path, format)
    if suffix in (".h5", ".hdf5", ".hdf"):
        return _recognise_hdf5(path)
    if suffix == ".mat":
        return Source("neomatlab" if _has_neo_block(path) else "matlab", (path,))
    if suffix == ".xdat" or path.name.endswith(".xdat.json"):
        name = re.sub(r"(_data|_timestamp)?\.xdat(\.json)?$", "", path.name)
        return Source("neuronexus", (folder / f"{name}.xdat.json",))
    if suffix == ".mda" and (folder / "params.json").is_file():
        return Source("mda", (folder,))
    if suffix in (".bin", ".meta") and all(path.with_suffix(ending).is_file() for ending in (".bin", ".meta")):
        return Source("spikeglx", (folder,))
    if suffix in (".bin", ".set") and all(path.with_suffix(ending).is_file() for ending in (".bin", ".set")):
        return Source("axona", (path.with_suffix(".set"),))
    if suffix in (".eeg", ".dat", ".vmrk") and path.with_suffix(".vhdr").is_file():
        return Source("brainvision", (path.with_suffix(".vhdr"),))
    if suffix == ".eeg" and Path(f"{path}.ent").is_file():
        return Source("elan", (path,))
    if suffix in (".dat", ".lfp", ".eeg", ".xml") and b"<acquisitionSystem" in _first_bytes(path.with_suffix(".xml")):
        choices = (path.with_suffix(ending) for ending in (suffix, ".dat", ".lfp", ".eeg") if ending != ".xml")
        return Source("neuroscope", (next(filter(Path.is_file, choices), path),))
    return _recognise_raw(path) if suffix in _RAW_SUFFIXES else None


def _recognise_raw(path: Path) -> Source:
    """Identify a file with a suffix such as .bin or .dat, which many vendors use."""
    folder, head = path.parent, _first_bytes(path)
    if head.startswith(b"MC_DataTool") or (b"Sample rate" in head and b"EOH" in head):
        return Source("mcsraw", (path,))
    if b"DAC2" in head[:16]:
        return Source("elphy", (path,))
    if path.name == "continuous.dat" and (folder.parent.parent / "structure.oebin").is_file():
        return Source("openephys_binary", (folder.parent.parent,), folder.name)
    if re.match(r"(amp|aux|analog|digital|board|time|supply|vdd|stim|dc|low|high|spike)", path.name):
        for header in (folder / "info.rhd", folder / "info.rhs"):
            if header.is_file():
                return Source("intan", (header,))
    if (folder / "binary.json").is_file():
        return Source("spikeinterface", (folder,))
    if (folder / f"metadata_{path.stem}.txt").is_file():
        return Source("sinaps", (path,))
    # Text tables are also saved as .dat. Binary samples never look like lines of numbers for several kilobytes.
    is_text = re.fullmatch(rb"(\xef\xbb\xbf)?[\t\n\r -~]*", head) and len(re.findall(rb"\d[\s,;]+-?\d", head)) > 20
    return Source("text" if is_text else "binary", (path,))


def _recognise_hdf5(path: Path) -> Source | None:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            formats = [
                name for name, keys in _HDF5_SIGNATURES.items() if any(key in file or key in file.attrs for key in keys)
            ]
    except OSError as error:
        raise ValueError(f"Cannot open {path} as HDF5, so it may be truncated or damaged: {error}") from error
    return Source(formats[0], (path,)) if formats else None


def _has_neo_block(path: Path) -> bool:
    from scipy.io import whosmat

    try:
        return ("block", (1, 1), "struct") in whosmat(path)
    except Exception:  # SciPy raises many kinds of exception for other files.
        return False


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(8192)


def _search_folder(root: Path, format: str | None) -> list[Source]:
    """Return the recordings in ``root``, or else those in the nearest folders below it."""
    found: list[Source] = []
    folders = [root]
    for _ in range(_MAX_FOLDER_DEPTH + 1):
        subfolders = []
        for folder in folders[:_MAX_FOLDERS]:
            entries = _entries(folder)
            in_folder = [
                source for source in _sources_in(folder, entries) if format is None or _has_format(source, format)
            ]
            vendors = [source for source in in_folder if source.format not in _ARRAY_FORMATS]
            if folder == root and (vendors or any(source.format == "binary" for source in in_folder)):
                return _as_segments(vendors or [source for source in in_folder if source.format == "binary"])
            found += _as_segments(vendors) or (in_folder if folder == root else [])
            if not vendors and not (folder / ".adswtteo-output.json").exists():
                subfolders += [entry for entry in entries if entry.is_dir() and os.access(entry, os.R_OK | os.X_OK)]
        folders = subfolders
    found = [source for source in found if source.format not in _ARRAY_FORMATS] or found
    # Neo joins the folders of one session. It must not be given several sessions, because it would read only one.
    if len(found) > 1 and _all_equal(map(_session_of, found)):
        return [Source(found[0].format, (root,))]
    return found


def _session_of(source: Source) -> object:
    """Return a key that is equal for the folders of one session, which some systems spread over several folders."""
    folder = source.paths[0]
    if source.format == "openephys_binary":
        node = folder.parent.parent
        return node.parent if node.name.startswith("Record") else node
    if source.format == "spikeglx":
        return frozenset(re.sub(r"_g\d+_t.*", "", meta.name) for meta in visible(folder.glob("*.meta")))
    return source


def _sources_in(folder: Path, entries: list[Path]) -> list[Source]:
    is_zarr = (folder / ".zgroup").is_file() or (folder / "zarr.json").is_file()
    if is_zarr and (folder / "acquisition").is_dir():
        return [Source("nwb", (folder,))]
    if (folder / "binary.json").is_file() or (is_zarr and (folder / "traces_seg0").is_dir()):
        return [Source("spikeinterface", (folder,))]
    if folder.suffix.lower() == ".medd":
        return [Source("med", (folder,))]

    sources = []
    for entry in filter(Path.is_file, entries):
        try:
            source = None if ".juxta." in entry.name else _recognise_file(entry)
        except (ValueError, OSError):
            continue  # A damaged file in the same folder must not hide the recording.
        if source is None or source.format in _TABLE_FORMATS:
            continue
        if not (source.format == "npy" and (folder / "spike_times.npy").exists()):
            sources.append(source)
    # The user named the folder and not one of its files, so no file selects a stream.
    is_inside = folder.parent.name == "continuous"
    unique = dict.fromkeys(source if is_inside else Source(source.format, source.paths) for source in sources)
    paths = {source.paths[0] for source in unique}
    return [source for source in unique if not _has_faster_copy(source, paths)]


def _has_faster_copy(source: Source, paths: set[Path]) -> bool:
    """Return whether ``source`` is the slow file of a pair such as NAME.ns2 and NAME.ns6, or NAME.lfp and NAME.dat."""
    path, fastest_first = source.paths[0], (".ns6", ".ns5", ".ns4", ".ns3", ".ns2", ".ns1", ".dat", ".lfp", ".eeg")
    if source.format not in ("blackrock", "neuroscope") or path.suffix not in fastest_first:
        return False
    return any(path.with_suffix(suffix) in paths for suffix in fastest_first[: fastest_first.index(path.suffix)])


def _as_segments(sources: list[Source]) -> list[Source]:
    """Join files whose names differ only in their numbers, such as trials or Intan's one file per minute."""
    paths = [path for source in sources for path in source.paths]
    formats = {source.format for source in sources}
    numbers = r"\d{6}_\d{6}" if formats == {"intan"} else r"\d+"
    if formats in ({"binary"}, {"intan"}) and _all_equal(re.sub(numbers, "", path.name) for path in paths):
        return [Source(sources[0].format, tuple(paths))]
    return sources


def _all_equal(values: Iterable[object]) -> bool:
    return len(set(values)) == 1


def _entries(folder: Path) -> list[Path]:
    return sorted(visible(folder.iterdir()), key=_natural_sort_key)


def _natural_sort_key(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", path.name))]
