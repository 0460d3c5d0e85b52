"""Speed of the encoders compared with a plain numba loop and with NumPy, on one core: 64 channels at 1 kHz.

Run with no arguments. Each figure is the best of a few runs, in CPU time.
"""

import time
import warnings

import numba
import numpy as np
import spikeinterface as si
from scipy.signal import butter, firwin, sosfiltfilt
from threadpoolctl import threadpool_limits

import spikeinterface_adswtteo as sa

NUM_CHANNELS, FREQUENCY, NUM_SAMPLES = 64, 1000.0, 600_000


def best_seconds(*functions, repeats=5):
    """Time the functions in turn, so that a change in the machine's load affects all of them."""
    seconds = np.empty((repeats + 1, len(functions)))
    for repeat, index in np.ndindex(seconds.shape):
        start = time.process_time()
        functions[index]()
        seconds[repeat, index] = time.process_time() - start
    return seconds[1:].min(axis=0)  # The first round includes compilation.


@numba.njit
def plain_bsa(signal, kernel, threshold):
    """Run the textbook loop, compiled, on a signal of shape (channels, samples), which is its fastest layout."""
    residual, spikes = signal.copy(), np.zeros(signal.shape, dtype=np.bool_)
    for channel in range(len(signal)):
        values = residual[channel]
        for start in range(len(values) - len(kernel) + 1):
            window = values[start : start + len(kernel)]
            error1 = error2 = 0.0
            for tap in range(len(kernel)):
                error1 += abs(window[tap] - kernel[tap])
                error2 += abs(window[tap])
            if error1 <= error2 - threshold:
                spikes[channel, start] = True
                for tap in range(len(kernel)):
                    window[tap] -= kernel[tap]
    return spikes


def report(name, seconds, num_values=NUM_SAMPLES * NUM_CHANNELS, peer_rate=None):
    rate = num_values / seconds
    print(f"{name:<62}{rate / 1e6:9.2f} M samples/s" + (f"{rate / peer_rate:9.1f} x" if peer_rate else ""))
    return rate


def smooth_signal():
    noise = np.random.default_rng(0).normal(size=(NUM_SAMPLES, NUM_CHANNELS))
    signal = sosfiltfilt(butter(4, 15, fs=FREQUENCY, output="sos"), noise, axis=0, padtype="even")
    return np.ascontiguousarray((signal - signal.min(axis=0)) / np.ptp(signal, axis=0))


def time_bsa(signal):
    kernel, excerpt = firwin(24, 0.02, window="hann"), signal[:, :4].T.copy()
    if not np.array_equal(plain_bsa(excerpt, kernel, 0.955).T, sa.bsa(excerpt.T, kernel, 0.955, "difference")):
        raise SystemExit("sa.bsa and the plain loop disagree.")
    plain, many, one = best_seconds(
        lambda: plain_bsa(excerpt, kernel, 0.955),
        lambda: sa.bsa(signal, kernel, 0.955, "difference"),
        lambda: sa.bsa(signal[:, 0], kernel, 0.955, "difference"),
    )
    peer_rate = report("plain numba loop, 24 taps", plain, excerpt.size)
    report("sa.bsa, 24 taps, 64 channels", many, peer_rate=peer_rate)
    report("sa.bsa, 24 taps, 1 channel", one, NUM_SAMPLES, peer_rate)

    recording = si.NumpyRecording(signal.astype("float32"), FREQUENCY)
    encoded = sa.bsa_encode(recording)
    quarter = si.NumpyRecording(recording.get_traces(end_frame=NUM_SAMPLES // 4), FREQUENCY)
    given = {"rule": "difference", "kernel": kernel, "threshold": 0.955}
    fixed, whole_ratio, any_ratio, chosen, decoding = best_seconds(
        lambda: sa.bsa_encode(recording, **given),
        lambda: sa.bsa_encode(quarter, **given, sampling_frequency=4 * FREQUENCY),
        lambda: sa.bsa_encode(quarter, **given, sampling_frequency=4.001 * FREQUENCY),
        lambda: sa.bsa_encode(recording),
        lambda: sa.decode(encoded).get_traces(),
        repeats=2,
    )
    report("bsa_encode, 24 taps given (range, spikes, decoder's fit)", fixed, peer_rate=peer_rate)
    report("the same at 4 times the sampling rate, in output samples", whole_ratio)
    report("the same at 4.001 times the sampling rate", any_ratio)
    report("bsa_encode, every parameter chosen", chosen)
    report("decode of that", decoding)


def time_poisson(name, levels):
    recording = si.NumpyRecording(levels, FREQUENCY)
    expected_counts = levels.astype("float64") * 100 / FREQUENCY
    generator = np.random.default_rng(0)
    peer, own_range, given_range, refractory = best_seconds(
        lambda: generator.poisson(expected_counts),
        lambda: sa.poisson_encode(recording, seed=0),
        lambda: sa.poisson_encode(recording, value_range=(0, 1), seed=0),
        lambda: sa.poisson_encode(recording, refractory_ms=2, seed=0),
        repeats=3,
    )
    peer_rate = report(f"Generator.poisson, 0 to 100 Hz, {name}", peer)
    report("poisson_encode", own_range, peer_rate=peer_rate)
    report("poisson_encode, value_range given", given_range, peer_rate=peer_rate)
    report("poisson_encode, 2 ms refractory", refractory, peer_rate=peer_rate)


if __name__ == "__main__":
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    warnings.filterwarnings("ignore", "A top rate of 100 Hz is too low")
    with threadpool_limits(1):
        smooth = smooth_signal()
        time_bsa(smooth)
        time_poisson("smooth float32", smooth.astype("float32"))
        time_poisson("uniform float64", np.random.default_rng(1).random(smooth.shape))
