"""Firing rates that can be compared between recordings whose noise differs.

A detector's threshold is relative to the noise, so a noisier recording loses its small spikes. One amplitude for all
recordings is not enough, because noise also lifts small spikes over it. Each spike therefore counts with the
probability that it would have passed that amplitude in the electrode's noisiest recording::

    missing[r] = sqrt(max(noise) ** 2 - noise[r] ** 2)          the noise that recording r lacks
    min_amplitude = max(limit) + 3.5 * max(missing)
    spread[r] = sqrt(missing[r] ** 2 + max(missing) ** 2)
    count[r] = sum over its spikes of  Phi((|amplitude| - min_amplitude) / spread[r])

``Phi`` is the normal distribution function, and ``limit[r]`` is the amplitude at which detection sets in. The margin
of 3.5 standard deviations ensures that the spikes which a quiet recording has missed would hardly have counted.
The second term of the spread softens the criterion alike in all recordings, so that chance moves the counts less. The
margin and the spread vanish where the noise is equal, so that nearly all spikes then count.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from .._core.wording import list_ids
from .._signal.neighbours import find_larger, no_neighbours
from .._signal.sampling import ms_to_samples
from .._signal.times import pack_times
from ..plots.html import unit_name

_MIN_NOISE_CHANGE = 0.1  # A smaller change is not reported. Firing alone changes the noise level by several percent.
_LARGE_NOISE_CHANGE = 1.5  # From here on, the quieter recordings often lose most of their spikes.
_MAX_NOISE_RATIO = 2.0  # An electrode that is this far from its usual noise level is taken to be faulty.
_MARGIN = 3.5  # standard deviations of the missing noise
_FILTER_GAIN = 1.5  # The matched filter finds spikes whose amplitude is this many noise levels below its threshold.
_COLLISION_MS = 1.0  # The noise decides whether two peaks this close are told apart, so they count once.
_MAX_LISTED = 4  # The summary names the noise of so many recordings, and the overview that of all.
_COLUMNS = (
    "recording",
    "channel_id",
    "comparable_rate_hz",
    "rate_hz",
    "num_spikes",
    "searched_s",
    "min_amplitude",
    "noise_level",
    "unit",
    "noise_ratio",
    "num_compared",
    "not_compared",
)


def compare_rates(
    channels: pd.DataFrame, parameters: Mapping[str, Any], read_peaks: Callable[[str], np.ndarray]
) -> pd.DataFrame:
    """Return the table of ``rates.csv``, given `ExperimentResult.channels` and each recording's parameters.json.

    ``read_peaks(name)`` gives a recording's peaks. They are read one recording at a time.
    """
    recordings = channels.groupby("recording", sort=False)
    table = pd.concat([_describe_electrodes(rows, parameters[str(name)]) for name, rows in recordings])
    table["not_compared"] = _find_obstacles(table)

    compared = table[table["not_compared"].isna()]
    electrodes = compared.groupby("electrode")
    missing = np.sqrt(electrodes["noise_level"].transform("max") ** 2 - compared["noise_level"] ** 2)
    most_missing = missing.groupby(compared["electrode"]).transform("max")
    table["spread"] = np.hypot(missing, most_missing)
    table["num_compared"] = electrodes["electrode"].transform("size").astype("Int64")
    min_amplitudes = electrodes["limit"].transform("max") + _MARGIN * most_missing
    table["min_amplitude"] = min_amplitudes.where(table["num_compared"] > 1)
    # The reference is the first recording in which the electrode is compared, which is usually the baseline.
    first_levels = table["electrode"].map(electrodes["noise_level"].first())
    is_same_unit = table["unit"] == table["electrode"].map(electrodes["unit"].first())
    table["noise_ratio"] = (table["noise_level"] / first_levels).where(is_same_unit)

    for name, rows in table.groupby("recording", sort=False):
        sampling_frequency = parameters[str(name)]["recording"]["sampling_frequency"]
        counts = _count_comparable(read_peaks(str(name)), rows, sampling_frequency)
        table.loc[rows.index, "comparable_rate_hz"] = counts / rows["searched_s"]
    table["comparable_rate_hz"] = table["comparable_rate_hz"].mask(table["num_compared"].isin([1]), table["rate_hz"])
    table["comparable_rate_hz"] = table["comparable_rate_hz"].where(table["not_compared"].isna())
    return table[list(_COLUMNS)]


def _describe_electrodes(channels: pd.DataFrame, parameters: Mapping[str, Any]) -> pd.DataFrame:
    """Return one recording's channels with their noise levels and detection limits in physical units."""
    table = channels.assign(electrode=channels["channel_id"].astype(str), unit=unit_name(""))
    for column in channels.filter(like="noise_level_"):
        has_unit = channels[column].notna()
        table.loc[has_unit, "unit"] = str(column).removeprefix("noise_level_")
        table.loc[has_unit, "noise_level"] = channels[column]
    table["gain"] = table["noise_level"] / channels["noise_level"]

    if "threshold" in channels:
        table["limit"] = table["gain"] * channels["threshold"]
    else:
        table["limit"] = (parameters["detect_threshold"] - _FILTER_GAIN) * table["noise_level"]
    return table


def _find_obstacles(table: pd.DataFrame) -> pd.Series:
    """Return why each row cannot be compared with the electrode's other recordings, or None if it can."""
    obstacles = pd.Series(None, index=table.index, dtype=object)
    obstacles[~(table["searched_s"] > 0) | ~(table["noise_level"] > 0)] = "flat or left out"

    live = table[obstacles.isna()]
    usual_units = live.groupby("electrode")["unit"].transform(lambda units: units.value_counts().idxmax())
    obstacles[live.index[live["unit"] != usual_units]] = "in another unit"

    live = table[obstacles.isna()]
    # The median of two logarithms lies midway, so two recordings may differ by the square of the ratio.
    logarithms = np.log(live["noise_level"])
    ratios = np.exp(logarithms - logarithms.groupby(live["electrode"]).transform("median"))
    obstacles[live.index[ratios > _MAX_NOISE_RATIO]] = "far noisier than usual"
    obstacles[live.index[ratios < 1 / _MAX_NOISE_RATIO]] = "far quieter than usual"
    return obstacles


def _count_comparable(peaks: np.ndarray, electrodes: pd.DataFrame, sampling_frequency: float) -> np.ndarray:
    """Return the expected number of each electrode's spikes that would pass its ``min_amplitude`` in the most noise."""
    times = pack_times(peaks["segment_index"], peaks["sample_index"])
    collision = ms_to_samples(_COLLISION_MS, sampling_frequency) + 1
    channels, amplitudes = peaks["channel_index"].copy(), np.abs(peaks["amplitude"])
    # Only a peak that stays removes others. Otherwise a dense run of peaks would count once for each maximum of its
    # amplitudes, and noise adds such maxima.
    while True:
        larger = find_larger(times, channels, amplitudes, no_neighbours(len(electrodes)), collision)
        is_kept = (larger < 0) | (larger[larger] >= 0)
        if is_kept.all():
            break
        times, channels, amplitudes = times[is_kept], channels[is_kept], amplitudes[is_kept]

    gains, min_amplitudes, spreads = electrodes[["gain", "min_amplitude", "spread"]].to_numpy(float).T
    excess = amplitudes * gains[channels] - min_amplitudes[channels]
    # With equal noise there is no spread, and the probability is 0 or 1.
    probabilities = ndtr(excess / np.maximum(spreads, 1e-9 * min_amplitudes)[channels])
    return np.bincount(channels, probabilities, len(electrodes))


def mean_rates(rates: pd.DataFrame) -> pd.Series:
    """Return each recording's mean comparable rate, over the electrodes that all recordings of its set can compare.

    A set holds the recordings that share electrodes. One in which most electrodes cannot be compared gets no mean, so
    that it does not take them from the others. Electrodes that work in no recording do not count for that.
    """
    rates = rates.assign(electrode=rates["channel_id"].astype(str), works=rates["not_compared"].isna())
    rates = rates[rates.groupby("electrode")["works"].transform("any")]
    rates = rates[rates.groupby("recording")["works"].transform("mean") >= 0.5]
    by_electrode = rates.pivot(index="recording", columns="electrode", values="comparable_rate_hz")
    has_rate = by_electrode.notna().to_numpy(dtype=float)
    _, sets = connected_components(has_rate @ has_rate.T)
    means = pd.Series(np.nan, index=by_electrode.index)
    for _, members in by_electrode.groupby(sets):
        means[members.index] = members.dropna(axis="columns").mean(axis="columns")
    return means.dropna()


def noise_changes(rates: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of working electrodes whose noise differs clearly from that in their first recording."""
    return rates[(rates["noise_ratio"] > 0) & ((rates["noise_ratio"] - 1).abs() >= _MIN_NOISE_CHANGE)]


def describe_comparison(rates: pd.DataFrame) -> dict[str, str]:
    """Say how many of the spikes count, which electrodes changed their noise, and which recordings stand alone."""
    facts = {}
    compared = rates[rates["min_amplitude"].notna()]
    if len(compared):
        totals = compared.groupby("recording")[["comparable_rate_hz", "rate_hz"]].sum()
        shares = (totals["comparable_rate_hz"] / totals["rate_hz"]).fillna(1)
        facts["counted"] = f"the {_as_range(shares, '.0%')} of each recording's spikes that all would show"
        facts["noise"] = f"changed by under {_MIN_NOISE_CHANGE:.0%} on every electrode"
    changes = [
        f"{name} has {_as_range(rows['noise_ratio'] - 1, '+.0%')} on electrodes {list_ids(rows['channel_id'], 8)}"
        for name, rows in noise_changes(rates).groupby("recording", sort=False)
    ]
    if changes:
        more = f"; and so on in {len(changes) - _MAX_LISTED} more" if len(changes) > _MAX_LISTED else ""
        facts["noise"] = "; ".join(changes[:_MAX_LISTED]) + more
    if len(compared) and (compared["unit"] == unit_name("")).any():
        facts["gains"] = "not stated by the files, and taken to be equal"
    is_alone = rates.groupby("recording", sort=False)["num_compared"].max().isin([1])
    if len(is_alone) > 1 and is_alone.any():
        facts["not compared"] = f"{list_ids(is_alone.index[is_alone])}, with no working electrode's id in common"
    if len(without_mean := is_alone.index.difference(mean_rates(rates).index, sort=False)):
        facts["no mean rate"] = f"{list_ids(without_mean)}, with too few working electrodes that all recordings share"
    return facts


def find_rate_concerns(rates: pd.DataFrame) -> list[str]:
    """Name the recordings that cannot be compared on some electrodes, and those that cost the others many spikes."""
    concerns = []
    # The detector has already named an electrode that is flat in all recordings.
    is_dead = (rates["not_compared"] == "flat or left out").groupby(rates["channel_id"].astype(str)).transform("all")
    for (name, obstacle), rows in rates[~is_dead].groupby(["recording", "not_compared"], sort=False):
        concerns.append(
            f"{name} has no comparable rate on electrodes {list_ids(rows['channel_id'])}, which are {obstacle}. "
            "Check their traces and gains."
        )
    compared = rates[rates["not_compared"].isna()]
    levels = compared.groupby(compared["channel_id"].astype(str))["noise_level"]
    noisiest = compared.assign(ratio=levels.transform("max") / levels.transform("min")).loc[levels.idxmax()]
    for name, rows in noisiest[noisiest["ratio"] > _LARGE_NOISE_CHANGE].sort_index().groupby("recording", sort=False):
        concerns.append(
            f"{name} is up to {rows['ratio'].max():.2g} times as noisy as other recordings on electrodes "
            f"{list_ids(rows['channel_id'])}, so all comparable rates there count only large spikes. To count "
            "more, detect the other recordings without it."
        )
    return concerns


def _as_range(values: pd.Series, number_format: str) -> str:
    lowest, highest = format(values.min(), number_format), format(values.max(), number_format)
    return lowest if lowest == highest else f"{lowest} to {highest}"
