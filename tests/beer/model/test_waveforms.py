import numpy as np
import pytest
from scipy.io import loadmat
from scipy.stats import binomtest, multivariate_normal
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import PolynomialFeatures
from sklearn.svm import LinearSVC

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.beer.model.classifier import CONSTANT_TERM, ModelOptions, fit_classifier, quadratic_terms
from spikeinterface_adswtteo.beer.model.estimate import error_interval


def two_gaussians(num_channels, distance, count, seed=0):
    """Return waveforms of three samples, labels, and the lowest error that the true densities give on them."""
    rng, size = np.random.default_rng(seed), 3 * num_channels
    mixing, mean = 1.5 * np.eye(size) + 0.3 * rng.normal(size=(size, size)), distance * np.eye(size)[0]
    points = np.concatenate([rng.normal(size=(count, size)), rng.normal(size=(2 * count, size)) @ mixing.T + mean])
    is_unit = np.arange(3 * count) < count
    other = multivariate_normal(mean, mixing @ mixing.T)
    ranked = is_unit[np.argsort(other.logpdf(points) - multivariate_normal(0 * mean).logpdf(points))]
    hits = np.cumsum(ranked)
    errors = (2 - hits / count - hits / np.arange(1, len(ranked) + 1)) / 2
    return points.reshape(-1, 3, num_channels), is_unit, errors.min()


@pytest.mark.parametrize(("num_channels", "distance"), [(1, 0), (1, 3), (2, 2), (4, 2)])
def test_two_gaussians_come_within_a_point_of_their_true_densities(num_channels, distance):
    waveforms, is_unit, best = two_gaussians(num_channels, distance, count=3000)
    assert best > 0.02
    assert sa.beer_from_waveforms(waveforms, is_unit).error == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("classifier", ["logistic", KNeighborsClassifier(1)])
def test_shuffled_labels_are_no_better_than_chance(classifier):
    waveforms, is_unit, _ = two_gaussians(2, 4, count=300)
    estimate = sa.beer_from_waveforms(waveforms, np.random.default_rng(1).permutation(is_unit), classifier=classifier)
    # Blind guessing does best by accepting everything: no misses, and two thirds of the events false.
    assert estimate.error >= 1 / 3 - 0.01
    assert estimate.false_discovery_rate == pytest.approx(2 / 3, abs=0.05)


def test_the_public_tetrode_events_are_within_six_and_a_half_percent(public_data):
    data = loadmat(public_data / "hc1-d533101-waveforms" / "d533101.mat", simplify_cells=True)
    assert 0.03 < sa.beer_from_waveforms(data["ec_spikes"].T, data["label"] == 1).error <= 0.065


@pytest.mark.parametrize("classifier", ["perceptron", LinearSVC(), ExtraTreesClassifier(10), KNeighborsClassifier()])
def test_any_classifier_works_repeats_and_is_left_unfitted(classifier):
    waveforms, is_unit, best = two_gaussians(1, 5, count=300)
    first, second = (sa.beer_from_waveforms(waveforms, is_unit, classifier=classifier) for _ in range(2))
    assert first.error == second.error < best + 0.05
    assert not hasattr(classifier, "classes_")


def test_undetected_spikes_are_misses_once():
    waveforms, is_unit, _ = two_gaussians(1, 100, count=300)
    estimate = sa.beer_from_waveforms(waveforms, is_unit, num_undetected=100)
    assert (estimate.miss_rate, estimate.detection_miss_rate, estimate.false_discovery_rate) == (0.25, 0.25, 0)
    assert (estimate.error, estimate.accuracy) == (0.125, 0.75)


def test_the_curve_runs_from_all_to_nothing_through_the_estimate():
    waveforms, is_unit, _ = two_gaussians(1, 2, count=300)
    estimate = sa.beer_from_waveforms(waveforms, is_unit)
    curve = estimate.curve
    for rate in ("true_positive_rate", "false_positive_rate"):
        assert curve[rate].is_monotonic_decreasing
        assert curve[rate].iloc[[0, -1]].tolist() == [1, 0]
    assert curve["false_discovery_rate"].iloc[0] == pytest.approx(2 / 3)
    assert curve.set_index("threshold").loc[0.0, "error"] == estimate.error


def test_units_offsets_and_flat_channels_do_not_matter():
    waveforms, is_unit, _ = two_gaussians(2, 3, count=300)
    plain = sa.beer_from_waveforms(waveforms, is_unit).error
    with_flat = np.concatenate([waveforms, np.zeros((900, 3, 1))], axis=2)
    for variant in (waveforms * 1e-6, (waveforms * 1000 + 32768).round().astype("uint16"), with_flat):
        assert sa.beer_from_waveforms(variant, is_unit).error == pytest.approx(plain, abs=0.015)


@pytest.mark.parametrize("num_others", [0, 1, 5])
def test_few_or_no_other_events_give_an_estimate(num_others):
    waveforms, is_unit, _ = two_gaussians(1, 100, count=40)
    estimate = sa.beer_from_waveforms(waveforms[: 40 + num_others], is_unit[: 40 + num_others])
    assert estimate.num_events == 40 + num_others
    assert estimate.error < 0.03


def test_events_that_are_all_alike_are_all_accepted():
    assert sa.beer_from_waveforms(np.ones((100, 5, 2)), np.arange(100) < 50).error == 0.25


def test_the_terms_are_scikit_learns_up_to_a_positive_factor():
    features = np.random.default_rng(0).normal(size=(5, 3))
    terms = quadratic_terms(features)
    expected = PolynomialFeatures(2).fit_transform(features / CONSTANT_TERM)
    np.testing.assert_allclose(terms / terms[:, :1], expected, rtol=1e-5)


def test_the_boundary_is_a_quadric():
    waveforms, is_unit, _ = two_gaussians(1, 2, count=300)
    features = waveforms[:, :, 0]
    classifier = fit_classifier(features, is_unit, np.ones(900), 300, ModelOptions(3, 20, "logistic", 0))
    points = np.column_stack([np.ones(900), features])
    np.testing.assert_array_equal(np.sum(points @ classifier.quadric() * points, axis=1) > 0, classifier(features) > 0)


def test_the_interval_is_wilsons_and_covers_the_true_error():
    wilson = binomtest(20, 100).proportion_ci(method="wilson")
    assert error_interval(80, 0, 100)[0] == pytest.approx(wilson.low / 2)
    rng = np.random.default_rng(0)
    intervals = np.array([error_interval(rng.binomial(200, 0.9), rng.poisson(20), 200) for _ in range(500)])
    assert 0.92 < np.mean((intervals[:, 0] < 0.1) & (intervals[:, 1] > 0.1)) < 0.98


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"waveforms": np.zeros((20, 5))}, "events, samples, channels"),
        ({"waveforms": np.full((20, 5, 1), np.nan)}, "NaN"),
        ({"is_unit": np.ones(5, bool)}, "one label for each of the 20"),
        ({"is_unit": np.arange(20) % 3}, "labels == unit_id"),
        ({"is_unit": np.arange(20) < 3}, "marks 3 events"),
        ({"classifier": "svm"}, "'logistic', 'perceptron'"),
        ({"classifier": LinearSVC}, "instance"),
        ({"max_features": 5000}, "at most 100"),
        ({"num_undetected": -1}, "num_undetected"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        sa.beer_from_waveforms(**{"waveforms": np.zeros((20, 5, 1)), "is_unit": np.arange(20) < 10, **change})
