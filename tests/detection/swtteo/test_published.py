import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_adswtteo as sa

from ..signals import FS, NOISE, PLANTED, as_recording, detect, noise, plant, planted_traces
from . import plain

REFERENCE = np.load(Path(__file__).with_name("matlab_reference.npz"))
CASES = sorted({key.split("/")[0] for key in REFERENCE})

parameters = st.fixed_dictionaries(
    {},
    optional={
        "wavelet": st.sampled_from(["db2", "db4", "coif2", "sym5"]),
        "wavelet_level": st.integers(1, 4),
        "teo_lag": st.integers(1, 6),
        "smooth_ms": st.sampled_from([0.0, 0.35, 1.0, 2.5]),
        "smooth_window": st.sampled_from(["hann", ("kaiser", 5)]),
        "smooth_periodic": st.booleans(),
        "quantile_window_ms": st.sampled_from([0.3, 1.0, 7.0]),
        "quantile": st.sampled_from([0.0, 0.513, 0.907, 1.0]),
        "detect_threshold": st.sampled_from([0.5, 2.0, 3.0]),
        "peak_sign": st.sampled_from(["pos", "both"]),
        "exclude_sweep_ms": st.sampled_from([0.0, 0.07, 1.0, 4.0]),
        "max_width_ms": st.sampled_from([0.6, 5.0]),
        "overshoot_ms": st.sampled_from([0.0, 0.2, 2.0]),
    },
)


def crowded_traces(seed, num_samples, num_channels, fs):
    """Colliding spikes of both signs, up to the very ends. Coarse steps make ties of amplitude common."""
    rng = np.random.default_rng(seed)
    traces = noise(num_samples, num_channels, seed, fs)
    for time in rng.integers(num_samples, size=num_samples // 120):
        spread = np.exp(-np.abs(np.arange(num_channels) - rng.uniform(0, num_channels)) / 2)
        plant(traces, [time], spread * rng.uniform(30, 150) * rng.choice([1, 1, -1]), fs)
    traces -= np.median(traces, axis=0)
    return (traces / 2).round() * 2


def test_spikes_and_energies_agree_with_matlab():
    num_matched = num_matlab = num_ours = 0
    for case in CASES:
        matlab = {key: REFERENCE[f"{case}/{key}"] for key in ("sample_index", "amplitude", "width", "energy")}
        ours = sa.adswtteo(
            REFERENCE[f"{case}/trace"],
            float(REFERENCE[f"{case}/sampling_frequency"]),
            **sa.params_from_matlab(**json.loads(str(REFERENCE[f"{case}/matlab_params"]))),
        )
        _, in_matlab, in_ours = np.intersect1d(matlab["sample_index"], ours["sample_index"], return_indices=True)
        for field in ("amplitude", "width", "energy"):
            np.testing.assert_allclose(ours[field][in_ours], matlab[field][in_matlab], rtol=1e-10)
        num_matched += len(in_ours)
        num_matlab += len(matlab["sample_index"])
        num_ours += len(ours)
    assert num_matched >= 0.995 * max(num_matlab, num_ours) > 1000


@settings(max_examples=50)
@given(parameters, st.integers(0, 10_000), st.integers(900, 3000), st.sampled_from([15_000.0, 24_414.0625, FS]))
def test_the_array_function_equals_plain_numpy(options, seed, num_samples, fs):
    trace = crowded_traces(seed, num_samples, 1, fs)[:, 0]
    times, widths = plain.detect(trace, fs, np.median(np.abs(trace)) / 0.67449, **options)
    spikes = sa.adswtteo(trace, fs, **options)
    np.testing.assert_array_equal(spikes["sample_index"], times)
    np.testing.assert_array_equal(spikes["width"], widths)
    np.testing.assert_array_equal(spikes["amplitude"], trace[times])
    reach = plain.samples(options.get("max_width_ms", 2.3), fs)
    assert spikes["peak_to_peak"].tolist() == [np.ptp(trace[max(t - reach, 0) : t + reach + 1]) for t in times]


@settings(max_examples=30)
@given(parameters, st.integers(0, 10_000), st.integers(200, 2500), st.sampled_from([0, 20, 45]))
def test_the_node_with_a_radius_equals_plain_numpy_for_any_chunk_size(options, seed, chunk_size, radius_um):
    traces = crowded_traces(seed, 2500, 7, FS)
    levels = NOISE * np.array([1, 1, 1.25, 1, 0.75, 1, 1])
    by_channel = [plain.detect(trace, FS, level, **options)[0] for trace, level in zip(traces.T, levels, strict=True)]
    times, channels = (
        np.array(sorted((t, c) for c, found in enumerate(by_channel) for t in found), int).reshape(-1, 2).T
    )
    is_neighbour = np.abs(np.arange(7)[:, None] - np.arange(7)) * 20 <= radius_um
    sweep = plain.samples(options.get("exclude_sweep_ms", 0.5), FS)
    keep = plain.exclusive(times, channels, np.abs(traces[times, channels]) / levels[channels], is_neighbour, sweep)

    recording = as_recording(traces.astype("float32"), pitch_um=20)
    peaks = detect(
        recording, "adswtteo", {"chunk_size": chunk_size}, radius_um=radius_um, noise_levels=levels, **options
    )
    np.testing.assert_array_equal(peaks["sample_index"], times[keep])
    np.testing.assert_array_equal(peaks["channel_index"], channels[keep])


def test_the_node_and_the_array_function_agree_on_every_field():
    traces = crowded_traces(0, 20_000, 3, FS)
    peaks = detect(as_recording(traces), "adswtteo", {"chunk_size": 777}, peak_sign="both", with_features=True)
    for channel, trace in enumerate(traces.T):
        spikes = sa.adswtteo(trace, FS, peak_sign="both")
        assert len(spikes) > 20
        for field in spikes.dtype.names:
            np.testing.assert_array_equal(peaks[field][peaks["channel_index"] == channel], spikes[field])


def test_the_array_function_takes_lists_rows_and_empty_traces():
    trace = planted_traces()[:, 0]
    expected = sa.adswtteo(trace, FS, detect_threshold=8)
    assert len(expected) == len(PLANTED)
    for form in (trace.tolist(), trace[None], trace[:, None], trace.astype(">i4")):
        np.testing.assert_array_equal(sa.adswtteo(form, FS, detect_threshold=8), expected)
    assert sa.adswtteo([], FS).dtype == expected.dtype


def test_the_array_function_warns_of_spoilt_samples_and_finds_the_rest():
    trace = planted_traces()[:, 0]
    trace[100:200] = np.nan
    with pytest.warns(UserWarning, match="NaN"):
        assert len(sa.adswtteo(trace, FS, detect_threshold=8)) == len(PLANTED)


@pytest.mark.parametrize(
    ("trace", "fs", "named"),
    [
        (np.zeros((100, 4)), FS, "trace"),
        (np.zeros(100, complex), FS, "trace"),
        (np.zeros(100), 0, "sampling_frequency"),
        (np.zeros(100), 1e12, "sampling_frequency"),
        (np.zeros(100), 30, "in Hz"),
    ],
)
def test_a_wrong_trace_or_rate_is_named(trace, fs, named):
    with pytest.raises(ValueError, match=named):
        sa.adswtteo(trace, fs)


def test_matlab_parameters_are_translated_with_their_units():
    assert sa.params_from_matlab(
        MultCoeff=8, RefrTime=1, overshoot=0.0003, Polarity=1.0, winPars=["periodic"], k=2.0, winType="@rectwin"
    ) == {
        "detect_threshold": pytest.approx(8 * 0.67449),
        "exclude_sweep_ms": 1.0,
        "overshoot_ms": 0.3,
        "peak_sign": "pos",
        "smooth_periodic": True,
        "teo_lag": 2,
        "smooth_window": "boxcar",
        "radius_um": None,
    }


@pytest.mark.parametrize("wrong", [{"multcoeff": 8}, {"Polarity": 0}, {"k": 1.5}, {"winType": "hanning"}])
def test_a_wrong_matlab_parameter_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        sa.params_from_matlab(**wrong)


def test_a_duration_on_a_tie_is_rounded_as_the_original_does():
    trace = plant(noise(5000, fs=12_500.0), [2000], [200], fs=12_500.0)
    on_tie, seven, eight = (sa.adswtteo(trace, 12_500.0, smooth_ms=ms, detect_threshold=8) for ms in (0.6, 0.56, 0.64))
    assert on_tie["energy"] == seven["energy"] != eight["energy"]
