"""The cells of a text or CSV file of spike times, whatever its separator, and whatever stands above them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from spikeinterface_adswtteo.io.errors import ReadError
from spikeinterface_adswtteo.io.numbers import MISSING, is_number
from spikeinterface_adswtteo.io.spike_columns import names_a_time, unit_rank
from spikeinterface_adswtteo.io.text import read_text

_SAMPLED_LINES = 300
_COMMENT_MARKS = ("#", "%", "//")
_WHITESPACE = " "
_NO_SEPARATOR = "\0"


@dataclass(frozen=True)
class Table:
    """Rows of equally many cells, and the line of the file that each came from."""

    names: list[str]
    rows: list[list[str]]
    line_numbers: list[int]


def read_table(path: Path, decimal: str | None, time_unit: str | None) -> Table:
    """Split a file into a header and rows. A title, comments and empty rows are dropped."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = {number: line for number, line in numbered if re.search(r"[^\s,;|\"]", line)}
    separator = _find_separator(path, list(lines.values()), decimal, time_unit)
    rows = {number: _split(line, separator) for number, line in lines.items() if not _is_comment(line)}
    # The rows of spikes are the most common kind that has a number.
    kinds = Counter(kind for row in list(rows.values())[:_SAMPLED_LINES][::-1] if any(kind := _kind(row)))
    if not kinds:
        raise ReadError(f"{path} holds no spike times.")
    usual = kinds.most_common(1)[0][0]

    def is_spike(row: list[str]) -> bool:
        # Units may have names as well as numbers, so one number in the right place is enough.
        return any(map(min, _kind(row), usual)) and not any(names_a_time(cell) and ":" in cell for cell in row)

    first = next(number for number, row in rows.items() if is_spike(row) and not _is_setting(row, usual))
    width = max(len(row) for number, row in rows.items() if number >= first)
    above = [_split(line.lstrip("#%/ "), separator) for number, line in lines.items() if number < first]
    header = _find_header(path, above, len(usual), width, separator)
    spikes = {number: row for number, row in rows.items() if number >= first and row != header}

    if header is None and len(spikes) == 1 and all(usual) and width > 2:  # all the times on one line
        return Table(["0"], [[cell] for cell in spikes[first]], [first] * width)
    for number, row in spikes.items():
        if len(row) > max(len(header or ()), len(usual)):
            raise ReadError(f"Line {number} of {path} has more cells than the others: {lines[number].strip()[:60]!r}.")
    names = [*(header or ()), *[""] * width][:width]
    padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in spikes.values()]
    return Table([name or str(index) for index, name in enumerate(names)], padded, list(spikes))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not line.lstrip().upper().startswith("#N/A")


def _is_setting(row: list[str], usual: tuple[bool, ...]) -> bool:
    """Tell a line such as "sampling rate, 30000" above the header from a spike."""
    return bool(re.search(r"(?i)\b(rate|frequency|fs|date|duration)\b|[:=]$", row[0])) and _kind(row) != usual


def _kind(row: list[str]) -> tuple[bool, ...]:
    return tuple(map(is_number, row))


def _split(line: str, separator: str) -> list[str]:
    if separator == _WHITESPACE:
        # "Time (ms)" is one cell.
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+(?: +[(\[][^)\]]*[)\]])?', line)]
    elif separator == _NO_SEPARATOR:
        cells = [line.strip().strip('"')]
    else:
        cells = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if '"' in line
            else line.split(separator)
        )
    cells = [cell.strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _find_header(path: Path, above: list[list[str]], least: int, width: int, separator: str) -> list[str] | None:
    if above and any(re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*\S{1,2}", one) and not is_number(one) for one in above[-1]):
        raise ReadError(f"{path} starts with {' '.join(above[-1])[:60]!r}, which is neither a header nor a spike.")
    if separator == _WHITESPACE:
        # "spike time" is one name.
        above = [
            row if len(row) == width else [cell for cell in row if cell.lower() not in ("spike", "id")] for row in above
        ]
    fitting = [row for row in above if len(row) >= least and (separator != _WHITESPACE or len(row) == width)]
    named = [row for row in fitting if any(names_a_time(cell) or unit_rank(cell) is not None for cell in row)]
    if len(named) > 1 and width > 1 and len(named[-1]) <= len(named[-2]):
        # A row of units of measurement below the names.
        return [f"{name} {unit}".strip() for name, unit in zip(named[-2], [*named[-1], *[""] * width], strict=False)]
    return (named or fitting or [None])[-1]


def _find_separator(path: Path, lines: list[str], decimal: str | None, time_unit: str | None) -> str:
    sample = [line for line in lines[:_SAMPLED_LINES] if not _is_comment(line) and re.search(r"\d", line)]
    # Quoted cells may hold any separator. The later half of the lines is free of titles.
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in sample]
    late = sample[len(sample) // 2 :]

    def is_in_most(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in late) > len(late)

    for separator in ";\t|":
        if is_in_most(re.escape(separator)):
            return _WHITESPACE if separator == "\t" and is_in_most(r"\d +\d") else separator
    if is_in_most(r"(?<!\d),|,(?!\d)"):
        return ","
    if is_in_most(r"\S +\S"):
        return _WHITESPACE
    if not any("," in line for line in late):
        return _NO_SEPARATOR

    # Every comma stands between digits. The header has as many separators as the rows.
    start = next(
        index
        for index, line in enumerate(lines)
        if re.fullmatch(r'[-+\d.,eE" ]+', line) or "," in line and line.strip() in late
    )
    header = lines[start - 1].strip() if start else ""
    if "," in header and any(names_a_time(cell) or unit_rank(cell) is not None for cell in header.split(",")):
        return ","
    pairs = [line.split(",") for line in sample if re.fullmatch(r"[-+\d.,eE]+", line)]
    if re.search(r"(?i)\b(time|sample|ms|s)\b", header) is None and any(
        len(pair) > 2 or "." in "".join(pair) for pair in pairs
    ):
        return ","
    if decimal == "," or (names_a_time(header) and len(header.split()) <= 3 and "," not in header):
        return _NO_SEPARATOR
    if decimal == "." or any(len(pair) > 2 or "." in "".join(pair) for pair in pairs):
        return ","
    return _NO_SEPARATOR if _are_decimals(path, pairs, time_unit) else ","


def _are_decimals(path: Path, pairs: list[list[str]], time_unit: str | None) -> bool:
    """Tell whether lines such as "12,5" under no header are one number or two."""
    seconds = [pair[1] for pair in pairs if len(pair) == 2 and pair[1].lower() not in MISSING]
    if time_unit == "s" or len(seconds) < len(pairs) or any(re.match(r"0\d", one) for one in seconds):
        return True
    # Of many fractions, one would start with 0.
    if time_unit == "samples" or (len(pairs) >= 150 and max(map(len, seconds)) > 1):
        return False
    if time_unit is None and max(map(len, seconds), default=0) <= 2:
        return False  # if these are fractions after all, the unit of time will be found in doubt
    raise ReadError(
        f"Cannot tell whether {','.join(pairs[0])!r} in {path} is one number or two. "
        "State decimal=',' for one, or decimal='.' for two."
    )
