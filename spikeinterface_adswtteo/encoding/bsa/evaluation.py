"""Measuring the SNR and the number of spikes that one set of BSA parameters gives on excerpts of the signal."""

import math
from typing import NamedTuple

import numpy as np

from ..._core.simd.lanes import LANES
from ..resampling import Interpolator
from ..source.excerpts import EXCERPT_LENGTH, NUM_EXCERPTS, typical_length
from ..source.input_signal import Source
from .arrays import BsaParameters, BsaStream
from .fit import NUM_SUMS, best_fit_snr_db, interior
from .kernels import add_moments
from .padding import Padding, fade_in, padding_for
from .streams import baseline_for

_MAX_OUTPUT_SAMPLES = 2**15  # This limits an excerpt at a high output rate, so that a search takes about a second.
_MAX_SIGNAL_SAMPLES = 2**18  # This limits an excerpt at a low output rate, so that all of them fit in 32 MiB.
_MAX_TRIALS_PER_EXCERPT = 8
_JUMP_OVER_NEIGHBOUR = 10.0  # A jump is this many times as large as the smaller of the two adjacent changes.
_MIN_JUMP_OF_RANGE = 1 / 16  # The steps of a slow, finely quantised signal are isolated too, but smaller.
_MIN_JUMP_ENERGY_SHARE = 0.9  # Of the squared differences. White noise has about 0.2.


class Evaluation(NamedTuple):
    snr_db: np.ndarray  # For each of `ExcerptEvaluator.channels`. It is NaN for a constant one.
    spikes_per_value: float  # The mean number of spikes for one signal sample of one channel.


class ExcerptEvaluator:
    """Reads, scales and resamples the excerpts once, and then encodes them with any parameters.

    Excerpts of long segments are scored without their ends, which are a negligible part of the whole signal. Segments
    that are shorter than an excerpt are trials. With ``pad_ends``, more of them are taken and they are scored whole.

    Parameters
    ----------
    signal : Source
    is_wanted : bool array of shape (channels,)
        The channels to take excerpts from.
    ratio : float
        BSA's samples per signal sample. It is 1 if the signal is not resampled.
    num_taps : int or None
        The length of the filter, if the user has fixed it.
    pad_ends : bool
        Whether to pad the excerpts, as the segments are going to be.
    """

    def __init__(
        self, signal: Source, is_wanted: np.ndarray, *, ratio: float, num_taps: int | None, pad_ends: bool
    ) -> None:
        self._ratio, self._is_range_given, self._pad_ends = ratio, signal.is_range_given, pad_ends
        size, num_excerpts = _excerpt_size(ratio, num_taps), NUM_EXCERPTS
        self._scores_ends = pad_ends and (trial_length := typical_length(signal.lengths)) <= size
        if self._scores_ends:
            size, num_excerpts = trial_length, NUM_EXCERPTS * min(size // trial_length, _MAX_TRIALS_PER_EXCERPT)
        excerpts, channels = signal.excerpts(is_wanted, size, num_excerpts)
        self._num_excerpts, width = len(channels), -(-len(channels) // LANES) * LANES
        scaled = np.zeros((len(excerpts), width))
        scaled[:, : len(channels)] = signal.scale(excerpts, channels)

        self.channels, channel_numbers = np.unique(channels, return_inverse=True)
        clipped = np.clip(scaled, 0, 1)
        self.is_digital = np.array([_is_digital(clipped[:, np.flatnonzero(channels == one)]) for one in self.channels])
        # Multiplying by this (width, channels) matrix adds up the excerpts of each channel.
        self._pooling = np.zeros((width, len(self.channels)))
        self._pooling[np.arange(len(channels)), channel_numbers] = 1

        self.length = math.ceil(round(len(scaled) * ratio, 6))  # BSA's samples in one excerpt.
        self.max_taps = max(self.length // 4, 1)
        self._margin = self._padding(num_taps or self.max_taps).lead
        to_output = Interpolator(1 / ratio, len(scaled), low_pass=True)
        self._input = to_output(clipped, 0, range(-self._margin, self.length + self._margin))
        # At a low output rate, one signal sample for each output sample measures the error as well as all of them.
        stride = max(int(1 / ratio), 1)
        self._reference, self._to_reference = scaled[::stride].copy(), Interpolator(ratio * stride, self.length)

    def evaluate(self, parameters: BsaParameters) -> Evaluation:
        """Encode the excerpts, decode them with the best gain and offset for each channel, and measure the result."""
        num_taps, is_resampled = len(parameters.taps), self._ratio != 1
        lead, _, _, tail = padding = self._padding(num_taps)
        padded = self._input[self._margin - lead : self._margin + self.length + tail]
        stream = BsaStream(padded.shape[1], *parameters)
        raised = padded + baseline_for(parameters.taps) * is_resampled
        fade_in(raised, padding)
        spikes, residual = stream.push(raised)
        # The input minus the residual is the spikes convolved with the taps. The fitted offset absorbs the baseline.
        decoded = np.concatenate([residual, stream.pending])
        decoded = np.subtract(padded, decoded, out=decoded)[lead : lead + self.length]
        if is_resampled:
            decoded = self._to_reference(decoded, 0, range(len(self._reference)))

        rows = self._scored_rows(num_taps)
        sums = np.zeros((NUM_SUMS, padded.shape[1]))
        add_moments(self._reference[rows.start : rows.stop], decoded[rows.start : rows.stop], False, sums)
        counted = spikes[lead:, : self._num_excerpts]
        spikes_per_value = np.count_nonzero(counted) / max(counted.size, 1) * self._ratio
        return Evaluation(best_fit_snr_db(sums @ self._pooling, self._is_range_given), spikes_per_value)

    def _padding(self, num_taps: int) -> Padding:
        return padding_for(num_taps, pad_ends=self._pad_ends, is_resampled=False)

    def _scored_rows(self, num_taps: int) -> range:
        num_rows = len(self._reference)
        if self._scores_ends:
            return range(num_rows)
        if self._ratio == 1:
            return interior(num_rows)
        two_filter_lengths = math.ceil(2 * num_taps / self._to_reference.stride)
        return interior(num_rows, max(two_filter_lengths, num_rows // 20))


def _excerpt_size(ratio: float, num_taps: int | None) -> int:
    """Return the signal samples in an excerpt: enough at both sampling rates, and at least four filter lengths."""
    size = min(max(EXCERPT_LENGTH, EXCERPT_LENGTH / ratio), _MAX_OUTPUT_SAMPLES / ratio, _MAX_SIGNAL_SAMPLES)
    return math.ceil(max(size, 4 * (num_taps or 0) / ratio))


def _is_digital(excerpts: np.ndarray) -> bool:
    """Return whether a channel changes almost only in large, isolated jumps, as a trigger or event codes do."""
    changes = np.abs(np.diff(excerpts, axis=0))
    change, smaller_neighbour = changes[1:-1], np.minimum(changes[:-2], changes[2:])
    is_jump = (change > _JUMP_OVER_NEIGHBOUR * smaller_neighbour) & (change > _MIN_JUMP_OF_RANGE * np.ptp(excerpts))
    return bool(np.sum(change[is_jump] ** 2) > _MIN_JUMP_ENERGY_SHARE * np.sum(change**2))
