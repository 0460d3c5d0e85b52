"""Step 1 for all the true units of a Recording, with warnings where the true times do not fit it."""

import warnings
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_number
from .._core.units import list_ids, ms_to_samples
from .averages import spike_triggered_averages
from .locate import Geometry, Location, locate
from .model.cross_validation import FEWEST_SPIKES
from .traces import Reader
from .truth import Trains

_DEFAULT_RADIUS_UM = 50.0
_AVERAGE_BEYOND_LAG_MS = 2.0


def read_geometry(recording: BaseRecording, radius_um: float | None) -> Geometry:
    locations = None
    if recording.has_channel_location():
        locations = recording.get_channel_locations(axes="xyz" if recording.has_3d_probe() else "xy")
        if not np.isfinite(locations).all():
            raise ValueError("The probe gives some channels no location. Attach one that covers them all, or none.")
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
) -> dict[Any, tuple[Location, np.ndarray]]:
    """Return the location and the average, on its waveform channels, of each unit that shows in the traces."""
    sampling_frequency = reader.recording.sampling_frequency
    max_lag = ms_to_samples(params["max_lag_ms"], sampling_frequency)
    beyond_ms = max(_AVERAGE_BEYOND_LAG_MS, params["ms_before"], params["ms_after"])
    reach = max_lag + ms_to_samples(beyond_ms, sampling_frequency) + 1
    averages = spike_triggered_averages(reader, list(trains.values()), reach, job_kwargs)
    located = {}
    for (unit_id, spikes), average in zip(trains.items(), averages, strict=True):
        location = locate(average, len(spikes), max_lag, peak_sign, geometry, sampling_frequency)
        if location is not None:
            located[unit_id] = location, average[:, location.waveform_channels]

    judged = [unit_id for unit_id, spikes in trains.items() if len(spikes) >= FEWEST_SPIKES]
    if judged and not any(unit_id in located for unit_id in judged):
        doubt = (
            "No true unit shows in the traces at its spike times. Check that the times are sample indices of this "
            f"recording, on the stated sampling rate, and within max_lag_ms={params['max_lag_ms']:g} of the peaks."
        )
        if not is_rate_stated:
            raise ValueError(f"{doubt} To state their rate, give them as a Sorting.")
        warnings.warn(doubt, stacklevel=3)
    cut_short = [unit_id for unit_id in judged if unit_id in located and located[unit_id][0].is_lag_cut_short]
    if cut_short:
        warnings.warn(
            f"The average of true units {list_ids(cut_short)} peaks more than max_lag_ms={params['max_lag_ms']:g} "
            "from the given times, so their lag is probably wrong. Raise max_lag_ms.",
            stacklevel=3,
        )
    return located
