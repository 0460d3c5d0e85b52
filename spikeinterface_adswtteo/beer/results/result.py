"""The result of `compute_beer`, its tables of units and of single spikes, and its file.

The file is a zip of plain NumPy arrays with a JSON header, as docs/formats.md describes.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting

from ... import __version__
from ..._core.checks import check_flag
from ..._core.outputs import PathLike, atomic_file
from ..._core.wording import count
from ..._signal.sampling import ms_to_samples
from ..._signal.times import count_near, is_near, pool, shift_within_segments, unpack_times
from ..model.estimate import MIN_SPIKES, UNTRAINED, BeerEstimate, Plane, make_estimate
from ..trains import Decisions, Trains, match_events, to_sorting, tolerance_in_samples
from ..truth import choose_units

Tested = tuple[Trains, dict[str, Any]]  # A comparison's sorted spike trains, and its options.

_FORMAT_NAME, _FORMAT_VERSION = "spikeinterface-adswtteo BEER", 3
_HEADER_FIELDS = ("sign", "lag", "snr", "channel_ids")  # The header has these fields of each `UnitRecord`.
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError, SyntaxError)
_CONTENT_DAMAGE = (KeyError, ValueError, TypeError, IndexError, AttributeError)
_MIN_DETECTED_FOR_OK = 50
_DOUBTFUL = "doubtful truth"
_RATES = ("miss_rate", "false_discovery_rate", "accuracy", "detection_miss_rate")
_COUNTS = ("num_spikes", "num_events", "num_detected", "num_hits", "num_false_discoveries")
MISS_RATES_BY_OVERLAP = ("isolated_miss_rate", "overlapping_miss_rate")
_NOTEBOOK_COLUMNS = [
    "error",
    "floor_error",
    "floor_is_beer",
    "miss_rate",
    "false_discovery_rate",
    "num_spikes",
    "snr",
    "channel_id",
    "status",
]


@dataclass(frozen=True)
class Details:
    """The results for single spikes. A file of format version 1 does not have them."""

    beer: Decisions
    floor: Decisions
    neighbours: list[int]  # These index `BeerResult._known_trains`.
    example_indices: np.ndarray  # Evenly spaced true spikes, and some that BEER missed.
    example_waveforms: np.ndarray  # (examples, samples): on the main channel in noise levels, centred on the peak
    floor_is_beer: bool = False  # The floor's own estimate was worse than BEER, so `floor` is a copy of `beer`.


@dataclass(frozen=True)
class UnitRecord:
    """The result for one true unit. A unit that could not be located has no channels, and its sign and lag are 0."""

    spikes: np.ndarray  # Packed times, without the lag.
    estimate: BeerEstimate
    sign: int
    lag: int  # In samples.
    snr: float
    channel_ids: list[Any]  # The main channel comes first.
    average: np.ndarray  # (samples, channels) in noise levels, centred on the given times
    details: Details | None
    truth_problem: str | None = None  # The status of a unit whose true times do not fit. See `truth_checks`.

    @property
    def is_withheld(self) -> bool:
        """Whether no error is reported, because of the true times. Format 2 has errors even for such a unit."""
        return self.truth_problem not in (None, _DOUBTFUL)

    @property
    def status(self) -> str:
        estimate = self.estimate
        if estimate.num_spikes < MIN_SPIKES:
            return "too few spikes"
        if self.truth_problem:
            return self.truth_problem
        if estimate._plane is None:
            return "not detected"
        if estimate.num_hits == 0:
            return "not separable"
        return "few spikes" if estimate.num_detected < _MIN_DETECTED_FOR_OK else "ok"


def unlocated_record(spikes: np.ndarray) -> UnitRecord:
    nothing = Decisions.from_indices(len(spikes))
    details = Details(nothing, nothing, [], np.zeros(0, dtype=np.int64), np.zeros((0, 0), dtype=np.float32))
    estimate = make_estimate(len(spikes), UNTRAINED, np.zeros((2, len(UNTRAINED.thresholds)), dtype=np.int64))
    average = np.zeros((0, 0), dtype=np.float32)
    return UnitRecord(spikes, estimate, sign=0, lag=0, snr=0.0, channel_ids=[], average=average, details=details)


@dataclass(repr=False, eq=False)
class BeerResult:
    """The result of `compute_beer` and `load_beer`. It holds no traces, and a notebook shows it as a table.

    Attributes
    ----------
    summary : pandas.DataFrame
        A row for each true unit, indexed by unit id. It has ``error`` and ``floor_error``, the rates and counts behind
        them, the unit's channel and lag, and a ``status``. ``floor_is_beer`` is True where the floor's own estimate
        was worse than BEER, so that ``floor_error`` only repeats ``error``.
    unit_ids : list
        The true units that were estimated.
    gt_sorting : Sorting
        Their spikes at the recording's sampling rate, without the lag. Repeated times and times outside the recording
        have been left out.
    params : dict
        The options of `compute_beer`.
    sampling_frequency : float
        The recording's sampling rate, in Hz.

    Examples
    --------
    >>> import spikeinterface as si, spikeinterface_adswtteo as sa
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0)
    >>> beer = sa.compute_beer(recording, truth)
    >>> beer.get_estimate("1").num_spikes == len(truth.get_unit_spike_train("1"))
    True
    """

    _units: dict[Any, UnitRecord]
    sampling_frequency: float
    _num_samples: list[int]  # The length of each segment.
    params: dict[str, Any]
    _juxta: dict[str, Any] | None  # How the truth was detected, if it came from a juxtacellular trace.
    _known_trains: list[np.ndarray]  # The spikes of all located units, estimated or not, with their lags added.
    _unlabelled: np.ndarray  # (stretches, 2): the start and stop of each stretch that the truth does not cover

    @property
    def unit_ids(self) -> list[Any]:
        return list(self._units)

    @property
    def gt_sorting(self) -> BaseSorting:
        trains = {unit_id: unit.spikes for unit_id, unit in self._units.items()}
        return to_sorting(trains, self.sampling_frequency, len(self._num_samples))

    @property
    def summary(self) -> pd.DataFrame:
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        index = pd.Index(self.unit_ids, name="gt_unit_id")
        table = pd.DataFrame([self._row(unit) for unit in self._units.values()], index=index)
        # The column holds objects, because one missing channel would otherwise turn integer ids into floats.
        channel_ids = [unit.channel_ids[0] if unit.channel_ids else None for unit in self._units.values()]
        table.insert(table.columns.get_loc("peak_sign"), "channel_id", pd.Series(channel_ids, index, dtype=object))
        return table

    def get_estimate(self, unit_id: Any) -> BeerEstimate:
        """Return one unit's rates and counts, and its ``curve`` over operating points.

        Parameters
        ----------
        unit_id : int or str
            The id of a true unit.

        Returns
        -------
        BeerEstimate
            The unit's cross-validated error rates, and the counts behind them.
        """
        unit = self._units[self._resolve_unit_id(unit_id)]
        if unit.is_withheld:
            raise ValueError(f"Unit {unit_id} has no estimate, because of its {unit.status}. Correct its times.")
        return unit.estimate

    def get_spikes(self, unit_id: Any) -> pd.DataFrame:
        """Return a row for each true spike of one unit and for each accepted false event, in order of time.

        Parameters
        ----------
        unit_id : int or str
            The id of a true unit.

        Returns
        -------
        pandas.DataFrame
            ``segment_index``, ``sample_index`` and ``time_s`` give the time without the unit's lag. The other columns
            are the flags ``is_true``, ``detected``, ``beer_accepted``, ``floor_accepted`` and ``overlaps``.
        """
        return self._spike_table(self._units[self._resolve_unit_id(unit_id)])

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the result to one file, which `load_beer` opens without the recording.

        Parameters
        ----------
        path : str or Path
            The file to write. It appears only once it is complete.
        overwrite : bool, default: False
            Whether an existing file may be replaced.
        """
        with atomic_file(path, overwrite=check_flag("overwrite", overwrite)) as partial:
            partial.write_bytes(to_bytes(self))

    def __repr__(self) -> str:
        medians = {"error": self._summary["error"].dropna(), "floor": self._summary["floor_error"].dropna()}
        parts = [f"median {name} {values.median():.1%}" for name, values in medians.items() if len(values)]
        return ", ".join([f"BeerResult: {count(len(self._units), 'true unit')}", *parts])

    def _repr_html_(self) -> str:
        return notebook_table(repr(self), self._summary[_NOTEBOOK_COLUMNS], "summary")

    def _resolve_unit_id(self, unit_id: Any) -> Any:
        return choose_units(self.unit_ids, [unit_id])[0]

    @property
    def _tolerance(self) -> int:
        return tolerance_in_samples(self.params["tolerance_ms"], self.sampling_frequency)

    def _row(self, unit: UnitRecord) -> dict[str, Any]:
        estimate, details = unit.estimate, unit.details
        is_judged = len(unit.spikes) >= MIN_SPIKES and not unit.is_withheld
        low, high = estimate.error_interval
        rates = {"error": estimate.error, "error_low": low, "error_high": high}
        rates |= {name: getattr(estimate, name) for name in _RATES}
        floor, by_overlap = {}, [np.nan] * 3
        if details is not None and is_judged:
            floor, overlaps = details.floor.rates(), self._find_overlaps(unit)
            by_overlap = [float(overlaps.mean()), *split_miss_rate(details.beer.is_accepted, overlaps)]
        return {
            **(rates if is_judged else dict.fromkeys(rates, np.nan)),
            **{name: getattr(estimate, name) for name in _COUNTS},
            "peak_sign": {-1: "neg", 1: "pos"}.get(unit.sign),
            "lag_ms": unit.lag * 1000 / self.sampling_frequency,
            "snr": unit.snr if unit.sign else np.nan,
            "status": unit.status,
            **{f"floor_{name}": floor.get(name, np.nan) for name in ("error", "miss_rate", "false_discovery_rate")},
            **dict(zip(("overlapping_share", *MISS_RATES_BY_OVERLAP), by_overlap, strict=True)),
            "floor_is_beer": details is not None and details.floor_is_beer,
        }

    def _find_overlaps(self, unit: UnitRecord, false_times: np.ndarray | None = None) -> np.ndarray:
        """Return whether another known spike lies within a waveform's length of each true spike, or of each time."""
        waveform_size = ms_to_samples(self.params["ms_before"] + self.params["ms_after"], self.sampling_frequency)
        own_spikes = shift_within_segments(unit.spikes, unit.lag, self._num_samples)
        neighbours = pool(self._known_trains[index] for index in (unit.details.neighbours if unit.details else []))
        known = pool([own_spikes, neighbours])
        # An event does not overlap itself. A true spike is always known, and a false event is often a neighbour's.
        if false_times is None:
            return count_near(own_spikes, known, waveform_size) > 1
        return count_near(false_times, known, waveform_size) > is_near(false_times, neighbours, self._tolerance)

    def _spike_table(self, unit: UnitRecord, **methods: Decisions) -> pd.DataFrame:
        """Return a row for each true spike, and for each false event that BEER, the floor or another method took."""
        columns = ["detected", "beer_accepted", "floor_accepted", *(f"{name}_accepted" for name in methods), "overlaps"]
        if unit.details:
            methods = {"beer": unit.details.beer, "floor": unit.details.floor, **methods}
        # False events of several methods that coincide share a row.
        false_times, rows_by_method = np.zeros(0, dtype=np.int64), {}
        for name, decisions in methods.items():
            order = np.argsort(false_times, kind="stable")
            rows = np.append(order, -1)[match_events(false_times[order], decisions.false_times, self._tolerance)]
            is_new = rows < 0
            rows[is_new] = len(false_times) + np.arange(is_new.sum())
            false_times, rows_by_method[name] = np.append(false_times, decisions.false_times[is_new]), rows

        # The lag is taken off the false events, so that their times can be compared with the given times.
        times = np.append(unit.spikes, np.maximum(false_times - unit.lag, false_times - unpack_times(false_times)[1]))
        segments, samples = unpack_times(times)
        table = pd.DataFrame({"segment_index": segments, "sample_index": samples})
        table["time_s"] = samples / self.sampling_frequency
        table["is_true"] = table.index < len(unit.spikes)
        table[columns] = np.nan  # The flags that a file of format version 1 lacks stay empty.
        accepts_false = {name: np.isin(np.arange(len(false_times)), rows) for name, rows in rows_by_method.items()}
        for name, decisions in methods.items():
            table[f"{name}_accepted"] = np.append(decisions.is_accepted, accepts_false[name])
        if unit.details:
            table["detected"] = np.append(unit.details.beer.is_detected, np.where(accepts_false["beer"], 1.0, np.nan))
            table["overlaps"] = np.append(self._find_overlaps(unit), self._find_overlaps(unit, false_times))
        table = table.astype(dict.fromkeys(columns, "boolean"))
        return table.iloc[np.argsort(times, kind="stable")].reset_index(drop=True)


def notebook_table(title: str, table: pd.DataFrame, full_table_name: str) -> str:
    """Return the HTML with which a notebook shows a result's main columns."""
    html = table.to_html(float_format="{:.3f}".format, max_rows=pd.get_option("display.max_rows"))
    return f"<p>{title}. All columns are in <code>{full_table_name}</code>.</p>\n{html}"


def split_miss_rate(is_accepted: np.ndarray, overlaps: np.ndarray) -> list[float]:
    """Return the miss rates of the isolated and of the overlapping spikes, NaN where there are none."""
    return [float(np.mean(~is_accepted[kind])) if kind.any() else np.nan for kind in (~overlaps, overlaps)]


def to_bytes(beer: BeerResult, tested: Tested | None = None) -> bytes:
    """Return the file of a result. It also holds the trains and the options of a comparison, if there is one."""
    arrays: dict[str, Any] = {f"known{index}_spikes": train for index, train in enumerate(beer._known_trains)}
    entries = []
    for index, (unit_id, unit) in enumerate(beer._units.items()):
        entry, own_arrays = _write_unit(unit)
        entries.append({"id": unit_id, **entry})
        arrays |= {f"unit{index}_{name}": array for name, array in own_arrays.items()}
    if tested:
        arrays |= {f"tested{index}_spikes": train for index, train in enumerate(tested[0].values())}
    header = {
        "format": _FORMAT_NAME,
        "format_version": _FORMAT_VERSION,
        "written_by": __version__,
        "sampling_frequency": beer.sampling_frequency,
        "num_samples": beer._num_samples,
        "params": beer.params,
        "juxta": beer._juxta,
        "units": entries,
        "num_known": len(beer._known_trains),
        "comparison": tested and {"unit_ids": list(tested[0]), "options": tested[1]},
    }
    text, file = json.dumps(header, default=lambda value: value.tolist()), io.BytesIO()
    np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), unlabelled=beer._unlabelled, **arrays)
    return file.getvalue()


def _write_unit(unit: UnitRecord) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return a unit's entry in the header, and its arrays."""
    estimate, details = unit.estimate, unit.details
    entry = {name: getattr(unit, name) for name in (*_HEADER_FIELDS, "truth_problem")}
    entry |= {name: getattr(details, name, None) for name in ("neighbours", "floor_is_beer")}
    entry |= {"is_trained": estimate._plane is not None, "training_counts": estimate._training_counts}
    arrays = {"spikes": unit.spikes, "average": unit.average}
    arrays |= {"thresholds": estimate._thresholds, "accepted": estimate._accepted}
    if estimate._plane is not None:
        arrays |= vars(estimate._plane)
    if details is not None:
        arrays |= {f"beer_{name}": array for name, array in vars(details.beer).items()}
        arrays |= {f"floor_{name}": array for name, array in vars(details.floor).items()}
        arrays |= {"example_indices": details.example_indices, "example_waveforms": details.example_waveforms}
    return entry, arrays


def read_result(file: BinaryIO, name: str) -> tuple[BeerResult, Tested | None]:
    """Return a result, and the trains and the options of a comparison if there is one. ``name`` is for messages."""
    try:
        # NumPy stops reading where an array ends, so it may never verify the checksum.
        if zipfile.ZipFile(file).testzip() is not None:
            raise ValueError("a checksum is wrong")
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != _FORMAT_NAME:
                raise ValueError("another format")
            if header["format_version"] <= _FORMAT_VERSION:
                return _read(archive, header)
    except (*_ZIP_DAMAGE, *_CONTENT_DAMAGE) as error:
        raise ValueError(f"{name} is damaged, or is not a saved BEER result. Compute and save it again.") from error
    raise ValueError(
        f"{name} has BEER format version {header['format_version']}, and this release reads up to {_FORMAT_VERSION}. "
        "Upgrade spikeinterface-adswtteo."
    )


def _read(archive: Mapping[str, np.ndarray], header: dict[str, Any]) -> tuple[BeerResult, Tested | None]:
    units = {one["id"]: _read_unit(archive, f"unit{index}_", one) for index, one in enumerate(header["units"])}
    known = [archive[f"known{index}_spikes"] for index in range(header.get("num_known", 0))]
    if any(index >= len(known) for unit in units.values() if unit.details for index in unit.details.neighbours):
        raise ValueError("a neighbour is missing")
    unlabelled = archive.get("unlabelled", np.zeros((0, 2), dtype=np.int64))
    beer = BeerResult(
        units, header["sampling_frequency"], header["num_samples"], header["params"], header["juxta"], known, unlabelled
    )
    comparison = header["comparison"]
    if comparison is None:
        return beer, None
    trains = {unit_id: archive[f"tested{index}_spikes"] for index, unit_id in enumerate(comparison["unit_ids"])}
    return beer, (trains, comparison["options"])


def _read_unit(archive: Mapping[str, np.ndarray], prefix: str, entry: dict[str, Any]) -> UnitRecord:
    def array(name: str) -> np.ndarray:
        return archive[prefix + name]

    spikes, thresholds, accepted = array("spikes"), array("thresholds"), array("accepted")
    if accepted.shape != (2, len(thresholds)) or 0.0 not in thresholds or accepted[1, 0] > len(spikes):
        raise ValueError("the counts do not fit together")
    plane = Plane(*(array(field.name) for field in fields(Plane))) if entry["is_trained"] else None
    counts, neighbours = entry.get("training_counts"), entry.get("neighbours")  # Format 1 has neither key.
    details = None
    if neighbours is not None:
        names = [field.name for field in fields(Decisions)]
        beer, floor = (Decisions(*(array(f"{method}_{name}") for name in names)) for method in ("beer", "floor"))
        if any(flags.shape != spikes.shape for one in (beer, floor) for flags in (one.is_detected, one.is_accepted)):
            raise ValueError("the decisions do not fit the spikes")
        # Release 0.2 did not store this flag. Two methods that make exactly the same errors reveal the copy.
        is_copy = all(np.array_equal(getattr(beer, name), getattr(floor, name)) for name in names)
        floor_is_beer = bool(entry.get("floor_is_beer", is_copy and 0 < beer.rates()["error"] < 0.5))
        details = Details(beer, floor, neighbours, array("example_indices"), array("example_waveforms"), floor_is_beer)
    return UnitRecord(
        spikes=spikes,
        estimate=BeerEstimate(len(spikes), thresholds, accepted, plane, counts and tuple(counts)),
        **{name: entry[name] for name in _HEADER_FIELDS},
        average=array("average"),
        details=details,
        truth_problem=_DOUBTFUL if entry.get("has_doubtful_truth") else entry.get("truth_problem"),
    )
