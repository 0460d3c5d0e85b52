"""Finding the header of a text file of spike times.

The head of a file is everything above the first line that looks like spikes. The header is a line of the head with as
many cells as that line, preferably without numbers and directly above it. The other lines of the head are titles.
"""

import re
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from .columns import ROW_NUMBER, is_time_name, is_unit_heading, name_stem, time_unit_of, unit_rank
from .numbers import is_number, is_word
from .separators import WHITESPACE

Rows = dict[int, list[str]]  # This maps line numbers to the cells of each line.
SAMPLED_CELLS = 100
_SETTING = re.compile(r"\b(rate|frequency|fs|date|duration)\b|[:=]$", re.IGNORECASE)
_ID = re.compile(r"\d{1,3}[,.]?")
_MISTYPED_NUMBER = re.compile(r"[-+]?[\d.,]*\d\S{0,2}")


@dataclass(frozen=True)
class Head:
    """The column names, their line numbers, the first line of spikes, and the indices of the columns of text."""

    names: list[str]
    name_lines: list[int]
    first_line: int
    word_columns: set[int]


def find_head(rows: Rows, comments: set[int], separator: str) -> Head | None:
    """Find the head from the first rows of the file. Return None if they contain no number."""
    plain = {line: row[:SAMPLED_CELLS] for line, row in rows.items() if line not in comments}
    numeric_lines = [line for line, row in plain.items() if any(map(is_number, row))]
    if not numeric_lines:
        return None
    data_lines = numeric_lines[len(numeric_lines) // 2 :]  # The second half is certain to lie below the titles.
    word_columns = {index for line in data_lines for index, cell in enumerate(plain[line]) if is_word(cell)}
    labels = [plain[line][0] for line in numeric_lines]
    settings = {line for index, line in enumerate(numeric_lines[:-1]) if _is_setting(plain[line], labels[index + 1 :])}
    # A line above a header such as "unit,time" is not a spike, even if it looks like one, as "rat,12" does.
    start = next((line for line, row in plain.items() if line < data_lines[0] and _is_plain_header(row)), 0)
    candidates = (line for line in plain if line > start and line not in settings)
    first = next((line for line in candidates if _looks_like_spikes(plain[line], word_columns)), data_lines[-1])

    if _is_numbered_header(rows[first], [plain[line][0] for line in numeric_lines if line > first]):
        return Head([rows[first][0] or ROW_NUMBER, *rows[first][1:]], [first], first + 1, word_columns)
    # A line that is followed by an empty line is a title. So is a comment if spaces separate the cells, because any
    # sentence then has several cells.
    spacing = {line: below - line for line, below in pairwise(rows)}
    titles = {line for line in spacing if spacing[line] > spacing.get(first, 1)} | settings
    titles |= {line for line in comments if separator == WHITESPACE or len(rows[line]) == 1}
    above = {line: row for line, row in rows.items() if line < first}
    names, used = _find_header(above, titles, [rows[line] for line in numeric_lines if line >= first], separator)
    return Head(names, used, used[-1] + 1 if used else first, word_columns)


def _find_header(above: Rows, titles: set[int], spikes: list[list[str]], separator: str) -> tuple[list[str], list[int]]:
    """Return the column names and their line numbers. A title is accepted only if it has typical column names."""
    width, has_index = len(spikes[0]), _is_counting([row[0] for row in spikes])
    if separator == WHITESPACE:
        above = {line: _join_split_names(row, width) for line, row in above.items()}
        above = {line: row for line, row in above.items() if len(row) <= max(map(len, spikes))}
    ranks = {}
    for line, row in above.items():
        # R writes no name for its index, and a header such as "unit,times" may stand above rows of any length.
        may_be_short = len(row) > 1 and (len(row) == width - has_index or is_unit_heading(row[0]))
        if (len(row) >= width or may_be_short) and (line not in titles or _has_column_names(row)):
            ranks[line] = not any(map(is_number, row)), line not in titles, _has_column_names(row), line
    if not ranks:
        return [], []
    units = [last] if (last := max(above)) > min(ranks) and _is_row_of_time_units(above[last]) else []
    used = [max(ranks.keys() - units, key=ranks.__getitem__), *units]
    names = [" ".join(parts).strip() for parts in zip_longest(*(above[line] for line in used), fillvalue="")]
    if has_index and (not names[0] or len(names) == width - 1 > 1):
        names = [ROW_NUMBER, *(names if names[0] else names[1:])]
    return names, used


def _looks_like_spikes(row: list[str], word_columns: set[int]) -> bool:
    """Return whether a row has text only in the columns where later rows do.

    One further word is allowed beside a time, because it may be a unit's name or a typing error.
    """
    if len(row) == 1 and _MISTYPED_NUMBER.fullmatch(row[0]):
        return True
    unexpected_words = [cell for index, cell in enumerate(row) if is_word(cell) and index not in word_columns]
    values = [cell for cell in row if cell and not is_word(cell)]
    has_time = any(is_number(cell) and not _ID.fullmatch(cell) for cell in values)
    return bool(values) and len(unexpected_words) <= has_time


def _is_setting(row: list[str], names_below: list[str]) -> bool:
    """Return whether a row such as "fs,30000" is a setting, and not the spikes of a unit that is called FS."""
    if not (1 < len(row) <= 3 and _SETTING.search(row[0]) and is_number(row[1]) and all(map(str.isalpha, row[2:]))):
        return False
    return row[0] not in names_below and (not any(map(is_word, names_below)) or bool(re.fullmatch(r"\d{4,}", row[1])))


def _has_column_names(row: list[str]) -> bool:
    """Return True for "unit,time" or "sig1 sig2", and False for a title such as "Spike times of rat 12, day 3"."""
    if len(row) > 1 and any(len(cell.split()) > 4 or is_number(cell) for cell in row):
        return False
    are_alike = len(row) > 1 and len(set(map(name_stem, row))) == 1
    return are_alike or any(is_time_name(cell) or unit_rank(cell) is not None for cell in row)


def _is_plain_header(row: list[str]) -> bool:
    return len(row) > 1 and all(map(is_word, row)) and _has_column_names(row)


def _join_split_names(row: list[str], width: int) -> list[str]:
    """Treat "spike time" and "unit id" as one name each in a space-separated header."""
    joined = [cell for cell in row if cell.lower() not in ("spike", "id")]
    return joined if len(joined) == width else row


def _is_row_of_time_units(row: list[str]) -> bool:
    """Recognise a row such as "ms, -", which gives the units of the names above it."""
    symbols = [cell.strip("()[]") for cell in row]
    are_symbols = all(len(symbol) <= 3 or (symbol.isalpha() and time_unit_of(symbol)) for symbol in symbols)
    return are_symbols and any(map(time_unit_of, symbols)) and not any(map(is_number, symbols))


def _is_counting(cells: list[str]) -> bool:
    return cells[:1] in (["0"], ["1"]) and cells == [str(int(cells[0]) + index) for index in range(len(cells))]


def _is_numbered_header(row: list[str], first_cells_below: list[str]) -> bool:
    """Recognise the header that pandas writes for numbered columns."""
    is_corner = row[0] in ("", "0") or is_unit_heading(row[0])
    has_index = not row[0] and _is_counting(first_cells_below)
    return bool(first_cells_below) and (has_index or (is_corner and len(row) > 2 and _is_counting(row[1:])))
