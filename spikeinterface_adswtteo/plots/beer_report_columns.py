"""The columns of the BEER report's tables. Each heading should be clear to a reader who has not seen the manual."""

from collections.abc import Mapping

import pandas as pd

from ..beer.results.ranking import FOUND_ACCURACY, WELL_SORTED_ACCURACY, format_duration
from .html import Columns, Table, as_table


def _percent(value: float) -> str:
    return f"{value:.1%}"


def _points(value: float) -> str:
    return f"{100 * value:+.1f}"


UNIT: Columns = (
    ("SNR", "snr", "{:.1f}".format),
    ("Main channel", "channel_id", str),
    ("True spikes", "num_spikes", "{:,}".format),
    ("Floor", "floor_error", _percent),
    ("Floor is only BEER's value", "floor_is_beer", lambda is_beer: "yes" if is_beer else "no"),
    ("BEER", "error", _percent),
    ("95% interval, low", "error_low", _percent),
    ("95% interval, high", "error_high", _percent),
    ("Spikes missed", "miss_rate", _percent),
    ("Spikes under the threshold", "detection_miss_rate", _percent),
    ("Isolated spikes missed", "isolated_miss_rate", _percent),
    ("Overlapping spikes missed", "overlapping_miss_rate", _percent),
    ("False spikes", "false_discovery_rate", _percent),
    ("Lag of the peak (ms)", "lag_ms", "{:.2f}".format),
    ("Status", "status", str),
)
SORTER: Columns = (
    ("SNR", "snr", "{:.1f}".format),
    ("Floor", "floor_error", _percent),
    ("BEER", "beer_error", _percent),
    ("Sorter's error", "sorter_error", _percent),
    ("Accuracy", "sorter_accuracy", _percent),
    ("Spikes missed", "sorter_miss_rate", _percent),
    ("Isolated spikes missed", "sorter_isolated_miss_rate", _percent),
    ("Overlapping spikes missed", "sorter_overlapping_miss_rate", _percent),
    ("False spikes", "sorter_false_discovery_rate", _percent),
    ("Closest sorted unit", "tested_unit_id", str),
    ("Error after the best merge", "merged_error", _percent),
    ("Sorted units in that merge", "merged_unit_ids", lambda unit_ids: ", ".join(map(str, unit_ids))),
)
_RANKING: Columns = (
    ("Mean error", "sorter_error", _percent),
    ("Left to gain: points above the floor", "excess_over_floor", _points),
    ("Points above BEER", "excess_error", _points),
    (f"Units sorted well (accuracy {WELL_SORTED_ACCURACY:.0%} or more)", "well_sorted", str),
    (f"Units not found (accuracy under {FOUND_ACCURACY:.0%})", "not_found", str),
    ("Mean error after the best merges", "merged_error", _percent),
    ("Run time", "run_time_s", format_duration),
)


def ranking_table(ranking: pd.DataFrame | None, failures: Mapping[str, str]) -> Table | None:
    """Return the result of `rank_sorters` as a table, with a last row for each sorter that failed."""
    rows = [(name, ["failed", *[""] * (len(_RANKING) - 1)]) for name in failures]
    if ranking is not None:
        of_all = " of " + ranking["num_units"].astype(str)
        counts = {name: ranking[f"num_{name}"].astype(str) + of_all for name in ("well_sorted", "not_found")}
        rows = as_table("Sorter", ranking.assign(**counts), _RANKING).rows + rows
    return Table(["Sorter", *(heading for heading, _, _ in _RANKING)], rows) if rows else None
