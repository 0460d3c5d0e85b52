"""The traces that ``detect`` and ``beer`` work on: band-passed, and on request aligned and referenced."""

import warnings
from typing import Any, NamedTuple

from spikeinterface.core import BaseRecording

from .._core.checks import check_choice
from .._signal.reference import OPERATORS
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.phase_shift import fast_phase_shift, has_phase_shifts
from ..preprocessing.reference import fast_common_reference
from ..preprocessing.shared_noise import MIN_REFERENCE_CHANNELS


class PreparedTraces(NamedTuple):
    recording: BaseRecording
    parameters: dict[str, Any]  # for parameters.json
    facts: dict[str, str]  # for the summary and the report


def prepare_traces(
    source: BaseRecording, *, filtered: bool | None, freq_min: float, freq_max: float | None, reference: str | None
) -> PreparedTraces:
    """Band-pass ``source``, unless the user or else the file says that it is filtered. Then apply --reference."""
    has_own_band = freq_min != 300.0 or freq_max is not None
    if filtered and has_own_band:
        raise ValueError("--filtered skips the band-pass, so it cannot go with --freq-min or --freq-max.")
    if filtered or (filtered is None and source.is_filtered() and not has_own_band):
        source.annotate(is_filtered=True)
        recording, band, facts = source, None, {"band-pass": "none: filtered already"}
    else:
        recording = fast_bandpass(source, freq_min=freq_min, freq_max=freq_max)
        band = {"freq_min": recording.bandpass.freq_min, "freq_max": recording.bandpass.freq_max}
        facts = {"band-pass": f"{band['freq_min']:g} to {band['freq_max']:g} Hz"}

    reference = None if reference == "none" else reference
    is_shifted = reference is not None and has_phase_shifts(recording)
    if reference is not None:
        operator, num_channels = check_choice("--reference", reference, OPERATORS), source.get_num_channels()
        recording = fast_common_reference(fast_phase_shift(recording) if is_shifted else recording, operator=operator)
        facts["reference"] = f"{operator} of {num_channels} channels{', after the phase shift' if is_shifted else ''}"
        if num_channels < MIN_REFERENCE_CHANNELS:
            warnings.warn(
                f"A reference from only {num_channels} channels holds their spikes too, and so shrinks them. "
                "Compare with a run without --reference.",
                stacklevel=1,
            )
    return PreparedTraces(recording, {"bandpass": band, "phase_shift": is_shifted, "reference": reference}, facts)
