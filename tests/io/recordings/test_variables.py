import pickle

import numpy as np
import pytest
import scipy.io

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.amplitudes import amplitude_scale

from ..writers import RATE, planted_traces, save_matlab_73

TRACES = planted_traces()
TRACE = TRACES[:, :1] / 3
TIMES = np.arange(len(TRACES)) / RATE


def with_cells(value):
    if isinstance(value, list):
        return np.fromiter(value, object)
    return {name: with_cells(inner) for name, inner in value.items()} if isinstance(value, dict) else value


@pytest.fixture(params=["7", "7.3"])
def read(request, tmp_path):
    def save_and_read(variables, **options):
        if request.param == "7":
            scipy.io.savemat(tmp_path / "rat.mat", with_cells(variables))
        else:
            save_matlab_73(tmp_path / "rat.mat", variables)
        return pickle.loads(pickle.dumps(sa.read_recording(tmp_path / "rat.mat", **options)))

    return save_and_read


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"data": TRACE.T, "sr": RATE, "block": 3}, TRACE),
        ({"x": TRACES.T, "SampleRate_kHz": 20, "spike_times": np.arange(5, 20000, 9) ** 1.01}, TRACES),
        ({"data": TRACE, "samplingInterval": 0.05, "spike_class": [np.arange(2000) % 3]}, TRACE),
        ({"data": TRACES, "dt": 5e-5, "trigger": (TIMES % 0.1 < 0.01) * 5.0}, TRACES),
        ({"v": TRACE, "t": TIMES.astype("float32")}, TRACE),
        ({"v": TRACE, "time": 1000 * TIMES, "Fs": RATE}, TRACE),
        ({"export": np.c_[TIMES, TRACES]}, TRACES),
        ({"in": {"M": TRACE, "SaRa": RATE}, "fs": 30}, TRACE),
        ({"data": TRACE, "par": {"sr": RATE, "detection": "neg"}}, TRACE),
        ({"data": {"trial": [TRACES.T], "time": [TIMES], "fsample": RATE, "label": list("abcd")}}, TRACES),
    ],
)
def test_the_traces_and_their_rate_are_found(read, variables, expected):
    recording = read(variables)
    assert recording.sampling_frequency == RATE
    np.testing.assert_array_equal(recording.get_traces(), expected)


def test_an_unclear_choice_lists_the_variables(read):
    variables = {"raw": TRACES, "rat": {"filtered": TRACE}, "t": TIMES}
    with pytest.raises(ValueError, match=r"stream=.*'raw' \(20480 samples, 4 ch\)") as raised:
        read(variables)
    assert "'rat.filtered'" in str(raised.value)
    np.testing.assert_array_equal(read(variables, stream="filtered").get_traces(), TRACE)
    with pytest.raises(ValueError, match=r"'other' does not name.*'raw'"):
        read(variables, stream="other")


def test_each_struct_has_its_own_rate_and_unit(read):
    variables = {
        "Ch1": {"values": TRACE, "interval": 5e-5, "units": "mV"},
        "Ch2": {"values": TRACE[::2], "interval": 1e-4, "units": "pA"},
    }
    voltage, current = (read(variables, stream=f"{name}.values") for name in variables)
    assert (voltage.sampling_frequency, voltage.get_channel_gains().tolist()) == (RATE, [1000])
    assert (current.sampling_frequency, amplitude_scale(current).units.tolist()) == (RATE / 2, ["pA"])


def test_a_slow_copy_does_not_silently_take_the_rate_of_the_wide_band(read):
    variables = {"data": TRACE, "lfp": TRACE[::16], "fs": RATE}
    with pytest.raises(ValueError, match="needs its own rate"):
        read(variables, stream="lfp")
    assert read(variables, stream="lfp", sampling_frequency=1250).sampling_frequency == 1250
    assert read({**variables, "lfp_fs": 1250}, stream="lfp").sampling_frequency == 1250


def test_a_rate_that_is_missing_doubtful_or_contradicted_is_named(read):
    with pytest.raises(ValueError, match="does not store its rate"):
        read({"data": TRACE})
    with pytest.raises(ValueError, match=r"no unit for dt = 0\.05.*sampling_frequency="):
        read({"data": TRACE, "dt": 0.05})
    assert read({"data": TRACE, "dt": 0.05}, sampling_frequency=20).sampling_frequency == 20
    with pytest.raises(ValueError, match="20000 Hz by fs = 20000, not 30000"):
        read({"data": TRACE, "fs": RATE}, sampling_frequency=30000)
    assert read({"data": TRACE, "sound": {"fs": 44100}}, sampling_frequency=RATE).sampling_frequency == RATE
    with pytest.raises(ValueError, match="several rates"):
        read({"data": TRACE, "fs": 30000, "t": TIMES})
    with pytest.raises(ValueError, match="not evenly spaced"):
        read({"data": TRACE, "fs": RATE, "t": TIMES + (TIMES > 0.5)})


def test_spikes_are_not_traces(read):
    times = np.cumsum(np.random.default_rng(0).exponential(20, 500))
    with pytest.raises(ValueError, match=r"nothing that looks like traces.*'index'"):
        read({"index": times, "fs": RATE})
    with pytest.raises(ValueError, match="may be spike times"):
        read({"cluster_class": np.c_[np.arange(500) % 3, times], "fs": RATE})


def test_the_time_axis_can_be_stated(read):
    options = {"sampling_frequency": RATE, "reader_kwargs": {"time_axis": 0, "time_column": False}}
    np.testing.assert_array_equal(read({"data": TRACES[:3]}, **options).get_traces(), TRACES[:3])


def test_a_vector_beside_an_array_of_trials_is_not_taken_for_the_traces(tmp_path):
    rng = np.random.default_rng(0)
    scipy.io.savemat(
        tmp_path / "trials.mat", {"data": rng.normal(size=(4, 500, 30)), "rt": rng.random(300), "fs": 1000}
    )
    with pytest.raises(ValueError, match=r"'data'.*more than two axes"):
        sa.read_recording(tmp_path / "trials.mat")
