"""Correcting a recording's gains, so that ``gain_to_uV`` converts to microvolts or is absent."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..._compat import alphaomega_amplifier
from ..._signal.amplitudes import amplitude_scale


def set_scale(recording: BaseRecording, units: Any, gains: Any = 1.0, offsets: Any = 0.0) -> None:
    """Record that ``sample * gain + offset`` is in ``units``. Each argument is one value, or one for each channel."""
    for name, values in (
        ("physical_unit", units),
        ("gain_to_physical_unit", gains),
        ("offset_to_physical_unit", offsets),
    ):
        recording.set_property(name, np.full(recording.get_num_channels(), values))
    _delete_microvolt_gains(recording)
    _set_microvolts(recording)


def correct_gains(recording: Any, path: Path, format: str, stream_id: Any) -> None:
    """Correct the known errors of a vendor's reader, and set ``gain_to_uV`` for the channels that are voltages."""
    if format == "alphaomega":
        _correct_alphaomega(recording, stream_id)
    elif format == "brainvision":
        _correct_brainvision(recording, path)
    elif recording.get_property("physical_unit") is not None:
        _set_microvolts(recording)


def _correct_alphaomega(recording: Any, stream_id: str) -> None:
    """Set the gain to the converter's step divided by the amplification. Neo 0.14 computes the inverse."""
    channels = recording.neo_reader.header["signal_channels"]
    channel_ids = channels["id"][channels["stream_id"] == stream_id]
    amplifiers = [alphaomega_amplifier(recording.neo_reader, stream_id, int(channel_id)) for channel_id in channel_ids]
    gains = [step_uV / amplification if amplification > 0 else np.nan for step_uV, amplification in amplifiers]
    set_scale(recording, "uV", gains)


def _correct_brainvision(recording: BaseRecording, path: Path) -> None:
    """Apply the format's default unit (microvolts) and the resolution of float samples. Neo 0.14 ignores both."""
    from neo.rawio.brainvisionrawio import read_brainvsion_soup

    described = {key.lower(): value for key, value in read_brainvsion_soup(str(path))["Channel Infos"].items()}
    fields = [[*described[f"ch{number + 1}"].split(","), "", "", ""] for number in range(recording.get_num_channels())]
    gains = np.array([float(resolution or 1) for _, _, resolution, *_ in fields])
    # A character outside ASCII before a V is a micro sign, in one of several encodings.
    units = [unit if unit.isascii() or not unit.endswith("V") else "" for _, _, _, unit, *_ in fields]
    is_inverted = recording.inverted_gain  # type: ignore[attr-defined]
    set_scale(recording, [unit.strip() or "uV" for unit in units], -gains if is_inverted else gains)


def _set_microvolts(recording: BaseRecording) -> None:
    scale = amplitude_scale(recording)
    is_voltage = scale.units == "uV"
    _delete_microvolt_gains(recording)
    if is_voltage.any():
        recording.set_channel_gains(np.where(is_voltage, scale.gains, np.nan))
        recording.set_channel_offsets(np.where(is_voltage, scale.offsets, np.nan))


def _delete_microvolt_gains(recording: BaseRecording) -> None:
    for name in {"gain_to_uV", "offset_to_uV"} & set(recording.get_property_keys()):
        recording.delete_property(name)
