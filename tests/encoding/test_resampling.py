import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_adswtteo.encoding.resampling import Interpolator, ResamplingStream


def sines(times, cycles_per_input):
    return np.sin(2 * np.pi * np.outer(times, cycles_per_input) + 1)


@pytest.mark.parametrize("stride", [0.25, 0.37, 1.6, 3])
def test_sines_are_interpolated_to_within_a_thousandth(stride):
    frequencies, outputs = np.linspace(0, 0.35, 19), range(math.ceil(20 / stride), int(380 / stride))
    values = Interpolator(stride)(sines(np.arange(400), frequencies), 0, outputs)
    assert np.abs(values - sines(np.array(outputs) * stride, frequencies)).max() < 1e-3


def test_low_pass_keeps_what_the_lower_rate_can_hold_and_removes_the_rest():
    values = Interpolator(5, low_pass=True)(sines(np.arange(1000), [0.05, 0.16]), 0, range(10, 190))
    np.testing.assert_allclose(values, sines(np.arange(50, 950, 5), [0.05, 0.16]) * [1, 0], atol=1e-3)


@given(stride=st.floats(0.05, 30), low_pass=st.booleans(), cuts=st.lists(st.integers(0, 200), max_size=8))
def test_stream_gives_the_values_of_the_whole_and_holds_the_ends(stride, low_pass, cuts):
    signal = np.pad(np.random.default_rng(0).normal(size=(198, 3)), ((1, 1), (0, 0)))
    interpolator = Interpolator(stride, low_pass=low_pass)
    outputs = range(-int(10 / min(stride, 1)), int(200 / stride + 10 / min(stride, 1)) + 1)
    stream, whole = ResamplingStream(interpolator, outputs.start), interpolator(signal, 0, outputs)
    *chunks, last = np.split(signal, sorted(cuts))
    parts = [stream.push(chunk) for chunk in chunks] + [stream.push(last, outputs.stop)]
    np.testing.assert_array_equal(np.vstack(parts), whole)
    assert not whole[[0, -1]].any()
