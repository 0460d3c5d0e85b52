"""One pass of BSA over the whole signal, which gives the spikes as bits and the fit of their decoder."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.simd.lanes import LANES
from ..resampling import Interpolator, ResamplingStream
from ..source.blocks import Block
from ..source.input_signal import OutputGrid, Source
from ..source.value_range import span_of
from ..spikes.segments import count_bits
from .arrays import BsaParameters, BsaStream
from .fit import NUM_SUMS, DecoderFit, fit_decoder, interior
from .kernels import add_moments, scale_rows, set_bits
from .padding import Padding, fade_in, padding_for

_VALUES_PER_TILE = 2**15  # The signal and its residual then stay in the processor's cache.
_BASELINE_PER_TAP = 1.5  # Values from 1 to 1.6 did equally well on EEG, EMG and ECG.


class BsaSettings(NamedTuple):
    """Everything besides the value range that determines the spikes."""

    parameters: BsaParameters
    grid: OutputGrid
    is_resampled: bool  # Whether BSA runs on output samples. Otherwise it runs on signal samples.
    pad_ends: bool

    @property
    def padding(self) -> Padding:
        return padding_for(len(self.parameters.taps), pad_ends=self.pad_ends, is_resampled=self.is_resampled)


class Encoding(NamedTuple):
    """The result of one pass."""

    settings: BsaSettings
    bits: list[np.ndarray]  # For each segment, the spikes packed as (bytes, channels).
    lead_in: np.ndarray  # One filter length of spikes before each segment, packed as (channels, segments * bytes).
    num_spikes: np.ndarray  # For each channel, without the lead-in.
    fit: DecoderFit


def encode_signal(signal: Source, settings: BsaSettings) -> Encoding:
    """Scale every segment by ``signal.bounds`` and encode it."""
    num_channels, num_segments, taps = len(signal.ids), len(signal.lengths), settings.parameters.taps
    baselines = baseline_for(taps) * settings.is_resampled * signal.has_range
    scaling = np.array([signal.bounds[:, 0], span_of(*signal.bounds.T), baselines])
    lengths = settings.grid.lengths if settings.is_resampled else signal.lengths
    lead_bytes, stored_bytes = settings.padding.lead // 8, settings.padding.stored // 8

    bits = [np.zeros((0, num_channels), dtype=np.uint8)] * num_segments
    lead_in = np.zeros((num_channels, num_segments, stored_bytes), dtype=np.uint8)
    num_spikes, sums = np.zeros(num_channels, dtype=np.int64), np.zeros((2, NUM_SUMS, num_channels))
    with ThreadPoolExecutor(signal.job_kwargs["n_jobs"]) as threads:
        for block, values in signal.read("bsa_encode"):
            first_segment, count = block.segments.start, len(block.segments)
            if block.start == 0:
                packed = np.zeros((lead_bytes - (-lengths[first_segment] // 8), values.shape[1]), dtype=np.uint8)
                encoders = _make_encoders(signal, settings, block, np.tile(scaling, count), packed)
            if len(encoders) == 1:
                encoders[0].encode(values)
            else:
                list(threads.map(_SegmentEncoder.encode, encoders, [values] * len(encoders)))
            if block.stop == signal.lengths[first_segment]:
                by_segment = packed.reshape(len(packed), count, num_channels)
                bits[first_segment : first_segment + count] = by_segment[lead_bytes:].swapaxes(0, 1)
                lead_in[:, first_segment : first_segment + count] = by_segment[lead_bytes - stored_bytes : lead_bytes].T
                num_spikes += count_bits(packed[lead_bytes:]).reshape(count, num_channels).sum(axis=0)
                column_sums = np.concatenate([encoder.sums() for encoder in encoders], axis=-1)
                sums += column_sums.reshape(2, NUM_SUMS, count, num_channels).sum(axis=2)
    fit = fit_decoder(sums[0], sums.sum(axis=0), signal.is_range_given)
    # The sums describe the signal without its baseline, whereas the spikes encode it with the baseline.
    fit = fit._replace(offset=fit.offset - fit.gain * baselines)
    return Encoding(settings, bits, lead_in.reshape(num_channels, -1), num_spikes, fit)


def baseline_for(taps: np.ndarray) -> float:
    """Return the constant that is added to a resampled signal.

    BSA cannot follow a signal that is lower than the response to one spike. Without the baseline the troughs are cut
    off: EEG then stays below 50 dB, and EMG needs 50% more spikes.
    """
    return _BASELINE_PER_TAP * float(taps.max())


def _make_encoders(
    signal: Source, settings: BsaSettings, block: Block, scaling: np.ndarray, packed: np.ndarray
) -> list["_SegmentEncoder"]:
    """Divide the columns of a block among up to ``n_jobs`` encoders, in multiples of the vector width."""
    num_vectors = -(-packed.shape[1] // LANES)
    num_groups = min(signal.job_kwargs["n_jobs"], num_vectors)
    edges = [LANES * (group * num_vectors // num_groups) for group in range(num_groups + 1)]
    index = block.segments.start
    encoder_class = _ResamplingEncoder if settings.is_resampled else _SegmentEncoder
    return [
        encoder_class(
            settings, (signal.lengths[index], settings.grid.lengths[index]), start, scaling[:, start:stop], packed
        )
        for start, stop in pairwise(edges)
    ]


class _SegmentEncoder:
    """Encodes adjacent columns of a block at the signal's sampling rate, from the start of a segment to its end.

    Encoders of different columns share nothing, so they can run in threads. BSA looks ahead, so its output lags its
    input. Scaled samples wait in ``_waiting`` until their reconstruction is known and can be added to the sums.

    ``lengths`` gives the segment's signal samples and output samples. The rows of ``scaling`` are the low bound, the
    span and the baseline of each column. The spikes are written to ``packed``, from ``first_column`` on.
    """

    def __init__(
        self,
        settings: BsaSettings,
        lengths: tuple[int, int],
        first_column: int,
        scaling: np.ndarray,
        packed: np.ndarray,
    ) -> None:
        self._settings, self._first_column, self._packed = settings, first_column, packed
        self._length, self._output_length = lengths
        self._low, self._span, self._baseline = scaling
        self._bsa = BsaStream(len(self._low), *settings.parameters)
        self._padding = settings.padding
        # The tiles depend on the whole block, so that the rounding of the sums does not depend on n_jobs.
        self._tile_size = max(_VALUES_PER_TILE // max(packed.shape[1], LANES), 256, 4 * len(settings.parameters.taps))
        self._num_read = 0
        self._waiting, self._first_waiting = np.zeros((0, self._bsa.width)), 0
        self._sums = np.zeros((2, NUM_SUMS, self._bsa.width))
        # Each region names the index in `_sums` that its samples are added to.
        fitted = range(self._length) if settings.pad_ends else interior(self._length)
        self._regions = ((0, fitted), (1, range(fitted.start)), (1, range(fitted.stop, self._length)))
        self._prepare()

    def encode(self, values: np.ndarray) -> None:
        """Encode the next samples of the segment."""
        for start in range(0, len(values), self._tile_size):
            first_row = self._bsa.num_decided
            spikes = self._encode_tile(values[start : start + self._tile_size])
            set_bits(spikes.view(np.uint8), first_row, self._first_column, len(self._low), self._packed)

    def sums(self) -> np.ndarray:
        """Return the sums over the samples that the decoder is fitted to, and over the rest: (2, NUM_SUMS, columns)."""
        return self._sums[:, :, : len(self._low)]

    def _prepare(self) -> None:
        """Finish the initialisation. At the signal's own rate, the lead-in passes through ``_waiting`` too."""
        self._first_waiting = -self._padding.lead

    def _encode_tile(self, tile: np.ndarray) -> np.ndarray:
        is_first, is_last = self._num_read == 0, self._num_read + len(tile) == self._length
        scaled = self._scale(tile, self._padding.lead if is_first else 0, self._padding.tail if is_last else 0)
        if is_first:
            fade_in(scaled, self._padding)
        spikes, residual = self._bsa.push(scaled, clip=True)
        self._add_to_sums(residual, is_residual=True)
        if is_last and not self._settings.pad_ends:
            self._add_to_sums(self._bsa.pending, is_residual=True)
        return spikes

    def _scale(self, tile: np.ndarray, num_before: int = 0, num_after: int = 0) -> np.ndarray:
        """Scale a tile to [0, 1], repeat its first and last row as asked, append it to ``_waiting`` and return it."""
        first = len(self._waiting)
        waiting = np.zeros((first + num_before + len(tile) + num_after, self._bsa.width))
        waiting[:first] = self._waiting
        scaled = waiting[first:]
        scale_rows(tile, self._first_column, self._low, self._span, scaled[num_before:])
        scaled[:num_before] = np.clip(scaled[num_before], 0, 1)
        scaled[len(scaled) - num_after :] = scaled[-num_after - 1]
        self._waiting = waiting
        self._num_read += len(tile)
        return scaled

    def _add_to_sums(self, output: np.ndarray, *, is_residual: bool) -> None:
        """Compare the oldest waiting samples with ``output``, which is their residual or their reconstruction."""
        for target, region in self._regions:
            start, stop = (
                max(region.start - self._first_waiting, 0),
                min(region.stop - self._first_waiting, len(output)),
            )
            if start < stop:
                add_moments(self._waiting[start:stop], output[start:stop], is_residual, self._sums[target])
        self._waiting = self._waiting[len(output) :]
        self._first_waiting += len(output)


class _ResamplingEncoder(_SegmentEncoder):
    """Resamples the signal to the output rate, encodes it there, and resamples the reconstruction back to score it."""

    def _prepare(self) -> None:
        ratio, width = self._settings.grid.ratio, self._bsa.width
        self._tile_size = math.ceil(2 * self._tile_size / ratio if ratio > 1 else max(self._tile_size, 64 / ratio))
        # The interpolator repeats the first and last value beyond the ends, which provides the padding.
        padded = range(-self._padding.lead, self._output_length + self._padding.tail)
        self._to_output = ResamplingStream(Interpolator(1 / ratio, self._length, low_pass=True), padded, width)
        self._to_signal = ResamplingStream(Interpolator(ratio, self._output_length), range(self._length), width)
        self._undecided_input = np.zeros((0, width))
        self._baseline = np.concatenate([self._baseline, np.zeros(width - len(self._baseline))])
        self._integer_ratio = int(ratio) if ratio == int(ratio) else None

    def _encode_tile(self, tile: np.ndarray) -> np.ndarray:
        # Clipping comes first, so that an artefact does not ring through the interpolation.
        raised = np.clip(self._scale(tile), 0, 1)
        raised += self._baseline
        resampled = self._to_output.push(raised)
        fade_in(resampled, self._padding, first_row=self._bsa.num_decided + len(self._bsa.pending))
        first_output = self._bsa.num_decided - self._padding.lead
        spikes, residual = self._bsa.push(resampled)
        if self._integer_ratio:
            # Each signal sample coincides with an output sample, so nothing is resampled back. That saves 20% of time.
            first_row = self._first_waiting * self._integer_ratio - first_output
            self._add_to_sums(residual[first_row :: self._integer_ratio].copy(), is_residual=True)
        else:
            reconstruction = self._reconstruct(resampled, residual)[max(-first_output, 0) :]
            self._add_to_sums(self._to_signal.push(reconstruction) - self._baseline, is_residual=False)
        return spikes

    def _reconstruct(self, resampled: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Overwrite ``residual`` with BSA's input minus it. The residual lags ``resampled`` by one filter length."""
        num_old = min(len(self._undecided_input), len(residual))
        num_new = len(residual) - num_old
        np.subtract(self._undecided_input[:num_old], residual[:num_old], out=residual[:num_old])
        np.subtract(resampled[:num_new], residual[num_old:], out=residual[num_old:])
        self._undecided_input = np.concatenate([self._undecided_input[num_old:], resampled[num_new:]])
        return residual
