"""The report of ``adswtteo beer``: one HTML file with its pictures inside, and no script."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from .. import __version__
from ..beer.results.comparison import BeerComparison
from ..beer.results.result import BeerResult
from ..plots.beer import plot_beer, plot_beer_boundary, plot_sorter_vs_beer
from ..plots.juxta import plot_juxta_spikes, plot_juxta_threshold

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #262c38; background: #fff; max-width: 70rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d8dde5 }
p { max-width: 48rem } a { color: #00798c } footer { margin-top: 3rem; color: #667085; font-size: .85rem }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15rem 1.2rem } dt { color: #667085 } dd { margin: 0 }
.scroll { overflow-x: auto; margin: 1rem 0 } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; overflow-wrap: normal } td { white-space: nowrap }
th { border-bottom: 1px solid #98a2b3; vertical-align: bottom; font-weight: 600 } tr > :first-child { text-align: left }
tbody tr:nth-child(even) { background: #f4f6f9 } summary { cursor: pointer; font-weight: 600; padding: .3rem 0 }
img { display: block; max-width: 100%; height: auto; margin: 1.2rem 0 }
"""
_ABOUT = (
    "BEER is the lowest error that thresholding and an ellipsoidal cluster could reach for a unit: the mean of its "
    "miss rate and its false-discovery rate. A unit that is not found at all has 50%. A sorter's excess is its error "
    "minus BEER. Template matching can make it negative."
)
_DPI, _CSS_PIXELS_PER_INCH = 110, 96


def _percent(value: float) -> str:
    return f"{value:.1%}"


def _points(value: float) -> str:
    return f"{100 * value:+.1f}"


Columns = Sequence[tuple[str, str, Callable[[Any], str]]]  # heading, column, how to show a value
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
    drawn = _worst_first(beer, tables)[:max_pictures]
    anchors = {unit_id: f"unit-{number}" for number, unit_id in enumerate(drawn)}

    parts = [f"<h1>BEER: {escape(name)}</h1><p>{escape(_ABOUT)}</p>", _definitions(facts)]
    if tables:
        parts += ["<h2>Sorters</h2>", _table("sorter", _ranking(tables), _RANKING_COLUMNS, {})]
    if tables and len(beer.unit_ids) > 1:
        parts.append(_image(plot_sorter_vs_beer(comparisons), "Sorter error against BEER"))
    for sorter, table in tables.items():
        rows = _table("unit", table, _SORTER_COLUMNS, anchors)
        opening = "<details open>" if len(table) == 1 else "<details>"
        parts.append(f"{opening}<summary>{escape(sorter)}, unit by unit</summary>{rows}</details>")
    parts += ["<h2>True units</h2>", _table("unit", beer.summary, _UNIT_COLUMNS, anchors)]
    if beer._juxta is not None:
        parts += ["<h2>Juxtacellular spikes</h2>", _image(plot_juxta_threshold(beer), "Count against threshold")]
        parts.append(_image(plot_juxta_spikes(beer), "Intervals and mean waveforms"))
    if drawn:
        parts.append("<h2>Pictures</h2>")
    if drawn and len(beer.unit_ids) > 1:
        order = "excess" if tables else "BEER"
        parts.append(f"<p>{len(drawn)} of {len(beer.unit_ids)} units, the largest {order} first.</p>")
    for unit_id in tqdm(drawn, "draw the report", disable=quiet):
        parts.append(_image(plot_beer(comparisons or beer, unit_id), f"Overview of unit {unit_id}", anchors[unit_id]))
    if len(drawn) == 1:
        parts.append(_image(plot_beer_boundary(beer, drawn[0]), "The boundary before and after learning"))
    parts += [
        "<h2>Parameters</h2>",
        _definitions(beer.params),
        f"<footer>spikeinterface-adswtteo {__version__}</footer>",
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>BEER: {escape(name)}</title><style>{_STYLE}</style>'
    )
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *parts, "</body></html>\n"])


def _worst_first(beer: BeerResult, tables: Mapping[str, pd.DataFrame]) -> list[Any]:
    summary = beer.summary
    badness = pd.concat([table["excess_error"] for table in tables.values()] or [summary["error"]], axis=1).max(axis=1)
    # A unit that does not show in the traces has nothing to draw.
    return badness[summary["snr"].notna()].sort_values(ascending=False, kind="stable").index.tolist()


def _ranking(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for sorter, table in tables.items():
        judged = table[table["beer_error"].notna()]
        means = judged[["sorter_error", "excess_error", "merged_error", "sorter_accuracy"]].mean()
        rows[sorter] = {**means, "found": f"{judged['tested_unit_id'].notna().sum()} of {len(judged)}"}
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("excess_error")


def _definitions(facts: Mapping[str, Any]) -> str:
    return (
        "<dl>"
        + "".join(f"<dt>{escape(key)}</dt><dd>{escape(str(value))}</dd>" for key, value in facts.items())
        + "</dl>"
    )


def _table(first_heading: str, table: pd.DataFrame, columns: Columns, anchors: Mapping[Any, str]) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

    def cell(value: Any, show: Callable[[Any], str]) -> str:
        return "" if value is None or value != value else escape(show(value))

    body = []
    for key, values in zip(table.index, table.to_dict("records"), strict=True):
        label = f'<a href="#{anchors[key]}">{escape(str(key))}</a>' if key in anchors else escape(str(key))
        body.append(row("td", [label, *(cell(values[column], show) for _, column, show in columns)]))
    head = row("th", [first_heading, *(heading for heading, _, _ in columns)])
    return f'<div class="scroll"><table><thead>{head}</thead><tbody>{"".join(body)}</tbody></table></div>'


def _image(figure: Figure, description: str, anchor: str | None = None) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DPI)
    width, height = (round(inches * _CSS_PIXELS_PER_INCH) for inches in figure.get_size_inches())
    plt.close(figure)
    target = f' id="{anchor}"' if anchor else ""
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<img{target} alt="{escape(description)}" width="{width}" height="{height}" src="{source}">'
