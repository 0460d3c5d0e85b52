"""Finding the columns of times, units and segments in a table with a row for each spike."""

import numpy as np
import pandas as pd

from ...._core.units import list_ids
from ...._core.wording import option
from ...errors import ReadError, argument
from ..columns import (
    MAX_LIKELY_UNIT_ID,
    Column,
    has_word,
    ids_from,
    is_measure_name,
    is_time_name,
    is_unit_heading,
    time_unit_of,
    unit_rank,
    words_of,
)
from ..request import RawSpikes, Request, layout_advice

_MAX_SEGMENTS = 100_000
_SAMPLED_ROWS = 5000  # This is enough for the ids of a thousand units to repeat.
_GROUP_WORDS = r"tetrode|tt|trode|shank|probe|group"
_CHANNEL_WORDS = r"(channel|chan|ch|electrode|elec)(s|id)?"


def read_row_per_spike(request: Request, columns: list[Column]) -> RawSpikes:
    """Choose the columns, and note any other numeric columns in a warning."""
    path, labels = request.path, []
    if request.unit_column is not None and not request.is_one_unit:
        is_whole_name = any(column.name == request.unit_column for column in columns)
        names = [request.unit_column] if is_whole_name else request.unit_column.split(",")
        labels = [_find_column(request, columns, "unit_column", name) for name in names]
    if request.time_column is not None:
        times = _find_column(request, columns, "time_column", request.time_column)
    elif found := find_time_column(request, _without(columns, *labels)):
        times = found
        if is_unit_heading(times.name) and 2 * len(pd.unique(times.numbers)) <= times.numbers.size > 0:
            raise ReadError(f"{path} contains no spike times. The numbers under {times.name!r} look like unit ids.")
    else:
        raise ambiguous_layout_error(request, columns)
    if times.error is not None:
        raise ReadError(times.error)

    same_length = [column for column in _without(columns, times) if len(column.values) == len(times.values)]
    if request.unit_column is None and (units := _pick_units(request, same_length, times)):
        labels = [*_grouping_columns(request, _without(same_length, units), units), units]
    if wrong := _without(labels, *same_length):
        raise ReadError(f"{path} has {len(times.values)} times in {times.name!r} but {len(wrong[0].values)} units.")
    segments = next((column for column in same_length if _is_segment(column)), None)
    if unused := [column.name for column in _without(columns, times, segments, *labels) if column.numbers.size]:
        request.note_left_out(
            f"the numbers under {list_ids(map(repr, unused))}. The times are those under {times.name!r}"
        )

    is_timed = np.isfinite(times.values)
    rows = slice(None) if is_timed.all() else is_timed
    if not is_timed.all():
        request.warnings.append(f"{np.sum(~is_timed)} spikes in {path.name} have no time, and were left out.")
    unit_indices, unit_ids = (
        _units_of(request, labels, rows) if labels else (np.zeros(is_timed.sum(), int), np.zeros(1, int))
    )
    segment_indices = None if segments is None else _segment_indices(request, segments.values[rows])
    return RawSpikes(times.name, times.values[rows], unit_indices, unit_ids, segment_indices)


def _without(columns: list[Column], *others: Column | None) -> list[Column]:
    return [column for column in columns if not any(column is other for other in others)]


def _listing(columns: list[Column]) -> str:
    return list_ids((column.name for column in columns), limit=20)


def _is_segment(column: Column) -> bool:
    return words_of(column.name) == ["segment", "index"]


def _find_column(request: Request, columns: list[Column], argument_name: str, wanted: str) -> Column:
    for column in columns:
        if wanted.strip().casefold() in (column.name.casefold(), column.name.casefold().lstrip("#%")):
            return column
    if wanted.strip().isdecimal() and int(wanted) < len(columns):
        return columns[int(wanted)]
    raise ReadError(
        f"{request.path} has no column called {wanted!r}. Specify {argument(argument_name)} as one of: "
        f"{_listing(columns)}."
    )


def find_time_column(request: Request, columns: list[Column]) -> Column | None:
    """Return the only column that is named as times, or else the only one that all the others could be labels of."""
    numeric = [column for column in columns if column.is_numeric and (column.numbers.size or column.error)]
    if candidates := [column for column in numeric if is_time_name(column.name)]:
        # Columns in different units of time describe the same spikes. Samples are preferred, because they are exact.
        for unit in (request.time_unit, "samples"):
            candidates = [column for column in candidates if unit and time_unit_of(column.name) == unit] or candidates
        candidates = [column for column in candidates if "spike" in column.name.lower()] or candidates
    else:
        numeric = [column for column in numeric if not (column.is_row_number or _is_segment(column))] or numeric
        numeric = [column for column in numeric if not is_unit_heading(column.name)] or numeric
        named = [column for column in numeric if not column.name.isdecimal() and unit_rank(column.name) is None]
        candidates = named or [
            column
            for column in numeric
            if all(could_be_labels(other, column) for other in numeric if other is not column)
        ]
        if len(named) == 1 and not all(could_be_labels(other, *named) for other in _without(numeric, *named)):
            return None  # The table may have a column for each unit.
    return candidates[0] if len(candidates) == 1 else None


def could_be_labels(labels: Column, times: Column) -> bool:
    """Return whether a column could label the spikes in ``times``: it has text, or repeated or small integers."""
    if not labels.is_numeric or labels.is_row_number:
        return True
    numbers, spike_times = (column.train[:: len(column.values) // _SAMPLED_ROWS + 1] for column in (labels, times))
    ids = pd.unique(numbers)
    is_repeated = len(ids) < min(0.9 * len(numbers), len(pd.unique(spike_times)))
    limit = np.inf if np.any(spike_times % 1) else min(MAX_LIKELY_UNIT_ID, spike_times.max(initial=0) / 3)
    return not np.any(ids % 1) and (is_repeated or ids.max(initial=0) < limit)


def ambiguous_layout_error(request: Request, columns: list[Column]) -> ReadError:
    """Return the error for a table whose times were not found, or that fits two layouts."""
    if not (numeric := [column for column in columns if column.is_numeric]):
        return ReadError(
            " ".join([f"{request.path} contains no spike times.", *(str(column.error) for column in columns[-1:])])
        )
    return ReadError(
        f"Cannot tell where the times are in {request.path}. {layout_advice()} If each row is a spike, specify "
        f"{argument('time_column')} as one of: {_listing(numeric)}."
    )


def _pick_units(request: Request, columns: list[Column], times: Column) -> Column | None:
    ranked = [(rank, column) for column in columns if (rank := unit_rank(column.name)) is not None]
    # A bare "id" that counts the rows numbers the spikes.
    ranked = [(rank, column) for rank, column in ranked if rank != unit_rank("id") or not column.is_row_number]
    if ranked:
        candidates = [column for rank, column in ranked if rank == min(rank for rank, _ in ranked)]
    else:
        others = [
            column
            for column in columns
            if not (column.is_row_number or _is_segment(column) or is_time_name(column.name))
        ]
        candidates = [
            column for column in others if not is_measure_name(column.name) and could_be_labels(column, times)
        ]
        candidates = [column for column in candidates if column.name.isdecimal() or len(_factorize(column)[1]) > 1]
        if len(candidates) == 1 and not candidates[0].name.isdecimal():
            raise ReadError(
                f"Cannot tell whether {candidates[0].name!r} in {request.path} contains the units. Pass "
                f"{option('unit_column', candidates[0].name)}, or {option('unit_column', 'none')} for a single unit."
            )
    if len(candidates) > 1:
        raise ReadError(
            f"Cannot tell where the units are in {request.path}. Specify {argument('unit_column')} as one of: "
            f"{_listing(candidates)}, none."
        )
    ids = candidates[0].values[:1000] if candidates and candidates[0].error is None else np.empty(0)
    if (
        0 < len(ids) == len(set(ids))
        and np.mean((ids >= MAX_LIKELY_UNIT_ID) | (ids % 1 > 0)) > 0.5
        and not request.layout
    ):
        message = f"The units under {candidates[0].name!r} in {request.path} look like times. {layout_advice()}"
        if np.any(ids % 1) or not (is_unit_heading(candidates[0].name) or np.any(times.numbers % 1)):
            raise ReadError(message)
        request.warnings.append(message)
    return candidates[0] if candidates else None


def _grouping_columns(request: Request, columns: list[Column], units: Column) -> list[Column]:
    """Return the columns, such as a tetrode's number, within which the unit numbers restart."""
    found = []
    for column in columns:
        is_group = has_word(column.name, _GROUP_WORDS)
        if has_word(column.name, "peak|max|best|main") or not (is_group or has_word(column.name, _CHANNEL_WORDS)):
            continue
        (codes, groups), (unit_codes, unit_ids) = _factorize(column), _factorize(units)
        pairs = pd.unique((codes * len(unit_ids) + unit_codes)[(codes >= 0) & (unit_codes >= 0)])
        # A channel column may instead say where each spike peaked. If units are numbered within channels, one of the
        # first two unit numbers occurs on most channels.
        max_groups_per_unit = max(np.sum(pairs % max(len(unit_ids), 1) == first) for first in (0, 1))
        if len(pairs) > len(unit_ids) and (is_group or 2 * max_groups_per_unit > len(groups)):
            found.append(column)
    if found:
        request.warnings.append(
            f"The units of {request.path.name} are numbered within each {_listing(found)}, so they get ids such as "
            f"2#1. If a number means the same unit everywhere, pass {option('unit_column', units.name)}."
        )
    return found


def _factorize(column: Column, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's index into the sorted labels (-1 for a row without a label), and the sorted labels."""
    codes, numbers = pd.factorize(column.values[rows], sort=True)
    if column.error is None and np.all((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers))):
        return codes, numbers.astype(np.int64)
    if column.cells is not None:
        codes, numbers = pd.factorize(column.cells[rows])
    labels, label_indices = np.unique(ids_from([str(number) for number in numbers]), return_inverse=True)
    return np.append(label_indices, -1)[codes], labels


def _units_of(request: Request, labels: list[Column], rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    for column in labels:
        codes, names = _factorize(column, rows)
        if num_missing := np.sum(codes < 0):
            raise ReadError(
                f"{num_missing} spikes in {request.path} have no unit under {column.name!r}. Fill those in, or pass "
                f"{option('unit_column', 'none')}."
            )
        if column is labels[0]:
            indices, ids = codes, names
        else:
            indices, pairs = pd.factorize(indices * len(names) + codes, sort=True)
            ids = np.array([f"{ids[pair // len(names)]}#{names[pair % len(names)]}" for pair in pairs])
    return indices, ids


def _segment_indices(request: Request, values: np.ndarray) -> np.ndarray:
    if not np.all((values % 1 == 0) & (values >= 0) & (values < _MAX_SEGMENTS)):
        raise ReadError(f"The segment indices in {request.path} must be whole numbers from 0 to {_MAX_SEGMENTS - 1}.")
    return values.astype(np.int64)
