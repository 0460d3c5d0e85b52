"""Running a sorter in a process of its own.

A sorter may crash the interpreter, or be ended by the operating system for lack of memory. In its own process that
costs no other result, and everything that it prints goes to a log file. This module is also that process's program.
"""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

from .sorter_choice import SorterPlan

_SECONDS_TO_STOP = 5.0
_MAX_REASON_LENGTH = 300
_OUTPUT_NAME, _REASON_NAME = "sorting", "reason.txt"


class SorterJob(NamedTuple):
    plan: SorterPlan
    recording_folder: Path  # a recording that SpikeInterface has saved
    channel_ids: list[Any]  # the main channels of the added units
    scratch_folder: Path  # an empty folder for the sorter's own files
    n_jobs: int


class SorterError(RuntimeError):
    """A sorter gave no result. The message is the reason, on one line."""


def run_in_subprocess(job: SorterJob, log_path: Path) -> Path:
    """Run the job and return the folder of the saved Sorting, which lies inside the scratch folder."""
    # With -P, the files of the current folder cannot shadow the modules that the sorter imports.
    command = [sys.executable, "-P", "-u", "-m", __name__]
    with log_path.open("wb") as log:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=subprocess.STDOUT)
        try:
            process.communicate(pickle.dumps(tuple(job)))
        finally:
            _stop(process)
    if process.returncode == 0:
        return job.scratch_folder / _OUTPUT_NAME
    reason_path = job.scratch_folder / _REASON_NAME
    if reason_path.exists():
        raise SorterError(reason_path.read_text(encoding="utf-8"))
    raise SorterError(
        f"Its process ended with status {process.returncode}. It may have run out of memory, so try a shorter time "
        "range or fewer jobs."
    )


def _stop(process: "subprocess.Popen[bytes]") -> None:
    """End the process if it is still running, which is the case after an interruption."""
    process.terminate()
    try:
        process.wait(_SECONDS_TO_STOP)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _exit_with_workers(signal_number: int, _frame: Any) -> None:
    for worker in multiprocessing.active_children():
        worker.terminate()
    os._exit(128 + signal_number)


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
    from spikeinterface.core import set_global_job_kwargs

    from .._compat import allow_pickle
    from ..io.saved import read_saved_recording
    from .sorter_input import sort_by_group

    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, _exit_with_workers)
    job = SorterJob(*pickle.load(sys.stdin.buffer))
    try:
        set_global_job_kwargs(n_jobs=job.n_jobs, progress_bar=False)
        recording = read_saved_recording(job.recording_folder)
        sorting = sort_by_group(recording, job.channel_ids, job.plan.sorter_name, job.plan.params, job.scratch_folder)
        allow_pickle(sorting)  # Otherwise SpikeInterface warns that it cannot save the provenance.
        sorting.save(folder=job.scratch_folder / _OUTPUT_NAME)
    except Exception as error:
        (job.scratch_folder / _REASON_NAME).write_text(_describe(error), encoding="utf-8", errors="replace")
        raise


if __name__ == "__main__":
    _main()
