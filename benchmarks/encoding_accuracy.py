"""How well BSA reconstructs the smooth two-channel test signal, and with how many spikes. Run with no arguments."""

from pathlib import Path

import numpy as np
import spikeinterface as si

import spikeinterface_adswtteo as sa

if __name__ == "__main__":
    reference = np.load(Path(__file__).parents[1] / "tests" / "encoding" / "data" / "bsa.npz")
    signal = reference["fir24/signal"]
    cases = {
        "no parameters": {},
        "24-tap FIR, threshold 0.955": {"rule": "difference", "kernel": reference["fir24/kernel"], "threshold": 0.955},
        **{
            f"{kernel}, {rule} rule": {"kernel": kernel, "rule": rule}
            for rule in ("difference", "ratio")
            for kernel in ("lowpass", "boxcar")
        },
    }
    for name, options in cases.items():
        encoded = sa.bsa_encode(si.NumpyRecording(signal, 1000.0), **options, job_kwargs={"progress_bar": False})
        error = (signal - sa.decode(encoded).get_traces())[100:-100]
        first, second = 10 * np.log10(signal[100:-100].var(axis=0) / np.mean(error**2, axis=0))
        density = encoded.count_total_num_spikes() / signal.size
        print(f"{name:<30}SNR {first:.1f} and {second:.1f} dB, {density:.2f} spikes a sample")
