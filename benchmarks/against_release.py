"""The matched filter beside that of an earlier release, in turn and in one run.

    git worktree add ../release COMMIT
    python benchmarks/against_release.py ../release [RECORDING]

With a RECORDING, the command `adswtteo detect` is timed on it too, with numba's cache empty and then warm.
Each figure is the median of the rounds, by the clock.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import spikeinterface as si
from detection_speed import in_memory, job_kwargs, seconds, simulate
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

ROUNDS = 3
# channels, units, and the seconds that are simulated and then repeated so many times
CASES = {
    "384 channels, 60 s": (384, 200, 10.0, 6),
    "a tetrode, 10 minutes": (4, 3, 120.0, 5),
    "one wire, 10 minutes": (1, 1, 120.0, 5),
}


def time_detection(stored: str, repeats: str) -> None:
    """Print the seconds of one job, and on a probe also those of two threads and of two processes."""
    warnings.simplefilter("ignore")
    arrays = np.load(stored)
    recording, _ = in_memory(np.tile(arrays["traces"], (int(repeats), 1)), arrays["locations"])
    detect_peaks(recording.frame_slice(0, 30_000), "adswtteo_matched", {}, job_kwargs=job_kwargs(1))
    pools = [(1,), (2, "thread"), (2, "process")] if recording.get_num_channels() > 4 else [(1,)]
    print(*(seconds(detect_peaks, recording, "adswtteo_matched", {}, job_kwargs=job_kwargs(*pool)) for pool in pools))


def run_python(package_folder: str, arguments: list, cwd: str, **variables: str) -> tuple[float, str]:
    environment = os.environ | {"PYTHONPATH": package_folder} | variables
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment, cwd=cwd, capture_output=True, text=True, check=True
    )
    return time.perf_counter() - started, done.stdout


def time_command(package_folder: str, recording: Path) -> tuple[float, float]:
    program = "from spikeinterface_adswtteo.cli.app import main; main()"
    arguments = ["-c", program, "detect", recording, "--method", "adswtteo_matched", "-o"]
    with tempfile.TemporaryDirectory() as folder:
        cold_s, _ = run_python(package_folder, [*arguments, "cold"], folder, NUMBA_CACHE_DIR=folder)
        warm_s, _ = run_python(package_folder, [*arguments, "warm"], folder, NUMBA_CACHE_DIR=folder)
    return cold_s, warm_s


def report(title: str, release_s: float, current_s: float) -> None:
    print(f"{title:<28}{release_s:9.2f} s{current_s:9.2f} s{current_s / release_s:8.2f}", flush=True)


def main(release: str, recording: str | None = None) -> None:
    si.set_global_job_kwargs(progress_bar=False)
    script = Path(__file__).resolve()
    packages = str(Path(release).resolve()), str(script.parents[1])
    print(f"{'':<28}{'release':>11}{'current':>11}{'ratio':>8}")
    for title, (num_channels, num_units, duration_s, repeats) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            traces, locations = simulate(num_channels, num_units, duration_s)
            np.savez(f"{folder}/traces.npz", traces=traces, locations=locations)
            arguments = [script, "--time", "traces.npz", repeats]
            rounds = [[run_python(one, arguments, folder)[1].split() for one in packages] for _ in range(ROUNDS)]
        release_s, current_s = np.median(np.array(rounds, dtype=float), axis=0)
        report(title, release_s[0], current_s[0])
        for pool, two_jobs_s in zip(("threads", "processes"), current_s[1:], strict=False):
            print(f"  two {pool} are {current_s[0] / two_jobs_s:.2f} times as fast as one job")
    if recording:
        rounds = [[time_command(one, Path(recording).resolve()) for one in packages] for _ in range(ROUNDS)]
        cold_s, warm_s = np.median(rounds, axis=0).T
        report("the command, empty cache", *cold_s)
        report("the command, warm cache", *warm_s)


if __name__ == "__main__":
    if sys.argv[1] == "--time":
        time_detection(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
