"""Encode an LFP-like recording with BSA and as Poisson trains, decode it, and cut it into batches for a network."""

import numpy as np
import spikeinterface as si
from scipy.signal import butter, sosfiltfilt

import spikeinterface_adswtteo as sa

# These are 20 s of four channels at 1 kHz, with most of their power below 20 Hz.
# For a file, use sa.read_recording(path).
noise = np.random.default_rng(0).normal(scale=400, size=(20_000, 4))
lfp = si.NumpyRecording(sosfiltfilt(butter(4, 20, fs=1000, output="sos"), noise, axis=0, padtype="even"), 1000)

bsa = sa.bsa_encode(lfp)
poisson = sa.poisson_encode(lfp, max_rate_hz=2000, seed=0)

for name, encoded in (("bsa", bsa), ("poisson", poisson)):
    signal, decoded = lfp.get_traces(), sa.decode(encoded).get_traces()
    snr_db = 10 * np.log10(signal.var() / np.mean((signal - decoded) ** 2))
    print(f"{name}: {encoded.count_total_num_spikes():,} spikes, which decode at {snr_db:.1f} dB")
    sa.plot_encoding(lfp, encoded, unit_ids=[0, 1]).savefig(f"encode_recording_{name}.png")

# Windows of a continuous recording can be stacked into the shape (time, trial, input) that snnTorch and Norse take.
batch = np.stack([sa.to_spike_counts(bsa, time_range=(start, start + 0.5)) for start in range(8)], axis=1)
print("a batch of shape", batch.shape)
