"""Both detectors against SpikeInterface's, run in turn on the same traces in memory.

Run with no arguments for all cases, or with "minute" for 60 s of 384 channels alone.
Each figure is the median of the rounds, by the clock.
"""

import os
import sys
import tempfile
import time
import warnings

import numpy as np
import spikeinterface as si
from common import in_new_process
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sortingcomponents.peak_detection import detect_peaks
from threadpoolctl import threadpool_limits

import spikeinterface_adswtteo as sa

RATE = 30_000.0
PEER = "locally_exclusive"
SHARED = {"detect_threshold": 4.047, "radius_um": 50, "exclude_sweep_ms": 0.5}


def simulate(num_channels: int, num_units: int, duration_s: float):
    recording, _ = si.generate_ground_truth_recording(
        durations=[duration_s], sampling_frequency=RATE, num_channels=num_channels, num_units=num_units, seed=0
    )
    traces = bandpass_filter(recording, dtype="float32").get_traces()
    return np.ascontiguousarray(traces), recording.get_channel_locations()


def in_memory(traces, locations):
    recording = si.NumpyRecording([traces], RATE)
    recording.set_dummy_probe_from_locations(locations)
    return recording, np.median(np.abs(traces[:30_000]), axis=0) / 0.67449


def seconds(function, *arguments, **options) -> float:
    started = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - started


def job_kwargs(n_jobs: int, pool_engine: str = "thread") -> dict:
    return {"n_jobs": n_jobs, "pool_engine": pool_engine, "chunk_duration": "1s", "progress_bar": False}


def run(recording, method, method_kwargs, n_jobs=1, pool_engine="thread") -> float:
    return seconds(detect_peaks, recording, method, SHARED | method_kwargs, job_kwargs=job_kwargs(n_jobs, pool_engine))


def compare(title, traces, locations, rounds=3, n_jobs=1, **options) -> None:
    recording, levels = in_memory(traces, locations)
    options["noise_levels"] = levels
    methods = (PEER, "adswtteo", "adswtteo_matched")
    rows = [[run(recording, method, options, n_jobs) for method in methods] for _ in range(rounds + 1)]
    peer_s, published_s, matched_s = np.median(rows[1:], axis=0)
    learning = SHARED | options | {"job_kwargs": job_kwargs(n_jobs)}
    learning_s = np.median([seconds(sa.AdswtteoMatchedPeakDetector, recording, **learning) for _ in range(3)])
    print(
        f"{title:<34}{traces.size / peer_s / 1e6:7.0f}{traces.size / published_s / 1e6:10.0f}"
        f"{published_s / peer_s:8.2f} x{matched_s / peer_s:8.1f} x{learning_s / peer_s:8.1f} x"
        f"{(matched_s - learning_s) / peer_s:7.1f} x",
        flush=True,
    )


def against_matched_filtering(traces, locations) -> None:
    recording, levels = in_memory(traces, locations)
    learned = sa.AdswtteoMatchedPeakDetector(recording).matched_filter
    prototype = {"prototype": learned.shapes[0], "ms_before": -learned.times_ms[0], "random_chunk_kwargs": {"seed": 0}}
    run(recording.frame_slice(0, 12_000), "matched_filtering", prototype)
    ratio = run(recording, "matched_filtering", prototype) / run(
        recording, "adswtteo_matched", {"noise_levels": levels}
    )
    print(f"matched_filtering takes {ratio:.0f} x the time of adswtteo_matched", flush=True)


def first_call(method: str) -> float:
    recording, levels = in_memory(*simulate(4, 3, 2.0))
    return run(recording, method, {"noise_levels": levels})


def main() -> None:
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    print(f"{'':<34}{'M samples/s':>17}{'time over that of ' + PEER:>39}")
    print(f"{'':<34}{'peer':>7}{'adswtteo':>10}{'adswtteo':>10}{'matched':>10}{'learning':>10}{'scoring':>9}")
    traces, locations = simulate(384, 200, 10.0)
    compare("384 channels, 60 s", np.tile(traces, (6, 1)), locations, rounds=2)
    if sys.argv[1:] == ["minute"]:
        return
    compare("384 channels, 10 s", traces, locations, rounds=7)
    compare("384 channels, 10 s, int16", np.rint(traces / 0.195).astype("int16"), locations)
    compare("384 channels, 10 s, two threads", traces, locations, n_jobs=2)
    compare("384 channels, 10 s, both signs", traces, locations, rounds=1, peak_sign="both")
    compare("4 channels, 120 s", *simulate(4, 3, 120.0))
    compare("1 channel, 120 s", *simulate(1, 1, 120.0))
    # Each copy of the probe is shifted in time, or all would fire at once.
    wide = np.hstack([traces[first : first + 90_000] for first in range(0, 11 * 15_000, 15_000)])[:, :4096]
    wide_locations = np.vstack([locations + np.array([500 * copy, 0]) for copy in range(11)])[:4096]
    compare("384 channels, 3 s", traces[:90_000], locations, rounds=3)
    compare("4,096 channels, 3 s", np.ascontiguousarray(wide), wide_locations, rounds=1)
    against_matched_filtering(traces, locations)

    print("First call in a new process, with numba's cache cold and then warm")
    for method in (PEER, "adswtteo", "adswtteo_matched"):
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            cold_s, warm_s = in_new_process(first_call, method), in_new_process(first_call, method)
        print(f"  {method:<18}{cold_s:5.1f} s{warm_s:6.1f} s", flush=True)


if __name__ == "__main__":
    main()
