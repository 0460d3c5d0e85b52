"""Recognising the format of a recording from its path, the files beside it and its first bytes."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.outputs import MANIFEST_NAME
from ..._core.wording import list_ids
from ..errors import argument, pickle_error, reading, visible
from ..matlab import has_neo_block, open_hdf5
from ..sortings.sorters import sorter_folder_of

# The names of the formats follow SpikeInterface's read_* functions and Neo's classes.
SUFFIXES = {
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
FORMATS = sorted([*SUFFIXES, *_OTHER_FORMATS.split()])
_RAW_SUFFIXES = ".bin .dat .raw .i16 .int16"
# Each row has a format, its suffixes, and a file that must lie beside such a file. "{}" is the name without the suffix.
_COMPANIONS = (
    ("mda", ".mda", "params.json"),
    ("spikeglx", ".bin", "{}.meta"),
    ("spikeglx", ".meta", "{}.bin"),
    ("axona", ".bin", "{}.set"),
    ("axona", ".set", "{}.bin"),
    ("brainvision", ".eeg .dat .vmrk", "{}.vhdr"),
    ("elan", ".eeg", "{}.eeg.ent"),
    ("spikeinterface", _RAW_SUFFIXES, "binary.json"),
    ("sinaps", _RAW_SUFFIXES, "metadata_{}.txt"),
)
# These readers take the folder, or the header with this suffix, whichever of the recording's files was named.
_FOLDER_FORMATS = "alphaomega mda med neuralynx openephys_binary openephys_legacy spikeglx spikeinterface"
_HEADER_SUFFIXES = {"axona": ".set", "brainvision": ".vhdr"}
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
TABLE_FORMATS = ("matlab", "text")
# Of a pair such as NAME.ns2 and NAME.ns6, or NAME.lfp and NAME.dat, a folder gives the faster file.
_FASTEST_FIRST = (".ns6", ".ns5", ".ns4", ".ns3", ".ns2", ".ns1", ".dat", ".lfp", ".eeg")


class Source(NamedTuple):
    """A format and the paths to give its reader. Several paths are the segments of one recording."""

    format: str
    paths: tuple[Path, ...]


def recognise(path: Path, format: str | None) -> Source:
    """Find the single recording at ``path``. A given ``format`` overrides what the path suggests."""
    if format is None and sorter_folder_of(path):
        raise ValueError(f"{path} is one part of a sorter's output. It contains spikes, and no recording.")
    found = _search_folder(path, format) if path.is_dir() else _of_format([_recognise_file(path)], format)
    if len(found) > 1:
        names = list_ids(os.path.relpath(part, path) for source in found for part in source.paths)
        raise ValueError(f"{path} contains several recordings: {names}. Name one of them.")
    if found:
        return found[0]
    if format is not None:
        return _source_for(path, "openephys_binary" if format == "openephys" else format)

    advice = f"If it is a recording, specify {argument('format')} as one of: {', '.join(FORMATS)}."
    if path.suffix.lower() in (".pkl", ".pickle"):
        raise pickle_error(path)
    if path.is_file():
        raise ValueError(f"Cannot tell the format of {path}. {advice}")
    if (path / "spike_times.npy").exists():
        raise ValueError(f"{path} contains a sorter's spikes, and no recording.")
    # Nothing else was found, so a damaged file is now reported, and a folder's only table is tried.
    tables = [source for source in map(_recognise_file, _files_in(path)) if source and source.format in TABLE_FORMATS]
    if len(tables) == 1:
        return tables[0]
    if tables:
        advice = f"If one of these contains the traces, name it: {list_ids(source.paths[0].name for source in tables)}."
    raise ValueError(f"Found no recording in {path}. {advice}")


def _of_format(sources: list[Source | None], format: str | None) -> list[Source]:
    """Return the sources that have ``format``, if it is given. "openephys" stands for both of that system's formats."""
    wanted = ("openephys_binary", "openephys_legacy") if format == "openephys" else (format,)
    return [source for source in sources if source and (format is None or source.format in wanted)]


def _source_for(path: Path, format: str) -> Source:
    if path.is_file() and format in _FOLDER_FORMATS.split():
        return Source(format, (path.parent,))
    if path.is_file() and format in _HEADER_SUFFIXES and path.suffix.lower() != _HEADER_SUFFIXES[format]:
        return Source(format, (path.with_suffix(_HEADER_SUFFIXES[format]),))
    return Source(format, (path,))


def _recognise_file(path: Path) -> Source | None:
    suffix, folder = path.suffix.lower(), path.parent
    for format, suffixes in SUFFIXES.items():
        if suffix in suffixes.split():
            headers = visible(folder.glob("*.[tT][bB][kK]")) if format == "tdt" else []
            return _source_for(headers[0] if headers else path, format)
    for format, suffixes, companion in _COMPANIONS:
        if suffix in suffixes.split() and (folder / companion.format(path.stem)).is_file():
            return _source_for(path, format)
    if suffix in (".h5", ".hdf5", ".hdf"):
        with reading(path, "HDF5"), open_hdf5(path) as file:
            for format, keys in _HDF5_SIGNATURES.items():
                if any(key in file or key in file.attrs for key in keys):
                    return Source(format, (path,))
    if suffix == ".mat":
        return Source("neomatlab" if has_neo_block(path) else "matlab", (path,))
    if match := re.fullmatch(r"(.*?)(_data|_timestamp)?\.xdat(\.json)?", path.name):
        return Source("neuronexus", (folder / f"{match[1]}.xdat.json",))
    if suffix in (".dat", ".lfp", ".eeg", ".xml") and b"<acquisitionSystem" in _first_bytes(path.with_suffix(".xml")):
        choices = (path.with_suffix(ending) for ending in (suffix, ".dat", ".lfp", ".eeg") if ending != ".xml")
        return Source("neuroscope", (next(filter(Path.is_file, choices), path),))
    return _recognise_raw(path) if suffix in _RAW_SUFFIXES.split() else None


def _recognise_raw(path: Path) -> Source:
    """Identify a file with a suffix such as .bin or .dat, which many vendors use."""
    folder, head = path.parent, _first_bytes(path)
    if head.startswith(b"MC_DataTool") or (b"Sample rate" in head and b"EOH" in head):
        return Source("mcsraw", (path,))
    if b"DAC2" in head[:16]:
        return Source("elphy", (path,))
    if path.name == "continuous.dat" and (folder.parent.parent / "structure.oebin").is_file():
        return Source("openephys_binary", (folder.parent.parent,))
    if re.match(r"(amp|aux|analog|digital|board|time|supply|vdd|stim|dc|low|high|spike)", path.name):
        for header in folder.glob("info.rh[ds]"):
            return Source("intan", (header,))
    # Text tables are also saved as .dat. Binary samples never look like lines of numbers for several kilobytes.
    is_text = re.fullmatch(rb"(\xef\xbb\xbf)?[\t\n\r -~]*", head) and len(re.findall(rb"\d[\s,;]+-?\d", head)) > 20
    return Source("text" if is_text else "binary", (path,))


def _first_bytes(path: Path) -> bytes:
    return np.fromfile(path, np.uint8, 8192).tobytes() if path.is_file() else b""


def _search_folder(root: Path, format: str | None) -> list[Source]:
    """Return the recordings in ``root``, or else the vendors' recordings below it, or else its arrays."""
    in_root = _sources_in(root, format)
    vendors = [source for source in in_root if source.format not in _ARRAY_FORMATS]
    binary = [source for source in in_root if source.format == "binary"]
    if vendors or binary:
        return _as_segments(vendors or binary)

    found: list[Source] = []
    for count, (name, subfolders, _) in enumerate(os.walk(root, followlinks=True)):
        if count > _MAX_FOLDERS:
            raise ValueError(f"{root} contains more than {_MAX_FOLDERS:,} folders. Name that of one recording.")
        folder = Path(name)
        vendors = [source for source in _sources_in(folder, format) if source.format not in _ARRAY_FORMATS]
        found += _as_segments(vendors)
        is_deepest = len(folder.parts) - len(root.parts) == _MAX_FOLDER_DEPTH
        is_last = vendors or is_deepest or (folder / MANIFEST_NAME).exists()
        subfolders[:] = [] if is_last else sorted(one for one in subfolders if not one.startswith("."))
    # Neo joins the folders of one session. It must not be given several sessions, because it would read only one.
    if len(found) > 1 and len(set(map(_session_of, found))) == 1:
        return [Source(found[0].format, (root,))]
    return found or in_root


def _session_of(source: Source) -> object:
    """Return a key that is equal for the folders of one session, which some systems spread over several folders."""
    folder = source.paths[0]
    if source.format == "openephys_binary":
        node = folder.parent.parent
        return node.parent if node.name.startswith("Record") else node
    if source.format == "spikeglx":
        return frozenset(re.sub(r"_g\d+_t.*", "", meta.name) for meta in visible(folder.glob("*.meta")))
    return source


def _sources_in(folder: Path, format: str | None) -> list[Source]:
    """Return the recordings that a folder is or contains, apart from tables and the slower copies of others."""
    is_zarr = (folder / ".zgroup").is_file() or (folder / "zarr.json").is_file()
    if is_zarr and (folder / "acquisition").is_dir():
        return _of_format([Source("nwb", (folder,))], format)
    if (folder / "binary.json").is_file() or (is_zarr and (folder / "traces_seg0").is_dir()):
        return _of_format([Source("spikeinterface", (folder,))], format)
    if folder.suffix.lower() == ".medd":
        return _of_format([Source("med", (folder,))], format)

    skipped = (*TABLE_FORMATS, "npy") if (folder / "spike_times.npy").exists() else TABLE_FORMATS
    sources = []
    for file in _files_in(folder):
        with suppress(ValueError, OSError):  # A damaged file in the same folder must not hide the recording.
            sources.append(None if ".juxta." in file.name else _recognise_file(file))
    found = [source for source in dict.fromkeys(_of_format(sources, format)) if source.format not in skipped]
    return [source for source in found if not _has_faster_copy(source, found)]


def _has_faster_copy(source: Source, sources: list[Source]) -> bool:
    path = source.paths[0]
    faster = _FASTEST_FIRST[: _FASTEST_FIRST.index(path.suffix)] if path.suffix in _FASTEST_FIRST else ()
    return any(Source(source.format, (path.with_suffix(suffix),)) in sources for suffix in faster)


def _as_segments(sources: list[Source]) -> list[Source]:
    """Join files whose names differ only in their numbers, such as trials or Intan's one file per minute."""
    paths = [path for source in sources for path in source.paths]
    formats = {source.format for source in sources}
    numbers = r"\d{6}_\d{6}" if formats == {"intan"} else r"\d+"
    if formats in ({"binary"}, {"intan"}) and len({re.sub(numbers, "", path.name) for path in paths}) == 1:
        return [Source(sources[0].format, tuple(paths))]
    return sources


def _files_in(folder: Path) -> list[Path]:
    """List the visible files in the order of the numbers in their names, so that trial_2 precedes trial_10."""
    files = visible(filter(Path.is_file, folder.iterdir()))
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), file.name))
