"""A threshold that the user fixes, and the export of waveforms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.cli.app import app
from spikeinterface_adswtteo.detection.review import write_waveforms

from ..detection.signals import FS, NOISE, PLANTED, as_recording, detect, noise, plant

pytestmark = pytest.mark.usefixtures("empty_folder")


def make(rise=1.0, gain=1.0):
    """Return 12 spikes of 400 uV and 12 of 200 uV, in noise of ``rise`` times 10 uV."""
    traces = plant(plant(rise * noise(), PLANTED[:12], [400]), PLANTED[12:24], [200])
    recording = as_recording(traces / gain)
    recording.set_channel_gains(gain)
    recording.set_channel_offsets(0.0)
    return recording


def test_a_threshold_in_microvolts_holds_whatever_the_gain_and_the_waveforms_are_in_microvolts():
    recording = make(gain=0.195)
    result = sa.detect_recordings(recording, threshold_uV=-300, waveforms=True, filtered=True)
    np.testing.assert_allclose(result.spikes["sample_index"], PLANTED[:12], atol=1)
    assert result.channels["threshold_uV"].tolist() == pytest.approx([300])
    assert result.facts["threshold"] == "300 µV"
    assert result.summary["detect_threshold"].isna().all()
    traces = recording.get_traces(return_in_uV=True)[:, 0]
    expected = [traces[sample - 30 : sample + 45] for sample in result.spikes["sample_index"]]
    np.testing.assert_allclose(result.waveforms["recording"], expected, atol=1e-3)


def test_the_command_takes_the_threshold_of_a_baseline_and_still_measures_each_recordings_noise():
    make().save(folder="baseline")
    make(rise=1.4, gain=0.5).save(folder="drug")
    options = ["--detect-threshold", "13", "--threshold-from", "baseline", "--filtered", "-q", "-o", "out"]
    output = CliRunner().invoke(app, ["detect", "baseline", "drug", *options]).output
    assert "13 times each channel's noise level in baseline" in output
    baseline, drug = (pd.read_csv(f"out/{name}/channels.csv").iloc[0] for name in ("baseline", "drug"))
    assert [baseline.threshold_uV, drug.threshold_uV] == pytest.approx([13 * baseline.noise_level_uV] * 2)
    assert drug.noise_level_uV == pytest.approx(1.4 * NOISE, rel=0.1)
    assert (baseline.num_spikes, drug.num_spikes) == (24, 24)

    other = CliRunner().invoke(app, ["detect", "baseline", *options, "--threshold-from", "drug"])
    assert "other settings (threshold)" in other.output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold_uV": 0}, "above 0"),
        ({"threshold_uV": "40"}, "finite number"),
        ({"threshold_uV": 40, "method": "adswtteo_matched"}, "is a score"),
        ({"threshold_uV": 40, "method_kwargs": {"detect_threshold": 5}}, "only one of them"),
        ({"threshold_uV": 40}, "ch0 are in raw units. Give gain_to_uV"),
        ({"threshold_from": make()}, "in uV, but channels ch0 are in raw units"),
        ({"threshold_from": make().rename_channels(["x"])}, "has no channels ch0"),
        ({"threshold_from": as_recording(np.zeros((3000, 1)))}, "flat in the baseline"),
    ],
)
def test_a_threshold_that_cannot_be_applied_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sa.detect_recordings(as_recording(noise(3000)), "out", filtered=True, **options)
    assert not Path("out").exists()


def test_a_fixed_threshold_within_the_noise_gives_a_warning():
    with pytest.warns(sa.SignalWarning, match="below 3 noise levels on channels ch1,"):
        peaks = detect(as_recording(noise(num_channels=2)), "adswtteo", amplitude_threshold=[60, 25])
    assert set(peaks["channel_index"]) == {1}
    assert 25 <= np.abs(peaks["amplitude"]).min() < 26


def test_waveforms_come_from_their_own_segment_and_are_nan_beyond_its_ends():
    ramp = np.arange(2.5 * FS)[:, None] * [1, -1]
    fields = [("segment_index", "i8"), ("sample_index", "i8"), ("channel_index", "i8")]
    peaks = np.array([(0, 2, 0), (0, 60_000, 1), (1, 99, 0)], fields)
    write_waveforms(Path("waveforms.npy"), as_recording(ramp, ramp[:100] + 0.5), peaks, np.array([0, 7]))
    first, second, third = np.load("waveforms.npy")
    np.testing.assert_array_equal(first, [np.nan] * 28 + list(range(47)))
    np.testing.assert_array_equal(second, -np.arange(59_970, 60_045) - 7)
    np.testing.assert_array_equal(third, [*np.arange(69.5, 100), *[np.nan] * 44])
