"""Estimating whether a common reference would clearly reduce the noise of a band-passed recording."""

from contextlib import suppress

import numpy as np
from spikeinterface.core import BaseRecording

from .._signal.reference import common_signal
from .._signal.sampling import read_chunk, spread_chunks
from .phase_shift import fast_phase_shift, has_phase_shifts

# With fewer channels, a spike on four of them moves the median, and is then partly subtracted from itself.
MIN_REFERENCE_CHANNELS = 8
_REMEDY = "Subtract a common reference with --reference median, or with fast_common_reference in Python."
# This drop is like lowering a threshold from 4 to 3.4 noise levels. Independent channels get noisier instead.
_MIN_NOISE_DROP = 0.15
_SAMPLED_VALUES, _MIN_SAMPLES, _MAX_SAMPLES, _NUM_CHUNKS = 1 << 21, 1024, 16384, 8


def advise_reference(recording: BaseRecording) -> str | None:
    """Return a sentence for the user if the channels share much of their noise."""
    if (drop := noise_drop_with_reference(recording)) >= _MIN_NOISE_DROP:
        return f"The channels share noise, and would be about {drop:.0%} quieter without it. {_REMEDY}"
    return None


def noise_drop_with_reference(recording: BaseRecording) -> float:
    """Return the fraction by which a median reference lowers the typical noise level, or 0 with too few channels."""
    num_samples = int(np.clip(_SAMPLED_VALUES // recording.get_num_channels(), _MIN_SAMPLES, _MAX_SAMPLES))
    chunks = spread_chunks(recording, num_samples, _NUM_CHUNKS)
    if recording.get_num_channels() < MIN_REFERENCE_CHANNELS or not chunks:
        return 0.0
    aligned = recording
    with suppress(ValueError):  # Invalid shifts must not stop a run that only asks for advice.
        aligned = fast_phase_shift(recording) if has_phase_shifts(recording) else recording
    traces = np.concatenate([read_chunk(aligned, chunk) for chunk in chunks], dtype=np.float32)
    traces[~np.isfinite(traces)] = 0
    traces -= np.median(traces, axis=0)
    traces = traces[traces.any(axis=1)]  # This drops blanked samples.
    before = np.median(np.abs(traces), axis=0) if len(traces) else np.zeros(0)
    live = np.flatnonzero(before > 0)
    if len(live) < MIN_REFERENCE_CHANNELS:
        return 0.0
    # Each half is referenced to the other half's median. A channel's contribution to its own reference would otherwise
    # look like shared noise.
    first_half, second_half = np.array_split(live, 2)
    after = [
        np.median(np.abs(traces[:, half] - common_signal(traces, rest)[:, None]), axis=0)
        for half, rest in ((first_half, second_half), (second_half, first_half))
    ]
    return float(1 - np.median(np.concatenate(after) / before[live]))
