import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from spikeinterface_adswtteo._core.simd import LANES
from spikeinterface_adswtteo.preprocessing.reference import _compute_common, arrange_groups


def common_signal(traces, channels=slice(None), operator="median"):
    """Return what the kernel would subtract from the chosen channels at each sample."""
    groups = arrange_groups([np.arange(traces.shape[1])[channels]], traces.shape[1])
    tile, common = np.full((groups.starts[-1] + 1, LANES), np.nan, "float32"), np.empty((1, len(traces)), "float32")
    traces, marks = np.array(traces, "float32", order="C"), np.zeros_like(groups.labels)
    _compute_common(traces, groups.slots, groups.starts, operator == "median", marks, tile, common)
    return common[0]


def by_numpy(traces, function):
    rows = (row[np.isfinite(row)].astype("float64") for row in traces)
    return np.array([function(row) if len(row) > 1 else 0 for row in rows], "float32")


@pytest.mark.parametrize("num_channels", [2, 3, 4, 16, 17, 60, 384, 1025])
@pytest.mark.parametrize("kind", ["noise", "ties", "many decades", "offset"])
def test_the_median_is_exactly_numpys(num_channels, kind):
    noise = np.random.default_rng(num_channels).normal(size=(203, num_channels))
    values = {"noise": noise, "ties": noise.round(), "many decades": 1e4**noise, "offset": noise + 32768}[kind]
    traces = values.astype("float32")
    np.testing.assert_array_equal(common_signal(traces), np.median(traces, axis=1))


@given(arrays("float32", array_shapes(min_dims=2, max_dims=2, max_side=40), elements=st.floats(width=32)))
def test_the_median_of_any_values_is_that_of_the_finite_ones(traces):
    np.testing.assert_allclose(common_signal(traces), by_numpy(traces, np.median), rtol=0, atol=3e-45)


@pytest.mark.parametrize(("operator", "function"), [("median", np.median), ("average", np.mean)])
def test_chosen_finite_channels_count_whatever_the_chunk(operator, function):
    generator = np.random.default_rng(0)
    traces = generator.normal(size=(100, 37)).astype("float32")
    traces[generator.random(traces.shape) < 0.2] = np.nan
    traces[5, 3], traces[6] = -np.inf, np.nan
    is_chosen = np.arange(37) % 5 > 0
    whole = common_signal(traces, is_chosen, operator=operator)
    np.testing.assert_allclose(whole, by_numpy(traces[:, is_chosen], function), atol=1e-6)
    np.testing.assert_array_equal(
        common_signal(traces[7:50], np.flatnonzero(is_chosen), operator=operator), whole[7:50]
    )


def test_no_samples_or_no_channels_have_nothing_in_common():
    assert common_signal(np.ones((0, 4))).shape == (0,)
    np.testing.assert_array_equal(common_signal(np.ones((3, 4)), np.zeros(4, bool)), np.zeros(3))
