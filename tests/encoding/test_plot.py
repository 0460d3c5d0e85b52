import numpy as np
import pytest

import spikeinterface_adswtteo as sa

from .helpers import FIXED, modulated_sorting, recording_of, two_segments, waves


def tick_times(collection):
    return [segment[0, 0] for segment in collection.get_segments()]


def test_plot_shows_signal_reconstruction_and_spikes_of_the_range():
    recording = two_segments()
    encoded = sa.bsa_encode(recording, **FIXED)
    above, below = sa.plot_encoding(recording, encoded, unit_ids=["c"], segment_index=1, time_range=(60.6, 60.9)).axes
    for line, expected in zip(above.lines, (recording, sa.decode(encoded)), strict=True):
        np.testing.assert_allclose(line.get_xdata(), recording.get_times(1)[100:400])
        np.testing.assert_array_equal(line.get_ydata(), expected.get_traces(1)[100:400, 1])
    np.testing.assert_allclose(
        tick_times(below.collections[0]), 60.5 + encoded.get_unit_spike_train("c", 1, 100, 400) / 1000
    )


@pytest.mark.parametrize(("unit", "label", "factor"), [("mV", "signal (µV)", 2000), ("pA", "signal (pA)", 2)])
def test_signal_is_drawn_in_its_own_unit_above_the_spikes_at_a_higher_rate(unit, label, factor):
    recording = recording_of(waves(num_channels=1))
    recording.set_property("physical_unit", [unit])
    recording.set_property("gain_to_physical_unit", [2.0])
    encoded = sa.bsa_encode(recording, **FIXED, sampling_frequency=3000)
    above, below = sa.plot_encoding(recording, encoded, time_range=(1, 1.2)).axes
    assert above.get_ylabel() == label
    np.testing.assert_allclose(above.lines[0].get_ydata(), factor * waves()[1000:1200, 0])
    np.testing.assert_allclose(tick_times(below.collections[0]), encoded.get_unit_spike_train(0, 0, 3000, 3600) / 3000)


def test_sorting_is_drawn_as_the_rates_that_were_encoded_with_its_own_spikes():
    sorting, rate_kwargs = modulated_sorting(), {"bin_ms": 10, "smoothing_ms": 80}
    encoded = sa.poisson_encode(sorting, rate_kwargs=rate_kwargs, sampling_frequency=1000, seed=0)
    above, below, *_ = sa.plot_encoding(sorting, encoded, time_range=(1, 3)).axes
    expected = sa.firing_rates(sorting, **rate_kwargs).get_traces()[100:300, 0]
    np.testing.assert_array_equal(above.lines[0].get_ydata(), expected)
    np.testing.assert_allclose(
        tick_times(below.collections[1]), sorting.get_unit_spike_train("fast", 0, 30_000, 90_000) / 30_000
    )


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (modulated_sorting(), {}, "must be the Recording that was encoded"),
        (recording_of(waves(500)), {}, "not as long"),
        (recording_of(waves(), frequency=500.0), {}, "sampled at 500 Hz, and what was encoded at 1000 Hz"),
        (recording_of(waves()), {"unit_ids": [9]}, "unit_ids names 9, but"),
    ],
)
def test_source_that_was_not_encoded_is_refused(source, options, message):
    with pytest.raises(ValueError, match=message):
        sa.plot_encoding(source, sa.poisson_encode(recording_of(waves()), seed=0), **options)
