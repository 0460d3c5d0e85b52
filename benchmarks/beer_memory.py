"""Peak memory of compute_beer on 32 channels and 30 units, and how often it reads the traces.

Target: under 2 GB at 5 and at 50 minutes. Each length runs in a process of its own, on traces that are generated as
they are read, so the times include that.
"""

import argparse
import time

import spikeinterface as si
from common import in_new_process, peak_memory_mb

import spikeinterface_adswtteo as sa


def measure(minutes):
    recording, truth = si.generate_ground_truth_recording(
        durations=[60.0 * minutes], sampling_frequency=30_000.0, num_channels=32, num_units=30, seed=2205
    )
    segment, lengths = recording.segments[0], []
    read = segment.get_traces

    def counting_read(*args, **kwargs):
        traces = read(*args, **kwargs)
        lengths.append(len(traces))
        return traces

    segment.get_traces = counting_read
    started = time.process_time()
    beer = sa.compute_beer(recording, truth, job_kwargs={"n_jobs": 1, "progress_bar": False})
    passes, cpu_s = sum(lengths) / recording.get_num_samples(), time.process_time() - started
    return (
        f"{minutes:4g} min: peak {peak_memory_mb():.0f} MB, traces read {passes:.2f} times, {cpu_s:.0f} s of CPU, "
        f"median BEER {beer.summary['error'].median():.2%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, nargs="+", default=[5, 50])
    for length in parser.parse_args().minutes:
        print(in_new_process(measure, length), flush=True)
