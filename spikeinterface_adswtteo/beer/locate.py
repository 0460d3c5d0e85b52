"""Step 1: each unit's main channel, sign, lag and neighbourhood, from its spike-triggered average."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_number
from .._core.units import list_ids, ms_to_samples
from .._signal.neighbours import get_locations_um
from .averages import MOST_SPIKES_AVERAGED, spike_triggered_averages
from .model.cross_validation import FEWEST_SPIKES
from .traces import Reader
from .truth import Trains

_DEFAULT_RADIUS_UM = 50.0
_AVERAGE_BEYOND_LAG_MS = 2.0
_SLOW_MS = 3.0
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

    sign: int
    lag: int  # samples from the given time to the extracellular peak
    event_channels: np.ndarray  # by falling amplitude
    num_strong_channels: int  # how many of those, from the first, carry a good share of the spike
    waveform_channels: np.ndarray
    snr: float
    average: np.ndarray  # (samples, waveform channels) in noise levels, centred on the given times
    is_lag_cut_short: bool  # the average is larger beyond the range searched


def read_geometry(recording: BaseRecording, radius_um: float | None) -> Geometry:
    locations = get_locations_um(recording) if recording.has_channel_location() else None
    if locations is None and radius_um is not None:
        raise ValueError("radius_um needs channel locations. Attach a probe with set_probe, or leave radius_um out.")
    groups = recording.get_property("group")
    radius_um = _DEFAULT_RADIUS_UM if radius_um is None else check_number("radius_um", radius_um, at_least=0)
    # One group for all is what readers say when they know nothing.
    return Geometry(locations, groups if groups is not None and len(set(groups.tolist())) > 1 else None, radius_um)


def locate_units(
    reader: Reader,
    trains: Trains,
    is_rate_stated: bool,
    peak_sign: str,
    geometry: Geometry,
    params: dict[str, Any],
    job_kwargs: dict[str, Any],
) -> dict[Any, Location]:
    """Return the location of each unit that shows in the traces."""
    sampling_frequency = reader.recording.sampling_frequency
    max_lag = ms_to_samples(params["max_lag_ms"], sampling_frequency)
    beyond_ms = max(_AVERAGE_BEYOND_LAG_MS, params["ms_before"], params["ms_after"])
    reach = max_lag + ms_to_samples(beyond_ms, sampling_frequency) + 1
    averages = spike_triggered_averages(reader, list(trains.values()), reach, job_kwargs)
    located = {}
    for (unit_id, spikes), average in zip(trains.items(), averages, strict=True):
        location = locate(average, len(spikes), max_lag, peak_sign, geometry, sampling_frequency)
        if location is not None:
            located[unit_id] = location

    judged = [unit_id for unit_id, spikes in trains.items() if len(spikes) >= FEWEST_SPIKES]
    if judged and not any(unit_id in located for unit_id in judged):
        doubt = (
            "No true unit shows in the traces at its spike times. Check that the times are sample indices of this "
            f"recording, on the stated sampling rate, and within max_lag_ms={params['max_lag_ms']:g} of the peaks."
        )
        if not is_rate_stated:
            raise ValueError(f"{doubt} To state their rate, give them as a Sorting.")
        warnings.warn(doubt, stacklevel=3)
    cut_short = [unit_id for unit_id in judged if unit_id in located and located[unit_id].is_lag_cut_short]
    if cut_short:
        warnings.warn(
            f"The average of true units {list_ids(cut_short)} peaks more than max_lag_ms={params['max_lag_ms']:g} "
            "from the given times, so their lag is probably wrong. Raise max_lag_ms.",
            stacklevel=3,
        )
    return located


def locate(
    average: np.ndarray, num_spikes: int, max_lag: int, peak_sign: str, geometry: Geometry, sampling_frequency: float
) -> Location | None:
    """Locate a unit from its average in noise levels, centred on the given times. None if nothing stands out."""
    from scipy.ndimage import uniform_filter1d

    # Field potentials that the spikes are locked to are not spikes.
    fast = average - uniform_filter1d(average, ms_to_samples(_SLOW_MS, sampling_frequency) | 1, axis=0, mode="nearest")
    centre = len(average) // 2
    searched = fast[centre - max_lag : centre + max_lag + 1]
    is_peak_larger = searched.max() > -_PEAK_OVER_TROUGH * searched.min()
    sign = {"neg": -1, "pos": 1}.get(peak_sign, 1 if is_peak_larger else -1)
    row, main = np.unravel_index(np.argmax(sign * searched), searched.shape)
    height = sign * searched[row, main]

    # Other cells' spikes add to the noise of the average, and show in its own quiet part.
    spread = np.quantile(np.abs(fast[:, main]), 0.25) / 0.3186
    standard_error = max(1 / np.sqrt(np.clip(num_spikes, 1, MOST_SPIKES_AVERAGED)), min(spread, 0.5))
    if height < _STANDS_OUT_BY * standard_error:
        return None

    lag = int(row) - max_lag
    reach = ms_to_samples(0.3, sampling_frequency)
    around = sign * fast[max(centre + lag - reach, 0) : centre + lag + reach + 1]
    amplitudes = np.minimum(around.max(axis=0), height)
    amplitudes[main] = np.inf
    events, waveforms = _neighbours(amplitudes, height, np.ptp(average, axis=0) > 0, geometry)
    snr = abs(float(average[centre + lag, main]))
    num_strong = int(np.sum(amplitudes[events] >= _STRONG_SHARE * height))
    highest = (np.abs(fast) if peak_sign == "both" else sign * fast).max()
    return Location(
        sign,
        lag,
        events,
        num_strong,
        waveforms,
        snr,
        average[:, waveforms],
        is_lag_cut_short=bool(highest > 1.5 * height),
    )


def _neighbours(
    amplitudes: np.ndarray, height: float, is_live: np.ndarray, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-amplitudes, kind="stable")
    order = order[is_live[order]]
    main = order[0]
    if geometry.locations is not None:
        distances = np.linalg.norm(geometry.locations[order] - geometry.locations[main], axis=1)
        # Farther channels hold little of this unit, but tell it from its neighbours.
        nearest = np.argsort(distances, kind="stable")[:_MOST_CHANNELS]
        return order[distances <= geometry.radius_um], order[nearest[distances[nearest] <= 2 * geometry.radius_um]]
    if geometry.groups is not None:
        members = order[geometry.groups[order] == geometry.groups[main]][:_MOST_CHANNELS]
        return members, members
    largest = order[:_MOST_CHANNELS]
    return largest[amplitudes[largest] >= _EVENT_SHARE * height], largest
