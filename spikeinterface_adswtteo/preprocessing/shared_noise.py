"""Whether a common reference would plainly help a band-passed recording."""

from contextlib import suppress

import numpy as np
from spikeinterface.core import BaseRecording

from .._signal.reference import common_signal
from .._signal.sampling import read_chunk, spread_chunks
from .phase_shift import fast_phase_shift, has_phase_shifts

# With fewer, a spike that shows on four channels moves the median, and the reference subtracts it from itself.
MIN_REFERENCE_CHANNELS = 8
_REMEDY = "Subtract a common reference: --reference median, or fast_common_reference in Python."
_PLAIN_NOISE_DROP = 0.15  # a threshold of 4 noise levels falls to 3.4; independent channels give a rise instead
_SAMPLED_VALUES, _MIN_SAMPLES, _MAX_SAMPLES, _NUM_CHUNKS = 1 << 21, 1024, 16384, 8


def advise_reference(recording: BaseRecording) -> str | None:
    """Return a sentence for the user if the channels share much of their noise."""
    if (drop := noise_drop_with_reference(recording)) >= _PLAIN_NOISE_DROP:
        return f"The channels share noise, and would be about {drop:.0%} quieter without it. {_REMEDY}"
    return None


def noise_drop_with_reference(recording: BaseRecording) -> float:
    """By what share a median reference lowers the typical channel's noise level, or 0 where none is advisable."""
    num_samples = int(np.clip(_SAMPLED_VALUES // recording.get_num_channels(), _MIN_SAMPLES, _MAX_SAMPLES))
    chunks = spread_chunks(recording, num_samples, _NUM_CHUNKS)
    if recording.get_num_channels() < MIN_REFERENCE_CHANNELS or not chunks:
        return 0.0
    aligned = recording
    with suppress(ValueError):  # shifts that cannot be used are no reason to stop for advice
        aligned = fast_phase_shift(recording) if has_phase_shifts(recording) else recording
    traces = np.concatenate([read_chunk(aligned, chunk) for chunk in chunks], dtype=np.float32)
    traces[~np.isfinite(traces)] = 0
    traces -= np.median(traces, axis=0)
    traces = traces[traces.any(axis=1)]  # without blanks
    before = np.median(np.abs(traces), axis=0) if len(traces) else np.zeros(0)
    live = np.flatnonzero(before > 0)
    if len(live) < MIN_REFERENCE_CHANNELS:
        return 0.0
    # Each half gets the other's median: a channel's share in its own reference would pass for common noise.
    one, other = np.array_split(live, 2)
    after = [
        np.median(np.abs(traces[:, half] - common_signal(traces, rest)[:, None]), axis=0)
        for half, rest in ((one, other), (other, one))
    ]
    return float(1 - np.median(np.concatenate(after) / before[live]))
