"""Running a sorter in a process of its own.

A sorter may crash the interpreter, or be ended by the operating system for lack of memory. In its own process that
costs no other result, and everything that it prints goes to a log file. This module is also that process's program.
"""

import json
import pickle
import shutil
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, set_global_job_kwargs

from .._compat import allow_pickle
from .._signal.sampling import segment_lengths
from .._sortings import make_sorting
from ..io.saved import read_saved_recording
from .sorter_choice import SorterPlan
from .sorter_input import as_plain_binary, split_into_groups

# This program ends a sorter and its workers when its own input closes, which also happens if the caller is killed.
# Windows has no process groups.
_GUARD = "import os, sys; sys.stdin.read(); getattr(os, 'killpg', os.kill)(int(sys.argv[1]), 15)"
_MAX_REASON_LENGTH = 300


class SorterError(RuntimeError):
    """A sorter gave no result. The arguments are the reason, on one line, and the bytes of the log."""


def run_in_subprocess(
    plan: SorterPlan, traces: Path, channel_ids: list[Any], folder: Path, n_jobs: int, is_cancelled: Callable[[], bool]
) -> None:
    """Sort the saved recording ``traces``, and write ``sorting`` and ``log.txt`` into the empty ``folder``."""
    # With -P, the files of the current folder cannot shadow the modules that the sorter imports.
    program = [sys.executable, "-P", "-u", "-m", __name__]
    apart: dict[str, Any] = {"stdin": subprocess.PIPE, "start_new_session": True}
    with (
        (folder / "log.txt").open("wb") as log,
        subprocess.Popen(program, stdout=log, stderr=log, **apart) as sorter,
        subprocess.Popen([sys.executable, "-I", "-c", _GUARD, str(sorter.pid)], stderr=subprocess.DEVNULL, **apart),
    ):
        with suppress(BrokenPipeError), cast(IO[bytes], sorter.stdin) as job:
            pickle.dump((plan, traces, channel_ids, folder, n_jobs), job)
        while sorter.poll() is None and not is_cancelled():
            time.sleep(0.1)
    shutil.rmtree(folder / "work", ignore_errors=True)
    if sorter.returncode != 0:
        reason = f"Its process ended with status {sorter.returncode}. It may have run out of memory."
        with suppress(FileNotFoundError):
            reason = (folder / "reason.txt").read_text(encoding="utf-8")
        raise SorterError(reason, (folder / "log.txt").read_bytes())


def sort_by_group(recording: BaseRecording, channel_ids: Sequence[Any], plan: SorterPlan, folder: Path) -> BaseSorting:
    """Sort each tetrode or shank that contains one of ``channel_ids``, and return all their units as one Sorting.

    The other groups hold no added unit, so sorting them would only cost time.
    """
    from spikeinterface.sorters import run_sorter

    sample_indices, unit_indices, num_units, run_time_s = [], [], 0, 0.0
    labels: list[str] = []
    for number, group in enumerate(split_into_groups(recording)):
        if not np.isin(group.channel_ids, channel_ids).any():
            continue
        work = folder / f"group{number}"
        traces = as_plain_binary(group, work / "traces", is_inverted=plan.is_inverted)
        sorting = run_sorter(plan.sorter_name, traces, folder=work / "output", **plan.params)
        # A Sorting that comes from a container does not always carry its parameters and its log.
        used = json.loads((work / "output" / "spikeinterface_params.json").read_bytes())
        log = json.loads((work / "output" / "spikeinterface_log.json").read_bytes())
        spikes = np.array(sorting.to_spike_vector())
        sample_indices.append(spikes["sample_index"])
        unit_indices.append(num_units + spikes["unit_index"])
        num_units += len(sorting.unit_ids)
        if "KSLabel" in sorting.get_property_keys():
            labels.extend(map(str, sorting.get_property("KSLabel")))
        run_time_s += log["run_time"]
        shutil.rmtree(work, ignore_errors=True)  # Only one group's copy of the traces takes space at a time.

    segment_starts = np.cumsum([0, *segment_lengths(recording)])
    samples, units = np.concatenate(sample_indices), np.concatenate(unit_indices)
    # Template matching can place a spike just outside the recording.
    is_inside = (samples >= 0) & (samples < segment_starts[-1])
    samples, units = samples[is_inside], units[is_inside]
    segments = np.searchsorted(segment_starts, samples, side="right") - 1
    joined = make_sorting(
        samples - segment_starts[segments],
        units,
        segments,
        sampling_frequency=recording.sampling_frequency,
        unit_ids=np.arange(num_units),
        num_segments=recording.get_num_segments(),
    )
    if labels:
        joined.set_property("KSLabel", labels)
    joined.set_sorting_info(None, used, {"sorter_version": log["sorter_version"], "run_time": run_time_s})
    return joined


def _describe(error: Exception) -> str:
    """Return the cause of a failure on one line. SpikeInterface wraps the sorter's whole traceback in its message."""
    lines = [line for line in str(error).splitlines() if not line.startswith("Spike sorting failed.")]
    frames = [index for index, line in enumerate(lines) if line.startswith('  File "')]
    if frames:
        # The exception is the first line after the last frame that is not indented.
        start = next((index for index in range(frames[-1], len(lines)) if not lines[index].startswith(" ")), 0)
        lines = lines[start:]
    else:
        lines = [f"{type(error).__name__}:", *lines]
    return textwrap.shorten(" ".join(lines), _MAX_REASON_LENGTH)


def _main() -> None:
    plan, traces, channel_ids, folder, n_jobs = pickle.load(sys.stdin.buffer)
    try:
        set_global_job_kwargs(n_jobs=n_jobs, progress_bar=False)
        np.random.seed(plan.seed)  # noqa: NPY002  scikit-learn draws from this generator wherever it gets no seed.
        recording = read_saved_recording(traces)
        sorting = sort_by_group(recording, channel_ids, plan, folder / "work")
        allow_pickle(sorting)  # Otherwise SpikeInterface warns that it cannot save the provenance.
        sorting.save(folder=folder / "sorting")
    except Exception as error:
        (folder / "reason.txt").write_text(_describe(error), encoding="utf-8", errors="replace")
        raise


if __name__ == "__main__":
    _main()
