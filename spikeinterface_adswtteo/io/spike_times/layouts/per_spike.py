"""A table with a row for each spike: which columns hold the times, the units and the segments."""

import numpy as np
import pandas as pd

from ...._core.units import list_ids
from ...errors import ReadError
from ..columns import (
    MAX_ID,
    Column,
    has_word,
    ids_from,
    is_unit_heading,
    names_a_measure,
    names_a_time,
    time_unit_of,
    unit_rank,
    words_of,
)
from ..request import LAYOUT_ADVICE, Request, Spikes

_MAX_SEGMENTS = 100_000
_SAMPLED_ROWS = 5000  # enough for a thousand units to repeat
_GROUP_WORDS = r"tetrode|tt|trode|shank|probe|group"
_CHANNEL_WORDS = r"(channel|chan|ch|electrode|elec)(s|id)?"


def read_row_per_spike(request: Request, columns: list[Column]) -> Spikes:
    """Pick the columns, and name the numeric ones that are left over."""
    path, labels = request.path, []
    if request.unit_column is not None and not request.is_one_unit:
        is_whole_name = any(column.name == request.unit_column for column in columns)
        names = [request.unit_column] if is_whole_name else request.unit_column.split(",")
        labels = [_find(request, columns, "unit_column", name) for name in names]
    if request.time_column is not None:
        times = _find(request, columns, "time_column", request.time_column)
    elif found := find_times(request, _without(columns, *labels)):
        times = found
    else:
        raise refusal(request, columns)
    if times.error is not None:
        raise ReadError(times.error)

    beside = [column for column in _without(columns, times) if len(column.values) == len(times.values)]
    if request.unit_column is None and (units := _pick_units(request, beside, times)):
        labels = [*_numbering_columns(request, _without(beside, units), units), units]
    if wrong := _without(labels, *beside):
        raise ReadError(f"{path} has {len(times.values)} times in {times.name!r} but {len(wrong[0].values)} units.")
    segments = next((column for column in beside if _is_segment(column)), None)
    if unused := [one.name for one in _without(columns, times, segments, *labels) if one.numbers.size]:
        request.leave_out(f"the numbers under {list_ids(map(repr, unused))}. The times are those under {times.name!r}")

    is_timed = np.isfinite(times.values)
    rows = slice(None) if is_timed.all() else is_timed
    if not is_timed.all():
        request.warnings.append(f"{np.sum(~is_timed)} spikes in {path.name} have no time, and were left out.")
    unit_indices, unit_ids = (
        _units_of(request, labels, rows) if labels else (np.zeros(is_timed.sum(), int), np.zeros(1, int))
    )
    segment_indices = None if segments is None else _segment_indices(request, segments.values[rows])
    return Spikes(times.name, times.values[rows], unit_indices, unit_ids, segment_indices)


def _without(columns: list[Column], *others: Column | None) -> list[Column]:
    return [column for column in columns if not any(column is other for other in others)]


def _listing(columns: list[Column]) -> str:
    return list_ids((column.name for column in columns), limit=20)


def _is_segment(column: Column) -> bool:
    return words_of(column.name) == ["segment", "index"]


def _find(request: Request, columns: list[Column], option: str, wanted: str) -> Column:
    for column in columns:
        if wanted.strip().casefold() in (column.name.casefold(), column.name.casefold().lstrip("#%")):
            return column
    if wanted.strip().isdecimal() and int(wanted) < len(columns):
        return columns[int(wanted)]
    raise ReadError(f"{request.path} has nothing called {wanted!r}. State {option}= as one of: {_listing(columns)}.")


def find_times(request: Request, columns: list[Column]) -> Column | None:
    """Return the one column that is named as times, or else the one whose numbers all the others could label."""
    numeric = [column for column in columns if column.is_numeric and (column.numbers.size or column.error)]
    if candidates := [column for column in numeric if names_a_time(column.name)]:
        # Columns in different units are the same times, and samples are exact.
        for unit in (request.time_unit, "samples"):
            candidates = [column for column in candidates if unit and time_unit_of(column.name) == unit] or candidates
        candidates = [column for column in candidates if "spike" in column.name.lower()] or candidates
    else:
        numeric = [one for one in numeric if not (one.is_row_number or _is_segment(one))] or numeric
        numeric = [one for one in numeric if not is_unit_heading(one.name)] or numeric
        named = [one for one in numeric if not one.name.isdecimal() and unit_rank(one.name) is None]
        candidates = named or [
            one for one in numeric if all(could_label(other, one) for other in numeric if other is not one)
        ]
        if len(named) == 1 and not all(could_label(other, *named) for other in _without(numeric, *named)):
            return None  # the others may be units, with a column each
    return candidates[0] if len(candidates) == 1 else None


def could_label(labels: Column, times: Column) -> bool:
    """Labels are words, or whole numbers that repeat or are small."""
    if not labels.is_numeric or labels.is_row_number:
        return True
    numbers, when = (one.train[:: len(one.values) // _SAMPLED_ROWS + 1] for one in (labels, times))
    ids = pd.unique(numbers)
    is_repeated = len(ids) < min(0.9 * len(numbers), len(pd.unique(when)))
    limit = np.inf if np.any(when % 1) else min(MAX_ID, when.max(initial=0) / 3)
    return not np.any(ids % 1) and (is_repeated or ids.max(initial=0) < limit)


def refusal(request: Request, columns: list[Column]) -> ReadError:
    """Word the error for a table whose times were not found, or that fits two layouts."""
    if not (numeric := [column for column in columns if column.is_numeric]):
        return ReadError(" ".join([f"{request.path} holds no spike times.", *(str(one.error) for one in columns[-1:])]))
    return ReadError(
        f"Cannot tell where the times are in {request.path}. {LAYOUT_ADVICE} With a row per spike, state "
        f"time_column= as one of: {_listing(numeric)}."
    )


def _pick_units(request: Request, columns: list[Column], times: Column) -> Column | None:
    ranked = [(rank, column) for column in columns if (rank := unit_rank(column.name)) is not None]
    # A bare "id" that counts the rows numbers the spikes.
    ranked = [(rank, one) for rank, one in ranked if rank != unit_rank("id") or not one.is_row_number]
    if ranked:
        candidates = [column for rank, column in ranked if rank == min(rank for rank, _ in ranked)]
    else:
        others = [one for one in columns if not (one.is_row_number or _is_segment(one) or names_a_time(one.name))]
        candidates = [one for one in others if not names_a_measure(one.name) and could_label(one, times)]
        candidates = [one for one in candidates if one.name.isdecimal() or len(_factorize(one)[1]) > 1]
        if len(candidates) == 1 and not candidates[0].name.isdecimal():
            raise ReadError(
                f"Cannot tell whether {candidates[0].name!r} in {request.path} holds the units. "
                f"State unit_column={candidates[0].name!r}, or unit_column='none' for a single unit."
            )
    if len(candidates) > 1:
        raise ReadError(
            f"Cannot tell where the units are in {request.path}. State unit_column= as one of: "
            f"{_listing(candidates)}, none."
        )
    ids = candidates[0].values[:1000] if candidates and candidates[0].error is None else np.empty(0)
    if 0 < len(ids) == len(set(ids)) and np.mean((ids >= MAX_ID) | (ids % 1 > 0)) > 0.5 and not request.layout:
        doubt = f"The units under {candidates[0].name!r} in {request.path} look like times. {LAYOUT_ADVICE}"
        if np.any(ids % 1) or not (is_unit_heading(candidates[0].name) or np.any(times.numbers % 1)):
            raise ReadError(doubt)
        request.warnings.append(doubt)
    return candidates[0] if candidates else None


def _numbering_columns(request: Request, columns: list[Column], units: Column) -> list[Column]:
    """Return the columns within which the units are numbered, if the same number recurs in several."""
    found = []
    for column in columns:
        is_group = has_word(column.name, _GROUP_WORDS)
        if has_word(column.name, "peak|max|best|main") or not (is_group or has_word(column.name, _CHANNEL_WORDS)):
            continue
        (codes, groups), (unit_codes, unit_ids) = _factorize(column), _factorize(units)
        pairs = pd.unique((codes * len(unit_ids) + unit_codes)[(codes >= 0) & (unit_codes >= 0)])
        # A channel may also be where each spike peaked. Then neither of the first two units is on most channels.
        most = max(np.sum(pairs % max(len(unit_ids), 1) == first) for first in (0, 1))
        if len(pairs) > len(unit_ids) and (is_group or 2 * most > len(groups)):
            found.append(column)
    if found:
        request.warnings.append(
            f"The units of {request.path.name} are numbered within each {_listing(found)}, so they get ids such as "
            f"2#1. If the numbers hold across those, state unit_column={units.name!r}."
        )
    return found


def _factorize(column: Column, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's place among the sorted labels, or -1 where it has none, and those labels."""
    codes, numbers = pd.factorize(column.values[rows], sort=True)
    if column.error is None and np.all((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers))):
        return codes, numbers.astype(np.int64)
    if column.cells is not None:
        codes, numbers = pd.factorize(column.cells[rows])
    labels, places = np.unique(ids_from([str(one) for one in numbers]), return_inverse=True)
    return np.append(places, -1)[codes], labels


def _units_of(request: Request, labels: list[Column], rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    for column in labels:
        codes, names = _factorize(column, rows)
        if num_missing := np.sum(codes < 0):
            raise ReadError(
                f"{num_missing} spikes in {request.path} have no unit under {column.name!r}. Fill those in, or state "
                "unit_column='none'."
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
