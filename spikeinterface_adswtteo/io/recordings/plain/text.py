"""Traces in text and CSV files. Saved provenance names this class."""

import re
from pathlib import Path

import numpy as np

from ...._compat import record_arguments
from ...._core.checks import check_choice, check_integer
from ...errors import ReadError, warn_about_file
from ...spike_times.columns import time_unit_of
from ...spike_times.numbers import MISSING
from ...spike_times.separators import split_line
from .rate_hints import RateHint, hint_from_setting
from .table import Table, TableRecording, unit_in
from .text_numbers import read_numbers

# Text cannot be read a chunk at a time, and parsing it takes up to ten times its size in memory.
_MAX_BYTES = 500e6
_SETTING = re.compile(r"([^\W\d][^\d=:,;\t]*?)[\s=:,;\"]+(\d*[.,]?\d+(?:[eE][-+]?\d+)?)[ \t,;]*(k?Hz|[mu\u00b5]?s\b)?")


class TextRecording(TableRecording):
    """A text table with a column or a row for each channel, and optionally one of times. It is loaded whole."""

    def __init__(
        self,
        file_path: str,
        sampling_frequency: float | None = None,
        time_axis: int | None = None,
        time_column: bool = True,
        decimal: str | None = None,
        skip_rows: int = 0,
        ignore_integrity_checks: bool = False,
    ) -> None:
        path = Path(file_path).absolute()
        if path.stat().st_size > _MAX_BYTES:
            raise ReadError(f"{path} is over 500 MB, the limit for text. Save it as .npy or as MATLAB 7.3.")
        if time_axis is not None:
            check_choice("time_axis", time_axis, (0, 1))
        if decimal is not None:
            check_choice("decimal", decimal, (".", ","))
        check_integer("skip_rows", skip_rows, at_least=0)
        values, header_lines, separator, blank_columns = read_numbers(path, time_axis, decimal, skip_rows)
        super().__init__(
            path,
            Table(values, 0),
            names=_names_in(path, header_lines, separator, values.shape[1]),
            unit="",
            clocks=[hint for line in header_lines for hint in _hints_in(line)],
            sampling_frequency=sampling_frequency,
            time_column=time_column,
            ignore_integrity_checks=ignore_integrity_checks,
        )
        # The caller leaves these out. They remain channels here, because saved provenance counts them.
        self.blank_channel_ids = self.channel_ids[np.isin(self.segments[0].columns, blank_columns)]
        record_arguments(
            self,
            file_path=str(path),
            sampling_frequency=self.sampling_frequency,
            time_axis=time_axis,
            time_column=time_column,
            decimal=decimal,
            skip_rows=skip_rows,
            ignore_integrity_checks=ignore_integrity_checks,
        )


def _names_in(path: Path, header_lines: list[str], separator: str, width: int) -> list[str] | None:
    """Return the names of the columns. If a row of units lies below the names, each unit is appended to its name."""
    lines = [line for line in header_lines[-2:] if not (_hints_in(line) or "=" in line)]
    all_rows = [split_line(line.lstrip("#% "), separator) for line in lines]
    # Empty cells at the end of a line are not returned, so the separators are counted as well.
    rows = [
        cells + [""] * (width - len(cells))
        for line, cells in zip(lines, all_rows, strict=True)
        if len(cells) == width
        or (1 < len(cells) < width and separator.strip(" ") and line.count(separator) >= width - 1)
    ]
    if not rows and any(unit_in(cell) for cells in all_rows for cell in cells):
        warn_about_file(
            f"The header of {path.name} does not have one name for each of the {width} columns, so its names and units "
            f"are not used. Correct the header."
        )
    if len(rows) == 2 and all(cell in MISSING or unit_in(f"({cell})") or time_unit_of(cell) for cell in rows[1]):
        return [name if unit in MISSING else f"{name} ({unit.strip('()[]')})" for name, unit in zip(*rows, strict=True)]
    return rows[-1] if rows else None


def _hints_in(line: str) -> list[RateHint]:
    """Find settings such as "Sampling rate: 20 kHz" and "dt = 0.0001" in a line above the numbers."""
    hints = []
    for name, value, unit in _SETTING.findall(re.sub(r"(?<=\d) (?=\d{3}\b)", "", line)):
        # Values such as "24,414 Hz" and "20.000 Hz" are skipped, because the mark may separate thousands or decimals.
        if not re.fullmatch(r"[1-9]\d?[.,]\d{3}", value) or "k" in (name + unit).lower():
            hints.append(hint_from_setting(f"{name} {unit}".strip(), float(value.replace(",", "."))))
    return [hint for hint in hints if hint is not None]
