"""The result of `compute_beer`, with its tables of units and of single spikes."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting

from ..._core.outputs import PathLike
from ..._core.units import ms_to_samples
from ..._core.wording import count
from ..._signal.times import count_near, is_near, shift_within_segments, unpack_times
from ..model.estimate import MIN_SPIKES, BeerEstimate
from ..trains import Decisions, match_events, to_sorting, tolerance_in_samples
from ..truth import choose_units
from .storage import Contents, UnitRecord, save_contents

_RATES = ("miss_rate", "false_discovery_rate", "accuracy", "detection_miss_rate")
_FLOOR_RATES = ("error", "miss_rate", "false_discovery_rate")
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

    def __init__(self, contents: Contents) -> None:
        self._contents, self._units, self._num_samples = contents, contents.units, contents.num_samples
        self.sampling_frequency, self.params = contents.sampling_frequency, contents.params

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
        return spike_table(self._contents, self._units[self._resolve_unit_id(unit_id)])

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the result to one file, which `load_beer` opens without the recording.

        Parameters
        ----------
        path : str or Path
            The file to write. It appears only once it is complete.
        overwrite : bool, default: False
            Whether an existing file may be replaced.
        """
        save_contents(self._contents, path, overwrite)

    def __repr__(self) -> str:
        medians = {"error": self._summary["error"].dropna(), "floor": self._summary["floor_error"].dropna()}
        parts = [f"median {name} {values.median():.1%}" for name, values in medians.items() if len(values)]
        return ", ".join([f"BeerResult: {count(len(self._units), 'true unit')}", *parts])

    def _repr_html_(self) -> str:
        return notebook_table(repr(self), self._summary[_NOTEBOOK_COLUMNS], "summary")

    def _resolve_unit_id(self, unit_id: Any) -> Any:
        return choose_units(self.unit_ids, [unit_id])[0]

    def _row(self, unit: UnitRecord) -> dict[str, Any]:
        estimate, details = unit.estimate, unit.details
        is_judged = len(unit.spikes) >= MIN_SPIKES and not unit.is_withheld
        low, high = estimate.error_interval
        rates = {"error": estimate.error, "error_low": low, "error_high": high}
        rates |= {name: getattr(estimate, name) for name in _RATES}
        floor, by_overlap = dict.fromkeys(_FLOOR_RATES, np.nan), [np.nan] * 3
        if details is not None and is_judged:
            floor, overlaps = details.floor.rates(), find_overlaps(self._contents, unit)
            by_overlap = [float(overlaps.mean()), *split_miss_rate(details.beer.is_accepted, overlaps)]
        return {
            **(rates if is_judged else dict.fromkeys(rates, np.nan)),
            **{name: getattr(estimate, name) for name in _COUNTS},
            "peak_sign": {-1: "neg", 1: "pos"}.get(unit.sign),
            "lag_ms": unit.lag * 1000 / self.sampling_frequency,
            "snr": unit.snr if unit.sign else np.nan,
            "status": unit.status,
            **{f"floor_{name}": floor[name] for name in _FLOOR_RATES},
            **dict(zip(("overlapping_share", *MISS_RATES_BY_OVERLAP), by_overlap, strict=True)),
            "floor_is_beer": details is not None and details.floor_is_beer,
        }


def notebook_table(title: str, table: pd.DataFrame, full_table_name: str) -> str:
    """Return the HTML with which a notebook shows a result's main columns."""
    html = table.to_html(float_format="{:.3f}".format, max_rows=pd.get_option("display.max_rows"))
    return f"<p>{title}. All columns are in <code>{full_table_name}</code>.</p>\n{html}"


def find_overlaps(contents: Contents, unit: UnitRecord, false_times: np.ndarray | None = None) -> np.ndarray:
    """Return whether another known spike lies within a waveform's length of each true spike, or of ``false_times``."""
    params, sampling_frequency = contents.params, contents.sampling_frequency
    waveform_size = ms_to_samples(params["ms_before"] + params["ms_after"], sampling_frequency)
    own_spikes = shift_within_segments(unit.spikes, unit.lag, contents.num_samples)
    neighbours = [contents.known_trains[index] for index in unit.details.neighbours] if unit.details else []
    times = own_spikes if false_times is None else false_times
    num_near = sum(count_near(times, train, waveform_size) for train in [own_spikes, *neighbours])

    # An event does not overlap itself. A true spike is always a known spike, and a false event is often a neighbour's.
    is_known = np.full(len(times), false_times is None)
    for train in neighbours:
        is_known |= is_near(times, train, tolerance_in_samples(params["tolerance_ms"], sampling_frequency))
    return np.asarray(num_near > is_known)


def split_miss_rate(is_accepted: np.ndarray, overlaps: np.ndarray) -> list[float]:
    """Return the miss rates of the isolated and of the overlapping spikes, NaN where there are none."""
    return [float(np.mean(~is_accepted[kind])) if kind.any() else np.nan for kind in (~overlaps, overlaps)]


def spike_table(contents: Contents, unit: UnitRecord, sorter: Decisions | None = None) -> pd.DataFrame:
    """Return a row for each true spike, and for each false event that BEER, the floor or the sorter accepted."""
    details, num_spikes = unit.details, len(unit.spikes)
    methods = {"beer": details.beer if details else None, "floor": details.floor if details else None}
    methods |= {"sorter": sorter} if sorter else {}
    tolerance = tolerance_in_samples(contents.params["tolerance_ms"], contents.sampling_frequency)
    false_times, accepts_false = _unite_false_events(methods, tolerance)

    def column(of_spikes: np.ndarray | None, of_false: np.ndarray) -> pd.api.extensions.ExtensionArray:
        unknown = np.full(num_spikes + len(false_times), np.nan)
        return pd.array(unknown if of_spikes is None else np.append(of_spikes, of_false), dtype="boolean")

    # The lag is taken off the false events, so that their times can be compared with the given times.
    times = np.append(unit.spikes, np.maximum(false_times - unit.lag, false_times - unpack_times(false_times)[1]))
    segments, samples = unpack_times(times)
    table = {
        "segment_index": segments,
        "sample_index": samples,
        "time_s": samples / contents.sampling_frequency,
        "is_true": np.arange(len(times)) < num_spikes,
        "detected": column(details.beer.is_detected if details else None, np.where(accepts_false["beer"], 1.0, np.nan)),
    }
    for name, decisions in methods.items():
        table[f"{name}_accepted"] = column(decisions.is_accepted if decisions else None, accepts_false[name])
    spike_overlaps = find_overlaps(contents, unit) if details else None
    table["overlaps"] = column(spike_overlaps, find_overlaps(contents, unit, false_times))
    return pd.DataFrame(table).iloc[np.argsort(times, kind="stable")].reset_index(drop=True)


def _unite_false_events(
    methods: dict[str, Decisions | None], tolerance: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the times of all false events, and each method's mask of them. Events that coincide count as one."""
    times, indices_by_method = np.zeros(0, dtype=np.int64), {}
    for name, decisions in methods.items():
        if decisions is not None:
            order = np.argsort(times, kind="stable")
            indices = np.append(order, -1)[match_events(times[order], decisions.false_times, tolerance)]
            is_new = indices < 0
            indices[is_new] = len(times) + np.arange(is_new.sum())
            times, indices_by_method[name] = np.append(times, decisions.false_times[is_new]), indices
    return times, {name: np.isin(np.arange(len(times)), indices_by_method.get(name, [])) for name in methods}
