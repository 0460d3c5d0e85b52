"""Building reports as single HTML files, with embedded pictures, no scripts, and every value escaped."""

import base64
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jinja2
import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from .. import __version__

_DPI = 110  # Slightly more than a screen's resolution keeps text sharp and the file small.
_CSS_PIXELS_PER_INCH = 96
_MAX_FILE_NAME_LENGTH = 80
_collected_svgs: ContextVar[dict[str, bytes] | None] = ContextVar("collected_svgs", default=None)

# Each entry is a heading, the name of a DataFrame's column, and a function that formats one of its values.
Columns = Sequence[tuple[str, str, Callable[[Any], str]]]


def render_page(template_name: str, *, title: str, **context: Any) -> str:
    """Fill a file of ``templates/`` that extends ``base.html``."""
    page = _TEMPLATES.get_template(template_name).render(title=title, version=__version__, **context)
    # A file name may contain undecodable bytes, which could not be written as UTF-8.
    return page.encode("utf-8", "replace").decode("utf-8")


def as_picture(figure: Figure, description: str) -> dict[str, Any]:
    """Draw ``figure`` as a PNG, and return the attributes of its ``img`` element for the macro ``picture``."""
    png = as_png(figure, _DPI)
    svgs = _collected_svgs.get()
    if svgs is not None:
        svgs[_unused_file_name(description, svgs)] = as_svg(figure)
    width, height = (round(inches * _CSS_PIXELS_PER_INCH) for inches in figure.get_size_inches())
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return {"alt": description, "width": width, "height": height, "src": source}


@contextmanager
def collecting_svgs() -> Iterator[dict[str, bytes]]:
    """Yield a dict, which gets an SVG file of each picture that the block draws, named after its description."""
    svgs: dict[str, bytes] = {}
    token = _collected_svgs.set(svgs)
    try:
        yield svgs
    finally:
        _collected_svgs.reset(token)


def as_png(figure: Figure, dpi: int) -> bytes:
    if layout_engine := figure.get_layout_engine():  # On its own, savefig would draw such a figure twice.
        layout_engine.execute(figure)
        figure.set_layout_engine(None)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi)
    return png.getvalue()


def as_svg(figure: Figure) -> bytes:
    svg = io.BytesIO()
    # The text stays editable. With a fixed salt and no date, the same figure always gives the same file.
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": __package__}):
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return svg.getvalue()


def _unused_file_name(description: str, used: dict[str, bytes]) -> str:
    """Return a name that is valid on every file system, although the description may hold a user's text."""
    stem = "_".join(re.findall("[a-z0-9]+", description.lower()))[:_MAX_FILE_NAME_LENGTH]
    return f"{stem}-{len(used)}.svg" if f"{stem}.svg" in used else f"{stem}.svg"


def as_table(first_heading: str, frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Return the chosen columns as text, for the macro ``table``. None and NaN become empty cells."""
    texts = {}
    for heading, name, show in columns:
        texts[heading] = ["" if pd.isna(value) is True else show(value) for value in frame[name]]
    # In a study's table, the index also has levels that name the case.
    return pd.DataFrame(texts, index=frame.index.get_level_values(-1).rename(first_heading))


def three_digits(value: float) -> str:
    """Format a number with at least three significant digits."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def unit_name(unit: str) -> str:
    return {"uV": "µV", "": "raw units"}.get(unit, unit)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.globals.update(three_digits=three_digits, unit_name=unit_name)
