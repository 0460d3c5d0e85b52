from html.parser import HTMLParser

import numpy as np
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.detection.review import sample_waveforms
from spikeinterface_adswtteo.plots.detection_panels import draw_filter_scores
from spikeinterface_adswtteo.plots.detection_report import make_tiles

from ..detection.signals import FS, NOISE, PLANTED, as_recording, noise, planted_traces


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_the_report_has_each_channels_figures_its_name_as_text_and_every_warning(tmp_path, recwarn):
    names = ["<script>alert(1)</script>", r"$\frac{$", '"電極"', "flat"]
    recording = si.NumpyRecording(planted_traces((200, 100, 0, 0)) * [1, 1, 1, 0], FS, channel_ids=names)
    recording.set_channel_gains(0.5)
    recording.set_channel_offsets(0)
    detection = sa.run_detection(recording, "adswtteo", {"detect_threshold": 6})
    (warning,) = recwarn.list
    channels = sa.write_detection_report(detection, tmp_path / "report.html", title="<i>rat</i>")
    assert recwarn.list == [warning]

    assert channels["num_spikes"].tolist() == [len(PLANTED), len(PLANTED), 0, 0]
    np.testing.assert_array_equal(channels["rate_hz"], [len(PLANTED), len(PLANTED), 0, np.nan])
    np.testing.assert_allclose(channels["median_amplitude_uV"], [100, 50, np.nan, np.nan], rtol=0.05)
    np.testing.assert_allclose(channels["noise_level"], [NOISE, NOISE, NOISE, 0], rtol=0.2)
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert (page.tags.count("img"), page.tags.count("svg")) == (3, 2)
    for text in (*names, "<i>rat</i>", str(warning.message), "6 noise levels"):
        assert text in page.text
    with pytest.raises(FileExistsError, match="overwrite"):
        sa.write_detection_report(detection, tmp_path / "report.html")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("traces", "method"),
    [
        (planted_traces((200,)), "adswtteo_matched"),
        (planted_traces(), "by_channel"),
        (np.zeros((3000, 12)), "adswtteo"),
        (np.zeros((0, 2)), "adswtteo"),
    ],
)
def test_any_method_and_any_recording_has_a_report(tmp_path, traces, method):
    detection = sa.run_detection(as_recording(traces, pitch_um=500), method)
    channels = sa.write_detection_report(detection, tmp_path / "report.html")
    assert channels["num_spikes"].sum() == len(detection.peaks)
    assert f"{len(detection.peaks)} spikes with {method}" in Page(tmp_path / "report.html").text


def test_only_the_facts_say_how_a_threshold_was_chosen():
    recording = as_recording(planted_traces((200,)))
    detection = sa.run_detection(recording, "adswtteo_matched", {"detect_threshold": 5.1})
    legend = draw_filter_scores(detection.detector.matched_filter).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["threshold, 5.1"]


def test_a_tile_draws_the_median_downwards_and_thousands_stay_small():
    (tile,) = make_tiles([np.array([[5.0, -5, 5], [5, -5, 5], [5, 500, 5]])], [5.0], [0.0])
    assert tile["median"] == "M0 3l1+94 1-94 "
    tiles = make_tiles([noise(75, 40).T] * 1000, np.zeros(1000), np.full(1000, NOISE))
    assert sum(len(tile["spikes"]) + len(tile["median"]) for tile in tiles) < 1.6e6


def test_a_channel_that_seldom_fires_gets_its_own_waveform():
    ramp = np.arange(2_000_000, dtype="float32")[:, None] * np.array([1, -1], dtype="float32")
    peaks = np.zeros(2000, dtype=[("sample_index", int), ("channel_index", int), ("segment_index", int)])
    peaks["sample_index"], peaks["channel_index"][1234] = 1000 * np.arange(2000), 1
    frequent, rare = sample_waveforms(si.NumpyRecording(ramp, 10_000.0), peaks)
    np.testing.assert_array_equal(rare, [-1_234_000 - np.arange(-10, 15)])
    assert len(np.unique(frequent[:, 10])) == 40
    assert np.isin(frequent[:, 10], peaks["sample_index"]).all()
