"""Poisson rate encoding of a Recording, a Sorting or an array of trials, and the choice of its decoder.

The decoder estimates the firing rate by smoothing the spikes with a Gaussian. A wider Gaussian removes more of the
Poisson noise, but also more of the signal. The noise has a flat spectrum, so the expected error of each width follows
from the signal's power spectrum, and the width with the smallest error is chosen.

With few spikes, every width does worse than a constant at the signal's mean. The estimate is then shrunk towards that
mean by least squares, so that it is never worse than the constant.
"""

import math
import secrets
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_integer, check_number
from ..._core.wording import EncodingWarning, list_ids, option
from ..._signal.sampling import ms_to_samples
from ..._sortings import as_sorting
from .. import stored
from ..blocks import EXCERPT_LENGTH
from ..checks import MAX_SPIKES, check_num_spikes
from ..rates import MAX_SIGMA_BINS, smoothing_taps
from ..sorting import join_trains
from ..source import OutputGrid, Source, build_result, warn_about_range
from . import arrays
from .arrays import MAX_REFRACTORY_SHARE, PoissonStream, RateMap, Timing, UnreachableRateError

DEFAULT_MAX_RATE_HZ = 100.0

_SHRINK_BELOW_DB = 3.0  # At this SNR the error is half of the variance. Above it, the amplitude is left unchanged.
_WARN_BELOW_DB = 1.0  # At this SNR the error is 80% of the variance, so the spikes tell almost nothing.
_ADVISED_DB = 10.0
_MIN_PEAK_SHARE = 0.25  # The overview must reach this share of a channel's highest rate to stand for the channel.
_MIN_SPECTRUM_SAMPLES = 16
_MAX_EXCERPT_LENGTH = 2**18  # All excerpts together then take 32 MiB.
_SLOW_SHARE = 0.1  # A signal is slow if this share of its variance lies between the stretches of the overview.


def poisson_encode(
    source: BaseRecording | BaseSorting | ArrayLike,
    *,
    source_frequency: float | None = None,
    time_axis: int | None = None,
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
    time_axis : {1, 2} or None, default: None
        The axis of an array of trials that holds the samples. Give 2 for (trials, channels, samples), as in MNE.
        None means 1, but refuses trials that may have the other layout.
    value_range : (low, high), array of shape (channels, 2) or None, default: None
        The values that give 0 Hz and ``max_rate_hz``, in the units of ``get_traces()``. Values outside are clipped,
        with a warning. None uses each channel's own range without rare artefacts, so a constant channel is silent.
        Still images, in which every channel is constant, get one range for all channels.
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
        For a Sorting, the arguments of `firing_rates`: ``bin_ms``, ``smoothing_ms``, ``causal`` and ``duration_s``.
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
        max_rate_hz = check_number("max_rate_hz", max_rate_hz, above=0)
    elif value_range is not None or not isinstance(source, BaseSorting):
        max_rate_hz = DEFAULT_MAX_RATE_HZ
    if interval_ms is not None:
        interval_ms = check_number("interval_ms", interval_ms, above=0)
        if isinstance(source, BaseSorting):
            rate_kwargs = {"bin_ms": interval_ms, **(rate_kwargs or {})}
    # Every JSON reader keeps an integer of 53 bits exactly.
    seed = secrets.randbits(53) if seed is None else check_integer("seed", seed, at_least=0)
    limit = check_number("max_spikes", max_spikes, above=0)
    signal = Source(source, source_frequency, time_axis, value_range, rate_kwargs, job_kwargs)
    grid = signal.output_grid(sampling_frequency)
    interval_samples = min(max(ms_to_samples(interval_ms or 0, signal.frequency), 1), max(signal.lengths))
    refractory_ms = check_number("refractory_ms", refractory_ms, at_least=0)
    timing = Timing(grid.ratio, interval_samples, math.ceil(round(refractory_ms * grid.frequency / 1000, 6)))
    rate_map = _make_rate_map(signal, max_rate_hz, grid, timing, limit)
    segments, num_spikes = _draw_segments(signal, rate_map, grid, timing, seed, limit)
    decoder = _fit_decoder(signal, segments, rate_map, timing)
    properties = {stored.GAIN: decoder.gain, stored.OFFSET: decoder.offset, stored.NUM_SPIKES: num_spikes}
    if max_rate_hz is not None:
        properties[stored.VALUE_RANGE] = signal.bounds
        warn_about_range(signal)
        _warn_if_too_sparse(signal, decoder, max_rate_hz)
    parameters = {
        "max_rate_hz": max_rate_hz,
        "interval_ms": 1000 * interval_samples / signal.frequency,
        "refractory_ms": 1000 * timing.refractory_samples / grid.frequency,
        "seed": seed,
        "smoothing_ms": decoder.smoothing_ms,
    }
    return build_result(signal, segments, grid, properties, method="poisson", parameters=parameters)


def _make_rate_map(
    signal: Source, max_rate_hz: float | None, grid: OutputGrid, timing: Timing, limit: float
) -> RateMap:
    """Check that the request is feasible, find the range, and map it to rates. Without a top rate, values are in Hz."""
    num_channels = len(signal.ids)
    if max_rate_hz is None:
        check_num_spikes(signal.original.count_total_num_spikes(), limit, "Select fewer units")
        return RateMap(np.zeros(num_channels), np.ones(num_channels) / signal.frequency, math.inf)
    if max_rate_hz * timing.refractory_samples / grid.frequency > MAX_REFRACTORY_SHARE + 1e-9:
        raise ValueError(f"A {option('max_rate_hz')} of {max_rate_hz:g} {_describe_unreachable(grid, timing)}")
    ceiling = max_rate_hz / signal.frequency
    most_spikes = ceiling * signal.num_values
    if most_spikes > limit:
        check_num_spikes(most_spikes * signal.estimate_scaled_mean(), limit, f"Lower {option('max_rate_hz')}")
    signal.find_range()
    return arrays.rate_map_of(signal.bounds, ceiling)


def _draw_segments(
    signal: Source, rate_map: RateMap, grid: OutputGrid, timing: Timing, seed: int, max_spikes: float
) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Return the arguments of a `TrainSegment` for each segment, and the number of spikes of each channel."""
    num_channels, ratio = len(signal.ids), grid.ratio
    segments = [join_trains([np.empty(0, dtype=np.int64)] * num_channels)] * len(signal.lengths)
    num_spikes, num_drawn = np.zeros(num_channels, dtype=np.int64), 0

    def check_total(num_more: float) -> None:
        # The first estimate came from excerpts, and can miss a burst. The margin allows for the Poisson noise.
        if num_drawn + num_more > 1.1 * max_spikes + 100:
            check_num_spikes(num_drawn + num_more, max_spikes, f"Lower {option('max_rate_hz')}")

    for indices, chunks in signal.read("poisson_encode"):
        first = indices.start
        end = min(signal.original_lengths[first] * ratio / signal.samples_per_bin, grid.lengths[first])
        stream, drawn, num_read = PoissonStream(rate_map, timing, seed, indices, end), [], 0
        for chunk in chunks:
            num_read += len(chunk)
            try:
                drawn.append(stream.push(chunk, num_read == signal.lengths[first], check_total))
            except UnreachableRateError as error:
                column, output_sample = error.args
                position = signal.describe_position(indices, column, min(int(output_sample / ratio), num_read - 1))
                raise ValueError(f"The rate of {position} {_describe_unreachable(grid, timing)}") from None
            num_drawn += len(drawn[-1][0])
            check_total(0)
        sample_indices, column_bounds = arrays.group_by_column(drawn, len(indices) * num_channels)
        num_spikes += np.diff(column_bounds).reshape(-1, num_channels).sum(axis=0)
        for number, index in enumerate(indices):
            bounds = column_bounds[number * num_channels : (number + 1) * num_channels + 1]
            own_samples = sample_indices[bounds[0] : bounds[-1]]
            segments[index] = {"sample_indices": own_samples, "unit_bounds": bounds - bounds[0]}
    return segments, num_spikes


def _describe_unreachable(grid: OutputGrid, timing: Timing) -> str:
    period_s = timing.refractory_samples / grid.frequency
    return (
        f"cannot be reached: a refractory period of {1000 * period_s:g} ms (in whole samples at {grid.frequency:g} Hz) "
        f"allows at most {MAX_REFRACTORY_SHARE / period_s:.4g} Hz. Lower the rate or {option('refractory_ms')}."
    )


class Decoder(NamedTuple):
    """The decoded signal is ``gain * rate + offset``, where the rate is smoothed over ``smoothing_ms``."""

    smoothing_ms: float
    gain: np.ndarray
    offset: np.ndarray
    snr_db: np.ndarray  # An estimate for each channel, from the overview.
    rate_factor: float  # The rate would have to be this many times as high for `_ADVISED_DB`.


def _fit_decoder(signal: Source, segments: list[dict[str, Any]], rate_map: RateMap, timing: Timing) -> Decoder:
    """Fit the decoder to the spikes that were drawn, at the points of the overview. Counts are per signal sample."""
    counts = np.clip(rate_map.unclipped_counts(signal.overview.values), 0, rate_map.ceiling)
    # The spikes cannot resolve less than half an interval, or less than one output sample.
    min_width = max(timing.interval_samples / 2, 1 / timing.ratio if timing.ratio < 1 else 0.5)
    is_slow = counts.mean(axis=1).var(axis=0).sum() > _SLOW_SHARE * counts.var(axis=(0, 1)).sum()
    width, rate_factor = _choose_width(signal, rate_map, min_width, is_slow)
    smoothing_ms = 1000 * min(width, MAX_SIGMA_BINS) / signal.frequency

    expected = counts.reshape(-1, len(signal.ids))
    estimated = _smooth_at_overview(signal, segments, timing.ratio, smoothing_ms)
    # The overview can miss rare bursts of a rate that is otherwise near 0. Shrinking would remove them.
    peak = np.minimum(rate_map.unclipped_counts(signal.extremes[:, 1]), rate_map.ceiling)
    may_shrink = (np.ptp(expected, axis=0) > 0) & (expected.max(axis=0) > _MIN_PEAK_SHARE * peak)
    weight, is_shrunk, snr_db = _fit_shrinkage(expected, estimated, may_shrink)
    # A surrogate, which has no top rate, decodes to its own mean rate, and any other signal to the mean of the source.
    mean = (estimated if rate_map.ceiling == math.inf else expected).mean(axis=0)
    value_per_count = np.divide(1, rate_map.gain, out=np.zeros(len(mean)), where=rate_map.gain > 0)
    gain = weight * value_per_count / signal.frequency
    offset = rate_map.low + is_shrunk * (mean - weight * estimated.mean(axis=0)) * value_per_count
    if len(signal.bounds) and not signal.is_range_given:  # A pixel of one still image decodes to its constant.
        minimum, maximum = signal.extremes.T
        gain, offset = gain * (maximum > minimum), np.where(maximum > minimum, offset, minimum)
    return Decoder(smoothing_ms, gain, offset, snr_db, rate_factor)


def _warn_if_too_sparse(signal: Source, decoder: Decoder, max_rate_hz: float) -> None:
    """Warn if the Poisson noise hides the signal on most channels."""
    is_lost = decoder.snr_db < _WARN_BELOW_DB
    if 2 * is_lost.sum() > np.isfinite(decoder.snr_db).sum() and max(signal.lengths) >= _MIN_SPECTRUM_SAMPLES:
        advice = f"Raise {option('max_rate_hz')}"
        if 1 < decoder.rate_factor < math.inf:
            advice += f" to about {float(f'{decoder.rate_factor * max_rate_hz:.1g}'):,.0f} for {_ADVISED_DB:g} dB"
        warnings.warn(
            f"A top rate of {max_rate_hz:g} Hz is too low to follow {signal.noun} {list_ids(signal.ids[is_lost])}, "
            f"which will decode to little more than its mean (an SNR below {_WARN_BELOW_DB:g} dB). {advice}, encode a "
            "slower signal such as the envelope, or use BSA.",
            EncodingWarning,
            stacklevel=3,
        )


def _smooth_at_overview(
    signal: Source, segments: list[dict[str, Any]], ratio: float, smoothing_ms: float
) -> np.ndarray:
    """Return the smoothed counts of the spikes at the points of the overview, with shape (points, channels)."""
    taps, overview = smoothing_taps(smoothing_ms, signal.frequency), signal.overview
    estimates = np.zeros((len(signal.ids), *overview.sample_indices.shape))
    for index in set(overview.segment_indices):
        is_in_segment = overview.segment_indices == index
        positions = overview.sample_indices[is_in_segment].ravel()
        trains = np.split(segments[index]["sample_indices"], segments[index]["unit_bounds"][1:-1])
        smoothed = [arrays.smooth_at(train, ratio, signal.lengths[index], taps, positions) for train in trains]
        estimates[:, is_in_segment] = np.reshape(smoothed, (len(trains), -1, len(overview.offsets)))
    return estimates.reshape(len(signal.ids), -1).T


def _fit_shrinkage(x: np.ndarray, y: np.ndarray, may_shrink: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's weight of ``y`` as an estimate of ``x``, whether it is shrunk, and its SNR.

    Both arrays have shape (points, channels). The weight is 1 if ``y`` is good enough as it is, and otherwise the
    regression slope, limited to [0, 1].
    """
    unshrunk_error = np.einsum("pc,pc->c", x - y, x - y)
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    xx, yy, xy = (np.einsum("pc,pc->c", *pair) for pair in ((x, x), (y, y), (x, y)))
    is_shrunk = may_shrink & (unshrunk_error > xx * 10 ** (-_SHRINK_BELOW_DB / 10))
    weight = np.clip(np.divide(xy, yy, out=np.ones_like(xx), where=is_shrunk & (yy > 0)), 0, 1)
    error = np.where(is_shrunk, xx - 2 * weight * xy + weight**2 * yy, unshrunk_error)
    snr = np.divide(xx, error, out=np.full_like(xx, np.nan), where=may_shrink & (error > 0))
    return weight, is_shrunk, 10 * np.log10(snr)


def _choose_width(signal: Source, rate_map: RateMap, min_width: float, is_slow: bool) -> tuple[float, float]:
    """Return the best standard deviation in signal samples, and the `Decoder.rate_factor`."""
    usual_size = min(max(EXCERPT_LENGTH, int(2 * signal.frequency)), 32 * EXCERPT_LENGTH)
    # Decoding takes time in proportion to the width, so longer excerpts are tried once, and only for a slow signal.
    for size in (usual_size, min(8 * usual_size, _MAX_EXCERPT_LENGTH)):
        unclipped = rate_map.unclipped_counts(*signal.excerpts(rate_map.gain > 0, size))
        counts = np.clip(unclipped, 0, rate_map.ceiling)
        if not signal.is_range_given:  # Artefacts are replaced by the mean, so that they do not affect the width.
            is_in_range = np.isclose(unclipped, counts, rtol=1e-12, atol=0)  # The maximum may round above the ceiling.
            counts = np.where(is_in_range, counts, counts.mean(axis=0))
        if len(counts) < _MIN_SPECTRUM_SAMPLES:
            return min_width, math.inf
        # The widths are half an octave apart. An excerpt says nothing about widths beyond an eighth of its length.
        widths = min_width * 2 ** np.arange(0, max(math.log2(len(counts) / 8 / min_width), 0) + 0.1, 0.5)
        variance, covariance, smoothed_variance, noise = _expected_moments(counts, widths)
        distortion = variance - 2 * covariance + smoothed_variance
        best = np.argmin(distortion + noise)
        if best < len(widths) - 1 or not is_slow:
            break
    if variance > 0 and distortion[best] + noise[best] > variance * 10 ** (-_SHRINK_BELOW_DB / 10):
        # The estimate is going to be shrunk, so the best width is the one whose regression explains most variance.
        best = np.argmax(covariance**2 / (smoothed_variance + noise))
    # Relative to the signal, the noise variance is inversely proportional to the rate.
    allowed_noise = variance * 10 ** (-_ADVISED_DB / 10) - distortion
    is_feasible = allowed_noise > 0
    return float(widths[best]), float(np.min(noise[is_feasible] / allowed_noise[is_feasible], initial=math.inf))


def _expected_moments(counts: np.ndarray, widths: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Predict what smoothing does to the expected ``counts``, with shape (samples, excerpts), from their spectrum.

    The results are the variance of the counts and, for each width, the covariance with their smoothed version, the
    variance of that version, and the variance of the smoothed Poisson noise.

    A Gaussian of width w has the frequency response ``exp(-2 (pi w f)^2)``, and reduces the variance of white noise by
    the factor ``2 sqrt(pi) w``. The variance of a Poisson count equals its mean.
    """
    taper = np.hanning(len(counts))[:, None]
    spectrum = np.fft.rfft((counts - counts.mean(axis=0)) * taper, axis=0)
    power = 2 * (spectrum.real**2 + spectrum.imag**2).mean(axis=1) / (len(counts) * (taper**2).sum())
    response = np.exp(-np.minimum(2 * (np.pi * widths[:, None] * np.fft.rfftfreq(len(counts))) ** 2, 30))
    noise_variance = counts.mean() / (2 * math.sqrt(math.pi) * widths)
    return power.sum(), response @ power, response**2 @ power, noise_variance
