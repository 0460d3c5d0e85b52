"""What the user stated about a file of spike times, and what was found in it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

LAYOUTS = ("row_per_spike", "column_per_unit", "row_per_unit")
LAYOUT_ADVICE = "State layout= as row_per_spike, column_per_unit or row_per_unit."


@dataclass(frozen=True)
class Request:
    """The arguments of `read_spike_times`. Whatever leaves a number of the file unused adds to ``warnings``."""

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

    def leave_out(self, what: str) -> None:
        self.warnings.append(f"Left out of {self.path.name}: {what}.")


@dataclass(frozen=True)
class Spikes:
    """Times as the file has them. ``name`` may state their unit, and only a 0/1 train has ``num_bins``."""

    name: str
    times: np.ndarray
    unit_indices: np.ndarray
    unit_ids: np.ndarray
    segment_indices: np.ndarray | None = None
    num_bins: int | None = None
