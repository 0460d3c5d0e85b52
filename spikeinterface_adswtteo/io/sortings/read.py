"""The public function that opens a sorter's output, and how it finds the output and recognises its format."""

import json
import os
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_number
from ..._core.wording import list_ids
from ..._signal.sampling import segment_lengths
from ..._sortings import make_sorting
from ..errors import ReadError, existing_path, reading, visible
from ..matlab import has_neo_block, open_hdf5, variable_names
from ..recordings.rates import RATE_TOLERANCE
from ..recordings.recognition import SUFFIXES
from .sorters import KLUSTERS_FILE, SORTERS, format_of_folder, sorter_folder_of
from .vendors import timed_units, to_sorting

Found = tuple[str, Path]

# run_sorter, a SortingAnalyzer, several sorters and the adswtteo command put their sorting in these folders.
_INNER_NAMES = ("sorter_output", "sorting", "output", "kilosort4", "phy", "tmp", "recording")
# These outputs take precedence over others, and the traces beside them are not what the user means by their folder.
MAIN_FORMATS = ("phy", "kilosort_shanks", "spikeinterface", "npz")
_MAX_DEPTH = 3
# Each pattern matches the end of the name of a file with spikes.
_FILE_NAMES = {
    "alphaomega": r"\.mpx",
    "axona": r"\.set",
    "brainware_src": r"\.src",
    "cellexplorer": r"\.spikes\.cellinfo\.mat",
    "mountainsort": r"firings.*\.mda",
    "neuralynx": r"\.(nse|nst|ntt)",
    "openephys_legacy": r"\.spikes",
    "spykingcircus": r"\.result.*\.hdf5",
    "tdt": r"\.tbk",
}
# These formats keep their spikes in the file of the traces.
_WITH_TRACES = ("ced", "kwik", "neuroexplorer", "nix", "nwb", "plexon", "plexon2", "spike2")
_FILE_NAMES |= {format: re.escape(SUFFIXES[format]) for format in _WITH_TRACES}
_FOLDER_FORMATS = ("alphaomega", "klusters", "neuralynx", "openephys_legacy")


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
        log = root / "spikeinterface_log.json"
        if log.is_file() and json.loads(log.read_text(encoding="utf-8")).get("error"):
            raise ReadError(f"The sorter that wrote {root} failed. See {log.name} there.")
        found = find_sortings(root)
        if not found and root.is_dir():
            found = [one for entry in visible(root.iterdir()) for one in find_sortings(entry) if one[0] in MAIN_FORMATS]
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
        if format in SORTERS:
            sorting = SORTERS[format].read(source, sampling_frequency)
            if recording is None:
                return sorting
            return align_sorting(sorting, recording.sampling_frequency, segment_lengths(recording))
        units = timed_units(format, source)
        if not any(units.trains):
            raise ReadError(f"{path} contains no units or spike channels.")
        return to_sorting(source.name, units, sampling_frequency, recording)


def align_sorting(sorting: BaseSorting, rate: float, lengths: Sequence[float]) -> BaseSorting:
    """Give ``sorting`` the rate and the segments of a recording. Their ``lengths`` are empty if they are not known."""
    spikes, num_segments = sorting.to_spike_vector(), sorting.get_num_segments()
    samples, segments = spikes["sample_index"], spikes["segment_index"]
    has_other_rate = abs(rate / sorting.sampling_frequency - 1) >= RATE_TOLERANCE
    if has_other_rate and len(samples):
        samples = np.rint(samples * _ratio_of_indices(sorting, rate, samples[-1], sum(lengths)))
    # A spike beyond every segment shows that the sorter was given the segments joined.
    if num_segments == 1 < len(lengths) and max(lengths) <= samples.max(initial=0) < sum(lengths):
        starts = np.cumsum(lengths) - lengths
        segments = np.searchsorted(starts[1:], samples, side="right")
        samples, num_segments = samples - starts[segments], len(lengths)
    elif not has_other_rate:
        return sorting
    return make_sorting(
        samples,
        spikes["unit_index"],
        segments,
        sampling_frequency=rate,
        unit_ids=sorting.unit_ids,
        num_segments=num_segments,
        properties={name: sorting.get_property(name) for name in sorting.get_property_keys()},
    )


def _ratio_of_indices(sorting: BaseSorting, rate: float, last_sample: int, num_samples: float) -> float:
    """Return the number of the recording's samples in one sample of a sorting that states another rate."""
    ratio, folder = rate / sorting.sampling_frequency, sorting.get_annotation("phy_folder")
    if folder is None:
        return ratio
    # Kilosort writes whatever rate it was told, 30 kHz by default. So either it sorted a resampled copy, or its
    # indices already count the recording's samples. Only in the right reading do the spikes end with the recording.
    fitting = [one for one in (1.0, ratio) if 0.95 * num_samples < one * last_sample <= num_samples]
    if len(fitting) != 1:
        raise ReadError(
            f"params.py in {folder} gives a sampling rate of {sorting.sampling_frequency:g} Hz, but the recording's "
            f"rate is {rate:g} Hz. If the sorter read these very samples, correct sample_rate there. If it read a "
            f"resampled copy, use that as the recording."
        )
    return fitting[0]


def find_sortings(root: Path, depth: int = _MAX_DEPTH) -> list[Found]:
    """List the sortings at ``root`` as (format, path)."""
    root = sorter_folder_of(root) or root
    if root.suffix == ".params":  # SpyKING CIRCUS writes NAME/NAME.result.hdf5 beside NAME.params.
        root = root.with_suffix("")
    if not root.is_dir():
        return list(filter(None, [_recognise_file(root)]))
    if format := format_of_folder(root):
        return [(format, root)]
    folders = [root / name for name in _INNER_NAMES if depth and (root / name).is_dir()]
    inner = [found for folder in folders for found in find_sortings(folder, depth - 1)]
    return [found for found in inner if found[0] in MAIN_FORMATS] or _files_in(root) or inner


def _files_in(folder: Path) -> list[Found]:
    """List the sortings among the files of a folder. The outputs of sorters take precedence over a vendor's files."""
    results = [file for params in folder.glob("*.params") for file in params.with_suffix("").glob("*.result*.hdf5")]
    files = visible(file for file in (*folder.iterdir(), *results) if file.is_file())
    # Beside their final results, wave_clus and SpyKING CIRCUS leave those of each channel or from before merging.
    files = [file for file in files if file.name == "times_results.mat"] or files
    unmerged = {file.name.replace(".result-merged.", ".result.") for file in files if ".result-merged." in file.name}
    found = filter(None, (_recognise_file(file) for file in files if file.name not in unmerged))
    unique = list(dict.fromkeys((format, folder if format in _FOLDER_FORMATS else path) for format, path in found))
    return [(format, path) for format, path in unique if format in SORTERS] or unique


def _recognise_file(path: Path) -> Found | None:
    for format, pattern in _FILE_NAMES.items():
        if re.search(f"(?:{pattern})$", path.name, re.IGNORECASE):
            return format, path
    if KLUSTERS_FILE.fullmatch(path.name):
        clu = path.with_name(re.sub(r"\.(res|fet)(?=(\.\d+)?$)", ".clu", path.name))
        return ("klusters", clu) if clu.is_file() else None
    with suppress(Exception):  # A damaged file in the same folder must not hide the sorting.
        if by_content := _format_from_content(path, path.suffix.lower()):
            return by_content, path
    return None


def _format_from_content(path: Path, suffix: str) -> str | None:
    if suffix == ".npz":
        with ZipFile(path) as archive:
            return "npz" if "spike_indexes_seg0.npy" in archive.namelist() else None
    if suffix == ".mat":
        names = variable_names(path)
        if "cluster_class" in names:
            return "wave_clus"
        if "Units" in names and "MultiElectrode" in names:
            return "hdsort"
        return "neomatlab" if has_neo_block(path) else None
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
        with open_hdf5(path) as file:
            signatures = {"cluster_id": "herdingspikes", "spiketrains": "mearec", "spiketimes/temp_0": "spykingcircus"}
            return next((format for signature, format in signatures.items() if signature in file), None)
    return None
