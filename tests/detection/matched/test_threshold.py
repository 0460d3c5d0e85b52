"""The automatic threshold moves smoothly with the scores, and says how it was chosen."""

from dataclasses import replace

import numpy as np
import pytest

from spikeinterface_adswtteo.detection.matched.summary import choose_threshold, count_scores, describe_threshold

from ..signals import as_recording, learn, planted_traces


def scores(num_noise, num_spikes, seed=0):
    rng = np.random.default_rng(seed)
    return np.r_[3.5 + rng.exponential(0.4, num_noise), rng.uniform(3.5, 23.5, num_spikes)]


def test_more_noise_raises_the_threshold_without_jumps_and_within_its_limits():
    thresholds = [choose_threshold(count_scores(scores(int(n), 20_000)), 4.7) for n in np.geomspace(10, 1e6, 60)]
    assert np.all(np.abs(np.diff(thresholds)) < 0.2)
    assert thresholds[0] < 4.3
    assert thresholds[-1] == 5.4


def test_no_scores_leave_the_default_and_a_few_hardly_move_it():
    assert choose_threshold(count_scores(np.zeros(0)), 4.7) == 4.7
    assert choose_threshold(count_scores(np.full(5, 4.4)), 4.7) == pytest.approx(4.7 + 0.7 * np.log(25 / 20), abs=0.01)


def test_quarters_of_a_histogram_without_a_knee_get_the_threshold_of_the_whole():
    smooth = 3.5 * (1 + np.random.default_rng(0).pareto(3, 6000))
    quarters = [choose_threshold(count_scores(part), 4.7) for part in np.split(smooth, 4)]
    np.testing.assert_allclose(quarters, choose_threshold(count_scores(smooth), 4.7), atol=0.2)


@pytest.mark.parametrize(
    ("threshold", "source", "words"),
    [
        (4.7, "automatic", "is 4.7. The scores gave little reason"),
        (4.72, "automatic", "is 4.72. The scores gave little reason"),
        (5.1, "automatic", "raised from the default of 4.7 to 5.1"),
        (4.1, "automatic", "lowered from the default of 4.7 to 4.1"),
        (4.0, "given", "of 4 was given"),
    ],
)
def test_the_description_says_how_the_threshold_was_chosen(threshold, source, words):
    learned = learn(as_recording(planted_traces([200.0])))
    assert words in describe_threshold(replace(learned, detect_threshold=threshold, threshold_source=source))
