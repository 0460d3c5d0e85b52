"""Each kernel against plain NumPy."""

import numpy as np
import pytest

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.noise import Baseline
from spikeinterface_adswtteo.detection.matched import block_kernels, scoring
from spikeinterface_adswtteo.detection.matched.blocks import BlockMaker, Grid
from spikeinterface_adswtteo.detection.matched.pursuit import find_spikes
from spikeinterface_adswtteo.detection.matched.templates import _Cluster, _robust_average, cut_waveforms
from spikeinterface_adswtteo.detection.matched.workspace import LEARNED, make_workspace

from ..signals import FS, as_recording, noise, plant, planted_traces

AMPLITUDES = 300 * np.exp(-np.abs(np.arange(20) - 9) / 2)


@pytest.fixture(scope="module")
def detector():
    return sa.AdswtteoMatchedPeakDetector(as_recording(planted_traces(AMPLITUDES).astype("float32"), pitch_um=20))


def make_block(maker, traces):
    return maker.make(traces, maker.grid.place(0, 0, len(traces)), maker.new_values())


@pytest.fixture
def block(detector):
    """Noise with one spike, at sample 500."""
    return make_block(detector._maker, plant(noise(3000, 20, seed=5), [500], AMPLITUDES).astype("float32"))


@pytest.mark.parametrize("dtype", ["float32", "float64", "int16"])
def test_a_block_holds_the_scaled_traces_and_their_trimmed_root_mean_square(dtype):
    traces = (plant(noise(3200, 19), [900, 2000], np.full(19, 100)) * np.linspace(50, 150, 19) / 10 + 7).astype(dtype)
    baseline = Baseline(np.full(19, 7.0), np.full(19, 100.0))
    block = make_block(BlockMaker(as_recording(traces), Grid.at(FS), baseline, np.zeros(19), []), traces)

    scaled = (traces - 7.0) / 100
    np.testing.assert_allclose(block.values[:, block.span].T, scaled, atol=1e-5)
    assert not block.values[:, : block.span.start].any()
    assert not block.values[:, block.span.stop :].any()
    windows = scaled.reshape(100, 32, 19)
    powers, limit = np.mean(windows**2, axis=1), np.inf
    np.testing.assert_allclose(block.windows.powers.T, powers, rtol=1e-4)
    np.testing.assert_allclose(block.windows.heights.T, np.abs(windows).max(axis=1), rtol=1e-5)
    for _ in range(20):
        limit = 2.5 * np.mean(powers, axis=0, where=powers <= limit)
    np.testing.assert_allclose(block.noise_levels, np.sqrt(limit / 2.5), rtol=1e-4)


def test_dense_firing_leaves_a_noise_level_of_at_most_twice_the_quiet_windows():
    powers, levels = np.where(np.arange(100) % 5, 100, 1).astype("float32")[None], np.ones(1, "float32")
    block_kernels.measure_noise(powers, np.ones_like(powers), levels)
    assert 1.8 <= levels[0] <= 2


def test_clipped_channels_add_up(block):
    sums, channels = np.zeros((1, 64), "float32"), np.array([1, 8, 9])
    block_kernels.add_clipped(block.values, channels, 480, sums)
    np.testing.assert_allclose(sums[0], block.values[channels, 480:544].clip(-1, 1).sum(axis=0), atol=1e-6)


def test_scores_equal_a_plain_filter(detector, block):
    filters, values, levels = detector._model.filters, block.values, np.linspace(0.8, 1.2, 20, dtype="float32")
    scores, first = np.empty(40), 480 - block.origin
    scoring.score_columns(
        values, levels, 9, first, 0, filters, make_workspace(values, detector._model).features, scores
    )
    members = filters.channels[9, : filters.num_channels[9]]
    for column, score in enumerate(scores, first):
        windows = values[members, column - filters.num_before :][:, : filters.basis.shape[1]] / levels[members, None]
        features = (windows @ filters.basis.T).ravel()
        plain = filters.weights[slice(*filters.first_filters[9:11]), : len(features)] @ features
        assert score == pytest.approx(max(*plain, -values[9, column] / levels[9] - filters.depth_penalty), abs=1e-3)
    assert scores.argmax() == 20


def test_features_equal_a_matrix_product(detector, block):
    basis, features = detector._model.filters.basis, np.zeros((20, 2, 4), "float32")
    scoring.project_windows(block.values, np.array([400, 770]), basis, features)
    np.testing.assert_allclose(features[:, 1], block.values[:, 770:834] @ basis.T, atol=1e-3)


def test_a_found_spike_is_subtracted_as_its_least_squares_fit(detector, block):
    model, column = detector._model, 500 - block.origin
    templates, work = model.templates, make_workspace(block.values, model)
    found = find_spikes(block, block.values.copy(), model, detector._search._replace(threshold=7.0), work)
    (spike,) = found.spikes
    assert (spike["column"], spike["channel"], spike["decay"]) == (column, 9, LEARNED)

    rows = slice(*templates.first_rows[spike["template"] :][:2])
    waveform, slope = (part @ templates.fitted_basis.T for part in np.hsplit(templates.components[rows], 2))
    start = column - templates.num_before + templates.fitted_start
    seen, after = (one[templates.channels[rows], start : start + 64] for one in (block.values, found.residual))
    assert spike["scale"] == pytest.approx(np.sum(seen * waveform) / np.sum(waveform**2), 1e-4)
    np.testing.assert_allclose(after, seen - spike["scale"] * (waveform + spike["shift"] * slope), atol=0.11)
    assert np.abs(found.residual).max() < 5

    # Cutting the spike out adds it back, and so projects the traces as they were.
    waveforms = cut_waveforms(model, block, found, work)
    window = block.values[model.footprints.channels[9], column - templates.num_before :][:, : templates.basis.shape[1]]
    np.testing.assert_allclose(waveforms.rows, window @ templates.basis.T, atol=1e-3)


def test_the_average_is_the_least_squares_one_without_the_overlapped_spike():
    rng = np.random.default_rng(0)
    scales, truth = rng.uniform(0.7, 1.3, 40), rng.normal(0, 10, 32)
    spikes = (scales[:, None] * truth + rng.normal(0, 1, (40, 32))).astype("float32")
    spikes[0, 16:] += 100
    average, own_noise = np.empty((2, 16), "float32"), np.empty(2)
    cluster = _Cluster(2 * np.arange(40), np.full(40, 2), scales, np.empty(40))
    _robust_average(spikes.reshape(80, 16), cluster, 2.0, average, own_noise)
    np.testing.assert_allclose(average.ravel(), scales[1:] @ spikes[1:] / np.sum(scales[1:] ** 2), atol=0.1)
    np.testing.assert_allclose(own_noise, 16 / np.sum(scales**2), rtol=0.25)
