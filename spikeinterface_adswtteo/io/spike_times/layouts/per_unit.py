"""Tables with a train for each unit, whether in a row or in a column."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...._core.units import list_ids
from ...errors import ReadError
from ..columns import MAX_ID, Column, has_word, ids_from, is_unit_heading, time_unit_of
from ..request import Request, Spikes

MAX_NARROW = 8  # a table with a row for each spike seldom has more columns
MAX_UNITS = 16_384  # the columns of a spreadsheet
_MOST = 0.9  # a few spikes may be doubled or out of order
_UNIT_WORDS = "sig|spkc?|unit|neuron|cell|cluster"
_SAMPLED_TIMES = 1000
_CHANCE = 1e-3  # what is less likely than this is no coincidence


def ascends(column: Column) -> bool:
    """Tell whether the numbers rise as a unit's times do."""
    steps = np.diff(column.train)
    return bool(np.count_nonzero(steps > 0) >= _MOST * len(steps))


def are_trains(columns: Sequence[Column], *, are_named: bool, may_keep_order: bool = False) -> bool:
    """Tell whether these are the times of different units, and not the labels and measures of the same spikes.

    Unless their names say so, they need two of three marks: they ascend, they are ragged, they are long or named.
    """
    if len(columns) < 2 or not all(column.is_numeric for column in columns):
        return False
    if all(has_word(column.name, _UNIT_WORDS) and not is_unit_heading(column.name) for column in columns):
        return True  # unit1 and unit2, or sig001a and sig001b
    are_sorted = all(map(ascends, columns))
    trains = [column.train if are_sorted else column.numbers for column in columns]  # without order, a 0 may be a label
    if any(len(set(start)) < _MOST * len(start) for start in (train[:_SAMPLED_TIMES] for train in trains)):
        return False  # labels repeat
    lengths = np.array([len(train) for train in trains])
    if not may_keep_order and len(set(lengths)) == 1 and not np.diff(np.argsort(trains, axis=0), axis=1).any():
        return False  # units overtake each other, while the starts and the ends of spikes keep their order
    # Read across, a table of trains gives short ones, which either never grow longer or have gaps.
    are_ragged = np.mean(lengths[1:] > 1.1 * lengths[:-1]) > 0.1 and not any(map(_has_gaps, columns))
    are_long = lengths.mean() > np.clip(len(trains), 2, MAX_NARROW)
    return [are_sorted, are_ragged, are_long or are_named].count(True) >= 2


def split_ids(request: Request, columns: list[Column]) -> tuple[list[Column], list[str]]:
    """Name each train by its first number, if those are too unlike the rest to be times. Also return the warnings."""
    firsts = np.array([column.values[0] if column.values.size else np.nan for column in columns])
    named = [
        replace(one, name=f"{first:.0f}", values=one.values[1:]) for first, one in zip(firsts, columns, strict=True)
    ]
    if len(columns) < 2 or np.any(firsts != np.rint(firsts)) or len(set(firsts)) < len(firsts):
        return columns, []
    trains = [train for train in (column.train for column in named) if train.size] or [firsts]
    # The chances that spike times would all be whole, and that every unit would fire this early.
    all_whole = np.mean(np.concatenate(trains) % 1 == 0) ** len(firsts)
    all_early = np.prod([min(1, max(firsts.max(), 1) * len(train) / max(train.max(), 1)) for train in trains])
    taken = f"The first numbers in {request.path.name} ({list_ids(one.name for one in named)}) were taken for"
    if min(all_whole / 10, all_early) < _CHANCE:
        return named, [f"{taken} the units' ids."]
    return columns, [f"{taken} times. If they are ids, put a word before each."] if firsts.max() < MAX_ID else []


def read_trains(request: Request, columns: Sequence[Column], name: str = "") -> Spikes:
    """Join one train for each unit. ``name`` may state the unit of time, as may the names of all units."""
    if error := next((column.error for column in columns if column.error), None):
        raise ReadError(error)
    if num_gaps := sum(not np.isfinite(one.values[: one.numbers.size]).all() for one in columns):
        request.warnings.append(f"{num_gaps} units of {request.path.name} have cells without a time among the spikes.")
    trains = [column.train if len(columns) > 1 else column.numbers for column in columns]
    if num_padding := sum(column.numbers.size for column in columns) - sum(map(len, trains)):
        request.leave_out(f"{num_padding} zeros or negative numbers after the last spikes, taken for padding")
    ids = ids_from([column.name for column in columns])
    if repeated := [one for one, count in Counter(ids.tolist()).items() if count > 1]:
        raise ReadError(f"{request.path} has several units called {list_ids(repeated)}. Give each its own name.")
    stated = {time_unit_of(column.name) for column in columns}
    if len(stated) > 1 and None not in stated:
        raise ReadError(f"{request.path} mixes units of time. Write all times in one unit.")
    times = np.concatenate([train for train in trains if train.size] or [np.empty(0)])
    indices = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    return Spikes(name if None in stated else columns[0].name, times, indices, ids)


def _has_gaps(column: Column) -> bool:
    """Tell whether a cell among the spikes is empty, or holds what pads a matrix."""
    cells = column.values[: column.train.size]
    return bool(np.any(np.isnan(cells) | (cells == 0) | (cells == -1)))
