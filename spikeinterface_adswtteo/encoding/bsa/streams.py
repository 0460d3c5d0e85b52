"""One pass of BSA over a whole signal: its spikes as bits, and the fit of their decoder."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.simd.lanes import LANES
from ..._signal.sampling import Chunk
from ..resampling import Interpolator, ResamplingStream
from ..source.input_signal import Clock, Source
from ..source.value_range import span_of
from .arrays import BsaParameters, BsaStream
from .fit import NUM_SUMS, DecoderFit, fit_decoder, fitted_steps
from .kernels import add_moments, scale_rows, set_bits

_VALUES_PER_TILE = 2**15  # the signal and its residual then stay in the processor's cache
_PEDESTAL = 1.5  # times the highest tap. From 1 to 1.6, EEG, EMG and ECG did equally well.


class Code(NamedTuple):
    """All that decides where BSA spikes. Unless the signal ``is_resampled`` to the clock, BSA decides once a step."""

    parameters: BsaParameters
    clock: Clock
    is_resampled: bool


class Encoding(NamedTuple):
    """The packed spikes of each segment, and as (units, bytes) those of a filter's length before each."""

    code: Code
    bits: list[np.ndarray]
    lead_in: np.ndarray
    fit: DecoderFit


class _Scale(NamedTuple):
    first_channel: int
    low: np.ndarray
    span: np.ndarray
    pedestal: np.ndarray


def encode_signal(signal: Source, code: Code) -> Encoding:
    """Encode every segment within ``signal.bounds``."""
    num_channels, num_taps = len(signal.ids), len(code.parameters.taps)
    num_vectors = -(-num_channels // LANES)
    edges = LANES * np.linspace(0, num_vectors, min(signal.job_kwargs["n_jobs"], num_vectors) + 1).astype(int)
    pedestals = pedestal_of(code.parameters.taps) * code.is_resampled * (signal.bounds[:, 1] > signal.bounds[:, 0])
    groups = [_ChannelGroup(slice(*pair), signal, code, pedestals) for pair in pairwise(edges.tolist())]
    tile_size = max(_VALUES_PER_TILE // (LANES * num_vectors), 256, 4 * num_taps)
    lengths, lead_rows = signal.num_steps, 0
    if code.is_resampled:
        ratio = code.clock.samples_per_step
        tile_size = math.ceil(2 * tile_size / ratio if ratio > 1 else max(tile_size, 64 / ratio))
        lengths, lead_rows = code.clock.num_samples, _lead_samples(num_taps) // 8
    bits = [np.zeros((lead_rows - (-length // 8), num_channels), dtype=np.uint8) for length in lengths]
    with ThreadPoolExecutor(len(groups)) as threads:
        for chunk, values in signal.read("bsa_encode"):
            encode = partial(
                _ChannelGroup.encode, chunk=chunk, values=values, bits=bits[chunk.segment_index], tile_size=tile_size
            )
            list(threads.map(encode, groups) if len(groups) > 1 else map(encode, groups))
    fit = fit_decoder(np.hstack([group.sums for group in groups]), signal.is_range_given)
    return Encoding(
        code,
        [rows[lead_rows:] for rows in bits],
        np.vstack([rows[lead_rows // 2 : lead_rows] for rows in bits]).T.copy(),
        fit._replace(offset=fit.offset - fit.gain * pedestals),  # the sums are of the signal without them
    )


def pedestal_of(taps: np.ndarray) -> float:
    """What is added to a resampled signal. BSA cannot follow one that is lower than a single spike's response.

    Without it the troughs are cut off: EEG then stays below 50 dB, and EMG needs half as many spikes again.
    """
    return _PEDESTAL * float(taps.max())


def _lead_samples(num_taps: int) -> int:
    """Two lengths of the filter, in whole bytes. BSA settles in the first, and the second reaches into the segment."""
    return 16 * -(-num_taps // 8)


class _ChannelGroup:
    """Encodes some neighbouring channels of every segment. Groups share nothing, so they can run in threads."""

    def __init__(self, channels: slice, signal: Source, code: Code, pedestals: np.ndarray) -> None:
        low, high = signal.bounds[channels].T.copy()
        self._scale, self._num_steps, self._code = (
            _Scale(channels.start, low, span_of(low, high), pedestals[channels]),
            signal.num_steps,
            code,
        )
        self.sums = np.zeros((NUM_SUMS, len(low)))

    def encode(self, chunk: Chunk, values: np.ndarray, bits: np.ndarray, tile_size: int) -> None:
        num_steps, num_channels = self._num_steps[chunk.segment_index], len(self._scale.low)
        if chunk.start == 0:
            self._num_rows = 0
            self._stream = (
                _ResampledSegmentStream(num_steps, self._scale, self._code, chunk.segment_index)
                if self._code.is_resampled
                else _SegmentStream(num_steps, self._scale, self._code)
            )
        for start in range(0, len(values), tile_size):
            spikes = self._stream.push(values[start : start + tile_size])
            set_bits(spikes.view(np.uint8), self._num_rows, self._scale.first_channel, num_channels, bits)
            self._num_rows += len(spikes)
        if chunk.stop == num_steps:
            self.sums += self._stream.sums[:, :num_channels]


class _SegmentStream:
    """Encodes one segment with a decision at each step, and keeps the sums that `fit_decoder` needs."""

    def __init__(self, num_steps: int, scale: _Scale, code: Code) -> None:
        self._bsa = BsaStream(len(scale.low), *code.parameters)
        self._num_steps, self._scale = num_steps, scale
        self._unscored, self._num_scored = np.zeros((0, self._bsa.width)), 0
        self.sums = np.zeros((NUM_SUMS, self._bsa.width))

    def push(self, tile: np.ndarray) -> np.ndarray:
        """Return the next rows of spikes, as `BsaStream.push` does."""
        spikes, residual = self._bsa.push(self._scaled(tile), clip=True)
        self._score(residual, is_residual=True)
        if self._num_scored + len(self._unscored) == self._num_steps:
            self._score(self._bsa.pending, is_residual=True)
        return spikes

    def _scaled(self, tile: np.ndarray) -> np.ndarray:
        """Return the tile scaled to [0, 1] and padded, and keep it until its reconstruction is known."""
        num_unscored = len(self._unscored)
        signal = np.zeros((num_unscored + len(tile), self._bsa.width))
        signal[:num_unscored] = self._unscored
        scale_rows(tile, *self._scale[:3], signal[num_unscored:])
        self._unscored = signal
        return signal[num_unscored:]

    def _score(self, output: np.ndarray, *, is_residual: bool) -> None:
        fitted = fitted_steps(self._num_steps)
        rows = slice(max(fitted.start - self._num_scored, 0), max(fitted.stop - self._num_scored, 0))
        add_moments(self._unscored[: len(output)][rows], output[rows], is_residual, self.sums)
        self._unscored = self._unscored[len(output) :]
        self._num_scored += len(output)


class _ResampledSegmentStream(_SegmentStream):
    """Encodes on another clock, and scores what comes back to the steps.

    The signal is held beyond both ends, and the spikes start `_lead_samples` early, so that the ends decode too.
    On a slow clock they would otherwise spoil thousands of steps.
    """

    def __init__(self, num_steps: int, scale: _Scale, code: Code, segment_index: int) -> None:
        super().__init__(num_steps, scale, code)
        ratio, num_samples = code.clock.samples_per_step, code.clock.num_samples[segment_index]
        num_taps, width = len(code.parameters.taps), self._bsa.width
        self._lead = _lead_samples(num_taps)
        samples = range(-self._lead, num_samples + num_taps - 1)
        self._to_clock = ResamplingStream(Interpolator(1 / ratio, num_steps, low_pass=True), samples, width)
        self._to_steps = ResamplingStream(Interpolator(ratio, num_samples), range(num_steps), width)
        self._unsettled = np.zeros((0, width))
        self._pedestal = np.pad(scale.pedestal, (0, width - len(scale.pedestal)))
        self._whole_ratio = int(ratio) if ratio == int(ratio) else None

    def push(self, tile: np.ndarray) -> np.ndarray:
        # Clipping first keeps an artefact from ringing.
        lifted = np.clip(self._scaled(tile), 0, 1)
        lifted += self._pedestal
        resampled = self._to_clock.push(lifted)
        first_sample = self._bsa.num_steps - self._lead
        spikes, residual = self._bsa.push(resampled)
        if self._whole_ratio:
            # Each step falls on a sample, where interpolation kept its value. This saves a fifth of the time.
            at_steps = residual[self._num_scored * self._whole_ratio - first_sample :: self._whole_ratio]
            self._score(at_steps.copy(), is_residual=True)
        else:
            decoded = self._to_steps.push(self._subtract_from_input(resampled, residual)[max(-first_sample, 0) :])
            self._score(decoded - self._pedestal, is_residual=False)
        return spikes

    def _subtract_from_input(self, resampled: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Turn ``residual`` into what the spikes decode to, in place. It lags ``resampled`` by a filter's length."""
        num_old = min(len(self._unsettled), len(residual))
        num_new = len(residual) - num_old
        np.subtract(self._unsettled[:num_old], residual[:num_old], out=residual[:num_old])
        np.subtract(resampled[:num_new], residual[num_old:], out=residual[num_old:])
        self._unsettled = np.concatenate([self._unsettled[num_old:], resampled[num_new:]])
        return residual
