"""A column of a table, and what its name says."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

ROW_NUMBER = "row number"
MAX_ID = 1000  # few sorters number units this far, and few times in samples are this small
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
# The earlier a word, the surer it is that it names the unit.
_UNIT_WORDS = ("unit", "cluster", "neuron", "cell", "class", "label", "template", "id", "channel", "electrode")
_OTHER_WORDS = r"notes?|comments?|remarks|amplitude|amp|width|duration|isi|interval|rate|frequency|depth|quality"


@dataclass(frozen=True)
class Column:
    """A column of a table, or a variable of a MATLAB file. An unnamed one is called by its number.

    ``values`` is NaN where a cell is empty or no number. ``cells``, a pandas Categorical, keeps the text of a column
    that may name units, and ``error`` names the first cell that is no number.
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
        """The numbers without the zeros or the -1 with which a matrix is filled up."""
        numbers = self.numbers
        if len(numbers) < 2 or numbers[-1] > 0 or numbers[-1] % 1:
            return numbers
        end = np.max(np.flatnonzero(numbers != numbers[-1]), initial=-1) + 1
        return numbers[:end] if end == 0 or numbers[end - 1] > numbers[-1] else numbers

    @property
    def is_numeric(self) -> bool:
        """A column of times with a typing error must still be found, so that the message can name the line."""
        if self.error is None or self.cells is None or names_a_time(self.name):
            return True
        return not is_unit_heading(self.name) and 2 * self.numbers.size > int(np.sum(self.cells.codes >= 0))

    @property
    def is_row_number(self) -> bool:
        """Tell whether this is the index that pandas and R write."""
        counts_up = len(self.values) > 2 and self.values[2] in (2, 3) and np.all(np.diff(self.values) == 1)
        return bool(counts_up) or self.name == ROW_NUMBER


def words_of(name: str) -> list[str]:
    """Split "spikeTime_ms" or "Time (ms)" into lower-case words. The S of an area called S1 is none."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()
    return re.findall(r"[^\W\d_]+", re.sub(r"['\u2019]s\b|(?<=[a-z])\(s\)(?=\s+\w)|\b[a-z]{1,2}(?=\d)", "", spaced))


def has_word(name: str, pattern: str) -> bool:
    """Tell whether one of the words of ``name`` matches ``pattern``."""
    return any(re.fullmatch(pattern, word) for word in words_of(name))


def time_unit_of(name: str) -> str | None:
    """Return the unit of time that a column's name states."""
    words = set(words_of(name))
    return next((unit for unit, spellings in _TIME_UNIT_WORDS.items() if words & set(spellings.split())), None)


def names_a_time(name: str) -> bool:
    """Tell whether a column's name says that it holds times. Alone, min, h and ns mean other things as well."""
    has_unit = time_unit_of(name) is not None and not set(words_of(name)) & {"min", "h", "ns"}
    return not names_a_measure(name) and (has_unit or has_word(name, _TIME_WORDS))


def names_a_measure(name: str) -> bool:
    """Tell whether a column's name says that it holds neither times nor units."""
    return has_word(name, _OTHER_WORDS)


def unit_rank(name: str) -> int | None:
    """Return how surely a column's name says that it holds units (0 is surest), or None if it does not."""
    words = {word.removesuffix("id") or word for word in words_of(name)}
    if names_a_time(name) or names_a_measure(name) or "segment" in words or words == {"spike", "id"}:
        return None
    return next((rank for rank, word in enumerate(_UNIT_WORDS) if words & {word, f"{word}s", f"{word}es"}), None)


def is_unit_heading(name: str) -> bool:
    """Tell "Unit ID", which heads the units of spikes, from "unit 3" and "cell_b", which head one unit's times."""
    return unit_rank(name) is not None and not re.search(r"\d|[ _-][a-zA-Z]$|[a-z][A-Z]$", name)


def stem_of(name: str) -> str:
    """Return what "sig001a" and "sig002b", or "cell_a" and "cell_b", have in common."""
    return re.sub(r"\d+[a-z]?|[ _-][a-z]\b", "", name.lower())


def ids_from(names: Sequence[str]) -> np.ndarray:
    """Return units' names as integers, if all are, and else as text."""
    # The apostrophe is what keeps a name such as =1+1 from being a formula in a spreadsheet.
    names = [re.sub(r"^'(?=[=+\-@])", "", name) for name in names]
    return np.array(names, dtype=np.int64 if all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in names) else str)
