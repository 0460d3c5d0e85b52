"""What stands above the spikes in a text file: titles, settings and the names of the columns."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from .columns import ROW_NUMBER, names_a_time, time_unit_of, unit_rank
from .numbers import is_number, is_word

_SETTING = re.compile(r"\b(rate|frequency|fs|date|duration)\b", re.IGNORECASE)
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
    # The later half is free of titles, and shows where a row of spikes has words.
    late = [rows[number][:SAMPLED_CELLS] for number in numbered[len(numbered) // 2 :]]
    columns = enumerate(zip_longest(*late, fillvalue=""))
    worded = {index for index, cells in columns if sum(map(is_word, cells)) > sum(map(is_number, cells))}
    long = [row for row in rows.values() if sum(map(is_number, row[1:4])) == 3]
    if any(is_word(row[0]) and len(row) > 1 and not any(map(is_word, row[1:4])) for row in late + long):
        worded.add(0)
    width = Counter(map(len, late[::-1])).most_common(1)[0][0]

    def misfits(row: list[str]) -> bool:
        return any(is_word(cell) for index, cell in enumerate(row[:SAMPLED_CELLS]) if index not in worded)

    def is_setting(row: list[str]) -> bool:
        is_rate = len(row) == 2 and row[1].isdecimal() and int(row[1]) >= 1000
        is_named_once = sum(other[0] == row[0] for other in rows.values()) == 1
        could_be = 0 not in worded or (is_rate and is_named_once)
        return could_be and (_SETTING.search(row[0]) is not None or row[0].endswith((":", "=")))

    def is_spike(row: list[str]) -> bool:
        return any(map(is_number, row[:SAMPLED_CELLS])) and not misfits(row) and not is_setting(row)

    lines = dict(sorted((rows | comments).items()))
    if is_spaced:  # "spike time" and "unit id" are one name each
        joined = {number: [one for one in row if one.lower() not in ("spike", "id")] for number, row in lines.items()}
        lines = {number: joined[number] if len(joined[number]) == width else row for number, row in lines.items()}
    wordy = [number for number, row in lines.items() if misfits(row) and not any(map(is_number, row))]
    named = [
        number for number in wordy if any(names_a_time(one) or unit_rank(one) is not None for one in lines[number])
    ]
    # Settings such as "rat,12" look like spikes, but have a header below them.
    start = next((number for number in named if number in rows and number < numbered[len(numbered) // 2]), 0)
    start = start if len(lines.get(start, ())) >= max(width, 2) else 0
    first = next((number for number in numbered if number > start and is_spike(rows[number])), numbered[-1])

    row, below = rows[first], [rows[number] for number in numbered if number > first]
    counts_rows = bool(below) and [one[0] for one in below] == [str(index) for index in range(len(below))]
    counts_columns = row[1:] in ([str(index) for index in range(one, len(row) - 1 + one)] for one in (0, 1))
    is_pandas = (counts_rows and not row[0]) or (counts_columns and len(row) > 2 and not _is_id(row[0]))
    if below and is_pandas and len(row) >= max(map(len, below)):
        return Head([row[0] or ROW_NUMBER, *row[1:]], [first], first + 1, worded)

    above = [number for number in lines if number < first]
    candidates = [one for one in above if one in named and _fits(lines[one], len(row), width, is_spaced)]
    # Any row that is as wide as the spikes and right above them may be the names of units.
    gap = min([number for number in rows if number > first], default=first + 1) - first
    if above and first - (last := above[-1]) <= gap and misfits(lines[last]):
        is_prose = last in comments and (is_spaced or not any(map(is_word, lines[last][1:])))
        is_wider = not candidates or len(lines[last]) > len(lines[candidates[-1]])
        if is_wider and not is_prose and len(lines[last]) >= len(row) and _could_name(lines[last], len(row), is_spaced):
            candidates = [last]
    if not candidates:
        # A spike with a damaged cell is no title, so that it gets its error.
        titles = [one for one in above if is_setting(lines[one]) or not _could_be_spike(lines[one], width)]
        titles += [one for one in above[-1:] if first - one > gap and misfits(lines[one])]
        return Head([], [], max(titles, default=0) + 1, worded)

    used = candidates[-1:]
    # A row such as "ms, -" gives the units of the names above it.
    is_short = width > 1 and all(len(cell.strip("()[]")) <= 4 for cell in lines[used[0]])
    over = [one for one in wordy if one < used[0] and len(lines[one]) >= len(lines[used[0]])]
    if is_short and over and (over[-1] in named or all(map(time_unit_of, lines[used[0]]))):
        used.insert(0, over[-1])
    used += [one for one in above if one > used[-1] and one in wordy and any(map(time_unit_of, lines[one]))]
    names = [" ".join(parts).strip() for parts in zip_longest(*(lines[one] for one in used), fillvalue="")]
    counts = [one[0] for one in (row, *below)]
    if counts in ([str(index + one) for index in range(len(counts))] for one in (0, 1)):
        names = [ROW_NUMBER, *names[not names[0] :]] if not names[0] or len(names) == len(row) - 1 > 1 else names
    return Head(names, used, used[-1] + 1, worded)


def _is_id(cell: str) -> bool:
    return cell != "0" and (is_number(cell) or (bool(cell) and unit_rank(cell) is None))


def _fits(names: list[str], first_width: int, width: int, is_spaced: bool) -> bool:
    """One name over several columns is a title, as are more words than there are columns."""
    return (len(names) > 1 or first_width == 1) and (not is_spaced or len(names) in (first_width, width, width - 1))


def _could_name(row: list[str], width: int, is_spaced: bool) -> bool:
    if len(row) == 1:
        return not _MISTYPED_NUMBER.fullmatch(row[0])
    return not is_spaced or len(row) == width


def _could_be_spike(row: list[str], width: int) -> bool:
    is_mistyped = _MISTYPED_NUMBER.fullmatch(row[0]) is not None or not is_word(row[0])
    return is_mistyped or (len(row) <= width and any(map(is_number, row)))
