"""The page that compares the recordings of an experiment, and links to their reports."""

from collections.abc import Mapping

import pandas as pd

from ..html import render_page
from .style import three_digits, unit_name


def render_overview(summary: pd.DataFrame, links: Mapping[str, str], *, title: str, facts: Mapping[str, str]) -> str:
    """Return the page for the table of ``summary.csv``. ``links`` gives each folder's report as a relative path."""
    rows = summary.astype(object).where(summary.notna(), None).to_dict("records")
    finished = [row for row in rows if not row["error"]]
    return render_page(
        "overview.html",
        title=title,
        facts=facts,
        finished=finished,
        failed=[row for row in rows if row["error"]],
        links=links,
        highest_rate_hz=max((row["rate_hz"] for row in finished), default=0) or 1,
        three_digits=three_digits,
        unit_name=unit_name,
    )
