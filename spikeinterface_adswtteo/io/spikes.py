"""One way in for the commands, whose users name a sorter's output and a file of spike times alike."""

import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .errors import ReadError, existing_path
from .recordings.recognition import recognise
from .sortings.read import read_sorting, timed_units
from .sortings.recognition import VENDOR_FORMATS, find_sortings
from .spike_times.columns import has_word, names_a_time
from .spike_times.read import find_spikes, read_spike_times
from .spike_times.request import Request

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".mat", ".npz", ".xlsx", ".xlsm")
_OWN_FORMATS = ("phy", "spikeinterface", "npz")


def kind_of_spikes(path: str | os.PathLike[str]) -> Literal["sorting", "both", "times"] | None:
    """Tell what ``path`` evidently holds: sorted units, both units and traces, a table of spike times, or none."""
    root = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100
    # Whatever is wrong with the file, the reader that the caller falls back on words it.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        found = find_sortings(root)
        if not found:
            return "times" if _is_spike_table(root) else None
        format, source = found[0]
        if format in VENDOR_FORMATS:
            units = timed_units(format, source)
            has_spikes = any(len(train) for segment in units.trains for train in segment.values())
            # A file of spikes stands for itself, though the traces beside it tell its clock.
            is_only_spikes = root.is_file() and format in ("blackrock", "neuralynx", "openephys")
            return None if not has_spikes else "both" if units.traces and not is_only_spikes else "sorting"
        return "both" if format not in _OWN_FORMATS and root.is_dir() and _holds_recording(root) else "sorting"
    return None


def read_spikes(
    path: str | os.PathLike[str],
    recording: BaseRecording | None = None,
    *,
    sampling_frequency: float | None = None,
    **table_options: Any,
) -> BaseSorting:
    """Open whatever `read_sorting` or `read_spike_times` opens, on the clock of ``recording`` if there is one."""
    root = existing_path(path)
    options = {name: value for name, value in table_options.items() if value is not None}
    is_table = root.suffix.lower() == ".mat" and "time_column" in options
    if root.is_dir() or (find_sortings(root) and not is_table):
        return read_sorting(path, sampling_frequency=sampling_frequency, recording=recording)
    if recording is not None:
        sampling_frequency = recording.sampling_frequency
        options["duration_s"] = recording.get_total_samples() / recording.sampling_frequency
    if sampling_frequency is None:
        raise ReadError(f"{path} was taken for spike times, which need a clock. State sampling_frequency=, in Hz.")
    return read_spike_times(path, sampling_frequency, **options)


def _holds_recording(folder: Path) -> bool:
    with suppress(ValueError):
        return recognise(folder, None).format not in ("matlab", "text", "npy")
    return False


def _is_spike_table(path: Path) -> bool:
    """A trace has an even clock or none, and its values rise and fall."""
    from .recordings.plain.read import holds_traces

    if path.suffix.lower() not in _TABLE_SUFFIXES or not path.is_file() or holds_traces(path):
        return False
    spikes, _ = find_spikes(Request(path))
    steps = np.diff(spikes.times)[np.diff(spikes.unit_indices) == 0]
    is_even = steps.size > 2 and np.allclose(steps, steps[0], rtol=0.01)
    is_named = names_a_time(spikes.name) and (len(spikes.unit_ids) > 1 or has_word(spikes.name, "spikes?"))
    return bool(spikes.times.size and spikes.times.min() >= 0 and not is_even and (is_named or np.all(steps >= 0)))
