"""Telling which column of a table holds the times, the units and the segments of spikes."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._core.units import list_ids
from ..errors import ReadError

_TIME_UNIT_WORDS = {
    "ms": "ms msec msecs millisecond milliseconds millis",
    "us": "us µs μs usec microsecond microseconds",
    "s": "s sec secs second seconds",
    "samples": "sample samples frame frames",
}
_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "spiketime", "spiketimes", "spks", "spk"}
# The earlier a word, the surer it is that it names the unit.
_UNIT_WORDS = ("unit", "cluster", "neuron", "cell", "class", "label", "template", "id", "channel", "electrode")
_OTHER_WORDS = {
    "note",
    "notes",
    "comment",
    "comments",
    "remarks",
    "amplitude",
    "amp",
    "width",
    "duration",
    "isi",
    "interval",
    "rate",
    "frequency",
    "depth",
    "quality",
}


@dataclass(frozen=True)
class Column:
    """A column of a table, or a variable of a MATLAB file. An unnamed one is called by its number."""

    name: str
    values: np.ndarray
    is_numeric: bool = True


def words_of(name: str) -> list[str]:
    """Split "spikeTime_ms" or "Time (ms)" into lower-case words."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+", re.sub(r"['\u2019]s\b|(?<=[a-z])\(s\)(?=\s+\w)", "", spaced.lower()))


def time_unit_of(name: str) -> str | None:
    """Return the unit of time that a column's name states."""
    words = set(words_of(name))
    return next((unit for unit, spellings in _TIME_UNIT_WORDS.items() if words & set(spellings.split())), None)


def names_a_time(name: str) -> bool:
    """Tell whether a column's name says that it holds times."""
    words = set(words_of(name))
    return not words & _OTHER_WORDS and bool(words & _TIME_WORDS or time_unit_of(name))


def unit_rank(name: str) -> int | None:
    """Return how surely a column's name says that it holds units (0 is surest), or None if it does not."""
    words = {word.removesuffix("id") or word for word in words_of(name)}
    if names_a_time(name) or words & {*_OTHER_WORDS, "segment"} or words == {"spike", "id"}:
        return None
    return next((rank for rank, word in enumerate(_UNIT_WORDS) if words & {word, f"{word}s", f"{word}es"}), None)


def find_column(path: Path, columns: list[Column], option: str, wanted: str | int) -> Column:
    """Return the column that the user named, or numbered from 0."""
    for column in columns:
        if column.name.casefold() == str(wanted).strip().casefold():
            return column
    if str(wanted).isdecimal() and int(wanted) < len(columns):
        return columns[int(wanted)]
    raise ReadError(f"{path} has nothing called {wanted!r}. State {option}= as one of: {_listing(columns)}.")


def pick_time_column(path: Path, columns: list[Column], time_unit: str | None) -> Column:
    """Return the column of spike times, by its name or else by its values."""
    numeric = [column for column in columns if column.is_numeric]
    if not numeric:
        raise ReadError(f"{path} holds no spike times.")
    if named := [column for column in numeric if names_a_time(column.name)]:
        # Columns in different units are the same times, and samples are exact.
        for unit in (time_unit, "samples"):
            in_unit = [column for column in named if unit and time_unit_of(column.name) == unit]
            named = in_unit or named
        candidates = [column for column in named if "spike" in column.name.lower()] or named
    else:
        candidates = [column for column in numeric if unit_rank(column.name) is None and not _is_segment(column)]
        candidates = [column for column in candidates if not _is_row_number(column)] or candidates or numeric
        if len(candidates) == 2 and all(column.name.isdecimal() for column in candidates):
            candidates = [one for one, other in (candidates, candidates[::-1]) if _could_label(other, one)]
    if len(candidates) != 1:
        raise ReadError(
            f"Cannot tell where the times are in {path}. State time_column= as one of: {_listing(numeric)}."
        )
    return candidates[0]


def pick_unit_column(path: Path, columns: list[Column], times: Column) -> Column | None:
    """Return the column that says which unit fired, if there is one."""
    others = [one for one in columns if one is not times and one.values.shape == times.values.shape]
    ranked = [(rank, column) for column in others if (rank := unit_rank(column.name)) is not None]
    # A bare "id" that counts the rows numbers the spikes.
    ranked = [(rank, one) for rank, one in ranked if _UNIT_WORDS[rank] != "id" or not _is_row_number(one)]
    if ranked:
        candidates = [column for rank, column in ranked if rank == min(rank for rank, _ in ranked)]
    else:
        others = [one for one in others if not (_is_row_number(one) or _is_segment(one) or names_a_time(one.name))]
        candidates = [one for one in others if not set(words_of(one.name)) & _OTHER_WORDS and _could_label(one, times)]
        candidates = [one for one in candidates if one.name.isdecimal() or np.unique(one.values).size > 1]
        if len(candidates) == 1 and not candidates[0].name.isdecimal():
            raise ReadError(
                f"Cannot tell whether {candidates[0].name!r} in {path} holds the units. "
                f"State unit_column={candidates[0].name!r}, or unit_column='none' for a single unit."
            )
    if len(candidates) > 1:
        raise ReadError(
            f"Cannot tell where the units are in {path}. State unit_column= as one of: {_listing(candidates)}, none."
        )
    return candidates[0] if candidates else None


def pick_segment_column(columns: list[Column], times: Column) -> Column | None:
    """Return the column called ``segment_index``, if there is one."""
    return next((one for one in columns if _is_segment(one) and one.values.shape == times.values.shape), None)


def _is_segment(column: Column) -> bool:
    return words_of(column.name) == ["segment", "index"]


def _is_row_number(column: Column) -> bool:
    """Tell whether this is the index that pandas and R write."""
    values = column.values
    return column.is_numeric and len(values) > 2 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _could_label(labels: Column, times: Column) -> bool:
    if not labels.is_numeric:
        return True
    ids, when = labels.values[np.isfinite(labels.values)], times.values[np.isfinite(times.values)]
    if np.any(ids % 1):
        return False
    return bool(np.any(when % 1)) or (np.unique(ids).size, ids.max(initial=0)) < (
        np.unique(when).size,
        when.max(initial=0),
    )


def _listing(columns: list[Column]) -> str:
    return list_ids((column.name for column in columns), limit=20)
