"""The table of numbers that MATLAB, HDF5 and text files share. Each column is a channel or a column of times."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from ...._core.checks import check_flag
from ...._signal.amplitudes import microvolts_in
from ...errors import ReadError, argument, reader_option
from ...matlab import Hdf5Array
from ..gains import set_scale
from .rate_hints import RateHint, choose_rate, hint_from_times, is_increasing, is_named_as_time

# A gap shifts every later time, so excerpts that are spread over a long table are enough to find it.
_NUM_EXCERPTS, _EXCERPT_ROWS = 20, 1000


@dataclass(frozen=True)
class Table:
    """A vector or a matrix, in memory or in a file, seen as (rows, columns)."""

    array: np.ndarray | Hdf5Array
    row_axis: int

    @property
    def num_rows(self) -> int:
        return self.array.shape[self.row_axis]

    @property
    def num_columns(self) -> int:
        return int(np.prod(self.array.shape)) // self.num_rows

    def read(self, start: int | None, stop: int | None) -> np.ndarray:
        rows = self.array[(*[slice(None)] * self.row_axis, slice(start, stop))]
        rows = np.moveaxis(rows, self.row_axis, 0).reshape(-1, self.num_columns)
        return rows.astype(rows.dtype.newbyteorder("="), copy=False)

    def read_excerpts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row indices and the values of evenly spread excerpts, which include the first and last rows."""
        if self.num_rows <= _NUM_EXCERPTS * _EXCERPT_ROWS:
            return np.arange(self.num_rows), self.read(0, None)
        starts = np.linspace(0, self.num_rows - _EXCERPT_ROWS, _NUM_EXCERPTS).astype(np.int64)
        values = np.concatenate([self.read(start, start + _EXCERPT_ROWS) for start in starts])
        return (starts[:, None] + np.arange(_EXCERPT_ROWS)).ravel(), values


def unit_in(name: str) -> str:
    """Return the unit in a name such as "Vm (mV)", "I [pA]" or "trace_uV", or else ""."""
    name = unicodedata.normalize("NFKC", name).strip()
    # A lone V, as in "Layer V", is a unit only in brackets or after an underscore or a slash.
    match = re.search(r"[(\[]+([^()\[\]]*)[)\]]+$|[_/](V)$|(?:^|[\s_/])([^\W\d_]{2,})$", name)
    unit = match[match.lastindex or 0].strip() if match else ""
    return unit if microvolts_in(unit) is not None or re.fullmatch("[pnu\u03bcm]A", unit) else ""


def uneven_times_error(path: Path, name: str) -> ReadError:
    """Return the error for a column of times that cannot be the sample times of a trace."""
    return ReadError(
        f"In {path}, {name} contains times that are not evenly spaced. They may be spike times, or the trace may have "
        f"gaps or missing times. To ignore them, specify {argument('sampling_frequency')} and pass "
        f"{reader_option('ignore_integrity_checks', True)}."
    )


class TableRecording(BaseRecording):
    """A recording of the columns of a table, except those that contain times. Subclasses read the file."""

    def __init__(
        self,
        path: Path,
        table: Table,
        *,
        names: Sequence[str] | None,
        unit: str,
        clocks: Sequence[RateHint],  # Release 0.2 gave the rate hints this name.
        sampling_frequency: float | None,
        time_column: bool,
        ignore_integrity_checks: bool,
    ) -> None:
        rows, values = table.read_excerpts()
        hints, channels = list(clocks), []
        for column, name in enumerate(names or [""] * table.num_columns):
            if check_flag("time_column", time_column) and (is_named_as_time(name) or is_increasing(values[:, column])):
                name = repr(name) if name else f"column {column + 1}"
                if hint := hint_from_times(name, rows, values[:, column]):
                    hints.append(hint)
                elif not ignore_integrity_checks:
                    raise uneven_times_error(path, name)
            else:
                channels.append(column)
        if not channels:
            raise ReadError(
                f"{path} contains only increasing numbers, which look like times and not like traces. If they are "
                f"traces, pass {reader_option('time_column', False)}."
            )

        rate, t_start = choose_rate(path, hints, sampling_frequency)
        super().__init__(rate, list(range(len(channels))), values.dtype)
        self.add_recording_segment(_TableSegment(table, np.array(channels), rate, t_start))
        if names:
            self.set_property("channel_name", [names[column] for column in channels])
        units = [unit_in(names[column]) or unit for column in channels] if names else [unit]
        if any(units):
            set_scale(self, units)


class _TableSegment(BaseRecordingSegment):
    def __init__(self, table: Table, columns: np.ndarray, sampling_frequency: float, t_start: float) -> None:
        super().__init__(sampling_frequency=sampling_frequency, t_start=t_start or None)
        self.table, self.columns = table, columns

    def get_num_samples(self) -> int:
        return self.table.num_rows

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        columns = self.columns if channel_indices is None else self.columns[channel_indices]
        return np.take(self.table.read(start_frame, end_frame), columns, axis=1)
