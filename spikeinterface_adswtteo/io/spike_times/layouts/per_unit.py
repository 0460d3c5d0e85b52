"""Tables with a column or a row for each unit. Times differ from each other and mostly ascend; labels repeat."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ...._core.units import list_ids
from ...errors import ReadError
from ..columns import (
    Column,
    has_word,
    ids_from,
    is_unit_heading,
    names_a_measure,
    names_a_time,
    stem_of,
    time_unit_of,
    unit_rank,
)
from ..request import LAYOUT_ADVICE, Request, Spikes

# A table with a row for each spike seldom has more columns.
MAX_NARROW = 8
_SAMPLED_TIMES = 10_000
_TRAIN_WORDS = "sig|spkc?|unit|neuron|cell|cluster"
MAX_UNITS = 16_384  # the columns of a spreadsheet


def spikes_from_trains(request: Request, trains: Sequence[np.ndarray], names: Sequence[str], name: str = "") -> Spikes:
    """Join one train for each unit. ``name`` may state the unit of time, as may all of ``names``."""
    timed = [train[np.isfinite(train)] for train in trains]
    if num_gaps := sum(not np.isfinite(one[: len(some)]).all() for one, some in zip(trains, timed, strict=True)):
        request.warnings.append(f"{num_gaps} units of {request.path.name} have cells without a time among the spikes.")
    kept = _without_padding(timed)
    if num_padding := sum(map(len, timed)) - sum(map(len, kept)):
        request.leave_out(f"{num_padding} zeros or negative numbers after the last spikes, taken for padding")
    ids = ids_from(names)
    if repeated := [one for one, count in Counter(ids.tolist()).items() if count > 1]:
        raise ReadError(f"{request.path} has several units called {list_ids(repeated)}. Give each its own name.")
    stated = {time_unit_of(one) for one in names}
    if len(stated) > 1 and None not in stated:
        raise ReadError(f"{request.path} mixes units of time. Write all times in one unit.")
    times = np.concatenate([train for train in kept if train.size] or [np.empty(0)])
    indices = np.repeat(np.arange(len(kept)), [len(train) for train in kept])
    return Spikes(name if None in stated else names[0], times, indices, ids)


def spikes_from_columns(request: Request, columns: list[Column], name: str = "", *, has_header: bool) -> Spikes:
    """Read a column for each unit. Without a header, the first row may still be the units' numbers."""
    if _has_index(columns):
        request.leave_out("the first column, which counts the rows")
        columns = columns[1:]
    if error := next((column.error for column in columns if column.error), None):
        raise ReadError(error)
    trains, names = [column.values for column in columns], [column.name for column in columns]
    if not has_header and start_with_ids(trains, request):
        trains, names = [train[1:] for train in trains], [str(int(train[0])) for train in trains]
    return spikes_from_trains(request, trains, names, name)


def has_column_per_unit(request: Request, columns: list[Column], *, has_header: bool) -> bool:
    """Tell trains side by side from the times, labels and measures of single spikes."""
    if request.layout or request.time_column or (request.unit_column and not request.is_one_unit):
        return request.layout == "column_per_unit"
    columns = columns[_has_index(columns) :]
    if len(columns) < 2 or not all(column.is_numeric for column in columns):
        return False
    starts = [column.values[:_SAMPLED_TIMES] for column in columns]
    if not all(map(_differ, _without_padding([start[np.isfinite(start)] for start in starts]))):
        return False
    has_ids = not has_header and start_with_ids([column.values for column in columns])
    trains = _without_padding([column.numbers[has_ids:] for column in columns])
    names, is_ragged = [column.name for column in columns], len(set(map(len, trains))) > 1
    times = list(filter(names_a_time, names))
    has_roles = all(names_a_time(name) or is_unit_heading(name) or names_a_measure(name) for name in names)
    has_labels = any(is_unit_heading(one.name) and _are_ids(one.numbers) for one in columns)
    if (len(times) == 1 and (has_roles or has_labels)) or sum(
        has_word(name, "spikes?|spiketimes?") for name in times
    ) == 1:
        return False  # beside the spikes are their units and measures, or the times of stimuli
    ends_in_zeros = [one.values[-1] == 0 and _are_ids(one.numbers) for one in columns]
    if len(columns) <= 3 and any(ends and len(train) <= 2 for ends, train in zip(ends_in_zeros, trains, strict=True)):
        return False  # unit 0, and not padding

    are_alike = len(stems := set(map(stem_of, names))) == 1 and stems != {""}
    if are_alike and (is_ragged or has_word(names[0], _TRAIN_WORDS)):
        return True
    is_sorted = all(map(_ascends, trains))
    if not is_ragged and not (is_sorted and (are_alike or has_ids or _interleave(trains))):
        return False
    if is_sorted and (len(times) in (0, len(names)) or (is_ragged and len(names) > 2)):
        return True
    raise ReadError(f"Each column of {request.path} may or may not be a unit. {LAYOUT_ADVICE}")


def has_row_per_unit(request: Request, rows: list[np.ndarray], lengths: list[int], *, is_padded: bool) -> bool:
    """Judge by the first times of the first rows, without the units' names, and by how long those rows are."""
    if max(lengths) > MAX_UNITS:
        return True
    kept = _without_padding(rows)
    lengths = [len(one) if len(one) < len(row) else size for one, row, size in zip(kept, rows, lengths, strict=True)]
    num_rows, longest, is_ragged = len(rows), max(lengths), len(set(lengths)) > 1
    columns = [np.array([row[index] for row in kept if index < len(row)]) for index in range(max(map(len, kept)))]
    columns_ascend = all(map(_ascends, columns))
    if (num_rows == 1 and longest > 2) or (longest > 10 * num_rows and not (num_rows > 2 and columns_ascend)):
        return True

    # A gap in a row is where a column has ended, unless it is a rare damaged cell.
    has_gaps = 10 * sum(np.isnan(row).any() or not row[1:].all() for row in kept) > num_rows
    has_labels = any(len(set(column)) < 0.7 * len(column) for column in columns)
    is_regular = num_rows > MAX_NARROW and max(Counter(lengths).values()) > 0.8 * num_rows
    if num_rows == 1 or longest < 2 or has_gaps or (longest <= MAX_NARROW and (has_labels or is_regular)):
        return False
    may_be_header = num_rows > 2 and rows[0][-1:].tolist() == [0]  # whose last unit is 0, and no padding
    if longest > 2 and any(length < below for length, below in pairwise(lengths[may_be_header:])):
        return True

    # The rows never grow, so the columns are free of gaps as well, and the order of the times must tell.
    if num_rows >= 2 * longest or not all(map(_ascends, kept)):
        return False
    if not columns_ascend:
        return is_ragged or (_are_one_kind(columns) and _interleave(kept))
    if is_ragged and is_padded and longest < 2 * num_rows:
        raise ReadError(f"Both the rows and the columns of {request.path} could be units. {LAYOUT_ADVICE}")
    return longest >= 2 * num_rows or (is_ragged and longest >= num_rows)


def start_with_ids(trains: Sequence[np.ndarray], request: Request | None = None) -> bool:
    """Tell whether the first number of each train is its unit's id: whole, and too unlike the others to be a time."""
    firsts = np.array([train[0] if len(train) else np.nan for train in trains])
    if len(trains) < 2 or not np.all(firsts == np.rint(firsts)) or len(set(firsts)) < len(firsts):
        return False
    rests = _without_padding([rest[np.isfinite(rest)] for rest in (train[1:_SAMPLED_TIMES] for train in trains)])
    timed = [(first, rest) for first, rest in zip(firsts, rests, strict=True) if rest.size]
    if not timed:
        return False
    # The chances that spike times would all be whole, and that every unit would fire this early.
    all_whole = np.mean(np.concatenate(rests) % 1 == 0) ** len(firsts)
    all_early = np.prod([-np.expm1(-firsts.max() * len(rest) / max(rest.max(), 1)) for _, rest in timed])
    is_sorted = sum(map(len, rests)) > 3 * len(rests) and all(map(_ascends, rests))
    chance = 0 if is_sorted and any(first > rest[0] for first, rest in timed) else min(all_whole / 10, all_early)
    are_ids = bool(chance < 1e-3)
    if request is not None and (are_ids or chance < 0.02):
        taken_for = "the units' ids" if are_ids else "times. If they are ids, put a word before each"
        numbers = list_ids(f"{first:.0f}" for first in firsts)
        request.warnings.append(f"The first numbers in {request.path.name} ({numbers}) were taken for {taken_for}.")
    return are_ids


def _has_index(columns: list[Column]) -> bool:
    return len(columns) > 1 and columns[0].is_row_number and unit_rank(columns[0].name) is None


def _are_ids(numbers: np.ndarray) -> bool:
    return not np.any(numbers % 1) and numbers.max(initial=0) < MAX_UNITS


def _differ(times: np.ndarray) -> bool:
    return len(pd.unique(times)) >= 0.9 * len(times)


def _are_one_kind(vectors: list[np.ndarray]) -> bool:
    """Labels are whole, where times may have fractions."""
    return len({bool(np.any(vector % 1)) for vector in vectors}) == 1


def _interleave(trains: list[np.ndarray]) -> bool:
    """Starts and ends, or the same times in two units, keep their order from spike to spike."""
    order = np.argsort(trains, axis=0)
    return _are_one_kind(trains) and order.shape[1] > 2 and bool(np.any(order != order[:, :1]))


def _ascends(times: np.ndarray) -> bool:
    return not np.any(times[1:] < times[:-1])


def _without_padding(trains: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Cut the zeros or the -1 with which a matrix is filled up. Only trains of one length can be such a matrix."""
    if len(set(map(len, trains))) > 1 or len(trains) < 2:
        return list(trains)
    kept = []
    for train in trains:
        if len(train) > 1 and train[-1] <= 0 and train[-1] % 1 == 0:
            end = np.max(np.flatnonzero(train != train[-1]), initial=-1) + 1
            train = train[:end] if end == 0 or train[end - 1] > train[-1] else train
        kept.append(train)
    return kept
