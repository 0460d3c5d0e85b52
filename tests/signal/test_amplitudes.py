import numpy as np
import pytest
import spikeinterface as si

from spikeinterface_adswtteo._signal.amplitudes import amplitude_scale


def as_neo_extractors_leave_it(units, gain_to_uV=0.5):
    recording = si.NumpyRecording(np.zeros((10, len(units)), "int16"), 1000.0)
    recording.set_property("physical_unit", units)
    recording.set_property("gain_to_physical_unit", [0.5] * len(units))
    recording.set_property("offset_to_physical_unit", [2.0] * len(units))
    recording.set_channel_gains(gain_to_uV)
    recording.set_channel_offsets(2.0)
    return recording


@pytest.mark.parametrize(
    ("written", "unit", "factor"),
    [
        *[(volts, "uV", 1e6) for volts in (" volt", "v", "Volts\0")],
        *[(millivolts, "uV", 1e3) for millivolts in ("mv", "mVolt", "(mV)", "Millivolts")],
        *[(microvolts, "uV", 1) for microvolts in ("uV", "\u00b5V", "\u03bcV", "UV")],
        ("nV", "uV", 1e-3),
        (" pA", "pA", 1),
        ("dev", "dev", 1),
        ("mV/s", "mV/s", 1),
    ],
)
def test_a_voltage_is_converted_and_any_other_unit_is_named(written, unit, factor):
    scale = amplitude_scale(as_neo_extractors_leave_it([written]))
    assert (scale.units[0], scale.gains[0], scale.offsets[0]) == (unit, 0.5 * factor, 2 * factor)


def test_each_channel_has_its_own_unit_and_an_unknown_one_is_not_scaled():
    scale = amplitude_scale(as_neo_extractors_leave_it(["pA", "volt", ""]))
    assert (scale.units.tolist(), scale.gains.tolist()) == (["pA", "uV", ""], [0.5, 5e5, 1])
    assert amplitude_scale(si.NumpyRecording(np.zeros((10, 1)), 1000.0)).units.tolist() == [""]


def test_a_gain_that_the_user_set_is_believed():
    scale = amplitude_scale(as_neo_extractors_leave_it(["", "mV"], gain_to_uV=3.0))
    assert (scale.units.tolist(), scale.gains.tolist()) == (["uV", "uV"], [3, 3])
