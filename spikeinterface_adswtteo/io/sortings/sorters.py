"""Reading the outputs of sorters, which count samples from the start of the data that they were given.

SpikeInterface's readers are used where they are safe. Its readers of tridesclous and Klusta unpickle or run a file, its
readers of MATLAB files open them for writing, and others fail if a file is missing that the spikes do not need.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from spikeinterface.core import BaseSorting

from ..._core.units import list_ids
from ..errors import ReadError, missing_rate_error, warn_about_file
from ..matlab import read_matlab, wave_clus_spikes
from ..sidecars import read_assignments
from ..spike_vectors import sorting_from_spikes, sorting_from_trains
from ..text import read_text

KLUSTERS_FILE = re.compile(r"(?P<base>.+?)(?:\.(?P<before>\d+))?\.(?:clu|res|fet)(?:\.(?P<after>\d+))?")


def read_spykingcircus(path: Path, rate: float | None) -> BaseSorting:
    import h5py

    params = [folder / f"{path.name.rpartition('.result')[0]}.params" for folder in path.parents[:2]]
    rate = _choose_rate(
        path, (read_assignments(file_path).get("sampling_rate") for file_path in params if file_path.is_file()), rate
    )
    with h5py.File(path, "r") as file:
        trains = {int(name.rpartition("_")[2]): times[()].ravel() for name, times in file["spiketimes"].items()}
    return sorting_from_trains([dict(sorted(trains.items()))], rate)


def read_mountainsort(path: Path, rate: float | None) -> BaseSorting:
    from spikeinterface.extractors.mdaextractors import readmda

    firings = readmda(str(path))
    if firings is None or firings.ndim != 2 or (firings.size and (len(firings) < 3 or firings[1:3].min() < -1)):
        raise ReadError(f"{path} is truncated, or lacks the rows of channels, times and labels of a firings.mda.")
    # The rate is stored with the traces, which run_sorter puts in the same folder or the one above.
    params = [file for folder in path.parents[:2] for file in sorted(folder.glob("*params.json"))]
    stored = [json.loads(read_text(file)).get("samplerate") for file in params]
    stored += [float(read_text(file)) for file in path.parent.glob("samplerate.txt")]
    times, labels = firings[1:3] if firings.size else np.empty((2, 0))
    return sorting_from_spikes(
        np.rint(times).astype(np.int64), labels.astype(np.int64), _choose_rate(path, stored, rate)
    )


def read_herdingspikes(path: Path, rate: float | None) -> BaseSorting:
    import h5py

    with h5py.File(path, "r") as file:
        rate = _choose_rate(path, [file["Sampling"][()]] if "Sampling" in file else [], rate)
        return sorting_from_spikes(file["times"][()].astype(np.int64), file["cluster_id"][()], rate)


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
    return _sorting_from_groups(folder, found, 0, _choose_rate(folder, stored, rate))


def read_klusters(path: Path, rate: float | None) -> BaseSorting:
    """Read one ``.clu`` file, or all those of a folder, with the times in the ``.res`` or else the ``.fet`` files."""
    import pandas as pd

    def last_column(file: Path, num_skipped: int) -> np.ndarray:
        try:
            return pd.read_csv(file, sep=r"\s+", header=None, skiprows=num_skipped).iloc[:, -1].to_numpy(np.int64)
        except pd.errors.EmptyDataError:
            return np.empty(0, np.int64)

    found, mismatched = {}, []
    for name in clu_names(sorted(path.iterdir()) if path.is_dir() else [path]):
        clu = (path if path.is_dir() else path.parent) / name[0]
        res, fet = (clu.with_name(kind.join(name[0].rsplit(".clu", 1))) for kind in (".res", ".fet"))
        times = last_column(fet, 1) if fet.is_file() and not res.is_file() else last_column(res, 0)
        labels = last_column(clu, 1)
        size = min(len(times), len(labels))
        if len(times) != len(labels):
            mismatched.append(f"{clu.name} ({len(labels):,} labels for {len(times):,} times)")
        found[int(name["before"] or name["after"] or 0), 0] = times[:size], labels[:size]
    if mismatched:
        message = f"Only spikes with both a time and a label were read from {list_ids(mismatched)}."
        warn_about_file(f"{message} The files may be truncated, or may not belong together.")
    descriptions = [file for file in clu.parent.glob("*.xml") if b"<acquisitionSystem" in file.read_bytes()]
    descriptions = [file for file in descriptions if file.stem == name["base"]] or descriptions
    stored = {ElementTree.parse(file).findtext("acquisitionSystem/samplingRate") for file in descriptions}
    rate = _choose_rate(path, [float(text) for text in stored if text and len(stored) == 1], rate)
    return _sorting_from_groups(path, found, 1, rate)


def clu_names(paths: Iterable[Path]) -> list[re.Match[str]]:
    """Return the parts of the names of the ``.clu`` files among ``paths``."""
    return [name for path in paths if ".clu" in path.suffixes[-2:] and (name := KLUSTERS_FILE.fullmatch(path.name))]


def read_kwik(path: Path, rate: float | None) -> BaseSorting:
    import h5py

    with h5py.File(path, "r") as file:
        stored = [recording.attrs.get("sample_rate") for recording in file.get("recordings", {}).values()]
        stored += [file["application_data/spikedetekt"].attrs.get("sample_rate")] if "application_data" in file else []
        found = {
            (int(name), 0): (group["spikes/time_samples"][()], group["spikes/clusters/main"][()])
            for name, group in file["channel_groups"].items()
        }
    for settings in path.parent.glob("*.prm"):
        stored += map(float, re.findall(r"sample_rate\W+(\d[\d.e+]*)", read_text(settings)))
    return _sorting_from_groups(path, found, 0, _choose_rate(path, stored, rate))


def read_wave_clus(path: Path, rate: float | None) -> BaseSorting:
    variables = read_matlab(path, ["cluster_class", "par"])
    rate = _choose_rate(path, [variables.get("par", {}).get("sr")], rate)
    classes, times_ms = wave_clus_spikes(variables["cluster_class"])
    return _sorting_from_groups(path, {(0, 0): (np.rint(times_ms * rate / 1000), classes)}, 1, rate)


def read_cellexplorer(path: Path, rate: float | None) -> BaseSorting:
    spikes = read_matlab(path, ["spikes"])["spikes"]
    stored = [spikes.get("sr")]
    for name, group, field in (("session", "extracellular", "sr"), ("sessionInfo", "rates", "wideband")):
        beside = path.with_name(f"{path.name.partition('.spikes')[0]}.{name}.mat")
        if stored[-1] is None and beside.is_file():
            stored.append(read_matlab(beside, [name])[name].get(group, {}).get(field))
    rate = _choose_rate(path, stored, rate)
    ids = np.ravel(spikes["UID"]).astype(np.int64).tolist()
    trains = [
        np.rint(np.ravel(times_s) * rate) for times_s in ([spikes["times"]] if len(ids) == 1 else spikes["times"])
    ]
    groups = (
        {"group": np.ravel(spikes["shankID"]).astype(np.int64)}
        if np.size(spikes.get("shankID", [])) == len(ids)
        else {}
    )
    return sorting_from_trains([dict(zip(map(str, ids), trains, strict=True))], rate, groups)


def read_hdsort(path: Path, rate: float | None) -> BaseSorting:
    variables = read_matlab(path, ["Units", "samplingRate", "sortingInfo"])
    units, start = variables["Units"], np.ravel(variables.get("sortingInfo", {}).get("startTimes", 0))[0]
    if isinstance(units, dict):  # The file has a single unit, or is of version 7.3.
        is_one = not isinstance(units["ID"], list)
        units = (
            [units]
            if is_one
            else [dict(zip(units, fields, strict=True)) for fields in zip(*units.values(), strict=True)]
        )
    trains = {int(np.ravel(unit["ID"])[0]): np.ravel(unit["spikeTrain"]) - start for unit in units}
    _warn_of_unassigned(path, sum(len(train) for unit, train in trains.items() if unit % 1000 == 0))
    trains = {unit: train for unit, train in trains.items() if unit % 1000}
    return sorting_from_trains([trains], _choose_rate(path, [variables.get("samplingRate")], rate))


def read_alf(folder: Path, rate: float | None) -> BaseSorting:
    """Read ``spikes.samples``, because the IBL's ``spikes.times`` are aligned to the behaviour and not to the trace."""
    samples, labels = (np.load(folder / f"spikes.{name}.npy", allow_pickle=False) for name in ("samples", "clusters"))
    return sorting_from_spikes(samples.astype(np.int64).ravel(), labels.ravel(), _choose_rate(folder, [], rate))


def read_with_spikeinterface(folder: Path, rate: float | None, *, format: str) -> BaseSorting:
    from spikeinterface import extractors

    needs_rate = format in ("mclust", "xclust") or (format == "combinato" and not Path(f"{folder}.h5").is_file())
    options = {"sampling_frequency": _choose_rate(folder, [], rate)} if needs_rate else {}
    sorting = getattr(extractors, f"read_{format}")(folder, **options)
    trains = {unit: np.asarray(sorting.get_unit_spike_train(unit)) for unit in sorting.unit_ids.tolist()}
    properties = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    return sorting_from_trains([trains], sorting.sampling_frequency, properties)


def _choose_rate(path: Path, stored: Iterable[Any], stated: float | None) -> float:
    """Return the first rate that the files store, or else the user's rate, or else the one that run_sorter saved."""
    for rate in (np.ravel(value if value is not None else []) for value in (*stored, stated)):
        if rate.size and rate.dtype.kind in "iuf" and 0 < rate[0] < np.inf:
            return float(rate[0])
    for description in (folder / "spikeinterface_recording.json" for folder in path.parents[:3]):
        text = read_text(description) if description.is_file() else ""
        rates = set(re.findall(r'"sampling_frequency": ([\d.]+)', text))
        if len(rates) == 1 and not re.search("Resample|Decimate", text):
            return float(rates.pop())
    raise missing_rate_error(f"{path} does not store its sampling rate.")


def _sorting_from_groups(
    path: Path, found: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]], first_label: int, rate: float
) -> BaseSorting:
    """Join (samples, labels) that are keyed by (group, segment). Labels below ``first_label`` are not units."""
    _warn_of_unassigned(path, sum(int(np.sum(labels < first_label)) for _, labels in found.values()))
    by_pair: list[dict[tuple[int, int], np.ndarray]] = [{} for _ in range(max(key[1] for key in found) + 1)]
    for (group, segment), (samples, labels) in found.items():
        for label in np.unique(labels[labels >= first_label]).tolist():
            by_pair[segment][group, label] = samples[labels == label]
    pairs = sorted({pair for segment in by_pair for pair in segment})
    is_one_group = len({group for group, _ in found}) == 1
    ids = [label if is_one_group else f"{group}#{label}" for group, label in pairs]
    trains = [
        {unit: segment_trains.get(pair, np.empty(0)) for unit, pair in zip(ids, pairs, strict=True)}
        for segment_trains in by_pair
    ]
    return sorting_from_trains(trains, rate, {} if is_one_group else {"group": [group for group, _ in pairs]})


def _warn_of_unassigned(path: Path, num_spikes: int) -> None:
    if num_spikes:
        warn_about_file(f"{num_spikes} spikes of {path.name} are noise or in no unit, and were left out.")
