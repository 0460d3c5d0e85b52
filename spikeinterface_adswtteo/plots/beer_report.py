"""The BEER report, which is one HTML file with its pictures inside."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from spikeinterface.core import get_global_job_kwargs
from tqdm.auto import tqdm

from .._core.checks import check_flag, check_integer
from .._core.outputs import PathLike, atomic_file
from ..beer.results import ranking
from ..beer.results.comparison import BeerComparison
from ..beer.results.result import BeerResult
from ..beer.sorters import compare_study, is_study
from . import beer_report_columns as columns
from .beer import plot_beer, plot_beer_boundary
from .beer_errors import plot_beer_errors
from .beer_snr import MAX_UNITS_JOINED, draw_error_vs_snr
from .beer_sources import name_of_case, tables_of, unpack
from .html import Picture, as_picture, as_table, render_page
from .juxta import plot_juxta_spikes, plot_juxta_threshold, plot_juxta_trace

_UNIT_PLOTS = (
    (plot_beer, "Overview"),
    (plot_beer_boundary, "The boundary, before and after learning,"),
    (plot_beer_errors, "The errors"),
)
_JUXTA_PLOTS = (
    (plot_juxta_threshold, "Number of spikes against the threshold"),
    (plot_juxta_trace, "Excerpts of the raw trace"),
    (plot_juxta_spikes, "Intervals and mean waveforms"),
)


@dataclass
class Section:
    """What the report knows about one recording. A study of several recordings has a section for each."""

    tables: Mapping[str, pd.DataFrame]  # as `ranking.performance_tables` gives them
    beer: BeerResult | None = None  # None if only the tables are known, and then no unit can be drawn
    comparisons: Mapping[str, BeerComparison] = field(default_factory=dict)
    failures: Mapping[str, str] = field(default_factory=dict)  # the reason, for each sorter that gave no result
    facts: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    name: str = ""
    is_hybrid: bool = False


def write_beer_report(
    result: Any, path: PathLike, *, title: str = "BEER", max_pictures: int = 20, overwrite: bool = False
) -> None:
    """Write a report that says which sorter is best, and how far it is from what the recording allows.

    The report is one HTML file that needs no network. It leads with one sentence, the plot of `plot_error_vs_snr`
    and the ranking. Tables and pictures of the single units follow.

    Parameters
    ----------
    result : BeerComparison, list or dict of BeerComparison, SorterStudy, DataFrame, BeerResult or SortingAnalyzer
        One or more results of `compare_sorter_to_beer` that share their BEER. The keys of a dict name the sorters.
        For a ``SorterStudy`` that has been run, BEER is computed here, and each dataset gets its own section. The
        table of `compute_study_beer` gives the same report without the pictures of single units. The result of
        `compute_beer`, or an analyzer that holds it, gives a report without sorters.
    path : str or Path
        The file to write. It appears only once it is complete.
    title : str, default: "BEER"
        The heading of the page.
    max_pictures : int, default: 20
        The number of units that are drawn for each recording, the worst first.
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
    max_pictures = check_integer("max_pictures", max_pictures, at_least=0)
    with atomic_file(path, overwrite=check_flag("overwrite", overwrite)) as partial:
        progress_bar = get_global_job_kwargs()["progress_bar"]
        page = render_report(str(title), _as_sections(result), max_pictures=max_pictures, progress_bar=progress_bar)
        partial.write_text(page, encoding="utf-8")


def _as_sections(result: Any) -> list[Section]:
    if is_study(result):
        by_dataset = compare_study(result)
        return [_study_section(result, dataset, comparisons) for dataset, comparisons in by_dataset.items()]
    if isinstance(result, pd.DataFrame):
        parts = result.groupby("dataset", sort=False) if "dataset" in result else [("", result)]
        return [Section(tables_of(part), name=str(dataset)) for dataset, part in parts]
    beer, comparisons = unpack(result)
    return [Section(ranking.performance_tables(comparisons), beer, comparisons)]


def _study_section(study: Any, dataset: str, by_case: Mapping[Any, BeerComparison]) -> Section:
    beer, comparisons = unpack({name_of_case(key): comparison for key, comparison in by_case.items()})
    missing = [key for key, case in study.cases.items() if case["dataset"] == dataset and key not in by_case]
    failures = {name_of_case(key): "The study holds no sorting for this case." for key in missing}
    return Section(ranking.performance_tables(comparisons), beer, comparisons, failures, name=dataset)


def render_report(title: str, sections: Sequence[Section], *, max_pictures: int, progress_bar: bool) -> str:
    """Return the report as HTML."""
    contents = []
    for index, section in enumerate(sections):
        pictures = _draw_units(section, max_pictures, progress_bar)
        anchors = {unit_id: f"unit-{index}-{number}" for number, unit_id in enumerate(pictures)}
        contents.append(_fill_section(section) | {"pictures": pictures, "anchors": anchors})
    return render_page("beer.html", title=title, sections=contents)


def _fill_section(section: Section) -> dict[str, Any]:
    """Return the values that the template shows for one section, except for the pictures of single units."""
    beer, tables = section.beer, section.tables
    ranked = ranking.rank_sorters(tables) if tables else None
    # The plot and the tables list the sorters in the order of the ranking.
    tables = {name: tables[name] for name in ([] if ranked is None else ranked.index)}
    units = next(iter(tables.values())) if beer is None else beer.summary.rename(columns={"error": "beer_error"})
    has_plot = units["snr"].notna().any() and (len(units) > 1 or bool(tables))
    has_juxta = beer is not None and beer._contents.juxta
    return {
        "name": section.name,
        "conclusion": ranking.state_conclusion(beer, tables, section.failures),
        "cautions": [*ranking.list_cautions(tables), *section.warnings],
        "is_hybrid": section.is_hybrid,
        "num_units": len(units),
        "plot": has_plot and as_picture(draw_error_vs_snr(tables, units), "Error against signal-to-noise ratio"),
        "has_grouped_lines": units["snr"].count() > MAX_UNITS_JOINED,
        "ranking": columns.ranking_table(ranked, section.failures),
        "failures": section.failures,
        "sorters": {name: as_table("True unit", _by_unit(table), columns.SORTER) for name, table in tables.items()},
        "units": beer is not None and as_table("True unit", beer.summary, columns.UNIT),
        "facts": {**section.facts, **({} if beer is None else ranking.describe_beer(beer))},
        "juxta": [as_picture(plot(beer), text) for plot, text in _JUXTA_PLOTS if has_juxta],
        "params": {} if beer is None else beer.params,
    }


def _by_unit(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the levels that name the case from the index of a study's table."""
    return table.set_axis(table.index.get_level_values(-1))


def _draw_units(section: Section, max_pictures: int, progress_bar: bool) -> dict[Any, list[Picture]]:
    if section.beer is None:
        return {}
    unit_ids = ranking.worst_units_first(section.beer, section.tables)[:max_pictures]
    source = section.comparisons or section.beer
    return {
        unit_id: [as_picture(plot(source, unit_id), f"{text} of unit {unit_id}") for plot, text in _UNIT_PLOTS]
        for unit_id in tqdm(unit_ids, "draw the report", disable=not (progress_bar and unit_ids))
    }
