"""The summary of ``adswtteo beer``."""

from ..beer.results import ranking
from ..plots.beer_report import Section
from ..workflows.results import Results
from .runner import show_summary


def show_findings(headline: str, results: Results, section: Section) -> None:
    """Print the closing summary."""
    assert section.beer is not None
    rows = {
        **section.facts,
        **ranking.describe_beer(section.beer),
        **ranking.describe_sorters(section.tables, section.failures),
        "output": results.describe(),
    }
    show_summary(headline, rows, ranking.list_cautions(section.tables))
