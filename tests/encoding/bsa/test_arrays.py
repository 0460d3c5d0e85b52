import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.encoding.bsa.arrays import BsaStream

from ..helpers import DATA, KERNEL, waves


def plain_bsa(signal, kernel, threshold, rule):
    residual, spikes = [float(value) for value in signal], np.zeros(len(signal), dtype=bool)
    for start in range(len(signal) - len(kernel) + 1):
        error1 = error2 = 0.0
        for tap, height in enumerate(kernel):
            error1 += abs(residual[start + tap] - height)
            error2 += abs(residual[start + tap])
        if error1 <= (error2 * threshold if rule == "ratio" else error2 - threshold):
            spikes[start] = True
            for tap, height in enumerate(kernel):
                residual[start + tap] -= height
    return spikes


@pytest.mark.parametrize("case", ["fir24", "fir9", "boxcar6"])
def test_spikes_equal_those_of_spikify(case):
    with np.load(DATA / "bsa.npz") as reference:
        signal, kernel, threshold, spikes = (
            reference[f"{case}/{name}"] for name in ("signal", "kernel", "threshold", "spikes")
        )
    np.testing.assert_array_equal(sa.bsa(signal, kernel, threshold, rule="difference"), spikes, strict=True)


@pytest.mark.parametrize(("threshold", "position"), [(0.4, 1), (0.5, 0)])
def test_example_worked_by_hand(threshold, position):
    assert np.flatnonzero(sa.bsa([0, 1, 1, 1, 0, 0], [1, 1, 1], threshold)).tolist() == [position]


@pytest.mark.parametrize("rule", ["ratio", "difference"])
@pytest.mark.parametrize("decimals", [1, 12], ids=["with ties", "without"])
@given(
    seed=st.integers(0, 2**32),
    num_taps=st.integers(1, 20),
    extra_samples=st.integers(0, 60),
    num_channels=st.sampled_from([1, 2, 3, 4, 16, 35]),
    threshold=st.sampled_from([-0.2, 0.0, 0.1, 0.3, 0.6, 0.9, 1.0, 1.4]),
)
def test_spikes_equal_those_of_a_plain_loop(rule, decimals, seed, num_taps, extra_samples, num_channels, threshold):
    rng = np.random.default_rng(seed)
    signal = rng.uniform(-0.3, 1.5, (num_taps + extra_samples, num_channels)).round(decimals)
    kernel = np.append(rng.uniform(-0.1, 0.5, num_taps - 1), 0.3).round(decimals)
    expected = np.column_stack([plain_bsa(column, kernel.tolist(), threshold, rule) for column in signal.T])
    np.testing.assert_array_equal(sa.bsa(signal, kernel, threshold, rule), expected)


@given(cuts=st.lists(st.integers(0, 300), max_size=12))
def test_chunks_of_any_size_hand_on_their_residual(cuts):
    signal = 0.5 + waves(300, 1) / 3
    stream = BsaStream(1, KERNEL, 1.0, "difference")
    spikes = np.concatenate([stream.push(chunk)[0][:, 0].copy() for chunk in np.split(signal, sorted(cuts))])
    np.testing.assert_array_equal(spikes, plain_bsa(signal[:, 0], KERNEL.tolist(), 1.0, "difference")[:285])


def test_long_signal_in_any_layout_is_encoded_and_left_unchanged():
    signal = np.asfortranarray(50 + 30 * waves(9000, 1).repeat(2, axis=1)).astype(">i2")[::-1]
    before = signal.copy()
    spikes = sa.bsa(signal, [20, 60, 20], 0.8)
    np.testing.assert_array_equal(spikes[:, 1], plain_bsa(signal[:, 1], [20, 60, 20], 0.8, "ratio"))
    np.testing.assert_array_equal(signal, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1], [1, 1, 1], 0.5), r"kernel \(3 taps\) is longer than the signal \(2 samples\)"),
        (([], [1], 0.5), "empty"),
        ((np.ones((2, 2, 2)), [1], 0.5), "shape"),
        (([[0, 0], [0, np.nan]], [1], 0.5), "nan on channel 1 at sample 1"),
        (([1j], [1], 0.5), "real numbers"),
        ((np.ma.array([1, 2], mask=[0, 1]), [1], 0.5), "masked"),
        (([1], [], 0.5), "at least one tap"),
        (([1], [0], 0.5), "zero"),
        (([1], [1], np.nan), "threshold"),
        (([1], [1], 0.5, "Ratio"), "rule"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sa.bsa(*arguments)
