"""The results of a detection run in words, for the report and for the command's summary."""

import numpy as np

from ..._core.wording import count
from ...detection.matched.learning import MatchedFilter
from ...detection.matched.threshold import describe_threshold
from ...detection.review.overcount import describe_overcount
from ...detection.run import Detection
from ...preprocessing.shared_noise import advise_reference


def learned_filter(detection: Detection) -> MatchedFilter | None:
    """Return what the detector learned, if it is the matched filter."""
    return getattr(detection.detector, "matched_filter", None)


def describe_results(detection: Detection, channels: dict[str, np.ndarray]) -> dict[str, str]:
    """Describe the threshold, the firing rates and the time left out. ``channels`` comes from `channel_columns`."""
    facts = {}
    if matched_filter := learned_filter(detection):
        facts["threshold"] = describe_threshold(matched_filter)
    elif detection.detector is not None:
        facts["threshold"] = f"{detection.detector.detect_threshold:.3g} noise levels"
    rates_hz = channels["rate_hz"]
    facts["spikes/s"] = f"{rates_hz.mean():.1f} per channel ({rates_hz.min():.1f} to {rates_hz.max():.1f})"
    if len(detection.left_out):
        stretches = count(len(detection.left_out), "stretch", "stretches")
        facts["left out"] = f"{channels['left_out_s'].mean():.3g} s per channel, in {stretches}"
    return facts


def advise(detection: Detection, noise_levels: np.ndarray) -> list[str]:
    """Return messages on what makes the spike count misleading, unless the detector has already warned of it."""
    # The matched filter needs no reference, because it subtracts the noise that the channels share.
    on_reference = None if learned_filter(detection) else advise_reference(detection.recording)
    advice = [on_reference]
    # Shared noise gives simultaneous peaks beyond any radius, so advising a larger radius would not help.
    has_warned = any(message.startswith("Many spikes were counted") for message in detection.warnings)
    radius_um = detection.parameters.get("radius_um")
    if not has_warned and not (on_reference and radius_um):
        advice.append(describe_overcount(detection.recording, detection.peaks, noise_levels, radius_um))
    return [message for message in advice if message]
