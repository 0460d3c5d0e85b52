"""The detection methods of this package, by name."""

from typing import Any

from spikeinterface.core import BaseRecording

from .._core.checks import check_choice
from .._core.wording import option
from .base_node import StreamingDetector
from .matched.node import AdswtteoMatchedPeakDetector
from .swtteo.node import AdswtteoPeakDetector

DETECTORS: dict[str, Any] = {
    detector.name: detector for detector in (AdswtteoPeakDetector, AdswtteoMatchedPeakDetector)
}


def make_detector(
    recording: BaseRecording,
    method: str,
    method_kwargs: dict[str, Any] | None,
    job_kwargs: dict[str, Any] | None = None,
) -> StreamingDetector:
    """Construct the method's pipeline node. Only a method that learns has any use for ``job_kwargs`` at this point."""
    detector_class = DETECTORS[check_choice("method", method, DETECTORS)]
    published_only = set(AdswtteoPeakDetector.default_parameters()) - set(detector_class.default_parameters())
    if misplaced := published_only.intersection(method_kwargs or {}):
        raise ValueError(f"{min(misplaced)} belongs to the published method. Add {option('method', 'adswtteo')}.")
    learning = {"job_kwargs": job_kwargs} if detector_class is AdswtteoMatchedPeakDetector else {}
    return detector_class(recording, **(learning | (method_kwargs or {})))
