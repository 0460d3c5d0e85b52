"""From an int16 file of 384 channels to peaks, on one core: speed against SpikeInterface's route, and memory.

Run with no arguments. It writes up to 14 GB into the system's temporary folder (set TMPDIR), and deletes them.
"""

import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import spikeinterface as si
from common import cpu_seconds, in_new_process, peak_memory_mb
from probeinterface import generate_multi_columns_probe
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sortingcomponents.peak_detection import detect_peaks
from threadpoolctl import threadpool_limits

import spikeinterface_adswtteo as sa

RATE, NUM_CHANNELS = 30000, 384
SIMULATED_S, FILTERED_S = 5, 10
JOB_KWARGS = {"n_jobs": 1, "chunk_duration": "1s", "progress_bar": False}
RADIUS_UM = 50.0


def make_probe():
    probe = generate_multi_columns_probe(num_columns=2, num_contact_per_column=192, xpitch=32, ypitch=20)
    probe.set_device_channel_indices(np.arange(NUM_CHANNELS))
    return probe


def simulate() -> bytes:
    """Spikes of 200 units in noise, on slow waves and offsets, at Neuropixels' 2.34 µV per count."""
    recording, _ = si.generate_ground_truth_recording(
        durations=[SIMULATED_S], sampling_frequency=RATE, probe=make_probe(), num_units=200, seed=0
    )
    slow_wave = 200 * np.sin(2 * np.pi * 8 * np.arange(SIMULATED_S * RATE, dtype="float32") / RATE)[:, None]
    offsets = np.random.default_rng(0).normal(0, 300, NUM_CHANNELS).astype("float32")
    return np.rint((recording.get_traces() + slow_wave + offsets) / 2.34).astype("int16").tobytes()


def grow(path: Path, piece: bytes, duration_s: int) -> None:
    with path.open("ab") as file:
        while file.tell() < duration_s * RATE * NUM_CHANNELS * 2:
            file.write(piece)
        file.flush()
        os.fsync(file.fileno())


def open_file(path: Path):
    recording = sa.read_recording(path, sampling_frequency=RATE, num_channels=NUM_CHANNELS, dtype="int16")
    recording.set_probe(make_probe())
    return recording


def ours(recording):
    filtered = sa.fast_bandpass(recording)
    return detect_peaks(filtered, method="adswtteo", method_kwargs={"radius_um": RADIUS_UM}, job_kwargs=JOB_KWARGS)


def theirs(recording, noise_levels):
    method_kwargs = {"radius_um": RADIUS_UM, "noise_levels": noise_levels}
    filtered = bandpass_filter(recording)
    return detect_peaks(filtered, method="locally_exclusive", method_kwargs=method_kwargs, job_kwargs=JOB_KWARGS)


def filter_only(filtered) -> None:
    for start in range(0, filtered.get_num_samples(), RATE):
        filtered.get_traces(start_frame=start, end_frame=start + RATE)


def measure_whole_file(path: Path) -> tuple[float, float, float, int]:
    """Run in a new process, so that its peak memory is that of this one job."""
    threadpool_limits(1)
    recording = open_file(path)
    ours(recording.frame_slice(0, RATE // 10))
    started_cpu, started = time.process_time(), time.perf_counter()
    peaks = ours(recording)
    return time.process_time() - started_cpu, time.perf_counter() - started, peak_memory_mb(), len(peaks)


def compare(recording) -> None:
    # SpikeInterface's route gets its noise levels for free. Ours estimates them inside the timed call.
    sample = bandpass_filter(recording).get_traces(end_frame=RATE)
    noise_levels = np.median(np.abs(sample), axis=0) / 0.6745
    part = recording.frame_slice(0, FILTERED_S * RATE)
    routes = [
        ("bandpass_filter + locally_exclusive", lambda one: theirs(one, noise_levels), recording, 1),
        ("fast_bandpass + adswtteo", ours, recording, 3),
        ("bandpass_filter alone", lambda one: filter_only(bandpass_filter(one)), part, 1),
        ("fast_bandpass alone", lambda one: filter_only(sa.fast_bandpass(one)), part, 5),
    ]
    print(f"{NUM_CHANNELS} channels at {RATE} Hz, CPU time on one core")
    speeds = []
    for name, route, source, repeats in routes:
        route(recording.frame_slice(0, RATE))  # compiles
        seconds = np.median([cpu_seconds(route, source) for _ in range(repeats)])
        speeds.append(source.get_duration() / seconds)
        print(
            f"  {name:<37}{source.get_duration():3.0f} s in {seconds:6.2f} s, {speeds[-1]:5.1f} x real time, "
            f"{speeds[-1] * RATE * NUM_CHANNELS / 1e6:4.0f} M samples/s"
        )
    print(f"  file to peaks: {speeds[1] / speeds[0]:.1f} x as fast; the filter alone: {speeds[3] / speeds[2]:.1f} x")


def main() -> None:
    threadpool_limits(1)
    piece = simulate()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "recording.dat"
        grow(path, piece, 60)
        compare(open_file(path))
        print("fast_bandpass + adswtteo on a whole file, in a new process")
        for minutes in (1, 10):
            if shutil.disk_usage(folder).free < 1.1 * 60 * minutes * RATE * NUM_CHANNELS * 2:
                print(f"  {minutes:2} min: skipped, {folder} has too little room")
                continue
            grow(path, piece, 60 * minutes)
            cpu_s, wall_s, memory_mb, num_peaks = in_new_process(measure_whole_file, path)
            print(
                f"  {minutes:2} min: {60 * minutes / cpu_s:5.1f} x real time by CPU, {60 * minutes / wall_s:5.1f} x by "
                f"the clock, peak memory {memory_mb:.0f} MB, {num_peaks:,} peaks"
            )


if __name__ == "__main__":
    main()
