"""Each kernel against plain NumPy."""

import numpy as np
import pytest

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.noise import Baseline
from spikeinterface_adswtteo.detection.matched import block_kernels, kernels
from spikeinterface_adswtteo.detection.matched.bank import MAX_FILTERS, NUM_COMPONENTS
from spikeinterface_adswtteo.detection.matched.blocks import BlockMaker, Grid
from spikeinterface_adswtteo.detection.matched.pursuit import find_spikes, make_work
from spikeinterface_adswtteo.detection.matched.templates import _average

from ..signals import FS, NOISE, as_recording, noise, plant, planted_traces

AMPLITUDES = 300 * np.exp(-np.abs(np.arange(20) - 9) / 2)


@pytest.fixture(scope="module")
def detector():
    return sa.AdswtteoMatchedPeakDetector(as_recording(planted_traces(AMPLITUDES).astype("float32"), pitch_um=20))


@pytest.fixture
def values():
    """A block of noise with one spike, in column 500."""
    return np.ascontiguousarray(plant(noise(1024, 20, seed=5), [500], AMPLITUDES).T / NOISE, "float32")


@pytest.mark.parametrize("dtype", ["float32", "float64", "int16"])
def test_a_block_is_the_traces_over_their_trimmed_root_mean_square(dtype):
    traces = (plant(noise(3200, 19), [900, 2000], np.full(19, 100)) * np.linspace(50, 150, 19) / 10 + 7).astype(dtype)
    maker = BlockMaker(Grid.at(FS), Baseline(np.full(19, 7.0), np.full(19, 100.0)), np.zeros(19), [])
    block = maker.make(traces, 0, range(3200), maker.new_values())

    centred = traces - 7.0
    windows = centred.reshape(100, 32, 19)
    powers, limit = np.mean(windows**2, axis=1), np.inf
    for _ in range(20):
        limit = 2.5 * np.mean(powers, axis=0, where=powers <= limit)
    levels = np.sqrt(limit / 2.5)
    # A sample that happens to lie on a straight line counts as still.
    np.testing.assert_allclose(block.values[:, block.span].T, centred / levels, rtol=0.02)
    np.testing.assert_allclose(
        block.windows.heights, np.abs(block.values[:, block.span].T).reshape(100, 32, 19).max(1), 1e-5
    )
    assert not block.values[:, : block.span.start].any()
    assert not block.values[:, block.span.stop :].any()


def test_signs_add_up(values):
    sums, channels = np.zeros((1, 64), "float32"), np.array([1, 8, 9])
    block_kernels.add_signs(values, channels, 480, sums)
    np.testing.assert_allclose(sums[0], values[channels, 480:544].clip(-1, 1).sum(axis=0), atol=1e-6)


def test_scores_equal_a_plain_filter(detector, values):
    footprints, filters, _ = detector.bank
    scores = np.empty(40)
    kernels.score_columns(values, 9, 480, 0, detector.bank, make_work(values).features, scores)
    members = footprints.channels[9, : footprints.filter_sizes[9]]
    own = slice(9 * MAX_FILTERS, 9 * MAX_FILTERS + filters.counts[0, 9])
    for column, score in enumerate(scores, 480):
        features = (
            values[members, column - filters.num_before :][:, : filters.basis.shape[1]] @ filters.basis.T
        ).ravel()
        plain = filters.weights[own, : len(features)] @ features - filters.penalties[own]
        assert score == pytest.approx(max(*plain, -values[9, column] - 1), abs=1e-3)
    assert scores.argmax() == 20


def test_projections_equal_matrix_products(detector, values):
    footprints, filters, templates = detector.bank
    rows = np.zeros((footprints.channels.shape[1], NUM_COMPONENTS), "float32")
    kernels.project_spikes(values, np.array([9]), np.array([500]), detector.bank, rows)
    window = values[footprints.channels[9], 500 - templates.num_before :][:, : templates.basis.shape[1]]
    np.testing.assert_allclose(rows, window @ templates.basis.T, atol=1e-3)

    features = np.zeros((20, 8), "float32")
    kernels.project_windows(values, np.array([470]), filters.basis, features, 1)
    np.testing.assert_allclose(features[:, 4:], values[:, 470:534] @ filters.basis.T, atol=1e-3)


def test_a_found_spike_is_subtracted_as_its_least_squares_fit(detector, values):
    templates, left = detector.bank.templates, values.copy()
    (spike,) = find_spikes(
        left, range(304, 704), detector.bank, detector.rules._replace(threshold=7.0), make_work(left)
    )
    assert (spike["column"], spike["channel"]) == (500, 9)

    rows = slice(*templates.first_rows[spike["template"] :][:2])
    waveform, slope = (part @ templates.basis for part in np.hsplit(templates.components[rows], 2))
    core = slice(*templates.core)
    seen, after = (one[templates.channels[rows], 500 - templates.num_before :][:, core] for one in (values, left))
    assert spike["scale"] == pytest.approx(np.sum(seen * waveform[:, core]) / np.sum(waveform[:, core] ** 2), 1e-4)
    np.testing.assert_allclose(after, seen - spike["scale"] * (waveform + spike["shift"] * slope)[:, core], atol=1e-3)
    assert np.abs(left).max() < 5


def test_the_average_is_the_least_squares_one_without_the_overlapped_spike():
    rng = np.random.default_rng(0)
    scales, truth = rng.uniform(0.7, 1.3, 40), rng.normal(0, 10, 32)
    spikes = (scales[:, None] * truth + rng.normal(0, 1, (40, 32))).astype("float32")
    spikes[0, 16:] += 100
    average, own_noise = np.empty((2, 16), "float32"), np.empty(2)
    _average(spikes, scales, 2.0, average, own_noise, np.empty(40))
    np.testing.assert_allclose(average.ravel(), scales[1:] @ spikes[1:] / np.sum(scales[1:] ** 2), atol=0.1)
    np.testing.assert_allclose(own_noise, 16 / np.sum(scales**2), rtol=0.25)
