"""Building reports as single HTML files, with embedded pictures, no scripts, and every value escaped."""

import base64
import functools
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from .. import __version__

_DPI = 110  # Slightly more than a screen's resolution keeps text sharp and the file small.
_CSS_PIXELS_PER_INCH = 96

# Each entry is a heading, the name of a DataFrame's column, and a function that formats one of its values.
Columns = Sequence[tuple[str, str, Callable[[Any], str]]]


@dataclass(frozen=True)
class Picture:
    """The input of the templates' ``picture`` macro."""

    description: str
    width: int
    height: int
    data_uri: str


@dataclass(frozen=True)
class Table:
    """The input of the templates' ``table`` macro. Each row consists of its key and the texts of its cells."""

    headings: list[str]
    rows: list[tuple[Any, list[str]]]


def render_page(template_name: str, *, title: str, **context: Any) -> str:
    """Fill a file of ``templates/`` that extends ``base.html``."""
    page = _environment().get_template(template_name).render(title=title, version=__version__, **context)
    # A file name may contain undecodable bytes, which could not be written as UTF-8.
    return page.encode("utf-8", "replace").decode("utf-8")


def as_picture(figure: Figure, description: str) -> Picture:
    """Draw ``figure`` as a PNG, and close it."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI)
    width, height = (round(inches * _CSS_PIXELS_PER_INCH) for inches in figure.get_size_inches())
    plt.close(figure)
    return Picture(description, width, height, f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}")


def as_table(first_heading: str, frame: pd.DataFrame, columns: Columns) -> Table:
    """Format the chosen columns of ``frame``, after its index. None and NaN become empty cells."""
    rows = [
        (key, ["" if pd.isna(values[name]) is True else show(values[name]) for _, name, show in columns])
        for key, values in zip(frame.index, frame.to_dict("records"), strict=True)
    ]
    return Table([first_heading, *(heading for heading, _, _ in columns)], rows)


@functools.cache
def _environment() -> jinja2.Environment:
    """Return the one environment, which compiles each template only once."""
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
