"""Small recordings with spikes planted at known times."""

import numpy as np
import spikeinterface as si

RATE = 10_000.0
_STEPS = np.arange(-10, 21)
SHAPE = -np.exp(-0.5 * (_STEPS / 1.3) ** 2) + 0.25 * np.exp(-0.5 * ((_STEPS - 6) / 2.5) ** 2)
SHAPE -= SHAPE.sum() * np.hanning(31) / np.hanning(31).sum()  # as after a band-pass


def spike_train(count, seed, num_samples=100_000):
    """Times on a grid of 4 ms, so that the spikes of one train never overlap."""
    slots = np.random.default_rng(seed).choice(np.arange(2, num_samples // 40 - 2), count, replace=False)
    return np.sort(slots) * 40


def apart(*counts, seed=0, num_samples=100_000):
    """Several trains, none of whose spikes overlap."""
    times = np.random.default_rng(seed).permutation(spike_train(sum(counts), seed, num_samples))
    return [np.sort(part) for part in np.split(times, np.cumsum(counts)[:-1])]


def plant(cells, num_samples=100_000, seed=0):
    """Unit noise plus, for each (times, amplitude per channel), troughs at those times."""
    traces = np.random.default_rng(seed).normal(size=(num_samples, len(cells[0][1]))).astype("float32")
    for times, amplitudes in cells:
        np.add.at(traces, np.asarray(times)[:, None] + _STEPS, SHAPE[:, None] * np.asarray(amplitudes))
    return traces


def as_recording(traces, pitch_um=None):
    recording = si.NumpyRecording(traces, RATE)
    if pitch_um is not None:
        count = recording.get_num_channels()
        recording.set_dummy_probe_from_locations(np.column_stack([np.zeros(count), pitch_um * np.arange(count)]))
    return recording


def as_sorting(trains, rate=RATE):
    return si.NumpySorting.from_unit_dict({name: np.asarray(times, dtype=int) for name, times in trains.items()}, rate)


def juxta_trace(times, num_samples=100_000, height=40.0, seed=1):
    """One channel of unit noise on a slow wave, with positive spikes."""
    slow = 200 * np.sin(np.arange(num_samples) / 900)[:, None]
    return plant([(times, [-height])], num_samples, seed) + slow
