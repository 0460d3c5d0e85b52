"""Speed and memory of OnlineEncoder on one core: 64 channels at 1 kHz, in blocks of 10 ms.

Run with no arguments. The speed is the signal's duration divided by the CPU time, in the best of a few runs.
"""

import tracemalloc
import warnings

import numpy as np
import spikeinterface as si
from encoding_speed import FREQUENCY, best_seconds, smooth_signal
from threadpoolctl import threadpool_limits

import spikeinterface_adswtteo as sa

BLOCK_SAMPLES, DURATION_S = 10, 20
CASES = {
    "BSA": (sa.bsa_encode, {}),
    "BSA at 2 kHz": (sa.bsa_encode, {"sampling_frequency": 2000}),
    "Poisson": (sa.poisson_encode, {"seed": 0}),
    "Poisson, 2 ms refractory": (sa.poisson_encode, {"refractory_ms": 2, "seed": 0}),
}


def measure(name, encoded, blocks):
    def run(encoder):
        for block in blocks:
            encoder.encode(block)

    (seconds,) = best_seconds(lambda: run(sa.OnlineEncoder(encoded)))
    tracemalloc.start()
    encoder, peaks_kB = sa.OnlineEncoder(encoded), []
    for _ in range(10):
        run(encoder)
        peaks_kB.append(tracemalloc.get_traced_memory()[1] / 1000)
    tracemalloc.stop()
    print(
        f"{name:<26}{DURATION_S / seconds:6.0f} x real time, delay {encoder.delay_ms:5.1f} ms, "
        f"peak memory {peaks_kB[0]:.0f} kB after {DURATION_S} s and {peaks_kB[-1]:.0f} kB after {10 * DURATION_S} s"
    )


if __name__ == "__main__":
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    warnings.filterwarnings("ignore", "A top rate of 100 Hz is too low")
    signal = smooth_signal()[: int(DURATION_S * FREQUENCY)].astype("float32")
    with threadpool_limits(1):
        for name, (encode, options) in CASES.items():
            encoded = encode(si.NumpyRecording(signal, FREQUENCY), **options)
            measure(name, encoded, np.split(signal, len(signal) // BLOCK_SAMPLES))
