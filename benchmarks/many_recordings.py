"""The time and the peak memory of `adswtteo detect` on several short recordings in one call, against one recording.

Each call runs in a new process, so it pays the start-up as a user does. The recordings have 16 channels and last 10 s.

    python benchmarks/many_recordings.py [--method adswtteo] [--counts 10 30]
"""

import argparse
import contextlib
import io
import sys
import tempfile
import time
import warnings
from pathlib import Path

from common import in_new_process, peak_memory_mb


def write_recordings(folder: Path, count: int) -> list[str]:
    from spikeinterface.core import generate_ground_truth_recording

    paths = [str(folder / f"recording{seed}") for seed in range(count)]
    for seed, path in enumerate(paths):
        recording, _ = generate_ground_truth_recording(durations=[10.0], num_channels=16, seed=seed)
        with warnings.catch_warnings(action="ignore"):  # A generated recording has no provenance to save.
            recording.save(folder=path, progress_bar=False)
    return paths


def run_command(arguments: list[str]) -> tuple[float, float]:
    """Return the CPU seconds of this process, including its imports, and its peak memory in MB."""
    from spikeinterface_adswtteo.cli.app import main

    sys.argv = ["adswtteo", *arguments]
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            main()
    except SystemExit as ending:
        if ending.code:
            raise RuntimeError(f"The command ended with exit status {ending.code}.") from None
    return time.process_time(), peak_memory_mb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="adswtteo_matched")
    parser.add_argument("--counts", type=int, nargs="+", default=[10, 30])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        paths = write_recordings(Path(folder), max(options.counts))

        def measure(count: int, output_name: str) -> tuple[float, float, float]:
            flags = ["--method", options.method, "--unfiltered", "-q"]
            started = time.perf_counter()
            cpu_s, memory_mb = in_new_process(
                run_command, ["detect", *paths[:count], *flags, "-o", f"{folder}/{output_name}"]
            )
            return time.perf_counter() - started, cpu_s, memory_mb

        measure(1, "warm_up")  # This call fills the cache of compiled code.
        results = {count: measure(count, f"out{count}") for count in (1, *options.counts)}
    print("| Recordings | Seconds | CPU seconds | CPU time relative to one | Peak memory (MB) |\n|---|---|---|---|---|")
    for count, (elapsed_s, cpu_s, memory_mb) in results.items():
        print(f"| {count} | {elapsed_s:.1f} | {cpu_s:.1f} | {cpu_s / results[1][1]:.2f} | {memory_mb:.0f} |")


if __name__ == "__main__":
    main()
