"""The result of `compute_beer`, and its summary table."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import BaseSorting

from ..._core.outputs import PathLike
from ..._core.wording import count
from ..model.cross_validation import MIN_SPIKES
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
    def summary(self) -> "pd.DataFrame":
        return self._summary.copy()

    @cached_property
    def _summary(self) -> "pd.DataFrame":
        import pandas as pd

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
        return self._units[self._resolve_unit_id(unit_id)].estimate

    def get_spikes(self, unit_id: Any) -> "pd.DataFrame":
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
        estimate = unit.estimate
        interval = dict(zip(("error_low", "error_high"), estimate.error_interval, strict=True))
        rates = {name: interval[name] if name in interval else getattr(estimate, name) for name in _RATES}
        return {
            **(rates if estimate.num_spikes >= MIN_SPIKES else dict.fromkeys(_RATES, np.nan)),
            **{name: getattr(estimate, name) for name in _COUNTS},
            "peak_sign": {-1: "neg", 1: "pos"}.get(unit.sign),
            "lag_ms": unit.lag * 1000 / self.sampling_frequency,
            "snr": unit.snr if unit.sign else np.nan,
            "status": unit.status,
            **self._detailed_row(unit),
            # New columns go at the end, so that programs that index by position keep working.
            "floor_is_beer": unit.details is not None and unit.details.floor_is_beer,
        }

    def _detailed_row(self, unit: UnitRecord) -> dict[str, float]:
        if unit.details is None or len(unit.spikes) < MIN_SPIKES:
            return dict.fromkeys(_DETAILS, np.nan)
        floor, overlaps = unit.details.floor.rates(), find_overlaps(self._contents, unit)
        values = [floor["error"], floor["miss_rate"], floor["false_discovery_rate"], float(overlaps.mean())]
        return dict(zip(_DETAILS, values + split_miss_rate(unit.details.beer.is_accepted, overlaps), strict=True))


def notebook_table(title: str, table: "pd.DataFrame", full_table_name: str) -> str:
    """Return the HTML with which a notebook shows a result's main columns."""
    import pandas as pd

    html = table.to_html(float_format="{:.3f}".format, max_rows=pd.get_option("display.max_rows"))
    return f"<p>{title}. All columns are in <code>{full_table_name}</code>.</p>\n{html}"
