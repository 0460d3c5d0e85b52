"""How many of a run's peaks are artefacts."""

import numpy as np
from spikeinterface.core import BaseRecording

from ..._signal.sampling import Chunk, read_chunk

_MIN_CHANNELS = 32  # one spike can cover half of a smaller probe
_SAMPLED_VALUES = 1 << 16  # each row is filtered with its margins, so this is a third of a second's work
_LOUD_FROM = 2.0  # times the usual standard deviation, on the median channel
_REACH = 15  # samples on each side of a peak


def share_in_artefacts(recording: BaseRecording, peaks: np.ndarray, noise_levels: np.ndarray) -> float:
    """The share of a sample of the peaks at which most channels swing widely, with or without a common reference."""
    is_live = noise_levels > 0
    if is_live.sum() < _MIN_CHANNELS or not len(peaks):
        return 0.0
    number = min(len(peaks), int(np.clip(_SAMPLED_VALUES // recording.get_num_channels(), 30, 150)))
    chosen = peaks[np.linspace(0, len(peaks) - 1, number).astype(int)]
    is_artefact = []
    for segment, sample in chosen[["segment_index", "sample_index"]].tolist():
        stop = min(sample + _REACH, recording.get_num_samples(segment))
        traces = read_chunk(recording, Chunk(segment, max(sample - _REACH, 0), stop))[:, is_live].astype(np.float32)
        is_artefact.append(np.median(traces.std(axis=0) / noise_levels[is_live]) > _LOUD_FROM)
    return float(np.mean(is_artefact))
