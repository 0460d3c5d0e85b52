"""Rates that can be compared between recordings. Most tests start from tables, for which the right value is known."""

import numpy as np
import pandas as pd
import pytest

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.workflows.rates import compare_rates, describe_comparison, find_rate_concerns, mean_rates

from ..detection.signals import FS, NOISE, as_recording, noise, plant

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
    assert facts["noise"] == "changed on electrodes 3 (+60% in b)"
    assert facts["not compared"].startswith("other rig,")
    flat, noisy = find_rate_concerns(rates)
    assert flat.startswith("b has no comparable rate on electrodes 2, which are flat")
    assert noisy.startswith("b is up to 1.6 times as noisy as other recordings on electrodes 3,")


def test_recordings_that_are_all_flat_have_no_rates():
    rates = compare({"a": {0: 0}, "b": {0: 0}})
    assert (mean_rates(rates).to_dict(), describe_comparison(rates), find_rate_concerns(rates)) == ({}, {}, [])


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
    assert "% in noisy)" in repr(result)
