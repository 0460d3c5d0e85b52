"""The cells of a text or CSV file of spike times, and whatever stands above them."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ..errors import ReadError
from ..text import read_text
from .columns import names_a_time, time_unit_of, unit_rank
from .numbers import MISSING, is_number
from .separators import WHITESPACE, find_separator, split_line

_SAMPLED_LINES = 300
# A spreadsheet's #N/A or #DIV/0! is a cell.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|```)")
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d) ?(ms|msec|s|sec|us|µs)(?=[,;\t|\"]| *$)", re.IGNORECASE)
_SETTING = re.compile(r"\b(rate|frequency|fs|date|duration)\b|[:=]$", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|count):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Rows of equally many cells, the line that each came from, and the unit of time if the cells carried one."""

    names: list[str]
    rows: list[list[str]]
    line_numbers: list[int]
    time_unit: str | None


def read_table(path: Path, decimal: str | None, time_unit: str | None) -> Table:
    """Split a file into a header and rows. A title, comments, empty rows and a last row of totals are dropped."""
    text = re.sub(r'(?<![^,;\t\n])"[^"]{0,200}"', lambda cell: cell[0].replace("\n", " "), read_text(path))
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t\xa0,;|"')}
    lines, cell_unit = _without_units_of_time(path, lines)
    separator = find_separator(path, list(islice(lines.values(), _SAMPLED_LINES)), decimal, time_unit or cell_unit)
    rows = {number: split_line(line, separator) for number, line in lines.items() if not _COMMENT.match(line)}

    # The rows of spikes are the most common kind that has a number, and in a tie the later kind.
    kinds = Counter(kind for row in list(rows.values())[:_SAMPLED_LINES][::-1] if any(kind := _kind(row)))
    if not kinds:
        raise ReadError(f"{path} holds no spike times.")
    usual = kinds.most_common(1)[0][0]
    first = next(number for number, row in rows.items() if _kind(row) == usual and not _is_setting(row))
    above = {number: split_line(line.lstrip("#%/ "), separator) for number, line in lines.items() if number < first}
    header, header_line = _find_header(above, len(usual), separator)
    if header_line is None:
        # A spike with a damaged cell is not a title, so that it gets its error.
        header_line = max((number for number, row in above.items() if not _could_be_spike(row, usual)), default=0)
        header = above[header_line] if len(above.get(header_line, ())) == len(usual) else None
    spikes = {number: row for number, row in rows.items() if number > header_line and row != header}
    if any(map(_SUMMARY.fullmatch, spikes[max(spikes)])):
        warnings.warn(f"Line {max(spikes)} of {path.name} is taken for a summary, and was left out.", stacklevel=4)
        del spikes[max(spikes)]

    width = max(map(len, spikes.values()), default=0)
    if header is None and len(spikes) == 1 and all(usual) and width > 2:  # all the times on one line
        return Table(["0"], [[cell] for cell in spikes[first]], [first] * width, cell_unit)
    if width > (allowed := max(len(header or ()), len(usual))):
        number = next(number for number, row in spikes.items() if len(row) > allowed)
        raise ReadError(f"Line {number} of {path} has more cells than the others: {lines[number].strip()[:60]!r}.")
    names = [*(header or ()), *[""] * width][:width]
    padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in spikes.values()]
    return Table([name or str(index) for index, name in enumerate(names)], padded, list(spikes), cell_unit)


def _without_units_of_time(path: Path, lines: dict[int, str]) -> tuple[dict[int, str], str | None]:
    sample = list(islice(lines.values(), _SAMPLED_LINES))
    if 2 * sum(_UNIT_AFTER_NUMBER.search(line) is not None for line in sample) <= len(sample):
        return lines, None
    units = {time_unit_of(unit) for line in lines.values() for unit in _UNIT_AFTER_NUMBER.findall(line)}
    if len(units) > 1:
        raise ReadError(f"{path} mixes units of time. Write all times in one unit.")
    return {number: _UNIT_AFTER_NUMBER.sub("", line) for number, line in lines.items()}, units.pop()


def _kind(row: list[str]) -> tuple[bool, ...]:
    return tuple(map(is_number, row))


def _is_setting(row: list[str]) -> bool:
    """Tell a line such as "sampling rate, 30000" from a spike of a unit with a name."""
    return _SETTING.search(row[0]) is not None


def _could_be_spike(row: list[str], usual: tuple[bool, ...]) -> bool:
    if len(row) > len(usual) or _is_setting(row):
        return False
    if len(usual) == 1:
        return row[0].lower() in MISSING or re.fullmatch(r"[-+]?[\d.,]*\d\S{0,2}", row[0]) is not None
    return any(map(min, _kind(row), usual))


def _find_header(above: dict[int, list[str]], width: int, separator: str) -> tuple[list[str] | None, int | None]:
    """Return the last row that names times or units, and its line."""
    if separator == WHITESPACE:
        # "spike time" and "unit id" are one name each.
        shorter = {number: [one for one in row if one.lower() not in ("spike", "id")] for number, row in above.items()}
        above = {number: row if len(row) == width else shorter[number] for number, row in above.items()}
    named = [
        (row, number)
        for number, row in above.items()
        if (len(row) == width or (len(row) > width and separator != WHITESPACE))
        and not any(map(is_number, row))
        and any(names_a_time(cell) or unit_rank(cell) is not None for cell in row)
    ]
    if not named:
        return None, None
    header, line = named[-1]
    # A row such as "ms, -" below the names gives their units.
    for number, row in above.items():
        if number > line and any(map(time_unit_of, row)) and not any(map(is_number, row)):
            header, line = _joined(header, row), number
    if len(named) > 1 and width > 1 and all(len(cell.strip("()[]")) <= 4 for cell in header):
        header = _joined(named[-2][0], header)
    return header, line


def _joined(names: list[str], units: list[str]) -> list[str]:
    return [f"{name} {unit}".strip() for name, unit in zip(names, [*units, *[""] * len(names)], strict=False)]
