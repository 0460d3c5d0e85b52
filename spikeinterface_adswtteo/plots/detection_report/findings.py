"""A run in words, for the report and for the command's summary."""

import numpy as np

from ..._core.wording import count
from ...detection.matched.learning import MatchedFilter
from ...detection.review.artefact_peaks import share_in_artefacts
from ...detection.review.overcount import describe_overcount
from ...detection.run import Detection
from ...preprocessing.shared_noise import advise_reference

_PLAIN_ARTEFACT_SHARE = 0.1  # of the peaks; enough to change a firing rate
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
    recording, peaks, advice = detection.recording, detection.peaks, list[str]()
    # The matched filter takes out what the channels share itself.
    if not learned_filter(detection):
        advice += filter(None, [advise_reference(recording)])
        if (share := share_in_artefacts(recording, peaks, noise_levels)) >= _PLAIN_ARTEFACT_SHARE:
            advice.append(
                f"About {share:.0%} of the peaks come while most channels swing at once, as in artefacts. Use "
                "--method adswtteo_matched with no --reference, which leaves pulses out and subtracts shared noise."
            )
    # Where a radius was given, what it leaves of shared peaks would pass for copies.
    if not (advice and detection.parameters.get("radius_um")):
        advice += filter(None, [describe_overcount(recording, peaks, noise_levels)])
    return [sentence for sentence in advice if sentence not in detection.warnings]
