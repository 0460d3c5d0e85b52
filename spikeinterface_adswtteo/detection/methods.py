"""The detection methods of this package, by name."""

from typing import Any

from spikeinterface.core import BaseRecording

from .._core.checks import check_choice
from .base_node import StreamingDetector
from .matched.node import AdswtteoMatchedPeakDetector
from .swtteo.node import AdswtteoPeakDetector

DETECTORS: dict[str, Any] = {
    detector.name: detector for detector in (AdswtteoPeakDetector, AdswtteoMatchedPeakDetector)
}


def make_detector(recording: BaseRecording, method: str, method_kwargs: dict[str, Any] | None) -> StreamingDetector:
    return DETECTORS[check_choice("method", method, DETECTORS)](recording, **(method_kwargs or {}))
