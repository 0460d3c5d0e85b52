"""The files that ``adswtteo detect`` writes. Imported only when the command runs."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.outputs import write_csv
from .._signal.sampling import segment_lengths
from ..detection.review.matlab import write_spikes_mat
from ..detection.review.tables import channel_columns, left_out_columns, spike_columns
from ..detection.run import Detection
from ..plots.detection import draw_detection
from ..plots.detection_report.findings import advise, describe_results
from ..plots.detection_report.page import render_report
from .console import shown_warnings
from .runner import Results

_SHOWN_S = 0.2


def write_spikes(folder: Path, detection: Detection, with_mat: bool) -> None:
    """Write the Sorting, the tables of spikes and the figure."""
    with warnings.catch_warnings():
        # parameters.json says where the spikes came from.
        warnings.filterwarnings("ignore", ".*(provenance will not be saved|recording registered to this sorting)")
        detection.sorting.save(folder=folder / "sorting")
    write_csv(folder / "spikes.csv", spike_columns(detection))
    if len(detection.left_out):
        write_csv(folder / "left_out.csv", left_out_columns(detection))
    if with_mat:
        write_spikes_mat(folder / "spikes.mat", detection)


def write_report(
    results: Results, detection: Detection, title: str, facts: Mapping[str, str]
) -> tuple[dict[str, str], list[str]]:
    """Write channels.csv and order the pictures. Return ``facts`` with those of the results, and the advice."""
    channels = channel_columns(detection)
    write_csv(results.folder / "channels.csv", channels)
    facts, advice = {**facts, **describe_results(detection, channels)}, list[str]()

    def render() -> str:
        advice.extend(advise(detection, channels["noise_level"]))
        return render_report(detection, channels, title, facts, [*shown_warnings(), *advice])

    detector = detection.detector
    assert detector is not None  # the command runs only this package's methods
    results.add_page("report.html", render)
    results.add_figure(
        "detection.png", lambda: draw_detection(detector, **_typical_view(detection.recording, detection.peaks))
    )
    return facts, advice


def _typical_view(recording: BaseRecording, peaks: np.ndarray) -> dict[str, Any]:
    """Show the busiest channel around its spike of median size. The busiest stretch is too often an artefact."""
    if not len(peaks):
        return {"segment_index": int(np.argmax(segment_lengths(recording)))}
    channel = np.bincount(peaks["channel_index"]).argmax()
    on_channel = peaks[peaks["channel_index"] == channel]
    spike = on_channel[np.argsort(np.abs(on_channel["amplitude"]))[len(on_channel) // 2]]
    segment_index, half = int(spike["segment_index"]), round(_SHOWN_S * recording.sampling_frequency / 2)
    ends = np.clip(spike["sample_index"] + np.array([-half, half]), 0, recording.get_num_samples(segment_index) - 1)
    return {
        "channel": int(channel),
        "segment_index": segment_index,
        "time_range": tuple(map(float, recording.sample_index_to_time(ends, segment_index))),
    }
