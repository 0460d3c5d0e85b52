"""The files that sorters write: their parameters, which are parsed and never run, and their spikes.

SpikeInterface's extractors are used where they give the whole result. The others drop Phy's unlabelled clusters,
unpickle tridesclous's catalogue, open MATLAB files for writing, or need packages and files that the spikes do not.
"""

import ast
import json
import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from io import StringIO
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from spikeinterface.core import BaseSorting, NpzSortingExtractor, NumpySorting

from ..._core.wording import list_ids
from ..._sortings import make_sorting
from ..errors import ReadError, missing_rate_error, visible, warn_about_file, without_macos_files
from ..matlab import open_hdf5, read_matlab, wave_clus_spikes
from ..saved import read_detected_or_saved_sorting
from ..text import read_text

KLUSTERS_FILE = re.compile(r"(?P<base>.+?)(?:\.(?P<before>\d+))?\.(?:clu|res|fet)(?:\.(?P<after>\d+))?")
# In Phy, "group" is the curator's label. In SpikeInterface, it is the shank.
_PHY_PROPERTIES = {"group": "quality", "chan_grp": "group", "ch_group": "group", "channel_group": "group"}


class Sorter(NamedTuple):
    """A format of `SORTERS`. ``read`` takes the path, and the rate that the user gave."""

    read: Callable[[Path, float | None], BaseSorting]
    required: str = ""  # These files identify an output that is a folder. "|" separates alternatives.
    others: str = ""  # Its other parts are listed by name, because users also keep their own tables in the folder.


def format_of_folder(folder: Path) -> str | None:
    """Return the format of the sorter's output that ``folder`` is, if any."""
    for format, (_, required, _) in SORTERS.items():
        if required and all(any(any(folder.glob(name)) for name in names.split("|")) for names in required.split()):
            return format
    return None


def sorter_folder_of(path: Path) -> Path | None:
    """Return the folder of the sorter's output that the file ``path`` is a part of, or None if it stands alone."""
    for format, (_, required, others) in SORTERS.items():
        for pattern in filter(path.match, f"{required} {others}".replace("|", " ").split()):
            folder = path.parents[pattern.count("/")]
            if path.is_file() and format_of_folder(folder) == format:
                # People also give MClust's suffix to text files of times.
                is_text = format == "mclust" and not path.read_bytes().startswith(b"%%BEGINHEADER")
                return None if is_text else folder
    return None


def read_assignments(path: Path) -> dict[str, Any]:
    """Return the ``name = value`` lines of a Python or INI file. A value that is not a literal stays text.

    SpikeInterface's ``read_python`` fails on the Windows paths that Kilosort writes, and skips ``np.float64(30000)``.
    """
    values = {}
    for name, text in re.findall(r"^[ \t]*(\w+)[ \t]*=[ \t]*(.*)$", read_text(path), re.MULTILINE):
        text = re.sub(r"^(?:np\.\w+|float|int)\((.*)\)", r"\1", text.strip())
        try:
            with warnings.catch_warnings(action="ignore"):  # Python warns about the backslashes of Windows paths.
                values[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError):
            values[name] = text.partition("#")[0].strip(" \t'\"")
    return values


def layout_beside(path: Path) -> dict[str, Any]:
    """Return the layout that SpyKING CIRCUS's NAME.params, Phy's params.py or tridesclous's info.json gives."""
    circus, phy, tridesclous = path.with_suffix(".params"), path.with_name("params.py"), path.with_name("info.json")
    values: dict[str, Any] = {}
    names = ("sample_rate", "n_channels_dat", "dtype", "offset", "hp_filtered")
    if circus.is_file():
        values = read_assignments(circus)
        names = ("sampling_rate", "nb_channels", "data_dtype", "data_offset", "filter_done")
    elif phy.is_file() and path.name in _file_names(read_assignments(phy).get("dat_path")):
        values = read_assignments(phy)
    elif tridesclous.is_file():
        with suppress(ValueError, LookupError, TypeError):  # The info.json may belong to another program.
            info = json.loads(read_text(tridesclous))
            values = {"sample_rate": info["sample_rate"], "n_channels_dat": info["shape"][1], "dtype": info["dtype"]}

    rate, num_channels, dtype, offset, is_filtered = map(values.get, names)
    layout = {
        "sampling_frequency": float(rate) if isinstance(rate, int | float) and rate > 0 else None,
        "num_channels": num_channels if isinstance(num_channels, int) and num_channels > 0 else None,
        "dtype": dtype or None,
        "file_offset": None if offset == "" else offset,
        "is_filtered": is_filtered is True,
    }
    return {name: value for name, value in layout.items() if value is not None}


def _file_names(dat_path: Any) -> list[str]:
    return [PureWindowsPath(str(entry)).name for entry in (dat_path if isinstance(dat_path, list) else [dat_path])]


def read_phy(folder: Path, rate: float | None) -> BaseSorting:
    """Return every cluster that has spikes, with the columns of the ``cluster_*`` tables as properties."""
    import pandas as pd

    stored = [read_assignments(params).get("sample_rate") for params in folder.glob("params.py")]
    has_clusters = (folder / "spike_clusters.npy").is_file()
    samples = np.load(folder / "spike_times.npy", allow_pickle=False).ravel()
    labels = np.load(folder / f"spike_{'clusters' if has_clusters else 'templates'}.npy", allow_pickle=False).ravel()
    if len(samples) != len(labels):
        raise ReadError(f"{folder} has {len(samples):,} spike times but {len(labels):,} cluster labels.")
    if samples.dtype.kind == "f" and not np.array_equal(samples, np.rint(samples)):
        raise ReadError(f"{folder / 'spike_times.npy'} must contain sample indices, but contains fractions.")
    sorting = _sorting_from_spikes(samples, labels, _choose_rate(folder, stored, rate))

    # Phy's summary comes first. It can lack the clusters of a recent merge, so the other tables fill its gaps.
    clusters = pd.DataFrame(index=sorting.unit_ids)
    paths = [path for path in visible(folder.iterdir()) if re.fullmatch(r"cluster_.*\.[ct]sv", path.name.lower())]
    for path in sorted(paths, key=lambda path: path.stem.lower() != "cluster_info"):
        try:
            table = _read_cluster_table(path).reindex(sorting.unit_ids)
        except (ValueError, KeyError):
            warn_about_file(f"{path.name} is not a table of clusters, and was left out.")
            continue
        for name, column in table.items():
            clusters[name] = clusters[name].combine_first(column) if name in clusters else column
    for name, values in _as_properties(clusters).items():
        sorting.set_property(name, values)
    sorting.annotate(phy_folder=str(folder))
    return sorting


def _read_cluster_table(path: Path) -> Any:
    import pandas as pd

    text = read_text(path)
    separator = next((candidate for candidate in "\t;" if candidate in text.partition("\n")[0]), ",")
    table = pd.read_csv(StringIO(text), sep=separator, decimal="," if separator == ";" else ".", dtype={"group": str})
    table = table.rename(columns=str.strip).rename(columns={"id": "cluster_id", **_PHY_PROPERTIES})
    table.index = pd.to_numeric(table.pop("cluster_id"), errors="coerce")
    return table[~table.index.duplicated()]


def read_kilosort_shanks(folder: Path, rate: float | None) -> BaseSorting:
    """Join the folders that Kilosort 4 writes when it sorts each shank on its own."""
    import pandas as pd

    paths = sorted(folder.glob("shank_*/spike_times.npy"), key=lambda path: (len(str(path)), path))
    shanks = {path.parent.name.removeprefix("shank_"): read_phy(path.parent, rate) for path in paths}
    trains: dict[str, np.ndarray] = {}
    tables = []
    for shank, sorting in shanks.items():
        trains |= {f"{shank}#{unit}": sorting.get_unit_spike_train(unit) for unit in sorting.unit_ids}
        properties = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
        tables.append(pd.DataFrame(properties | {"group": np.full(sorting.get_num_units(), int(shank))}))
    joined = _sorting_from_trains(trains, sorting.sampling_frequency, _as_properties(pd.concat(tables)))
    joined.annotate(phy_folder=str(folder))
    return joined


def _as_properties(table: Any) -> dict[str, np.ndarray]:
    return {
        str(name): column.to_numpy() if column.dtype.kind in "iufb" else column.fillna("").to_numpy(dtype=str)
        for name, column in table.items()
    }


def read_spykingcircus(path: Path, rate: float | None) -> BaseSorting:
    params = [folder / f"{path.name.rpartition('.result')[0]}.params" for folder in path.parents[:2]]
    stored = [read_assignments(params_path).get("sampling_rate") for params_path in params if params_path.is_file()]
    with open_hdf5(path) as file:
        trains = {int(name.rpartition("_")[2]): times[()].ravel() for name, times in file["spiketimes"].items()}
    return _sorting_from_trains(dict(sorted(trains.items())), _choose_rate(path, stored, rate))


def read_mountainsort(path: Path, rate: float | None) -> BaseSorting:
    from spikeinterface.extractors.mdaextractors import readmda

    firings = readmda(str(path))
    if firings is None or firings.ndim != 2 or (firings.size and (len(firings) < 3 or firings[1:3].min() < -1)):
        raise ReadError(f"{path} is truncated, or lacks the rows of channels, times and labels of a firings.mda.")
    # The rate is stored with the traces, which run_sorter puts in the same folder or the one above.
    params = [file for folder in path.parents[:2] for file in visible(folder.glob("*params.json"))]
    stored = [json.loads(read_text(file)).get("samplerate") for file in params]
    stored += [float(read_text(file)) for file in path.parent.glob("samplerate.txt")]
    samples, labels = np.rint(firings[1:3] if firings.size else np.empty((2, 0)))
    return _sorting_from_spikes(samples, labels, _choose_rate(path, stored, rate))


def read_herdingspikes(path: Path, rate: float | None) -> BaseSorting:
    with open_hdf5(path) as file:
        rate = _choose_rate(path, [file["Sampling"][()]] if "Sampling" in file else [], rate)
        return _sorting_from_spikes(file["times"][()], file["cluster_id"][()], rate)


def read_tridesclous(folder: Path, rate: float | None) -> BaseSorting:
    info = json.loads(read_text(folder / "info.json"))
    stored = [info.get(key, {}).get("sample_rate") for key in ("datasource_info", "datasource_kargs")]
    found = {}
    for path in folder.glob("channel_group_*/segment_*/spikes.raw"):
        layout = json.loads(read_text(path.with_name("arrays.json"))).get("spikes")
        if layout is None:
            raise ReadError(f"tridesclous did not finish writing {path}. Run its peeler again.")
        spikes = np.fromfile(path, [tuple(field) for field in layout["dtype"]], layout["shape"][0])
        if len(spikes) < layout["shape"][0]:
            raise ReadError(f"{path} is truncated.")
        segment, group = (int(parent.name.rpartition("_")[2]) for parent in path.parents[:2])
        found[group, segment] = spikes["index"], spikes["cluster_label"]
    return _sorting_from_groups(found, 0, _choose_rate(folder, stored, rate))


def read_klusters(path: Path, rate: float | None) -> BaseSorting:
    """Read one ``.clu`` file, or all those of a folder, with the times in the ``.res`` or else the ``.fet`` files."""
    files = visible(path.iterdir()) if path.is_dir() else [path]
    names = list(filter(None, (KLUSTERS_FILE.fullmatch(file.name) for file in files if ".clu" in file.suffixes[-2:])))
    if len({name["base"] for name in names}) > 1:
        raise ReadError(f"{path} contains several sortings: {list_ids(name[0] for name in names)}. Name one of them.")
    found, mismatched = {}, []
    for name in names:
        clu = files[0].with_name(name[0])
        res, fet = (clu.with_name(kind.join(name[0].rsplit(".clu", 1))) for kind in (".res", ".fet"))
        times = _last_column(fet, 1) if fet.is_file() and not res.is_file() else _last_column(res, 0)
        labels = _last_column(clu, 1)
        size = min(len(times), len(labels))
        if len(times) != len(labels):
            mismatched.append(f"{clu.name} ({len(labels):,} labels for {len(times):,} times)")
        found[int(name["before"] or name["after"] or 0), 0] = times[:size], labels[:size]
    if mismatched:
        message = f"Only spikes with both a time and a label were read from {list_ids(mismatched)}."
        warn_about_file(f"{message} The files may be truncated, or may not belong together.")
    xml_files = visible(files[0].parent.glob("*.xml"))
    descriptions = [file for file in xml_files if b"<acquisitionSystem" in file.read_bytes()]
    descriptions = [file for file in descriptions if file.stem == names[0]["base"]] or descriptions
    stored = {ElementTree.parse(file).findtext("acquisitionSystem/samplingRate") for file in descriptions}
    rate = _choose_rate(path, [float(text) for text in stored if text and len(stored) == 1], rate)
    return _sorting_from_groups(found, 1, rate)


def _last_column(file: Path, num_skipped: int) -> np.ndarray:
    import pandas as pd

    try:
        return pd.read_csv(file, sep=r"\s+", header=None, skiprows=num_skipped).iloc[:, -1].to_numpy(np.int64)
    except pd.errors.EmptyDataError:
        return np.empty(0, np.int64)


def read_kwik(path: Path, rate: float | None) -> BaseSorting:
    with open_hdf5(path) as file:
        stored = [recording.attrs.get("sample_rate") for recording in file.get("recordings", {}).values()]
        stored += [file["application_data/spikedetekt"].attrs.get("sample_rate")] if "application_data" in file else []
        found = {
            (int(name), 0): (group["spikes/time_samples"][()], group["spikes/clusters/main"][()])
            for name, group in file["channel_groups"].items()
        }
    for settings in visible(path.parent.glob("*.prm")):
        stored += map(float, re.findall(r"sample_rate\W+(\d[\d.e+]*)", read_text(settings)))
    return _sorting_from_groups(found, 0, _choose_rate(path, stored, rate))


def read_wave_clus(path: Path, rate: float | None) -> BaseSorting:
    variables = read_matlab(path, ["cluster_class", "par"])
    rate = _choose_rate(path, [variables.get("par", {}).get("sr")], rate)
    classes, times_ms = wave_clus_spikes(variables["cluster_class"])
    return _sorting_from_groups({(0, 0): (np.rint(times_ms * rate / 1000), classes)}, 1, rate)


def read_cellexplorer(path: Path, rate: float | None) -> BaseSorting:
    spikes = read_matlab(path, ["spikes"])["spikes"]
    stored = [spikes.get("sr")]
    for name, group, field in (("session", "extracellular", "sr"), ("sessionInfo", "rates", "wideband")):
        beside = path.with_name(f"{path.name.partition('.spikes')[0]}.{name}.mat")
        if stored[-1] is None and beside.is_file():
            stored.append(read_matlab(beside, [name])[name].get(group, {}).get(field))
    rate = _choose_rate(path, stored, rate)
    ids = np.ravel(spikes["UID"]).astype(np.int64).tolist()
    all_times_s = [spikes["times"]] if len(ids) == 1 else spikes["times"]
    trains = {str(unit): np.rint(np.ravel(times_s) * rate) for unit, times_s in zip(ids, all_times_s, strict=True)}
    shanks = np.ravel(spikes.get("shankID", [])).astype(np.int64)
    return _sorting_from_trains(trains, rate, {"group": shanks} if len(shanks) == len(ids) else {})


def read_hdsort(path: Path, rate: float | None) -> BaseSorting:
    variables = read_matlab(path, ["Units", "samplingRate", "sortingInfo"])
    units, start = variables["Units"], np.ravel(variables.get("sortingInfo", {}).get("startTimes", 0))[0]
    if isinstance(units, dict) and isinstance(units["ID"], list):  # Version 7.3 stores a list for each field.
        pairs = list(zip(units["ID"], units["spikeTrain"], strict=True))
    else:
        pairs = [(unit["ID"], unit["spikeTrain"]) for unit in np.atleast_1d(units)]
    trains = {int(np.ravel(unit)[0]): np.ravel(train) - start for unit, train in pairs}
    # An id that is a multiple of 1000 collects the spikes that are in no unit.
    trains = {unit: train for unit, train in trains.items() if unit % 1000}
    return _sorting_from_trains(trains, _choose_rate(path, [variables.get("samplingRate")], rate))


def read_alf(folder: Path, rate: float | None) -> BaseSorting:
    """Read ``spikes.samples``, because the IBL's ``spikes.times`` are aligned to the behaviour and not to the trace."""
    samples, labels = (np.load(folder / f"spikes.{name}.npy", allow_pickle=False) for name in ("samples", "clusters"))
    return _sorting_from_spikes(samples.ravel(), labels.ravel(), _choose_rate(folder, [], rate))


def read_with_spikeinterface(format: str, folder: Path, rate: float | None) -> BaseSorting:
    from spikeinterface import extractors

    needs_rate = format in ("mclust", "xclust") or (format == "combinato" and not Path(f"{folder}.h5").is_file())
    options = {"sampling_frequency": _choose_rate(folder, [], rate)} if needs_rate else {}
    folder = without_macos_files(folder) if format in ("mclust", "xclust") else folder
    sorting = getattr(extractors, f"read_{format}")(folder, **options)
    trains = {unit: np.asarray(sorting.get_unit_spike_train(unit)) for unit in sorting.unit_ids.tolist()}
    properties = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    return _sorting_from_trains(trains, sorting.sampling_frequency, properties)


def _choose_rate(path: Path, stored: Iterable[Any], stated: float | None) -> float:
    """Return the first rate that the files store, or else the user's rate, or else the one that run_sorter saved."""
    for rate in (np.ravel(value if value is not None else []) for value in (*stored, stated)):
        if rate.size and rate.dtype.kind in "iuf" and 0 < rate[0] < np.inf:
            return float(rate[0])
    for description in (folder / "spikeinterface_recording.json" for folder in (path, *path.parents[:3])):
        text = read_text(description) if description.is_file() else ""
        rates = set(re.findall(r'"sampling_frequency": ([\d.]+)', text))
        if len(rates) == 1 and not re.search("Resample|Decimate", text):
            return float(rates.pop())
    raise missing_rate_error(f"{path} does not store its sampling rate.")


def _sorting_from_groups(found: dict[tuple[int, int], Any], first_label: int, rate: float) -> BaseSorting:
    """Join (samples, labels) that are keyed by (group, segment). Labels below ``first_label`` are not units."""
    spikes = np.concatenate(
        [
            np.column_stack(np.broadcast_arrays(group, labels, segment, samples)).astype(np.int64)
            for (group, segment), (samples, labels) in found.items()
        ]
    )
    groups, labels, segments, samples = spikes[spikes[:, 1] >= first_label].T
    num_labels = labels.max(initial=0) + 1
    pairs, unit_indices = np.unique(groups * num_labels + labels, return_inverse=True)
    groups, ids = np.divmod(pairs, num_labels)
    has_groups = len({group for group, _ in found}) > 1
    return make_sorting(
        samples,
        unit_indices,
        segments,
        sampling_frequency=rate,
        unit_ids=np.array([f"{group}#{one}" for group, one in zip(groups, ids, strict=True)]) if has_groups else ids,
        num_segments=max(segment for _, segment in found) + 1,
        properties={"group": groups} if has_groups else {},
    )


def _sorting_from_spikes(samples: np.ndarray, labels: np.ndarray, rate: float) -> BaseSorting:
    unit_ids, unit_indices = np.unique(labels.astype(np.int64), return_inverse=True)
    samples, segments = samples.astype(np.int64), np.zeros(len(samples), np.int64)
    return make_sorting(samples, unit_indices, segments, sampling_frequency=rate, unit_ids=unit_ids, num_segments=1)


def _sorting_from_trains(trains: dict, rate: float, properties: dict[str, Any] | None = None) -> BaseSorting:
    """Build a Sorting from the train of each unit. Units keep their order, and may have no spikes."""
    sorting = NumpySorting.from_unit_dict({unit: train.astype(np.int64) for unit, train in trains.items()}, rate)
    for name, values in (properties or {}).items():
        sorting.set_property(name, values)
    return sorting


# A format that is not listed here is a vendor's, whose files may contain units, traces or both.
SORTERS = {
    "phy": Sorter(
        read_phy,
        "spike_times.npy spike_clusters.npy|spike_templates.npy",
        "params.py amplitudes.npy cluster_group.* cluster_groups.* cluster_info.* cluster_KSLabel.*",
    ),
    "kilosort_shanks": Sorter(read_kilosort_shanks, "shank_[0-9]*/spike_times.npy"),
    "spikeinterface": Sorter(
        lambda path, _: read_detected_or_saved_sorting(path), "numpysorting_info.json|npz.json|unit_ids", "spikes.npy"
    ),
    "tridesclous": Sorter(read_tridesclous, "channel_group_*/segment_*/spikes.raw"),
    "combinato": Sorter(partial(read_with_spikeinterface, "combinato"), "sort_*_simple/sort_cat.h5"),
    "yass": Sorter(partial(read_with_spikeinterface, "yass"), "tmp/output/spike_train.npy"),
    "alf": Sorter(read_alf, "spikes.samples.npy spikes.clusters.npy", "spikes.times.npy"),
    "mclust": Sorter(partial(read_with_spikeinterface, "mclust"), "*_*[0-9].t|*_*[0-9].t32|*_*[0-9].t64"),
    "xclust": Sorter(partial(read_with_spikeinterface, "xclust"), "*.CEL"),
    "cellexplorer": Sorter(read_cellexplorer),
    "hdsort": Sorter(read_hdsort),
    "herdingspikes": Sorter(read_herdingspikes),
    "klusters": Sorter(read_klusters),
    "kwik": Sorter(read_kwik),
    "mountainsort": Sorter(read_mountainsort),
    "npz": Sorter(lambda path, _: NpzSortingExtractor(path)),
    "spykingcircus": Sorter(read_spykingcircus),
    "wave_clus": Sorter(read_wave_clus),
}
