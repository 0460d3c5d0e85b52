import numpy as np

from spikeinterface_adswtteo.detection.accuracy import count_hits


def test_a_peak_counts_once_and_only_near_in_time_and_space():
    found = [(99, 0), (101, 0), (204, 0), (300, 1), (400, 1), (401, 1)]
    peaks = np.array(found, dtype=[("sample_index", "int64"), ("channel_index", "int64")])
    counts = count_hits(np.array([100, 200, 300, 400, 400]), np.array([0, 0, 0, 1, 1]), peaks, 3, np.eye(2, dtype=bool))
    assert (counts.recall, counts.precision, counts.accuracy) == (3 / 5, 3 / 6, 3 / 8)
