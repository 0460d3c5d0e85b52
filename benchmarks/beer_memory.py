"""Peak memory of compute_beer on 32 channels and 30 units, and how often it reads the traces.

Target: under 2 GB at 5 and at 50 minutes. Each length runs in a process of its own, on traces that are generated as
they are read, so the times include that.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import spikeinterface as si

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
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    passes, cpu_s = sum(lengths) / recording.get_num_samples(), time.process_time() - started
    return (
        f"{minutes:4g} min: peak {peak_bytes / 1e6:.0f} MB, traces read {passes:.2f} times, {cpu_s:.0f} s of CPU, "
        f"median BEER {beer.summary['error'].median():.2%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, nargs="+", default=[5, 50])
    with ProcessPoolExecutor(1, mp_context=get_context("spawn"), max_tasks_per_child=1) as pool:
        for line in pool.map(measure, parser.parse_args().minutes):
            print(line, flush=True)
