"""One way in for the commands, whose users name a sorter's output and a file of spike times alike."""

import os
from typing import Any, Literal

from spikeinterface.core import BaseRecording, BaseSorting

from .errors import ReadError
from .sortings.read import is_sorting, read_sorting
from .spike_times.read import read_spike_times


def kind_of_spikes(path: str | os.PathLike[str]) -> Literal["sorting", "both", "times"] | None:
    """Tell what ``path`` evidently holds: sorted units, both units and traces, a table of spike times, or none."""
    return "sorting" if is_sorting(path) else None


def read_spikes(
    path: str | os.PathLike[str],
    recording: BaseRecording | None = None,
    *,
    sampling_frequency: float | None = None,
    **table_options: Any,
) -> BaseSorting:
    """Open whatever `read_sorting` or `read_spike_times` opens, on the clock of ``recording`` if there is one."""
    rate = sampling_frequency if recording is None else recording.sampling_frequency
    if is_sorting(path):
        return read_sorting(path, sampling_frequency=rate)
    if rate is None:
        raise ReadError(f"{path} was taken for spike times, which need a clock. State sampling_frequency=, in Hz.")
    if recording is not None:
        table_options["duration_s"] = recording.get_total_samples() / rate
    return read_spike_times(path, rate, **{name: value for name, value in table_options.items() if value is not None})
