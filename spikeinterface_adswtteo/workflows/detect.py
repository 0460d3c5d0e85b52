"""Detection in one recording: opening and preprocessing it, finding its spikes, and writing its folder."""

import json
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.core.core_tools import SIJsonEncoder

from .._core.outputs import write_csv
from .._core.wording import SignalWarning
from .._signal.diagnosis import check_spike_band
from .._signal.sampling import segment_lengths
from ..detection.fixed_threshold import FixedThreshold
from ..detection.review import write_waveforms
from ..detection.run import Detection, relative_threshold, run_detection
from ..detection.tables import channel_columns, left_out_columns, recording_totals, spike_columns, write_spikes_mat
from ..plots.detection import draw_detection
from ..plots.detection_report import describe_results, render_report
from ..preprocessing.chain import Preprocessing
from .results import Results, collecting_warnings, on_one_line, save_quietly
from .selection import TIME_RANGE_ANNOTATION, Selection
from .sources import Source

_FIGURE_DURATION_S = 0.2


class Opened(NamedTuple):
    source: Source
    recording: BaseRecording  # The chosen part, filtered and referenced.
    parameters: dict[str, Any]  # The steps from the source to the recording, as parameters.json records them.
    facts: dict[str, str]  # The same steps, as the summary and the report describe them.
    warnings: list[str]
    method_kwargs: dict[str, Any]  # The plan's, with any fixed threshold in this recording's raw units.


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The choices of one call, which hold for each of its recordings."""

    file_options: dict[str, Any]
    selection: Selection
    preprocessing: Preprocessing
    method: str
    method_kwargs: dict[str, Any]
    spikes_mat: bool
    waveforms: bool
    job_kwargs: dict[str, Any]
    client: Any
    threshold: FixedThreshold | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The choices that affect the results. The jobs and the cluster do not."""
        choices = self.file_options | vars(self.selection) | vars(self.preprocessing)
        choices |= {"threshold": self.threshold, "waveforms": self.waveforms or None}
        given = {name: value for name, value in choices.items() if value is not None}
        return {"method": self.method, **self.method_kwargs, "spikes_mat": self.spikes_mat, **given}

    def open(self, source: Source, *, prefix: str = "") -> tuple[BaseRecording, Opened]:
        """Return the whole recording, and its chosen part after lazy preprocessing."""
        with collecting_warnings(prefix) as messages:
            whole = source.open(self.file_options)
            check_spike_band(whole.sampling_frequency)  # The band-pass would refuse it for a less helpful reason.
            selected = self.selection.apply(whole)
            preprocessed = self.preprocessing.apply(selected.recording, selected.cut_stimuli(source.stimuli))
        description, words = source.describe(whole, self.file_options)
        parameters = {"recording": description, **selected.parameters, **preprocessed.parameters}
        facts = {"recording": words, **selected.facts, **preprocessed.facts}
        method_kwargs = dict(self.method_kwargs)
        if self.threshold is not None:
            method_kwargs["amplitude_threshold"] = self.threshold.in_raw_units(preprocessed.recording)
            facts["threshold"] = self.threshold.description
        return whole, Opened(source, preprocessed.recording, parameters, facts, messages, method_kwargs)

    def task(self, opened: Opened, *, is_on_one_worker: bool = False) -> partial[Detection]:
        """Return the detection as a function. Unless it is meant for one worker, it uses the whole cluster."""
        detect = partial(_detect, opened.recording, self.method, opened.method_kwargs)
        if is_on_one_worker:
            return partial(detect, self.job_kwargs | {"n_jobs": 1, "progress_bar": False})
        return partial(detect, self.job_kwargs, client=self.client)


def _detect(recording: BaseRecording, *arguments: Any, client: Any = None) -> Detection:
    """Leave out an unchanged recording, which would come back from a worker without what was set on it in memory."""
    detection = run_detection(recording, *arguments, client=client)
    return replace(detection, recording=None) if detection.recording is recording else detection


def detect_into(results: Results, plan: Plan, opened: Opened, task: Any, *, prefix: str = "") -> None:
    """Get the detection from ``task``, write its data, and have its pictures drawn."""
    with collecting_warnings(prefix) as shown:
        detection = task()
        if detection.recording is None:
            detection = replace(detection, recording=opened.recording)
            detection.detector.recording = opened.recording
        else:
            opened.facts["band-pass"] = "applied by the detector, because the traces are wide-band"
        for message in detection.warnings:
            if on_one_line(message) not in shown:
                warnings.warn(message, SignalWarning, stacklevel=1)
    notes = list(dict.fromkeys([*opened.warnings, *shown, *map(on_one_line, detection.warnings)]))
    detector = detection.detector
    assert detector is not None  # The workflow runs only this package's methods, which all have one.

    channels = channel_columns(detection)
    if time_range := opened.parameters["time_range"]:
        detection.sorting.set_annotation(TIME_RANGE_ANNOTATION, time_range)
    _write_data(results.folder, detection, channels)
    if plan.spikes_mat:
        write_spikes_mat(results.folder / "spikes.mat", detection)
    if plan.waveforms:
        write_waveforms(
            results.folder / "waveforms.npy", detection.recording, detection.peaks, detector.baseline.offsets
        )
    facts = opened.facts | describe_results(detection, channels)
    facts["threshold"] = opened.facts.get("threshold", facts["threshold"])  # An experiment describes its own.
    used = {
        "method": plan.method,
        "method_kwargs": detection.parameters,
        "detect_threshold": relative_threshold(detection),
        "n_jobs": plan.job_kwargs["n_jobs"],
        "scheduler": plan.client and plan.client.scheduler.address,
        "name": opened.source.name,
        "summary": recording_totals(detection, channels) | {"warnings": "\n".join(notes)},
        "facts": facts,
    }
    results.write_parameters("detect", opened.parameters | used)
    title = f"Spikes in {opened.source.path.name if opened.source.path else opened.source.name}"
    results.add_page("report.html", lambda: render_report(detection, channels, title=title, facts=facts, notes=notes))
    results.add_figure("detection.png", lambda: draw_detection(detector, **_typical_view(detection)))


def _write_data(folder: Path, detection: Detection, channels: dict[str, np.ndarray]) -> None:
    save_quietly(detection.sorting, folder / "sorting")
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
    segment_index = int(spike["segment_index"])
    half_width = round(_FIGURE_DURATION_S * recording.sampling_frequency / 2)
    last_sample = recording.get_num_samples(segment_index) - 1
    ends = np.clip(spike["sample_index"] + np.array([-half_width, half_width]), 0, last_sample)
    return {
        "channel": int(channel),
        "segment_index": segment_index,
        "time_range": tuple(map(float, recording.sample_index_to_time(ends, segment_index))),
    }
