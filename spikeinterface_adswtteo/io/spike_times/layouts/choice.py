"""Choosing the layout of a table, unless the user has specified it.

- A table has a row per unit if its rows are spike trains (see `are_spike_trains`) and no header names its columns.
- It has a row per spike if one column is named as times, or if all the other columns could be labels.
- It has a column per unit if its columns are spike trains.

A table that fits none of these, or both of the last two, is refused.
"""

import re
from dataclasses import replace

from ...errors import ReadError
from ..cells import columns_of, rows_of
from ..columns import (
    ROW_NUMBER,
    Column,
    is_measure_name,
    is_time_name,
    is_unit_heading,
    name_stem,
    time_unit_of,
    unit_rank,
)
from ..lines import SpikeText, split_text
from ..numbers import is_word
from ..request import RawSpikes, Request, layout_advice
from .binary_trains import spikes_from_binned_columns
from .per_spike import ambiguous_layout_error, could_be_labels, find_time_column, read_row_per_spike
from .per_unit import MAX_UNITS, are_spike_trains, is_ascending, read_trains, split_off_unit_ids

_NUMBER_IN_NAME = re.compile(r"^\d+$|\d[.,]\d")
_FEW_SPIKES = 8  # This few spikes may be in ascending order by chance.


def spikes_from_text(request: Request, content: str, separator: str | None = None) -> RawSpikes:
    """Read a text file in the layout that the user specified, or else in the inferred one."""
    text = split_text(request, content, separator)
    del content
    spikes = _spikes_from_rows(request, text) if _may_have_row_per_unit(request, text) else None
    if spikes is None and text.width > MAX_UNITS:
        raise ReadError(
            f"The rows of {request.path} are too long to be single spikes, and do not look like spike trains. "
            f"{layout_advice()}"
        )
    spikes = spikes or spikes_from_columns(request, columns_of(request, text), has_names=bool(text.head.names))
    _check_header(request, text, spikes)
    is_stated = text.time_unit is not None and not time_unit_of(spikes.name)
    return replace(spikes, name=f"{spikes.name} ({text.time_unit})") if is_stated else spikes


def _check_header(request: Request, text: SpikeText, spikes: RawSpikes) -> None:
    """Warn if the header could be a spike, if the first spike could be a header, or if the layout is a guess."""
    header, name = text.head.names, request.path.name
    has_words = any(is_word(cell) and cell != ROW_NUMBER for cell in header)
    if has_words and any(map(_NUMBER_IN_NAME.search, header)) and header[1:3] != ["0", "1"]:
        message = f"Line {text.head.name_lines[0]} of {name} has numbers, but stands where the header would."
        if len(header) > 1 and spikes.name in header and not (is_time_name(spikes.name) or text.head.word_columns):
            raise ReadError(f"{message} Correct or remove it.")
        request.warnings.append(message)
    if spikes.name and not header and re.match(r"0([,;\t ]1)?\n", text.body):
        request.warnings.append(f"The first row of {name} was taken for a spike. If it is pandas' header, remove it.")
    if spikes.times.size <= _FEW_SPIKES and not (has_words or request.layout or request.time_column):
        request.warnings.append(f"{name} has no header, and too few spikes to be sure of its layout. {layout_advice()}")


def spikes_from_columns(request: Request, columns: list[Column], *, has_names: bool) -> RawSpikes:
    """Read a row per spike or a column per unit."""
    filled = [column for column in columns if column.numbers.size or column.error]
    if spikes := spikes_from_binned_columns(request, filled):
        return spikes
    names_a_column = request.time_column or (request.unit_column and not request.is_one_unit)
    if request.layout == "row_per_spike" or (names_a_column and not request.layout):
        return read_row_per_spike(request, filled)

    # A column without numbers is a unit without spikes, unless it is meant for notes.
    trains = [column for column in columns if column.numbers.size or not is_measure_name(column.name)]
    messages = []
    if len(trains) > 1 and trains[0].is_row_number and unit_rank(trains[0].name) is None:
        trains, messages = trains[1:], [f"The first column of {request.path.name} counts the rows, and was left out."]
    elif not has_names:
        trains, messages = split_off_unit_ids(request, trains)
        has_names = trains[0].values.size < columns[0].values.size
    if not request.layout:
        times = find_time_column(request, filled)
        are_alike = all(name_stem(train.name) == name_stem(trains[0].name) != "" for train in trains)
        fits = are_spike_trains(trains, are_named=has_names, allow_fixed_order=are_alike)
        if times and (not fits or _is_clearly_row_per_spike(times, filled)):
            return read_row_per_spike(request, filled)
        if times or not fits:
            raise ambiguous_layout_error(request, filled)
    request.warnings.extend(messages)
    return read_trains(request, trains)


def _is_clearly_row_per_spike(times: Column, columns: list[Column]) -> bool:
    """Rule out that the column of times is one unit among others.

    A unit may be called "time". It would not be called "spike time", and would not stand beside labels or measurements.
    """
    others = [column for column in columns if column is not times]
    counts = [column.numbers.size for column in columns]
    has_few_missing = 0 < max(counts) - min(counts) <= 1 + max(counts) // 20
    are_measures = has_few_missing or all(is_measure_name(column.name) for column in others)
    return are_measures or "spike" in times.name.lower() or any(could_be_labels(column, times) for column in others)


def _may_have_row_per_unit(request: Request, text: SpikeText) -> bool:
    """Decide from the shape, the header and the first row alone, so that a long table is not parsed twice."""
    names, num_lines = text.head.names, text.body.count("\n")
    if request.layout or request.time_column or text.width <= 2 or num_lines > MAX_UNITS:
        return request.layout == "row_per_unit"
    if len(names) == text.width:  # A header as wide as the rows must number the spikes, as in "unit,t1,t2".
        has_heading = is_unit_heading(names[0]) or names[0] in (ROW_NUMBER, "0") or 0 in text.head.word_columns
        if not has_heading or len(set(map(name_stem, names[1:]))) > 1 or unit_rank(names[1]) is not None:
            return False
    first = next(rows_of(request, text)).values
    return num_lines < 10 * text.width or is_ascending(Column("", first[1:]))


def _spikes_from_rows(request: Request, text: SpikeText) -> RawSpikes | None:
    """Read a row per unit. Return None if the rows are not trains."""
    rows, heading = list(rows_of(request, text)), "".join(text.head.names[:1])
    words = [row.name for row in rows if is_word(row.name)]
    are_named = bool(words) or is_unit_heading(heading) or request.unit_column in ("0", heading)
    messages: list[str] = []
    if are_named or heading == ROW_NUMBER:
        trains = [replace(row, name=row.name.rstrip(":"), values=row.values[1:]) for row in rows]
    else:
        trains, messages = split_off_unit_ids(
            request, [replace(row, name=str(index)) for index, row in enumerate(rows)]
        )
    if len(rows) < text.width and (spikes := spikes_from_binned_columns(request, trains)):
        return spikes
    is_one_train = len(rows) == 1 and trains[0].values.size > 2
    is_distinct = len({train.name for train in trains}) == len(trains)
    fits = is_distinct and are_spike_trains(trains, are_named=are_named, allow_fixed_order=2 * len(rows) <= text.width)
    if not (request.layout or is_one_train or fits):
        return None
    if words and 2 * sum(not row.name or row.values[0] % 1 > 0 for row in rows) >= len(rows):
        raise ReadError(f"A row of {request.path} starts with {words[0]!r}. All must start with a time, or a unit.")
    request.warnings.extend(messages)
    return read_trains(request, trains, " ".join(text.head.names[-1:]))
