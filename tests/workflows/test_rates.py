"""Rates that can be compared between recordings. Most tests start from tables, for which the right value is known."""

import re

import numpy as np
import pandas as pd
import pytest

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.detection.review import share_searched
from spikeinterface_adswtteo.detection.tables import channel_columns, recording_totals
from spikeinterface_adswtteo.workflows.rates import compare_rates, describe_comparison, find_rate_concerns, mean_rates

from ..detection.signals import FS, METHODS, NOISE, as_recording, noise, plant
from ..manual import ROOT

PEAK_DTYPE = [("sample_index", "i8"), ("channel_index", "i8"), ("amplitude", "f8"), ("segment_index", "i8")]
PARAMETERS = {"recording": {"sampling_frequency": FS}}


def compare(levels, true_amplitudes=(1000.0,) * 10, gains=None):
    """Compare recordings of 1 s, whose noise levels are given by electrode. A threshold finds their spikes."""
    rng, tables, peaks = np.random.default_rng(0), {}, {}
    for name, by_electrode in levels.items():
        gain = (gains or {}).get(name, 1)
        noise_levels = np.array(list(by_electrode.values()), float)
        amplitudes = rng.normal(np.c_[list(true_amplitudes)], noise_levels)
        numbers, channels = np.nonzero((amplitudes > 4 * noise_levels) & (noise_levels > 0))
        peaks[name] = np.zeros(len(numbers), PEAK_DTYPE)
        peaks[name]["sample_index"], peaks[name]["channel_index"] = 100 * numbers, channels
        peaks[name]["amplitude"] = -amplitudes[numbers, channels] / (gain or 1)
        counts = np.bincount(channels, minlength=len(noise_levels))
        columns = {"num_spikes": counts, "rate_hz": 1.0 * counts, "searched_s": 1.0 * (noise_levels > 0)}
        columns |= {"noise_level": noise_levels / (gain or 1), "noise_level_uV": noise_levels if gain else np.nan}
        columns["threshold"] = 4 * columns["noise_level"]
        tables[name] = pd.DataFrame({"recording": name, "channel_id": list(by_electrode), **columns})
    return compare_rates(pd.concat(tables, ignore_index=True), dict.fromkeys(levels, PARAMETERS), peaks.get)


@pytest.mark.parametrize("rise", [1.0, 1.15, 1.3, 1.6])
def test_the_same_spikes_have_the_same_rate_whatever_the_noise_and_the_gain(rise):
    amplitudes = np.random.default_rng(1).exponential(20, 400_000)  # Noise lifts many of these over any threshold.
    rates = compare({"quiet": {0: 10}, "noisy": {0: 10 * rise}}, amplitudes, gains={"noisy": 0.195})
    quiet, noisy = rates["comparable_rate_hz"]
    assert noisy == pytest.approx(quiet, rel=0.03)
    assert rates["noise_ratio"].tolist() == pytest.approx([1, rise])
    if rise == 1:
        np.testing.assert_allclose(rates["comparable_rate_hz"], rates["rate_hz"], rtol=1e-4)


@pytest.mark.parametrize(
    ("levels", "gain", "obstacle"),
    [(0, 1, "flat or left out"), (50, 1, "far noisier than usual"), (1, 1, "far quieter"), (10, None, "another unit")],
)
def test_a_faulty_recording_is_named_and_does_not_change_the_others(levels, gain, obstacle):
    good, amplitudes = {name: {"x": 10, "y": 11} for name in "ab"}, np.arange(30.0, 300)
    rates = compare(good | {"faulty": {"x": levels, "y": levels}}, amplitudes, gains={"faulty": gain})
    pd.testing.assert_series_equal(mean_rates(rates), mean_rates(compare(good, amplitudes)))
    assert rates["comparable_rate_hz"].isna().tolist() == [False] * 4 + [True] * 2
    (concern,) = find_rate_concerns(rates)
    assert concern.startswith("faulty has no comparable rate on electrodes x, y")
    assert obstacle in concern


def test_electrodes_are_matched_by_id_and_the_mean_is_over_those_that_work_in_all_recordings():
    # Electrode 2 is too noisy to show the spikes. Its zeros would lower the mean of only those that have it.
    levels = {"a": {1: 10, 2: 400, 3: 10, 4: 0}, "b": {"3": 16, "2": 0, "1": 10, "4": 0}, "other rig": {"x": 20}}
    rates = compare(levels)
    assert mean_rates(rates).to_dict() == {"a": 10, "b": 10, "other rig": 10}
    facts = describe_comparison(rates)
    assert facts["noise"] == "b has +60% on electrodes 3"
    assert facts["not compared"].startswith("other rig,")
    flat, noisy = find_rate_concerns(rates)
    assert flat.startswith("b has no comparable rate on electrodes 2, which are flat")
    assert noisy.startswith("b is up to 1.6 times as noisy as other recordings on electrodes 3,")


def test_recordings_without_an_electrode_that_all_share_are_said_to_have_no_mean():
    rates = compare({"a": {1: 10, 2: 10}, "b": {2: 10, 3: 10}, "c": {3: 10, 4: 10}})
    assert rates["comparable_rate_hz"].tolist() == [10] * 6
    assert describe_comparison(rates)["no mean rate"].startswith("a, b, c,")


def test_a_dense_run_of_peaks_counts_by_its_length_and_not_by_the_maxima_of_its_amplitudes():
    smooth = np.zeros(300, PEAK_DTYPE)
    smooth["sample_index"] = 0.0006 * FS * np.arange(300)  # Only every second peak is over 1 ms from the last.
    smooth["amplitude"] = np.linspace(-900, -500, 300)
    rough = smooth.copy()
    rough["amplitude"][::4] -= 100
    columns = {"channel_id": 0, "num_spikes": 300, "rate_hz": 300, "searched_s": 1, "noise_level": 10.0}
    peaks = {"smooth": smooth, "rough": rough}
    channels = pd.DataFrame({"recording": list(peaks), "threshold": 40.0, **columns})
    rates = compare_rates(channels, dict.fromkeys(peaks, PARAMETERS), peaks.get)
    assert rates["comparable_rate_hz"].tolist() == [150, 150]


def test_recordings_that_are_all_flat_have_no_rates():
    rates = compare({"a": {0: 0}, "b": {0: 0}})
    assert (mean_rates(rates).to_dict(), find_rate_concerns(rates)) == ({}, [])
    assert list(describe_comparison(rates)) == ["no mean rate"]


def test_more_noise_invents_no_effect_and_hides_none():
    def record(step, rise, seed):
        traces = rise * noise(300_000, seed=seed)
        for time, amplitude in list(zip(range(300, 299_000, 300), np.geomspace(35, 120, 996), strict=True))[::step]:
            plant(traces, [time], [amplitude])
        return as_recording(traces)

    recordings = {"baseline": record(1, 1, 0), "noisy": record(1, 1.3, 1), "drug": record(2, 1, 2)}
    result = sa.detect_recordings(recordings, filtered=True)
    ratios = result.summary[["rate_hz", "comparable_rate_hz"]] / result.summary.loc["baseline", "comparable_rate_hz"]
    assert ratios["rate_hz"]["noisy"] < 0.9 * ratios["rate_hz"]["baseline"]
    np.testing.assert_allclose(ratios["comparable_rate_hz"], [1, 1, 0.5], rtol=0.1)
    np.testing.assert_allclose(result.rates["noise_level"], [NOISE, 1.3 * NOISE, NOISE], rtol=0.15)
    assert "noise: noisy has +" in repr(result)


@pytest.mark.filterwarnings("ignore::spikeinterface_adswtteo.SignalWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_rate_is_per_second_of_searched_time(method):
    traces = plant(noise(90_000, 4), np.arange(150, 90_000, 300), [200, 200, 200, 0])  # 100 Hz for 3 s
    traces[:, 3] = 0
    traces[21_000:36_000] = 0  # This blank crosses the border of two chunks.
    traces[45_000:54_000, 1] = np.nan
    traces[60_000:66_000, 2] = 30_000
    options = {"detect_threshold": 8, "radius_um": None}
    recording = as_recording(traces)
    detection = sa.run_detection(recording, method, options, stimulus_times=[(1.1, 1.3)])  # It overlaps the blank.
    channels = channel_columns(detection)
    np.testing.assert_allclose(channels["searched_s"], [2.4, 2.1, 2.2, 0], atol=0.02)
    np.testing.assert_allclose(channels["rate_hz"], [100, 100, 100, np.nan], rtol=0.015)
    assert recording_totals(detection, channels)["rate_hz"] == pytest.approx(100, rel=0.01)
    shares = share_searched(recording, detection.unsearched, np.arange(4), 3)
    np.testing.assert_allclose(shares[:3], [[0.7, 0.7, 1], [0.7, 0.4, 1], [0.7, 0.7, 0.8]], atol=0.02)


@pytest.mark.usefixtures("empty_folder")
def test_the_manual_gets_planted_bursts_and_responses_from_pynapple():
    pytest.importorskip("pynapple")
    stimuli_s, bursts_s = np.arange(0.1, 3, 0.5), np.array([0.3, 1.3])
    times_s = [*(stimuli_s + 0.012), *(bursts_s[:, None] + 0.01 * np.arange(6)).ravel()]
    traces = plant(noise(90_000), np.rint(FS * np.array(times_s)).astype(int), [200])
    sa.detect_recordings(as_recording(traces), "evoked_detect", method_kwargs={"detect_threshold": 8}, filtered=True)
    pd.DataFrame({"time_s": stimuli_s}).to_csv("stimuli.csv")
    (code,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "rates.md").read_text(encoding="utf-8"), flags=re.DOTALL)
    names = {}
    exec(code, names)
    np.testing.assert_allclose(names["bursts"].values, np.c_[bursts_s, bursts_s + 0.05], atol=1e-4)
    np.testing.assert_allclose(names["histogram_hz"].values, 200 * (np.arange(30) == 12))
