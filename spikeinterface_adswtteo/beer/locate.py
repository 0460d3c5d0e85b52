"""Step 1: each unit's main channel, sign, lag and neighbourhood, from its spike-triggered average."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_number
from .._core.units import list_ids, ms_to_samples
from .._signal.neighbours import GROUPS_APART_UM, get_groups, get_locations_um
from .._signal.sampling import segment_lengths
from .averages import SPIKES_AVERAGED, SPIKES_AVERAGED_IF_SMALL, spike_triggered_averages
from .model.cross_validation import FEWEST_SPIKES
from .packed_times import shift_within_segments
from .subtraction import TEMPLATE_MS, Subtractor, template_window
from .traces import Reader
from .truth import Trains

_DEFAULT_RADIUS_UM = 50.0
_SIGNS = {"neg": -1, "pos": 1}
_SLOW_MS = 3.0  # longer than any spike
_SPIKE_MS = 1.0  # a spike's trough and its peak lie this near each other
_TRAVEL_MS = 0.3  # between a spike's troughs on neighbouring channels
_LOWER_QUARTILE_PER_STD = 0.3186  # of the sizes of Gaussian noise
_MUCH_LARGER = 1.5  # than within the range of lags, for a peak beyond it to be the spike
_CHANNELS_BEYOND_A_SPIKE = 8  # of this many, a quarter get under _SHARED_FROM of a cell's spike
_SHARED_FROM = 0.5
_DISTURBS_FROM = 2.0  # noise levels
_SHOWS_BY = 4.0  # standard errors; the largest of a template's samples of pure noise has about 3
_FARTHEST_SPIKE_UM = 200.0
_MOST_TEMPLATE_CHANNELS = 64
_STANDS_OUT_BY = 6.0  # standard errors of the average
# Most sorters align on the trough, so a peak must be this much larger to be preferred.
_PEAK_OVER_TROUGH = 1.25
_MOST_CHANNELS = 12
_STRONG_SHARE = 0.8  # of the main channel's amplitude
_EVENT_SHARE = 0.5  # without geometry or groups: of the main channel's amplitude


@dataclass(frozen=True)
class Geometry:
    """What is known about which channels are neighbours: their places, else their groups, else nothing."""

    locations: np.ndarray | None
    groups: np.ndarray | None
    radius_um: float


@dataclass(frozen=True)
class Location:
    """Channels are indices into the recording's, the main channel first."""

    spikes: np.ndarray  # on the clock, with the lag added
    sign: int
    lag: int  # samples from the given time to the extracellular peak
    event_channels: np.ndarray  # by falling amplitude
    num_strong_channels: int  # how many of those, from the first, carry a good share of the spike
    waveform_channels: np.ndarray
    template_channels: np.ndarray  # the waveform channels, then all others on which the unit shows
    average: np.ndarray  # (template channels, samples) in noise levels, centred on the given times
    snr: float
    is_lag_cut_short: bool  # the average is larger beyond the range searched

    @cached_property
    def disturbed_channels(self) -> set[int]:
        return set(self.template_channels[np.abs(self.average).max(axis=1) >= _DISTURBS_FROM].tolist())

    def cut_average(self, before: int, after: int) -> np.ndarray:
        peak = self.average.shape[1] // 2 + self.lag
        return self.average[:, peak - before : peak + after].copy()


def read_geometry(recording: BaseRecording, radius_um: float | None) -> Geometry:
    locations = get_locations_um(recording) if recording.has_channel_location() else None
    if locations is None and radius_um is not None:
        raise ValueError("radius_um needs channel locations. Attach a probe with set_probe, or leave radius_um out.")
    groups = get_groups(recording)
    radius_um = _DEFAULT_RADIUS_UM if radius_um is None else check_number("radius_um", radius_um, at_least=0)
    # One group for all is what readers say when they know nothing.
    return Geometry(locations, groups if groups.any() else None, min(radius_um, GROUPS_APART_UM / 4))


def locate_units(
    reader: Reader,
    trains: Trains,
    peak_sign: str,
    geometry: Geometry,
    params: dict[str, Any],
    job_kwargs: dict[str, Any],
) -> dict[Any, Location]:
    """Return the location of each unit that shows in the traces."""
    recording = reader.recording
    max_lag = ms_to_samples(params["max_lag_ms"], recording.sampling_frequency)
    beyond_ms = max(*TEMPLATE_MS, params["ms_before"], params["ms_after"])
    reach = max_lag + ms_to_samples(beyond_ms, recording.sampling_frequency) + 1

    def locate_all(source: Reader | Subtractor, wanted: Trains, most_spikes: int) -> dict[Any, Location]:
        averages = spike_triggered_averages(source, list(wanted.values()), most_spikes, reach, job_kwargs)
        found = {
            unit_id: _locate(
                recording, spikes, min(len(spikes), most_spikes), mean, typical, max_lag, peak_sign, geometry
            )
            for (unit_id, spikes), (mean, typical) in zip(wanted.items(), averages, strict=True)
        }
        return {unit_id: location for unit_id, location in found.items() if location is not None}

    located = locate_all(reader, trains, SPIKES_AVERAGED)
    large = {unit_id: location for unit_id, location in located.items() if location.snr >= _DISTURBS_FROM}
    small = {one: spikes for one, spikes in trains.items() if one not in large and len(spikes) >= FEWEST_SPIKES}
    if small:  # these show better, or only, in more spikes and with the large units out of the way
        source = subtractor_of(reader, list(large.values())) if large else reader
        located |= locate_all(source, small, SPIKES_AVERAGED_IF_SMALL)
    return {unit_id: located[unit_id] for unit_id in trains if unit_id in located}


def subtractor_of(reader: Reader, locations: list[Location]) -> Subtractor:
    """Take the units' averages for their templates."""
    before, after = template_window(reader.recording.sampling_frequency)
    templates = []
    for one in locations:
        # Unless the traces are high-passed, the other units' spikes lift an average off zero.
        inside = one.cut_average(before, after)
        baseline = (one.average.sum(axis=1) - inside.sum(axis=1)) / (one.average.shape[1] - inside.shape[1])
        templates.append((one.template_channels, inside - baseline[:, None]))
    return Subtractor(reader, [one.spikes for one in locations], templates)


def check_locations(trains: Trains, located: dict[Any, Location], is_rate_stated: bool, max_lag_ms: float) -> None:
    """Say so where the true times do not fit the recording."""
    judged = [unit_id for unit_id, spikes in trains.items() if len(spikes) >= FEWEST_SPIKES]
    if judged and not any(unit_id in located for unit_id in judged):
        doubt = (
            "No true unit shows in the traces at its spike times. Check that the times are sample indices of this "
            f"recording, on the stated sampling rate, and within max_lag_ms={max_lag_ms:g} of the peaks. "
            "Two clocks that drift apart must be synchronised first."
        )
        if not is_rate_stated:
            raise ValueError(f"{doubt} To state their rate, give them as a Sorting.")
        warnings.warn(doubt, stacklevel=3)
    cut_short = [unit_id for unit_id in judged if unit_id in located and located[unit_id].is_lag_cut_short]
    if cut_short:
        warnings.warn(
            f"The average of true units {list_ids(cut_short)} peaks more than max_lag_ms={max_lag_ms:g} "
            "from the given times, so their lag is probably wrong. Raise max_lag_ms.",
            stacklevel=3,
        )


def find_neighbours(locations: list[Location], unit: int) -> list[int]:
    """Return the units whose spikes are large enough on this unit's channels to disturb its waveform."""
    channels = set(locations[unit].waveform_channels.tolist())
    return [index for index, other in enumerate(locations) if index != unit and channels & other.disturbed_channels]


def _locate(
    recording: BaseRecording,
    spikes: np.ndarray,
    num_averaged: int,
    mean: np.ndarray,
    typical: np.ndarray,
    max_lag: int,
    peak_sign: str,
    geometry: Geometry,
) -> Location | None:
    """Locate a unit from its averages, centred on the given times. None if nothing stands out."""
    rate, centre, is_live = recording.sampling_frequency, mean.shape[1] // 2, np.ptp(mean, axis=1) > 0
    if not is_live.any():
        return None
    fast, lags = _without_slow_waves(mean, rate), np.arange(mean.shape[1]) - centre
    # The typical waveform tells when the unit fires, since no artefact can move it; the mean tells the rest.
    own_sizes = _unshared_sizes(_without_slow_waves(typical[is_live], rate), peak_sign)
    is_allowed = np.abs(lags) <= max_lag
    rough_lag = lags[np.argmax(own_sizes * is_allowed)]
    searched = fast * (is_allowed & (np.abs(lags - rough_lag) <= ms_to_samples(_SPIKE_MS, rate)))
    is_peak_larger = searched.max() > -_PEAK_OVER_TROUGH * searched.min()
    sign = _SIGNS.get(peak_sign, 1 if is_peak_larger else -1)
    main, peak = np.unravel_index(np.argmax(sign * searched), searched.shape)
    height = sign * searched[main, peak]

    # Other cells' spikes add to the noise of the average, and show in its own quiet part.
    spread = np.quantile(np.abs(fast[main]), 0.25) / _LOWER_QUARTILE_PER_STD
    least_error = 1 / np.sqrt(max(num_averaged, 1))
    if height < _STANDS_OUT_BY * max(least_error, min(spread, 0.5)):
        return None

    reach = ms_to_samples(_TRAVEL_MS, rate)
    amplitudes = np.minimum((sign * fast[:, max(peak - reach, 0) : peak + reach + 1]).max(axis=1), height)
    amplitudes[main] = np.inf
    events, waveforms, around = _choose_channels(amplitudes, height, is_live, geometry)
    before, after = template_window(rate)
    sizes = np.abs(mean[around, peak - before : peak + after]).max(axis=1)
    is_extra = (sizes > _SHOWS_BY * least_error) & ~np.isin(around, waveforms)
    extra = around[is_extra][np.argsort(-sizes[is_extra], kind="stable")]
    channels = np.concatenate([waveforms, extra])[:_MOST_TEMPLATE_CHANNELS]
    return Location(
        spikes=shift_within_segments(spikes, lags[peak], segment_lengths(recording)),
        sign=sign,
        lag=int(lags[peak]),
        event_channels=events,
        num_strong_channels=int(np.sum(amplitudes[events] >= _STRONG_SHARE * height)),
        waveform_channels=waveforms,
        template_channels=channels,
        average=mean[channels],
        snr=abs(float(mean[main, peak])),
        is_lag_cut_short=bool(own_sizes.max() > _MUCH_LARGER * own_sizes[is_allowed].max()),
    )


def _without_slow_waves(average: np.ndarray, sampling_frequency: float) -> np.ndarray:
    """Field potentials that the spikes are locked to are not spikes."""
    from scipy.ndimage import uniform_filter1d

    return average - uniform_filter1d(average, ms_to_samples(_SLOW_MS, sampling_frequency) | 1, mode="nearest")


def _unshared_sizes(typical: np.ndarray, peak_sign: str) -> np.ndarray:
    """Return each sample's size on its largest channel, but less where all of many channels show it, as a stimulus."""
    signed = np.abs(typical) if peak_sign == "both" else _SIGNS[peak_sign] * typical
    sizes = signed.max(axis=0).clip(0)
    if len(typical) < _CHANNELS_BEYOND_A_SPIKE:
        return sizes
    unshared = sizes * (np.quantile(np.abs(typical), 0.25, axis=0) < _SHARED_FROM * sizes)
    return unshared if unshared.max() > _DISTURBS_FROM else sizes


def _choose_channels(
    amplitudes: np.ndarray, height: float, is_live: np.ndarray, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the channels of the events, those of the waveforms, and all on which the unit could show."""
    order = np.argsort(-amplitudes, kind="stable")
    order = order[is_live[order]]
    if geometry.locations is not None:
        distances = np.linalg.norm(geometry.locations[order] - geometry.locations[order[0]], axis=1)
        # Farther channels hold little of this unit, but tell it from its neighbours.
        nearest = np.argsort(distances, kind="stable")[:_MOST_CHANNELS]
        waveforms = order[nearest[distances[nearest] <= 2 * geometry.radius_um]]
        return order[distances <= geometry.radius_um], waveforms, order[distances <= _FARTHEST_SPIKE_UM]
    if geometry.groups is not None:
        members = order[geometry.groups[order] == geometry.groups[order[0]]]
        return members[:_MOST_CHANNELS], members[:_MOST_CHANNELS], members
    largest = order[:_MOST_CHANNELS]
    return largest[amplitudes[largest] >= _EVENT_SHARE * height], largest, order
