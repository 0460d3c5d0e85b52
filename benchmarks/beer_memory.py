"""Time and peak memory of compute_beer as the duration, the channels and the units grow.

Targets: under 2 GB, and a time that grows in step with the units. Each case runs in a process of its own, on traces
that are generated as they are read. The time of that reading is left out.
"""

import argparse
import time

import spikeinterface as si
from common import in_new_process, peak_memory_mb

import spikeinterface_adswtteo as sa


def measure(minutes, num_channels, num_units):
    recording, truth = si.generate_ground_truth_recording(
        [60.0 * minutes], 30_000.0, num_channels, num_units, seed=2205
    )
    segment, lengths, reading_s = recording.segments[0], [], []
    read = segment.get_traces

    def counting_read(*args, **kwargs):
        started = time.process_time()
        traces = read(*args, **kwargs)
        lengths.append(len(traces))
        reading_s.append(time.process_time() - started)
        return traces

    segment.get_traces = counting_read
    started = time.process_time()
    summary = sa.compute_beer(recording, truth, job_kwargs={"n_jobs": 1, "progress_bar": False}).summary
    passes, cpu_s = sum(lengths) / recording.get_num_samples(), time.process_time() - started - sum(reading_s)
    return (
        f"{minutes:4g} min, {num_channels} channels, {num_units} units: peak {peak_memory_mb():.0f} MB, {cpu_s:.0f} s "
        f"of CPU, traces read {passes:.1f} times, median BEER {summary['error'].median():.2%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", default=["1,32,30", "1,384,200", "1,384,50", "30,32,30"], help="minutes,channels,units"
    )
    for case in parser.parse_args().cases:
        print(in_new_process(measure, *map(int, case.split(","))), flush=True)
