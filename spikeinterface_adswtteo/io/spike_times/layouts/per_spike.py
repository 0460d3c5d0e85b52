"""A table with a row for each spike: which columns hold the times, the units and the segments."""

import numpy as np
import pandas as pd

from ...._core.units import list_ids
from ...errors import ReadError
from ..columns import Column, has_word, ids_from, names_a_measure, names_a_time, time_unit_of, unit_rank, words_of
from ..request import LAYOUT_ADVICE, Request, Spikes

_MAX_SEGMENTS = 100_000
_SAMPLED_ROWS = 50_000
_GROUP_WORDS = r"tetrode|tt|trode|shank|probe|group"
_CHANNEL_WORDS = r"(channel|chan|ch|electrode|elec)(s|id)?"


def spikes_from_rows(request: Request, columns: list[Column]) -> Spikes:
    """Pick the columns, and name the numeric ones that are left over."""
    path, labels = request.path, []
    if request.unit_column is not None and not request.is_one_unit:
        is_whole_name = any(column.name == request.unit_column for column in columns)
        names = [request.unit_column] if is_whole_name else request.unit_column.split(",")
        labels = [_find(request, columns, "unit_column", name) for name in names]
    if request.time_column is None:
        times = _pick_times(request, _without(columns, *labels))
    else:
        times = _find(request, columns, "time_column", request.time_column)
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


def _pick_times(request: Request, columns: list[Column]) -> Column:
    """Go by the names, or else by the values."""
    numeric = [column for column in columns if column.is_numeric]
    if not numeric:
        raise ReadError(" ".join([f"{request.path} holds no spike times.", *(str(one.error) for one in columns[-1:])]))
    if named := [column for column in numeric if names_a_time(column.name)]:
        # Columns in different units are the same times, and samples are exact.
        for unit in (request.time_unit, "samples"):
            named = [column for column in named if unit and time_unit_of(column.name) == unit] or named
        candidates = [column for column in named if "spike" in column.name.lower()] or named
    else:
        candidates = [column for column in numeric if unit_rank(column.name) is None and not _is_segment(column)]
        candidates = [column for column in candidates if not column.is_row_number] or candidates or numeric
        if len(candidates) == 2 and all(column.name.isdecimal() for column in candidates):
            candidates = [one for one, other in (candidates, candidates[::-1]) if _could_label(other, one)]
        elif len(candidates) == 1 and any(not _could_label(one, *candidates) for one in _without(numeric, *candidates)):
            candidates = []  # the others may be units, with a column each
    if len(candidates) != 1:
        raise ReadError(
            f"Cannot tell where the times are in {request.path}. {LAYOUT_ADVICE} With a row per spike, state "
            f"time_column= as one of: {_listing(numeric)}."
        )
    return candidates[0]


def _pick_units(request: Request, columns: list[Column], times: Column) -> Column | None:
    ranked = [(rank, column) for column in columns if (rank := unit_rank(column.name)) is not None]
    # A bare "id" that counts the rows numbers the spikes.
    ranked = [(rank, one) for rank, one in ranked if rank != unit_rank("id") or not one.is_row_number]
    if ranked:
        candidates = [column for rank, column in ranked if rank == min(rank for rank, _ in ranked)]
    else:
        others = [one for one in columns if not (one.is_row_number or _is_segment(one) or names_a_time(one.name))]
        candidates = [one for one in others if not names_a_measure(one.name) and _could_label(one, times)]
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
    if 2 < len(ids) == len(set(ids)) and (np.all(ids > 1000) or np.mean(ids % 1 > 0) > 0.5):
        raise ReadError(f"Each row of {request.path} would be a unit under {candidates[0].name!r}. {LAYOUT_ADVICE}")
    return candidates[0] if candidates else None


def _could_label(labels: Column, times: Column) -> bool:
    if not labels.is_numeric or labels.is_row_number:
        return True
    numbers, when = (one.numbers[:: len(one.values) // _SAMPLED_ROWS + 1] for one in (labels, times))
    ids = pd.unique(numbers)
    if np.any(ids % 1) or np.any(when % 1):
        return not np.any(ids % 1)
    # Among whole numbers, the units repeat or are far smaller.
    is_repeated = len(ids) < min(0.9 * len(numbers), len(pd.unique(when)))
    return is_repeated or (3 * ids.max(initial=0) < when.max(initial=0) and ids.max(initial=0) < 1000)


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
