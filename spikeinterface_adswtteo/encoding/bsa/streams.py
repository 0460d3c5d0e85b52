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
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.compiling import kernel
from ..._core.simd import LANES, any_lane, broadcast, clip, load, store
from ..resampling import Interpolator, ResamplingStream
from ..sorting import count_bits
from ..source import OutputGrid, Source
from ..value_range import span_of
from .arrays import BsaStream, Rule

NUM_SUMS = 12
UNSETTLED_SAMPLES = 100  # This many samples at each end of an unpadded signal decode badly.
_RESOLUTION = 1e-12  # A smaller share of the variance, or an SNR above 120 dB, is within the rounding of the sums.
_VALUES_PER_TILE = 2**15  # The signal and its residual then stay in the processor's cache.
_BASELINE_PER_TAP = 1.5  # Values from 1 to 1.6 did equally well on EEG, EMG and ECG.


class BsaSettings(NamedTuple):
    """Everything besides the value range that determines the spikes."""

    taps: np.ndarray
    threshold: float
    rule: Rule
    ratio: float  # BSA's samples per signal sample. It is 1 if the signal is not resampled, also for a Sorting.
    pad_ends: bool

    @property
    def padding(self) -> tuple[int, int]:
        """BSA's samples before the start and after the end. The former fill whole bytes when spikes are packed."""
        return (8 * math.ceil(3 * len(self.taps) / 8), len(self.taps) - 1) if self.pad_ends else (0, 0)

    def fade_in(self, values: np.ndarray, first_row: int = 0) -> None:
        """Apply the fade-in, a raised cosine, in place. ``values`` start ``first_row`` samples into the lead-in."""
        length = 2 * len(self.taps)
        if self.pad_ends and first_row < length:
            rows = np.arange(first_row, min(first_row + len(values), length))
            values[: len(rows)] *= np.sin(np.pi / 2 * (rows[:, None] + 0.5) / length) ** 2

    @property
    def baseline(self) -> float:
        """The constant that is added to a resampled signal.

        BSA cannot follow a signal that is lower than the response to one spike. Without the baseline the troughs are
        cut off: EEG then stays below 50 dB, and EMG needs 50% more spikes.
        """
        return 0.0 if self.ratio == 1 else _BASELINE_PER_TAP * float(self.taps.max())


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
    lead_bytes = settings.padding[0] // 8
    stored_bytes = math.ceil(len(settings.taps) / 8) if settings.pad_ends else 0
    bits = [np.zeros((0, num_channels), dtype=np.uint8)] * num_segments
    lead_in = np.zeros((num_channels, num_segments, stored_bytes), dtype=np.uint8)
    num_spikes, sums = np.zeros(num_channels, dtype=np.int64), np.zeros((NUM_SUMS, num_channels))
    for segments, chunks in signal.read("bsa_encode"):
        packed, own_sums = _encode_segments(signal, settings, segments, chunks, lengths[segments.start])
        by_segment = packed.reshape(-1, len(segments), num_channels)
        bits[segments.start : segments.stop] = by_segment[lead_bytes:].swapaxes(0, 1)
        lead_in[:, segments] = by_segment[lead_bytes - stored_bytes : lead_bytes].T
        num_spikes += count_bits(packed[lead_bytes:]).reshape(-1, num_channels).sum(axis=0)
        sums += own_sums.reshape(NUM_SUMS, -1, num_channels).sum(axis=1)
    fit = fit_decoder(sums)
    # The sums describe the signal without its baseline, whereas the spikes encode it with the baseline.
    fit = fit._replace(offset=fit.offset - fit.gain * settings.baseline)
    return Encoding(settings, grid, bits, lead_in.reshape(num_channels, -1), num_spikes, fit)


class SignalStream:
    """Scales, resamples and pads a segment that arrives in chunks, and passes it to BSA.

    ``bounds`` is the range of each column, with shape (columns, 2). The returned arrays have ``bsa.width`` columns.
    """

    def __init__(self, settings: BsaSettings, bounds: np.ndarray) -> None:
        self.bsa = BsaStream(len(bounds), settings.taps, settings.threshold, settings.rule)
        self._settings = settings
        self.lead, self._tail = settings.padding
        low, high = bounds.T
        self._scaling = np.array([low, span_of(low, high), settings.baseline * (high > low)])
        self._resampler = ResamplingStream(Interpolator(1 / settings.ratio, low_pass=True), -self.lead)
        self._num_prepared, self._last_input = 0, np.zeros(self.bsa.width)

    def prepare(self, chunk: np.ndarray, length: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaled chunk and BSA's next input. With the last chunk, give ``length`` in BSA's samples."""
        is_resampled = self._settings.ratio != 1
        # The resampler repeats the first and last value beyond the ends, which provides the padding in that case.
        before = self.lead if not is_resampled and len(chunk) and not self._num_prepared else 0
        after = self._tail if not is_resampled and length is not None else 0
        allocate = np.empty if chunk.shape[1] == self.bsa.width else np.zeros
        scaled, inputs = allocate((len(chunk), self.bsa.width)), allocate((before + len(chunk) + after, self.bsa.width))
        _scale_rows(chunk, self._scaling, scaled, inputs[before:])
        if len(chunk):
            inputs[:before], self._last_input = inputs[before], inputs[before + len(chunk) - 1].copy()
        inputs[before + len(chunk) :] = self._last_input
        if is_resampled:
            inputs = self._resampler.push(inputs, None if length is None else length + self._tail)
        self._settings.fade_in(inputs, self._num_prepared)
        self._num_prepared += len(inputs)
        return scaled, inputs


def _encode_segments(
    signal: Source, settings: BsaSettings, segments: range, chunks: Iterator[np.ndarray], bsa_length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Encode segments that lie side by side. Return each column's packed spikes, with the lead-in, and its sums.

    BSA looks ahead, so its output lags its input. Scaled samples are ``waiting`` until their reconstruction is known.
    """
    stream = SignalStream(settings, np.tile(signal.bounds, (len(segments), 1)))
    ratio, length = settings.ratio, signal.lengths[segments.start]
    width, num_columns = stream.bsa.width, len(segments) * len(signal.ids)
    bits = np.zeros((math.ceil((stream.lead + bsa_length) / 8), num_columns), dtype=np.uint8)
    sums, ordinary_range = np.zeros((NUM_SUMS, width)), np.zeros((2, width))
    ordinary_range[:, :num_columns] = np.tile(signal.ordinary_range.T, len(segments))
    edge = 0 if settings.pad_ends else min(UNSETTLED_SAMPLES, length // 4)

    bsa_rows = max(_VALUES_PER_TILE // width, 256, 4 * len(settings.taps))
    tile_size = math.ceil(bsa_rows * min(2 / ratio, 1) if ratio >= 1 else max(bsa_rows, 64 / ratio))
    tiles = (chunk[start : start + tile_size] for chunk in chunks for start in range(0, len(chunk), tile_size))
    # At a whole ratio, each signal sample coincides with one of BSA's. Not resampling back saves 20% of the time.
    is_whole, to_signal = ratio == int(ratio), ResamplingStream(Interpolator(ratio), 0)
    waiting, undecided, first_waiting = np.zeros((0, width)), np.zeros((0, width)), 0
    for tile in tiles:
        is_last = first_waiting + len(waiting) + len(tile) == length
        scaled, inputs = stream.prepare(tile, bsa_length if is_last else None)
        waiting = np.concatenate([waiting, scaled]) if len(waiting) else scaled
        first_sample = stream.bsa.num_decided - stream.lead
        spikes, residual = stream.bsa.push(inputs, with_pending=is_last and not settings.pad_ends)
        _set_bits(spikes.view(np.uint8), stream.lead + first_sample, bits)

        if is_whole:
            output = np.ascontiguousarray(residual[first_waiting * int(ratio) - first_sample :: int(ratio)])
        else:
            reconstruction, undecided = np.split(np.concatenate([undecided, inputs]), [len(residual)])
            reconstruction -= residual
            output = to_signal.push(reconstruction[max(-first_sample, 0) :], length if is_last else None)
            output = output - settings.baseline

        # The output belongs to the oldest waiting samples. Those within `edge` of an end are not fitted.
        start, stop = (min(max(end - first_waiting, 0), len(output)) for end in (edge, length - edge))
        add_sums(waiting[start:stop], output[start:stop], is_whole, ordinary_range, sums)
        for end in (slice(0, start), slice(stop, len(output))):
            if end.start < end.stop:  # No sample is ordinary here, because none lies in an infinite range.
                add_sums(waiting[end], output[end], is_whole, ordinary_range + np.inf, sums)
        waiting, first_waiting = waiting[len(output) :], first_waiting + len(output)
    return bits, sums[:, :num_columns]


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
