import numpy as np
import pytest
from spikeinterface.preprocessing import remove_artifacts

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.artefacts import remove_artefacts
from spikeinterface_adswtteo._signal.noise import survey_recording

from ..detection.signals import FS, as_recording, noise, plant

SIZE = 150_000


def level(recording):
    return survey_recording(recording).noise_levels[0]


@pytest.mark.parametrize("amplitude", [0, 80, 300])
def test_on_clean_traces_the_level_is_the_published_one(amplitude):
    bursts = (np.arange(500, SIZE - 2000, 6000)[:, None] + np.arange(0, 720, 90)).ravel()
    traces = plant(noise(SIZE), bursts, [amplitude])
    assert level(as_recording(traces)) == pytest.approx(np.median(np.abs(traces)) / 0.67449, rel=1e-12)


@pytest.mark.parametrize("share", [0.1, 0.45])
@pytest.mark.parametrize("kind", ["4 times", "saturating", "rail", "pulses"])
def test_a_loud_epoch_leaves_the_level_of_the_rest(kind, share):
    clean = noise(SIZE)
    traces, epoch = clean.copy(), slice(20_000, 20_000 + int(share * SIZE))
    traces[epoch] = {
        "4 times": 4 * clean,
        "saturating": (6000 * clean).clip(-32767, 32767),
        "rail": np.full_like(clean, 32767),
        "pulses": clean + 3000 * (np.arange(SIZE)[:, None] % 230 < 5),
    }[kind][epoch]
    assert level(sa.fast_bandpass(as_recording(traces))) == pytest.approx(
        level(sa.fast_bandpass(as_recording(clean))), rel=0.04
    )


@pytest.mark.parametrize("blank_ms", [1, 2, 5])
@pytest.mark.parametrize(("mode", "is_filtered_after"), [("zeros", False), ("linear", False), ("zeros", True)])
def test_short_blanks_leave_the_level_of_the_live_part(blank_ms, mode, is_filtered_after):
    clean, after = as_recording(noise(SIZE)), sa.fast_bandpass if is_filtered_after else lambda recording: recording
    blanked = remove_artifacts(
        clean, [np.arange(500, SIZE - 500, 110 * blank_ms)], ms_before=0, ms_after=blank_ms, mode=mode
    )
    # A filter blurs a blank's edges, which leaves little of the shortest.
    tolerance = 0.3 / blank_ms if is_filtered_after else 0.03
    assert level(after(blanked)) == pytest.approx(level(after(clean)), rel=tolerance)


def test_exactly_the_still_runs_are_removed_and_the_blocks_are_measured():
    values = noise(6400).T.copy()
    values[0, 1000:1040], values[0, 3000:3008] = 3.0, 3.0
    blocks = values.reshape(100, 64).copy()
    seen = remove_artefacts(values, FS)
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(values)), np.arange(1000, 1040))
    np.testing.assert_allclose(seen.ranges[0], np.ptp(blocks, axis=1))
    assert seen.second_differences[0] == pytest.approx(np.median(np.abs(np.diff(blocks, 2)).mean(axis=1)))


@pytest.mark.parametrize("segments", [(1, 2), (1, 1, 0.5)], ids=str)
def test_the_published_method_warns_where_the_noise_changes(segments):
    traces = [noise(SIZE // 3, 2, seed) * [1, gain] for seed, gain in enumerate(segments)]
    with pytest.warns(UserWarning, match=r"noise changes by up to (1\.9|2|2\.1) times on channels ch1\."):
        sa.AdswtteoPeakDetector(as_recording(*traces))


def test_on_a_wide_probe_a_single_channel_must_change_more():
    gains = np.ones(80)
    gains[[3, 5]] = 1.55, 2.2
    with pytest.warns(UserWarning, match=r"noise changes .* on channels ch5\."):
        sa.AdswtteoPeakDetector(as_recording(noise(SIZE // 3, 80, 0), noise(SIZE // 3, 80, 1) * gains))
