"""Poisson rate encoding of a Recording or a Sorting."""

import math
import secrets
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_integer, check_number
from ..._core.units import ms_to_samples
from ..._sortings import as_sorting
from .. import stored
from ..checks import MAX_SPIKES, check_num_spikes
from ..result import build_result
from ..source.input_signal import Clock, Source
from ..source.range_warnings import warn_of_clipping, warn_of_wasted_range
from ..source.value_range import span_of
from .arrays import MAX_REFRACTORY_SHARE, IntervalAverager, PoissonStream, UnreachableRateError
from .fit import fit_decoder, warn_if_too_sparse

DEFAULT_MAX_RATE_HZ = 100.0
_REMEDY = "Lower max_rate_hz"


class _Timing(NamedTuple):
    """The clock of the spikes, with the interval and the refractory period in whole steps and samples."""

    clock: Clock
    interval_steps: int
    dead_samples: int


class _RateMap(NamedTuple):
    """A value stands for ``clip((value - low) * gain, 0, ceiling)`` spikes per step."""

    low: np.ndarray
    gain: np.ndarray
    ceiling: float


def poisson_encode(
    source: BaseRecording | BaseSorting,
    *,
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
    """Encode a Recording, or the firing rates of a Sorting, as Poisson spike trains.

    Spikes are drawn in continuous time, so counts are right at any rate and one sample can hold several spikes.
    A Sorting keeps its rates, which makes the result a surrogate, unless ``value_range`` or ``max_rate_hz`` is given.

    Parameters
    ----------
    source : BaseRecording or BaseSorting
    value_range : (low, high) or array of shape (channels, 2), optional
        The values that map to 0 Hz and ``max_rate_hz``, in the units of ``get_traces()``. Values outside are clipped,
        with a warning. By default each channel's own range less its rare artefacts. A constant channel is silent.
    max_rate_hz : float, optional
        The rate at the top of the range, 100 Hz by default. A warning says when it is too low to carry the signal.
    interval_ms : float, optional
        The signal is averaged over intervals of this length, rounded to whole samples. By default one sample.
        For a Sorting it is also the default ``bin_ms``.
    refractory_ms : float, default: 0.0
        The least time between a unit's spikes, rounded up to whole output samples. The rate stays as requested;
        one above ``0.99 / refractory period`` is refused.
    seed : int, optional
        By default one is drawn, and recorded in the annotation ``"adswtteo_encoding"``.
    sampling_frequency : float, optional
        The clock of the spikes in Hz, by default the source's.
    rate_kwargs : dict, optional
        For a Sorting, the options of `firing_rates`.
    max_spikes : int, default: 500,000,000
        A request estimated to give more spikes is refused before any work.
    job_kwargs : dict, optional
        As in `bsa_encode`. The spikes do not depend on them.

    Returns
    -------
    encoded : BaseSorting
        One unit for each channel or unit.

    See Also
    --------
    decode, bsa_encode, to_spike_counts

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
        max_rate_hz = check_number("max_rate_hz", max_rate_hz, above=0)
    elif value_range is not None or not isinstance(source, BaseSorting):
        max_rate_hz = DEFAULT_MAX_RATE_HZ
    if interval_ms is not None:
        interval_ms = check_number("interval_ms", interval_ms, above=0)
        if isinstance(source, BaseSorting):
            rate_kwargs = {"bin_ms": interval_ms, **(rate_kwargs or {})}
    # 53 bits survive any reader of JSON.
    seed = secrets.randbits(53) if seed is None else check_integer("seed", seed, at_least=0)
    limit = check_number("max_spikes", max_spikes, above=0)
    signal = Source(source, value_range, rate_kwargs, job_kwargs)
    timing = _find_timing(signal, sampling_frequency, interval_ms, refractory_ms)
    clock = timing.clock
    step_frequency, ones = signal.recording.sampling_frequency, np.ones(len(signal.ids))

    if max_rate_hz is None:
        check_num_spikes(source.count_total_num_spikes(), limit, "Select fewer units")
        rate_map = _RateMap(0 * ones, ones / step_frequency, math.inf)
        properties = {}
    else:
        if max_rate_hz * timing.dead_samples / clock.frequency > MAX_REFRACTORY_SHARE + 1e-9:
            raise ValueError(f"max_rate_hz={max_rate_hz:g} cannot be reached: {_refractory_advice(timing)}")
        ceiling = max_rate_hz / step_frequency
        if (most := ceiling * sum(signal.num_steps) * len(ones)) > limit:
            check_num_spikes(most * signal.estimate_mean_level(), limit, _REMEDY)
        signal.find_range()
        low, high = signal.bounds.T.copy()
        rate_map = _RateMap(low, ceiling / span_of(low, high) * (high > low), ceiling)
        properties = {stored.VALUE_RANGE: signal.bounds}

    trains = _encode(signal, rate_map, timing, seed, limit)
    decoder = fit_decoder(signal, trains, clock, timing.interval_steps, max_rate_hz)
    if max_rate_hz is not None:
        warn_of_clipping(signal)
        warn_of_wasted_range(signal)
        warn_if_too_sparse(signal, decoder, max_rate_hz)
    parameters = {
        "max_rate_hz": max_rate_hz,
        "interval_ms": 1000 * timing.interval_steps / step_frequency,
        "refractory_ms": 1000 * timing.dead_samples / clock.frequency,
        "seed": seed,
        "smoothing_ms": decoder.smoothing_ms,
    }
    return build_result(
        signal,
        [{"trains": segment_trains} for segment_trains in trains],
        method="poisson",
        parameters=parameters,
        properties={stored.GAIN: decoder.gain, stored.OFFSET: decoder.offset, **properties},
        clock=clock,
    )


def _find_timing(signal: Source, frequency: float | None, interval_ms: float | None, refractory_ms: float) -> _Timing:
    clock, interval_steps = (
        signal.clock(frequency),
        ms_to_samples(interval_ms or 0, signal.recording.sampling_frequency),
    )
    dead_samples = math.ceil(
        round(check_number("refractory_ms", refractory_ms, at_least=0) * clock.frequency / 1000, 6)
    )
    return _Timing(clock, min(max(interval_steps, 1), max(signal.num_steps)), dead_samples)


def _encode(
    signal: Source, rate_map: _RateMap, timing: _Timing, seed: int, max_spikes: float
) -> list[list[np.ndarray]]:
    """Return the spikes of each segment and channel."""
    trains = [[np.empty(0, dtype=np.int64)] * len(signal.ids) for _ in signal.num_steps]
    seeds = np.random.SeedSequence(seed).spawn(len(trains))
    clock, num_earlier_spikes = timing.clock, 0

    def check_total(num_spikes: float) -> None:
        # The estimate came from a sample, and can miss a burst. Chance alone must not end a run that it let start.
        if num_earlier_spikes + num_spikes > 1.1 * max_spikes + 100:
            check_num_spikes(num_earlier_spikes + num_spikes, max_spikes, _REMEDY)

    for chunk, values in signal.read("poisson_encode"):
        index = chunk.segment_index
        if chunk.start == 0:
            averager = IntervalAverager(signal.num_steps[index], timing.interval_steps)
            stream = PoissonStream(*rate_map, timing.dead_samples, seeds[index], check_total)
            end = signal.num_samples[index] * clock.samples_per_step / signal.samples_per_step
        means, step_edges = averager.push(values)
        if len(means):
            edges = np.minimum(step_edges * clock.samples_per_step, min(end, clock.num_samples[index]))
            # A Sorting's last bin may be cut short. Its spikes all fall in what there is of it, unless that could
            # crowd a refractory unit.
            weights = np.diff(edges) / clock.samples_per_step if timing.dead_samples else np.diff(step_edges) * 1.0
            try:
                stream.push(means, weights, edges)
            except UnreachableRateError as error:
                step = min(int(error.sample_index / clock.samples_per_step), chunk.stop - 1)
                place = signal.describe_place(error.channel_index, index, step)
                raise ValueError(f"The rate of {place} cannot be reached: {_refractory_advice(timing)}") from None
        if chunk.stop == signal.num_steps[index]:
            trains[index] = stream.finish()
            num_earlier_spikes += stream.num_spikes
    return trains


def _refractory_advice(timing: _Timing) -> str:
    frequency = timing.clock.frequency
    period_s = timing.dead_samples / frequency
    return (
        f"a refractory period of {1000 * period_s:g} ms (in whole samples at {frequency:g} Hz) allows at most "
        f"{MAX_REFRACTORY_SHARE / period_s:.4g} Hz. Lower the rate or refractory_ms."
    )
