"""The BEER report: one HTML file with its pictures inside."""

from collections.abc import Mapping

from tqdm.auto import tqdm

from ..beer.results.comparison import BeerComparison
from ..beer.results.ranking import rank_sorters, worst_units_first
from ..beer.results.result import BeerResult
from .beer import plot_beer, plot_beer_boundary, plot_sorter_vs_beer
from .html import Columns, as_picture, as_table, render_page
from .juxta import plot_juxta_spikes, plot_juxta_threshold


def _percent(value: float) -> str:
    return f"{value:.1%}"


def _points(value: float) -> str:
    return f"{100 * value:+.1f}"


_UNIT_COLUMNS: Columns = (
    ("BEER", "error", _percent),
    ("95% from", "error_low", _percent),
    ("to", "error_high", _percent),
    ("missed", "miss_rate", _percent),
    ("false", "false_discovery_rate", _percent),
    ("undetected", "detection_miss_rate", _percent),
    ("spikes", "num_spikes", "{:,}".format),
    ("channel", "channel_id", str),
    ("SNR", "snr", "{:.1f}".format),
    ("lag (ms)", "lag_ms", "{:.2f}".format),
    ("status", "status", str),
)
_SORTER_COLUMNS: Columns = (
    ("BEER", "beer_error", _percent),
    ("error", "sorter_error", _percent),
    ("excess (points)", "excess_error", _points),
    ("missed", "sorter_miss_rate", _percent),
    ("false", "sorter_false_discovery_rate", _percent),
    ("sorted unit", "tested_unit_id", str),
    ("error if merged", "merged_error", _percent),
    ("best merge", "merged_unit_ids", lambda unit_ids: ", ".join(map(str, unit_ids))),
)
_RANKING_COLUMNS: Columns = (
    ("mean error", "sorter_error", _percent),
    ("mean excess (points)", "excess_error", _points),
    ("mean error if merged", "merged_error", _percent),
    ("mean accuracy", "sorter_accuracy", _percent),
    ("units found", "found", str),
)


def render_report(
    name: str,
    facts: Mapping[str, str],
    beer: BeerResult,
    comparisons: Mapping[str, BeerComparison],
    max_pictures: int,
    quiet: bool,
) -> str:
    """Return the page. Every name in it is escaped."""
    tables = {sorter: comparison.get_beer_performance() for sorter, comparison in comparisons.items()}
    drawn = worst_units_first(beer, tables)[:max_pictures]
    juxta = {"Count against threshold": plot_juxta_threshold, "Intervals and mean waveforms": plot_juxta_spikes}
    pictures = {
        unit_id: [as_picture(plot_beer(comparisons or beer, unit_id), f"Overview of unit {unit_id}")]
        for unit_id in tqdm(drawn, "draw the report", disable=quiet)
    }
    if len(drawn) == 1:
        pictures[drawn[0]].append(as_picture(plot_beer_boundary(beer, drawn[0]), "Before and after learning"))
    is_overview_useful = bool(tables) and len(beer.unit_ids) > 1
    return render_page(
        "beer.html",
        title=f"BEER: {name}",
        facts=facts,
        ranking=tables and as_table("sorter", rank_sorters(tables), _RANKING_COLUMNS),
        overview=is_overview_useful and as_picture(plot_sorter_vs_beer(comparisons), "Sorter error against BEER"),
        sorters={sorter: as_table("unit", table, _SORTER_COLUMNS) for sorter, table in tables.items()},
        units=as_table("unit", beer.summary, _UNIT_COLUMNS),
        juxta=[as_picture(plot(beer), text) for text, plot in juxta.items() if beer._contents.juxta],
        pictures=pictures,
        anchors={unit_id: f"unit-{number}" for number, unit_id in enumerate(drawn)},
        params=beer.params,
    )
