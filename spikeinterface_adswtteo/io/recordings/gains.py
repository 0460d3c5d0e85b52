"""Making a recording's gains right, so that ``gain_to_uV`` holds microvolts or nothing."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..._compat import alphaomega_amplifier
from ..._signal.amplitudes import amplitude_scale


def set_scale(recording: BaseRecording, units: Any, gains: Any = 1.0, offsets: Any = 0.0) -> None:
    """State that ``sample * gain + offset`` is in ``units``. Each is one value, or one for each channel."""
    for name, values in (
        ("physical_unit", units),
        ("gain_to_physical_unit", gains),
        ("offset_to_physical_unit", offsets),
    ):
        recording.set_property(name, np.full(recording.get_num_channels(), values))
    _forget_microvolts(recording)
    _set_microvolts(recording)


def correct_gains(recording: Any, path: Path, format: str, stream_id: Any) -> None:
    """Repair what a vendor's reader gets wrong, then convert every voltage and leave other units to their names."""
    if format == "alphaomega":
        _correct_alphaomega(recording, stream_id)
    elif format == "brainvision":
        _correct_brainvision(recording, path)
    elif format == "mcsh5":
        _correct_mcs(recording, path, stream_id)
    elif recording.get_property("physical_unit") is not None:
        _set_microvolts(recording)


def _correct_alphaomega(recording: Any, stream_id: str) -> None:
    """Neo 0.14 divides the amplification by the converter's step, where the step must be divided by it."""
    channels = recording.neo_reader.header["signal_channels"]
    channel_ids = channels["id"][channels["stream_id"] == stream_id]
    amplifiers = [alphaomega_amplifier(recording.neo_reader, stream_id, int(one)) for one in channel_ids]
    gains = [step_uV / amplification if amplification > 0 else np.nan for step_uV, amplification in amplifiers]
    set_scale(recording, "uV", gains)


def _correct_brainvision(recording: BaseRecording, path: Path) -> None:
    """The format's default unit is the microvolt, and its resolution holds for floats too. Neo 0.14 drops both."""
    from neo.rawio.brainvisionrawio import read_brainvsion_soup

    described = {key.lower(): value for key, value in read_brainvsion_soup(str(path))["Channel Infos"].items()}
    fields = [[*described[f"ch{number + 1}"].split(","), "", "", ""] for number in range(recording.get_num_channels())]
    gains = np.array([float(resolution or 1) for _, _, resolution, *_ in fields])
    # Whatever is not ASCII before a V is a micro sign, in one of several encodings.
    units = [unit if unit.isascii() or not unit.endswith("V") else "" for _, _, _, unit, *_ in fields]
    is_inverted = recording.inverted_gain  # type: ignore[attr-defined]
    set_scale(recording, [unit.strip() or "uV" for unit in units], -gains if is_inverted else gains)


def _correct_mcs(recording: BaseRecording, path: Path, stream_id: int) -> None:
    """SpikeInterface gives all channels the first one's gain, takes every unit for volts, and misplaces the zero."""
    import h5py

    with h5py.File(path, "r") as file:
        channels = file[f"Data/Recording_0/AnalogStream/Stream_{stream_id}/InfoChannel"][()]
    gains = channels["ConversionFactor"] * 10.0 ** channels["Exponent"]
    set_scale(
        recording, [unit.decode(errors="replace") for unit in channels["Unit"]], gains, -channels["ADZero"] * gains
    )


def _set_microvolts(recording: BaseRecording) -> None:
    scale = amplitude_scale(recording)
    is_voltage = scale.units == "uV"
    _forget_microvolts(recording)
    if is_voltage.any():
        recording.set_channel_gains(np.where(is_voltage, scale.gains, np.nan))
        recording.set_channel_offsets(np.where(is_voltage, scale.offsets, np.nan))


def _forget_microvolts(recording: BaseRecording) -> None:
    for name in {"gain_to_uV", "offset_to_uV"} & set(recording.get_property_keys()):
        recording.delete_property(name)
