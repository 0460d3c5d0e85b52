"""A run in words, for the report and for the command's summary."""

import numpy as np

from ..._core.wording import count
from ...detection.matched.learning import MatchedFilter
from ...detection.review.overcount import RADII_UM, find_overcount
from ...detection.run import Detection
from ...preprocessing.shared_noise import advise_reference

_THRESHOLD_SOURCES = {
    "given": "",
    "knee": ", chosen from the data",
    "fallback": ", since the scores show no better one",
}


def learned_filter(detection: Detection) -> MatchedFilter | None:
    return getattr(detection.detector, "matched_filter", None)


def describe_results(detection: Detection, channels: dict[str, np.ndarray]) -> dict[str, str]:
    facts = {}
    if detection.detector is not None:
        source = matched_filter.threshold_source if (matched_filter := learned_filter(detection)) else "given"
        unit = "on the score" if matched_filter else "noise levels"
        facts["threshold"] = f"{detection.detector.detect_threshold:.3g} {unit}{_THRESHOLD_SOURCES[source]}"
    rates_hz = channels["rate_hz"]
    facts["spikes/s"] = f"{rates_hz.mean():.1f} per channel ({rates_hz.min():.1f} to {rates_hz.max():.1f})"
    if len(detection.left_out):
        stretches = count(len(detection.left_out), "stretch", "stretches")
        facts["left out"] = f"{channels['left_out_s'].mean():.3g} s per channel, in {stretches}"
    return facts


def advise(detection: Detection, noise_levels: np.ndarray) -> list[str]:
    """What the user should know before trusting the count, and the options that mend it."""
    recording, peaks, advice = detection.recording, detection.peaks, []
    # The matched filter takes out what the channels share itself.
    if not learned_filter(detection) and (shared := advise_reference(recording, peaks)):
        advice.append(shared)
    # Where a radius was given, what it leaves of shared peaks would pass for copies.
    if advice and detection.parameters.get("radius_um"):
        return advice
    if overcount := find_overcount(recording, peaks, noise_levels):
        if overcount.radius_um:
            remedy = f"--radius-um {overcount.radius_um}, or radius_um={overcount.radius_um} in Python"
        else:
            remedy = f"--probe FILE --radius-um {RADII_UM[0]}, or set_probe and radius_um={RADII_UM[0]} in Python"
        rounded = float(f"{overcount.num_spikes:.2g}")
        advice.append(
            f"Spikes are counted on several channels: these {len(peaks):,} peaks are about {rounded:,.0f} spikes. "
            f"Count each once: {remedy}."
        )
    return advice
