"""Padding a segment, so that its ends can be decoded.

The published algorithm cannot encode the ends of a segment: its first samples would need spikes from before the start,
and it emits no spike in the last ``len(taps) - 1`` samples. So the last value is repeated for one filter length after
the end, and the first value for three filter lengths before the start. That part is the *lead-in*.

The first two filter lengths of the lead-in fade in from zero. After an abrupt start, BSA oscillates for hundreds of
samples, which limited trials of EEG to about 20 dB with settings that otherwise reach 40 dB. The spikes of the third
filter length contribute to the start of the segment. They are stored apart from the others, for the decoder alone.
"""

from typing import NamedTuple

import numpy as np


class Padding(NamedTuple):
    """Lengths in BSA's samples. ``lead`` and ``stored`` are multiples of 8, because spikes are packed into bytes."""

    lead: int = 0  # The samples before the start.
    fade: int = 0  # The first of those, which fade in.
    stored: int = 0  # The last of those, whose spikes are kept.
    tail: int = 0  # The samples after the end.


def padding_for(num_taps: int, *, pad_ends: bool, is_resampled: bool) -> Padding:
    stored = _round_up_to_bytes(num_taps)
    if pad_ends:
        return Padding(_round_up_to_bytes(3 * num_taps), 2 * num_taps, stored, num_taps - 1)
    if is_resampled:
        # Release 0.2 padded a resampled signal without a fade-in, and given parameters must give the same spikes.
        return Padding(2 * stored, 0, stored, num_taps - 1)
    return Padding()


def fade_in(values: np.ndarray, padding: Padding, first_row: int = 0) -> None:
    """Apply the fade-in, a raised cosine, in place. ``values`` start ``first_row`` samples into the lead-in."""
    if first_row < padding.fade:
        rows = np.arange(first_row, min(first_row + len(values), padding.fade))
        values[: len(rows)] *= np.sin(np.pi / 2 * (rows[:, None] + 0.5) / padding.fade) ** 2


def _round_up_to_bytes(num_samples: int) -> int:
    return 8 * -(-num_samples // 8)
