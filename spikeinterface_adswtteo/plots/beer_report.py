"""The BEER report: one HTML file with its pictures inside."""

from collections.abc import Mapping
from typing import Any

from spikeinterface.core import get_global_job_kwargs
from tqdm.auto import tqdm

from .._core.checks import check_flag, check_integer
from .._core.outputs import PathLike, atomic_file
from ..beer.results.comparison import BeerComparison
from ..beer.results.ranking import findings, rank_sorters, worst_units_first
from ..beer.results.result import BeerResult
from .beer import plot_beer, plot_beer_boundary, plot_sorter_vs_beer
from .beer_errors import plot_beer_errors
from .beer_sources import unpack
from .html import Columns, as_picture, as_table, render_page
from .juxta import plot_juxta_spikes, plot_juxta_threshold, plot_juxta_trace


def _percent(value: float) -> str:
    return f"{value:.1%}"


def _points(value: float) -> str:
    return f"{100 * value:+.1f}"


_UNIT_COLUMNS: Columns = (
    ("status", "status", str),
    ("BEER", "error", _percent),
    ("95% from", "error_low", _percent),
    ("to", "error_high", _percent),
    ("floor", "floor_error", _percent),
    ("missed", "miss_rate", _percent),
    ("of isolated", "isolated_miss_rate", _percent),
    ("of overlapping", "overlapping_miss_rate", _percent),
    ("false", "false_discovery_rate", _percent),
    ("undetected", "detection_miss_rate", _percent),
    ("spikes", "num_spikes", "{:,}".format),
    ("channel", "channel_id", str),
    ("SNR", "snr", "{:.1f}".format),
    ("lag (ms)", "lag_ms", "{:.2f}".format),
)
_SORTER_COLUMNS: Columns = (
    ("floor", "floor_error", _percent),
    ("BEER", "beer_error", _percent),
    ("error", "sorter_error", _percent),
    ("over BEER (points)", "excess_error", _points),
    ("missed", "sorter_miss_rate", _percent),
    ("of isolated", "sorter_isolated_miss_rate", _percent),
    ("of overlapping", "sorter_overlapping_miss_rate", _percent),
    ("false", "sorter_false_discovery_rate", _percent),
    ("sorted unit", "tested_unit_id", str),
    ("error if merged", "merged_error", _percent),
    ("best merge", "merged_unit_ids", lambda unit_ids: ", ".join(map(str, unit_ids))),
)
_RANKING_COLUMNS: Columns = (
    ("mean accuracy", "sorter_accuracy", _percent),
    ("mean error", "sorter_error", _percent),
    ("over BEER (points)", "excess_error", _points),
    ("over the floor (points)", "excess_over_floor", _points),
    ("mean error if merged", "merged_error", _percent),
    ("units found", "found", str),
)
_OF_A_UNIT = (
    (plot_beer, "Overview"),
    (plot_beer_boundary, "The boundary, before and after learning,"),
    (plot_beer_errors, "The errors"),
)
_OF_A_TRACE = (
    (plot_juxta_threshold, "Count against threshold"),
    (plot_juxta_trace, "Stretches of the raw trace"),
    (plot_juxta_spikes, "Intervals and mean waveforms"),
)


def write_beer_report(
    result: Any, path: PathLike, *, title: str = "BEER", max_pictures: int = 20, overwrite: bool = False
) -> None:
    """Write one HTML file with the tables, the sorters' ranking and the pictures. It needs no recording or network.

    Parameters
    ----------
    result : BeerResult, SortingAnalyzer, a comparison, or a list or dict of comparisons
        As for `plot_beer`. A dict's keys name the sorters.
    path : str or Path
        The file. It appears only once it is whole.
    title : str, default: "BEER"
    max_pictures : int, default: 20
        How many units are drawn, the worst first.
    overwrite : bool, default: False
        Whether to replace an existing file.

    Examples
    --------
    >>> import pathlib, tempfile, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> beer = sa.compute_beer(*si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_beer_report(beer, f"{folder}/report.html", max_pictures=0)
    ...     "True units" in pathlib.Path(folder, "report.html").read_text(encoding="utf-8")
    True
    """
    beer, comparisons = unpack(result)
    max_pictures = check_integer("max_pictures", max_pictures, at_least=0)
    with atomic_file(path, overwrite=check_flag("overwrite", overwrite)) as partial:
        page = render_report(str(title), {}, beer, comparisons, max_pictures, get_global_job_kwargs()["progress_bar"])
        partial.write_text(page, encoding="utf-8")


def render_report(
    title: str,
    facts: Mapping[str, str],
    beer: BeerResult,
    comparisons: Mapping[str, BeerComparison],
    max_pictures: int,
    progress_bar: bool,
) -> str:
    tables = {sorter: comparison.get_beer_performance() for sorter, comparison in comparisons.items()}
    drawn = worst_units_first(beer, tables)[:max_pictures]
    pictures = {
        unit_id: [
            as_picture(plot(comparisons or beer, unit_id), f"{text} of unit {unit_id}") for plot, text in _OF_A_UNIT
        ]
        for unit_id in tqdm(drawn, "draw the report", disable=not progress_bar)
    }
    is_overview_useful = bool(tables) and len(beer.unit_ids) > 1
    return render_page(
        "beer.html",
        title=title,
        facts={**facts, **findings(beer, {})},
        ranking=tables and as_table("sorter", rank_sorters(tables), _RANKING_COLUMNS),
        overview=is_overview_useful and as_picture(plot_sorter_vs_beer(comparisons), "Sorter error against BEER"),
        sorters={sorter: as_table("unit", table, _SORTER_COLUMNS) for sorter, table in tables.items()},
        units=as_table("unit", beer.summary, _UNIT_COLUMNS),
        juxta=[as_picture(plot(beer), text) for plot, text in _OF_A_TRACE if beer._contents.juxta],
        pictures=pictures,
        anchors={unit_id: f"unit-{number}" for number, unit_id in enumerate(drawn)},
        params=beer.params,
    )
