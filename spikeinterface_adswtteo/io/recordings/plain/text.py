"""Traces in text files and workbooks. Saved provenance names this class."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, append_recordings

from ...._compat import record_locals
from ...._core.checks import check_choice, check_integer
from ...._core.wording import list_ids
from ...errors import ReadError, reader_option
from ...text import TRIAL_WORDS, Column, TextTable, has_word, words_of
from .table import RateHint, Table, TableRecording, are_times, hints_from_setting

# Text cannot be read a chunk at a time, and parsing it takes several times its size in memory.
_MAX_BYTES = 500e6
_MAX_CHANCE = 0.002  # A row of samples is mistaken for channel numbers in at most this share of files.
_SETTING = re.compile(r"([^\W\d][^\d=:,;\t]*?)[\s=:,;\"]+(\d*[.,]?\d+(?:[eE][-+]?\d+)?)[ \t,;]*(k?Hz|[mu\u00b5]?s\b)?")


def read_text_traces(path: Path, sampling_frequency: float | None, options: dict[str, Any]) -> BaseRecording:
    """Open a table without its empty channels. Columns such as "Sweep 1" and "Sweep 2" become segments."""
    recording = TextRecording(str(path), sampling_frequency, **options, find_channel_numbers=True)
    if recording.sweeps and not options.get("ignore_integrity_checks"):
        raise ReadError(
            f"{path} has several sweeps below each other: {list_ids(recording.sweeps)}. Give each a column or a file "
            f"of its own. To join them into one trace, pass {reader_option('ignore_integrity_checks', True)}."
        )
    names = recording.get_property("channel_name")
    ids = [one for one in recording.channel_ids if one not in recording.blank_channel_ids]
    if not ids:
        raise ReadError(f"{path} has no column of samples.")
    if names is not None and names[-1].lower() in ("total", "totals"):
        raise ReadError(f"{str(names[-1])!r} in {path} is a summary, and not a channel. Remove or rename it.")
    if len(ids) > 1 and names is not None and all(has_word(names[one], TRIAL_WORDS) for one in ids):
        if len({re.sub(r"\d+", "", names[one], count=1) for one in ids}) > 1:
            raise ReadError(f"{path} has sweeps of several channels: {list_ids(names)}. Save a file for each channel.")
        return append_recordings([recording.select_channels([one]).rename_channels([0]) for one in ids])
    return recording if len(ids) == recording.get_num_channels() else recording.select_channels(ids)


class TextRecording(TableRecording):
    """A text table with a column or a row for each channel, and optionally one of times. It is loaded whole.

    With ``find_channel_numbers``, a first row such as "12,13,21" may be the header. In provenance that lacks this
    argument such a row is a sample, and the stored spike times count it.
    """

    def __init__(
        self,
        file_path: str,
        sampling_frequency: float | None = None,
        time_axis: int | None = None,
        time_column: bool = True,
        decimal: str | None = None,
        skip_rows: int = 0,
        ignore_integrity_checks: bool = False,
        find_channel_numbers: bool = False,
    ) -> None:
        path = Path(file_path).absolute()
        if path.stat().st_size > _MAX_BYTES:
            raise ReadError(f"{path} is over 500 MB, the limit for text. Save it as .npy or as MATLAB 7.3.")
        time_axis = None if time_axis is None else check_choice("time_axis", time_axis, (0, 1))
        decimal = None if decimal is None else check_choice("decimal", decimal, (".", ","))
        table = TextTable(path, decimal, check_integer("skip_rows", skip_rows, at_least=0), spell=reader_option)
        if time_axis == 1 or (time_axis is None and table.is_wide):
            columns = [row for row in table.rows() if len(row.values) > 1]
        else:
            columns = _without_margins(table)
        hints = _hints_in(table.titles)
        sweeps = [line for line in table.comments if has_word(line, TRIAL_WORDS)] + _sweeps_in(columns)
        del table  # This frees the text.
        columns = [column for column in columns if _has_samples(column)]
        if find_channel_numbers and _start_with_channel_numbers(columns):
            columns = [Column(f"{one.values[0]:.0f}".replace("nan", ""), one.values[1:]) for one in columns]
        names = [column.name for column in columns]
        has_times = time_column and any(are_times(name, np.empty(0)) for name in names)
        values = _stack(path, columns, drop_empty_rows=has_times and not ignore_integrity_checks)
        super().__init__(path, Table(values, 0), names, hints, sampling_frequency, time_column, ignore_integrity_checks)
        record_locals(self, {**locals(), "file_path": str(path), "sampling_frequency": self.sampling_frequency})
        # `read_text_traces` acts on these, because saved provenance counts the empty channels and joins the sweeps.
        self.sweeps = sweeps
        self.blank_channel_ids = [one for one, index in enumerate(self.columns) if columns[index].is_empty]


def _without_margins(table: TextTable) -> list[Column]:
    """Return the columns that saved provenance counts. They include empty ones that could be channels."""
    columns = table.columns()
    # Empty columns at the right are no channels. Those with NaN written in them are.
    written = {index for row in table.first_rows for index, cell in enumerate(row) if cell} - table.text_columns
    while columns and columns[-1].is_empty and not columns[-1].error and len(columns) - 1 not in written:
        columns.pop()
    if all(column.name.isdecimal() for column in columns if not column.is_empty):  # Only the channels are numbered.
        return [column for column in columns if column.error or not words_of(column.name)]
    return columns


def _start_with_channel_numbers(columns: list[Column]) -> bool:
    """Return whether unnamed columns start with distinct whole numbers that are too unlike the rest to be samples."""
    columns = [column for column in columns if np.isfinite(column.values[0])]
    firsts = np.array([column.values[0] for column in columns])
    if len(set(firsts)) < len(firsts) or np.any(firsts % 1) or np.any(firsts < 0) or not np.any(firsts > 1):
        return False
    if any(column.name or are_times("", column.values[:1000]) for column in columns):
        return False
    chance = np.prod([np.mean(column.values[:1000] % 1 == 0) for column in columns])
    return bool(chance < _MAX_CHANCE or (len(firsts) > 2 and firsts[0] <= 1 and np.all(np.diff(firsts) == 1)))


def _has_samples(column: Column) -> bool:
    """Return False for a column of comments or conditions. Raise for a column of both numbers and text."""
    if column.error and not column.is_empty:
        raise ReadError(
            f"{column.error} To skip lines at the top, pass their number, as in {reader_option('skip_rows', 2)}."
        )
    # A label that changes from row to row probably names the channel of each value.
    if column.error and column.cells is not None and np.mean(np.diff(column.cells.codes) != 0) > 0.5:
        raise ReadError(f"{column.error} A table of traces must have only times and samples.")
    return not column.error


def _sweeps_in(columns: list[Column]) -> list[str]:
    """List the values of a column that numbers several sweeps."""
    for column in columns:
        if re.fullmatch(rf"({TRIAL_WORDS})[ _]?(number|no|id|index|#)?", column.name, re.IGNORECASE):
            found = np.unique(column.values if column.cells is None else column.cells.categories)
            return [f"{column.name} {one}".removesuffix(".0") for one in found if len(found) > 1]
    return []


def _stack(path: Path, columns: list[Column], *, drop_empty_rows: bool) -> np.ndarray:
    """Return (samples, columns). A row of separators alone is a missing sample, unless times show that it is not."""
    lengths = sorted({len(column.values) for column in columns}) or [0]
    if len(lengths) > 1:
        raise ReadError(f"The rows of {path} have from {lengths[0]} to {lengths[-1]} numbers, so they are not traces.")
    if lengths[0] < 2:
        raise ReadError(f"{path} has a single sample. If each row is a channel, pass {reader_option('time_axis', 1)}.")
    values = np.column_stack([column.values for column in columns])
    is_filled = ~np.isnan(values).all(axis=1)
    return values[is_filled] if drop_empty_rows and not is_filled.all() else values


def _hints_in(titles: list[str]) -> list[RateHint]:
    """Find settings such as "Sampling rate: 20 kHz" and "dt = 0.0001" in the lines above the numbers."""
    hints = []
    for title in titles:
        for name, value, unit in _SETTING.findall(re.sub(r"(?<=\d) (?=\d{3}\b)", "", title)):
            # The mark in "24,414 Hz" or "20.000 Hz" may separate thousands or decimals, so such a value is skipped.
            if not re.fullmatch(r"[1-9]\d?[.,]\d{3}", value) or "k" in (name + unit).lower():
                hints += hints_from_setting(f"{name} {unit}".strip(), float(value.replace(",", ".")))
    return hints
