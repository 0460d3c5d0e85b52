"""Numbers as people write them: with a decimal point or comma, and perhaps grouped in thousands."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "none", "null", "-", "inf", "-inf"})
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")


def is_number(cell: str) -> bool:
    """Tell whether ``cell`` is a number in some spelling."""
    return _NUMBER.fullmatch(cell) is not None or _NUMBER.fullmatch(_tidy(cell)) is not None


def is_word(cell: str) -> bool:
    """Tell whether ``cell`` is neither a number nor a missing one."""
    return cell.lower() not in MISSING and not is_number(cell)


def parse_numbers(cells: Sequence[str], decimal: str | None) -> np.ndarray:
    """Return float64, and NaN for each cell that is not a number with that decimal mark (a point, if none)."""
    joined = "\n".join(cells)
    if "_" not in joined and not (decimal == "," and "." in joined):
        with suppress(ValueError):
            plain = [cell.replace(",", ".") for cell in cells] if decimal == "," else cells
            return np.array(plain, dtype=np.float64)
    decimal, group = (",", ".") if decimal == "," else (".", ",")
    whole_part = rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+|\d+|(?=\{decimal}\d)"
    spelling = re.compile(rf"[-+]?({whole_part})(\{decimal}\d*)?([eE][-+]?\d+)?", re.ASCII)
    matches = (spelling.fullmatch(cell) or spelling.fullmatch(_tidy(cell)) for cell in cells)
    return np.array([float(one[0].replace(group, "").replace(decimal, ".")) if one else np.nan for one in matches])


def decimal_mark(cells: Iterable[str], time_unit: str | None) -> str | None:
    """Return the decimal mark of the first cell that shows it, or None if all commas may as well group thousands."""
    has_comma = False
    for cell in (_tidy(cell) for cell in cells if "." in cell or "," in cell):
        if _NUMBER.fullmatch(cell):
            last = "," if cell.rfind(",") > cell.rfind(".") else "."
            if cell.count(last) > 1:
                return "." if last == "," else ","
            if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                return last
            has_comma |= last == ","
    # Only the likes of 1,234 are left. Samples are whole, and nobody times spikes to the second.
    return "." if not has_comma or time_unit == "samples" else "," if time_unit == "s" else None


def _tidy(cell: str) -> str:
    # A leading apostrophe is how a spreadsheet keeps a number as text.
    return _SPACED_THOUSANDS.sub("", unicodedata.normalize("NFKC", cell).removeprefix("'")).replace("\u2212", "-")
