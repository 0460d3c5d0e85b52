"""Results for single spikes: which ones overlap another spike, and which methods accepted them."""

from typing import TYPE_CHECKING

import numpy as np

from ..._core.units import ms_to_samples
from ..kernels import match_events
from ..model.error_rates import Decisions
from ..packed_times import count_near, is_near, shift_within_segments, unpack_times
from ..truth import tolerance_in_samples
from .record import Contents, UnitRecord

if TYPE_CHECKING:
    import pandas as pd


def find_overlaps(contents: Contents, unit: UnitRecord, false_times: np.ndarray | None = None) -> np.ndarray:
    """Return whether another known spike lies within a waveform's length of each true spike, or of ``false_times``."""
    params, sampling_frequency = contents.params, contents.sampling_frequency
    waveform_size = ms_to_samples(params["ms_before"] + params["ms_after"], sampling_frequency)
    own_spikes = shift_within_segments(unit.spikes, unit.lag, contents.num_samples)
    neighbours = [contents.known_trains[index] for index in unit.details.neighbours] if unit.details else []
    times = own_spikes if false_times is None else false_times
    num_near = sum(count_near(times, train, waveform_size) for train in [own_spikes, *neighbours])

    # An event does not overlap itself. A true spike is always a known spike, and a false event is often a neighbour's.
    is_known = np.full(len(times), false_times is None)
    for train in neighbours:
        is_known |= is_near(times, train, tolerance_in_samples(params["tolerance_ms"], sampling_frequency))
    return np.asarray(num_near > is_known)


def split_miss_rate(is_accepted: np.ndarray, overlaps: np.ndarray) -> list[float]:
    """Return the miss rates of the isolated and of the overlapping spikes, NaN where there are none."""
    return [float(np.mean(~is_accepted[kind])) if kind.any() else np.nan for kind in (~overlaps, overlaps)]


def spike_table(contents: Contents, unit: UnitRecord, sorter: Decisions | None = None) -> "pd.DataFrame":
    """Return a row for each true spike, and for each false event that BEER, the floor or the sorter accepted."""
    import pandas as pd

    details, num_spikes = unit.details, len(unit.spikes)
    methods = {"beer": details.beer if details else None, "floor": details.floor if details else None}
    methods |= {"sorter": sorter} if sorter else {}
    tolerance = tolerance_in_samples(contents.params["tolerance_ms"], contents.sampling_frequency)
    false_times, accepts_false = _unite_false_events(methods, tolerance)

    def column(of_spikes: np.ndarray | None, of_false: np.ndarray) -> "pd.api.extensions.ExtensionArray":
        unknown = np.full(num_spikes + len(false_times), np.nan)
        return pd.array(unknown if of_spikes is None else np.append(of_spikes, of_false), dtype="boolean")

    # The lag is taken off the false events, so that their times can be compared with the given times.
    times = np.append(unit.spikes, np.maximum(false_times - unit.lag, false_times - unpack_times(false_times)[1]))
    segments, samples = unpack_times(times)
    table = {
        "segment_index": segments,
        "sample_index": samples,
        "time_s": samples / contents.sampling_frequency,
        "is_true": np.arange(len(times)) < num_spikes,
        "detected": column(details.beer.is_detected if details else None, np.where(accepts_false["beer"], 1.0, np.nan)),
    }
    for name, decisions in methods.items():
        table[f"{name}_accepted"] = column(decisions.is_accepted if decisions else None, accepts_false[name])
    spike_overlaps = find_overlaps(contents, unit) if details else None
    table["overlaps"] = column(spike_overlaps, find_overlaps(contents, unit, false_times))
    return pd.DataFrame(table).iloc[np.argsort(times, kind="stable")].reset_index(drop=True)


def _unite_false_events(
    methods: dict[str, Decisions | None], tolerance: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the times of all false events, and each method's mask of them. Events that coincide count as one."""
    times, indices_by_method = np.zeros(0, dtype=np.int64), {}
    for name, decisions in methods.items():
        if decisions is not None:
            order = np.argsort(times, kind="stable")
            indices = np.append(order, -1)[match_events(times[order], decisions.false_times, tolerance)]
            is_new = indices < 0
            indices[is_new] = len(times) + np.arange(is_new.sum())
            times, indices_by_method[name] = np.append(times, decisions.false_times[is_new]), indices
    return times, {name: np.isin(np.arange(len(times)), indices_by_method.get(name, [])) for name in methods}
