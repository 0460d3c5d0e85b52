"""Memory of the encoders on 64 lazily generated channels at 1 kHz, for 10 and 100 minutes.

Run with no arguments. Each case has a process of its own. "Held" is what stays allocated with the
result, and "peak" the most that was allocated on the way, both by tracemalloc. "RSS" is the growth of the
process's peak resident memory, which leaves out pages that were allocated and never touched.
"""

import gc
import tracemalloc

import numpy as np
import spikeinterface as si
from common import in_new_process, peak_memory_mb

import spikeinterface_adswtteo as sa

NUM_CHANNELS, FREQUENCY = 64, 1000.0


class WaveSegment(si.BaseRecordingSegment):
    def __init__(self, num_samples):
        super().__init__(sampling_frequency=FREQUENCY)
        self.num_samples = num_samples
        self.period = np.sin(2 * np.pi * np.outer(np.arange(8000) / 8000, 20 + np.arange(NUM_CHANNELS))).astype("f4")

    def get_num_samples(self):
        return self.num_samples

    def get_traces(self, start_frame, end_frame, channel_indices):
        return self.period[np.arange(start_frame, end_frame) % len(self.period)][:, channel_indices]


def waves(minutes):
    recording = si.BaseRecording(FREQUENCY, np.arange(NUM_CHANNELS), "float32")
    recording.add_recording_segment(WaveSegment(int(minutes * 60 * FREQUENCY)))
    return recording


def measure(encoder_name, minutes):
    encode = getattr(sa, encoder_name)
    options = {"job_kwargs": {"n_jobs": 1, "progress_bar": False}}
    encode(waves(0.1), **options)  # This loads the compiled code.
    recording, before_mb = waves(minutes), peak_memory_mb()
    tracemalloc.start()
    encoded = encode(recording, **options)
    num_spikes = encoded.count_total_num_spikes()
    gc.collect()
    held, peak = tracemalloc.get_traced_memory()
    num_values = recording.get_total_samples() * NUM_CHANNELS
    return (
        f"{encoder_name:<15}{minutes:4d} min  recording {4 * num_values / 1e6:5.0f} MB  "
        f"{num_spikes / 1e6:6.1f} M spikes  "
        f"held {held / 1e6:6.1f} MB ({8 * held / num_values:.2f} bits a sample)  peak {peak / 1e6:6.1f} MB  "
        f"RSS +{peak_memory_mb() - before_mb:.0f} MB"
    )


if __name__ == "__main__":
    for case in [(name, minutes) for name in ("bsa_encode", "poisson_encode") for minutes in (10, 100)]:
        print(in_new_process(measure, *case))
