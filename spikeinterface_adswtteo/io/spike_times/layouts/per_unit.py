"""Tables with a spike train for each unit, in a row or in a column."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...._core.units import list_ids
from ...errors import ReadError
from ..columns import MAX_LIKELY_UNIT_ID, Column, has_word, ids_from, is_unit_heading, time_unit_of
from ..request import RawSpikes, Request

MAX_ATTRIBUTE_COLUMNS = 8  # A table with a row for each spike seldom has more columns.
MAX_UNITS = 16_384  # A spreadsheet has at most this many columns.
_MIN_FRACTION_REGULAR = 0.9  # A few spikes may be repeated or out of order.
_UNIT_WORDS = "sig|spkc?|unit|neuron|cell|cluster"
_SAMPLED_TIMES = 1000
_SIGNIFICANCE_LEVEL = 1e-3  # A pattern that is less probable than this is not treated as chance.


def is_ascending(column: Column) -> bool:
    """Return whether nearly all numbers increase, as the spike times of a unit do."""
    steps = np.diff(column.train)
    return bool(np.count_nonzero(steps > 0) >= _MIN_FRACTION_REGULAR * len(steps))


def are_spike_trains(columns: Sequence[Column], *, are_named: bool, allow_fixed_order: bool = False) -> bool:
    """Return whether the columns are the times of different units, and not attributes of the same spikes.

    Unless the names settle it, two of these three must be true: the columns ascend, their lengths differ, and they are
    long or named.
    """
    if len(columns) < 2 or not all(column.is_numeric for column in columns):
        return False
    if all(has_word(column.name, _UNIT_WORDS) and not is_unit_heading(column.name) for column in columns):
        return True  # The names are like unit1 and unit2, or sig001a and sig001b.
    are_sorted = all(map(is_ascending, columns))
    # In unsorted columns, a trailing 0 may be a label and not padding.
    trains = [column.train if are_sorted else column.numbers for column in columns]
    if any(
        len(set(start)) < _MIN_FRACTION_REGULAR * len(start) for start in (train[:_SAMPLED_TIMES] for train in trains)
    ):
        return False  # Labels repeat, and spike times do not.
    lengths = np.array([len(train) for train in trains])
    if not allow_fixed_order and len(set(lengths)) == 1 and not np.diff(np.argsort(trains, axis=0), axis=1).any():
        # One column is always ahead of another, as the end of a spike is ahead of its start. Units are not.
        return False
    # A table of trains that is read along the wrong axis gives short trains, which never get longer or have gaps.
    are_ragged = np.mean(lengths[1:] > 1.1 * lengths[:-1]) > 0.1 and not any(map(_has_gaps, columns))
    are_long = lengths.mean() > np.clip(len(trains), 2, MAX_ATTRIBUTE_COLUMNS)
    return [are_sorted, are_ragged, are_long or are_named].count(True) >= 2


def split_off_unit_ids(request: Request, columns: list[Column]) -> tuple[list[Column], list[str]]:
    """Use the first number of each train as its unit id, if these numbers are unlikely to be spike times.

    Return the trains and the warnings for the user.
    """
    first_values = np.array([column.values[0] if column.values.size else np.nan for column in columns])
    named = [
        replace(column, name=f"{first:.0f}", values=column.values[1:])
        for first, column in zip(first_values, columns, strict=True)
    ]
    if len(columns) < 2 or np.any(first_values != np.rint(first_values)) or len(set(first_values)) < len(first_values):
        return columns, []
    trains = [train for train in (column.train for column in named) if train.size] or [first_values]
    # These are the probabilities that the first spike times would all be integers, and would all be this early.
    p_all_integers = np.mean(np.concatenate(trains) % 1 == 0) ** len(first_values)
    p_all_early = np.prod([min(1, max(first_values.max(), 1) * len(train) / max(train.max(), 1)) for train in trains])
    taken = f"The first numbers in {request.path.name} ({list_ids(column.name for column in named)}) were taken for"
    if min(p_all_integers / 10, p_all_early) < _SIGNIFICANCE_LEVEL:
        return named, [f"{taken} the units' ids."]
    return columns, [
        f"{taken} times. If they are ids, put a word before each."
    ] if first_values.max() < MAX_LIKELY_UNIT_ID else []


def read_trains(request: Request, columns: Sequence[Column], name: str = "") -> RawSpikes:
    """Join the trains of all units. The unit of time may be stated in ``name``, or in the names of all units."""
    if error := next((column.error for column in columns if column.error), None):
        raise ReadError(error)
    if num_gaps := sum(not np.isfinite(column.values[: column.numbers.size]).all() for column in columns):
        request.warnings.append(f"{num_gaps} units of {request.path.name} have cells without a time among the spikes.")
    trains = [column.train if len(columns) > 1 else column.numbers for column in columns]
    if num_padding := sum(column.numbers.size for column in columns) - sum(map(len, trains)):
        request.note_left_out(f"{num_padding} zeros or negative numbers after the last spikes, taken for padding")
    ids = ids_from([column.name for column in columns])
    if repeated := [unit_id for unit_id, count in Counter(ids.tolist()).items() if count > 1]:
        raise ReadError(f"{request.path} has several units called {list_ids(repeated)}. Give each its own name.")
    stated = {time_unit_of(column.name) for column in columns}
    if len(stated) > 1 and None not in stated:
        raise ReadError(f"{request.path} mixes units of time. Write all times in one unit.")
    times = np.concatenate([train for train in trains if train.size] or [np.empty(0)])
    indices = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    return RawSpikes(name if None in stated else columns[0].name, times, indices, ids)


def _has_gaps(column: Column) -> bool:
    """Return whether a cell between the spikes is empty or contains a padding value."""
    cells = column.values[: column.train.size]
    return bool(np.any(np.isnan(cells) | (cells == 0) | (cells == -1)))
