"""One pass of BSA over the whole signal, which gives the spikes as bits and the fit of their decoder.

**Padding.** The published algorithm cannot encode the ends of a segment: its first samples would need spikes from
before the start, and it emits no spike in the last ``len(taps) - 1`` samples. So the last value is repeated for one
filter length after the end, and the first value for three filter lengths before the start, which is the *lead-in*.
Its first two filter lengths fade in from zero, because BSA oscillates for hundreds of samples after an abrupt start.
The spikes of the third contribute to the start of the segment, and are stored apart, for the decoder alone.

**The decoder.** With x the scaled signal and y the spikes convolved with the taps, the decoded signal is
``gain * y + offset``, and ``SNR = 10 log10(var(x) / mean((x - gain * y - offset) ** 2))``. Both follow from the sums of
1, x, y, xx, yy and xy. An array of ``sums`` has shape (12, channels): six rows for the ordinary samples, to which the
decoder is fitted, and then six for artefacts, clipped samples and unpadded ends.
"""

import math
import statistics
from typing import NamedTuple

import numpy as np

from ..._core.compiling import kernel
from ..._core.simd.lanes import LANES, any_lane, broadcast, clip, load, store
from ..resampling import Interpolator, ResamplingStream
from ..sorting import count_bits
from ..source import OutputGrid, Source
from ..value_range import span_of
from .arrays import BsaParameters, BsaStream

NUM_SUMS = 12
UNSETTLED_SAMPLES = 100  # This many samples at each end of an unpadded signal decode badly.
_RESOLUTION = 1e-12  # A smaller share of the variance, or an SNR above 120 dB, is within the rounding of the sums.
_VALUES_PER_TILE = 2**15  # The signal and its residual then stay in the processor's cache.
_BASELINE_PER_TAP = 1.5  # Values from 1 to 1.6 did equally well on EEG, EMG and ECG.


class Padding(NamedTuple):
    """Lengths in BSA's samples. ``lead`` and ``stored`` are multiples of 8, because spikes are packed into bytes."""

    lead: int = 0  # The samples before the start.
    fade: int = 0  # The first of those, which fade in.
    stored: int = 0  # The last of those, whose spikes are kept.
    tail: int = 0  # The samples after the end.


class BsaSettings(NamedTuple):
    """Everything besides the value range that determines the spikes."""

    parameters: BsaParameters
    ratio: float  # BSA's samples per signal sample. It is 1 if the signal is not resampled, also for a Sorting.
    pad_ends: bool

    @property
    def padding(self) -> Padding:
        if not self.pad_ends:
            return Padding()
        num_taps = len(self.parameters.taps)
        return Padding(8 * math.ceil(3 * num_taps / 8), 2 * num_taps, 8 * math.ceil(num_taps / 8), num_taps - 1)

    @property
    def baseline(self) -> float:
        """The constant that is added to a resampled signal.

        BSA cannot follow a signal that is lower than the response to one spike. Without the baseline the troughs are
        cut off: EEG then stays below 50 dB, and EMG needs 50% more spikes.
        """
        return 0.0 if self.ratio == 1 else _BASELINE_PER_TAP * float(self.parameters.taps.max())


class DecoderFit(NamedTuple):
    """One value for each channel. The SNR of a constant channel is NaN."""

    gain: np.ndarray
    offset: np.ndarray
    snr_db: np.ndarray  # Over all samples.
    ordinary_snr_db: np.ndarray  # Over the samples that the decoder is fitted to.


class Encoding(NamedTuple):
    """The result of one pass."""

    settings: BsaSettings
    grid: OutputGrid
    bits: list[np.ndarray]  # For each segment, the spikes packed as (bytes, channels).
    lead_in: np.ndarray  # One filter length of spikes before each segment, packed as (channels, segments * bytes).
    num_spikes: np.ndarray  # For each channel, without the lead-in.
    fit: DecoderFit


def encode_signal(signal: Source, settings: BsaSettings, grid: OutputGrid) -> Encoding:
    """Scale every segment by ``signal.bounds`` and encode it."""
    num_channels, num_segments = len(signal.ids), len(signal.lengths)
    lengths = signal.lengths if settings.ratio == 1 else grid.lengths
    lead_bytes, stored_bytes = settings.padding.lead // 8, settings.padding.stored // 8
    bits = [np.zeros((0, num_channels), dtype=np.uint8)] * num_segments
    lead_in = np.zeros((num_channels, num_segments, stored_bytes), dtype=np.uint8)
    num_spikes, sums = np.zeros(num_channels, dtype=np.int64), np.zeros((NUM_SUMS, num_channels))
    for block, values in signal.read("bsa_encode"):
        first, count = block.segments.start, len(block.segments)
        if block.start == 0:
            bounds, ordinary = np.tile(signal.bounds, (count, 1)), np.tile(signal.ordinary_range, (count, 1))
            encoder = _SegmentEncoder(settings, bounds, ordinary, signal.lengths[first], lengths[first])
        encoder.encode(values)
        if block.stop == signal.lengths[first]:
            by_segment = encoder.bits.reshape(-1, count, num_channels)
            bits[first : first + count] = by_segment[lead_bytes:].swapaxes(0, 1)
            lead_in[:, first : first + count] = by_segment[lead_bytes - stored_bytes : lead_bytes].T
            num_spikes += count_bits(encoder.bits[lead_bytes:]).reshape(count, num_channels).sum(axis=0)
            sums += encoder.sums[:, : count * num_channels].reshape(NUM_SUMS, count, num_channels).sum(axis=1)
    fit = fit_decoder(sums)
    # The sums describe the signal without its baseline, whereas the spikes encode it with the baseline.
    fit = fit._replace(offset=fit.offset - fit.gain * settings.baseline)
    return Encoding(settings, grid, bits, lead_in.reshape(num_channels, -1), num_spikes, fit)


class SignalStream:
    """Scales, resamples and pads a segment that arrives in chunks, and passes it to BSA.

    ``bounds`` is the range of each column, with shape (columns, 2). The returned arrays have ``bsa.width`` columns.
    """

    def __init__(self, settings: BsaSettings, bounds: np.ndarray) -> None:
        self.bsa = BsaStream(len(bounds), *settings.parameters)
        self._ratio, self._padding = settings.ratio, settings.padding
        low, high = bounds.T
        self._scaling = np.array([low, span_of(low, high), settings.baseline * (high > low)])
        self._resampler = ResamplingStream(Interpolator(1 / self._ratio, low_pass=True), -self._padding.lead)
        self._num_prepared, self._last_input = 0, np.zeros(self.bsa.width)

    def prepare(self, chunk: np.ndarray, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaled chunk and BSA's next input. With the last chunk, give ``length`` in BSA's samples."""
        lead, _, _, tail = self._padding
        # The resampler repeats the first and last value beyond the ends, which provides the padding in that case.
        before = lead if self._ratio == 1 and len(chunk) and not self._num_prepared else 0
        after = tail if self._ratio == 1 and length is not None else 0
        allocate = np.empty if chunk.shape[1] == self.bsa.width else np.zeros
        scaled, inputs = allocate((len(chunk), self.bsa.width)), allocate((before + len(chunk) + after, self.bsa.width))
        _scale_rows(chunk, self._scaling, scaled, inputs[before:])
        if len(chunk):
            inputs[:before], self._last_input = inputs[before], inputs[before + len(chunk) - 1].copy()
        inputs[before + len(chunk) :] = self._last_input
        if self._ratio != 1:
            inputs = self._resampler.push(inputs, None if length is None else length + tail)
        fade_in(inputs, self._padding, self._num_prepared)
        self._num_prepared += len(inputs)
        return scaled, inputs


class _SegmentEncoder:
    """Encodes the columns of a block from the start of a segment to its end, and collects their `bits` and `sums`.

    BSA looks ahead, so its output lags its input. Scaled samples wait in ``_waiting`` until their reconstruction is
    known. ``length`` is in signal samples, and ``bsa_length`` in BSA's samples.
    """

    def __init__(
        self, settings: BsaSettings, bounds: np.ndarray, ordinary_range: np.ndarray, length: int, bsa_length: int
    ) -> None:
        self._settings, self._length, self._bsa_length = settings, length, bsa_length
        self._stream = SignalStream(settings, bounds)
        ratio, width = settings.ratio, self._stream.bsa.width
        self.bits = np.zeros((math.ceil((settings.padding.lead + bsa_length) / 8), len(bounds)), dtype=np.uint8)
        self.sums, self._ordinary_range = np.zeros((NUM_SUMS, width)), np.zeros((2, width))
        self._ordinary_range[:, : len(bounds)] = ordinary_range.T
        bsa_rows = max(_VALUES_PER_TILE // width, 256, 4 * len(settings.parameters.taps))
        self._tile_size = math.ceil(bsa_rows * min(2 / ratio, 1) if ratio >= 1 else max(bsa_rows, 64 / ratio))
        self._waiting, self._first_waiting = np.zeros((0, width)), 0
        self._undecided_inputs, self._to_signal = np.zeros((0, width)), ResamplingStream(Interpolator(ratio), 0)

    def encode(self, values: np.ndarray) -> None:
        """Encode the next samples of the segment."""
        for start in range(0, len(values), self._tile_size):
            self._encode_tile(values[start : start + self._tile_size])

    def _encode_tile(self, tile: np.ndarray) -> None:
        bsa, ratio = self._stream.bsa, self._settings.ratio
        is_last = self._first_waiting + len(self._waiting) + len(tile) == self._length
        scaled, inputs = self._stream.prepare(tile, self._bsa_length if is_last else None)
        self._waiting = np.concatenate([self._waiting, scaled]) if len(self._waiting) else scaled
        first_row = bsa.num_decided
        spikes, residual = bsa.push(inputs, with_pending=is_last and not self._settings.pad_ends)
        _set_bits(spikes.view(np.uint8), first_row, self.bits)
        first_sample = first_row - self._settings.padding.lead
        if ratio == int(ratio):
            # Each signal sample coincides with one of BSA's, so nothing is resampled back. That saves 20% of the time.
            coinciding = residual[self._first_waiting * int(ratio) - first_sample :: int(ratio)]
            self._add_to_sums(np.ascontiguousarray(coinciding), is_residual=True)
            return
        inputs = np.concatenate([self._undecided_inputs, inputs])
        reconstruction, self._undecided_inputs = inputs[: len(residual)], inputs[len(residual) :]
        reconstruction -= residual
        resampled = self._to_signal.push(reconstruction[max(-first_sample, 0) :], self._length if is_last else None)
        self._add_to_sums(resampled - self._settings.baseline, is_residual=False)

    def _add_to_sums(self, output: np.ndarray, *, is_residual: bool) -> None:
        """Compare the oldest waiting samples with ``output``, which is their residual or their reconstruction."""
        edge = 0 if self._settings.pad_ends else min(UNSETTLED_SAMPLES, self._length // 4)
        start, stop = (min(max(end - self._first_waiting, 0), len(output)) for end in (edge, self._length - edge))
        add_sums(self._waiting[start:stop], output[start:stop], is_residual, self._ordinary_range, self.sums)
        for end in (slice(0, start), slice(stop, len(output))):
            if end.start < end.stop:  # No sample is ordinary here, because none lies in an infinite range.
                add_sums(self._waiting[end], output[end], is_residual, self._ordinary_range + np.inf, self.sums)
        self._waiting = self._waiting[len(output) :]
        self._first_waiting += len(output)


def fade_in(values: np.ndarray, padding: Padding, first_row: int = 0) -> None:
    """Apply the fade-in, a raised cosine, in place. ``values`` start ``first_row`` samples into the lead-in."""
    if first_row < padding.fade:
        rows = np.arange(first_row, min(first_row + len(values), padding.fade))
        values[: len(rows)] *= np.sin(np.pi / 2 * (rows[:, None] + 0.5) / padding.fade) ** 2


def fit_decoder(sums: np.ndarray) -> DecoderFit:
    """Fit the gain and offset by least squares to the ordinary samples, or to all if those are a minority."""
    whole = sums[:6] + sums[6:]
    fitted = np.where(sums[0] > sums[6], sums[:6], whole)
    # The first axis of these means and (co)variances is for the fitted samples and for all samples.
    totals = np.array([fitted, whole]).swapaxes(0, 1)
    x, y, xx, yy, xy = totals[1:] / totals[0]
    variance_x, variance_y, covariance = xx - x * x, yy - y * y, xy - x * y
    x_varies, y_varies = variance_x > _RESOLUTION * xx, variance_y > _RESOLUTION * yy
    gain = np.divide(covariance[0], variance_y[0], out=np.zeros(x.shape[1]), where=x_varies[0] & y_varies[0])
    offset = x[0] - gain * y[0]
    error = variance_x - 2 * gain * covariance + gain**2 * variance_y + (x - gain * y - offset) ** 2
    relative_error = np.divide(error, variance_x, out=np.full(error.shape, np.nan), where=x_varies)
    ordinary_db, whole_db = -10 * np.log10(np.maximum(relative_error, _RESOLUTION))
    return DecoderFit(gain, offset, whole_db, ordinary_db)


def median_db(snr_db: np.ndarray) -> float:
    """Return the median over the channels that vary. It is infinite if none does, since constants decode exactly."""
    known = snr_db[~np.isnan(snr_db)].tolist()
    return statistics.median(known) if known else math.inf


@kernel
def add_sums(signal: np.ndarray, output: np.ndarray, is_residual: bool, ordinary: np.ndarray, sums: np.ndarray) -> None:
    """Add to each column's ``sums``. A sample is ordinary if it lies between the two rows of ``ordinary``.

    x is ``signal``, and y is ``output`` itself, or ``clip(x, 0, 1) - output`` if ``is_residual``.
    """
    if signal.shape[1] < LANES:  # A few columns are not padded to the width of a vector.
        for column in range(signal.shape[1]):
            for row in range(len(signal)):
                value = signal[row, column]
                other = min(max(value, 0.0), 1.0) - output[row, column] if is_residual else output[row, column]
                first = 0 if ordinary[0, column] <= value <= ordinary[1, column] else 6
                for index, product in enumerate((1.0, value, other, value * value, other * other, value * other)):
                    sums[first + index, column] += product
        return
    zero, one = broadcast(0.0), broadcast(1.0)
    for column in range(0, signal.shape[1], LANES):
        count = sum_x = sum_y = sum_xx = sum_yy = sum_xy = zero
        low, high = load(ordinary, 0, column), load(ordinary, 1, column)
        for row in range(len(signal)):
            x, y, inside = load(signal, row, column), load(output, row, column), one
            excess = x - clip(x, low, high)
            y = clip(x, zero, one) - y if is_residual else y
            if any_lane(excess):
                inside = abs(excess) <= zero
                for index, term in enumerate((one, x, y, x * x, y * y, x * y)):
                    store(sums, 6 + index, column, load(sums, 6 + index, column) + term * (one - inside))
                x, y = x * inside, y * inside
            count, sum_x, sum_y = count + inside, sum_x + x, sum_y + y
            sum_xx, sum_yy, sum_xy = sum_xx + x * x, sum_yy + y * y, sum_xy + x * y
        for index, total in enumerate((count, sum_x, sum_y, sum_xx, sum_yy, sum_xy)):
            store(sums, index, column, load(sums, index, column) + total)


@kernel
def _scale_rows(values: np.ndarray, scaling: np.ndarray, scaled: np.ndarray, raised: np.ndarray) -> None:
    """Fill the first columns of ``scaled`` and of ``raised``, which is clipped to [0, 1] and raised by the baseline.

    Clipping comes before resampling, so that an artefact does not ring through the interpolation.
    """
    low, span, baseline = scaling[0], scaling[1], scaling[2]
    for row in range(len(values)):
        for column in range(len(low)):
            value = (values[row, column] - low[column]) / span[column]
            scaled[row, column] = value
            raised[row, column] = min(max(value, 0.0), 1.0) + baseline[column]


@kernel
def _set_bits(spikes: np.ndarray, first_sample: int, bits: np.ndarray) -> None:
    """Copy ``spikes`` (as uint8) into ``bits``, where sample t of a column is bit t % 8 of row t // 8."""
    for row in range(len(spikes)):
        sample = first_sample + row
        source, target = spikes[row], bits[sample >> 3]
        for column in range(len(target)):
            target[column] |= source[column] << (sample & 7)
