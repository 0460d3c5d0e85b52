"""Opening a sorter's output or a table of spike times, for the commands, which accept either."""

import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .errors import absolute_path, existing_path, missing_rate_error
from .recordings.read import read_recording
from .recordings.recognition import recognise
from .sortings.read import MAIN_FORMATS, find_sortings, read_sorting
from .sortings.sorters import SORTERS, sorter_folder_of
from .sortings.vendors import timed_units
from .spike_times import Request, find_spikes, is_time_name, read_spike_times
from .text import has_word

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".mat", ".npz", ".xlsx", ".xlsm")


def kind_of_spikes(path: str | os.PathLike[str]) -> Literal["sorting", "both", "times"] | None:
    """Classify ``path`` as sorted units, both units and traces, a table of spike times, or none of these."""
    kind = kind_of_sorting(path)
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        if kind is None and _is_spike_table(absolute_path(path)):
            return "times"
    return kind


def kind_of_sorting(path: str | os.PathLike[str]) -> Literal["sorting", "both"] | None:
    """Return whether the format of ``path`` holds sorted units, both units and traces, or no units."""
    root = absolute_path(path)
    # Errors are ignored here, because the reader that the caller then tries will report them.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        found = find_sortings(root)
        if not found:
            return None
        format, source = found[0]
        if format not in SORTERS:
            units = timed_units(format, source)
            has_spikes = any(len(train) for segment in units.trains for train in segment.values())
            # These systems keep spikes in files of their own. The traces beside them only provide the timing.
            is_only_spikes = root.is_file() and format in ("blackrock", "neuralynx", "openephys_legacy")
            if not has_spikes:
                return None
            return "both" if units.streams and not is_only_spikes else "sorting"
        return "both" if format not in MAIN_FORMATS and root.is_dir() and _contains_recording(root) else "sorting"
    return None


def read_spikes(
    path: str | os.PathLike[str],
    recording: BaseRecording | None = None,
    *,
    sampling_frequency: float | None = None,
    **table_options: Any,
) -> BaseSorting:
    """Open anything that `read_sorting` or `read_spike_times` opens, aligned to ``recording`` if it is given."""
    root = existing_path(path)
    options = {name: value for name, value in table_options.items() if value is not None}
    # An option that describes a table shows that the user wants this one file, and not the sorting that it belongs to.
    is_table = (root.suffix.lower() == ".mat" and "time_column" in options) or (
        sorter_folder_of(root) is not None and bool(options.keys() - {"duration_s"})
    )
    if root.is_dir() or (find_sortings(root) and not is_table):
        return read_sorting(path, sampling_frequency=sampling_frequency, recording=recording)
    if recording is not None:
        sampling_frequency = recording.sampling_frequency
        options["duration_s"] = recording.get_total_samples() / recording.sampling_frequency
    if sampling_frequency is None:
        raise missing_rate_error(f"{path} is read as a table of spike times, which has no sampling rate.")
    return read_spike_times(path, sampling_frequency, **options)


def _contains_recording(folder: Path) -> bool:
    with suppress(ValueError):
        return recognise(folder, None).format not in ("matlab", "text", "npy")
    return False


def _is_spike_table(path: Path) -> bool:
    """Return whether a table that is no trace has times that are named as spikes, or that increase unevenly."""
    if path.suffix.lower() not in _TABLE_SUFFIXES or not path.is_file():
        return False
    with suppress(ValueError):
        read_recording(path)
        return False
    spikes, _ = find_spikes(Request(path))
    steps = np.diff(spikes.times)[np.diff(spikes.unit_indices) == 0]
    is_even = steps.size > 2 and np.allclose(steps, steps[0], rtol=0.01)
    is_named = is_time_name(spikes.name) and (len(spikes.unit_ids) > 1 or has_word(spikes.name, "spikes?"))
    return bool(spikes.times.size and spikes.times.min() >= 0 and not is_even and (is_named or np.all(steps >= 0)))
