"""Encoding block by block, decoding counts, and keeping the future out of them."""

import pickle
import runpy
import tracemalloc
from functools import cache

import numpy as np
import pytest
import spikeinterface as si
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_adswtteo as sa

from ..manual import ROOT
from .helpers import FIXED, PUBLISHED, decoded_traces, modulated_sorting, real_eeg, recording_of, snr_db, waves

pytestmark = pytest.mark.filterwarnings("ignore::spikeinterface_adswtteo.EncodingWarning")

SETTINGS = {
    "bsa": FIXED,
    "bsa without padding": PUBLISHED,
    "bsa at 3 times the rate": {**FIXED, "sampling_frequency": 3000},
    "bsa at an odd rate": {**FIXED, "sampling_frequency": 1536.7},
    "bsa at a lower rate": {**FIXED, "sampling_frequency": 1000 / 3},
    "resampled bsa without padding": {**PUBLISHED, "sampling_frequency": 2500},
    "poisson": {"max_rate_hz": 5000},
    "poisson at a lower rate": {"max_rate_hz": 5000, "sampling_frequency": 300},
    "poisson with everything": {"max_rate_hz": 900, "interval_ms": 7, "refractory_ms": 0.7, "sampling_frequency": 4410},
}
LIVE = 1.05 * waves(1300, 5, phase=1)  # Its peaks lie outside the range of the training set.
each_encoder = pytest.mark.parametrize("name", SETTINGS)


@cache
def trained(name):
    if "bsa" in name:
        return sa.bsa_encode(recording_of(waves(2000, 5)), **SETTINGS[name])
    return sa.poisson_encode(recording_of(waves(2000, 5)), **SETTINGS[name], seed=3)


def whole(signal, encoded, **options):
    return sa.to_spike_counts(sa.encode_like(recording_of(signal), encoded, seed=3), **options)


def streamed(encoder, blocks):
    return np.concatenate([*map(encoder.encode, blocks), encoder.flush()])


@each_encoder
@settings(max_examples=20)
@given(length=st.integers(60, 1300), cuts=st.lists(st.integers(0, 40) | st.integers(0, 1300), max_size=12))
def test_any_cuts_give_the_spikes_of_the_whole(name, length, cuts):
    counts = streamed(sa.OnlineEncoder(trained(name)), np.split(LIVE[:length], sorted(cuts)))
    assert counts.any()
    np.testing.assert_array_equal(counts, whole(LIVE[:length], trained(name)), strict=True)


@each_encoder
def test_delay_is_the_longest_lag_of_the_counts(name):
    encoder = sa.OnlineEncoder(trained(name))
    num_returned = np.cumsum([len(encoder.encode(row[None])) for row in LIVE[:400]])
    lags_ms = np.arange(1, 401) - 1000 * num_returned / encoder.sampling_frequency
    assert lags_ms.min() > -1e-9
    assert encoder.delay_ms - 1000 / encoder.sampling_frequency < lags_ms.max() <= encoder.delay_ms + 1e-9


@pytest.mark.parametrize("name", ["bsa at an odd rate", "poisson with everything"])
def test_each_flush_ends_a_segment_of_integer_counts_with_gains(name, tmp_path):
    trials = np.split((3000 * LIVE[:, :2] + 32_768).astype("uint16"), [500, 501])
    recording = recording_of(*trials)
    recording.set_channel_gains(0.195)
    recording.set_channel_offsets(-6389.76)
    encode, seed = (sa.bsa_encode, {}) if "bsa" in name else (sa.poisson_encode, {"seed": 9})
    encoded = encode(recording, **SETTINGS[name], **seed).save(folder=tmp_path / "saved")
    encoder = sa.OnlineEncoder(si.load(tmp_path / "saved"))
    for index, trial in enumerate(trials):
        counts = streamed(encoder, [[], *np.array_split(trial, 9)])
        np.testing.assert_array_equal(counts, sa.to_spike_counts(encoded, segment_index=index))
        assert encoder.flush().shape == (0, 2)
    decoded_uV = sa.decode(counts, like=encoded).get_traces(return_in_uV=True)
    assert snr_db(recording.get_traces(2, return_in_uV=True), decoded_uV).min() > 8


@each_encoder
def test_refused_block_and_reused_buffer_leave_the_encoder_as_it_was(name):
    encoder, buffer = sa.OnlineEncoder(trained(name)), LIVE[:100].copy()
    first = encoder.encode(buffer)
    buffer[70, 3] = np.nan
    for block, message in [
        (buffer, "NaN on channel 3 at its sample 70"),
        (LIVE[:9, :4], r"shape \(samples, 5\)"),
        (LIVE[0], r"has shape \(5,\)"),
        (LIVE[:9] * 1j, "real numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            encoder.encode(block)
    buffer[:] = 0
    for one in (pickle.loads(pickle.dumps(encoder)), encoder):
        np.testing.assert_array_equal(np.vstack([first, streamed(one, [LIVE[100:]])]), whole(LIVE, trained(name)))


@pytest.mark.parametrize("name", ["bsa at an odd rate", "poisson with everything"])
def test_memory_does_not_grow_with_the_stream(name):
    encoder, held = sa.OnlineEncoder(trained(name)), []
    encoder.encode(LIVE)
    tracemalloc.start()
    for _ in range(40):
        encoder.encode(LIVE)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[5] < LIVE.nbytes / 2


def test_the_example_classifies_a_stream():
    names = runpy.run_path(str(ROOT / "examples" / "encode_stream.py"))
    assert names["snr_db"] > 19
    assert np.mean(names["predictions"] == names["labels"]) > 0.85


def test_result_for_a_sorting_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r"firing_rates\(sorting, causal=True\)"):
        sa.OnlineEncoder(sa.poisson_encode(modulated_sorting(duration_s=2), seed=0))


@pytest.mark.parametrize("file", ["File_brainvision_1", "File_brainvision_3_int16"])
def test_real_eeg_reaches_a_target_whole_in_blocks_and_in_trials(public_data, file):
    signal, frequency = real_eeg(public_data, file)
    encoded = sa.bsa_encode(recording_of(signal, frequency=frequency), target_snr_db=25)
    assert 25 <= np.median(snr_db(signal, decoded_traces(encoded))) < 26
    for size in (1, 7, 500):
        counts = streamed(sa.OnlineEncoder(encoded), np.split(signal, range(size, len(signal), size)))
        np.testing.assert_array_equal(counts, sa.to_spike_counts(encoded))
    assert np.median(snr_db(signal, sa.decode(counts, like=encoded).get_traces())) == pytest.approx(25, abs=1)

    length = int(frequency)
    signal = signal[: len(signal) // length * length]
    trials = sa.bsa_encode(signal.reshape(-1, length, signal.shape[1]), source_frequency=length, target_snr_db=25)
    assert 25 <= np.median(snr_db(signal, decoded_traces(trials))) < 26


@each_encoder
def test_counts_decode_as_their_sorting_does_after_the_start(name):
    encoded = trained(name)
    counts, expected = sa.to_spike_counts(encoded), decoded_traces(encoded)
    decoded = sa.decode(counts, like=encoded)
    assert decoded.sampling_frequency == 1000
    np.testing.assert_allclose(decoded.get_traces()[80:], expected[80:], atol=1e-8)
    assert (np.abs(decoded.get_traces() - expected)[:10].mean(axis=0) < 0.2 * np.ptp(expected, axis=0)).all()


def test_batch_of_fractional_counts_decodes_linearly():
    encoded = trained("bsa at an odd rate")
    counts = whole(LIVE, encoded)
    decoded = sa.decode(np.stack([counts, 0 * counts, counts / 4], axis=1), like=encoded)
    full, empty, quarter = (decoded.get_traces(index) for index in range(3))
    assert full.shape == LIVE.shape
    np.testing.assert_allclose(quarter - empty, (full - empty) / 4, atol=1e-9)
    assert [len(sa.decode(counts[:length], like=encoded).get_traces()) for length in (0, 1, 2)] == [0, 0, 1]


def test_counts_of_an_encoded_sorting_decode_to_its_rates():
    encoded = sa.bsa_encode(modulated_sorting(frequency=2000.0, duration_s=4), num_taps=16)
    decoded = sa.decode(sa.to_spike_counts(encoded), like=encoded).get_traces()
    np.testing.assert_allclose(decoded[16:], decoded_traces(encoded)[16:], atol=1e-4)


@pytest.mark.parametrize(
    ("counts", "message"),
    [(np.zeros((5, 90)), "with the 5 inputs"), (np.zeros(5), "shape"), (np.full((9, 5), np.nan), "not finite")],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(ValueError, match=message):
        sa.decode(counts, like=trained("bsa"))


def first_change_ms(results, *, causal):
    before, after = (sa.to_spike_counts(one, causal=causal) for one in results)
    return 1000 * np.flatnonzero((before != after).any(axis=1))[0] / results[0].sampling_frequency


@each_encoder
def test_causal_counts_do_not_answer_a_stimulus_before_it(name):
    plain = sa.encode_like(recording_of(LIVE), trained(name), seed=3)
    for onset in range(600, 607):
        stimulated = np.where(np.arange(len(LIVE))[:, None] >= onset, -LIVE, LIVE)
        results = plain, sa.encode_like(recording_of(stimulated), trained(name), seed=3)
        assert first_change_ms(results, causal=True) >= onset
        assert first_change_ms(results, causal=False) < onset or "poisson" in name


@pytest.mark.parametrize(
    ("encode", "options", "lookahead_ms"),
    [
        (sa.bsa_encode, FIXED, 5 + 75),
        (sa.bsa_encode, {**FIXED, "rate_kwargs": {"causal": False}}, 5 + 200 + 75),
        (sa.poisson_encode, {"seed": 3}, 5 + 200),
    ],
)
def test_lookahead_of_a_sorting_includes_its_bins_and_their_smoothing(encode, options, lookahead_ms):
    background = np.arange(0, 4000, 10)
    quiet, responding = (
        si.NumpySorting.from_unit_dict({"a": np.sort(np.r_[background, extra]).astype(int)}, 1000.0)
        for extra in ([], 2004 + np.arange(100))
    )
    encoded = encode(responding, **options)
    assert encoded.get_annotation("adswtteo_encoding")["lookahead_ms"] == lookahead_ms
    results = encoded, sa.encode_like(quiet, encoded, seed=3)
    assert first_change_ms(results, causal=False) < 2004 <= first_change_ms(results, causal=True)


def test_only_an_encoders_result_can_be_delayed():
    with pytest.raises(ValueError, match="needs an encoder's result"):
        sa.to_spike_counts(modulated_sorting(duration_s=1), causal=True)
