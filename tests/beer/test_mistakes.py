"""Ways of getting BEER too low or too high, all of which SpyKING CIRCUS 1.1.0 has."""

import numpy as np
import pytest

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.beer import scoring
from spikeinterface_adswtteo.beer.model.classifier import ModelOptions
from spikeinterface_adswtteo.beer.model.estimate import TrainingEvents, train_halves

from .planted import apart, as_recording, plant


def test_the_alignment_of_the_true_times_does_not_give_the_label_away():
    own, twin = apart(300, 300)
    recording = as_recording(plant([(own, [15]), (twin, [15])]))
    # Cut at these times, the true spikes would be the events whose trough is off centre.
    given = own + np.random.default_rng(0).integers(-1, 2, len(own)) + 7
    row = sa.compute_beer(recording, given).summary.iloc[0]
    assert row["detection_miss_rate"] == 0
    assert row["error"] > 0.24
    assert row["false_discovery_rate"] == pytest.approx(0.5, abs=0.05)


def test_nothing_fitted_on_one_half_depends_on_the_other():
    rng = np.random.default_rng(0)
    is_unit, halves = np.arange(400) < 150, np.arange(400) % 2
    waveforms = rng.normal(size=(400, 8, 6)) + is_unit[:, None, None]
    changed = np.where(halves[:, None, None] == 1, 5 * rng.normal(size=waveforms.shape) + 3, waveforms)
    options, no_backgrounds = ModelOptions(3, 20, "logistic", 0), np.zeros(400, dtype=bool)
    first, second = (
        train_halves(TrainingEvents(one, is_unit, halves, np.ones(400), no_backgrounds), np.array(counts), options)
        for one, counts in ((waveforms, [75, 75]), (changed, [75, 200]))
    )
    for half, is_same in ((0, True), (1, False)):
        scores = [trained.models[half].score(waveforms) for trained in (first, second)]
        assert np.array_equal(*scores) == is_same


def test_undetected_spikes_count_once_against_all_true_spikes():
    seen, unseen = apart(300, 100)
    row = sa.compute_beer(as_recording(plant([(seen, [20])])), np.concatenate([seen, unseen])).summary.iloc[0]
    assert (row["miss_rate"], row["detection_miss_rate"]) == (0.25, 0.25)


def test_training_on_a_sample_does_not_make_false_discoveries_look_rare(monkeypatch):
    monkeypatch.setattr(scoring, "_NUM_CLOSEST_FALSE_EVENTS", 50)
    drawn = []
    monkeypatch.setattr(
        scoring, "train_halves", lambda events, *rest: drawn.append(events) or train_halves(events, *rest)
    )
    own, twin = apart(400, 1200)
    estimate = sa.compute_beer(as_recording(plant([(own, [15]), (twin, [15])])), own).get_estimate(0)
    false_weights = drawn[0].weights[~drawn[0].is_unit & ~drawn[0].is_background]
    assert len(false_weights) < 300
    assert false_weights.sum() == pytest.approx(1200, rel=0.25)
    assert estimate.num_events >= 1600
    assert estimate.curve.set_index("threshold").loc[0.0, "false_discovery_rate"] == pytest.approx(0.75, abs=0.04)


def test_other_events_near_a_true_spike_are_kept():
    (own,) = apart(200)
    estimate = sa.compute_beer(as_recording(plant([(own, [20]), (own + 10, [12])])), own).get_estimate(0)
    assert estimate.num_detected == 200
    assert estimate.num_events >= 400


@pytest.mark.parametrize("layout", ["probe", "groups", "nothing"])
def test_an_event_elsewhere_on_the_array_detects_nothing(layout):
    seen, unseen = apart(300, 100)
    traces = plant([(seen, [20, 12, 0, 0]), (unseen, [0, 0, 0, 20])])
    recording = as_recording(traces, pitch_um=40 if layout == "probe" else None)
    if layout == "groups":
        recording.set_property("group", [0, 0, 1, 1])
    peaks = np.zeros(400, dtype=[("sample_index", int), ("channel_index", int)])
    peaks["sample_index"], peaks["channel_index"] = np.concatenate([seen, unseen]), np.repeat([0, 3], [300, 100])
    for events in (None, peaks):
        assert sa.compute_beer(recording, peaks["sample_index"], peaks=events).get_estimate(0).num_detected == 300
