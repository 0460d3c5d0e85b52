"""Peak memory and time of both detectors at 1 and 10 minutes of 384 channels. Run with no arguments."""

import time

import numpy as np
import spikeinterface as si
from common import in_new_process, peak_memory_mb
from detection_speed import RATE, simulate
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

PIECE_S = 2


def measure(traces, locations, method: str, minutes: int) -> str:
    # The same two seconds over and over, so that the source needs no memory of its own.
    recording = si.concatenate_recordings([si.NumpyRecording([traces], RATE)] * (60 * minutes // PIECE_S))
    recording.set_dummy_probe_from_locations(locations)
    jobs = {"n_jobs": 1, "chunk_duration": "1s", "progress_bar": False}
    started = time.process_time()
    peaks = detect_peaks(recording, method, {"radius_um": 50}, job_kwargs=jobs)
    seconds = time.process_time() - started
    return f"{method:<18}{minutes:3} min{seconds:7.1f} s{peak_memory_mb():7.0f} MB; peaks {peaks.nbytes / 1e6:.0f} MB"


if __name__ == "__main__":
    piece, positions = simulate(384, 200, PIECE_S)
    for name in ("adswtteo", "adswtteo_matched"):
        for duration in (1, 10):
            print(in_new_process(measure, np.asarray(piece), positions, name, duration), flush=True)
