"""Spike times in a text file, in any layout. pandas parses the numbers."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ..errors import ReadError
from .columns import ROW_NUMBER, Column, is_unit_heading, names_a_measure, stem_of, time_unit_of, unit_rank
from .headers import SAMPLED_CELLS
from .layouts.binary_trains import spikes_from_binned_columns
from .layouts.per_spike import spikes_from_rows
from .layouts.per_unit import (
    MAX_UNITS,
    has_column_per_unit,
    has_row_per_unit,
    spikes_from_columns,
    spikes_from_trains,
    start_with_ids,
)
from .lines import Text, divide
from .numbers import MISSING, decimal_mark, is_number, is_word, parse_numbers
from .request import LAYOUT_ADVICE, Request, Spikes
from .separators import NO_SEPARATOR, WHITESPACE, split_line

_MISSING_SPELLINGS = ["NaN", *MISSING, *map(str.upper, MISSING), *map(str.title, MISSING)]
_ONLY_NAN = re.compile(r"^ *(nan|#?n/?a|-?inf) *$", re.IGNORECASE | re.MULTILINE)


def spikes_from_text(request: Request, content: str, separator: str | None = None) -> Spikes:
    """Read a table in the stated layout, or else in the evident one."""
    text = divide(request, content, separator)
    del content
    sample = [_cells(line, text.separator) for line in text.sample]
    if _is_row_per_unit(request, text, sample):
        spikes = _from_rows(request, text)
    else:
        spikes = _from_columns(request, text, sample)
    is_stated = text.time_unit is not None and not time_unit_of(spikes.name)
    return replace(spikes, name=f"{spikes.name} ({text.time_unit})") if is_stated else spikes


def _cells(line: str, separator: str) -> list[str]:
    cells = split_line(line, separator)
    while len(cells) > 1 and cells[-1].lower() in MISSING:
        cells.pop()
    return cells


def _is_row_per_unit(request: Request, text: Text, sample: list[list[str]]) -> bool:
    if request.layout or request.time_column or text.head.word_columns - {0}:
        return request.layout == "row_per_unit"
    names, longest = text.head.names, max(map(len, sample))
    stems = set(map(stem_of, names[1:]))
    counts_spikes = len(stems) == 1 and len(names) > 2 and (stems == {""} or unit_rank(names[1]) is None)
    has_heading = bool(names) and (is_unit_heading(names[0]) or names[0] in (ROW_NUMBER, "0") or text.head.word_columns)
    if longest <= len(names) <= MAX_UNITS and not (counts_spikes and has_heading):
        return False
    rows = [parse_numbers(row[:SAMPLED_CELLS], text.decimal) for row in sample]
    has_ids = _has_ids(replace(request, warnings=[]), text, sample, rows)
    if has_ids and len({row[0] for row in sample}) < len(sample):
        return False
    is_labelled = len(names) >= longest and is_unit_heading(names[0]) if names else 0 in text.head.word_columns
    if has_ids and is_labelled and longest > 3 - bool(names):
        return True
    is_padded = any(len(row) <= line.count(text.separator) for row, line in zip(sample, text.sample, strict=True))
    lengths = [len(row) - has_ids for row in sample]
    return has_row_per_unit(request, [row[int(has_ids) :] for row in rows], lengths, is_padded=is_padded)


def _has_ids(request: Request, text: Text, rows: list[list[str]], numbers: Sequence[np.ndarray]) -> bool:
    """Tell whether each row starts with the name or the number of its unit."""
    heading = text.head.names[0] if text.head.names else ""
    is_stated = request.unit_column is not None and request.unit_column in ("0", heading)
    if is_stated or heading == ROW_NUMBER or is_unit_heading(heading) or any(is_word(row[0]) for row in rows):
        return True
    return start_with_ids(numbers, request)


def _from_rows(request: Request, text: Text) -> Spikes:
    """Go line by line: as a frame, these rows would be padded to a million columns."""
    names, trains = [], []
    for number, line in enumerate(text.body.split("\n"), text.head.first_line):
        name, *cells = _cells(line, text.separator) or [""]
        if name or cells:
            values, error = _numbers(request, text, cells, lambda _, number=number: number)  # type: ignore[misc]
            if error is not None:
                raise ReadError(error)
            names.append(name)
            trains.append(np.append(parse_numbers([name], text.decimal), values))
    has_names = any(map(is_word, names))
    ids = [name.rstrip(":") if has_names else str(index) for index, name in enumerate(names)]
    columns = [Column(one, train[has_names:]) for one, train in zip(ids, trains, strict=True)]
    if spikes := spikes_from_binned_columns(request, columns):
        return spikes
    title = " ".join(text.head.names[-1:])
    if not _has_ids(request, text, [[name] for name in names], trains):
        return spikes_from_trains(request, trains, ids, title)
    if "" in names or 2 * sum(train[0] % 1 > 0 for train in trains) > len(trains):
        odd = next(filter(is_word, names), "")
        raise ReadError(f"A row of {request.path} starts with {odd!r}. All must start with a time, or all with a unit.")
    return spikes_from_trains(request, [train[1:] for train in trains], ids if has_names else names, title)


def _from_columns(request: Request, text: Text, sample: list[list[str]]) -> Spikes:
    names = text.head.names
    columns, line_numbers = _parse(request, text, sample)
    filled = [column for column in columns if column.numbers.size or column.error]
    # Notes are no unit, and neither is an empty column of labels.
    columns = [
        one
        for one in columns
        if one.numbers.size or not (names_a_measure(one.name) or (is_unit_heading(one.name) and not one.error))
    ]
    has_header = bool(names)
    if spikes := spikes_from_binned_columns(request, columns):
        return spikes
    if has_column_per_unit(request, columns, has_header=has_header):
        # Between spaces, a column that has ended would take the times of the next.
        short = [line for line in text.body.split("\n") if text.separator == WHITESPACE and re.search("^ |  ", line)]
        if any(len(line.split()) < len(columns) for line in short if line.strip()):
            raise ReadError(f"{request.path} has gaps between spaces. Fill them with NaN, or save it with tabs.")
        return spikes_from_columns(request, columns, has_header=has_header)

    lengths = sorted(map(len, sample))
    if names and names[0] not in (ROW_NUMBER, "0") and (numbered := {*np.flatnonzero([*map(is_number, names)])}):
        if numbered - text.head.word_columns:
            raise ReadError(f"Line {text.head.name_lines[0]} of {request.path} is neither a header nor a spike.")
        request.leave_out(f"the title {' '.join(names)!r}")
        filled = [replace(column, name=str(index)) for index, column in enumerate(filled)]
    for column in filled:
        if column.name.isdecimal() and int(column.name) >= max(len(names), lengths[len(lengths) // 2]):
            is_filled = np.isfinite(column.values) if column.error is None else column.cells.codes >= 0
            raise ReadError(_too_long(request, line_numbers[np.argmax(is_filled)]))
    return spikes_from_rows(request, filled)


def _too_long(request: Request, line_number: object) -> str:
    return f"Line {line_number} of {request.path} has more cells than the others. If it is right: {LAYOUT_ADVICE}"


def _parse(request: Request, text: Text, sample: list[list[str]]) -> tuple[list[Column], np.ndarray]:
    """Return the columns that have a name or a cell, without the blank rows, and the line of each row."""
    names = text.head.names
    most_cells = max(len(split_line(f"{line}x", text.separator)) for line in text.sample)
    width = max(len(names), most_cells)
    if text.separator and text.body.count(text.separator) != (width - 1) * text.body.count("\n"):
        width += 1  # a spare column shows the rows that are too long, which pandas does not always report
    names = [name or str(index) for index, name in enumerate([*names, *[""] * width][:width])]
    frame = _read_csv(request, text, width, text.head.word_columns)
    # Units such as 1.10 need their spelling, and so does a column with a cell that pandas could not parse.
    stated = (request.unit_column or "").split(",")
    labels = [index for index, name in enumerate(names) if is_unit_heading(name) or {name, str(index)} & set(stated)]
    spelled = {index for index in frame if frame[index].dtype.kind not in "iuf"}
    spelled |= {index for index in labels if frame[index].dtype.kind == "f" and (frame[index] % 1).any()}
    if spelled - text.head.word_columns:
        frame = _read_csv(request, text, width, spelled)

    is_filled = frame.notna().to_numpy()
    rows = np.flatnonzero(is_filled.any(axis=1))
    if len(rows) < len(frame) and (num_blank := len(_ONLY_NAN.findall(text.body))) and most_cells == 1:
        request.warnings.append(f"{num_blank} spikes in {request.path.name} have no time, and were left out.")
    line_numbers = rows + text.head.first_line
    columns = []
    for index, name in enumerate(names):
        if not (is_filled[:, index].any() or "".join(text.head.names[index : index + 1])):
            continue
        cells = frame[index]
        cells = cells if len(rows) == len(cells) else cells.iloc[rows]
        if cells.dtype.kind in "iuf":
            columns.append(Column(name, cells.to_numpy(np.float64)))
        else:
            columns.append(_text_column(request, text, name, cells, line_numbers))
    return columns, line_numbers


def _read_csv(request: Request, text: Text, width: int, as_text: set[int]) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(text.body.encode()),
                sep={WHITESPACE: r"\s+", NO_SEPARATOR: "\x1f"}.get(text.separator, text.separator),
                header=None,
                names=range(width),
                dtype=dict.fromkeys(as_text, object),
                decimal=text.decimal or ".",
                na_values=_MISSING_SPELLINGS,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise ReadError(_too_long(request, int(line[1]) + text.head.first_line - 1)) from error
        raise ReadError(f"A quotation mark in {request.path} is never closed.") from error


def _text_column(request: Request, text: Text, name: str, cells: pd.Series, line_numbers: np.ndarray) -> Column:
    """Parse each different cell once."""
    codes, spellings = pd.factorize(cells)
    trimmed = [spelling.strip() for spelling in spellings.tolist()]
    places, distinct = pd.factorize(np.array([None if one.lower() in MISSING else one for one in trimmed], object))
    codes = np.append(places, -1)[codes]
    if swallowed := [one for one in distinct if "\n" in one and re.search(r"\n[^\n]*\d[,;\t|]", one)]:
        raise ReadError(f"The quotation mark before {swallowed[0][:30]!r} in {request.path} is not closed on its line.")
    numbers, error = _numbers(request, text, distinct.tolist(), lambda index: line_numbers[np.argmax(codes == index)])
    return Column(name, np.append(numbers, np.nan)[codes], pd.Categorical.from_codes(codes, distinct), error)


def _numbers(
    request: Request, text: Text, cells: list[str], line_of: Callable[[int], int]
) -> tuple[np.ndarray, str | None]:
    """Parse cells with the table's decimal mark, or else with their own, and word the error if any is no number."""
    errors = []
    for mark in chain([text.decimal], (decimal_mark(cells, request.time_unit) for _ in range(not request.decimal))):
        numbers = parse_numbers(cells, mark)
        unread = (int(index) for index in np.flatnonzero(np.isnan(numbers)) if cells[index].lower() not in MISSING)
        problem, index = "is not a number, or is not written like the others", next(unread, None)
        if mark is None and index is None:
            problem = "may have a decimal comma or thousands. State decimal=',' or decimal='.'"
            index = next((index for index, cell in enumerate(cells) if "," in cell), None)
        if index is None:
            return numbers, None
        errors.append((numbers, f"{cells[index][:40]!r} on line {line_of(index)} of {request.path} {problem}."))
    return errors[0]
