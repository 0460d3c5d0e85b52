"""Poisson rate encoding of a Recording, a Sorting or an array of trials."""

import math
import secrets
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_integer, check_number
from ..._core.units import ms_to_samples
from ..._core.wording import option
from ..._sortings import as_sorting
from .. import stored
from ..checks import MAX_SPIKES, check_num_spikes
from ..result import build_result
from ..source.input_signal import OutputGrid, Source
from ..source.range_warnings import warn_about_range
from ..source.value_range import span_of
from ..spikes.segments import join_trains
from .arrays import MAX_REFRACTORY_SHARE, IntervalAverager, PoissonStream, UnreachableRateError
from .fit import fit_decoder, warn_if_too_sparse
from .kernels import RateMap

DEFAULT_MAX_RATE_HZ = 100.0


class _Timing(NamedTuple):
    grid: OutputGrid
    interval_samples: int  # In signal samples.
    refractory_samples: int  # In output samples.


def poisson_encode(
    source: BaseRecording | BaseSorting | ArrayLike,
    *,
    source_frequency: float | None = None,
    value_range: ArrayLike | None = None,
    max_rate_hz: float | None = None,
    interval_ms: float | None = None,
    refractory_ms: float = 0.0,
    seed: int | None = None,
    sampling_frequency: float | None = None,
    rate_kwargs: dict[str, Any] | None = None,
    max_spikes: int = MAX_SPIKES,
    job_kwargs: dict[str, Any] | None = None,
) -> BaseSorting:
    """Encode a signal as Poisson spike trains whose rates follow its values.

    Spikes are drawn in continuous time, so the counts are correct at any rate and one sample can hold several spikes.
    A Sorting keeps its firing rates unless you give ``value_range`` or ``max_rate_hz``. The result is then a surrogate:
    it has the same rates over time, and new spike times.

    Parameters
    ----------
    source : BaseRecording, BaseSorting, or array of shape (trials, samples, channels)
        The signal. A Sorting is encoded through its firing rates. Each trial of an array becomes one segment of the
        result. Trials of different lengths can be given as a list of arrays of shape (samples, channels).
    source_frequency : float or None, default: None
        The sampling rate of an array of trials, in Hz. It is required for an array, and refused otherwise.
    value_range : (low, high), array of shape (channels, 2) or None, default: None
        The values that give 0 Hz and ``max_rate_hz``, in the units of ``get_traces()``. Values outside are clipped,
        with a warning. None uses each channel's own range without rare artefacts, so a constant channel is silent.
    max_rate_hz : float or None, default: None
        The rate at the top of the range. None means 100 Hz, or for a Sorting its own rates. A warning says when the
        rate is too low to follow the signal.
    interval_ms : float or None, default: None
        The signal is averaged over intervals of this duration, rounded to whole samples. For a Sorting it is also the
        default ``bin_ms``. None uses each sample as it is.
    refractory_ms : float, default: 0.0
        The shortest time between two spikes of a unit, rounded up to whole samples of the spikes. The firing rate stays
        as requested. A rate above ``0.99 / refractory period`` is refused.
    seed : int or None, default: None
        The seed of the random spikes. None draws one, and stores it in the annotation ``"adswtteo_encoding"``.
    sampling_frequency : float or None, default: None
        The sampling rate of the spikes in Hz. None uses that of the source.
    rate_kwargs : dict or None, default: None
        For a Sorting, the arguments of `firing_rates`: ``bin_ms``, ``smoothing_ms`` and ``duration_s``.
    max_spikes : int, default: 500,000,000
        A request that is estimated to give more spikes is refused before the encoding starts.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``pool_engine``, ``mp_context`` and ``progress_bar``. None uses the global ones.
        The spikes do not depend on them. A chunk size is accepted but has no effect.

    Returns
    -------
    encoded : BaseSorting
        One unit for each channel or unit of the source.

    See Also
    --------
    to_spike_counts : Turns the result into an array for a spiking network.
    encode_like : Encodes further data with the same settings.
    decode : Turns the result back into a signal.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> recording = si.NumpyRecording(np.full((100_000, 1), 0.5), 1000.0)
    >>> encoded = sa.poisson_encode(recording, value_range=(0, 1), max_rate_hz=400, seed=0)
    >>> round(encoded.count_total_num_spikes() / 100, -1)  # Hz
    200.0
    """
    source = as_sorting(source)
    if max_rate_hz is not None:
        max_rate_hz = check_number(option("max_rate_hz"), max_rate_hz, above=0)
    elif value_range is not None or not isinstance(source, BaseSorting):
        max_rate_hz = DEFAULT_MAX_RATE_HZ
    if interval_ms is not None:
        interval_ms = check_number(option("interval_ms"), interval_ms, above=0)
        if isinstance(source, BaseSorting):
            rate_kwargs = {"bin_ms": interval_ms, **(rate_kwargs or {})}
    # Every JSON reader keeps an integer of 53 bits exactly.
    seed = secrets.randbits(53) if seed is None else check_integer(option("seed"), seed, at_least=0)
    limit = check_number(option("max_spikes"), max_spikes, above=0)
    signal = Source(
        source,
        source_frequency=source_frequency,
        value_range=value_range,
        rate_kwargs=rate_kwargs,
        job_kwargs=job_kwargs,
    )
    timing = _round_timing(signal, sampling_frequency, interval_ms, refractory_ms)
    rate_map = _make_rate_map(signal, max_rate_hz, timing, limit)
    segments, num_spikes = _draw_segments(signal, rate_map, timing, seed=seed, max_spikes=limit)
    decoder = fit_decoder(
        signal, segments, ratio=timing.grid.ratio, interval_samples=timing.interval_samples, max_rate_hz=max_rate_hz
    )
    properties = {stored.GAIN: decoder.gain, stored.OFFSET: decoder.offset, stored.NUM_SPIKES: num_spikes}
    if max_rate_hz is not None:
        properties[stored.VALUE_RANGE] = signal.bounds
        warn_about_range(signal)
        warn_if_too_sparse(signal, decoder, max_rate_hz)
    parameters = {
        "max_rate_hz": max_rate_hz,
        "interval_ms": 1000 * timing.interval_samples / signal.frequency,
        "refractory_ms": 1000 * timing.refractory_samples / timing.grid.frequency,
        "seed": seed,
        "smoothing_ms": decoder.smoothing_ms,
    }
    return build_result(
        signal, segments, method="poisson", parameters=parameters, properties=properties, grid=timing.grid
    )


def _round_timing(signal: Source, frequency: float | None, interval_ms: float | None, refractory_ms: float) -> _Timing:
    grid = signal.output_grid(frequency)
    interval_samples = min(max(ms_to_samples(interval_ms or 0, signal.frequency), 1), max(signal.lengths))
    refractory_ms = check_number(option("refractory_ms"), refractory_ms, at_least=0)
    return _Timing(grid, interval_samples, math.ceil(round(refractory_ms * grid.frequency / 1000, 6)))


def _make_rate_map(signal: Source, max_rate_hz: float | None, timing: _Timing, max_spikes: float) -> RateMap:
    """Check that the request is feasible, find the range, and map it to rates. Without a top rate, values are in Hz."""
    num_channels = len(signal.ids)
    if max_rate_hz is None:
        check_num_spikes(signal.original.count_total_num_spikes(), max_spikes, "Select fewer units")
        return RateMap(np.zeros(num_channels), np.ones(num_channels) / signal.frequency, math.inf)
    if max_rate_hz * timing.refractory_samples / timing.grid.frequency > MAX_REFRACTORY_SHARE + 1e-9:
        raise ValueError(f"A {option('max_rate_hz')} of {max_rate_hz:g} cannot be reached: {_refractory_limit(timing)}")
    ceiling = max_rate_hz / signal.frequency
    if (most_spikes := ceiling * signal.num_values) > max_spikes:
        check_num_spikes(most_spikes * signal.estimate_scaled_mean(), max_spikes, f"Lower {option('max_rate_hz')}")
    signal.find_range()
    low, high = signal.bounds.T
    return RateMap(low, ceiling / span_of(low, high) * signal.has_range, ceiling)


def _draw_segments(
    signal: Source, rate_map: RateMap, timing: _Timing, *, seed: int, max_spikes: float
) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Return the arguments of a `TrainSegment` for each segment, and the number of spikes of each channel."""
    num_channels, ratio = len(signal.ids), timing.grid.ratio
    segments = [join_trains([np.empty(0, dtype=np.int64)] * num_channels)] * len(signal.lengths)
    num_spikes = np.zeros(num_channels, dtype=np.int64)

    def check_total(num_in_block: float) -> None:
        # The first estimate came from excerpts, and can miss a burst. The margin allows for the Poisson noise.
        if (total := num_spikes.sum() + num_in_block) > 1.1 * max_spikes + 100:
            check_num_spikes(total, max_spikes, f"Lower {option('max_rate_hz')}")

    for block, values in signal.read("poisson_encode"):
        first, count = block.segments.start, len(block.segments)
        if block.start == 0:
            averager = IntervalAverager(signal.lengths[first], timing.interval_samples)
            stream = PoissonStream(
                RateMap(np.tile(rate_map.low, count), np.tile(rate_map.gain, count), rate_map.ceiling),
                refractory_samples=timing.refractory_samples,
                seeds=[np.random.SeedSequence(seed, spawn_key=(index,)) for index in block.segments],
                check_total=check_total,
            )
            end = min(signal.original_lengths[first] * ratio / signal.samples_per_bin, timing.grid.lengths[first])
        means, signal_edges = averager.push(values)
        if len(means):
            output_edges = np.minimum(signal_edges * ratio, end)
            # The last bin of a Sorting may extend past its end. All spikes of that bin are placed before the end,
            # unless there is a refractory period, which might not allow the higher rate.
            weights = np.diff(output_edges) / ratio if timing.refractory_samples else np.diff(signal_edges) * 1.0
            try:
                stream.push(means, weights, output_edges)
            except UnreachableRateError as error:
                position = signal.describe_position(
                    block, error.column, min(int(error.sample_index / ratio), block.stop - 1)
                )
                raise ValueError(f"The rate of {position} cannot be reached: {_refractory_limit(timing)}") from None
        if block.stop == signal.lengths[first]:
            sample_indices, column_bounds = stream.finish()
            num_spikes += np.diff(column_bounds).reshape(count, num_channels).sum(axis=0)
            for number, index in enumerate(block.segments):
                bounds = column_bounds[number * num_channels : (number + 1) * num_channels + 1]
                own_samples = sample_indices[bounds[0] : bounds[-1]]
                segments[index] = {"sample_indices": own_samples, "unit_bounds": bounds - bounds[0]}
    return segments, num_spikes


def _refractory_limit(timing: _Timing) -> str:
    frequency = timing.grid.frequency
    period_s = timing.refractory_samples / frequency
    return (
        f"a refractory period of {1000 * period_s:g} ms (in whole samples at {frequency:g} Hz) allows at most "
        f"{MAX_REFRACTORY_SHARE / period_s:.4g} Hz. Lower the rate or {option('refractory_ms')}."
    )
