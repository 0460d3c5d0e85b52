"""The physical unit of a recording's samples. Voltages are converted to microvolts, and other units are kept."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

# The keys are prefixes in lower case. Files also write "MV" and "UV", and nobody records megavolts.
_MICROVOLTS_IN = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "\u03bc": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}


class AmplitudeScale(NamedTuple):
    """For each channel, ``sample * gain + offset`` is in ``unit``: "uV", another such as "pA", or "" if unknown."""

    gains: np.ndarray
    offsets: np.ndarray
    units: np.ndarray


def amplitude_scale(recording: BaseRecording) -> AmplitudeScale:
    """Return the scale of each channel, with every voltage in microvolts. An unknown unit has a gain of 1."""
    units = _per_channel(recording, "physical_unit", "")
    gains = _per_channel(recording, "gain_to_physical_unit", np.nan).astype(float)
    offsets = _per_channel(recording, "offset_to_physical_unit", 0.0).astype(float)
    gains_uV = _per_channel(recording, "gain_to_uV", np.nan).astype(float)
    offsets_uV = _per_channel(recording, "offset_to_uV", 0.0).astype(float)

    # For a unit that it does not know, SpikeInterface copies the file's gain into gain_to_uV, as a placeholder.
    has_uV = np.isfinite(gains_uV) & (gains_uV != gains)
    factors = np.array([microvolts_in(str(unit)) or np.nan for unit in units])
    names = np.where(np.isnan(factors), np.char.strip(units.astype(str)), "uV")
    factors = np.nan_to_num(factors, nan=1.0)
    has_unit = np.isfinite(gains) & (names != "")
    return AmplitudeScale(
        np.select([has_uV, has_unit], [gains_uV, gains * factors], 1.0),
        np.select([has_uV, has_unit], [offsets_uV, offsets * factors], 0.0),
        np.select([has_uV, has_unit], ["uV", names], ""),
    )


def microvolts_in(unit: str) -> float | None:
    """Return the number of microvolts in a unit of voltage, however it is spelled, or None for any other unit."""
    # NFKC normalisation turns the micro sign into a Greek mu.
    match = re.fullmatch(r"(.*?) ?v(?:olts?)?", unicodedata.normalize("NFKC", unit).strip(" \t\r\n\0()[]").lower())
    return _MICROVOLTS_IN.get(match[1]) if match else None


def _per_channel(recording: BaseRecording, name: str, default: object) -> np.ndarray:
    values = recording.get_property(name)
    return np.full(recording.get_num_channels(), default) if values is None else np.asarray(values)
