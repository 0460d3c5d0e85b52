"""True times that do not fit the traces get a warning and a status, and unusual but correct ones do not."""

import re

import numpy as np
import pytest

import spikeinterface_adswtteo as sa

from .planted import apart, as_recording, as_sorting, plant

OWN, OTHER = (train + np.random.default_rng(0).integers(0, 10, len(train)) for train in apart(200, 200))
TRACES = plant([(OWN, [15, 6]), (OTHER, [6, 15])])


@pytest.mark.parametrize(
    "given",
    [
        pytest.param(np.round(OWN / 15).astype(int) * 15, id="rounded"),
        pytest.param(OWN + 6 * (np.arange(200) % 10 < 3), id="two alignments"),
        pytest.param(OWN - 15 * (np.arange(200) % 10 == 0), id="a tenth is early"),
        pytest.param(OWN + np.random.default_rng(1).integers(-8, 9, 200), id="jittered"),
    ],
)
def test_misaligned_times_are_named_and_the_advice_removes_most_of_the_error(given):
    recording = as_recording(TRACES)
    with pytest.warns(sa.GroundTruthWarning, match="true unit 0 lie up to") as caught:
        assert sa.compute_beer(recording, given).summary["status"].item() == "doubtful truth"
    tolerance_ms = float(re.search(r"tolerance_ms=(\d\.\d)", str(caught[0].message))[1])
    assert sa.compute_beer(recording, given, tolerance_ms=tolerance_ms).summary["error"].item() < 0.07


@pytest.mark.parametrize(("start", "stop"), [(50_000, 100_000), (0, 80_000), (40_000, 55_000)])
def test_a_stretch_without_labels_is_named(start, stop):
    truth = as_sorting({"cut": OWN[(start > OWN) | (stop < OWN)], "whole": OTHER})
    with pytest.warns(sa.GroundTruthWarning, match="true unit cut seem to cover only part") as caught:
        assert sa.compute_beer(as_recording(TRACES), truth).summary["status"].tolist() == ["doubtful truth", "ok"]
    limits_s = re.search(r"from (\S+) s to (\S+) s", str(caught[0].message)).groups()
    np.testing.assert_allclose(np.array(limits_s, dtype=float), [start / 10_000, stop / 10_000], atol=0.3)


def test_a_segment_without_labels_is_named_and_the_status_is_saved(tmp_path):
    with pytest.warns(sa.GroundTruthWarning, match="only part"):
        beer = sa.compute_beer(as_recording([TRACES, TRACES]), [OWN, OWN[:0]])
    beer.save(tmp_path / "beer.npz")
    assert sa.load_beer(tmp_path / "beer.npz").summary["status"].item() == "doubtful truth"


@pytest.mark.parametrize(
    "cells",
    [
        pytest.param({"own": (OWN[:80], [15, 6]), None: (OTHER, [6, 15])}, id="falls silent"),
        pytest.param({"own": (OWN[:80], [4.5, 2]), None: (OTHER, [6, 3])}, id="small and falls silent"),
        pytest.param({"own": (OWN[:80], [15, 6]), None: (OTHER, [15, 6])}, id="falls silent beside a twin"),
        pytest.param({"own": (OWN[:100], [15, 6]), "twin": (OWN[100:], [15, 6])}, id="takes turns with a known twin"),
        pytest.param({"own": (OWN, [4.5, 2]), None: (OWN + 15, [6, 15])}, id="small and followed by another"),
    ],
)
def test_correct_times_get_no_warning(cells):
    truth = as_sorting({name: times for name, (times, _) in cells.items() if name})
    summary = sa.compute_beer(as_recording(plant(list(cells.values()))), truth).summary
    assert "doubtful truth" not in summary["status"].tolist()
