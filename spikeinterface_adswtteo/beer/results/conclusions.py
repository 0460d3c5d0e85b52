"""Putting a contest into words, for a command's summary, for the report and for a paper."""

from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from ... import __version__
from ..._core.wording import count, option
from ..trains import LOST_UNIT_ERROR
from .ranking import SIGNIFICANCE, Contest

_FLOOR_TOLERANCE = 0.005
_ADVISED_FACTOR = 4  # Four times as many units halve the intervals.


def state_conclusion(contest: Contest) -> str:
    """Say which sorter is best, if any is, and how much is left to gain. Without sorters, say what the data allow."""
    if contest.failures and not contest.tables:
        return "No sorter gave a result, so there is nothing to rank."
    if contest.units["error"].isna().all():
        return "No true unit can be judged."
    if not contest.tables:
        errors = contest.units[["error", "floor_error"]].clip(upper=LOST_UNIT_ERROR)
        beer_error, floor_error = errors.mean()
        floor = "" if np.isnan(floor_error) else f", and the floor is {floor_error:.1%}"
        return f"The mean BEER of {count(errors['error'].count(), 'true unit')} is {beer_error:.1%}{floor}."

    ranking = contest.ranking
    name, best = ranking.index[0], ranking.iloc[0]
    # Files of release 0.1 have no floor.
    reference, column = ("BEER", "beer_error") if np.isnan(best["floor_error"]) else ("the floor", "floor_error")
    gap = 100 * (best["mean_error"] - best[column])
    distance = f"{abs(gap):.1f} percentage points {'above' if gap >= 0 else 'below'} {reference} ({best[column]:.1%})"
    error = f"a mean error of {best['mean_error']:.1%}, which is {distance}"
    leaders = list(ranking.index[(ranking["rank"] == 1) & (ranking["p_value"] >= SIGNIFICANCE)])
    if len(ranking) == 1:
        return f"The sorter {name} has {error}."
    if len(leaders) == 1:
        return f"The best of the {len(ranking)} sorters is {name}, with {error}."
    advice = "add known units with adswtteo benchmark --repeats 4"
    if contest.is_benchmark:
        advice = f"run again with {option('repeats', _ADVISED_FACTOR * len(contest.repeats))}"
    elif contest.is_hybrid:
        advice = "judge more units, as adswtteo benchmark --repeats does"
    return (
        f"There is no clear winner, because {count(int(best['num_units']), 'true unit')} cannot tell {_list(leaders)} "
        f"apart; to find out, {advice}. The sorter {name} has {error}."
    )


def list_cautions(contest: Contest) -> list[str]:
    """Return a sentence for each reason not to take the ranking at face value."""
    ranking, cautions = contest.ranking, []
    if ranking.empty or not ranking["num_units"].any():
        return []
    if ranking["num_not_found"].eq(ranking["num_units"]).all():
        cautions.append(
            "No sorter found any true unit. Check the sorters' parameters, above all the sign of the peaks."
        )
    below_floor = []
    for name, table in contest.tables.items():
        num_below = int((table["one_to_one_error"] < table["floor_error"] - _FLOOR_TOLERANCE).sum())
        if num_below:
            below_floor.append(f"{name} on {num_below} of {count(len(table), 'unit')}")
    if below_floor:
        cautions.append(
            f"The error is more than half a point below the floor for {_list(below_floor)}. The floor is only an "
            "estimate, from a limited number of spikes."
        )
    return cautions


def describe_beer(contest: Contest) -> dict[str, str]:
    """Return labelled lines on BEER, the floor and the truth, for a command's summary and for the report."""
    if not contest.repeats:
        return {}
    summary, juxta = contest.units, contest.repeats[0].beer._juxta or {}
    judged = summary[summary["error"].notna()]
    rows = {"BEER": "no unit can be judged"}
    for label, errors in (("BEER", judged["error"]), ("floor", judged["floor_error"].dropna())):
        if len(errors):
            spread = f", from {errors.min():.1%} to {errors.max():.1%}"
            rows[label] = f"median {errors.median():.1%}{spread}" if len(errors) > 1 else f"{errors.iloc[0]:.1%}"
    if len(judged) == 1:
        low, high, lag_ms = judged.iloc[0][["error_low", "error_high", "lag_ms"]]
        rows["BEER"] += f" (95% interval {low:.1%} to {high:.1%}), at a lag of {lag_ms:.2f} ms"
    if "floor" in rows and judged["floor_is_beer"].any():
        rows["floor"] += f"; it is only BEER's own value for {judged['floor_is_beer'].sum()} of {len(judged)}"
        rows["floor"] += " units" if len(judged) > 1 else " unit"
    if (summary["status"] != "ok").any():
        rows["units"] = ", ".join(f"{number} {status}" for status, number in summary["status"].value_counts().items())
    if "freq_min" in juxta:
        rows["juxta spikes"] = (
            f"{juxta['peak_sign']}, beyond {juxta['detect_threshold']:.1f} noise levels "
            f"above {juxta['freq_min']:g} Hz, dead time {juxta['exclude_sweep_ms']:.2g} ms"
        )
        if juxta["has_plateau"] is False:
            rows["juxta spikes"] += ". Their number depends strongly on the threshold, so the truth is uncertain"
    return rows


def describe_sorters(contest: Contest) -> dict[str, str]:
    """Return a labelled line for each sorter, the best first and those that failed last."""
    rows = {}
    for name, row in contest.ranking.to_dict("index").items():
        parts = [f"rank {row['rank']}"]
        if row["num_units"]:
            parts.append(f"mean error {row['mean_error']:.1%} ({row['error_low']:.1%} to {row['error_high']:.1%})")
        parts.append(f"{row['num_well_sorted']} of {count(row['num_units'], 'unit')} sorted well")
        parts += [f"{row[f'num_{kind}_units']} {kind}" for kind in ("duplicated", "merged") if row[f"num_{kind}_units"]]
        if pd.notna(row["unsorted_share"]):
            parts.append(f"{row['unsorted_share']:.0%} of the clear spikes unsorted")
        if contest.sorter_info[name].get("good_only"):
            parts.append("only its good units judged")
        if pd.notna(row["run_time_s"]):
            parts.append(f"ran in {format_duration(row['run_time_s'])}")
        rows[f"sorter {name}"] = ", ".join(parts)
    return rows | {f"sorter {name}": f"failed: {reason}" for name, reason in contest.failures.items()}


def describe_methods(contest: Contest) -> str:
    """Return a paragraph for the methods section of a paper. It is empty if only a study's table is known."""
    if not contest.repeats:
        return ""
    units, beer = contest.units, contest.repeats[0].beer
    duration_s = sum(beer._num_samples) / beer.sampling_frequency
    data = f"{duration_s:,.0f} s of a recording sampled at {beer.sampling_frequency / 1000:.4g} kHz"
    truth = count(len(units), "unit")
    if units["snr"].count() > 1:
        truth += f" (peaks of {units['snr'].min():.1f} to {units['snr'].max():.1f} noise levels)"
    sentences = [f"The ground truth was {truth} in {data}."]
    if contest.is_hybrid:
        hybrids = count(len(contest.repeats), "hybrid recording")
        sentences = [f"We added {truth} with known spike times to {data}, in {hybrids}."]
    if contest.motions:
        sentences.append("The added units moved along the probe with the motion of the tissue.")
    sentences.append(
        "A unit's error is the mean of its miss rate and its false-discovery rate (Yger et al., 2018), with spikes "
        f"matched within {beer.params['tolerance_ms']:g} ms after removing a constant lag. As references we "
        "estimated, with cross-validation, the best ellipsoidal error rate (BEER; Harris et al., 2000) and the error "
        "that remains without a detection threshold and with overlapping spikes subtracted (the floor)."
    )
    if contest.tables:
        sorters = [_name_with_version(name, info) for name, info in contest.sorter_info.items()]
        sentences.append(
            f"We judged {_list(sorters)}. Sorted and true units were matched one to one by the Hungarian method, a "
            "spike that m sorted units reported counted as 1/m correct in the precision, and errors were capped at "
            "50%, the error of a lost unit. Sorted units that matched no true unit were not scored. We report mean "
            "errors over the true units, with 95% t intervals whose lower and upper ends include one more perfect and "
            "one more lost unit."
        )
    if len(contest.tables) > 1:
        sentences.append(
            "Sorters were compared by two-sided paired t-tests over the true units, with the Benjamini-Hochberg "
            "correction for the number of pairs, except that a sorter that beat all others needed no correction. "
            f"Sorters shared a rank unless p < {SIGNIFICANCE:g}."
        )
    if contest.tables and len(contest.repeats) > 1:
        sentences.append("Variances were multiplied by the design effect of the units' grouping into hybrids.")
    software = f"spikeinterface-adswtteo {__version__} and SpikeInterface {version('spikeinterface')}"
    return " ".join([*sentences, f"The analysis used {software}."])


def _name_with_version(label: str, info: dict[str, Any]) -> str:
    details = []
    if info.get("sorter_name") not in (None, label):
        details.append(info["sorter_name"])
    if info.get("version"):
        details.append(f"version {info['version']}")
    if info.get("good_only"):
        details.append("only the units labelled good")
    return f"{label} ({', '.join(details)})" if details else label


def _list(names: list[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def format_duration(duration_s: float) -> str:
    return f"{duration_s:.1f} s" if duration_s < 120 else f"{duration_s / 60:,.1f} min"
