"""The one policy for preprocessing: when a recording is band-passed, and in which order the steps are applied."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_choice, check_flag
from .._core.wording import count, option
from .._signal.neighbours import has_neighbours
from .._signal.noise import Survey
from .._signal.reference import OPERATORS, common_signal
from .._signal.sampling import read_chunk, spread_chunks, survey_recording
from .bandpass import fast_bandpass
from .phase_shift import fast_phase_shift, has_phase_shifts
from .reference import MIN_REFERENCE_CHANNELS, automatic_groups, fast_common_reference

_SURVEYED_VALUES = 1 << 22  # Slow waves show in a far smaller sample than a noise level needs.
_SHARED_NOISE_SAMPLES = 8192
_ADVISED_NOISE_DROP = 0.15  # This is like lowering a threshold from 4 to 3.4 noise levels.
_NOISE_DROP_ERROR = 0.02  # Two estimates of the same drop differ by less than this.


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

    def apply(self, recording: BaseRecording) -> Preprocessed:
        """Apply the steps lazily. The given recording is not changed."""
        parameters: dict[str, Any] = {"bandpass": None, "phase_shift": False, "reference": None}
        facts = {"band-pass": "none: filtered already"}
        if self._needs_bandpass(recording):
            recording = fast_bandpass(recording, **self.band)
            bandpass = recording.bandpass
            parameters["bandpass"] = {"freq_min": bandpass.freq_min, "freq_max": bandpass.freq_max}
            facts["band-pass"] = f"{bandpass.freq_min:g} to {bandpass.freq_max:g} Hz"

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

    def _needs_bandpass(self, recording: BaseRecording) -> bool:
        if self.filtered is not None:
            return not self.filtered
        return bool(self.band) or not is_band_passed(recording)


def _needs_phase_shift(recording: BaseRecording) -> bool:
    """Return whether the channels must be aligned in time for their shared noise to cancel.

    SpikeInterface's ``phase_shift`` and CatGT align the traces but leave the stated shifts, so the traces are checked.
    """
    if not has_phase_shifts(recording):
        return False
    drop_when_shifted = noise_drop_with_reference(fast_phase_shift(recording))
    return drop_when_shifted > noise_drop_with_reference(recording) - _NOISE_DROP_ERROR


def advise_reference(recording: BaseRecording) -> str | None:
    """Return a sentence for the user if the channels of a band-passed recording share much of their noise."""
    drop = noise_drop_with_reference(recording)
    if has_phase_shifts(recording):
        with suppress(ValueError):  # Invalid shifts must not stop a run that only asks for advice.
            drop = max(drop, noise_drop_with_reference(fast_phase_shift(recording)))
    if drop < _ADVISED_NOISE_DROP:
        return None
    return (
        f"The channels share noise, and would be about {drop:.0%} quieter without it. "
        "Subtract a common reference with --reference median, or with fast_common_reference in Python."
    )


def noise_drop_with_reference(recording: BaseRecording) -> float:
    """Return the fraction by which a median reference lowers the largest group's noise, or 0 for few channels."""
    channels = max(automatic_groups(recording), key=len, default=np.zeros(0, int))
    chunks = spread_chunks(recording, _SHARED_NOISE_SAMPLES, num_chunks=8)
    if len(channels) < MIN_REFERENCE_CHANNELS or not chunks:
        return 0.0
    traces = np.concatenate([read_chunk(recording, chunk)[:, channels] for chunk in chunks], dtype=np.float32)
    traces[~np.isfinite(traces)] = 0
    traces -= np.median(traces, axis=0)
    traces = traces[traces.any(axis=1)]  # This drops blanked samples.
    before = np.median(np.abs(traces), axis=0) if len(traces) else np.zeros(0)
    live = np.flatnonzero(before > 0)
    if len(live) < MIN_REFERENCE_CHANNELS:
        return 0.0
    # Each half is referenced to the other half's median. A channel's contribution to its own reference would otherwise
    # look like shared noise.
    first_half, second_half = np.array_split(live, 2)
    traces[:, first_half], traces[:, second_half] = (
        traces[:, first_half] - common_signal(traces, second_half)[:, None],
        traces[:, second_half] - common_signal(traces, first_half)[:, None],
    )
    return float(1 - np.median(np.median(np.abs(traces[:, live]), axis=0) / before[live]))
