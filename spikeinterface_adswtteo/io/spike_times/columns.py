"""A column of a table, and what its name reveals about its content."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

ROW_NUMBER = "row number"
MAX_LIKELY_UNIT_ID = 1000  # Few unit ids are this large, and few spike times in samples are this small.
_TIME_UNIT_WORDS = {
    "ms": "ms msec msecs millisecond milliseconds millis",
    "us": "us µs μs usec microsecond microseconds",
    "s": "s sec secs second seconds",
    "samples": "sample samples frame frames",
    "ns": "ns nsec nanosecond nanoseconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
}
_TIME_WORDS = r"t|ts|times?|timestamps?|spiketimes?|spks?"
# The earlier a word is in this list, the more certainly it names a column of unit ids.
_UNIT_WORDS = ("unit", "cluster", "neuron", "cell", "class", "label", "template", "id", "channel", "electrode")
_MEASURE_WORDS = r"notes?|comments?|remarks|amplitude|amp|width|duration|isi|interval|rate|frequency|depth|quality"


@dataclass(frozen=True)
class Column:
    """A column of a table, or a variable of a MATLAB file. A column without a name is named by its index.

    ``values`` is NaN where a cell is empty or not a number. ``cells`` is a pandas Categorical with the text of a column
    that may contain unit names. ``error`` describes the first cell that is not a number.
    """

    name: str
    values: np.ndarray
    cells: Any = None
    error: str | None = None

    @property
    def numbers(self) -> np.ndarray:
        is_number = np.isfinite(self.values)
        return self.values if is_number.all() else self.values[is_number]

    @property
    def train(self) -> np.ndarray:
        """The numbers without the trailing zeros or -1 that pad a matrix."""
        numbers = self.numbers
        if len(numbers) < 2 or numbers[-1] > 0 or numbers[-1] % 1:
            return numbers
        end = np.max(np.flatnonzero(numbers != numbers[-1]), initial=-1) + 1
        return numbers[:end] if end == 0 or numbers[end - 1] > numbers[-1] else numbers

    @property
    def is_numeric(self) -> bool:
        """Whether the column is meant to be numeric.

        It may have a mistyped cell, whose line an error will then name.
        """
        if self.error is None or self.cells is None or is_time_name(self.name):
            return True
        return not is_unit_heading(self.name) and 2 * self.numbers.size > int(np.sum(self.cells.codes >= 0))

    @property
    def is_row_number(self) -> bool:
        """Whether this is the row index that pandas and R write."""
        counts_up = len(self.values) > 2 and self.values[2] in (2, 3) and np.all(np.diff(self.values) == 1)
        return bool(counts_up) or self.name == ROW_NUMBER


def words_of(name: str) -> list[str]:
    """Split "spikeTime_ms" or "Time (ms)" into lower-case words. Letters before a digit, as in "S1", are dropped."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()
    return re.findall(r"[^\W\d_]+", re.sub(r"['\u2019]s\b|(?<=[a-z])\(s\)(?=\s+\w)|\b[a-z]{1,2}(?=\d)", "", spaced))


def has_word(name: str, pattern: str) -> bool:
    """Return whether one of the words of ``name`` matches ``pattern``."""
    return any(re.fullmatch(pattern, word) for word in words_of(name))


def time_unit_of(name: str) -> str | None:
    """Return the unit of time that a column's name states."""
    words = set(words_of(name))
    return next((unit for unit, spellings in _TIME_UNIT_WORDS.items() if words & set(spellings.split())), None)


def is_time_name(name: str) -> bool:
    """Return whether a name indicates times. The words min, h and ns are too ambiguous to count on their own."""
    has_unit = time_unit_of(name) is not None and not set(words_of(name)) & {"min", "h", "ns"}
    return not is_measure_name(name) and (has_unit or has_word(name, _TIME_WORDS))


def is_measure_name(name: str) -> bool:
    """Return whether a name indicates something other than times or units, such as amplitudes or comments."""
    return has_word(name, _MEASURE_WORDS)


def unit_rank(name: str) -> int | None:
    """Rank how certainly a name indicates unit ids. The most certain rank is 0, and None means not at all."""
    words = {word.removesuffix("id") or word for word in words_of(name)}
    if is_time_name(name) or is_measure_name(name) or "segment" in words or words == {"spike", "id"}:
        return None
    return next((rank for rank, word in enumerate(_UNIT_WORDS) if words & {word, f"{word}s", f"{word}es"}), None)


def is_unit_heading(name: str) -> bool:
    """Return True for a name such as "Unit ID", and False for the name of one unit, such as "unit 3" or "cell_b"."""
    return unit_rank(name) is not None and not re.search(r"\d|[ _-][a-zA-Z]$|[a-z][A-Z]$", name)


def name_stem(name: str) -> str:
    """Remove the numbering from a name, so that "sig001a" and "sig002b", or "cell_a" and "cell_b", become equal."""
    return re.sub(r"\d+[a-z]?|[ _-][a-z]\b", "", name.lower())


def ids_from(names: Sequence[str]) -> np.ndarray:
    """Convert unit names to integers if all of them are integers, and otherwise keep them as text."""
    # A leading apostrophe only protects a name such as =1+1 from being run as a spreadsheet formula.
    names = [re.sub(r"^'(?=[=+\-@])", "", name) for name in names]
    return np.array(names, dtype=np.int64 if all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in names) else str)
