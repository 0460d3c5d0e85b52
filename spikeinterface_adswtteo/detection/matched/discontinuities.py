"""The places where the raw traces jump: the joins of concatenated recordings, and lost packets filled with zeros.

A filter turns such a jump into a transient that looks like a spike on every channel. The filtered traces cannot tell
the two apart, but the recordings that they were computed from can.
"""

import numpy as np
from spikeinterface.core import BaseRecording

from ..._compat import trace_to_source

_MIN_ZEROS = 16  # A lost packet has at least this many zeros in all, counted over its samples and channels.
_MAX_CHANCE_ZEROS = 0.05  # If a larger share of the other samples is zero, the zeros may be noise of about one count.


def find_discontinuities(recording: BaseRecording, segment_index: int, span: range) -> np.ndarray:
    """Return the samples of the ``span``, counted from its start, at which the unfiltered traces jump."""
    segment = recording.segments[segment_index]
    source, offset, joins = trace_to_source(segment)
    start, stop = offset + span.start, offset + span.stop
    jumps = joins[(start < joins) & (joins < stop)] - start
    if source is segment:
        return jumps
    is_zero = source.get_traces(start, stop, slice(None)) == 0
    is_gap = is_zero.all(axis=1)
    if is_gap.all() or not is_gap.any() or is_zero[~is_gap].mean() > _MAX_CHANCE_ZEROS:
        return jumps
    gaps = np.flatnonzero(np.diff(is_gap, prepend=False, append=False)).reshape(-1, 2)
    edges = gaps[(gaps[:, 1] - gaps[:, 0]) * is_zero.shape[1] >= _MIN_ZEROS].ravel()
    return np.concatenate([jumps, edges[(edges > 0) & (edges < len(span))]])
