"""The user's arguments for a file of spike times, and the spikes that were found in it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import argument

LAYOUTS = ("row_per_spike", "column_per_unit", "row_per_unit")


def layout_advice() -> str:
    """Return the sentence that asks the user for the layout of a table."""
    return f"Specify {argument('layout')} as row_per_spike, column_per_unit or row_per_unit."


@dataclass(frozen=True)
class Request:
    """The arguments of `read_spike_times`. Every step that leaves a number unused adds a message to ``warnings``."""

    path: Path
    time_unit: str | None = None
    time_column: str | None = None
    unit_column: str | None = None
    decimal: str | None = None
    layout: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def is_one_unit(self) -> bool:
        return (self.unit_column or "").lower() == "none"

    def note_left_out(self, what: str) -> None:
        self.warnings.append(f"Part of {self.path.name} was left out: {what}.")


@dataclass(frozen=True)
class RawSpikes:
    """Spike times in the file's own unit of time, which ``name`` may state. Only a 0/1 train has ``num_bins``."""

    name: str
    times: np.ndarray
    unit_indices: np.ndarray
    unit_ids: np.ndarray
    segment_indices: np.ndarray | None = None
    num_bins: int | None = None
