"""A threshold that stays at one amplitude in all recordings: given in microvolts, or measured on a baseline."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_number
from .._core.wording import list_ids, option
from .._signal.amplitudes import amplitude_scale
from .swtteo.node import AdswtteoPeakDetector


class FixedThreshold(NamedTuple):
    """The amplitudes that a spike must exceed. They are in physical units, so that the recordings' gains may differ."""

    by_channel: dict[str, tuple[float, str]]  # The amplitude and its unit, by the channel's id.
    default: tuple[float, str] | None  # This holds for any other channel.
    description: str

    @classmethod
    def in_microvolts(cls, threshold_uV: Any) -> "FixedThreshold":
        # Papers give a threshold for negative spikes with its sign, and here peak_sign chooses the sign.
        size = check_number("threshold_uV", abs(check_number("threshold_uV", threshold_uV)), above=0)
        return cls({}, (size, "uV"), f"{size:g} µV")

    @classmethod
    def from_baseline(cls, name: str, baseline: BaseRecording, method_kwargs: Mapping[str, Any]) -> "FixedThreshold":
        detector = AdswtteoPeakDetector(baseline, **method_kwargs)
        gains, _, units = amplitude_scale(baseline)
        rows = zip(baseline.channel_ids, detector.amplitude_thresholds * np.abs(gains), units, strict=True)
        by_channel = {str(channel_id): (float(amplitude), str(unit)) for channel_id, amplitude, unit in rows}
        description = f"{detector.detect_threshold:.3g} times each channel's noise level in {name}"
        return cls(by_channel, None, description)

    def in_raw_units(self, recording: BaseRecording) -> np.ndarray:
        """Return the detector's ``amplitude_threshold`` for a recording."""
        ids, (gains, _, units) = recording.channel_ids, amplitude_scale(recording)
        entries = [self.by_channel.get(str(channel_id), self.default) for channel_id in ids]
        if missing := [channel_id for channel_id, entry in zip(ids, entries, strict=True) if entry is None]:
            raise ValueError(
                f"The baseline has no channels {list_ids(missing)}, so it gives them no threshold. "
                f"Leave them out with {option('exclude_channels')}."
            )
        amplitudes, needed_units = map(np.array, zip(*entries, strict=True))
        if (is_other := units != needed_units).any():
            raise ValueError(
                f"The threshold is in {needed_units[is_other][0] or 'raw units'}, but channels "
                f"{list_ids(ids[is_other])} are in {units[is_other][0] or 'raw units'}. Give gain_to_uV in "
                f"{option('reader_kwargs')}, or call set_channel_gains on a Recording."
            )
        return amplitudes / np.abs(gains)


def choose_method(method: str | None, method_kwargs: Mapping[str, Any], threshold_uV: Any, threshold_from: Any) -> str:
    """Return the method, whose default depends on whether the threshold is an amplitude."""
    if threshold_uV is None and threshold_from is None:
        return "adswtteo_matched" if method is None else method
    name = option("threshold_from" if threshold_uV is None else "threshold_uV")
    if method == "adswtteo_matched":
        raise ValueError(
            f"{name} fixes an amplitude, and the threshold of adswtteo_matched is a score. Leave {option('method')} "
            "out, which selects adswtteo."
        )
    if threshold_uV is not None and (threshold_from is not None or "detect_threshold" in method_kwargs):
        other = option("detect_threshold" if threshold_from is None else "threshold_from")
        raise ValueError(f"{name} and {other} both set the threshold. Give only one of them.")
    return method or "adswtteo"
