import numpy as np
import pytest
import spikeinterface as si
from probeinterface import Probe

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.hybrid.motion import shift_pattern

from .backgrounds import LAGS, RATE, SHAPE, added_traces, as_recording

DURATION_S = 16
COLUMN_UM = np.column_stack([np.zeros(12), 20.0 * np.arange(12)])
COURSES = {"ramp": lambda time_s: 40 * time_s / DURATION_S, "step": lambda time_s: 30.0 * (time_s > 9)}


def drifting(course, locations_um=COLUMN_UM):
    rng = np.random.default_rng(0)
    traces = rng.normal(size=(int(DURATION_S * RATE), len(locations_um))).astype("float32")
    for depth_um, size in zip([20, 55, 90, 130, 165], [14, 25, 10, 18, 12], strict=True):
        for time in rng.integers(100, len(traces) - 100, 25 * DURATION_S):
            distances_um = np.linalg.norm(locations_um - [0, depth_um + course(time / RATE)], axis=1)
            traces[time + LAGS] += size * SHAPE[:, None] * np.exp(-0.5 * (distances_um / 25) ** 2)
    return traces


def depth_errors_um(hybrid, recording, truth, course, starts_s=(0,)):
    """How far the centre of mass of each added spike is from the true course, for the units away from the ends."""
    errors = []
    for unit_id, (_, depth_um) in zip(truth.unit_ids, truth.get_property("gt_unit_locations"), strict=True):
        if 80 <= depth_um <= 140:
            offsets = []
            for segment_index, start_s in enumerate(starts_s):
                times = truth.get_unit_spike_train(unit_id, segment_index)
                weights = added_traces(hybrid, recording, segment_index)[times] ** 2
                offsets += list(weights @ COLUMN_UM[:, 1] / weights.sum(axis=1) - course(start_s + times / RATE))
            errors += list(np.abs(offsets - np.median(offsets)))
    assert len(errors) > 50
    return np.array(errors)


@pytest.mark.parametrize("name", COURSES)
def test_the_added_units_follow_the_tissue_over_segments_and_keep_their_shape(name):
    traces = drifting(COURSES[name])
    recording = as_recording(*np.split(traces, [int(6 * RATE)]), locations_um=COLUMN_UM)
    recording.shift_times(500.0)
    hybrid, truth = sa.make_hybrid(recording, num_units=12, firing_rate_hz=2)
    assert np.quantile(depth_errors_um(hybrid, recording, truth, COURSES[name], starts_s=(0, 6)), 0.8) < 4
    assert truth.get_start_time(1) == hybrid.get_start_time(1) == 500
    # Averaging over the drift would widen the footprint from 25 um to 28 um or more.
    unit_id = np.abs(truth.get_property("gt_unit_locations")[:, 1] - 100).argmin()
    weights = added_traces(hybrid, recording, 1)[truth.get_unit_spike_train(unit_id, 1)] ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    variances = weights @ COLUMN_UM[:, 1] ** 2 - (weights @ COLUMN_UM[:, 1]) ** 2
    assert np.sqrt(2 * np.median(variances)) == pytest.approx(25, abs=2)


def test_an_empty_segment_and_timestamps_that_start_again_do_not_disturb_the_motion():
    traces = drifting(COURSES["ramp"])
    recording = as_recording(traces, traces[:0], locations_um=COLUMN_UM)
    recording.set_times(np.arange(len(traces)) / RATE % 8, segment_index=0)
    hybrid, truth = sa.make_hybrid(recording, num_units=12, firing_rate_hz=2)
    assert np.quantile(depth_errors_um(hybrid, recording, truth, COURSES["ramp"]), 0.8) < 4


@pytest.mark.parametrize(("course", "locations_um"), [(np.zeros_like, COLUMN_UM), (COURSES["ramp"], COLUMN_UM[:4])])
def test_a_still_probe_and_a_tetrode_get_no_drift(course, locations_um):
    _, truth = sa.make_hybrid(as_recording(drifting(course, locations_um), locations_um=locations_um))
    assert truth.get_annotation("hybrid_motion") == {}


def test_a_given_motion_is_used_and_a_probe_in_millimetres_is_converted():
    recording, probe = as_recording(drifting(np.zeros_like)), Probe(si_units="mm")
    probe.set_contacts(COLUMN_UM / 1000, shape_params={"radius": 0.005})
    probe.set_device_channel_indices(np.arange(12))
    recording.set_probe(probe)
    motion = si.Motion(np.array([[0.0], [40.0]]), np.array([0.0, DURATION_S]), np.array([100.0]))
    hybrid, truth = sa.make_hybrid(recording, num_units=12, firing_rate_hz=2, motion=motion)
    assert np.quantile(depth_errors_um(hybrid, recording, truth, COURSES["ramp"]), 0.9) < 2
    np.testing.assert_allclose(hybrid.get_channel_locations(), COLUMN_UM)
    assert recording.get_probe().si_units == "mm"

    recording.shift_times(100.0)
    with pytest.raises(ValueError, match="motion covers 0 to 16 s, and the recording 100 to"):
        sa.make_hybrid(recording, motion=motion)
    motion.displacement[0][0] = np.nan
    with pytest.raises(ValueError, match="motion has displacements that are NaN"):
        sa.make_hybrid(recording, motion=motion)


@pytest.mark.parametrize("columns_um", [[0], [0, 30]])
def test_a_shifted_pattern_is_the_field_at_the_new_place(columns_um):
    def field(offsets_um):
        return np.exp(-np.sum(offsets_um**2, axis=-1) / 2000)

    # The main contact is the last one, so half of the pattern lies past the end of the probe.
    offsets_um = np.array([[x, y] for y in range(0, -121, -20) for x in columns_um], dtype=float)
    shifts_um = np.array([-47.0, -10.0, 0.0, 15.0])
    shifted = shift_pattern(field(offsets_um)[None], offsets_um, offsets_um, shifts_um, axis=1)
    np.testing.assert_allclose(shifted[:, 0], [field(offsets_um - [0, shift]) for shift in shifts_um], atol=0.03)


@pytest.mark.usefixtures("uncompiled_sorters")
def test_the_report_shows_the_motion_that_was_used(tmp_path):
    recording = as_recording(drifting(np.zeros_like)[: int(4 * RATE), :6], locations_um=COLUMN_UM[:6])
    si.Motion(np.array([[0.0], [12.0]]), np.array([0.0, 4.0]), np.array([50.0])).save(tmp_path / "motion")
    result = sa.benchmark_sorters(recording, sorters=["simple"], num_units=2, motion=tmp_path, max_pictures=0)
    assert result.facts["motion"] == "the added units drift over up to 12 um, as given"
    assert (result.folder / "figures" / "motion_of_the_added_units.svg").exists()
