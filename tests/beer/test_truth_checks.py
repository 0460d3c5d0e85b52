"""True times that do not fit the traces give the right error or none, and unusual but correct ones are kept."""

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
        pytest.param(OWN + 12 * (OWN > 60_000), id="a step of 1.2 ms"),
        pytest.param(np.round(OWN * 1.00015).astype(int), id="a clock that drifts by 1.5 ms"),
        pytest.param(OWN + np.random.default_rng(1).integers(-8, 9, 200), id="jittered"),
    ],
)
def test_imprecise_times_give_the_error_of_exact_ones(given):
    with pytest.warns(sa.GroundTruthWarning, match="judged with tolerance_ms"):
        beer = sa.compute_beer(as_recording(TRACES), given)
    row = sa.compare_sorter_to_beer(None, given, as_sorting({0: OWN}), beer=beer).get_beer_performance().loc[0]
    assert row["status"] == "ok"
    assert row[["beer_error", "floor_error", "sorter_error"]].max() < 0.01


@pytest.mark.parametrize(
    "given",
    [
        pytest.param(OWN + np.random.default_rng(1).integers(-34, 35, 200), id="jittered by 3 ms"),
        pytest.param(np.ceil(OWN / 100).astype(int) * 100 - 1, id="rounded to 10 ms"),
        pytest.param(OWN + 36, id="just beyond the largest lag"),
        pytest.param(OWN - 200 * (OWN > 200), id="20 ms early"),
        pytest.param(OWN - 3000 * (OWN > 60_000), id="slips at a pause"),
    ],
)
@pytest.mark.filterwarnings("ignore:Of .* true spikes", "ignore:The true times are rounded")
def test_times_that_no_tolerance_fits_give_no_error(given):
    truth = as_sorting({"wrong": np.sort(given), "right": OTHER})
    with pytest.warns(sa.GroundTruthWarning, match="No error is reported .*: wrong"):
        comparison = sa.compare_sorter_to_beer(as_recording(TRACES), truth, as_sorting({0: OWN, 1: OTHER}))
    table = comparison.get_beer_performance()[["status", "beer_error", "floor_error", "sorter_error"]]
    assert table.pop("status").tolist() == ["misaligned truth", "ok"]
    assert table.loc["wrong"].isna().all()
    assert table.loc["right"].max() < 0.02
    with pytest.raises(ValueError, match="misaligned truth"):
        comparison.beer.get_estimate("wrong")


@pytest.mark.parametrize(("start", "stop"), [(50_000, 100_000), (0, 80_000), (40_000, 55_000)])
def test_a_stretch_without_any_labels_is_left_out_for_beer_and_the_sorter(start, stop):
    whole = {0: OWN, 1: OTHER}
    truth = as_sorting({name: times[(times < start) | (times > stop)] for name, times in whole.items()})
    with pytest.warns(sa.GroundTruthWarning, match="judged on the rest") as caught:
        comparison = sa.compare_sorter_to_beer(as_recording(TRACES), truth, as_sorting(whole))
    assert comparison.get_beer_performance()[["beer_error", "floor_error", "sorter_error"]].max(axis=None) < 0.03
    limits_s = re.search(r"from (\S+) s to (\S+) s", str(caught[0].message)).groups()
    np.testing.assert_allclose(np.array(limits_s, dtype=float), [start / 10_000, stop / 10_000], atol=0.2)


def test_a_unit_whose_labels_end_before_those_of_the_others_gets_no_error():
    truth = as_sorting({"cut": OWN[OWN < 50_000], "whole": OTHER})
    with pytest.warns(sa.GroundTruthWarning, match=r"unit cut .* from 4\.9. s to 10.00 s"):
        summary = sa.compute_beer(as_recording(TRACES), truth).summary
    assert summary["status"].tolist() == ["incomplete truth", "ok"]
    assert summary["error"].isna().tolist() == [True, False]


def test_a_segment_without_labels_is_left_out():
    with pytest.warns(sa.GroundTruthWarning, match="to 10.00 s of segment 1"):
        assert sa.compute_beer(as_recording([TRACES, TRACES]), [OWN, OWN[:0]]).summary["error"].item() < 0.01


@pytest.mark.parametrize(
    "cells",
    [
        pytest.param({"own": (OWN[:80], [15, 6]), None: (OTHER, [6, 15])}, id="falls silent"),
        pytest.param({"own": (OWN[:80], [4.5, 2]), None: (OTHER, [6, 3])}, id="small and falls silent"),
        pytest.param({"own": (OWN[:80], [15, 6]), None: (OTHER, [15, 6])}, id="falls silent beside a twin"),
        pytest.param({"own": (OWN[:100], [15, 6]), "twin": (OWN[100:], [15, 6])}, id="takes turns with a known twin"),
        pytest.param({"own": (OWN, [4.5, 2]), None: (OWN + 15, [6, 15])}, id="small and followed by another"),
        pytest.param({"own": (OWN, [9, 2]), None: (OWN + 42, [6, 40])}, id="followed by a larger one after 4 ms"),
        pytest.param({"own": (OWN, [2, 1]), "next": (OWN + 60, [6, 15])}, id="faint and followed by a known one"),
    ],
)
def test_correct_times_get_no_warning(cells):
    truth = as_sorting({name: times for name, (times, _) in cells.items() if name})
    summary = sa.compute_beer(as_recording(plant(list(cells.values()))), truth).summary
    assert summary["error"].notna().all()
