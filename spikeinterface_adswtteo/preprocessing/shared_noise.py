"""Whether a common reference would plainly help a band-passed recording."""

import numpy as np
from spikeinterface.core import BaseRecording

from .._signal.reference import common_signal
from .._signal.sampling import Chunk, read_chunk, spread_chunks
from .phase_shift import fast_phase_shift, has_phase_shifts

# With fewer, a spike that shows on four channels moves the median, and the reference subtracts it from itself.
MIN_REFERENCE_CHANNELS = 8
_MIN_ARTEFACT_CHANNELS = 32  # one spike can cover half of a smaller probe
_REMEDY = "Subtract a common reference: --reference median, or fast_common_reference in Python."
_PLAIN_NOISE_DROP = 0.15  # a threshold of 4 noise levels falls to 3.4; independent channels give a rise instead
_PLAIN_ARTEFACT_SHARE = 0.1  # of the peaks; enough to change a firing rate
_SAMPLED_PEAK_VALUES = 1 << 16  # each row is filtered with its margins, so this is a third of a second's work
_SAMPLED_VALUES, _MIN_SAMPLES, _MAX_SAMPLES, _NUM_CHUNKS = 1 << 21, 1024, 16384, 8


def advise_reference(recording: BaseRecording, peaks: np.ndarray | None = None) -> str | None:
    """Return a sentence for the user if the channels share much of their noise, or many of these peaks."""
    if (drop := noise_drop_with_reference(recording)) >= _PLAIN_NOISE_DROP:
        return f"The channels share noise, and would be about {drop:.0%} quieter without it. {_REMEDY}"
    if peaks is not None and (share := share_on_most_channels(recording, peaks)) >= _PLAIN_ARTEFACT_SHARE:
        return f"About {share:.0%} of the peaks show on most channels at once, as artefacts do. {_REMEDY}"
    return None


def share_on_most_channels(recording: BaseRecording, peaks: np.ndarray) -> float:
    """The share of a sample of the peaks that a median reference would shrink to less than half."""
    if recording.get_num_channels() < _MIN_ARTEFACT_CHANNELS or not len(peaks):
        return 0.0
    number = min(len(peaks), int(np.clip(_SAMPLED_PEAK_VALUES // recording.get_num_channels(), 30, 150)))
    chosen = peaks[np.linspace(0, len(peaks) - 1, number).astype(int)]
    places = chosen[["segment_index", "sample_index"]].tolist()
    rows = np.concatenate([read_chunk(recording, Chunk(segment, sample, sample + 1)) for segment, sample in places])
    # The peak's amplitude is counted from its channel's zero, which unsigned data has elsewhere.
    zeros = rows[np.arange(number), chosen["channel_index"]] - chosen["amplitude"]
    return float(np.mean((common_signal(rows) - zeros) / chosen["amplitude"] > 0.5))


def noise_drop_with_reference(recording: BaseRecording) -> float:
    """By what share a median reference lowers the typical channel's noise level, or 0 where none is advisable."""
    num_samples = int(np.clip(_SAMPLED_VALUES // recording.get_num_channels(), _MIN_SAMPLES, _MAX_SAMPLES))
    chunks = spread_chunks(recording, num_samples, _NUM_CHUNKS)
    if recording.get_num_channels() < MIN_REFERENCE_CHANNELS or not chunks:
        return 0.0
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
