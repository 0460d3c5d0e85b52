"""Traces in text and CSV files. Saved provenance names this class."""

import re
from pathlib import Path

from ...._compat import record_arguments
from ...._core.checks import check_choice, check_integer
from ...errors import ReadError
from ...spike_times.columns import time_unit_of
from ...spike_times.numbers import MISSING
from ...spike_times.separators import split_line
from .clocks import Clock, clock_of_setting
from .table import Table, TableRecording, unit_in
from .text_numbers import read_numbers

# Text cannot be read a chunk at a time, and parsing it takes up to ten times its size in memory.
_MAX_BYTES = 500e6
_SETTING = re.compile(r"([^\W\d][^\d=:,;\t]*?)[\s=:,;\"]+(\d*[.,]?\d+(?:[eE][-+]?\d+)?)[ \t,;]*(k?Hz|[mu\u00b5]?s\b)?")


class TextRecording(TableRecording):
    """A column or a row for each channel, and perhaps one of times. The file is loaded whole."""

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
        values, notes, separator = read_numbers(path, time_axis, decimal, skip_rows)
        super().__init__(
            path,
            Table(values, 0),
            names=_names_in(notes, separator, values.shape[1]),
            unit="",
            clocks=[clock for note in notes for clock in _clocks_in(note)],
            sampling_frequency=sampling_frequency,
            time_column=time_column,
            ignore_integrity_checks=ignore_integrity_checks,
        )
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


def _names_in(notes: list[str], separator: str, width: int) -> list[str] | None:
    """Return the names in the header. A row of units under it is joined to them."""
    rows = [split_line(line.lstrip("#% "), separator) for line in notes[-2:] if not (_clocks_in(line) or "=" in line)]
    rows = [cells for cells in rows if len(cells) == width]
    if len(rows) == 2 and all(cell in MISSING or unit_in(f"({cell})") or time_unit_of(cell) for cell in rows[1]):
        return [name if unit in MISSING else f"{name} ({unit.strip('()[]')})" for name, unit in zip(*rows, strict=True)]
    return rows[-1] if rows else None


def _clocks_in(note: str) -> list[Clock]:
    """Find the likes of "Sampling rate: 20 kHz" and "dt = 0.0001" in a line above the numbers."""
    clocks = []
    for name, value, unit in _SETTING.findall(re.sub(r"(?<=\d) (?=\d{3}\b)", "", note)):
        # The likes of "24,414 Hz" and "20.000 Hz" may have thousands or decimals, and so say nothing.
        if not re.fullmatch(r"[1-9]\d?[.,]\d{3}", value) or "k" in (name + unit).lower():
            clocks.append(clock_of_setting(f"{name} {unit}".strip(), float(value.replace(",", "."))))
    return [clock for clock in clocks if clock is not None]
