"""Scaling the waveforms, drawing the spikes, and adding them with SpikeInterface's lazy classes."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, InjectTemplatesRecording
from spikeinterface.preprocessing import astype, clip, scale

from .._compat import allow_pickle, arguments_of
from .._signal.sampling import segment_lengths
from .._sortings import make_sorting
from .background import Background, Waveform

REFRACTORY_MS = 4.0
# Each spike is delayed by one of these fractions of a sample, so its true time is always the nearest sample.
_DELAYS = np.array([-3, -1, 1, 3]) / 8
_AMPLITUDE_STD = 0.1  # relative to the unit's mean amplitude
_PEAK_SEARCH_STEPS = np.arange(-8, 8) / 16  # samples


class ScaledUnit(NamedTuple):
    template: np.ndarray  # (samples, channels, delays), in the recording's raw units
    main_channel: int
    peak_sign: str


def scale_and_align(background: Background, waveform: Waveform, snr: float) -> ScaledUnit:
    """Give a waveform its size and its position in the template.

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
    return ScaledUnit(template, int(waveform.channels[column]), "neg" if mean_spike[row, column] < 0 else "pos")


def _delay(values: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Delay (samples, channels) by each number of samples in ``delays``, and return (samples, channels, delays)."""
    size = 2 * len(values)  # The padding keeps one end from wrapping round to the other.
    phases = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(size), delays))
    return np.fft.irfft(np.fft.rfft(values, size, axis=0)[:, :, None] * phases[:, None], size, axis=0)[: len(values)]


def draw_spike_trains(
    background: Background, num_units: int, firing_rate_hz: float, rng: np.random.Generator
) -> BaseSorting:
    """Draw independent Poisson spike trains with a refractory period. No spike is cut off by the end of a segment."""
    refractory = background.to_samples(REFRACTORY_MS)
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


def add_spikes(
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
