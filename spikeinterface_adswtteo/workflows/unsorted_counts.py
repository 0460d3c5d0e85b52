"""Counting, for a report, the clear spikes that each sorter has left unsorted on each channel."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording

from .._core.wording import AdswtteoWarning
from .._signal.times import is_in_ranges, pack_times
from ..beer.results.comparison import BeerComparison
from ..beer.unsorted import DetectedSpikes


def count_unsorted(
    recording: BaseRecording, comparisons: Mapping[str, BeerComparison], job_kwargs: dict[str, Any]
) -> pd.DataFrame:
    """Return a row for each sorter and channel. The table is empty if the detector refuses the recording."""
    if not comparisons:
        return pd.DataFrame()
    try:
        # BEER has already given the warnings on these traces.
        with warnings.catch_warnings(action="ignore", category=AdswtteoWarning):
            spikes = DetectedSpikes(recording, job_kwargs)
    except ValueError as error:
        warnings.warn(f"The unsorted spikes cannot be counted. {error}", AdswtteoWarning, stacklevel=1)
        return pd.DataFrame()

    # Where the truth does not cover the recording, the sortings need not cover it either.
    unlabelled = next(iter(comparisons.values())).beer._unlabelled

    def by_channel(peaks: np.ndarray) -> np.ndarray:
        is_judged = ~is_in_ranges(pack_times(peaks["segment_index"], peaks["sample_index"]), unlabelled)
        return np.bincount(peaks["channel_index"][is_judged], minlength=recording.get_num_channels())

    channels = pd.DataFrame({"channel_id": recording.channel_ids, "num_clear_spikes": by_channel(spikes.clear_peaks)})
    tables = {
        name: channels.assign(num_unsorted_spikes=by_channel(spikes.find_unsorted(comparison._given_trains)))
        for name, comparison in comparisons.items()
    }
    return pd.concat(tables, names=["sorter"]).droplevel(-1).reset_index()


def unsorted_shares(counts: pd.DataFrame) -> dict[str, float]:
    """Return each sorter's unsorted share of the clear spikes, over all channels and repeats."""
    if counts.empty:
        return {}
    totals = counts.groupby("sorter")[["num_clear_spikes", "num_unsorted_spikes"]].sum()
    return (totals["num_unsorted_spikes"] / totals["num_clear_spikes"]).dropna().to_dict()
