"""Parsing the table of samples in a text file. Every number is either read or named in an error."""

import re
import statistics
import warnings
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...._core.units import list_ids
from ...errors import ReadError, reader_option, warn_about_file
from ...spike_times.numbers import MISSING, decimal_mark, is_number, is_word, parse_numbers
from ...spike_times.separators import NO_SEPARATOR, WHITESPACE, find_separator, split_line
from ...text import read_text

# The layout is inferred from the start of the first lines. Instruments write up to a few dozen lines of settings.
_HEAD_LINES, _HEAD_CHARACTERS = 400, 2000
# A spreadsheet's #N/A or #DIV/0! is not a comment, because it takes the place of a sample.
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")


class TextTable(NamedTuple):
    """The content of a text file of traces."""

    values: np.ndarray  # (samples, columns)
    header_lines: list[str]
    separator: str
    blank_columns: list[int]  # These columns of ``values`` are NaN, because all their cells are empty.


def read_numbers(path: Path, time_axis: int | None, decimal: str | None, skip_rows: int) -> TextTable:
    """Parse the file. If it has a row for each channel, the table is transposed."""
    lines = read_text(path).rstrip().split("\n")[skip_rows:]
    notes: list[str] = []
    separator = _find_separator(path, lines[:_HEAD_LINES], decimal)
    line_label, first_number = "Line", skip_rows + 1
    if time_axis == 1 or (time_axis is None and lines and len(split_line(lines[-1], separator)) > len(lines)):
        notes, lines = _transposed(path, lines, separator)
        line_label, first_number = "Column", 1
    lines, blank_columns = _drop_text_columns(path, lines, separator)

    start = _first_data_line(path, lines[:_HEAD_LINES], separator)
    header_lines, lines = [line for line in lines[:start] if line.strip(" \t,;")], lines[start:]

    first_cells = (cell for line in lines[:_HEAD_LINES] for cell in split_line(line, separator))
    decimal = decimal or decimal_mark(first_cells, None)
    if decimal is None:
        raise ReadError(f"The commas in the numbers of {path} may mark decimals or thousands. {_decimal_advice()}")
    values = _parse_quickly(lines, separator, decimal)
    if values is None:
        values = _parse_by_cell(path, lines, separator, decimal, line_label, first_number + start)
    if len(values) < 2:
        raise ReadError(f"{path} has a single sample. If each row is a channel, pass {reader_option('time_axis', 1)}.")
    blank_columns = [column for column in blank_columns if column < values.shape[1]]
    if num_missing := int(np.isnan(values).sum()) - len(values) * len(blank_columns):
        message = f"{num_missing:,} cells of {path.name} are empty or NaN, and are read as NaN."
        warn_about_file(message)
    _check_header_has_no_samples(path, header_lines, separator, values.shape[1])
    return TextTable(values, notes + header_lines, separator, blank_columns)


def _decimal_advice() -> str:
    return f"Specify the decimal mark with {reader_option('decimal', ',')} or {reader_option('decimal', '.')}."


def _drop_text_columns(path: Path, lines: list[str], separator: str) -> tuple[list[str], list[int]]:
    """Remove the columns of comments or labels, and the empty columns at the right, together with their names.

    Return the remaining lines, and the indices of the empty columns that are left between or before the channels.
    """
    head = [split_line(line, separator) for line in lines[:_HEAD_LINES] if not _COMMENT.match(line)]
    numeric_rows = [cells for cells in head if any(map(is_number, cells))]
    data_rows = numeric_rows[len(numeric_rows) // 2 :]  # The second half is certain to lie below the header.
    numeric = {index for cells in data_rows for index, cell in enumerate(cells) if _is_sample(cell)}
    if not data_rows or separator == NO_SEPARATOR:
        return lines, []
    last_numeric = max(numeric)

    def is_data(cells: list[str]) -> bool:
        return len(cells) > last_numeric and not any(_is_text(cells[index]) for index in numeric)

    first = next((index for index, cells in enumerate(head) if is_data(cells) and any(map(is_number, cells))), 0)
    # Only a separator that is visible can show that a header has more columns than the rows have values.
    first_counted = first if separator == WHITESPACE else max(first - 2, 0)
    candidates = set(range(max(map(len, head[first_counted:])))) - numeric
    if not candidates:
        return lines, []

    rows = [[] if _COMMENT.match(line) else split_line(line, separator) for line in lines]
    data_rows = [cells for cells in rows if is_data(cells)]
    dropped, blank = {}, []
    for index in sorted(candidates):
        column = [cells[index] if index < len(cells) else "" for cells in data_rows]
        if any(map(_is_sample, set(column))):
            continue
        # A label that changes from row to row probably names the channel of each value. Such a table is refused later.
        if 2 * sum(above != below for above, below in pairwise(column)) > len(column):
            return lines, []
        if any(column) or index > last_numeric:
            dropped[index] = next(filter(None, column), "")
        else:
            blank.append(index - len(dropped))
    if described := [f"{index + 1} ({text[:20]!r})" for index, text in dropped.items() if text]:
        message = f"These columns of {path.name} contain text, and were left out: {list_ids(described)}."
        warn_about_file(message)

    def without_dropped(line: str, cells: list[str]) -> str:
        if len(cells) <= last_numeric or "=" in "".join(cells[index] for index in numeric):  # A title or a setting.
            return line
        return separator.join(_quote(cell, separator) for index, cell in enumerate(cells) if index not in dropped)

    return list(map(without_dropped, lines, rows)) if dropped else lines, blank


def _is_sample(cell: str) -> bool:
    """Return whether a cell is a number, or a spelled-out missing value such as NaN."""
    return bool(cell) and not _is_text(cell)


def _quote(cell: str, separator: str) -> str:
    return f'"{cell}"' if separator and separator in cell else cell


def _find_separator(path: Path, head: list[str], decimal: str | None) -> str:
    lines = [line[:_HEAD_CHARACTERS] for line in head if re.search(r"\d", line) and not _COMMENT.match(line)]
    data_lines = lines[len(lines) // 2 :]
    pairs = [re.fullmatch(r"\s*([-+]?\d+)(?:,([-+]?\d+)([eE][-+]?\d+)?)?\s*", line) for line in data_lines]
    if decimal is None and all(pairs) and (after_comma := [pair[2] for pair in pairs if pair and pair[2]]):
        # A line such as "12,5" may be two channels of integers, or one channel with a decimal comma.
        has_two_names = any(re.fullmatch(r"[^,]*[^\W\d].*,.*[^\W\d].*|0,1", line) for line in head[: -len(data_lines)])
        if len(after_comma) < len(pairs) or any(re.match(r"0\d", digits) for digits in after_comma):
            return NO_SEPARATOR
        if not has_two_names and not any(digits.startswith("-") for digits in after_comma):
            raise ReadError(
                f"Cannot tell whether {data_lines[0]!r} in {path} is one number or two. {_decimal_advice()}"
            )
    separator = find_separator(path, data_lines, decimal or ".", None) if data_lines else NO_SEPARATOR
    return NO_SEPARATOR if separator == decimal and '"' not in data_lines[0] else separator


def _transposed(path: Path, lines: list[str], separator: str) -> tuple[list[str], list[str]]:
    """Turn each channel's row into a column. Return the lines without samples, and the transposed lines."""
    notes, rows = [], []
    for line in lines:
        cells = split_line(line, separator)
        # A channel's row may start with its name. A setting such as "fs,30000" has only one number.
        first = cells[:20]
        is_channel = sum(bool(cell) and not _is_text(cell) for cell in first) > max(1, len(first) / 2)
        if is_channel and not _COMMENT.match(line):
            rows.append([_quote(cell, separator) for cell in cells])
        else:
            notes.append(line)
    if len(lengths := sorted(set(map(len, rows)))) > 1:
        raise ReadError(f"The rows of {path} have from {lengths[0]} to {lengths[-1]} numbers, so they are not traces.")
    return notes, [separator.join(column) for column in zip(*rows, strict=True)]


def _first_data_line(path: Path, head: list[str], separator: str) -> int:
    """Return the index of the first line below the titles and the header."""
    for index, line in enumerate(head):
        cells = split_line(line, separator)
        if _is_row_of_numbers(cells) or line == '""' or (line.startswith("#") and not _COMMENT.match(line)):
            return index + _is_numbered_header(cells)
    # No line is left to show if all of them were taken for notes.
    last_line = next(filter(str.strip, reversed(head)), "")
    example = f", but lines such as {last_line[:60]!r}" if last_line else ""
    raise ReadError(
        f"{path} has no row of numbers alone near its start{example}. If it contains traces, save a table that has "
        "only times and samples."
    )


def _is_row_of_numbers(cells: list[str]) -> bool:
    return any(cells) and cells != ["-"] and not any(map(_is_text, cells))


def _is_text(cell: str) -> bool:
    return is_word(cell) and cell.lower().lstrip("+-") != "inf"


def _is_numbered_header(cells: list[str]) -> bool:
    """Recognise the column names 0, 1, 2 or 1, 2, 3 of pandas and spreadsheets, optionally after an empty cell."""
    names = cells if cells[0] else cells[1:]
    is_counting = any(names == [str(first + step) for step in range(len(names))] for first in (0, 1))
    return is_counting and len(cells) > (2 if cells[0] else 1)


def _parse_quickly(lines: list[str], separator: str, decimal: str) -> np.ndarray | None:
    """Parse a table with complete rows and plainly written numbers. Return None for any other table."""
    if decimal == ",":
        if separator == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    if separator and lines and lines[0].endswith(separator):
        lines = [line.removesuffix(separator) for line in lines]
    delimiter = {WHITESPACE: None, NO_SEPARATOR: "\t"}.get(separator, separator)
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # NumPy warns about a table without rows.
        return np.loadtxt(lines, delimiter=delimiter, quotechar='"', comments=None, ndmin=2)
    return None


def _parse_by_cell(
    path: Path, lines: list[str], separator: str, decimal: str, line_label: str, first_number: int
) -> np.ndarray:
    """Parse numbers in any spelling, and empty cells. Raise at the first line that is not a sample."""
    while not lines[-1].strip(f' "{separator}'):
        lines = lines[:-1]
    width = statistics.mode(len(split_line(line, separator)) for line in lines[:_HEAD_LINES] if line.strip())
    values, num_rows = np.full((len(lines), width), np.nan), 0
    for number, line in enumerate(lines, first_number):
        if not line.strip() or _COMMENT.match(line):
            continue
        cells = split_line(line, separator)
        # Empty cells at the end of a row keep their separators. Spaces cannot show which cell is empty.
        is_short = len(cells) < width and (separator == WHITESPACE or line.count(separator) < width - 1)
        if is_short or len(cells) > width:
            raise ReadError(
                f"{line_label} {number} of {path} has {len(cells)} cells, and others have {width}: {line[:60]!r}."
            )
        numbers = values[num_rows, : len(cells)] = parse_numbers(cells, decimal)
        for index in np.flatnonzero(np.isnan(numbers)):
            if cells[index].lower() not in MISSING:
                raise ReadError(
                    f"{line_label} {number} of {path} contains {cells[index][:60]!r}, which is not a number like the "
                    "others. Correct or remove it. To skip lines at the top of the file, pass their number, as in "
                    f"{reader_option('skip_rows', 2)}."
                )
        num_rows += 1
    return values[:num_rows]


def _check_header_has_no_samples(path: Path, above: list[str], separator: str, width: int) -> None:
    """Raise if a mistyped first row of samples was taken for a header. One header row may number the channels."""
    rows = [(line, split_line(line, separator)) for line in above if not (_COMMENT.match(line) or "=" in line)]
    numbers = [(line, list(filter(is_number, cells))) for line, cells in rows if len(cells) == width]
    # In a narrow table, a setting such as "gain,1000" has the width of a sample.
    mixed = [(line, cells) for line, cells in numbers if len(cells) >= 2 or (cells and line.startswith(cells[0]))]
    for index, (line, cells) in enumerate(mixed):
        if index or not all(cell.isdigit() for cell in cells):
            raise ReadError(f"The row {line[:60]!r} of {path} is neither names nor numbers. Correct or remove it.")
