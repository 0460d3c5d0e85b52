"""Speed and memory of encoding many short trials, compared with one long segment of the same samples.

    python benchmarks/encoding_trials.py [--trials 10000]

Each trial has 64 channels and 250 samples at 250 Hz. Times are the best of three runs, in CPU time on one core. Memory
is measured by tracemalloc, for a quarter of the trials and for all of them, and does not include the input.
"""

import argparse
import tracemalloc
import warnings
from functools import partial

import numpy as np
import spikeinterface as si
from common import cpu_seconds
from scipy.signal import butter, sosfiltfilt
from threadpoolctl import threadpool_limits

import spikeinterface_adswtteo as sa

NUM_SAMPLES, NUM_CHANNELS, FREQUENCY = 250, 64, 250.0


def make_trials(num_trials):
    """Return noise below 30 Hz. The same 500 trials are repeated, which saves time and does not affect the speed."""
    noise = np.random.default_rng(0).normal(size=(500 * NUM_SAMPLES, NUM_CHANNELS))
    signal = sosfiltfilt(butter(4, 30, fs=FREQUENCY, output="sos"), noise, axis=0, padtype="even")
    return np.resize(signal.astype("float32"), (num_trials, NUM_SAMPLES, NUM_CHANNELS))


def compare_speed(name, encode, trials):
    continuous = si.NumpyRecording(trials.reshape(-1, NUM_CHANNELS), FREQUENCY)
    runs = (partial(encode, continuous), partial(encode, trials, source_frequency=FREQUENCY))
    # The runs alternate, so that a change in the machine's load affects both.
    long_s, trials_s = np.min([[cpu_seconds(run) for run in runs] for _ in range(3)], axis=0)
    print(
        f"{name:<40}one segment {trials.size / long_s / 1e6:6.1f} M samples/s, "
        f"trials {trials.size / trials_s / 1e6:6.1f} M samples/s, ratio {long_s / trials_s:.2f}"
    )


def measure_memory(name, encode, trials):
    tracemalloc.start()
    encoded = encode(trials, source_frequency=FREQUENCY)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(
        f"{name:<40}{encoded.get_num_segments():6d} trials, input {trials.nbytes / 1e6:4.0f} MB, "
        f"result {held / 1e6:6.1f} MB, peak {peak / 1e6:6.1f} MB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=10_000)
    all_trials = make_trials(parser.parse_args().trials)
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    warnings.simplefilter("ignore", sa.EncodingWarning)  # The default Poisson rate is too low for this signal.
    chosen = sa.bsa_encode(all_trials[:200], source_frequency=FREQUENCY).get_annotation("adswtteo_encoding")
    encoders = {
        "bsa_encode, parameters chosen": sa.bsa_encode,
        "bsa_encode, parameters given": partial(sa.bsa_encode, **chosen["parameters"]),
        "bsa_encode, the same at 500 Hz": partial(sa.bsa_encode, **chosen["parameters"], sampling_frequency=500),
        "poisson_encode": partial(sa.poisson_encode, seed=0),
    }
    with threadpool_limits(1):
        for name, encoder in encoders.items():
            compare_speed(name, encoder, all_trials)
        for name in ("bsa_encode, parameters chosen", "poisson_encode"):
            for part in (all_trials[: len(all_trials) // 4], all_trials):
                measure_memory(name, encoders[name], part)
        result = sa.bsa_encode(all_trials, source_frequency=FREQUENCY)
        print(f"to_spike_counts of all trials takes {cpu_seconds(sa.to_spike_counts, result):.2f} s")
