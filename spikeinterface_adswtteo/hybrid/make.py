"""`make_hybrid`: drawing the spikes of the added units, and giving each unit its size, timing and motion."""

import json
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, Motion, SortingAnalyzer, Templates

from .._compat import allow_pickle
from .._core.checks import check_integer, check_number
from .._core.wording import option
from .._signal.parallel import map_in_order, resolve_job_kwargs
from .._signal.sampling import Chunk, segment_lengths, split_into_chunks
from .._sortings import attach_recording, make_sorting
from ..beer.preparation import NEEDS_BAND_PASS
from .averages import SpikeGroup, Waveform, find_large_spikes
from .background import WAVEFORM_RADIUS_UM, Background
from .motion import shift_pattern
from .recording import SPIKE_DTYPE, HybridRecording
from .sources import choose_waveforms

WAVEFORM_ORIGIN, MOTION = "hybrid_waveforms", "hybrid_motion"  # the names of annotations of the true Sorting

_MAX_DEFAULT_UNITS, _MAX_UNITS = 20, 1000
_MAX_FIRING_RATE_HZ = 200.0

_REFRACTORY_MS = 4.0
# Each spike is delayed by one of these fractions of a sample, so its true time is always the nearest sample.
_DELAYS = np.array([-3, -1, 1, 3]) / 8
_AMPLITUDE_STD = 0.1  # relative to the unit's mean amplitude
_PEAK_SEARCH_STEPS = np.arange(-8, 8) / 16  # samples
_MIN_COMPONENT_SHARE = 1e-3  # of the largest singular value of a waveform
_MAX_CLIPPED_SHARE = 0.01  # So few spikes are left out. If the dtype would clip more of a unit's spikes, it is widened.
_VALUES_PER_CHUNK = 1 << 23


def make_hybrid(
    recording: BaseRecording,
    *,
    num_units: int | None = None,
    snr: tuple[float, float] = (4.0, 14.0),
    firing_rate_hz: float = 5.0,
    templates: Templates | SortingAnalyzer | None = None,
    motion: Motion | Literal["auto"] | None = "auto",
    seed: int | None = 0,
    job_kwargs: dict[str, Any] | None = None,
) -> tuple[BaseRecording, BaseSorting]:
    """Add units with known spike times to a recording, so that sorters can be judged on it.

    By default the waveforms are denoised averages of the recording's own large spikes, moved to other channels. If
    it has too few large spikes, the shapes are simulated and a `SignalWarning` says so. Each unit fires at random,
    with a refractory period of 4 ms. Its spikes vary in amplitude by 10%, and in time by fractions of a sample.
    On a probe, the units drift with the tissue. No spike is added where the traces are blank or saturated.

    Parameters
    ----------
    recording : Recording
        Wide-band or filtered traces, with or without a probe. Give the traces that you would give to a sorter.
    num_units : int or None, default: None
        The number of units to add. None means two more than the number of good channels, but at most 20.
        If ``templates`` is a ``Templates`` object, None means one unit for each template.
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
    motion : Motion, "auto" or None, default: "auto"
        The motion of the tissue, in micrometres and on the recording's clock. "auto" estimates it for each shank from
        the recording's own spikes, and finds none on tetrodes and wires. With None the units stand still.
    seed : int or None, default: 0
        The seed of the units' waveforms, channels, spike times and amplitudes. None gives another hybrid on each call.
    job_kwargs : dict or None, default: None
        SpikeInterface's options for chunks, workers and the progress bar. None means the global ones.

    Returns
    -------
    hybrid : Recording
        The lazy sum of ``recording`` and the spikes, with the same channels, probe and times. The dtype is the same
        too, unless it would clip the added spikes. It is then a float.
    truth : Sorting
        The sample of each added spike's peak. The properties ``snr``, ``main_channel_id`` and ``peak_sign`` describe
        each unit. If the recording has a probe, ``gt_unit_locations`` is the position of the main channel.
        The annotation ``hybrid_waveforms`` is "recording", "analyzer", "templates" or "simulation".
        ``hybrid_motion`` holds ``Motion.to_dict()`` for each channel group that moves.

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
    added = AddedUnits(num_units, snr, firing_rate_hz, templates)
    if seed is not None:
        check_integer("seed", seed, at_least=0)
    background = Background(recording, motion, resolve_job_kwargs(job_kwargs))
    return add_units(background, find_large_spikes(background), added, seed)


@dataclass
class AddedUnits:
    """The arguments of `make_hybrid` that describe the added units."""

    num_units: int | None
    snr: tuple[float, float]
    firing_rate_hz: float
    templates: Templates | SortingAnalyzer | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.templates, Templates | SortingAnalyzer | None):
            raise TypeError(
                "templates must be SpikeInterface's Templates or a SortingAnalyzer, "
                f"got {type(self.templates).__name__}. Wrap an array in spikeinterface.Templates."
            )
        if self.num_units is not None:
            self.num_units = check_integer("num_units", self.num_units, at_least=1, at_most=_MAX_UNITS)
        elif isinstance(self.templates, Templates):
            self.num_units = self.templates.num_units
        self.firing_rate_hz = check_number("firing_rate_hz", self.firing_rate_hz, above=0, at_most=_MAX_FIRING_RATE_HZ)

        name, snr = option("snr"), self.snr
        if not isinstance(snr, tuple | list | np.ndarray) or np.shape(snr) != (2,):
            raise ValueError(
                f"{name} must be two numbers, the lowest and the highest size, such as (4, 14). Got {snr!r}."
            )
        low, high = (check_number(name, value, above=0) for value in snr)
        if low > high:
            raise ValueError(f"{name} must give the lower size first, got {low:g} and then {high:g}.")
        self.snr = low, high


class _Unit(NamedTuple):
    """An added unit. `HybridRecording` explains the first four fields."""

    spikes: np.ndarray
    time_courses: np.ndarray
    patterns: np.ndarray
    channels: np.ndarray
    main_channel: int
    peak_sign: str


def add_units(
    background: Background, groups: list[SpikeGroup], added: AddedUnits, seed: int | None
) -> tuple[BaseRecording, BaseSorting]:
    """Return a hybrid and its truth. Several hybrids can share the background and its ``groups`` of large spikes."""
    rng = np.random.default_rng(seed)
    num_units = added.num_units or min(int(background.is_good.sum()) + 2, _MAX_DEFAULT_UNITS)
    waveforms, origin = choose_waveforms(background, groups, added.templates, num_units, rng)
    snrs = np.linspace(*added.snr, num_units)
    units = [
        _make_unit(background, waveform, snr, _draw_spikes(background, added.firing_rate_hz, rng))
        for waveform, snr in zip(waveforms, snrs, strict=True)
    ]
    for index, unit in enumerate(units):
        unit.spikes["unit"] = index
    spikes = np.concatenate([unit.spikes for unit in units])
    spikes, dtype = _fit_to_traces(background, units, spikes[np.lexsort((spikes["start"], spikes["segment"]))])
    _, time_courses, patterns, channels, main_channels, peak_signs = map(list, zip(*units, strict=True))
    hybrid = HybridRecording(background.recording, spikes, time_courses, patterns, channels, dtype.str)
    hybrid.annotate(**{NEEDS_BAND_PASS: background.spike_band is not background.recording})

    truth = make_sorting(
        spikes["start"] + background.num_before,
        spikes["unit"],
        spikes["segment"],
        sampling_frequency=hybrid.sampling_frequency,
        unit_ids=np.arange(num_units),
        num_segments=hybrid.get_num_segments(),
        properties={"snr": snrs, "main_channel_id": hybrid.channel_ids[main_channels], "peak_sign": peak_signs},
    )
    if background.locations_um is not None:
        # SorterStudy.create fails on a (recording, sorting) pair that lacks this property.
        truth.set_property("gt_unit_locations", background.locations_um[main_channels, :2])
    motions = {str(group): motion.to_dict() for group, motion in background.motions.items()}
    motions = json.loads(json.dumps(motions, default=np.ndarray.tolist))  # A Sorting cannot save arrays.
    truth.annotate(**{WAVEFORM_ORIGIN: origin, MOTION: motions})
    attach_recording(truth, hybrid)
    allow_pickle(truth)  # Otherwise SpikeInterface warns that it cannot save the provenance.
    return hybrid, truth


def _draw_spikes(background: Background, firing_rate_hz: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a Poisson spike train with a refractory period. No spike is cut off by the end of a segment."""
    refractory, trains = background.to_samples(_REFRACTORY_MS), []
    for length in segment_lengths(background.recording):
        span = max(length - background.num_samples, 0)
        number = min(rng.poisson(firing_rate_hz * span / background.sampling_frequency), span // refractory)
        # Uniform times in the span that the refractory periods leave free, each moved past the earlier periods.
        free_times = np.sort(rng.integers(span - number * refractory + 1, size=number))
        trains.append(free_times + refractory * np.arange(number))
    spikes = np.zeros(sum(map(len, trains)), SPIKE_DTYPE)
    spikes["start"], spikes["segment"] = np.concatenate(trains), np.repeat(range(len(trains)), list(map(len, trains)))
    spikes["delay"] = rng.integers(len(_DELAYS), size=len(spikes))
    amplitudes = 1 + _AMPLITUDE_STD * rng.standard_normal(len(spikes)).clip(-3, 3)
    spikes["amplitude"] = amplitudes * len(spikes) / amplitudes.sum()  # The mean is exactly 1.
    return spikes


def _make_unit(background: Background, waveform: Waveform, snr: float, spikes: np.ndarray) -> _Unit:
    """Split a waveform into time courses and spatial patterns, and align, move and scale them.

    The unit's mean spike is the mean over the delays. In the spike band, its largest absolute value on a good channel
    lies at the sample ``num_before``. Averaged over the unit's positions, that value is ``snr`` noise levels.
    """
    assert waveform.channels is not None
    left, singular_values, pattern = np.linalg.svd(waveform.values, full_matrices=False)
    is_kept = singular_values >= _MIN_COMPONENT_SHARE * singular_values[0]
    time_course, pattern = (left * singular_values)[:, is_kept], pattern[is_kept]
    inverse_noise_levels = 1 / np.where(background.is_good, background.noise_levels, np.inf)

    mean_course = _delay(background.to_spike_band(time_course), _DELAYS).mean(axis=2)
    heights = np.einsum("skd,kc->scd", _delay(mean_course, _PEAK_SEARCH_STEPS), pattern)
    sizes = np.abs(heights) * inverse_noise_levels[waveform.channels, None]
    row, column, step = np.unravel_index(sizes.argmax(), sizes.shape)
    delays = background.num_before - row + _PEAK_SEARCH_STEPS[step] + _DELAYS

    channels, patterns, spikes["position"] = _follow_motion(background, waveform.channels, pattern, spikes)
    mean_course = _delay(mean_course, _PEAK_SEARCH_STEPS[[step]])[:, :, 0]
    size_at = np.abs(mean_course @ patterns * inverse_noise_levels[channels]).max(axis=(1, 2))
    mean_size = size_at[spikes["position"]].mean() if len(spikes) else size_at.max()
    return _Unit(
        spikes=spikes,
        time_courses=np.ascontiguousarray(_delay(time_course * snr / mean_size, delays).transpose(2, 0, 1), "f4"),
        patterns=(patterns / background.gains[channels]).astype(np.float32),
        channels=channels,
        main_channel=int(waveform.channels[column]),
        peak_sign="neg" if heights[row, column, step] < 0 else "pos",
    )


def _follow_motion(
    background: Background, channels: np.ndarray, pattern: np.ndarray, spikes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return all channels that a unit reaches, its patterns in steps of 1 um, and the step of each spike."""
    motion, locations_um = background.motions.get(background.groups[channels[0]]), background.locations_um
    if motion is None or locations_um is None or len(channels) == 1 or not len(spikes):
        return channels, pattern[None], np.zeros(len(spikes), dtype=int)
    moved_um = background.displacements_um(channels[0], spikes["segment"], spikes["start"] + background.num_before)
    shifts_um, positions = np.unique(np.rint(moved_um - np.median(moved_um)), return_inverse=True)
    offsets_um = locations_um - locations_um[channels[0]]
    reach_um = WAVEFORM_RADIUS_UM + np.abs(shifts_um).max()
    targets = np.flatnonzero(background.is_connected & (np.linalg.norm(offsets_um, axis=1) <= reach_um))
    patterns = shift_pattern(pattern, offsets_um[channels, :2], offsets_um[targets, :2], shifts_um, motion.dim)
    return targets, patterns, positions


def _delay(values: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Delay (samples, channels) by each number of samples in ``delays``, and return (samples, channels, delays)."""
    size = 2 * len(values)  # The padding keeps one end from wrapping round to the other.
    phases = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(size), delays))
    return np.fft.irfft(np.fft.rfft(values, size, axis=0)[:, :, None] * phases[:, None], size, axis=0)[: len(values)]


def _fit_to_traces(background: Background, units: list[_Unit], spikes: np.ndarray) -> tuple[np.ndarray, np.dtype]:
    """Drop the spikes that fall where the main channel holds no signal, and return a dtype that holds the others."""
    recording, dtype = background.recording, background.recording.get_dtype()
    channels, rows = np.unique([unit.main_channel for unit in units], return_inverse=True)
    peak_samples = spikes["start"] + background.num_before
    chunks = split_into_chunks(recording, _VALUES_PER_CHUNK // recording.get_num_channels())
    bounds = np.searchsorted(spikes["segment"], range(recording.get_num_segments() + 1))

    def read_values(chunk: Chunk) -> np.ndarray:
        first, stop = bounds[chunk.segment_index : chunk.segment_index + 2]
        inside = slice(*first + peak_samples[first:stop].searchsorted([chunk.start, chunk.stop]))
        margin, length = background.num_before, recording.get_num_samples(chunk.segment_index)
        padded = chunk._replace(start=max(chunk.start - margin, 0), stop=min(chunk.stop + margin, length))
        return background.read_live(padded, channels)[rows[spikes["unit"][inside]], peak_samples[inside] - padded.start]

    # Threads, because a worker process cannot receive a local function.
    threads = background.job_kwargs | {"pool_engine": "thread"}
    values = np.concatenate(list(map_in_order(read_values, chunks, recording, threads)))
    spikes, values = spikes[~np.isnan(values)], values[~np.isnan(values)].astype(np.float64)
    if dtype.kind == "f":
        return spikes, dtype

    is_clipped, is_too_narrow = np.zeros(len(spikes), dtype=bool), False
    for index, unit in enumerate(units):
        own = np.flatnonzero(spikes["unit"] == index)
        on_main_channel = unit.time_courses[0] @ unit.patterns[:, :, unit.channels == unit.main_channel]
        extremes = np.array([on_main_channel.min(), on_main_channel.max()])
        sums = values[own, None] + spikes["amplitude"][own, None] * extremes
        is_clipped[own] = (sums[:, 0] < np.iinfo(dtype).min) | (sums[:, 1] > np.iinfo(dtype).max)
        is_too_narrow |= is_clipped[own].sum() > _MAX_CLIPPED_SHARE * len(own)
    return (spikes, np.result_type(dtype, np.float32)) if is_too_narrow else (spikes[~is_clipped], dtype)
