"""The whole job on a Neuropixels probe: band-pass, phase shift, median reference and detection, from an int16 file.

    python benchmarks/whole_probe.py chains    against SpikeInterface's steps, on one core
    python benchmarks/whole_probe.py jobs      two jobs against one; needs two idle cores
    python benchmarks/whole_probe.py pool      what the reuse of memory saves, with and without huge pages
    python benchmarks/whole_probe.py report    what the report adds to the command, on 1 and on 10 minutes

It writes 1.4 GB into the system's temporary folder (set TMPDIR), or 14 GB for the report, and deletes them.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import spikeinterface.preprocessing as spre
from common import cpu_seconds, in_new_process, peak_memory_mb
from file_to_peaks import JOB_KWARGS, NUM_CHANNELS, RADIUS_UM, RATE, grow, make_probe, open_file, simulate
from probeinterface import write_probeinterface
from spikeinterface.sortingcomponents.peak_detection import detect_peaks
from threadpoolctl import threadpool_limits

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.preprocessing import base

METHODS = ("adswtteo", "adswtteo_matched")
PEER_S = 10  # its speed does not depend on the duration


def open_probe(path: Path):
    recording = open_file(path)
    recording.set_property("inter_sample_shift", np.arange(NUM_CHANNELS) % 24 // 2 / 13)  # of Neuropixels 1.0
    return recording


def ours(recording, method, n_jobs=1):
    traces = sa.fast_common_reference(sa.fast_phase_shift(sa.fast_bandpass(recording)))
    job_kwargs = JOB_KWARGS | {"n_jobs": n_jobs}
    return detect_peaks(traces, method=method, method_kwargs={"radius_um": RADIUS_UM}, job_kwargs=job_kwargs)


def their_traces(recording):
    return spre.common_reference(spre.phase_shift(spre.bandpass_filter(recording)))


def chains(path: Path) -> None:
    recording = open_probe(path)
    # The peer gets its noise levels for free. Ours estimates them, and learns, inside the timed call.
    noise_levels = np.median(np.abs(their_traces(recording).get_traces(end_frame=RATE)), axis=0) / 0.6745
    method_kwargs = {"radius_um": RADIUS_UM, "noise_levels": noise_levels}

    def theirs(part):
        detect_peaks(their_traces(part), method="locally_exclusive", method_kwargs=method_kwargs, job_kwargs=JOB_KWARGS)

    routes = {"SpikeInterface's steps, locally_exclusive": (theirs, recording.frame_slice(0, PEER_S * RATE))}
    routes |= {f"our steps, {name}": (lambda part, name=name: ours(part, name), recording) for name in METHODS}
    for route, _ in routes.values():
        route(recording.frame_slice(0, RATE))  # compiles
    rounds = [[part.get_num_samples() / cpu_seconds(route, part) for route, part in routes.values()] for _ in range(3)]
    speeds = np.median(rounds, axis=0) * NUM_CHANNELS / 1e6
    for name, speed in zip(routes, speeds, strict=True):
        print(f"{name:<42}{speed:5.0f} M samples/s, {speed / speeds[0]:4.1f} x")


def jobs(path: Path) -> None:
    recording = open_probe(path)

    def clock_seconds(method, n_jobs):
        started = time.perf_counter()
        ours(recording, method, n_jobs)
        return time.perf_counter() - started

    for method in METHODS:
        ours(recording.frame_slice(0, RATE), method)
        one, two = np.median([[clock_seconds(method, n_jobs) for n_jobs in (1, 2)] for _ in range(3)], axis=0)
        print(f"{method:<18}{one:6.2f} s with one job, {two:6.2f} s with two: {one / two:.2f} x")


def cpu_seconds_with(path: Path, has_pool: bool) -> float:
    threadpool_limits(1)
    if not has_pool:
        base._POOLED_SIZES = range(0)
    recording = open_probe(path)
    ours(recording.frame_slice(0, RATE), "adswtteo")
    return min(cpu_seconds(ours, recording, "adswtteo") for _ in range(2))


def pool(path: Path) -> None:
    for has_huge_pages in (True, False):  # NumPy asks for huge pages only on Linux.
        os.environ["NUMPY_MADVISE_HUGEPAGE"] = str(int(has_huge_pages))
        with_pool, without = (in_new_process(cpu_seconds_with, path, has_pool) for has_pool in (True, False))
        print(f"huge pages {has_huge_pages}: {without / with_pool:.2f} times as long without the pool")


def run_command(path: Path, flags: list[str]) -> tuple[float, float, float]:
    """Return the CPU seconds of the command and of its report, and the peak memory."""
    from spikeinterface_adswtteo.cli.app import app
    from spikeinterface_adswtteo.workflows import detect

    threadpool_limits(1)
    report_s = []

    def timed(function):
        def run(*arguments, **options):
            started = time.process_time()
            result = function(*arguments, **options)
            report_s.append(time.process_time() - started)
            return result

        return run

    detect.render_report = timed(detect.render_report)
    raw = f"--sampling-frequency {RATE} --num-channels {NUM_CHANNELS} --dtype int16 --quiet --overwrite".split()
    places = ["--probe", str(path.with_name("probe.json")), "--output", str(path.with_name("output"))]
    app(["detect", str(path), *raw, *places, *flags], standalone_mode=False)
    return time.process_time(), sum(report_s), peak_memory_mb()


def report(path: Path, piece: bytes) -> None:
    write_probeinterface(path.with_name("probe.json"), make_probe())
    for minutes in (1, 10):
        grow(path, piece, 60 * minutes)
        whole_s, report_s, memory_mb = in_new_process(run_command, path, ["--reference", "median", "--radius-um", "50"])
        size_mb = (path.with_name("output") / "report.html").stat().st_size / 1e6
        print(
            f"{minutes} min: the report adds {report_s:.1f} s to {whole_s - report_s:.1f} s "
            f"({report_s / (whole_s - report_s):.0%}) and has {size_mb:.1f} MB; peak memory {memory_mb:.0f} MB\n"
        )


def main() -> None:
    if sys.argv[1:] not in (["chains"], ["jobs"], ["pool"], ["report"]):
        sys.exit(__doc__)
    threadpool_limits(1)
    piece = simulate()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "recording.dat"
        grow(path, piece, 60)
        {"chains": chains, "jobs": jobs, "pool": pool, "report": lambda one: report(one, piece)}[sys.argv[1]](path)


if __name__ == "__main__":
    main()
