import numpy as np
import pytest
from scipy.signal import find_peaks, lfilter

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.sampling import Chunk
from spikeinterface_adswtteo.beer.floor.subtraction import Subtractor
from spikeinterface_adswtteo.beer.traces import Reader

from ..planted import SHAPE, apart, as_recording, as_sorting, plant


def ideal_error(white_trace, shape, times):
    """The lowest error of the matched filter of the true shape, with the threshold chosen in hindsight."""
    peaks, found = find_peaks(np.correlate(white_trace, shape), height=0, distance=4)
    nearest = times[np.searchsorted(times - 20, peaks + 10).clip(1) - 1]
    hits = np.cumsum((np.abs(nearest - peaks - 10) <= 4)[np.argsort(-found["peak_heights"])])
    return np.min(2 - hits / len(times) - hits / np.arange(1, len(hits) + 1)) / 2


@pytest.mark.parametrize(("detectability", "memory"), [(3.5, 0), (4.5, 0), (6, 0), (4.5, 0.6)])
def test_one_template_in_gaussian_noise_gives_the_error_of_the_ideal_filter(detectability, memory):
    (times,) = apart(2000, num_samples=1_000_000)
    sizes = np.array([0.8, 0.6]) * detectability / np.linalg.norm(SHAPE)
    white = plant([(times, sizes)], 1_000_000)
    # Any invertible mixing in time and across channels leaves the ideal error as it is.
    traces = lfilter([1], [1, -memory], white @ np.array([[1, memory], [memory / 2, 1]]), axis=0).astype("float32")
    recording = as_recording(traces)
    recording.annotate(is_filtered=True)
    row = sa.compute_beer(recording, times).summary.iloc[0]
    assert row["floor_error"] == pytest.approx(ideal_error(white @ sizes, SHAPE, times), abs=0.012)
    assert row["error"] > 1.15 * row["floor_error"]


@pytest.mark.parametrize("size", [3, 20])
def test_two_units_with_one_template_stay_inseparable(size):
    first, second = apart(150, 150)
    recording = as_recording(plant([(first, size * np.ones(6)), (second, size * np.ones(6))]), pitch_um=10)
    summary = sa.compute_beer(recording, as_sorting({0: first, 1: second})).summary
    assert summary["floor_error"].min() > 0.24  # accepting both gives 0.25


def test_shuffled_times_are_at_chance():
    first, second = apart(300, 300)
    recording = as_recording(plant([(first, [15, 3]), (second, [3, 15])]))
    mixed = np.random.default_rng(0).permutation(np.concatenate([first, second]))
    trains = {
        "mixed": mixed[:300],
        "too": mixed[300:],
        "random": 7 * np.random.default_rng(1).choice(14_000, 300, False),
    }
    floors = sa.compute_beer(recording, as_sorting({name: np.sort(one) for name, one in trains.items()})).summary
    assert floors["floor_error"].min() > 0.24
    assert floors.loc["random", "floor_error"] == 0.5


def test_overlaps_with_large_spikes_are_no_obstacle_whether_those_are_known_or_not():
    small, alone = apart(300, 200)
    rng = np.random.default_rng(0)
    large = np.sort(np.concatenate([alone, small[::5] + rng.integers(-4, 5, 60)]))
    recording = as_recording(
        plant([(small, [8, 3]), *(([time], rng.normal(1, 0.1) * np.array([40, 30])) for time in large)])
    )
    known = sa.compute_beer(recording, as_sorting({"small": small, "large": large}), unit_ids=["small"]).summary.iloc[0]
    assert known["overlapping_share"] == 0.2
    assert known["overlapping_miss_rate"] > 5 * known["isolated_miss_rate"]
    assert known["floor_error"] < 0.005 < 0.015 < known["error"]
    assert sa.compute_beer(recording, small).summary.loc[0, "floor_error"] < 0.005


def test_an_unknown_twin_is_not_subtracted_away():
    own, twin = apart(300, 300)
    row = sa.compute_beer(as_recording(plant([(own, [12, 6]), (twin, [12, 6])])), own).summary.iloc[0]
    assert row["floor_error"] > 0.24  # accepting both gives 0.25


@pytest.mark.parametrize("course", ["ramp", "step", "wave"])
def test_a_unit_that_drifts_through_the_places_of_its_neighbours_is_followed(course):
    def drifting(times, centre):
        progress = times / 200_000
        shifts = {"ramp": progress, "step": progress > 0.6, "wave": np.sin(5 * np.pi * progress) ** 2}[course]
        depths = centre + 4 * shifts
        return [
            ([time], 9 * np.exp(-((np.arange(12) - depth) ** 2) / 4)) for time, depth in zip(times, depths, strict=True)
        ]

    own, neighbour = apart(1000, 1000, num_samples=200_000)
    recording = as_recording(plant(drifting(own, 2) + drifting(neighbour, 6), 200_000), pitch_um=20)
    row = sa.compute_beer(recording, own).summary.iloc[0]
    assert row["floor_error"] < 0.005
    assert row["error"] < 0.02
    assert row["snr"] == pytest.approx(9 * -SHAPE.min(), rel=0.2)


def drifting_cell(times, first_channel):
    depths = first_channel + 4 * times / 100_000
    return [([time], 12 * np.exp(-((np.arange(10) - at) ** 2) / 4)) for time, at in zip(times, depths, strict=True)]


@pytest.mark.parametrize("value", [0, 3000])
def test_a_drifting_unit_loses_only_its_spikes_in_a_blank_or_saturated_stretch(value):
    (own,) = apart(500)
    traces = plant(drifting_cell(own, 2))
    traces[20_020:50_020] = value
    recording = as_recording(traces, pitch_um=20)
    recording.annotate(is_filtered=True)
    row = sa.compute_beer(recording, own).summary.iloc[0]
    assert row["error"] == pytest.approx(np.mean((own > 20_020) & (own < 50_020)) / 2, abs=0.025)
    assert row["snr"] == pytest.approx(12 * -SHAPE.min(), rel=0.2)


def test_a_truth_that_ends_early_is_noticed_although_the_unit_drifts_away():
    (own,) = apart(500)
    recording, given = as_recording(plant(drifting_cell(own, 2)), pitch_um=20), own[own < 20_000]
    with pytest.warns(sa.GroundTruthWarning, match="no spikes from .* to 10.00 s"):
        comparison = sa.compare_sorter_to_beer(recording, given, as_sorting({0: own}))
    assert comparison.get_beer_performance()[["beer_error", "sorter_error"]].max(axis=None) < 0.02


def test_a_unit_under_the_threshold_is_found_among_unknown_larger_cells():
    own, *others = apart(500, 500, 500)
    traces = plant([(own, 2.2 * np.ones(8)), (others[0], np.linspace(14, 2, 8)), (others[1], np.linspace(2, 9, 8))])
    row = sa.compute_beer(as_recording(traces, pitch_um=10), own).summary.iloc[0]
    assert row["floor_error"] < 0.03
    assert row["error"] > 0.1


def test_subtraction_follows_each_spikes_size_and_shift():
    times, steps, rng = apart(100)[0], np.arange(-15, 30), np.random.default_rng(0)
    sizes, shifts, traces = rng.normal(1, 0.15, 100), rng.uniform(-0.5, 0.5, 100), np.zeros((100_000, 1), "float32")

    def shape(at):
        return 60 * (at / 2.5) * np.exp(-0.5 * (at / 2.5) ** 2)

    np.add.at(traces[:, 0], times[:, None] + steps, sizes[:, None] * shape(steps - shifts[:, None]))
    reader = Reader(as_recording(traces), np.zeros(1), np.ones(1))
    residual = reader.read(Chunk(0, 0, 100_000), 100)
    fitted = Subtractor(reader, [times], [(np.array([0]), shape(steps)[None])]).subtract(residual)
    np.testing.assert_allclose(fitted.coefficients, np.column_stack([sizes, -sizes * shifts]), atol=0.07)
    assert np.abs(residual.traces).max() < 0.05 * traces.max()


def test_the_summary_tells_where_the_floor_only_repeats_beer(tmp_path):
    # The floor does not search below a quarter of the template's amplitude, but BEER's threshold reaches lower.
    large, tiny, small = apart(250, 60, 300)
    cells = [(large, [100, 0]), (tiny, [12, 0]), (small, [0, 4])]
    truth = as_sorting({"shrinking": np.union1d(large, tiny), "small": small})
    beer = sa.compute_beer(as_recording(plant(cells)), truth)
    assert beer.summary["floor_is_beer"].tolist() == [True, False]
    assert (beer.summary["floor_error"] == beer.summary["error"]).tolist() == [True, False]
    beer.save(tmp_path / "beer.npz")
    assert sa.load_beer(tmp_path / "beer.npz").summary["floor_is_beer"].tolist() == [True, False]


@pytest.mark.parametrize("pitch_um", [20, 3])
def test_noise_that_a_long_probe_shares_is_removed_and_a_spike_that_covers_a_short_one_is_not(pitch_um):
    (times,), rng = apart(300), np.random.default_rng(0)
    traces = plant([(times, 8 * np.exp(-np.abs(np.arange(20) - 8) * pitch_um / 60) if pitch_um > 3 else [30] * 20)])
    if pitch_um > 3:
        bursts = 15 * rng.normal(size=len(traces)) * (np.arange(len(traces)) % 10_000 < 2000)
        traces += bursts[:, None] * rng.uniform(0.7, 1.3, 20)
    row = sa.compute_beer(as_recording(traces, pitch_um=pitch_um), times).summary.iloc[0]
    assert row["error"] < 0.01
    assert row["snr"] > 5
