import numpy as np
import pytest

import spikeinterface_adswtteo as sa

from .signals import FS, PLANTED, as_recording, learn, noise, plant, planted_traces


def test_the_plot_marks_the_detected_spikes_on_the_recordings_clock(method):
    recording = as_recording(planted_traces((0.0, 200.0)))
    recording.shift_times(50.0)
    figure = sa.plot_detection(recording, method=method, method_kwargs={"detect_threshold": 7}, time_range=(50.1, 50.2))
    figure.canvas.draw()
    assert "ch1" in figure.axes[0].get_title("left")
    expected_s = 50 + PLANTED[(PLANTED > 3000) & (PLANTED < 6000)] / FS
    statistic, thresholds, marks = figure.axes[1].lines
    np.testing.assert_allclose(marks.get_xdata(), expected_s, atol=1.5 / FS)
    assert marks.get_ydata().min() > 5 * np.median(np.abs(statistic.get_ydata()))
    num_above = np.count_nonzero(statistic.get_ydata() > thresholds.get_ydata())
    assert num_above == pytest.approx(3000 / 90, abs=1.5) if method == "adswtteo" else num_above >= len(expected_s)


@pytest.mark.parametrize("wrong", [{"time_range": (5, 6)}, {"channel_id": "x"}, {"segment_index": 1}, {"method": "y"}])
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        sa.plot_detection(as_recording(planted_traces()), **wrong)


def test_the_learned_shapes_are_drawn():
    learned = learn(as_recording(planted_traces()))
    figure = sa.plot_matched_filter(learned)
    figure.canvas.draw()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), learned.shapes[0])


def test_a_trough_given_to_a_neighbour_that_peaks_later_gets_a_hollow_mark():
    traces = plant(plant(noise(num_channels=2), PLANTED, [120, 0]), PLANTED + 8, [0, 300])
    options = {
        "method": "adswtteo",
        "method_kwargs": {"detect_threshold": 7},
        "channel_id": "ch0",
        "time_range": (0, 1),
    }
    marks = sa.plot_detection(as_recording(traces, pitch_um=20), **options).axes[0].lines[-1]
    assert marks.get_label() == "on a neighbour"
    np.testing.assert_allclose(marks.get_xdata() * FS, PLANTED, atol=1.01)
