"""`make_hybrid`: choosing and scaling the waveforms, drawing the spikes, and adding them to the recording lazily."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, InjectTemplatesRecording, SortingAnalyzer, Templates
from spikeinterface.preprocessing import astype, clip, scale

from .._compat import allow_pickle, arguments_of
from .._core.checks import check_integer, check_number
from .._core.wording import option
from .._signal.sampling import check_recording, segment_lengths
from .._sortings import make_sorting
from .background import Background, Waveform
from .sources import choose_waveforms

WAVEFORM_ORIGIN = "hybrid_waveforms"  # the name of an annotation of the true Sorting

_MAX_DEFAULT_UNITS = 20
_MIN_SAMPLING_FREQUENCY_HZ = 5000.0
_MIN_DURATION_S = 0.1
_MAX_FIRING_RATE_HZ = 200.0
# SpikeInterface holds the templates for all channels, and briefly needs about 160 bytes for each of these values.
_MAX_TEMPLATE_VALUES = 25_000_000

_REFRACTORY_MS = 4.0
# Each spike is delayed by one of these fractions of a sample, so its true time is always the nearest sample.
_DELAYS = np.array([-3, -1, 1, 3]) / 8
_AMPLITUDE_STD = 0.1  # relative to the unit's mean amplitude
_PEAK_SEARCH_STEPS = np.arange(-8, 8) / 16  # samples


def make_hybrid(
    recording: BaseRecording,
    *,
    num_units: int | None = None,
    snr: tuple[float, float] = (4.0, 14.0),
    firing_rate_hz: float = 5.0,
    templates: Templates | SortingAnalyzer | None = None,
    seed: int | None = 0,
) -> tuple[BaseRecording, BaseSorting]:
    """Add units with known spike times to a recording, so that sorters can be judged on it.

    By default the waveforms are denoised averages of the recording's own large spikes, moved to other channels. If
    it has too few large spikes, the shapes are simulated and a `SignalWarning` says so. Each unit fires at random,
    with a refractory period of 4 ms. Its spikes vary in amplitude by 10%, and in time by fractions of a sample.

    Parameters
    ----------
    recording : Recording
        Wide-band or filtered traces, with or without a probe. Give the traces that you would give to a sorter.
    num_units : int or None, default: None
        The number of units to add. None means two more than the number of channels that are not flat, but at most
        20. If ``templates`` is a ``Templates`` object, None means one unit for each template.
    snr : tuple of two floats, default: (4.0, 14.0)
        The sizes of the first and of the last unit. The others are evenly spaced between them. A size is the peak of
        the unit's mean spike on its main channel, divided by the noise level of the original recording. Both are
        measured after `fast_bandpass`, unless the recording is already band-passed and marked as filtered.
    firing_rate_hz : float, default: 5.0
        The mean firing rate of each unit, at most 200 Hz.
    templates : Templates, SortingAnalyzer or None, default: None
        Another source of waveforms. The units of a ``SortingAnalyzer`` are averaged from ``recording`` and moved to
        other channels. ``Templates`` that were made for the same probe stay on their channels. They are only scaled,
        so they should come from traces that were filtered as ``recording`` is.
    seed : int or None, default: 0
        The seed of the units' channels, spike times and amplitudes. None gives another hybrid on each call.

    Returns
    -------
    hybrid : Recording
        The lazy sum of ``recording`` and the spikes, with the same dtype, channels and probe.
    truth : Sorting
        The sample of each added spike's peak. The properties ``snr``, ``main_channel_id`` and ``peak_sign`` describe
        each unit. If the recording has a probe, ``gt_unit_locations`` is the position of the main channel.
        The annotation ``hybrid_waveforms`` is "recording", "analyzer", "templates" or "simulation".

    See Also
    --------
    compare_sorter_to_beer, write_beer_report

    Examples
    --------
    >>> import spikeinterface as si
    >>> recording, _ = si.generate_ground_truth_recording(durations=[10.0], num_units=3, seed=0)
    >>> hybrid, truth = make_hybrid(recording, num_units=3, snr=(5, 10))
    >>> truth.get_property("snr").tolist()
    [5.0, 7.5, 10.0]
    """
    _check_background(recording)
    if not isinstance(templates, Templates | SortingAnalyzer | None):
        raise TypeError(
            f"templates must be SpikeInterface's Templates or a SortingAnalyzer, got {type(templates).__name__}. "
            "Wrap an array in spikeinterface.Templates."
        )
    if num_units is not None:
        num_units = check_integer("num_units", num_units, at_least=1)
    low_snr, high_snr = _check_snr(snr)
    firing_rate_hz = check_number("firing_rate_hz", firing_rate_hz, above=0, at_most=_MAX_FIRING_RATE_HZ)
    rng = np.random.default_rng(None if seed is None else check_integer("seed", seed, at_least=0))

    background = Background(recording)
    if num_units is None:
        default = min(len(background.live_channels) + 2, _MAX_DEFAULT_UNITS)
        num_units = templates.num_units if isinstance(templates, Templates) else default
    max_units = _MAX_TEMPLATE_VALUES // (background.num_samples * recording.get_num_channels())
    if num_units > max_units:
        raise ValueError(
            f"The templates of {num_units:,} units on {recording.get_num_channels():,} channels would take too much "
            f"memory. Set {option('num_units')} to at most {max_units:,}, or select fewer channels."
        )

    waveforms, origin = choose_waveforms(background, templates, num_units, rng)
    snrs = np.linspace(low_snr, high_snr, num_units)
    scaled = [_scale_and_align(background, waveform, size) for waveform, size in zip(waveforms, snrs, strict=True)]
    unit_templates, main_channels, peak_signs = map(list, zip(*scaled, strict=True))
    truth = _draw_spike_trains(background, num_units, firing_rate_hz, rng)
    truth.set_property("snr", snrs)
    truth.set_property("main_channel_id", recording.channel_ids[main_channels])
    truth.set_property("peak_sign", peak_signs)
    if recording.has_channel_location():
        # SorterStudy.create fails on a (recording, sorting) pair that lacks this property.
        truth.set_property("gt_unit_locations", recording.get_channel_locations()[main_channels])
    truth.annotate(**{WAVEFORM_ORIGIN: origin})
    return _add_spikes(background, truth, np.stack(unit_templates), rng), truth


def _check_background(recording: BaseRecording) -> None:
    check_recording(recording)
    if recording.sampling_frequency < _MIN_SAMPLING_FREQUENCY_HZ:
        raise ValueError(
            f"The recording is sampled at {recording.sampling_frequency:g} Hz, which is too slow to hold spikes. "
            f"Choose a stream that is sampled at {_MIN_SAMPLING_FREQUENCY_HZ:g} Hz or more."
        )
    longest_s = max(segment_lengths(recording), default=0) / recording.sampling_frequency
    if longest_s < _MIN_DURATION_S:
        raise ValueError(
            f"The recording's longest segment lasts {longest_s:.3g} s, which is too short to add spikes to. "
            f"Give at least {_MIN_DURATION_S:g} s, and preferably a few minutes."
        )


def _check_snr(snr: Any) -> tuple[float, float]:
    name = option("snr")
    if not isinstance(snr, tuple | list | np.ndarray) or np.shape(snr) != (2,):
        raise ValueError(f"{name} must be two numbers, the lowest and the highest size, such as (4, 14). Got {snr!r}.")
    low, high = (check_number(name, value, above=0) for value in snr)
    if low > high:
        raise ValueError(f"{name} must give the lower size first, got {low:g} and then {high:g}.")
    return low, high


def _scale_and_align(background: Background, waveform: Waveform, snr: float) -> tuple[np.ndarray, int, str]:
    """Return a unit's template in raw units, shaped (samples, channels, delays), its main channel and its sign.

    The unit's mean spike is the mean over the delays. In the spike band, its largest absolute value lies at the
    sample ``num_before`` and is ``snr`` noise levels.
    """
    assert waveform.channels is not None
    mean_spike = _delay(background.to_spike_band(waveform.values), _DELAYS).mean(axis=2)
    sizes = np.abs(_delay(mean_spike, _PEAK_SEARCH_STEPS))
    row, column, step = np.unravel_index(sizes.argmax(), sizes.shape)
    delays = background.num_before - row + _PEAK_SEARCH_STEPS[step] + _DELAYS
    gains = snr / sizes.max() * background.noise_levels[waveform.channels]

    template = np.zeros((background.num_samples, background.recording.get_num_channels(), len(_DELAYS)), np.float32)
    template[:, waveform.channels] = _delay(waveform.values, delays) * gains[:, None]
    return template, int(waveform.channels[column]), "neg" if mean_spike[row, column] < 0 else "pos"


def _delay(values: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Delay (samples, channels) by each number of samples in ``delays``, and return (samples, channels, delays)."""
    size = 2 * len(values)  # The padding keeps one end from wrapping round to the other.
    phases = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(size), delays))
    return np.fft.irfft(np.fft.rfft(values, size, axis=0)[:, :, None] * phases[:, None], size, axis=0)[: len(values)]


def _draw_spike_trains(
    background: Background, num_units: int, firing_rate_hz: float, rng: np.random.Generator
) -> BaseSorting:
    """Draw independent Poisson spike trains with a refractory period. No spike is cut off by the end of a segment."""
    refractory = background.to_samples(_REFRACTORY_MS)
    lengths = segment_lengths(background.recording)
    spikes = []
    for segment_index, length in enumerate(lengths):
        span = max(length - background.num_samples, 0)
        for unit_index in range(num_units):
            number = min(rng.poisson(firing_rate_hz * span / background.sampling_frequency), span // refractory)
            # Uniform times in the span that the refractory periods leave free, each moved past the earlier periods.
            free_times = np.sort(rng.integers(span - number * refractory + 1, size=number))
            times = background.num_before + free_times + refractory * np.arange(number)
            spikes.append(np.stack([times, np.full(number, unit_index), np.full(number, segment_index)]))
    sample_indices, unit_indices, segment_indices = np.concatenate(spikes, axis=1)
    return make_sorting(
        sample_indices,
        unit_indices,
        segment_indices,
        sampling_frequency=background.recording.sampling_frequency,
        unit_ids=np.arange(num_units),
        num_segments=len(lengths),
    )


def _add_spikes(
    background: Background, truth: BaseSorting, templates: np.ndarray, rng: np.random.Generator
) -> BaseRecording:
    """Return the lazy hybrid, in the recording's dtype. ``templates`` is (units, samples, channels, delays)."""
    recording, dtype = background.recording, background.recording.get_dtype()
    units = truth.to_spike_vector()["unit_index"]
    num_spikes = len(units)
    amplitudes = 1 + _AMPLITUDE_STD * rng.standard_normal(num_spikes).clip(-3, 3)
    amplitudes *= np.bincount(units)[units] / np.bincount(units, amplitudes)[units]  # Each unit's mean is exactly 1.
    allow_pickle(truth)  # The hybrid's provenance holds the spikes.

    # On integers, SpikeInterface truncates each waveform towards zero and lets sums wrap round. The spikes are
    # therefore added to floats, which are then clipped and rounded as a converter would do.
    is_integer = dtype.kind in "iu"
    hybrid = InjectTemplatesRecording(
        truth,
        templates,
        nbefore=background.num_before,
        amplitude_factor=amplitudes.astype(np.float32),
        parent_recording=astype(recording, np.result_type(dtype, np.float32)) if is_integer else recording,
        upsample_vector=rng.integers(len(_DELAYS), size=num_spikes, dtype=np.int8),
    )
    # SpikeInterface keeps the templates as nested lists, which take eight times the memory and are slow to save.
    arguments_of(hybrid)["templates"] = templates
    for segment_index in range(recording.get_num_segments()):
        if recording.has_time_vector(segment_index):
            hybrid.set_times(recording.get_times(segment_index), segment_index)
    if is_integer:
        hybrid = clip(hybrid, a_min=np.iinfo(dtype).min, a_max=np.iinfo(dtype).max)
        # astype cannot give an unsigned dtype. scale can, and it rounds too.
        hybrid = astype(hybrid, dtype, round=True) if dtype.kind == "i" else scale(hybrid, dtype=dtype)
    return hybrid
