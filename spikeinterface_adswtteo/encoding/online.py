"""Encoding a live signal block by block, with the settings of a training result."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseSorting

from .._core.checks import check_integer
from .._core.compiling import as_kernel_input
from . import stored
from .bsa.streams import BsaSettings, SignalStream
from .checks import as_real_array, check_sorting
from .counts import encoder_lookahead_ms
from .poisson.arrays import PoissonStream, Timing, rate_map_of

_ROWS_PER_TILE = 1024  # A long block is encoded in parts, so that the buffers that are kept stay small.


class OnlineEncoder:
    """Encode a signal that arrives in blocks, with the method, parameters and value ranges of a training result.

    The spikes do not depend on how the signal is cut into blocks. They are those that `encode_like` gives for the
    whole signal, with the same ``seed``. Values outside the training set's range are clipped.

    Parameters
    ----------
    encoded : BaseSorting
        A result of `bsa_encode` or `poisson_encode` for a Recording or trials. It may have been saved and loaded.
    seed : int or None, default: None
        The seed of Poisson spikes. None uses the seed of ``encoded``.

    Attributes
    ----------
    sampling_frequency : float
        The time steps of the counts in one second.
    delay_ms : float
        The longest time by which the counts lag behind the samples that were given, without the time to compute them.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> wave = np.sin(np.arange(2000) / 30)[:, None]
    >>> encoder = sa.OnlineEncoder(sa.bsa_encode(si.NumpyRecording(wave, 1000.0), num_taps=16))
    >>> encoder.delay_ms
    15.0
    >>> [len(encoder.encode(block)) for block in np.split(wave[:30], 3)], len(encoder.flush())
    ([0, 5, 10], 15)
    """

    def __init__(self, encoded: BaseSorting, *, seed: int | None = None) -> None:
        encoded = check_sorting("encoded", encoded)
        encoding, bounds = stored.find_encoding(encoded), encoded.get_property(stored.VALUE_RANGE)
        if encoding is None or bounds is None or encoding["source"] == "sorting":
            raise ValueError(
                "OnlineEncoder needs the result of bsa_encode or poisson_encode for a Recording or for trials. To "
                "encode firing rates live, train on the Recording firing_rates(sorting, causal=True)."
            )
        self._encoding, self._bounds, self._ids = encoding, bounds.astype(np.float64), encoded.unit_ids
        self._seed = encoding["parameters"].get("seed") if seed is None else check_integer("seed", seed, at_least=0)
        self.sampling_frequency = float(encoded.sampling_frequency)
        self.delay_ms = encoder_lookahead_ms(encoding)
        self._pad_ends, self._segment_index = stored.is_padded(encoded), 0
        self._start_segment()

    def encode(self, block: ArrayLike) -> np.ndarray:
        """Encode the next samples, and return the counts that later samples can no longer change.

        Parameters
        ----------
        block : array of shape (samples, channels)
            Any number of samples, with the sampling rate, preprocessing and channel order of the training set, and in
            the units of its ``get_traces()``. A block that is refused leaves the encoder as it was.

        Returns
        -------
        counts : float32 array of shape (time, input)
            The time steps that follow those of the previous call. There may be none.
        """
        values = self._check_block(block)
        self._num_samples += len(values)
        if len(values) <= _ROWS_PER_TILE:
            return self._segment.push(values)
        tiles = np.split(values, range(_ROWS_PER_TILE, len(values), _ROWS_PER_TILE))
        return np.concatenate([self._segment.push(tile) for tile in tiles])

    def flush(self) -> np.ndarray:
        """End the signal, and return the remaining counts. The next block starts a new segment or trial.

        Returns
        -------
        counts : float32 array of shape (time, input)
            The last time steps, which were still waiting for further samples.
        """
        if not self._num_samples:
            return np.zeros((0, len(self._ids)), dtype=np.float32)
        length = math.ceil(round(self._num_samples * self._encoding["samples_per_step"], 6))
        counts = self._segment.push(np.zeros((0, len(self._ids))), length)
        self._segment_index += 1
        self._start_segment()
        return counts

    def _start_segment(self) -> None:
        self._num_samples = 0
        self._segment: _BsaSegment | _PoissonSegment
        if self._encoding["method"] == "bsa":
            self._segment = _BsaSegment(self._encoding, self._bounds, self._pad_ends)
        else:
            self._segment = _PoissonSegment(self._encoding, self._bounds, self._seed, self._segment_index)

    def _check_block(self, block: ArrayLike) -> np.ndarray:
        values = as_real_array("block", block)
        if values.shape == (0,):  # An empty list is what a device returns when it has no new samples.
            values = values.reshape(0, len(self._ids))
        if values.ndim != 2 or values.shape[1] != len(self._ids):
            raise ValueError(
                f"The encoder has {len(self._ids)} channels, so a block must have shape (samples, {len(self._ids)}). "
                f"This one has shape {values.shape}, and was not encoded."
            )
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"The block is {'NaN' if np.isnan(values[row, column]) else 'infinite'} on channel {self._ids[column]} "
                f"at its sample {row}, and was not encoded. Fill in those samples, and give the block again."
            )
        return np.array(values, dtype=np.float64, order="C")


class _BsaSegment:
    """Runs the stream of `bsa_encode`, and leaves out the spikes of its lead-in."""

    def __init__(self, encoding: dict[str, Any], bounds: np.ndarray, pad_ends: bool) -> None:
        given = encoding["parameters"]
        taps, ratio = np.array(given["kernel"], dtype=np.float64), encoding["samples_per_step"]
        self._stream = SignalStream(BsaSettings(taps, given["threshold"], given["rule"], ratio, pad_ends), bounds)

    def push(self, values: np.ndarray, length: int | None = None) -> np.ndarray:
        """Return the next counts. The last call gives the ``length`` of the segment in output samples."""
        bsa, lead = self._stream.bsa, self._stream.lead
        num_leading = max(lead - bsa.num_decided, 0)
        spikes, _ = bsa.push(self._stream.prepare(as_kernel_input(values), length)[1])
        counts = spikes[num_leading:, : values.shape[1]].astype(np.float32)
        # Without padding, the last samples are never decided, and have no spikes.
        return counts if length is None else np.pad(counts, ((0, lead + length - bsa.num_decided), (0, 0)))


class _PoissonSegment:
    """Runs the stream of `poisson_encode`, and holds back an output sample until the signal has covered all of it."""

    def __init__(self, encoding: dict[str, Any], bounds: np.ndarray, seed: int, index: int) -> None:
        given, frequency, ratio = encoding["parameters"], encoding["step_frequency"], encoding["samples_per_step"]
        interval_samples = round(given["interval_ms"] * frequency / 1000)
        timing = Timing(ratio, interval_samples, round(given["refractory_ms"] * frequency * ratio / 1000))
        rate_map = rate_map_of(bounds, given["max_rate_hz"] / frequency)
        self._stream = PoissonStream(rate_map, timing, seed, range(index, index + 1))
        self._num_returned, self._unfinished = 0, np.zeros(len(bounds), dtype=np.float32)

    def push(self, values: np.ndarray, length: int | None = None) -> np.ndarray:
        samples, channels = self._stream.push(values, is_last=length is not None)
        stop = math.floor(self._stream.position + 1e-6) if length is None else length
        num_rows, num_channels = stop - self._num_returned + 1, values.shape[1]
        cells = np.maximum(samples - self._num_returned, 0) * num_channels + channels
        counts = np.bincount(cells, minlength=num_rows * num_channels).astype(np.float32).reshape(-1, num_channels)
        counts[0] += self._unfinished
        self._num_returned, self._unfinished = stop, counts[-1].copy()
        return counts[:-1]
