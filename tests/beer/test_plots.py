import numpy as np
import pytest

import spikeinterface_adswtteo as sa

from .planted import as_recording, as_sorting, juxta_trace


@pytest.fixture(scope="module")
def split(pair):
    tested = as_sorting({r"$\x$": pair.a[:150], "y": pair.a[150:], "z": pair.b})
    return sa.compare_sorter_to_beer(None, None, tested, beer=pair.beer)


def points_of(axes):
    return [tuple(line.get_xydata()[0].round(6)) for line in axes.lines if len(line.get_xydata()) == 1]


def test_the_curve_shows_beer_the_overlapping_units_and_the_merge(pair, split):
    figure = sa.plot_beer_curve({r"_$\odd$": split}, "a")
    figure.canvas.draw()
    estimate = pair.beer.get_estimate("a")
    beer_point = round(100 * estimate.false_discovery_rate, 6), round(100 * estimate.miss_rate, 6)
    floor_point = tuple(
        (100 * pair.beer.summary.loc["a", ["floor_false_discovery_rate", "floor_miss_rate"]]).astype(float).round(6)
    )
    assert points_of(figure.axes[0]) == [beer_point, floor_point, (0, 25), (0, 75), (0, 0)]
    assert points_of(figure.axes[1])[2:] == [(0, 75), (0, 25), (0, 100)]
    assert any("odd" in text.get_text() for text in figure.legends[0].get_texts())


@pytest.mark.parametrize("plot", [sa.plot_beer_curve, sa.plot_sorter_vs_beer])
def test_long_sorter_names_are_whole_and_inside_the_picture(split, plot):
    names = [f"{'/data/2026/mouse_12/kilosort4_with_drift_correction' * 2}_{number}" for number in range(3)]
    figure = plot(dict.fromkeys(names, split))
    figure.canvas.draw()
    texts, box = (
        "".join(text.get_text() for text in figure.legends[0].get_texts()),
        figure.legends[0].get_window_extent(),
    )
    assert all(name in texts.replace("\n", "") for name in names)
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
    assert 0 <= box.y0 < box.y1 < figure.axes[0].get_tightbbox().y0


def test_the_errors_are_drawn_when_they_happen_with_their_waveforms(pair, split):
    over_time, waveforms = sa.plot_beer_errors(split, "a").axes[4:]
    counts, edges, _ = over_time.patches[0].get_data()
    np.testing.assert_array_equal(counts, np.histogram(pair.a[150:] / 10_000, edges)[0])
    missed = pair.traces[pair.a[150:, None] + np.arange(-20, 21), 0]
    assert len(waveforms.lines) > 20
    assert np.corrcoef(waveforms.lines[0].get_ydata(), missed)[0, 1:].max() > 0.999


def test_the_drawn_boundary_parts_the_drawn_events(pair):
    plane = pair.beer.get_estimate("b")._plane
    points = np.column_stack([np.ones(len(plane.points)), plane.points])
    assert np.mean((np.sum(points @ plane.boundary * points, axis=1) > 0) == plane.is_unit) > 0.85
    before, after = sa.plot_beer_boundary(pair.beer, "b").axes
    assert len(before.collections[1].get_offsets()) == len(after.collections[1].get_offsets()) == 150


def test_each_unit_is_a_point_of_sorter_against_beer(split):
    table = split.get_beer_performance()
    drawn = sa.plot_sorter_vs_beer(split).axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(drawn, 100 * table[["beer_error", "sorter_error"]])


def test_a_unit_without_an_estimate_says_so(pair):
    beer = sa.compute_beer(pair.recording, as_sorting({"none": [], "a": pair.a}))
    assert "too few spikes" in sa.plot_beer(beer, "none").get_suptitle()
    assert sa.plot_beer(beer).get_suptitle().startswith("Unit a")


def test_the_chosen_juxtacellular_threshold_is_marked(pair):
    sorting = sa.detect_juxta_spikes(as_recording(juxta_trace(pair.a)))
    counts, marker = sa.plot_juxta_threshold(sorting).axes[0].lines
    assert np.interp(marker.get_xdata()[0], *counts.get_data()) == 200
    trace, spikes, _ = sa.plot_juxta_trace(sorting).axes[3].lines
    assert len(spikes.get_xdata()) > 0
    assert np.all(spikes.get_ydata() - np.interp(spikes.get_xdata() - 1, *trace.get_data()) > 25)
    assert sum(bar.get_height() for bar in sa.plot_juxta_spikes(sorting).axes[0].patches) == 199


def test_the_wrong_object_is_named(pair):
    with pytest.raises(TypeError, match="compare_sorter_to_beer"):
        sa.plot_sorter_vs_beer(pair.beer)
    with pytest.raises(ValueError, match="detect_juxta_spikes"):
        sa.plot_juxta_threshold(pair.beer)
    with pytest.raises(ValueError, match="no true unit q"):
        sa.plot_beer(pair.beer, "q")
