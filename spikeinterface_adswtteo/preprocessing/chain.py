"""The one policy for preprocessing: when a recording is band-passed, and in which order the steps are applied."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_choice, check_flag
from .._core.wording import count, option
from .._signal.neighbours import has_neighbours
from .._signal.noise import Survey, survey_recording
from .._signal.stimuli import NOTHING_LEFT_OUT
from .bandpass import FastBandpassRecording, fast_bandpass
from .phase_shift import SHIFT_PROPERTY, fast_phase_shift
from .reference import MIN_REFERENCE_CHANNELS, OPERATORS, fast_common_reference
from .stimuli import describe_blanks, remove_stimuli

_SURVEYED_VALUES = 1 << 22  # The checks here need a far smaller sample than a threshold does.
_NOISE_LEVEL_ERROR = 0.02  # Without shared noise, the phase shift changes the noise level by less than this share.


def is_wide_band(recording: BaseRecording, survey: Survey | None = None) -> bool:
    """Return whether slow waves dominate any channel, whatever the annotation ``is_filtered`` says.

    One such channel is enough, because it would lose its spikes, whereas a second filter hardly changes the others.
    """
    if survey is None:
        survey = survey_recording(recording, max_values=_SURVEYED_VALUES)
    return bool(survey.is_wide_band.any())


def is_band_passed(recording: BaseRecording) -> bool:
    """Return whether the recording is marked as filtered, and its traces agree. A notch filter sets the mark too."""
    return bool(recording.is_filtered()) and not is_wide_band(recording)


def without_stimuli(recording: BaseRecording, stimuli: np.ndarray) -> BaseRecording:
    """Remove the stimuli. A wide-band recording gets the band-pass that a detector would apply to it."""
    if len(stimuli) == 0:
        return recording
    if not isinstance(recording, FastBandpassRecording) and is_wide_band(recording):
        recording = fast_bandpass(recording)
    return remove_stimuli(recording, stimuli)


class Preprocessed(NamedTuple):
    recording: BaseRecording
    parameters: dict[str, Any]  # The steps as parameters.json records them.
    facts: dict[str, str]  # The steps as the summary and the report describe them.


@dataclass(frozen=True)
class Preprocessing:
    """A band-pass filter, and on request a phase shift and a common reference.

    Attributes
    ----------
    filtered : bool or None
        True skips the band-pass, and False forces it. None skips it only if the recording `is_band_passed`.
    freq_min, freq_max : float or None
        The edges of the band in Hz. Giving either forces the band-pass. None means the default of `fast_bandpass`.
    reference : {"median", "average", "none"} or None
        The operator of the common reference.
    """

    filtered: bool | None = None
    freq_min: float | None = None
    freq_max: float | None = None
    reference: str | None = None

    def __post_init__(self) -> None:
        if self.filtered is not None:
            check_flag("filtered", self.filtered)
        if self.filtered and self.band:
            raise ValueError(
                f"{option('filtered', True)} skips the band-pass, so it cannot be combined with "
                f"{option('freq_min')} or {option('freq_max')}."
            )
        if self.has_reference:
            check_choice("reference", self.reference, OPERATORS)

    @property
    def band(self) -> dict[str, float]:
        """The edges of the band that the user gave."""
        edges = {"freq_min": self.freq_min, "freq_max": self.freq_max}
        return {name: edge_hz for name, edge_hz in edges.items() if edge_hz is not None}

    @property
    def has_reference(self) -> bool:
        return self.reference not in (None, "none")

    def apply(self, recording: BaseRecording, stimuli: np.ndarray = NOTHING_LEFT_OUT) -> Preprocessed:
        """Apply the steps lazily. The given recording is not changed."""
        parameters: dict[str, Any] = {"bandpass": None, "phase_shift": False, "reference": None}
        facts = {"band-pass": "none: filtered already"}
        is_filtered = self.filtered
        if is_filtered is None:
            is_filtered = not self.band and is_band_passed(recording)
        if not is_filtered:
            recording = fast_bandpass(recording, **self.band)
            bandpass = recording.bandpass
            parameters["bandpass"] = {"freq_min": bandpass.freq_min, "freq_max": bandpass.freq_max}
            facts["band-pass"] = f"{bandpass.freq_min:g} to {bandpass.freq_max:g} Hz"

        if len(stimuli):
            recording = without_stimuli(recording, stimuli)
            facts["stimuli"] = describe_blanks(recording, stimuli)

        if self.has_reference:
            if recording.get_num_channels() < MIN_REFERENCE_CHANNELS and not has_neighbours(recording):
                raise ValueError(
                    f"A reference from {count(recording.get_num_channels(), 'channel')} would subtract the spikes from "
                    f"themselves. Leave out {option('reference')}, or give a probe that shows the channels far apart."
                )
            parameters["reference"] = self.reference
            parameters["phase_shift"] = _needs_phase_shift(recording)
            if parameters["phase_shift"]:
                recording = fast_phase_shift(recording)
            recording = fast_common_reference(recording, operator=str(self.reference))
            facts["reference"] = f"{self.reference} of {sum(map(len, recording.members))} channels"
            if len(recording.members) > 1:
                facts["reference"] += f", in {len(recording.members)} groups"
            if parameters["phase_shift"]:
                facts["reference"] += ", after the phase shift"
        return Preprocessed(recording, parameters, facts)


def _needs_phase_shift(recording: BaseRecording) -> bool:
    """Return whether the channels must be aligned in time for their shared noise to cancel.

    SpikeInterface's ``phase_shift`` and CatGT align the traces but leave the stated shifts, so the traces are checked.
    """
    if not np.any(recording.get_property(SHIFT_PROPERTY)):
        return False
    shifted, unshifted = (
        np.median(survey_recording(fast_common_reference(one), max_values=_SURVEYED_VALUES).noise_levels)
        for one in (fast_phase_shift(recording), recording)
    )
    return bool(shifted <= (1 + _NOISE_LEVEL_ERROR) * unshifted)
