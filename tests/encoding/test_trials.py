"""Short trials as the source, and a batch as the result."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.encoding import blocks

from .helpers import FIXED, PUBLISHED, decoded_traces, eeg_like, histogram, recording_of, same_spikes, snr_db, waves

SIGNAL = eeg_like(num_channels=5, duration_s=24)
TRIALS = SIGNAL.reshape(24, 250, 5)
ENCODERS = {
    "bsa": partial(sa.bsa_encode, **FIXED),
    "resampled bsa": partial(sa.bsa_encode, **FIXED, sampling_frequency=625),
    "poisson": partial(sa.poisson_encode, max_rate_hz=3000, seed=0),
    "refractory poisson": partial(
        sa.poisson_encode, max_rate_hz=3000, refractory_ms=0.2, interval_ms=12, sampling_frequency=5000, seed=0
    ),
}


@pytest.fixture(params=ENCODERS)
def encode(request):
    return ENCODERS[request.param]


@pytest.mark.parametrize(("options", "least_db"), [({}, 16), ({"target_snr_db": 25}, 25)], ids=str)
def test_whole_trials_decode_at_the_reported_snr(options, least_db):
    encoded = sa.bsa_encode(TRIALS, source_frequency=250, **options)
    measured = snr_db(SIGNAL, decoded_traces(encoded))
    np.testing.assert_allclose(encoded.get_property("reconstruction_snr_db"), measured, atol=0.01)
    assert np.median(measured) >= least_db


def test_published_algorithm_reports_what_the_ends_cost():
    encoded = sa.bsa_encode(TRIALS, source_frequency=250, **PUBLISHED)
    measured = snr_db(SIGNAL, decoded_traces(encoded))
    np.testing.assert_allclose(encoded.get_property("reconstruction_snr_db"), measured, atol=0.01)
    assert measured.max() < 5


def test_trials_side_by_side_give_the_result_of_one_at_a_time(encode, monkeypatch):
    trials = [*TRIALS[:9], TRIALS[9, :77], TRIALS[10, :77], TRIALS[11, :0], *TRIALS[12:]]
    together = encode(trials, source_frequency=250)
    monkeypatch.setattr(blocks, "_MAX_BLOCK_COLUMNS", 1)
    apart = encode(si.NumpyRecording(trials, 250.0))
    assert same_spikes(together, apart)
    np.testing.assert_allclose(decoded_traces(together), decoded_traces(apart), atol=1e-9)
    counts = together.count_num_spikes_per_unit(outputs="array")
    np.testing.assert_array_equal(together.get_property("encoded_num_spikes"), counts)


def test_batch_holds_each_trials_histogram_also_after_saving(encode, tmp_path):
    encoded = encode(TRIALS, source_frequency=250)
    length = int(encoded.sampling_frequency)
    expected = np.stack([histogram(encoded, length, index) for index in range(24)], axis=1).astype("float32")
    for sorting in (encoded, encoded.save(folder=tmp_path / "saved")):
        np.testing.assert_array_equal(sa.to_spike_counts(sorting), expected, strict=True)
        minibatch = sa.to_spike_counts(sorting, segment_index=np.array([7, 2, 7]), bin_ms=200, time_range=(0.2, 1))
        np.testing.assert_array_equal(minibatch, expected[:, [7, 2, 7]].reshape(5, -1, 3, 5).sum(axis=1)[1:])


def test_single_trial_keeps_its_trial_axis():
    assert sa.to_spike_counts(sa.bsa_encode(TRIALS[:1], source_frequency=250)).shape == (250, 1, 5)


def test_shorter_trials_are_filled_up_with_zeros_and_a_warning():
    encoded = sa.bsa_encode([TRIALS[0, :100], TRIALS[1].astype("float32")], source_frequency=250)
    with pytest.warns(sa.EncodingWarning, match="100 to 250 time steps"):
        batch = sa.to_spike_counts(encoded)
    np.testing.assert_array_equal(batch[:, 0], histogram(encoded, 250, 0))


def test_selected_and_reordered_trials_decode_with_their_own_start():
    encoded = sa.bsa_encode(TRIALS[:3], source_frequency=250, **FIXED)
    expected = decoded_traces(encoded).reshape(3, 250, 5)
    for order in ([2, 0, 1], [1]):
        decoded = decoded_traces(si.select_segment_sorting(encoded, order))
        np.testing.assert_array_equal(decoded, np.concatenate(expected[order]))


def test_test_trials_get_the_spikes_that_they_would_have_had_in_training():
    train = sa.bsa_encode(recording_of(*TRIALS, frequency=250.0, channel_ids=list("edcba")))
    test = sa.encode_like(TRIALS[20:], train)
    assert test.unit_ids.tolist() == list("edcba")
    np.testing.assert_array_equal(sa.to_spike_counts(test), sa.to_spike_counts(train)[:, 20:])
    assert np.median(snr_db(SIGNAL[5000:], decoded_traces(test))) > 16
    signal_line = sa.plot_encoding(TRIALS[20:], test, unit_ids=["d"], segment_index=2).axes[0].lines[0]
    np.testing.assert_array_equal(signal_line.get_ydata(), TRIALS[22, :, 1])


def test_trials_that_do_not_fit_the_training_set_are_refused():
    recording = recording_of(*TRIALS, frequency=250.0)
    train = sa.bsa_encode(recording, **FIXED)
    with pytest.raises(ValueError, match="has 5 channels, but these trials have 250"):
        sa.encode_like(TRIALS.transpose(0, 2, 1), train)
    with pytest.raises(ValueError, match="250 Hz, but this one has 500 Hz"):
        sa.encode_like(TRIALS, train, source_frequency=500)
    recording.set_channel_gains(0.1)
    recording.set_channel_offsets(0)
    with pytest.raises(ValueError, match="units of an array are unknown"):
        sa.encode_like(TRIALS, sa.bsa_encode(recording, **FIXED))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (TRIALS, {}, "Give it in Hz with source_frequency"),
        (TRIALS, {"source_frequency": 0}, "source_frequency must be above 0"),
        (TRIALS[:0], {"source_frequency": 250}, "no trials"),
        (TRIALS[0], {"source_frequency": 250}, r"shape \(trials, samples, channels\), got ndarray of shape \(250, 5\)"),
        ([TRIALS[0], TRIALS[1, :, :2]], {"source_frequency": 250}, "same number of channels"),
        (np.where(TRIALS[3, 50, 4] == TRIALS, np.nan, TRIALS), {"source_frequency": 250}, "channel 4 .*50 of trial 3"),
        (recording_of(SIGNAL), {"source_frequency": 250}, "applies to an array"),
    ],
)
def test_bad_trials_are_named(source, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sa.poisson_encode(source, **options)


@pytest.mark.parametrize(
    "trials",
    [TRIALS, TRIALS[:, :, :1], np.random.default_rng(0).normal(size=(3, 200, 8)), waves(120, 70).reshape(2, 60, 70)],
    ids=["EEG", "one channel", "white noise", "more channels than samples"],
)
def test_trials_in_the_layout_of_mne_are_refused(trials):
    for source in (trials.transpose(0, 2, 1), list(trials.transpose(0, 2, 1))):
        with pytest.raises(ValueError, match="time_axis=2 if the samples come last"):
            sa.bsa_encode(source, source_frequency=250)


def test_named_time_axis_gives_the_same_spikes_and_is_passed_on(encode):
    as_in_mne = TRIALS.transpose(0, 2, 1)
    encoded = encode(as_in_mne, source_frequency=250, time_axis=2)
    assert same_spikes(encoded, encode(TRIALS, source_frequency=250))
    assert same_spikes(sa.encode_like(as_in_mne, encoded, seed=0), encoded)


def test_smooth_images_are_not_mistaken_for_swapped_axes():
    images = np.broadcast_to(np.linspace([0, 1], [1, 0], 64).T[:, None], (2, 5, 64))
    assert sa.poisson_encode(images, source_frequency=100, value_range=(0, 1), seed=0).count_total_num_spikes() > 0


@pytest.mark.parametrize("encode", [partial(sa.poisson_encode, seed=0), partial(sa.bsa_encode, **FIXED)])
@pytest.mark.filterwarnings("ignore:BSA reconstructs")  # The darkest pixels hardly differ between the images.
@pytest.mark.parametrize("num_images", [1, 3])
def test_counts_follow_the_pixels_of_still_images(encode, num_images):
    pixels = np.arange(0, 256, 4, dtype="uint8") // np.arange(1, num_images + 1, dtype="uint8")[:, None]
    encoded = encode(np.broadcast_to(pixels[:, None], (num_images, 50, 64)), source_frequency=10)
    assert np.corrcoef(sa.to_spike_counts(encoded).sum(axis=0).ravel(), pixels.ravel())[0, 1] > 0.98
    np.testing.assert_allclose(decoded_traces(encoded)[:50].mean(axis=0), pixels[0], atol=50 if num_images > 1 else 0)


def test_memory_grows_with_the_result_and_not_with_the_trials():
    trial = waves(250, 64).astype("float32")
    sa.bsa_encode(trial[None], source_frequency=250, **FIXED)  # This loads the compiled code.
    peaks = []
    for num_trials in (100, 500):
        tracemalloc.start()
        sa.bsa_encode(np.broadcast_to(trial, (num_trials, *trial.shape)), source_frequency=250, **FIXED)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 400 * trial.nbytes / 10
