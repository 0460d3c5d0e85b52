"""Where the waveforms of the added units come from: the recording itself, an analyzer, templates or a simulation.

They are moved to other channels, so that an added unit is not a copy of a real neuron in the same place.
"""

import warnings
from itertools import cycle, islice

import numpy as np
from scipy.signal import periodogram, resample
from spikeinterface.core import SortingAnalyzer, Templates
from spikeinterface.core.generate import generate_templates

from .._core.wording import SignalWarning
from .._signal.neighbours import TETRODE_UM, known_locations_um
from .._signal.sampling import segment_lengths, spread_chunks, spread_indices
from .averages import (
    LARGE_SPIKE_THRESHOLD,
    MIN_SPIKES_PER_GROUP,
    SpikeGroup,
    Waveform,
    average_groups,
    locate_sorted_units,
    taper,
)
from .background import MS_AFTER, MS_BEFORE, WAVEFORM_RADIUS_UM, Background

_TEMPLATE_EDGE_MS = 0.2
_SIMULATION_RATE_HZ = 40_000.0
_SIMULATED_POSITION_UM = ((-10, -10, 10), (10, 10, 30))  # the lowest and highest x, y and z, from the main channel
_PASSBAND_REFERENCE_HZ = (800.0, 2500.0)  # every spike filter passes this range
_CLEAR_SNR_OF_AVERAGE = 80.0  # The noise that is left in such an average does not matter for any unit.
_RADIAL_WEIGHT = 4.0
_REFLECTIONS = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]])


def choose_waveforms(
    background: Background,
    groups: list[SpikeGroup],
    templates: Templates | SortingAnalyzer | None,
    num_units: int,
    rng: np.random.Generator,
) -> tuple[list[Waveform], str]:
    """Return a waveform on the recording's channels for each unit, from the smallest unit up, and their origin."""
    sites = rng.permutation(np.flatnonzero(background.is_good))
    num_uses = np.zeros(len(sites), dtype=int)

    def choose_site(origin: np.ndarray | None) -> int:
        """Return a main channel. Each is used once before any twice, and those of the ``origin`` are avoided."""
        origin = np.empty(0, int) if origin is None else origin
        # The last key decides first.
        best = np.lexsort((np.isin(sites, origin), num_uses, np.isin(sites, origin[:1])))[0]
        num_uses[best] += 1
        return int(sites[best])

    def move(sources: list[Waveform], number: int) -> list[Waveform]:
        repeated = islice(cycle(sources), number)
        return [_move_waveform(source, background, choose_site(source.channels), rng) for source in repeated]

    if isinstance(templates, Templates):
        locations_um = None if templates.probe is None else templates.get_channel_locations()[:, :2]
        arrays, rate_hz = templates.get_dense_templates(), templates.sampling_frequency
        sources = _from_templates(background, arrays, rate_hz, locations_um, templates.is_in_uV)
        in_place = [source for source in sources[:num_units] if source.channels is not None]
        local = [_restrict_to_neighbourhood(background, source) for source in sources]
        return in_place + move(local, num_units - len(in_place)), "templates"

    if templates is not None:
        sources, origin = _from_analyzer(background, templates, num_units, rng), "analyzer"
    else:
        sources, origin = average_groups(background, _draw_groups(groups, num_units, rng)), "recording"
    if sources:
        # Clear averages tend to come first. They go to the largest units, where their noise is scaled up most.
        return move(sources, num_units)[::-1], origin

    warnings.warn(
        f"The recording has too few large spikes to average (it takes {MIN_SPIKES_PER_GROUP} similar ones above "
        f"{LARGE_SPIKE_THRESHOLD:g} noise levels), so the added units have simulated shapes. "
        "For real shapes, use a longer part of the recording, or give templates to make_hybrid.",
        SignalWarning,
        stacklevel=3,
    )
    gains = _estimate_passband(background)
    return [_simulate(background, choose_site(None), gains, rng) for _ in range(num_units)], "simulation"


def _draw_groups(groups: list[SpikeGroup], number: int, rng: np.random.Generator) -> list[SpikeGroup]:
    """Draw groups at random and without replacement, with a preference for those that give a clear average."""
    weights = np.minimum([group.snr_of_average for group in groups], _CLEAR_SNR_OF_AVERAGE) ** 2
    return [groups[index] for index in np.argsort(rng.exponential(size=len(groups)) / weights)[:number]]


def _move_waveform(source: Waveform, background: Background, main_channel: int, rng: np.random.Generator) -> Waveform:
    """Return ``source`` with its main channel on ``main_channel``.

    On a probe the waveform is translated, and mirrored at random. The other wires of a tetrode are shuffled. No
    channels are interpolated, because that would blur the waveform and make the unit easier to tell from the real ones.
    """
    channels, offsets_um = background.neighbourhood(main_channel, background.is_connected)
    if offsets_um is None or source.offsets_um is None or len(source.offsets_um) == 1:
        num_channels = min(len(channels), source.values.shape[1])
        if len(channels) <= len(TETRODE_UM):  # More channels without locations probably lie in the order of a shank.
            rng.shuffle(channels[1:])
        return Waveform(source.values[:, :num_channels], channels[:num_channels], None)
    columns = _nearest_source_channels(source.offsets_um[1:] * rng.choice(_REFLECTIONS), offsets_um[1:])
    return Waveform(source.values[:, [0, *(columns + 1)]], channels, offsets_um)


def _nearest_source_channels(source_offsets_um: np.ndarray, target_offsets_um: np.ndarray) -> np.ndarray:
    """For each target offset, return the index of the source channel that has the most similar offset.

    The source may lie at the edge of the probe, or in the other column of a staggered probe, and then lacks some
    offsets. Its mirror images fill these in. They come later in the list, so that the plain translation wins a tie.
    Where no offset fits exactly, the distance from the main channel matters more than the direction.
    """
    candidates_um = np.concatenate([source_offsets_um * reflection for reflection in _REFLECTIONS])
    mismatches_um = np.linalg.norm(target_offsets_um[:, None] - candidates_um, axis=2)
    radial_mismatches_um = np.linalg.norm(target_offsets_um, axis=1)[:, None] - np.linalg.norm(candidates_um, axis=1)
    mismatches_um += _RADIAL_WEIGHT * np.abs(radial_mismatches_um)
    return mismatches_um.round(3).argmin(axis=1) % len(source_offsets_um)


def _from_analyzer(
    background: Background, analyzer: SortingAnalyzer, num_units: int, rng: np.random.Generator
) -> list[Waveform]:
    """Average the analyzer's units again from the recording, or else take its stored templates.

    An analyzer is usually made from filtered traces. Its stored templates would be filtered a second time by a sorter
    that is given the wide-band hybrid, so they are only used for an analyzer of another recording.
    """
    lengths = [analyzer.get_num_samples(index) for index in range(analyzer.get_num_segments())]
    if lengths == segment_lengths(background.recording):
        groups = locate_sorted_units(background, analyzer.sorting)
        sources = average_groups(background, _draw_groups(groups, num_units, rng))
        if sources:
            return sources
    if not analyzer.has_extension("templates"):
        raise ValueError(
            "The analyzer's units do not show in this recording, and the analyzer has no stored templates. "
            'If it belongs to another recording, call analyzer.compute(["random_spikes", "templates"]) first.'
        )
    # The recording's own locations keep its tetrodes and shanks apart.
    locations_um = (
        known_locations_um(analyzer.recording) if analyzer.has_recording() else analyzer.get_channel_locations()
    )
    arrays = analyzer.get_extension("templates").get_data()
    stored = _from_templates(background, arrays, analyzer.sampling_frequency, locations_um, analyzer.return_in_uV)
    return [_restrict_to_neighbourhood(background, stored[index]) for index in rng.permutation(len(stored))]


def _from_templates(
    background: Background,
    arrays: np.ndarray,
    sampling_frequency: float,
    locations_um: np.ndarray | None,
    is_in_uV: bool,
) -> list[Waveform]:
    """Convert (units, samples, channels), without the empty units. Those of the recording's probe get channels."""
    recording, arrays = background.recording, arrays.astype(np.float64)
    if not np.isfinite(arrays).all():
        raise ValueError("templates holds values that are NaN or infinite. Remove those units with select_units.")
    is_same_probe = arrays.shape[2] == recording.get_num_channels() and (
        locations_um is None
        or background.locations_um is None
        or np.allclose(locations_um[:, :2], background.locations_um[:, :2])
    )
    if is_same_probe:
        arrays *= background.is_good * (1 if is_in_uV else background.gains)

    waveforms = []
    for array in arrays[arrays.any(axis=(1, 2))]:
        edge = round(_TEMPLATE_EDGE_MS * sampling_frequency / 1000)
        values = _fit_to_window(background, taper(array, edge), sampling_frequency)
        order = np.argsort(-np.abs(values).max(axis=0), kind="stable")
        offsets_um = None if locations_um is None else locations_um[order] - locations_um[order[0]]
        waveforms.append(Waveform(values[:, order], order if is_same_probe else None, offsets_um))
    if not waveforms:
        raise ValueError(
            "templates has no unit with a waveform on the recording's live channels. Give other templates."
        )
    return waveforms


def _restrict_to_neighbourhood(background: Background, source: Waveform) -> Waveform:
    """Keep the channels around the main one, in the order in which `_move_waveform` expects them."""
    if source.channels is not None:
        channels, offsets_um = background.neighbourhood(source.channels[0], background.is_good)
        return Waveform(source.values[:, np.argsort(source.channels)[channels]], channels, offsets_um)
    if source.offsets_um is None:
        return source
    is_near = np.linalg.norm(source.offsets_um, axis=1) <= WAVEFORM_RADIUS_UM
    return Waveform(source.values[:, is_near], None, source.offsets_um[is_near, :2])


def _fit_to_window(background: Background, values: np.ndarray, sampling_frequency: float) -> np.ndarray:
    """Resample a waveform to the recording's rate, and pad or cut it so that its peak lies at ``num_before``."""
    num_resampled = round(len(values) * background.sampling_frequency / sampling_frequency)
    if num_resampled != len(values):
        values = resample(values, num_resampled)
    peak = np.abs(values).max(axis=1).argmax()
    padded = np.pad(values, ((background.num_before, background.num_samples), (0, 0)))
    return taper(padded[peak : peak + background.num_samples], background.to_samples(_TEMPLATE_EDGE_MS))


def _simulate(background: Background, main_channel: int, gains: np.ndarray, rng: np.random.Generator) -> Waveform:
    """Draw a waveform from SpikeInterface's model of a neuron near ``main_channel``, filtered by ``gains``."""
    channels, offsets_um = background.neighbourhood(main_channel, background.is_connected)
    if offsets_um is None:
        # Many channels without locations may be electrodes that lie far apart, so only one of them gets the spike.
        channels = channels if len(channels) <= len(TETRODE_UM) else channels[:1]
    contacts_um = TETRODE_UM[: len(channels)] if offsets_um is None else offsets_um
    position_um = rng.uniform(*_SIMULATED_POSITION_UM)
    (values,) = generate_templates(
        contacts_um, position_um[None], _SIMULATION_RATE_HZ, MS_BEFORE, MS_AFTER, seed=int(rng.integers(2**31))
    )
    values = _fit_to_window(background, values, _SIMULATION_RATE_HZ)
    filtered = np.fft.irfft(np.fft.rfft(values, 2 * (len(gains) - 1), axis=0) * gains[:, None], axis=0)
    return Waveform(taper(filtered[: len(values)], background.to_samples(1.0)), channels, offsets_um)


def _estimate_passband(background: Background) -> np.ndarray:
    """Estimate the gain of the filters that the recording has passed through, at the frequencies of a real FFT.

    A simulated spike has passed through no filter. Where the recording's noise has been filtered away, the spike
    would stand out far more than any real one. The gain is taken to be ``min(1, sqrt(P(f) / P0))``, where ``P`` is
    the power spectrum of the traces and ``P0`` is its median in the middle of the spike band.
    """
    recording, size = background.recording, 8 * background.num_samples
    channel_ids = recording.channel_ids[background.is_good][spread_indices(background.is_good.sum(), 16)]
    spectra = []
    for segment_index, start, stop in spread_chunks(recording, 128 * size, 32):
        traces = recording.get_traces(segment_index, start, stop, channel_ids=channel_ids).astype(np.float64)
        if len(traces) >= size:
            blocks = traces[: len(traces) // size * size].T.reshape(-1, size)
            blocks = blocks[np.isfinite(blocks).all(axis=1)]
            spectra.extend(periodogram(blocks[np.ptp(blocks, axis=1) > 0], window="hann")[1])
    if not spectra:
        return np.ones(size // 2 + 1)
    power, frequencies_hz = np.median(spectra, axis=0), np.fft.rfftfreq(size, 1 / background.sampling_frequency)
    low_hz, high_hz = _PASSBAND_REFERENCE_HZ
    return np.sqrt(np.minimum(power / np.median(power[(frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)]), 1))
