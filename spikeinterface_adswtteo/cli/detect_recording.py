"""What ``adswtteo detect`` does with one recording: open it, detect its spikes, and write its folder."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.core.core_tools import SIJsonEncoder

from .._core.outputs import write_csv
from .._core.wording import describe_recording
from .._signal.sampling import segment_lengths
from ..detection.run import Detection, run_detection
from ..detection.tables import channel_columns, left_out_columns, recording_totals, spike_columns, write_spikes_mat
from ..io.errors import absolute_path
from ..plots.detection import draw_detection
from ..plots.detection_report import advise, describe_results, render_report
from ..workflows.results import saving_results
from ..workflows.selection import TIME_RANGE_ANNOTATION
from . import options
from .options import PreprocessingOptions, SelectionOptions
from .runner import shown_warnings

_FIGURE_DURATION_S = 0.2


class OpenedRecording(NamedTuple):
    path: Path
    source: BaseRecording  # The whole recording, as it is stored.
    recording: BaseRecording  # The chosen part, filtered and referenced.
    parameters: dict[str, Any]  # The steps from one to the other, as parameters.json records them.
    facts: dict[str, str]  # The same steps, as the summary and the report describe them.


class Outcome(NamedTuple):
    totals: dict[str, Any]  # The figures of `recording_totals`.
    facts: dict[str, str]
    advice: list[str]


@dataclass(frozen=True, kw_only=True)
class DetectionPlan:
    """The choices of one call of the command, which hold for each of its recordings."""

    reader: options.ReaderOptions
    selection: SelectionOptions
    preprocessing: PreprocessingOptions
    method: str
    method_kwargs: dict[str, Any]
    spikes_mat: bool
    matlab_params: Path | None
    jobs: options.JobOptions
    scheduler: str | None
    client: Any
    # If the command chose the threshold in ``method_kwargs``, this describes it in place of the detector's words.
    threshold_description: str | None = None

    def open(self, path: Path) -> OpenedRecording:
        """Open a recording, and lazily select, filter and reference it."""
        source = self.reader.open(path)
        options.check_radius(self.method_kwargs.get("radius_um"), source, path)
        selected = self.selection.apply(source)
        preprocessed = self.preprocessing.apply(selected.recording)
        file_format, stream = source.get_annotation("file_format"), source.get_annotation("stream_name")
        description = {
            "path": path,
            "options": options.given_options(self.reader),
            "format": file_format,
            "stream": stream,
            "sampling_frequency": source.sampling_frequency,
            "num_channels": source.get_num_channels(),
            "num_samples": segment_lengths(source),
        }
        parameters = {"recording": description, **selected.parameters, **preprocessed.parameters}
        origin = ", ".join(filter(None, (file_format, stream)))
        facts = {"recording": f"{describe_recording(source)} ({origin})", **selected.facts, **preprocessed.facts}
        return OpenedRecording(path, source, preprocessed.recording, parameters, facts)


def detect_recording(plan: DetectionPlan, opened: OpenedRecording, output: Path, *, overwrite: bool) -> Outcome:
    """Detect the spikes of one recording, and write the folder ``output``."""
    inputs = [opened.path, plan.reader.probe, plan.matlab_params]
    with saving_results(output, overwrite=overwrite, inputs=inputs) as results:
        detection = run_detection(
            opened.recording, plan.method, plan.method_kwargs, plan.jobs.job_kwargs, client=plan.client
        )
        detector = detection.detector
        assert detector is not None  # The command runs only this package's methods, which all have one.
        if time_range := opened.parameters["time_range"]:
            detection.sorting.set_annotation(TIME_RANGE_ANNOTATION, time_range)
        channels = channel_columns(detection)
        _write_data(results.folder, detection, channels)
        if plan.spikes_mat:
            write_spikes_mat(results.folder / "spikes.mat", detection)
        used = {
            "method": plan.method,
            "method_kwargs": detection.parameters,
            "detect_threshold": detector.detect_threshold,
            "n_jobs": plan.jobs.n_jobs,
            "scheduler": plan.scheduler,
        }
        results.write_parameters("detect", opened.parameters | used)

        facts, advice = opened.facts | describe_results(detection, channels), list[str]()
        facts["threshold"] = plan.threshold_description or facts["threshold"]

        def render() -> str:
            # The advice reads traces again, so it too waits until the data is safe.
            advice.extend(advise(detection))
            title = f"Spikes in {absolute_path(opened.path).name}"
            return render_report(detection, channels, title=title, facts=facts, notes=[*shown_warnings(), *advice])

        results.add_page("report.html", render)
        results.add_figure("detection.png", lambda: draw_detection(detector, **_typical_view(detection)))
    return Outcome(recording_totals(detection, channels), facts | {"output": results.describe()}, advice)


def _write_data(folder: Path, detection: Detection, channels: dict[str, np.ndarray]) -> None:
    with warnings.catch_warnings():
        # The Sorting needs no provenance of its own, because parameters.json says where the spikes came from.
        warnings.filterwarnings("ignore", ".*(provenance will not be saved|recording registered to this sorting)")
        detection.sorting.save(folder=folder / "sorting")
    write_csv(folder / "spikes.csv", spike_columns(detection))
    write_csv(folder / "channels.csv", channels)
    if len(detection.left_out):
        write_csv(folder / "left_out.csv", left_out_columns(detection))
    np.save(folder / "peaks.npy", detection.peaks)
    if description := _describe_as_json(detection.recording):
        (folder / "recording.json").write_text(description, encoding="utf-8")


def _describe_as_json(recording: BaseRecording) -> str | None:
    """Return the text from which ``spikeinterface.load`` rebuilds the recording that the peaks' indices refer to.

    There is none for a recording that had to be read into memory, or whose metadata JSON cannot represent.
    """
    if not recording.check_serializability("json"):
        return None
    try:
        description = recording.to_dict(include_annotations=True, include_properties=True, recursive=True)
        return json.dumps(description, cls=SIJsonEncoder)
    except (TypeError, ValueError):
        return None


def _typical_view(detection: Detection) -> dict[str, Any]:
    """Choose the channel with the most spikes, around its spike of median amplitude.

    The time with the most spikes would be a poor choice, because it is often an artefact.
    """
    recording, peaks = detection.recording, detection.peaks
    if not len(peaks):
        return {"segment_index": int(np.argmax(segment_lengths(recording)))}
    channel = np.bincount(peaks["channel_index"]).argmax()
    on_channel = peaks[peaks["channel_index"] == channel]
    spike = on_channel[np.argsort(np.abs(on_channel["amplitude"]))[len(on_channel) // 2]]
    segment_index, half_width = (
        int(spike["segment_index"]),
        round(_FIGURE_DURATION_S * recording.sampling_frequency / 2),
    )
    last_sample = recording.get_num_samples(segment_index) - 1
    ends = np.clip(spike["sample_index"] + np.array([-half_width, half_width]), 0, last_sample)
    return {
        "channel": int(channel),
        "segment_index": segment_index,
        "time_range": tuple(map(float, recording.sample_index_to_time(ends, segment_index))),
    }
