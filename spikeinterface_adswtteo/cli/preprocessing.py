"""The preprocessing that ``detect`` and ``beer`` apply: a band-pass filter, and on request a common reference."""

import warnings
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import typer
from spikeinterface.core import BaseRecording

from .._core.checks import check_choice
from .._core.warning_classes import SignalWarning
from .._signal.reference import OPERATORS
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.phase_shift import fast_phase_shift, has_phase_shifts
from ..preprocessing.reference import fast_common_reference
from ..preprocessing.shared_noise import MIN_REFERENCE_CHANNELS
from .options import flag


class Preprocessed(NamedTuple):
    recording: BaseRecording
    parameters: dict[str, Any]  # The steps as parameters.json records them.
    facts: dict[str, str]  # The steps as the summary and the report describe them.


@dataclass(frozen=True)
class PreprocessingOptions:
    filtered: Annotated[
        bool | None,
        typer.Option(
            "--filtered/--unfiltered",
            help="Whether the recording is band-pass filtered already. [default: judged from the file]",
            show_default=False,
        ),
    ] = None
    freq_min: Annotated[float | None, flag("--freq-min", "HZ", "The lower edge of the band. [default: 300]")] = None
    freq_max: Annotated[
        float | None, flag("--freq-max", "HZ", "The upper edge of the band. [default: 6000, or below Nyquist]")
    ] = None
    reference: Annotated[
        str | None, flag("--reference", "NAME", "Subtract the median or average of the channels. [default: none]")
    ] = None

    def __post_init__(self) -> None:
        if self.filtered and self.band:
            raise ValueError("--filtered skips the band-pass, so it cannot be combined with --freq-min or --freq-max.")
        if self.reference not in (None, "none"):
            check_choice("--reference", self.reference, OPERATORS)

    @property
    def band(self) -> dict[str, float]:
        """The edges of the band that the user gave."""
        edges = {"freq_min": self.freq_min, "freq_max": self.freq_max}
        return {name: edge_hz for name, edge_hz in edges.items() if edge_hz is not None}

    def apply(self, recording: BaseRecording, *, looks_filtered: bool) -> Preprocessed:
        """Filter and reference lazily. ``looks_filtered`` decides on the band-pass only if no option does."""
        if self.filtered or (self.filtered is None and not self.band and looks_filtered):
            recording.annotate(is_filtered=True)
            band, facts = None, {"band-pass": "none: filtered already"}
        else:
            recording = fast_bandpass(recording, **self.band)
            band = {"freq_min": recording.bandpass.freq_min, "freq_max": recording.bandpass.freq_max}
            facts = {"band-pass": f"{band['freq_min']:g} to {band['freq_max']:g} Hz"}
        if self.reference in (None, "none"):
            return Preprocessed(recording, {"bandpass": band, "phase_shift": False, "reference": None}, facts)

        num_channels = recording.get_num_channels()
        facts["reference"] = f"{self.reference} of {num_channels} channels"
        # Channels that are sampled one after another must be aligned in time, or their shared noise does not cancel.
        if is_shifted := has_phase_shifts(recording):
            recording = fast_phase_shift(recording)
            facts["reference"] += ", after the phase shift"
        recording = fast_common_reference(recording, operator=self.reference)
        if num_channels < MIN_REFERENCE_CHANNELS:
            warnings.warn(
                f"A reference from only {num_channels} channels contains their spikes, so subtracting it makes the "
                "spikes smaller. Compare the result with a run without --reference.",
                SignalWarning,
                stacklevel=1,
            )
        parameters = {"bandpass": band, "phase_shift": is_shifted, "reference": self.reference}
        return Preprocessed(recording, parameters, facts)
