"""Finding the table of samples in a text file. A number is read, or named in an error."""

import re
import statistics
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import ReadError
from ...spike_times.numbers import MISSING, decimal_mark, is_number, is_word, parse_numbers
from ...spike_times.separators import NO_SEPARATOR, WHITESPACE, find_separator, split_line
from ...text import read_text

# The layout is judged by the start of the first lines. Instruments write up to a few dozen lines of settings.
_HEAD_LINES, _HEAD_CHARACTERS = 400, 2000
_STATE_DECIMAL = "State the decimal mark: reader_kwargs={'decimal': ','} or reader_kwargs={'decimal': '.'}."
# Not a spreadsheet's #N/A or #DIV/0!, which stands for a sample.
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")


def read_numbers(
    path: Path, time_axis: int | None, decimal: str | None, skip_rows: int
) -> tuple[np.ndarray, list[str], str]:
    """Return the numbers as (samples, columns), the titles and headers above them, and the separator."""
    lines = read_text(path).rstrip().split("\n")
    notes: list[str] = []
    lines = lines[skip_rows:]
    separator = _find_separator(path, lines[:_HEAD_LINES], decimal)
    place, first_number = "Line", skip_rows + 1
    if time_axis == 1 or (time_axis is None and lines and len(split_line(lines[-1], separator)) > len(lines)):
        notes, lines = _transposed(path, lines, separator)
        place, first_number = "Column", 1

    start = _first_sample(path, lines[:_HEAD_LINES], separator)
    above, lines = [line for line in lines[:start] if line.strip(" \t,;")], lines[start:]

    first_cells = (cell for line in lines[:_HEAD_LINES] for cell in split_line(line, separator))
    decimal = decimal or decimal_mark(first_cells, None)
    if decimal is None:
        raise ReadError(f"The commas in the numbers of {path} may mark decimals or thousands. {_STATE_DECIMAL}")
    values = _parse_quickly(lines, separator, decimal)
    if values is None:
        values = _parse_by_cell(path, lines, separator, decimal, place, first_number + start)
    if len(values) < 2:
        raise ReadError(
            f"{path} holds a single sample. If each row is a channel, state reader_kwargs={{'time_axis': 1}}."
        )
    if num_missing := int(np.isnan(values).sum()):
        warnings.warn(f"{num_missing:,} cells of {path.name} are empty or NaN, and are read as NaN.", stacklevel=2)
    _check_are_not_samples(path, above, separator, values.shape[1])
    return values, notes + above, separator


def _find_separator(path: Path, head: list[str], decimal: str | None) -> str:
    lines = [line[:_HEAD_CHARACTERS] for line in head if re.search(r"\d", line) and not _COMMENT.match(line)]
    late = lines[len(lines) // 2 :]
    pairs = [re.fullmatch(r"\s*([-+]?\d+)(?:,([-+]?\d+)([eE][-+]?\d+)?)?\s*", line) for line in late]
    if decimal is None and all(pairs) and (seconds := [pair[2] for pair in pairs if pair and pair[2]]):
        # Lines such as "12,5" are two channels of whole numbers, or one with a decimal comma.
        has_two_names = any(re.fullmatch(r"[^,]*[^\W\d].*,.*[^\W\d].*|0,1", line) for line in head[: -len(late)])
        if len(seconds) < len(pairs) or any(re.match(r"0\d", one) for one in seconds):
            return NO_SEPARATOR
        if not has_two_names and not any(one.startswith("-") for one in seconds):
            raise ReadError(f"Cannot tell whether {late[0]!r} in {path} is one number or two. {_STATE_DECIMAL}")
    separator = find_separator(path, late, decimal or ".", None) if late else NO_SEPARATOR
    return NO_SEPARATOR if separator == decimal and '"' not in late[0] else separator


def _transposed(path: Path, lines: list[str], separator: str) -> tuple[list[str], list[str]]:
    """Return the lines that hold no samples, and the others with a row for each channel turned into a column."""
    notes, rows = [], []
    for line in lines:
        cells = split_line(line, separator)
        # A channel's name may lead its row, while a setting such as "fs,30000" has one number.
        first = cells[:20]
        is_channel = sum(bool(cell) and not _is_text(cell) for cell in first) > max(1, len(first) / 2)
        if is_channel and not _COMMENT.match(line):
            rows.append([f'"{cell}"' if separator and separator in cell else cell for cell in cells])
        else:
            notes.append(line)
    if len(lengths := sorted(set(map(len, rows)))) > 1:
        raise ReadError(f"The rows of {path} hold from {lengths[0]} to {lengths[-1]} numbers, so they are not traces.")
    return notes, [separator.join(column) for column in zip(*rows, strict=True)]


def _first_sample(path: Path, head: list[str], separator: str) -> int:
    """Return the index of the first line under the titles and the header."""
    cells = [""]
    for index, line in enumerate(head):
        cells = split_line(line, separator)
        if _is_numbers(cells) or line == '""' or (line.startswith("#") and not _COMMENT.match(line)):
            return index + _numbers_the_columns(cells)
    raise ReadError(
        f"{path} has no row of numbers alone near its start: it holds text such as "
        f"{next(filter(_is_text, cells), '')[:60]!r}. Traces need a table with nothing but times and samples."
    )


def _is_numbers(cells: list[str]) -> bool:
    return any(cells) and cells != ["-"] and not any(map(_is_text, cells))


def _is_text(cell: str) -> bool:
    return is_word(cell) and cell.lower().lstrip("+-") != "inf"


def _numbers_the_columns(cells: list[str]) -> bool:
    """pandas and spreadsheets name columns 0, 1, 2 or 1, 2, 3, perhaps after an empty corner."""
    names = cells if cells[0] else cells[1:]
    is_counting = any(names == [str(first + step) for step in range(len(names))] for first in (0, 1))
    return is_counting and len(cells) > (2 if cells[0] else 1)


def _parse_quickly(lines: list[str], separator: str, decimal: str) -> np.ndarray | None:
    """Parse a table whose rows are whole and whose numbers are plain. Return None for any other."""
    if decimal == ",":
        if separator == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    if separator and lines and lines[0].endswith(separator):
        lines = [line.removesuffix(separator) for line in lines]
    delimiter = {WHITESPACE: None, NO_SEPARATOR: "\t"}.get(separator, separator)
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # it warns of a table without rows
        return np.loadtxt(lines, delimiter=delimiter, quotechar='"', comments=None, ndmin=2)
    return None


def _parse_by_cell(
    path: Path, lines: list[str], separator: str, decimal: str, place: str, first_number: int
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
        # Empty cells at the end of a row still have their separators. Between spaces, nothing shows which is empty.
        is_short = len(cells) < width and (separator == WHITESPACE or line.count(separator) < width - 1)
        if is_short or len(cells) > width:
            raise ReadError(
                f"{place} {number} of {path} has {len(cells)} cells, and others have {width}: {line[:60]!r}."
            )
        numbers = values[num_rows, : len(cells)] = parse_numbers(cells, decimal)
        for index in np.flatnonzero(np.isnan(numbers)):
            if cells[index].lower() not in MISSING:
                raise ReadError(
                    f"{place} {number} of {path} holds {cells[index][:60]!r}, which is not a number like the others. "
                    "Correct or remove it. Lines at the top are passed over with reader_kwargs={'skip_rows': N}."
                )
        num_rows += 1
    return values[:num_rows]


def _check_are_not_samples(path: Path, above: list[str], separator: str, width: int) -> None:
    """A first sample with a fault in it must not pass for a header. One header may number its channels."""
    rows = [(line, split_line(line, separator)) for line in above if not (_COMMENT.match(line) or "=" in line)]
    numbers = [(line, list(filter(is_number, cells))) for line, cells in rows if len(cells) == width]
    # In a narrow table, a setting such as "gain,1000" has the width of a sample.
    mixed = [(line, cells) for line, cells in numbers if len(cells) >= 2 or (cells and line.startswith(cells[0]))]
    for index, (line, cells) in enumerate(mixed):
        if index or not all(cell.isdigit() for cell in cells):
            raise ReadError(f"The row {line[:60]!r} of {path} is neither names nor numbers. Correct or remove it.")
