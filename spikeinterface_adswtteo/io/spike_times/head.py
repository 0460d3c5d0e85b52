"""What stands above the spikes in a text file.

The head ends at the first line that looks like spikes. Its header is a line that is as wide as that one, if possible
without numbers and directly above. Its other lines are titles.
"""

import re
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from .columns import ROW_NUMBER, is_unit_heading, names_a_time, stem_of, time_unit_of, unit_rank
from .numbers import is_number, is_word
from .separators import WHITESPACE

Rows = dict[int, list[str]]  # the cells of lines, by their number
SAMPLED_CELLS = 100
_SETTING = re.compile(r"\b(rate|frequency|fs|date|duration)\b|[:=]$", re.IGNORECASE)
_ID = re.compile(r"\d{1,3}[,.]?")
_MISTYPED_NUMBER = re.compile(r"[-+]?[\d.,]*\d\S{0,2}")


@dataclass(frozen=True)
class Head:
    """The names of the columns, the lines that they take, the first line of spikes, and which columns hold words."""

    names: list[str]
    name_lines: list[int]
    first_line: int
    word_columns: set[int]


def find_head(rows: Rows, comments: set[int], separator: str) -> Head | None:
    """Judge by the first rows of the file. Return None if they hold no number."""
    plain = {line: row[:SAMPLED_CELLS] for line, row in rows.items() if line not in comments}
    numbered = [line for line, row in plain.items() if any(map(is_number, row))]
    if not numbered:
        return None
    late = numbered[len(numbered) // 2 :]  # free of titles
    worded = {index for line in late for index, cell in enumerate(plain[line]) if is_word(cell)}
    labels = [plain[line][0] for line in numbered]
    settings = {line for index, line in enumerate(numbered[:-1]) if _is_setting(plain[line], labels[index + 1 :])}
    # Whatever stands above a header such as "unit,time" is no spike, though it be "rat,12".
    start = next((line for line, row in plain.items() if line < late[0] and _is_plain_header(row)), 0)
    candidates = (line for line in plain if line > start and line not in settings)
    first = next((line for line in candidates if _looks_like_spikes(plain[line], worded)), late[-1])

    if _numbers_the_columns(rows[first], [plain[line][0] for line in numbered if line > first]):
        return Head([rows[first][0] or ROW_NUMBER, *rows[first][1:]], [first], first + 1, worded)
    # An empty line sets a title apart, and between spaces any comment has cells.
    spacing = {line: below - line for line, below in pairwise(rows)}
    titles = {line for line in spacing if spacing[line] > spacing.get(first, 1)} | settings
    titles |= {line for line in comments if separator == WHITESPACE or len(rows[line]) == 1}
    above = {line: row for line, row in rows.items() if line < first}
    names, used = _header(above, titles, [rows[line] for line in numbered if line >= first], separator)
    return Head(names, used, used[-1] + 1 if used else first, worded)


def _header(above: Rows, titles: set[int], spikes: list[list[str]], separator: str) -> tuple[list[str], list[int]]:
    """Return the names of the columns and their lines. What looks like a title must say that it is a header."""
    width, has_index = len(spikes[0]), _counts([row[0] for row in spikes])
    if separator == WHITESPACE:
        above = {line: _as_names(row, width) for line, row in above.items()}
        above = {line: row for line, row in above.items() if len(row) <= max(map(len, spikes))}
    ranks = {}
    for line, row in above.items():
        # R leaves out the name of its index, and "unit,times" may head rows of any length.
        may_be_short = len(row) > 1 and (len(row) == width - has_index or is_unit_heading(row[0]))
        if (len(row) >= width or may_be_short) and (line not in titles or _names_roles(row)):
            ranks[line] = not any(map(is_number, row)), line not in titles, _names_roles(row), line
    if not ranks:
        return [], []
    units = [last] if (last := max(above)) > min(ranks) and _gives_units(above[last]) else []
    used = [max(ranks.keys() - units, key=ranks.__getitem__), *units]
    names = [" ".join(parts).strip() for parts in zip_longest(*(above[line] for line in used), fillvalue="")]
    if has_index and (not names[0] or len(names) == width - 1 > 1):
        names = [ROW_NUMBER, *(names if names[0] else names[1:])]
    return names, used


def _looks_like_spikes(row: list[str], word_columns: set[int]) -> bool:
    """Spikes have words only where the later lines do. One stray word beside a time is a name or a typing error."""
    if len(row) == 1 and _MISTYPED_NUMBER.fullmatch(row[0]):
        return True
    strays = [cell for index, cell in enumerate(row) if is_word(cell) and index not in word_columns]
    values = [cell for cell in row if cell and not is_word(cell)]
    has_time = any(is_number(cell) and not _ID.fullmatch(cell) for cell in values)
    return bool(values) and len(strays) <= has_time


def _is_setting(row: list[str], names_below: list[str]) -> bool:
    """Tell "fs,30000" from a spike of the unit FS, and from the train of such a unit."""
    if not (1 < len(row) <= 3 and _SETTING.search(row[0]) and is_number(row[1]) and all(map(str.isalpha, row[2:]))):
        return False
    return row[0] not in names_below and (not any(map(is_word, names_below)) or bool(re.fullmatch(r"\d{4,}", row[1])))


def _names_roles(row: list[str]) -> bool:
    """Tell "unit,time" and "sig1 sig2" from a title such as "Spike times of rat 12, day 3"."""
    if len(row) > 1 and any(len(cell.split()) > 4 or is_number(cell) for cell in row):
        return False
    are_alike = len(row) > 1 and len(set(map(stem_of, row))) == 1
    return are_alike or any(names_a_time(cell) or unit_rank(cell) is not None for cell in row)


def _is_plain_header(row: list[str]) -> bool:
    return len(row) > 1 and all(map(is_word, row)) and _names_roles(row)


def _as_names(row: list[str], width: int) -> list[str]:
    """Between spaces, "spike time" and "unit id" are one name each."""
    joined = [cell for cell in row if cell.lower() not in ("spike", "id")]
    return joined if len(joined) == width else row


def _gives_units(row: list[str]) -> bool:
    """A row such as "ms, -" gives the units of the names above it."""
    symbols = [cell.strip("()[]") for cell in row]
    are_symbols = all(len(one) <= 3 or (one.isalpha() and time_unit_of(one)) for one in symbols)
    return are_symbols and any(map(time_unit_of, symbols)) and not any(map(is_number, symbols))


def _counts(cells: list[str]) -> bool:
    return cells[:1] in (["0"], ["1"]) and cells == [str(int(cells[0]) + index) for index in range(len(cells))]


def _numbers_the_columns(row: list[str], first_cells_below: list[str]) -> bool:
    """Recognise the header that pandas writes for columns that have numbers for names."""
    is_corner = row[0] in ("", "0") or is_unit_heading(row[0])
    has_index = not row[0] and _counts(first_cells_below)
    return bool(first_cells_below) and (has_index or (is_corner and len(row) > 2 and _counts(row[1:])))
