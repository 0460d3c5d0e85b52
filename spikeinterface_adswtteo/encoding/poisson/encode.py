"""Poisson rate encoding of a Recording or a Sorting."""

import math
import secrets
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_integer, check_number
from ..._core.units import ms_to_samples
from .. import stored
from ..checks import MAX_SPIKES, check_num_spikes
from ..result import build_result
from ..source.excerpts import EXCERPT_STEPS
from ..source.input_signal import Source
from ..source.value_range import span_of
from ..spikes.convolved import MAX_SIGMA_STEPS
from .arrays import MAX_REFRACTORY_SHARE, IntervalAverager, PoissonStream, UnreachableRateError, choose_smoothing

DEFAULT_MAX_RATE_HZ = 100.0
_MAX_OUTPUT_SAMPLES = 2**46  # float64 then still places a spike within a small part of its sample
_REMEDY = "Lower max_rate_hz"


class _Clock(NamedTuple):
    """The clock of the spikes, and how the signal's steps lie on it."""

    frequency: float
    samples_per_step: float
    num_samples: list[int]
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
        with a warning. By default each channel's own range, so that a constant channel is silent.
    max_rate_hz : float, optional
        The rate at the top of the range, 100 Hz by default.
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
    clock = _make_clock(signal, sampling_frequency, interval_ms, refractory_ms)
    step_frequency, ones = signal.recording.sampling_frequency, np.ones(len(signal.ids))

    if max_rate_hz is None:
        check_num_spikes(source.count_total_num_spikes(), limit, "Select fewer units")
        rate_map = _RateMap(0 * ones, ones / step_frequency, math.inf)
        properties = {stored.GAIN: ones, stored.OFFSET: 0 * ones}
    else:
        if max_rate_hz * clock.dead_samples / clock.frequency > MAX_REFRACTORY_SHARE + 1e-9:
            raise ValueError(f"max_rate_hz={max_rate_hz:g} cannot be reached: {_refractory_advice(clock)}")
        ceiling = max_rate_hz / step_frequency
        if (most := ceiling * sum(signal.num_steps) * len(ones)) > limit:
            check_num_spikes(most * signal.estimate_mean_level(), limit, _REMEDY)
        bounds = signal.find_range()
        low, high = bounds.T.copy()
        rate_map = _RateMap(low, ceiling / span_of(low, high) * (high > low), ceiling)
        properties = {stored.GAIN: (high - low) / max_rate_hz, stored.OFFSET: low, stored.VALUE_RANGE: bounds}

    trains = _encode(signal, rate_map, clock, seed, limit)
    parameters = {
        "max_rate_hz": max_rate_hz,
        "interval_ms": 1000 * clock.interval_steps / step_frequency,
        "refractory_ms": 1000 * clock.dead_samples / clock.frequency,
        "seed": seed,
        "smoothing_ms": _choose_smoothing_ms(signal, rate_map, clock),
    }
    return build_result(
        signal,
        [{"trains": segment_trains} for segment_trains in trains],
        method="poisson",
        parameters=parameters,
        properties=properties,
        sampling_frequency=clock.frequency,
        num_samples=clock.num_samples,
    )


def _make_clock(signal: Source, frequency: float | None, interval_ms: float | None, refractory_ms: float) -> _Clock:
    source_frequency = float(signal.original.sampling_frequency)
    frequency = source_frequency if frequency is None else check_number("sampling_frequency", frequency, above=0)
    ratio = frequency / source_frequency
    if max(signal.num_samples) * ratio > _MAX_OUTPUT_SAMPLES:
        raise ValueError(f"sampling_frequency={frequency:g} is too fine for a source this long. Lower it.")
    interval_steps = ms_to_samples(interval_ms or 0, signal.recording.sampling_frequency)
    return _Clock(
        frequency,
        signal.samples_per_step * ratio,
        [math.ceil(round(length * ratio, 6)) for length in signal.num_samples],
        min(max(interval_steps, 1), max(signal.num_steps)),
        math.ceil(round(check_number("refractory_ms", refractory_ms, at_least=0) * frequency / 1000, 6)),
    )


def _encode(signal: Source, rate_map: _RateMap, clock: _Clock, seed: int, max_spikes: float) -> list[list[np.ndarray]]:
    """Return the spikes of each segment and channel."""
    trains = [[np.empty(0, dtype=np.int64)] * len(signal.ids) for _ in signal.num_steps]
    seeds = np.random.SeedSequence(seed).spawn(len(trains))
    num_earlier_spikes = 0

    def check_total(num_spikes: float) -> None:
        # The estimate came from a sample, and can miss a burst. Chance alone must not end a run that it let start.
        if num_earlier_spikes + num_spikes > 1.1 * max_spikes + 100:
            check_num_spikes(num_earlier_spikes + num_spikes, max_spikes, _REMEDY)

    for chunk, values in signal.read("poisson_encode"):
        index = chunk.segment_index
        if chunk.start == 0:
            averager = IntervalAverager(signal.num_steps[index], clock.interval_steps)
            stream = PoissonStream(*rate_map, clock.dead_samples, seeds[index], check_total)
            end = signal.num_samples[index] * clock.samples_per_step / signal.samples_per_step
        means, step_edges = averager.push(values)
        if len(means):
            edges = np.minimum(step_edges * clock.samples_per_step, min(end, clock.num_samples[index]))
            # A Sorting's last bin may be cut short. Its spikes all fall in what there is of it, unless that could
            # crowd a refractory unit.
            weights = np.diff(edges) / clock.samples_per_step if clock.dead_samples else np.diff(step_edges) * 1.0
            try:
                stream.push(means, weights, edges)
            except UnreachableRateError as error:
                step = min(int(error.sample_index / clock.samples_per_step), chunk.stop - 1)
                place = signal.describe_place(error.channel_index, index, step)
                raise ValueError(f"The rate of {place} cannot be reached: {_refractory_advice(clock)}") from None
        if chunk.stop == signal.num_steps[index]:
            trains[index] = stream.finish()
            num_earlier_spikes += stream.num_spikes
    return trains


def _refractory_advice(clock: _Clock) -> str:
    period_s = clock.dead_samples / clock.frequency
    return (
        f"a refractory period of {1000 * period_s:g} ms (in whole samples at {clock.frequency:g} Hz) allows at most "
        f"{MAX_REFRACTORY_SHARE / period_s:.4g} Hz. Lower the rate or refractory_ms."
    )


def _choose_smoothing_ms(signal: Source, rate_map: _RateMap, clock: _Clock) -> float:
    step_frequency = signal.recording.sampling_frequency
    size = min(max(EXCERPT_STEPS, int(2 * step_frequency)), 32 * EXCERPT_STEPS)
    excerpts, channels = signal.excerpts(rate_map.gain > 0, size)
    expected_counts = np.clip((excerpts - rate_map.low[channels]) * rate_map.gain[channels], 0, rate_map.ceiling)
    finest_steps = max(clock.interval_steps / 2, 1 / clock.samples_per_step if clock.samples_per_step < 1 else 0.5)
    return 1000 * min(choose_smoothing(expected_counts, finest_steps), MAX_SIGMA_STEPS) / step_frequency
