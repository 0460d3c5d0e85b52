"""A Sorting as a lazy Recording: its spikes are binned, convolved and scaled to firing rates or a decoded signal."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment, BaseSorting

from .._compat import record_arguments
from .._core.checks import check_flag, check_number
from .._core.compiling import kernel, kernel_with
from .._core.simd import LANES, broadcast, load, store
from .._core.wording import EncodingWarning, option
from .._signal.sampling import ms_to_samples
from .checks import check_sorting
from .counts import bin_counts, count_spikes, encoder_lookahead_ms, find_extent, length_of, spikes_between
from .resampling import Interpolator

_BEYOND_ANY_SAMPLE = 2**62

_VALUES_PER_TILE = 2**16
_DENSE_SHARE = 0.05  # If more of the bins hold spikes, skipping the empty ones saves no time.
MAX_SIGMA_BINS = 250_000
_RADIUS_SIGMAS = 4  # The Gaussian is cut off here on both sides, and the alpha function at twice this time.


def firing_rates(
    sorting: BaseSorting,
    *,
    bin_ms: float = 5.0,
    smoothing_ms: float = 50.0,
    causal: bool = False,
    duration_s: float | Sequence[float] | None = None,
) -> BaseRecording:
    """Return a Sorting's firing rates as a lazy Recording in Hz, with one channel per unit.

    Spikes are counted in bins and by default smoothed with a Gaussian. The counts are then mirrored at the ends of each
    segment, so that the rates integrate to the number of spikes.

    Parameters
    ----------
    sorting : BaseSorting or SortingAnalyzer
        The spike trains whose rates are computed.
    bin_ms : float, default: 5.0
        The duration of one sample of the result, rounded to whole samples of the Sorting.
    smoothing_ms : float, default: 50.0
        The standard deviation of the smoothing kernel. 0 gives a plain histogram.
    causal : bool, default: False
        Whether to smooth with an alpha function, ``t * exp(-t / tau)``, so that a rate depends on no later bin. The
        rates then lag by 1.4 times ``smoothing_ms`` on average, and rise from 0 at the start of a segment.
    duration_s : float, sequence of one float per segment, or None, default: None
        The duration of each segment. None uses that of the registered recording or of the saved detection, or else the
        time of the last spike.

    Returns
    -------
    rates : BaseRecording
        A float32 Recording with the Sorting's unit ids, segments and start times.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> sorting = si.NumpySorting.from_unit_dict({"a": np.array([10, 20, 150])}, sampling_frequency=1000)
    >>> sa.firing_rates(sorting, bin_ms=100, smoothing_ms=0, duration_s=0.3).get_traces()[:, 0]
    array([20., 10.,  0.], dtype=float32)
    """
    sorting = check_sorting("sorting", sorting)
    if not sorting.get_num_units():
        raise ValueError("The Sorting is empty: it has no units.")
    segments = range(sorting.get_num_segments())
    extents = [find_extent(sorting, index) for index in segments]
    if duration_s is not None:
        durations_s = list(np.ravel(duration_s)) if np.ndim(duration_s) else [duration_s] * len(segments)
        if len(durations_s) != len(segments):
            raise ValueError(f"duration_s has {len(durations_s)} values, but the Sorting has {len(segments)} segments.")
        durations_ms = [1000 * check_number("duration_s", duration, above=0) for duration in durations_s]
        num_samples = [max(ms_to_samples(duration, sorting.sampling_frequency), 1) for duration in durations_ms]
    elif extents[0].num_samples is None and not sorting.count_total_num_spikes():
        raise ValueError(f"The Sorting is empty: it has no spikes and no known length. Give {option('duration_s')}.")
    else:
        num_samples = [max(length_of(sorting, index), 0) for index in segments]
    units = np.arange(sorting.get_num_units())
    num_outside = sum(
        len(spikes_between(sorting, index, start, stop, units)[0])
        for index in segments
        for start, stop in ((-_BEYOND_ANY_SAMPLE, 0), (num_samples[index], _BEYOND_ANY_SAMPLE))
    )
    if num_outside:
        warnings.warn(
            f"{num_outside} spikes lie before the start or past the end of their segment, and are left out. "
            f"To include the late ones, give a longer {option('duration_s')}.",
            EncodingWarning,
            stacklevel=2,
        )
    t_starts = [extent.t_start for extent in extents]
    return FiringRatesRecording(sorting, bin_ms, smoothing_ms, num_samples, t_starts, causal)


class FiringRatesRecording(BaseRecording):
    """What `firing_rates` returns. Provenance names this class and its arguments, so they must not change.

    ``num_samples`` and ``t_starts`` describe each segment of the Sorting, which loses them when it is saved and loaded.
    """

    def __init__(
        self,
        sorting: BaseSorting,
        bin_ms: float,
        smoothing_ms: float,
        num_samples: list[int],
        t_starts: list[float],
        causal: bool = False,
    ) -> None:
        self.bin_ms = check_number("bin_ms", bin_ms, above=0)
        self.smoothing_ms = check_number("smoothing_ms", smoothing_ms, at_least=0)
        self.causal = check_flag("causal", causal)
        self.bin_samples = max(ms_to_samples(self.bin_ms, sorting.sampling_frequency), 1)
        self.num_sorting_samples = num_samples
        frequency = sorting.sampling_frequency / self.bin_samples
        super().__init__(frequency, sorting.unit_ids, "float32")
        ones = np.ones(sorting.get_num_units())
        taps = smoothing_taps(smoothing_ms, frequency, causal=causal)
        response = Filter(taps, not causal, frequency * ones, 0 * ones, frequency, "float32", self.bin_samples)
        for index, (length, t_start) in enumerate(zip(num_samples, t_starts, strict=True)):
            num_bins = -(-length // self.bin_samples)
            self.add_recording_segment(ConvolvedSegment(sorting, index, response, length, num_bins, t_start))
        settings = {"bin_ms": self.bin_ms, "smoothing_ms": self.smoothing_ms, "causal": self.causal}
        record_arguments(self, sorting=sorting, **settings, num_samples=num_samples, t_starts=t_starts)


class Filter(NamedTuple):
    """Turns spikes into ``gains * convolve(counts, taps) + offsets``. Bin k starts at ``origin + k * bin_samples``.

    A centred filter mirrors the spikes at the ends of a segment, so that every spike keeps its whole weight. Otherwise
    the filter is causal and may have a ``lead_in``: the counts just before the segment, with shape (bins, units).
    """

    taps: np.ndarray
    is_centred: bool
    gains: np.ndarray
    offsets: np.ndarray
    frequency: float  # The sampling rate of the traces.
    dtype: str
    bin_samples: float
    origin: float = 0
    stride: float | None = None  # If the filtered bins are resampled, the bins in one sample of the traces.
    lead_in: np.ndarray | None = None


def smoothing_taps(smoothing_ms: float, bin_frequency: float, *, causal: bool = False) -> np.ndarray:
    """Return a Gaussian or a causal alpha function with that standard deviation, whose taps sum to 1."""
    longest_ms = 1000 * MAX_SIGMA_BINS / bin_frequency
    sigma = check_number("smoothing_ms", smoothing_ms, at_least=0, at_most=longest_ms) * bin_frequency / 1000
    if sigma < 0.1:
        return np.ones(1)
    radius = math.ceil(_RADIUS_SIGMAS * sigma)
    if causal:
        times = np.arange(2 * radius) + 0.5
        taps = times * np.exp(-times * math.sqrt(2) / sigma)
    else:
        taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def lookahead_ms(encoding: dict[str, Any]) -> float:
    """Return how far the spikes of an encoding look ahead in its source. Formats 1 to 3 do not store that."""
    if "lookahead_ms" in encoding:
        return encoding["lookahead_ms"]
    frequency, rate_kwargs, num_bins = encoding["step_frequency"], encoding.get("firing_rates"), 0
    if rate_kwargs:
        # A rate is placed at the start of its bin, and counts the spikes up to the end of the last bin that it uses.
        num_later_bins = len(smoothing_taps(rate_kwargs["smoothing_ms"], frequency)) // 2
        num_bins = 1 if rate_kwargs.get("causal") else 1 + num_later_bins
    return round(1000 * num_bins / frequency + encoder_lookahead_ms(encoding), 9)


class ConvolvedSegment(BaseRecordingSegment):
    """Spikes that are binned, filtered and perhaps resampled. The values do not depend on how they are read.

    ``spikes`` is a Sorting, or counts of shape (samples, segments, units). Their segment has ``spike_length`` samples,
    and the traces have ``length`` samples.
    """

    def __init__(
        self, spikes: Any, index: int, response: Filter, spike_length: int, length: int, t_start: float | None = None
    ) -> None:
        super().__init__(sampling_frequency=response.frequency, t_start=t_start)
        self._spikes, self._index, self._response = spikes, index, response
        self._spike_length, self._num_samples = spike_length, length

    def get_num_samples(self) -> int:
        return self._num_samples

    def get_traces(
        self, start_frame: int | None = None, end_frame: int | None = None, channel_indices: Any = None
    ) -> np.ndarray:
        start = start_frame or 0
        stop = self._num_samples if end_frame is None else end_frame
        taps, gains, offsets = self._response.taps, self._response.gains, self._response.offsets
        wanted = np.arange(len(gains))[slice(None) if channel_indices is None else channel_indices]
        traces = np.empty((max(stop - start, 0), len(wanted)), dtype=self._response.dtype)
        tile_size = max(_VALUES_PER_TILE // max(len(wanted), 1), len(taps), 512)
        # A long filter needs long tiles, so fewer units are processed at once.
        group_size = max(16 * _VALUES_PER_TILE // tile_size, 1)
        step = math.ceil(tile_size / (self._response.stride or 1))
        for column in range(0, len(wanted), group_size):
            group = wanted[column : column + group_size]
            units, unit_of_column = np.unique(group, return_inverse=True)
            for first in range(start, stop, step):
                last = min(first + step, stop)
                values = self._filter(range(first, last), units)
                values *= gains[units, None]
                values += offsets[units, None]
                in_order = values if np.array_equal(units, group) else values[unit_of_column]
                traces[first - start : last - start, column : column + group_size] = in_order.T
        return traces

    def _filter(self, outputs: range, units: np.ndarray) -> np.ndarray:
        """Return the filtered counts, with shape (units, outputs)."""
        if self._response.stride is None:
            return _convolve(self._counts_around(outputs.start, outputs.stop, units), self._response.taps)
        interpolator = Interpolator(self._response.stride)
        bins = interpolator.inputs_for(outputs, self._spike_length)
        values = _convolve(self._counts_around(bins.start, bins.stop, units), self._response.taps)
        return interpolator(np.ascontiguousarray(values.T), bins.start, outputs).T

    def _counts_around(self, start: int, stop: int, units: np.ndarray) -> np.ndarray:
        """Return the counts that the outputs from ``start`` to ``stop`` depend on, with shape (bins, units)."""
        overlap, num_bins = len(self._response.taps) - 1, self._num_samples
        if not self._response.is_centred:
            counts, lead_in = self._counts(range(start - overlap, stop), units), self._response.lead_in
            if lead_in is not None and start < overlap:
                counts[: overlap - start] = lead_in[start - overlap :, units]
            return counts
        start, stop = start - overlap // 2, stop + overlap // 2
        if start >= 0 and stop <= num_bins:
            return self._counts(range(start, stop), units)
        bins = np.arange(start, stop) % (2 * num_bins)
        bins = np.minimum(bins, 2 * num_bins - 1 - bins)
        return self._counts(range(bins.min(), bins.max() + 1), units)[bins - bins.min()]

    def _counts(self, bins: range, units: np.ndarray) -> np.ndarray:
        size, origin = self._response.bin_samples, self._response.origin
        if isinstance(self._spikes, np.ndarray):
            return bin_counts(self._spikes[:, self._index], units, bins, size, origin)
        return count_spikes(self._spikes, self._index, units, bins, size, stop=self._spike_length, origin=origin)


def _convolve(counts: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return the "valid" convolution of counts of shape (bins, units), with shape (units, samples)."""
    num_bins, num_units = counts.shape
    num_samples = num_bins - len(taps) + 1
    padding = -num_samples % LANES
    rows, values = np.zeros((num_units, num_bins + padding)), np.zeros((num_units, num_samples + padding))
    rows[:, :num_bins] = counts.T
    is_dense = np.count_nonzero(counts) > _DENSE_SHARE * counts.size
    (convolve_dense if is_dense else convolve_sparse)(rows, taps, values)
    return values[:, :num_samples]


@kernel_with(fastmath={"contract"})  # This fuses multiplication and addition, as `convolve_dense` does.
def convolve_sparse(counts: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Add to each row of ``out`` the "valid" convolution of that row of ``counts`` with ``taps``.

    Empty bins cost nothing. Unlike an FFT, this gives identical values however the signal is split into chunks.
    """
    num_taps, num_samples = len(taps), out.shape[1]
    for unit in range(len(counts)):
        for index in range(counts.shape[1]):
            count = counts[unit, index]
            if count:
                onset = index - num_taps + 1
                target = out[unit, max(onset, 0) : min(index + 1, num_samples)]
                response = taps[max(-onset, 0) :]
                for tap in range(len(target)):
                    target[tap] += count * response[tap]


@kernel
def convolve_dense(counts: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Give exactly the result of `convolve_sparse`, but faster where many bins hold spikes.

    The number of columns of ``out`` must be a multiple of LANES.
    """
    last = len(taps) - 1
    for unit in range(len(counts)):
        for start in range(0, out.shape[1], LANES):
            total = load(out, unit, start)
            for shift in range(len(taps)):
                total = total + load(counts, unit, start + shift) * broadcast(taps[last - shift])
            store(out, unit, start, total)
