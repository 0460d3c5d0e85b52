"""Numbers as people write them: with a decimal point or comma, and perhaps grouped in thousands."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "none", "null", "-"})
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")


class NumberError(ValueError):
    """The cell at ``index`` cannot be read as a number."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def is_number(cell: str) -> bool:
    """Tell whether ``cell`` is a number in some spelling."""
    return _NUMBER.fullmatch(cell) is not None or _NUMBER.fullmatch(_tidy(cell)) is not None


def parse_numbers(cells: Sequence[str], decimal: str | None, time_unit: str | None) -> np.ndarray:
    """Return a column as float64, NaN where a value is missing. All its cells must share one spelling."""
    if decimal != "," and "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    cells = [_tidy(cell) for cell in cells]
    decimal = decimal or _decimal_mark(cells, time_unit)
    group = "," if decimal == "." else "."
    whole_part = rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+|\d+|(?=\{decimal}\d)"
    spelling = re.compile(rf"[-+]?({whole_part})(\{decimal}\d*)?([eE][-+]?\d+)?", re.ASCII)
    numbers = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if spelling.fullmatch(cell):
            numbers[index] = float(cell.replace(group, "").replace(decimal, "."))
        elif cell.lower() not in MISSING:
            raise NumberError(index, "is not a number, or is not written like the others")
    return numbers


def _tidy(cell: str) -> str:
    # A leading apostrophe is how a spreadsheet keeps a number as text.
    return _SPACED_THOUSANDS.sub("", unicodedata.normalize("NFKC", cell).removeprefix("'")).replace("\u2212", "-")


def _decimal_mark(cells: Sequence[str], time_unit: str | None) -> str:
    marked = [(index, cell) for index, cell in enumerate(cells) if _NUMBER.fullmatch(cell) and re.search("[.,]", cell)]
    for _, cell in marked:
        last = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(last) > 1:
            return "." if last == "," else ","
        if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
            return last
    with_comma = [index for index, cell in marked if "," in cell]
    # Only the likes of 1,234 are left. Samples are whole, and nobody times spikes to the second.
    if not with_comma or time_unit == "samples":
        return "."
    if time_unit == "s":
        return ","
    raise NumberError(with_comma[0], "may have a decimal comma or thousands. State decimal=',' or decimal='.'")
