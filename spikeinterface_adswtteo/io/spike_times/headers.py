"""What stands above the spikes in a text file: titles, settings and the names of the columns."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from .columns import ROW_NUMBER, names_a_time, time_unit_of, unit_rank
from .numbers import is_number, is_word

_SETTING = re.compile(r"\b(rate|frequency|fs|date|duration)\b|[:=]$", re.IGNORECASE)
_MISTYPED_NUMBER = re.compile(r"[-+]?[\d.,]*\d\S{0,2}")
SAMPLED_CELLS = 100


@dataclass(frozen=True)
class Head:
    """The names of the columns, the lines that they take, the first line of spikes, and which columns hold words."""

    names: list[str]
    name_lines: list[int]
    first_line: int
    word_columns: set[int]


def find_head(rows: dict[int, list[str]], comments: dict[int, list[str]], *, is_spaced: bool) -> Head | None:
    """Judge by the first rows, keyed by their line. Return None if they hold no number."""
    numbered = [number for number, row in rows.items() if any(map(is_number, row[:SAMPLED_CELLS]))]
    if not numbered:
        return None
    middle = numbered[len(numbered) // 2]
    width, worded = _shape_of_spikes([rows[number][:SAMPLED_CELLS] for number in numbered])
    lines = dict(sorted((rows | comments).items()))
    if is_spaced:  # "spike time" and "unit id" are one name each
        joined = {number: [one for one in row if one.lower() not in ("spike", "id")] for number, row in lines.items()}
        lines = {number: joined[number] if len(joined[number]) == width else row for number, row in lines.items()}

    # A misfit has a word where the spikes have numbers. It is a title, a header or a spike with a damaged cell.
    misfits = [one for one, row in lines.items() if {*_word_places(row[:SAMPLED_CELLS])} - worded]
    wordy = [one for one in misfits if not any(map(is_number, lines[one]))]
    named = [one for one in wordy if any(names_a_time(name) or unit_rank(name) is not None for name in lines[one])]
    settings = [one for one in numbered[:20] if _is_setting(rows[one], rows, worded)]
    # Settings such as "rat,12" look like spikes, but have a header below them.
    start = next((one for one in named if one in rows and one < middle and len(lines[one]) >= max(width, 2)), 0)
    first = next((one for one in numbered if one > start and one not in (*misfits, *settings)), numbered[-1])
    row, below = rows[first], [rows[number] for number in numbered if number > first]
    if _numbers_the_columns(row, below):
        return Head([row[0] or ROW_NUMBER, *row[1:]], [first], first + 1, worded)

    # An empty line that sets a misfit apart from the spikes makes it a title.
    gap = min([one for one in rows if one > first], default=first + 1) - first
    above = [one for one in misfits if one < first]
    is_set_apart = bool(above) and not any(above[-1] < one <= above[-1] + gap for one in rows)
    damaged = [one for one in above[: len(above) - is_set_apart] if _could_be_spike(lines[one], width)]
    has_index = _counts([one[0] for one in (row, *below)])
    sized = [one for one in above if not is_spaced or len(lines[one]) in (len(row), width - has_index)]
    headers = [one for one in sized if one in named and (len(lines[one]) > 1 or len(row) == 1)]
    for last in [one for one in sized if one not in (*damaged, *settings)][-1:]:
        is_prose = last in comments and (is_spaced or not _word_places(lines[last][1:]))
        is_widest = len(lines[last]) >= len(row) and all(len(lines[last]) > len(lines[one]) for one in headers)
        if is_widest and not is_prose and not (is_set_apart and last == above[-1]):
            headers = [last]  # the names of units, which may be anything
    if not headers:
        titles = [one for one in (*above, *settings) if one < first and (one not in damaged or one in settings)]
        titles += [one for one in rows if one < first and len(rows[one]) == 1 and re.search("[ =]", rows[one][0])]
        return Head([], [], max(titles, default=0) + 1, worded)

    used = _with_row_of_units(headers[-1], {one: lines[one] for one in wordy if one < first}, named)
    names = [" ".join(parts).strip() for parts in zip_longest(*(lines[one] for one in used), fillvalue="")]
    # pandas leaves the name of its index empty, and R leaves it out.
    if has_index and (not names[0] or len(names) == len(row) - 1 > 1):
        names = [ROW_NUMBER, *names[not names[0] :]]
    return Head(names, used, used[-1] + 1, worded)


def _word_places(row: list[str]) -> list[int]:
    return [index for index, cell in enumerate(row) if is_word(cell)]


def _shape_of_spikes(rows: list[list[str]]) -> tuple[int, set[int]]:
    """Return the usual number of cells and the columns with words, from the later half, which is free of titles."""
    late = rows[len(rows) // 2 :]
    columns = enumerate(zip_longest(*late, fillvalue=""))
    worded = {index for index, cells in columns if sum(map(is_word, cells)) > sum(map(is_number, cells))}
    # Some units may have names, and most of them numbers.
    long = [row for row in rows if sum(map(is_number, row[1:4])) == 3 and not _word_places(rows[0][1:4])]
    if any(len(row) > 1 and _word_places(row[:4]) == [0] for row in late + long):
        worded.add(0)
    return Counter(map(len, late[::-1])).most_common(1)[0][0], worded


def _is_setting(row: list[str], rows: dict[int, list[str]], worded: set[int]) -> bool:
    """Tell "fs,30000" from a spike of the unit FS."""
    is_rate = len(row) == 2 and row[1].isdecimal() and int(row[1]) >= 1000
    is_named_once = sum(other[0] == row[0] for other in rows.values()) == 1
    could_be = (0 not in worded and not _word_places(row[1:3])) or (is_rate and is_named_once)
    return could_be and len(row) <= 3 and _SETTING.search(row[0]) is not None


def _could_be_spike(row: list[str], width: int) -> bool:
    """Among words, small whole numbers are the ids of units, and others are times."""
    numbers = [cell for cell in row if is_number(cell)]
    if len(row) == 1 or not numbers:
        return len(row) == 1 and _MISTYPED_NUMBER.fullmatch(row[0]) is not None
    is_one_word = len(_word_places(row)) <= 1 + (width > 3)
    return is_one_word and (len(row) > 2 or width > 1) and any(not re.fullmatch(r"\d{1,3}", one) for one in numbers)


def _counts(cells: list[str]) -> bool:
    return cells[:1] in (["0"], ["1"]) and cells == [str(int(cells[0]) + index) for index in range(len(cells))]


def _numbers_the_columns(row: list[str], below: list[list[str]]) -> bool:
    """Recognise the header that pandas writes for columns that have numbers for names."""
    is_corner = row[0] in ("", "0") or unit_rank(row[0]) is not None
    has_index = not row[0] and _counts([one[0] for one in below])
    is_widest = len(row) >= max(map(len, below), default=len(row) + 1)
    return is_widest and (has_index or (is_corner and len(row) > 2 and _counts(row[1:])))


def _with_row_of_units(header: int, wordy: dict[int, list[str]], named: list[int]) -> list[int]:
    """A row such as "ms, -" gives the units of the names above it."""
    names = wordy.get(header, [])
    over = [one for one, row in wordy.items() if one < header and len(row) >= len(names)][-1:]
    is_short = len(names) > 1 and all(len(cell.strip("()[]")) <= 4 for cell in names)
    is_units = is_short and over and (over[0] in named or all(map(time_unit_of, names)))
    under = [one for one, row in wordy.items() if one > header and any(map(time_unit_of, row))]
    return [*(over if is_units else []), header, *under]
