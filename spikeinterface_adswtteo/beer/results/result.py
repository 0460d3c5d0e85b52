"""BEER for the true units of one recording."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import BaseSorting

from ..._core.outputs import PathLike
from ..model.cross_validation import FEWEST_SPIKES
from ..model.estimate import BeerEstimate
from ..truth import choose_units, to_sorting
from .record import Contents, UnitRecord
from .spikes import find_overlaps, spike_table, split_miss_rate
from .storage import save_contents

if TYPE_CHECKING:
    import pandas as pd

_RATES = ("error", "error_low", "error_high", "miss_rate", "false_discovery_rate", "accuracy", "detection_miss_rate")
_DETAILS = (
    "floor_error",
    "floor_miss_rate",
    "floor_false_discovery_rate",
    "overlapping_share",
    "isolated_miss_rate",
    "overlapping_miss_rate",
)
_COUNTS = ("num_spikes", "num_events", "num_detected", "num_hits", "num_false_discoveries")


class BeerResult:
    """What `compute_beer` and `load_beer` return. It holds no traces.

    Attributes
    ----------
    summary : pandas.DataFrame
        A row per true unit, indexed by unit id: ``error`` and ``floor_error``, the rates and counts behind them, where
        the unit lies, and a ``status``.
    unit_ids : list
        The true units that were estimated.
    gt_sorting : Sorting
        Their spikes on the recording's sampling rate, without repeats and strays, and without the lag.
    params : dict
        The options of `compute_beer`.
    sampling_frequency : float
        Of the recording.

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
    def summary(self) -> "pd.DataFrame":
        return self._summary.copy()

    @cached_property
    def _summary(self) -> "pd.DataFrame":
        import pandas as pd

        index = pd.Index(self.unit_ids, name="gt_unit_id")
        table = pd.DataFrame([self._row(unit) for unit in self._units.values()], index=index)
        # As objects, or one missing channel would turn the integer ids into floats.
        channel_ids = [unit.channel_ids[0] if unit.channel_ids else None for unit in self._units.values()]
        table.insert(table.columns.get_loc("peak_sign"), "channel_id", pd.Series(channel_ids, index, dtype=object))
        return table

    def get_estimate(self, unit_id: Any) -> BeerEstimate:
        """Return one unit's rates and counts, and its ``curve`` over operating points."""
        return self._units[self._resolve_unit_id(unit_id)].estimate

    def get_spikes(self, unit_id: Any) -> "pd.DataFrame":
        """Return a row for each true spike of one unit, and for each false event that was accepted, in order of time.

        The columns are ``segment_index``, ``sample_index`` and ``time_s`` on the clock of the given times, ``is_true``,
        ``detected``, ``beer_accepted``, ``floor_accepted``, and whether it ``overlaps`` another known spike.
        """
        return spike_table(self._contents, self._units[self._resolve_unit_id(unit_id)])

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one file, which `load_beer` opens without the recording. It appears only once it is whole."""
        save_contents(self._contents, path, overwrite)

    def __repr__(self) -> str:
        errors = self.summary["error"].dropna()
        median = f", median error {errors.median():.1%}" if len(errors) else ""
        return f"BeerResult: {len(self._units)} true units{median}"

    def _resolve_unit_id(self, unit_id: Any) -> Any:
        return choose_units(self.unit_ids, [unit_id])[0]

    def _row(self, unit: UnitRecord) -> dict[str, Any]:
        estimate = unit.estimate
        interval = dict(zip(("error_low", "error_high"), estimate.error_interval, strict=True))
        rates = {name: interval[name] if name in interval else getattr(estimate, name) for name in _RATES}
        return {
            **(rates if estimate.num_spikes >= FEWEST_SPIKES else dict.fromkeys(_RATES, np.nan)),
            **{name: getattr(estimate, name) for name in _COUNTS},
            "peak_sign": {-1: "neg", 1: "pos"}.get(unit.sign),
            "lag_ms": unit.lag * 1000 / self.sampling_frequency,
            "snr": unit.snr if unit.sign else np.nan,
            "status": unit.status,
            "floor_is_beer": unit.details is not None and unit.details.floor_is_beer,
            **self._detailed_row(unit),
        }

    def _detailed_row(self, unit: UnitRecord) -> dict[str, float]:
        if unit.details is None or len(unit.spikes) < FEWEST_SPIKES:
            return dict.fromkeys(_DETAILS, np.nan)
        floor, overlaps = unit.details.floor.rates(), find_overlaps(self._contents, unit)
        values = [floor["error"], floor["miss_rate"], floor["false_discovery_rate"], float(overlaps.mean())]
        return dict(zip(_DETAILS, values + split_miss_rate(unit.details.beer.is_accepted, overlaps), strict=True))
