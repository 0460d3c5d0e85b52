"""Correcting a recording's gains, so that ``gain_to_uV`` converts to microvolts or is absent."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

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
    set_microvolts(recording)


def set_microvolts(recording: BaseRecording) -> None:
    """Set ``gain_to_uV`` for the channels that are voltages, and for no others."""
    scale = amplitude_scale(recording)
    is_voltage = scale.units == "uV"
    _delete_microvolt_gains(recording)
    if is_voltage.any():
        recording.set_channel_gains(np.where(is_voltage, scale.gains, np.nan))
        recording.set_channel_offsets(np.where(is_voltage, scale.offsets, np.nan))


def _delete_microvolt_gains(recording: BaseRecording) -> None:
    for name in {"gain_to_uV", "offset_to_uV"} & set(recording.get_property_keys()):
        recording.delete_property(name)
