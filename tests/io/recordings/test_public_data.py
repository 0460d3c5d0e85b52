"""Every folder of the public data: read right, or refused by name."""

import pickle

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.amplitudes import amplitude_scale
from spikeinterface_adswtteo.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Folder or file: channels, rate in Hz and unit, as their sources describe them.
RECORDINGS = {
    "alphaomega": (4, 30000, "uV"),
    "axograph": (2, 5000, "uV"),
    "axon-picoamperes": (1, 403.2258, "pA"),
    "axona-raw": (16, 48000, "uV"),
    "biocam-brw": (36, 19753.77, "uV"),
    "eeg-brainvision/File_brainvision_1.vhdr": (96, 200, "uV"),
    "eeg-brainvision/File_brainvision_3_int16.vhdr": (15, 256, "uV"),
    "hc1-d533101": (4, 10000, ""),
    "intan-rhd": (64, 20000, "uV"),
    "locust": (4, 15000, ""),
    "mcs-h5": (8, 20000, "uV"),
    "neuralynx-5.5.1": (2, 32000, "uV"),
    "neuroexplorer-nex": (1, 10000, "uV"),
    "neuroscope": (80, 1250, "uV"),
    "openephys-binary": (4, 30000, "uV"),
    "openephys-legacy-16ch": (16, 40000, "uV"),
    "openephys-legacy-gaps": (2, 40000, "uV"),
    "plexon-plx": (1, 1000, "uV"),
    "purkinje-cell-attached": (1, 15000, ""),
    "quiroga-easy1-noise01": (1, 24000, ""),
    "spike2-volts": (1, 25000, "uV"),
    "spikeglx-np-ultra": (384, 30000, "uV"),
}
WITHOUT_USABLE_TRACES = [
    "blackrock-nev",
    "cellexplorer",
    "hc1-d533101-waveforms",
    "nwb-units",
    "phy-kilosort25",
    "spike-rows",
    "spykingcircus",
]
STATED = {"purkinje-cell-attached": {"sampling_frequency": 15000, "num_channels": 1, "dtype": "float32"}}


@pytest.mark.parametrize("name", RECORDINGS)
def test_any_slice_on_any_channels_is_that_slice_of_the_whole(public_data, name):
    recording = sa.read_recording(public_data / name, **STATED.get(name, {}))
    num_channels, rate, unit = RECORDINGS[name]
    assert (recording.get_num_channels(), amplitude_scale(recording).units[0]) == (num_channels, unit)
    assert recording.sampling_frequency == pytest.approx(rate, rel=1e-6)

    reopened, rng = pickle.loads(pickle.dumps(recording)), np.random.default_rng(0)
    for segment in range(recording.get_num_segments()):
        whole = recording.get_traces(segment)
        assert whole.shape == (recording.get_num_samples(segment), num_channels)
        for trial in range(12):
            start = int(rng.integers(len(whole))) if trial else max(len(whole) - 300, 0)
            stop = min(start + int(rng.integers(1, 5000)), len(whole)) if trial else len(whole)
            chosen = rng.permutation(num_channels)[: rng.integers(1, num_channels + 1)]
            # SpikeInterface hands a reader neighbouring channels as a slice, and others as a list.
            chosen = np.arange(chosen[0], num_channels)[:2] if trial % 2 else chosen
            traces = reopened.get_traces(segment, start, stop, recording.channel_ids[chosen])
            np.testing.assert_array_equal(traces, whole[start:stop, chosen])


@pytest.mark.parametrize("name", RECORDINGS)
def test_detect_ends_well_or_refuses_clearly(public_data, tmp_path, name):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in STATED.get(name, {}).items()]
    result = CliRunner().invoke(app, ["detect", str(public_data / name), "-q", "-o", str(tmp_path / "out"), *flags])
    _, rate, unit = RECORDINGS[name]
    if rate < 2000 and result.exit_code:
        assert f"{rate:g} Hz" in result.output
        assert "TRACEBACK" not in result.output
        return
    assert result.exit_code == 0, result.output
    assert ("amplitude_uV" in pd.read_csv(tmp_path / "out" / "spikes.csv")) == (unit == "uV")


@pytest.mark.parametrize("name", WITHOUT_USABLE_TRACES)
def test_every_other_folder_is_refused_without_being_called_damaged(public_data, name):
    with pytest.raises(ValueError, match=name) as raised:
        sa.read_recording(public_data / name, sampling_frequency=20000)
    assert "damaged" not in str(raised.value)


@pytest.mark.parametrize(("name", "gain_uV"), [("spike2-volts", 1e6 / 6553.6), ("plexon-plx", 5e6 / 2048)])
def test_volts_and_millivolts_become_microvolts(public_data, name, gain_uV):
    assert sa.read_recording(public_data / name).get_channel_gains() == pytest.approx([gain_uV])
