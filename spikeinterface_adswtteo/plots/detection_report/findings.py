"""A run in words, for the report and for the command's summary."""

import numpy as np

from ..._core.wording import count
from ...detection.matched.learning import MatchedFilter
from ...detection.review.overcount import RADII_UM, find_coincidences
from ...detection.run import Detection
from ...preprocessing.shared_noise import REFERENCE_ADVICE, advise_reference, is_referenced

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
        facts["threshold"] = f"{detection.detector.detect_threshold:.3g} noise levels{_THRESHOLD_SOURCES[source]}"
    rates_hz = channels["rate_hz"]
    facts["spikes/s"] = f"{rates_hz.mean():.1f} per channel ({rates_hz.min():.1f} to {rates_hz.max():.1f})"
    if len(detection.left_out):
        stretches = count(len(detection.left_out), "stretch", "stretches")
        facts["left out"] = f"{channels['left_out_s'].mean():.3g} s per channel, in {stretches}"
    return facts


def advise(detection: Detection, noise_levels: np.ndarray) -> list[str]:
    """What the user should know before trusting the count, and the options that mend it."""
    recording, advice = detection.recording, []
    overcount, widespread_share = find_coincidences(recording, detection.peaks, noise_levels)
    if overcount is not None:
        radius_um = overcount.radius_um or RADII_UM[0]
        advice.append(
            f"Spikes are counted on every channel that shows them: these {len(detection.peaks):,} peaks are about "
            f"{float(f'{overcount.num_spikes:.2g}'):,.0f} spikes. Count each once: "
            + (
                f"--radius-um {radius_um}, or radius_um={radius_um} in Python."
                if overcount.radius_um
                else f"--probe FILE --radius-um {radius_um}, or set_probe and radius_um={radius_um} in Python."
            )
        )
    can_reference = not is_referenced(recording)
    if widespread_share > _PLAIN_ARTEFACT_SHARE:
        advice.append(
            f"{widespread_share:.0%} of the peaks fall on most channels at once, as artefacts do."
            + (f" {REFERENCE_ADVICE}" if can_reference else "")
        )
    # The matched filter takes out shared noise itself.
    elif can_reference and not learned_filter(detection) and (shared := advise_reference(recording)):
        advice.append(shared)
    return advice
