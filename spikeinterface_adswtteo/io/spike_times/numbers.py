"""Parsing numbers that have a decimal point or a decimal comma, and optionally thousands separators."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "none", "null", "-", "inf", "-inf"})
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")


def is_number(cell: str) -> bool:
    """Return whether ``cell`` is a number in any of the supported notations."""
    return _NUMBER.fullmatch(cell) is not None or _NUMBER.fullmatch(_normalise(cell)) is not None


def is_word(cell: str) -> bool:
    """Return whether ``cell`` is neither a number nor a missing value."""
    return cell.lower() not in MISSING and not is_number(cell)


def parse_numbers(cells: Sequence[str], decimal: str | None) -> np.ndarray:
    """Parse cells as float64, with NaN for each that is not a number. The decimal mark is a point by default."""
    joined = "\n".join(cells)
    if "_" not in joined and not (decimal == "," and "." in joined):
        with suppress(ValueError):
            plain = [cell.replace(",", ".") for cell in cells] if decimal == "," else cells
            return np.array(plain, dtype=np.float64)
    decimal, group = (",", ".") if decimal == "," else (".", ",")
    whole_part = rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+|\d+|(?=\{decimal}\d)"
    spelling = re.compile(rf"[-+]?({whole_part})(\{decimal}\d*)?([eE][-+]?\d+)?", re.ASCII)
    matches = (spelling.fullmatch(cell) or spelling.fullmatch(_normalise(cell)) for cell in cells)
    return np.array(
        [float(match[0].replace(group, "").replace(decimal, ".")) if match else np.nan for match in matches]
    )


def decimal_mark(cells: Iterable[str], time_unit: str | None) -> str | None:
    """Return the decimal mark of the first unambiguous cell, or None if every comma could separate thousands."""
    has_comma = False
    for cell in (_normalise(cell) for cell in cells if "." in cell or "," in cell):
        if _NUMBER.fullmatch(cell):
            last = "," if cell.rfind(",") > cell.rfind(".") else "."
            if cell.count(last) > 1:
                return "." if last == "," else ","
            if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                return last
            has_comma |= last == ","
    # Only ambiguous cells such as 1,234 remain. Sample indices are integers, and times in seconds never are.
    return "." if not has_comma or time_unit == "samples" else "," if time_unit == "s" else None


def _normalise(cell: str) -> str:
    # A leading apostrophe is how a spreadsheet keeps a number as text.
    return _SPACED_THOUSANDS.sub("", unicodedata.normalize("NFKC", cell).removeprefix("'")).replace("\u2212", "-")
