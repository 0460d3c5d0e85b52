"""Each kernel against plain NumPy."""

import numpy as np
import pytest

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.noise import Baseline
from spikeinterface_adswtteo.detection.matched import clean, pursuit, templates
from spikeinterface_adswtteo.detection.matched import noise as noise_step
from spikeinterface_adswtteo.detection.matched.shapes import _pass_swtteo

from ..signals import FS, as_recording, noise, plant, planted_traces
from ..swtteo import plain

AMPLITUDES = 300 * np.exp(-np.abs(np.arange(20) - 9) / 2)


@pytest.fixture(scope="module")
def detector():
    return sa.AdswtteoMatchedPeakDetector(as_recording(planted_traces(AMPLITUDES).astype("float32"), pitch_um=20))


def make_blocks(cleaner, traces):
    return cleaner.clean([clean.Place(0, 0, 0, len(traces), len(traces))], [traces])


@pytest.fixture
def blocks(detector):
    """Noise with one spike, at sample 500."""
    return make_blocks(detector._cleaner, plant(noise(3000, 20, seed=5), [500], AMPLITUDES).astype("float32"))


@pytest.mark.parametrize("dtype", ["float32", "float64", "int16"])
@pytest.mark.parametrize("num_channels", [1, 6, 19])
def test_a_block_holds_the_scaled_traces_and_their_trimmed_root_mean_square(dtype, num_channels):
    spikes = plant(noise(3200, num_channels), [900, 2000], 100.0 * (np.arange(num_channels) % 5 == 0))
    traces = (spikes * np.linspace(5, 15, num_channels) + 7).astype(dtype)
    baseline, timing = Baseline(np.full(num_channels, 7.0), np.full(num_channels, 100.0)), clean.Timing.at(FS)
    blocks = make_blocks(clean.Cleaner(as_recording(traces), timing, baseline, np.zeros(num_channels), None), traces)

    scaled, after = (traces - 7.0) / 100, blocks.values.shape[1] - timing.padding - 3200
    np.testing.assert_allclose(blocks.values.T, np.pad(scaled, ((timing.padding, after), (0, 0))), atol=1e-5)
    windows, is_usable = scaled.reshape(100, 32, num_channels), blocks.is_usable[0]
    powers, limit = np.mean(windows**2, axis=1), np.inf
    np.testing.assert_allclose(blocks.windows.powers.T[is_usable], powers, rtol=1e-4)
    np.testing.assert_allclose(blocks.windows.heights.T[is_usable], np.abs(windows).max(axis=1), rtol=1e-5)
    for _ in range(20):
        limit = 2.5 * np.mean(powers, axis=0, where=powers <= limit)
    np.testing.assert_allclose(blocks.levels, np.sqrt(limit / 2.5), rtol=1e-4)


def test_dense_firing_leaves_a_noise_level_of_at_most_twice_the_quiet_windows():
    powers, levels = np.where(np.arange(100) % 5, 100, 1).astype("float32")[None], np.ones(1, "float32")
    noise_step.measure_levels(powers, np.ones(powers.shape, bool), levels)
    assert 1.75 <= levels[0] <= 2


def test_only_the_marked_powers_are_measured_again(blocks):
    powers = blocks.windows.powers
    powers[:] = 7
    powers[3, 20:25] = -1
    noise_step.measure_windows(blocks.values, np.full(20, -1.0), blocks.windows)
    np.testing.assert_allclose(powers[3, 20:25], np.mean(blocks.values[3, 640:800].reshape(5, 32) ** 2, axis=1), 1e-5)
    assert np.count_nonzero(powers != 7) == 5


def test_local_noise_counts_only_once_it_is_clearly_above_the_level():
    powers, levels = np.repeat(np.float32([[1.2], [1.4], [3]]) ** 2, 40, axis=1), np.ones(3, "float32")
    noise_step.raise_to_local_noise(powers, np.arange(3, dtype="int32"), np.full(3, 20, "int32"), 8, levels)
    np.testing.assert_allclose(levels, [1, 1.3, 3], rtol=1e-5)


def test_clipped_channels_add_up(blocks):
    sums, channels = np.zeros(blocks.values.shape[1], "float32"), np.array([1, 8, 9])
    clean._add_clipped(blocks.values, channels, sums)
    np.testing.assert_allclose(sums, blocks.values[channels].clip(-1, 1).sum(axis=0), atol=1e-6)


def test_clear_spikes_are_those_whose_block_has_its_highest_swtteo_energy_nearby():
    rng, traces = np.random.default_rng(0), noise(512, 60)
    for trace, lag in zip(traces.T, rng.choice([-40, -10, 0, 10, 40], 60), strict=True):
        plant(trace[:, None], [256 + lag], [150])
    lags = [np.argmax(plain.energy(trace, FS)[256 - 45 : 256 + 45]) - 45 for trace in traces.T]
    np.testing.assert_array_equal(_pass_swtteo(traces.T.astype("float32"), FS), np.abs(lags) <= 30)


def test_scores_equal_a_plain_filter(detector, blocks):
    filters, values, levels = detector._model.filters, blocks.values, np.linspace(0.8, 1.2, 20, dtype="float32")
    members, own = filters.members[9, : filters.num_filtered[9]], slice(*filters.first_anchors[9:11])
    scratch, scores = np.zeros(pursuit.SCRATCH_SHAPE, "float32"), []
    for column in np.arange(480, 520) - blocks.origins[0]:
        windows = values[members, column - filters.num_before :][:, : filters.basis.shape[1]] / levels[members, None]
        features = -(windows @ filters.basis.T).ravel()
        expected = filters.weights[own, : len(features)] @ features
        likeness = np.clip((expected * levels[9] / filters.anchors["usual_score"][own] - 0.5) / 0.35, 0, 1)
        expected += filters.anchors["bonus"][own] * likeness
        scores.append(pursuit.score_trough(values, levels, 9, column, -1, filters, scratch))
        assert scores[-1] == pytest.approx(max(*expected, -values[9, column] / levels[9] - 0.3), abs=1e-3)
    assert np.argmax(scores) == 20


def test_a_found_spike_is_subtracted_as_its_least_squares_fit(detector, blocks):
    model, column, residual = detector._model, 500 - blocks.origins[0], blocks.values.copy()
    (spike,) = pursuit.search(model, 7.0, blocks, residual).spikes
    assert (spike["column"], spike["row"], spike["leftover_factor"]) == (column, 9, 1)

    arrays, members = model.templates, model.filters.members[9, : model.footprints.num_learned[9]]
    components = arrays.waveforms[model.filters.anchors["template"][spike["anchor"]]].reshape(-1, 2, 16)[: len(members)]
    waveform, slope = -components[:, 0] @ arrays.fitted_basis.T, -components[:, 1] @ arrays.fitted_basis.T
    seen, after = (one[members, column - model.filters.num_before :][:, :64] for one in (blocks.values, residual))
    scale, delayed = np.linalg.lstsq(np.c_[waveform.ravel(), slope.ravel()], seen.ravel())[0]
    assert spike["scale"] == pytest.approx(scale, rel=0.01)
    assert spike["delay"] == pytest.approx(delayed / scale, abs=0.01)
    # Small pieces are subtracted without their details.
    np.testing.assert_allclose(after, seen - scale * waveform - delayed * slope, atol=0.8)
    assert np.abs(residual).max() < 5


@pytest.mark.parametrize("is_overlapped", [False, True])
def test_a_spike_is_projected_from_the_traces_or_from_the_residual_and_its_pieces(detector, blocks, is_overlapped):
    model, basis = detector._model, np.random.default_rng(0).normal(size=(256, 16)).astype("float32")
    spikes, _, work = pursuit.search(model, 7.0, blocks, blocks.values.copy())
    rows = model.footprints.channels[9, : model.footprints.num_learned[9]]
    components, flags = np.zeros((1, len(rows), 16), "float32"), np.array([is_overlapped])
    templates._project_spikes(blocks.values, work, spikes, np.int32([560]), flags, model.footprints, basis, components)

    expected = (work.residual if is_overlapped else blocks.values)[:, 560:816] @ basis
    pieces = slice(spikes["first_piece"][0], spikes["stop_piece"][0])
    expected[work.pieces["row"][pieces]] += is_overlapped * work.components[pieces]
    np.testing.assert_allclose(components[0], -expected[rows], atol=1e-3)


def test_the_average_is_the_least_squares_one_without_the_overlapped_spike():
    rng = np.random.default_rng(0)
    scales, truth = rng.uniform(0.7, 1.3, 40), rng.normal(0, 10, 32)
    spikes = (scales[:, None] * truth + rng.normal(0, 1, (40, 32))).astype("float32")
    spikes[0, 16:] += 100
    average = templates._average(spikes.reshape(40, 2, 16), scales)
    np.testing.assert_allclose(average.ravel(), scales[1:] @ spikes[1:] / np.sum(scales[1:] ** 2), atol=0.2)
