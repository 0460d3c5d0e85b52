"""Spike by spike: which ones overlap another, and who accepted each."""

from typing import TYPE_CHECKING

import numpy as np

from ..._core.units import ms_to_samples
from ..kernels import match_events
from ..model.error_rates import Decisions
from ..packed_times import is_near, shift_within_segments, unpack_times
from ..truth import tolerance_in_samples
from .record import Contents, UnitRecord

if TYPE_CHECKING:
    import pandas as pd


def find_overlaps(contents: Contents, unit: UnitRecord, false_times: np.ndarray | None = None) -> np.ndarray:
    """Return for each true spike, or else each false event, whether a known spike lies within a waveform's length."""
    reach = ms_to_samples(contents.params["ms_before"] + contents.params["ms_after"], contents.sampling_frequency)
    own = shift_within_segments(unit.spikes, unit.lag, contents.num_samples)
    times, num_itself = (own, 1) if false_times is None else (false_times, 0)
    neighbours = [contents.known_trains[index] for index in unit.details.neighbours] if unit.details else []
    num_own = own.searchsorted(times + reach, side="right") - own.searchsorted(times - reach)
    # A false event is often a neighbour's spike itself, which takes a second one to overlap.
    tolerance = tolerance_in_samples(contents.params["tolerance_ms"], contents.sampling_frequency)
    num_near, is_known = num_own - num_itself, np.zeros(len(times), dtype=bool)
    for train in neighbours:
        num_near += train.searchsorted(times + reach, side="right") - train.searchsorted(times - reach)
        is_known |= false_times is not None and is_near(times, train, tolerance)
    return num_near > is_known


def split_miss_rate(is_accepted: np.ndarray, overlaps: np.ndarray) -> list[float]:
    """Return the miss rates of the isolated and of the overlapping spikes, NaN where there are none."""
    return [float(np.mean(~is_accepted[kind])) if kind.any() else np.nan for kind in (~overlaps, overlaps)]


def spike_table(contents: Contents, unit: UnitRecord, sorter: Decisions | None = None) -> "pd.DataFrame":
    """A row for each true spike, and for each false event that anyone accepted."""
    import pandas as pd

    details, num_spikes = unit.details, len(unit.spikes)
    judges = {"beer": details.beer if details else None, "floor": details.floor if details else None} | (
        {"sorter": sorter} if sorter else {}
    )
    tolerance = tolerance_in_samples(contents.params["tolerance_ms"], contents.sampling_frequency)
    false_times, rows_of = unit.spikes[:0], {}
    for name, verdicts in judges.items():
        if verdicts is not None:  # false events of two judges that lie together are one row
            order = np.argsort(false_times, kind="stable")
            rows = np.append(order, -1)[match_events(false_times[order], verdicts.false_times, tolerance)]
            is_new = rows < 0
            rows[is_new] = len(false_times) + np.arange(is_new.sum())
            false_times, rows_of[name] = np.append(false_times, verdicts.false_times[is_new]), rows

    def column(of_spikes: np.ndarray | None, of_false: np.ndarray) -> "pd.api.extensions.ExtensionArray":
        unknown = np.full(num_spikes + len(false_times), np.nan)
        return pd.array(unknown if of_spikes is None else np.append(of_spikes, of_false), dtype="boolean")

    accepts = {name: np.isin(np.arange(len(false_times)), rows_of.get(name, [])) for name in judges}
    # False events go on the clock of the given times, but not before their segment's start.
    times = np.append(unit.spikes, np.maximum(false_times - unit.lag, false_times - unpack_times(false_times)[1]))
    segments, samples = unpack_times(times)
    table = {
        "segment_index": segments,
        "sample_index": samples,
        "time_s": samples / contents.sampling_frequency,
        "is_true": np.arange(len(times)) < num_spikes,
        "detected": column(details.beer.is_detected if details else None, np.where(accepts["beer"], 1.0, np.nan)),
        **{f"{name}_accepted": column(one.is_accepted if one else None, accepts[name]) for name, one in judges.items()},
        "overlaps": column(
            find_overlaps(contents, unit) if details else None, find_overlaps(contents, unit, false_times)
        ),
    }
    return pd.DataFrame(table).iloc[np.argsort(times, kind="stable")].reset_index(drop=True)
