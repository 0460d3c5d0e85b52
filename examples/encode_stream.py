"""Train a classifier on encoded trials, and then run it on a stream that arrives in blocks of 40 ms."""

import numpy as np
from scipy.signal import butter, sosfilt
from sklearn.linear_model import LogisticRegression

import spikeinterface_adswtteo as sa

RATE_HZ, NUM_CHANNELS = 250, 4
BAND_PASS = butter(4, [1, 30], "bandpass", fs=RATE_HZ, output="sos")
rng = np.random.default_rng(0)


def record(duration_s):
    """Simulate EEG in which a rhythm of 10 Hz is on in about half of the seconds. Also return their labels."""
    labels = rng.integers(0, 2, size=duration_s)
    rhythm = 12 * np.sin(2 * np.pi * 10 * np.arange(duration_s * RATE_HZ) / RATE_HZ) * labels.repeat(RATE_HZ)
    return rng.normal(scale=20, size=(len(rhythm), NUM_CHANNELS)) + rhythm[:, None], labels


def features(counts):
    """Return the amplitude of the spikes' rhythm at 10 Hz, for counts of one second along the first axis."""
    return np.abs(np.fft.rfft(counts, axis=0)[10])


# Train. The filter is causal, because the live run cannot filter backwards. Filter first, and then cut the trials.
raw, labels = record(200)
trials = sosfilt(BAND_PASS, raw, axis=0).reshape(-1, RATE_HZ, NUM_CHANNELS)
train = sa.bsa_encode(trials, source_frequency=RATE_HZ, target_snr_db=20)
# causal=True delays the counts as the live encoder does, so the classifier learns from what it will have in time.
classifier = LogisticRegression().fit(features(sa.to_spike_counts(train, causal=True)), labels)

# Run live. The filter and the encoder each carry their state from one block to the next.
raw, labels = record(30)
encoder = sa.OnlineEncoder(train)
filter_state = np.zeros((len(BAND_PASS), 2, NUM_CHANNELS))
counts, predictions = np.zeros((0, NUM_CHANNELS)), []
for start in range(0, len(raw), 10):
    block, filter_state = sosfilt(BAND_PASS, raw[start : start + 10], axis=0, zi=filter_state)
    counts = np.concatenate([counts, encoder.encode(block)])
    if (start + 10) % RATE_HZ == 0:
        last_second = counts[-round(encoder.sampling_frequency) :]
        predictions.append(classifier.predict([features(last_second)])[0])
counts = np.concatenate([counts, encoder.flush()])

signal, decoded = sosfilt(BAND_PASS, raw, axis=0), sa.decode(counts, like=train).get_traces()
snr_db = 10 * np.log10(signal.var() / np.mean((signal - decoded) ** 2))
print(f"The encoder ran {encoder.delay_ms:.0f} ms late, and its spikes decode at {snr_db:.1f} dB.")
print(f"{np.mean(predictions == labels):.0%} of the seconds were classified correctly.")
