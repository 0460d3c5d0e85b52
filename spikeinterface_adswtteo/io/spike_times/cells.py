"""Parsing the cells of a text file into columns or rows. A cell that is not a number is recorded as an error."""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.wording import option
from ..errors import ReadError
from .columns import Column, is_unit_heading
from .lines import SpikeText, first_lines
from .numbers import MISSING, decimal_mark, parse_numbers
from .request import Request, layout_advice
from .separators import NO_SEPARATOR, WHITESPACE, split_line

_MISSING_SPELLINGS = ["NaN", *MISSING, *map(str.upper, MISSING), *map(str.title, MISSING)]
_ONLY_NAN = re.compile(r"^ *(nan|#?n/?a|-?inf) *$", re.IGNORECASE | re.MULTILINE)


def rows_of(request: Request, text: SpikeText) -> Iterator[Column]:
    """Yield each row, named by its first cell.

    A DataFrame is not used, because it would pad every row to the length of the longest, which may be a million cells.
    """
    for number, line in enumerate(text.body.split("\n"), text.head.first_line):
        first, *cells = split_line(line, text.separator) or [""]
        if first or cells:
            rest = _parse(request, text, cells, np.full(len(cells), number))
            yield Column(first, np.append(parse_numbers([first], text.decimal), rest.values), error=rest.error)


def columns_of(request: Request, text: SpikeText) -> list[Column]:
    """Return the columns that have a name or a cell, without the blank rows."""
    header, frame = text.head.names, _read_csv(request, text, text.head.word_columns)
    header = [*header, *[""] * (frame.shape[1] - len(header))]
    names = [name or str(index) for index, name in enumerate(header)]
    # These columns are read again as text: unit ids such as 1.10, and columns that pandas could not parse.
    stated = (request.unit_column or "").split(",")
    labels = [index for index, name in enumerate(names) if is_unit_heading(name) or {name, str(index)} & set(stated)]
    as_text = {index for index in labels if frame[index].dtype.kind == "f" and (frame[index] % 1).any()}
    as_text |= {index for index in frame if frame[index].dtype.kind not in "iuf"}
    if as_text - text.head.word_columns:
        frame = _read_csv(request, text, as_text)

    is_filled = frame.notna().to_numpy()
    rows = np.flatnonzero(is_filled.any(axis=1))
    if len(rows) < len(frame) and text.width == 1 and (num_blank := len(_ONLY_NAN.findall(text.body))):
        request.warnings.append(f"{num_blank} spikes in {request.path.name} have no time, and were left out.")
    columns, line_numbers = [], rows + text.head.first_line
    for index in np.flatnonzero(is_filled.any(axis=0) | np.array(header, bool)):
        cells = frame[index] if len(rows) == len(frame) else frame[index].iloc[rows]
        if index >= (len(text.head.names) or text.width) and cells.isna().any():
            raise _long_line_error(request, line_numbers[np.argmax(cells.notna())])
        if cells.dtype.kind in "iuf":
            columns.append(Column(names[index], cells.to_numpy(np.float64)))
        else:
            columns.append(replace(_text_column(request, text, cells, line_numbers), name=names[index]))
    num_cells = max((index + 1 for index, column in enumerate(columns) if column.numbers.size), default=0)
    if text.separator == WHITESPACE and not is_filled[rows, num_cells - 1].all():
        _check_no_gaps(request, text, num_cells)
    return columns


def _read_csv(request: Request, text: SpikeText, as_text: set[int]) -> pd.DataFrame:
    separator = {WHITESPACE: r"\s+", NO_SEPARATOR: "\x1f"}.get(text.separator, text.separator)
    width = max(text.width, *(line.count(separator) + 1 for line in first_lines(text.body).values()))
    if text.separator and text.body.count(text.separator) != (width - 1) * text.body.count("\n"):
        width += 1  # A spare column reveals rows that are too long, which pandas does not always report.
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(text.body.encode()),
                sep=separator,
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
            raise _long_line_error(request, int(line[1]) + text.head.first_line - 1) from error
        raise ReadError(f"A quotation mark in {request.path} is never closed.") from error


def _check_no_gaps(request: Request, text: SpikeText, num_cells: int) -> None:
    """Raise if a space-separated row has an empty cell, because the cells to its right would shift into it."""
    for number, line in enumerate(text.body.split("\n"), text.head.first_line):
        if re.search(r"(^|\s)\s\S", line) and len(split_line(line, WHITESPACE)) < num_cells:
            raise ReadError(f"Line {number} of {request.path} has gaps between spaces. Fill them with NaN.")


def _long_line_error(request: Request, line: object) -> ReadError:
    return ReadError(
        f"Line {line} of {request.path} has more cells than the others. Correct it, unless each row is a unit. "
        f"{layout_advice()}"
    )


def _text_column(request: Request, text: SpikeText, cells: pd.Series, line_numbers: np.ndarray) -> Column:
    """Parse a column that pandas left as text. Each distinct cell is parsed only once."""
    codes, spellings = pd.factorize(cells)
    trimmed = [spelling.strip() for spelling in spellings.tolist()]
    distinct_indices, distinct = pd.factorize(
        np.array([None if cell.lower() in MISSING else cell for cell in trimmed], object)
    )
    codes = np.append(distinct_indices, -1)[codes]
    if multiline := [cell for cell in distinct if "\n" in cell and re.search(r"\n[^\n]*\d[,;\t|]", cell)]:
        raise ReadError(f"The quotation mark before {multiline[0][:30]!r} in {request.path} is not closed on its line.")
    is_first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    parsed = _parse(request, text, distinct.tolist(), line_numbers[is_first])
    return Column("", np.append(parsed.values, np.nan)[codes], pd.Categorical.from_codes(codes, distinct), parsed.error)


def _parse(request: Request, text: SpikeText, cells: list[str], line_numbers: np.ndarray) -> Column:
    """Parse cells with the table's decimal mark, or with their own if most fail. Record the first failure."""
    mark, filled = text.decimal, [cell or "nan" for cell in cells]
    numbers = parse_numbers(filled, mark)
    if not request.decimal and 2 * np.isnan(numbers).sum() > len(cells) and (own_mark := decimal_mark(cells, None)):
        mark, numbers = own_mark, parse_numbers(filled, own_mark)
    unparsed = (int(index) for index in np.flatnonzero(np.isnan(numbers)) if cells[index].lower() not in MISSING)
    problem, index = "is not a number, or is not written like the others", next(unparsed, None)
    if mark is None and index is None:
        problem = (
            f"may have a decimal comma or a thousands separator. Pass {option('decimal', ',')} or "
            f"{option('decimal', '.')}"
        )
        index = next((index for index, cell in enumerate(cells) if "," in cell), None)
    if index is None:
        return Column("", numbers)
    return Column(
        "", numbers, error=f"{cells[index][:40]!r} on line {line_numbers[index]} of {request.path} {problem}."
    )
