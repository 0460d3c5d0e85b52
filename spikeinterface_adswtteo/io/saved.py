"""Opening the folders that SpikeInterface saves, without the unpickling that its own loaders allow."""

import json
import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import read_probeinterface
from spikeinterface import core
from spikeinterface.core.core_tools import load_annotations_from_folder, make_paths_absolute
from spikeinterface.core.zarrextractors import ZarrRecordingExtractor, ZarrSortingExtractor

from .._core.wording import list_ids
from .._sortings import make_sorting, remember_extent, remembered_extent
from .errors import pickle_error, truncated_error, visible, warn_about_file


def read_saved_recording(folder: Path, is_checked: bool = True) -> core.BaseRecording:
    """Open a recording saved as ``binary`` or ``zarr``. With ``is_checked``, a truncated file is refused."""
    if not (folder / "binary.json").is_file():
        return _read_zarr(ZarrRecordingExtractor, folder)
    if _has_only_plain_properties(folder):
        recording = core.BinaryFolderRecording(folder)
    else:
        description = make_paths_absolute(_read_json(folder / "binary.json"), folder)
        recording = core.BinaryRecordingExtractor(**description["kwargs"])
        for probe_file in (folder / "probegroup.json", folder / "probe.json"):
            if probe_file.is_file() and not recording.has_probe():
                recording.set_probegroup(read_probeinterface(probe_file), check_overlap=False)
        for file in folder.glob("times_cached_seg*.npy"):
            recording.set_times(np.load(file, mmap_mode="r"), int(file.stem.removeprefix("times_cached_seg")))
        _with_plain_metadata(recording, folder)
    for file in map(Path, recording.get_binary_description()["file_paths"]):
        if is_checked and file.stat().st_size % recording.get_sample_size_in_bytes():
            raise truncated_error(file, "it ends inside a sample")
    return recording


def read_saved_sorting(folder: Path) -> core.BaseSorting:
    """Open a sorting saved as ``numpy_folder``, ``npz_folder`` or ``zarr``."""
    if (folder / "npz.json").is_file():
        return _with_plain_metadata(core.NpzSortingExtractor(folder / "sorting_cached.npz"), folder)
    if not (folder / "numpysorting_info.json").is_file():
        return _read_zarr(ZarrSortingExtractor, folder)
    if _has_only_plain_properties(folder):
        return core.NumpyFolderSorting(folder)

    info = _read_json(folder / "numpysorting_info.json")
    spikes = np.load(folder / "spikes.npy", allow_pickle=False)
    sorting = make_sorting(
        spikes["sample_index"],
        spikes["unit_index"],
        spikes["segment_index"],
        sampling_frequency=info["sampling_frequency"],
        unit_ids=info["unit_ids"],
        num_segments=info["num_segments"],
    )
    return _with_plain_metadata(sorting, folder)


def read_detected_or_saved_sorting(folder: Path) -> core.BaseSorting:
    """Open a saved sorting. Up to release 0.3, ``adswtteo detect`` kept its duration only in ``parameters.json``."""
    sorting, record = read_saved_sorting(folder), folder.with_name("parameters.json")
    with suppress(OSError, ValueError, LookupError, TypeError):
        parameters = _read_json(record)
        if folder.name == "sorting" and parameters["command"] == "detect" and not remembered_extent(sorting, 0):
            part = parameters.get("time_range")
            lengths = [part["end_frame"] - part["start_frame"]] if part else parameters["recording"]["num_samples"]
            remember_extent(sorting, lengths, [0.0] * len(lengths))
    return sorting


def is_pickled_npy(path: Path) -> bool:
    """Return whether a ``.npy`` file contains Python objects. Only its header is read."""
    with path.open("rb") as file:
        if file.read(1) == b"\x80":  # A plain pickle starts with this byte.
            return True
        file.seek(0)
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        return read_header(file)[2].hasobject


def refuse_pickled_zarr(root: Path) -> None:
    """Raise if any array below ``root`` is stored with the pickle codec."""
    for folder, subfolders, _ in os.walk(root, followlinks=True):
        for name in (".zarray", ".zmetadata", "zarr.json"):
            path = Path(folder, name)
            # Parsing and writing the JSON again removes any escapes that could hide the codec's name.
            metadata = json.dumps(_read_json(path)) if path.is_file() else ""
            if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', metadata):
                raise pickle_error(root)
            if metadata and (name == ".zarray" or json.loads(metadata).get("node_type") == "array"):
                subfolders.clear()  # An array's subfolders contain only chunks.


def _read_zarr(extractor_class: Any, folder: Path) -> Any:
    refuse_pickled_zarr(folder)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Object at \.")  # zarr warns about each hidden file.
        return extractor_class(folder)


def _has_only_plain_properties(folder: Path) -> bool:
    """SpikeInterface's own loaders would unpickle any property, including macOS's hidden ``._NAME.npy``."""
    return not any(path.name.startswith(".") or is_pickled_npy(path) for path in folder.glob("properties/*.npy"))


def _with_plain_metadata(extractor: Any, folder: Path) -> Any:
    pickled = []
    for path in visible(folder.glob("properties/*.npy")):
        if is_pickled_npy(path):
            pickled.append(path.stem)
        elif path.stem != "contact_vector":
            extractor.set_property(path.stem, np.load(path, allow_pickle=False))
    if pickled:
        warn_about_file(f"These properties of {folder.name} are pickled, and were left out: {list_ids(pickled)}.")
    load_annotations_from_folder(folder, extractor)
    return extractor


def _read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))
