"""What ``adswtteo detect`` does with several recordings: choose one threshold, detect in each, and summarise them.

Only one recording is open at a time, and only its row of the summary is kept, so memory does not grow with their
number. The record is saved after each recording, so that an interrupted call can go on.
"""

import gc
import os
import warnings
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import typer
from spikeinterface.core import BaseRecording
from tqdm.auto import tqdm

from .._core.outputs import atomic_file, write_csv
from .._core.units import list_ids
from .._core.wording import FileWarning, count
from .._signal.neighbours import known_locations_um
from .._signal.sampling import read_chunk, segment_lengths, spread_chunks
from ..detection.matched.node import learn_matched_filter
from ..detection.matched.threshold import choose_common_threshold
from ..detection.tables import TOTALS_COLUMNS
from ..io.errors import absolute_path
from ..plots.detection_report import render_overview
from ..workflows.results import TRACEBACK_VARIABLE, collecting_warnings, describe_error, printable
from .detect_recording import DetectionPlan, detect_recording
from .experiment_folder import (
    OVERVIEW_NAME,
    SUMMARY_NAME,
    ExperimentRecord,
    assign_folders,
    default_output,
    open_record,
)
from .experiment_paths import find_recordings
from .options import OutputOptions, given_options

_SUMMARY_COLUMNS = ("path", "folder", *TOTALS_COLUMNS, "warnings", "error")
_NOT_FINISHED = "This recording is not finished. Run the same command again to go on."
_CHECKSUM_SAMPLES, _CHECKSUM_CHUNKS = 1024, 4


class ExperimentOutcome(NamedTuple):
    found: str  # For example "1,200 spikes in 3 recordings".
    facts: dict[str, str]
    notes: list[str]
    num_failed: int


def detect_experiment(plan: DetectionPlan, given_paths: list[Path], destination: OutputOptions) -> ExperimentOutcome:
    """Detect the spikes of every recording that is not finished yet. One that fails does not stop the others."""
    paths = [absolute_path(path) for path in given_paths]
    output = (destination.output or default_output(paths)).expanduser()
    record = open_record(output, _settings(plan), overwrite=destination.overwrite)
    # In a second call, a pattern such as * also matches the output of the first.
    paths = [path for path in paths if path.resolve() != output.resolve()]
    paths, repeats = find_recordings(paths, plan.reader)
    if repeats:
        names = printable(list_ids(path.name for path in repeats))
        message = f"Each recording is detected once. These paths lead to one that is already given: {names}."
        warnings.warn(message, FileWarning, stacklevel=1)
    assign_folders(record, paths, output)
    plan = _with_common_threshold(plan, paths, record)

    # Recordings that an earlier call finished stay in the summary, even if this call does not name them.
    rows = record.finished | {str(path): _failed_row(path, _NOT_FINISHED) for path in paths} | record.finished
    rows = {path: rows[path] for path in record.folders if path in rows}
    record.save(output)
    _write_summary(output, plan, rows)
    try:
        for number, path in enumerate(paths, 1):
            rows[str(path)] = _process(plan, path, output, record, progress=f"[{number}/{len(paths)}]")
            record.save(output)
            _free_memory()
    except KeyboardInterrupt as interrupt:
        finished = f"{output} has the results of {count(len(record.finished), 'recording')}."
        interrupt.add_note(f"{finished} To go on, run the same command again, without --overwrite.")
        raise
    finally:
        gc.unfreeze()
        _write_summary(output, plan, rows)

    succeeded = [row for row in rows.values() if not row.get("error")]
    facts, num_failed = _describe(plan, rows), len(rows) - len(succeeded)
    facts["output"] = f"{output} ({OVERVIEW_NAME}, {SUMMARY_NAME}, and a folder for each recording)"
    notes = [f"{row['path']} failed. {row['error']}" for row in rows.values() if row.get("error")]
    outdated = [
        name for path, name in record.folders.items() if path not in record.finished and (output / name).exists()
    ]
    if outdated:
        notes.append(f"These folders are from an earlier call, and are not in the summary: {', '.join(outdated)}.")
    found = f"{count(sum(row['num_spikes'] for row in succeeded), 'spike')} in {count(len(succeeded), 'recording')}"
    return ExperimentOutcome(found, facts, notes, num_failed)


def _settings(plan: DetectionPlan) -> dict[str, Any]:
    """Return the options that affect the results. The number of jobs and the scheduler do not."""
    settings = {"method": plan.method, **plan.method_kwargs, "spikes_mat": plan.spikes_mat}
    return settings | given_options(plan.reader) | given_options(plan.selection) | given_options(plan.preprocessing)


def _with_common_threshold(plan: DetectionPlan, paths: list[Path], record: ExperimentRecord) -> DetectionPlan:
    """Where each recording would choose its own threshold, choose one from the scores of all of them."""
    if plan.method != "adswtteo_matched" or plan.method_kwargs.get("detect_threshold", "auto") != "auto":
        return plan
    if record.common_threshold is None:
        matched_filters, method_kwargs = [], {"job_kwargs": plan.jobs.job_kwargs} | plan.method_kwargs
        for path in tqdm(paths, desc="choose one threshold", unit="recording", disable=plan.jobs.quiet):
            # A recording's errors and warnings come again when its spikes are detected, and are reported then.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                recording = plan.open(path).recording
                matched_filters.append(learn_matched_filter(recording, method_kwargs=method_kwargs))
            _free_memory()
        if not matched_filters:
            return plan
        record.common_threshold, record.num_pooled = choose_common_threshold(matched_filters), len(matched_filters)
    pooled = f"chosen from the pooled scores of {count(record.num_pooled, 'recording')}"
    return replace(
        plan,
        method_kwargs=plan.method_kwargs | {"detect_threshold": record.common_threshold},
        threshold_description=f"{record.common_threshold:.3g} on the score, {pooled}",
    )


def _process(plan: DetectionPlan, path: Path, output: Path, record: ExperimentRecord, progress: str) -> dict[str, Any]:
    """Detect one recording's spikes unless it is finished, print how that went, and return its row of the summary."""
    key, name = str(path), record.folders[str(path)]
    try:
        with collecting_warnings(prefix=f"{name}: ") as shown:
            opened = plan.open(path)
            checksum = _checksum(opened.source)
            if key not in record.finished:
                totals, _, advice = detect_recording(plan, opened, output / name, overwrite=True)
                messages = "\n".join([*shown, *advice])
                record.checksums[key] = checksum
                record.finished[key] = {"path": printable(key), "folder": name, **totals, "warnings": messages}
                lines = [f"{progress} {name}: {count(totals['num_spikes'], 'spike')}"]
                lines += [f"Note: {name}: {sentence}" for sentence in advice]
            elif checksum == record.checksums[key]:
                lines = [f"{progress} {name}: finished in an earlier call"]
            else:
                raise ValueError(
                    f"The recording has changed since its spikes were detected. Delete {output / name} to have it "
                    "detected again, or start again with --overwrite."
                )
    except Exception as error:
        if os.environ.get(TRACEBACK_VARIABLE):
            raise
        typer.echo(printable(f"Error: {name}: {describe_error(error)}"), err=True)
        return _failed_row(path, describe_error(error))
    typer.echo("\n".join(map(printable, lines)))
    return record.finished[key]


def _free_memory() -> None:
    """Collect the reference cycles of figures and Recordings, which would keep a finished recording in memory."""
    gc.collect()
    # What survives the first collection is mostly imported code. Skipping it saves a tenth of a short recording's time.
    if not gc.get_freeze_count():
        gc.freeze()


def _failed_row(path: Path, error: str) -> dict[str, Any]:
    return {"path": printable(str(path)), "error": error}


def _checksum(recording: BaseRecording) -> int:
    """Return a checksum of a recording's length, its electrode positions and a small sample of its traces."""
    checksum = zlib.crc32(str(segment_lengths(recording)).encode())
    arrays = [read_chunk(recording, chunk) for chunk in spread_chunks(recording, _CHECKSUM_SAMPLES, _CHECKSUM_CHUNKS)]
    for array in [*arrays, known_locations_um(recording)]:
        checksum = checksum if array is None else zlib.crc32(array.tobytes(), checksum)
    return checksum


def _describe(plan: DetectionPlan, rows: dict[str, dict[str, Any]]) -> dict[str, str]:
    succeeded = [row for row in rows.values() if not row.get("error")]
    facts = {"recordings": f"{len(succeeded)} of {len(rows)} finished"}
    if succeeded:
        unit = "on the score" if plan.method == "adswtteo_matched" else "noise levels"
        facts["threshold"] = plan.threshold_description or f"{succeeded[0]['detect_threshold']:.3g} {unit}"
        rates_hz = [row["rate_hz"] for row in succeeded]
        facts["spikes/s"] = f"{min(rates_hz):.1f} to {max(rates_hz):.1f} per channel"
    return facts


def _write_summary(output: Path, plan: DetectionPlan, rows: dict[str, dict[str, Any]]) -> None:
    summary = pd.DataFrame(list(rows.values()), columns=_SUMMARY_COLUMNS)
    summary = summary.astype({"num_channels": "Int64", "num_spikes": "Int64"})
    with atomic_file(output / SUMMARY_NAME, overwrite=True) as partial:
        write_csv(partial, summary.replace({"warnings": "\n"}, " ", regex=True))
    reports = {name: f"{name}/report.html" for name in summary["folder"].dropna()}
    links = {name: report for name, report in reports.items() if (output / report).is_file()}
    facts = {"method": plan.method, **_describe(plan, rows)}
    with atomic_file(output / OVERVIEW_NAME, overwrite=True) as partial:
        page = render_overview(summary, links, title=f"Spikes in {output.resolve().name}", facts=facts)
        partial.write_text(page, encoding="utf-8")
