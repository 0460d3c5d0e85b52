"""The outputs of sorters, which count samples from the start of the data that they were given.

SpikeInterface's readers are used where they are safe. Those of tridesclous and Klusta unpickle or run a file, those of
MATLAB files open them for writing, and others fail on a folder that lacks a file which the spikes do not need.
"""

import json
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from spikeinterface.core import BaseSorting

from ..._core.units import list_ids
from ..errors import ReadError
from ..matlab import read_matlab
from ..sidecars import read_assignments
from ..spike_vectors import sorting_from_spikes, sorting_from_trains
from ..text import read_text

KLUSTERS_FILE = re.compile(r"(?P<base>.+?)(?:\.(?P<before>\d+))?\.(?:clu|res|fet)(?:\.(?P<after>\d+))?")


def read_spykingcircus(path: Path, rate: float | None) -> BaseSorting:
    import h5py

    params = [folder / f"{path.name.rpartition('.result')[0]}.params" for folder in path.parents[:2]]
    rate = _rate(path, (read_assignments(one).get("sampling_rate") for one in params if one.is_file()), rate)
    with h5py.File(path, "r") as file:
        trains = {int(name.rpartition("_")[2]): times[()].ravel() for name, times in file["spiketimes"].items()}
    return sorting_from_trains([dict(sorted(trains.items()))], rate)


def read_mountainsort(path: Path, rate: float | None) -> BaseSorting:
    from spikeinterface.extractors.mdaextractors import readmda

    firings = readmda(str(path))
    if firings is None or firings.ndim != 2 or (firings.size and (len(firings) < 3 or firings[1:3].min() < -1)):
        raise ReadError(f"{path} is truncated, or lacks the rows of channels, times and labels of a firings.mda.")
    # The rate lies beside the traces, and run_sorter puts those in the same folder or one above.
    params = [one for folder in path.parents[:2] for one in sorted(folder.glob("*params.json"))]
    stored = [json.loads(read_text(one)).get("samplerate") for one in params]
    stored += [float(read_text(one)) for one in path.parent.glob("samplerate.txt")]
    times, labels = firings[1:3] if firings.size else np.empty((2, 0))
    return sorting_from_spikes(np.rint(times).astype(np.int64), labels.astype(np.int64), _rate(path, stored, rate))


def read_herdingspikes(path: Path, rate: float | None) -> BaseSorting:
    import h5py

    with h5py.File(path, "r") as file:
        rate = _rate(path, [file["Sampling"][()]] if "Sampling" in file else [], rate)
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
        segment, group = (int(one.name.rpartition("_")[2]) for one in path.parents[:2])
        found[group, segment] = spikes["index"], spikes["cluster_label"]
    return _from_groups(folder, found, 0, _rate(folder, stored, rate))


def read_klusters(path: Path, rate: float | None) -> BaseSorting:
    """Read one ``.clu`` file, or all those of a folder, with the times in the ``.res`` or else the ``.fet`` files."""
    import pandas as pd

    def last_column(file: Path, num_skipped: int) -> np.ndarray:
        try:
            return pd.read_csv(file, sep=r"\s+", header=None, skiprows=num_skipped).iloc[:, -1].to_numpy(np.int64)
        except pd.errors.EmptyDataError:
            return np.empty(0, np.int64)

    found, uneven = {}, []
    for name in clu_names(sorted(path.iterdir()) if path.is_dir() else [path]):
        clu = (path if path.is_dir() else path.parent) / name[0]
        res, fet = (clu.with_name(kind.join(name[0].rsplit(".clu", 1))) for kind in (".res", ".fet"))
        times = last_column(fet, 1) if fet.is_file() and not res.is_file() else last_column(res, 0)
        labels = last_column(clu, 1)
        size = min(len(times), len(labels))
        if len(times) != len(labels):
            uneven.append(f"{clu.name} ({len(labels):,} labels for {len(times):,} times)")
        found[int(name["before"] or name["after"] or 0), 0] = times[:size], labels[:size]
    if uneven:
        message = f"Only spikes with both a time and a label were read from {list_ids(uneven)}."
        warnings.warn(f"{message} The files may be cut short, or not belong together.", stacklevel=3)
    descriptions = [one for one in clu.parent.glob("*.xml") if b"<acquisitionSystem" in one.read_bytes()]
    descriptions = [one for one in descriptions if one.stem == name["base"]] or descriptions
    stored = {ElementTree.parse(one).findtext("acquisitionSystem/samplingRate") for one in descriptions}
    rate = _rate(path, [float(one) for one in stored if one and len(stored) == 1], rate)
    return _from_groups(path, found, 1, rate)


def clu_names(paths: Iterable[Path]) -> list[re.Match[str]]:
    """Return the parts of the names of the ``.clu`` files among ``paths``."""
    return [name for one in paths if ".clu" in one.suffixes[-2:] and (name := KLUSTERS_FILE.fullmatch(one.name))]


def read_kwik(path: Path, rate: float | None) -> BaseSorting:
    import h5py

    with h5py.File(path, "r") as file:
        stored = [one.attrs.get("sample_rate") for one in file.get("recordings", {}).values()]
        stored += [file["application_data/spikedetekt"].attrs.get("sample_rate")] if "application_data" in file else []
        found = {
            (int(name), 0): (group["spikes/time_samples"][()], group["spikes/clusters/main"][()])
            for name, group in file["channel_groups"].items()
        }
    for settings in path.parent.glob("*.prm"):
        stored += map(float, re.findall(r"sample_rate\W+(\d[\d.e+]*)", read_text(settings)))
    return _from_groups(path, found, 0, _rate(path, stored, rate))


def read_wave_clus(path: Path, rate: float | None) -> BaseSorting:
    variables = read_matlab(path, ["cluster_class", "par"])
    rate = _rate(path, [variables.get("par", {}).get("sr")], rate)
    classes, times_ms = np.reshape(variables["cluster_class"], (-1, 2)).T
    return _from_groups(path, {(0, 0): (np.rint(times_ms * rate / 1000), classes.astype(np.int64))}, 1, rate)


def read_cellexplorer(path: Path, rate: float | None) -> BaseSorting:
    spikes = read_matlab(path, ["spikes"])["spikes"]
    stored = [spikes.get("sr")]
    for name, group, field in (("session", "extracellular", "sr"), ("sessionInfo", "rates", "wideband")):
        beside = path.with_name(f"{path.name.partition('.spikes')[0]}.{name}.mat")
        if stored[-1] is None and beside.is_file():
            stored.append(read_matlab(beside, [name])[name].get(group, {}).get(field))
    rate = _rate(path, stored, rate)
    ids = np.ravel(spikes["UID"]).astype(np.int64).tolist()
    trains = [np.rint(np.ravel(one) * rate) for one in ([spikes["times"]] if len(ids) == 1 else spikes["times"])]
    groups = (
        {"group": np.ravel(spikes["shankID"]).astype(np.int64)}
        if np.size(spikes.get("shankID", [])) == len(ids)
        else {}
    )
    return sorting_from_trains([dict(zip(map(str, ids), trains, strict=True))], rate, groups)


def read_hdsort(path: Path, rate: float | None) -> BaseSorting:
    variables = read_matlab(path, ["Units", "samplingRate", "sortingInfo"])
    units, start = variables["Units"], np.ravel(variables.get("sortingInfo", {}).get("startTimes", 0))[0]
    if isinstance(units, dict):  # one unit, or version 7.3
        is_one = not isinstance(units["ID"], list)
        units = [units] if is_one else [dict(zip(units, one, strict=True)) for one in zip(*units.values(), strict=True)]
    trains = {int(np.ravel(unit["ID"])[0]): np.ravel(unit["spikeTrain"]) - start for unit in units}
    _warn_of_unassigned(path, sum(len(train) for unit, train in trains.items() if unit % 1000 == 0))
    trains = {unit: train for unit, train in trains.items() if unit % 1000}
    return sorting_from_trains([trains], _rate(path, [variables.get("samplingRate")], rate))


def read_alf(folder: Path, rate: float | None) -> BaseSorting:
    """The IBL's ``spikes.times`` are on the clock of the behaviour, so the samples are read."""
    samples, labels = (np.load(folder / f"spikes.{name}.npy", allow_pickle=False) for name in ("samples", "clusters"))
    return sorting_from_spikes(samples.astype(np.int64).ravel(), labels.ravel(), _rate(folder, [], rate))


def read_with_spikeinterface(folder: Path, rate: float | None, *, format: str) -> BaseSorting:
    from spikeinterface import extractors

    needs_rate = format in ("mclust", "xclust") or (format == "combinato" and not Path(f"{folder}.h5").is_file())
    options = {"sampling_frequency": _rate(folder, [], rate)} if needs_rate else {}
    sorting = getattr(extractors, f"read_{format}")(folder, **options)
    trains = {unit: np.asarray(sorting.get_unit_spike_train(unit)) for unit in sorting.unit_ids.tolist()}
    properties = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    return sorting_from_trains([trains], sorting.sampling_frequency, properties)


def _rate(path: Path, stored: Iterable[Any], stated: float | None) -> float:
    """Return the first rate that the files store, or else the stated one, or else the one that run_sorter noted."""
    for rate in (np.ravel(one if one is not None else []) for one in (*stored, stated)):
        if rate.size and rate.dtype.kind in "iuf" and 0 < rate[0] < np.inf:
            return float(rate[0])
    for noted in (folder / "spikeinterface_recording.json" for folder in path.parents[:3]):
        text = read_text(noted) if noted.is_file() else ""
        rates = set(re.findall(r'"sampling_frequency": ([\d.]+)', text))
        if len(rates) == 1 and not re.search("Resample|Decimate", text):
            return float(rates.pop())
    raise ReadError(f"{path} does not store its sampling rate. State sampling_frequency=, in Hz.")


def _from_groups(
    path: Path, found: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]], first_label: int, rate: float
) -> BaseSorting:
    """Join samples and labels that are keyed by group and segment. Labels below ``first_label`` are no units."""
    _warn_of_unassigned(path, sum(int(np.sum(labels < first_label)) for _, labels in found.values()))
    by_pair: list[dict[tuple[int, int], np.ndarray]] = [{} for _ in range(max(key[1] for key in found) + 1)]
    for (group, segment), (samples, labels) in found.items():
        for label in np.unique(labels[labels >= first_label]).tolist():
            by_pair[segment][group, label] = samples[labels == label]
    pairs = sorted({pair for segment in by_pair for pair in segment})
    is_one_group = len({group for group, _ in found}) == 1
    ids = [label if is_one_group else f"{group}#{label}" for group, label in pairs]
    trains = [{unit: one.get(pair, np.empty(0)) for unit, pair in zip(ids, pairs, strict=True)} for one in by_pair]
    return sorting_from_trains(trains, rate, {} if is_one_group else {"group": [group for group, _ in pairs]})


def _warn_of_unassigned(path: Path, num_spikes: int) -> None:
    if num_spikes:
        warnings.warn(f"{num_spikes} spikes of {path.name} are noise or in no unit, and were left out.", stacklevel=5)
