"""The output folder of ``adswtteo detect`` on several recordings, and the record from which a later call goes on."""

import json
import os
from collections import Counter
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from .. import __version__
from .._core.outputs import atomic_file
from ..workflows.results import to_json
from .options import name_of

RECORD_NAME, SUMMARY_NAME, OVERVIEW_NAME = "experiment.json", "summary.csv", "overview.html"


@dataclass
class ExperimentRecord:
    """The content of ``experiment.json``. Its dicts are keyed by each recording's absolute path."""

    settings: dict[str, Any]  # The package's version, and every option that affects the results.
    common_threshold: float | None = None  # The threshold, if the command chose it.
    num_pooled: int = 0  # The number of recordings from which it was chosen.
    folders: dict[str, str] = field(default_factory=dict)  # The subfolders, which only this command writes.
    finished: dict[str, dict[str, Any]] = field(default_factory=dict)  # The rows of summary.csv.
    checksums: dict[str, int] = field(default_factory=dict)  # These show whether a finished recording has changed.

    def save(self, output: Path) -> None:
        with atomic_file(output / RECORD_NAME, overwrite=True) as partial:
            partial.write_text(to_json(asdict(self)), encoding="utf-8")


def open_record(output: Path, settings: dict[str, Any], *, overwrite: bool) -> ExperimentRecord:
    """Return the record to go on from, or a new one. Refuse to mix results that were made with different settings."""
    settings = json.loads(to_json({"version": __version__, **settings}))
    if not output.exists() or (output.is_dir() and not any(output.iterdir())):
        return ExperimentRecord(settings)
    try:
        earlier = ExperimentRecord(**json.loads((output / RECORD_NAME).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        raise FileExistsError(
            f"{output} exists and is not an earlier output for several recordings, so it is never replaced. "
            "Choose another output."
        ) from None
    # Deleting a recording's folder is the way to have it detected again.
    earlier.finished = {path: row for path, row in earlier.finished.items() if (output / row["folder"]).is_dir()}
    if overwrite or not earlier.finished:
        return ExperimentRecord(settings, folders=earlier.folders)
    if differing := [name for name in settings | earlier.settings if settings.get(name) != earlier.settings.get(name)]:
        raise FileExistsError(
            f"The results in {output} were made with other settings ({', '.join(differing)}), which {RECORD_NAME} "
            "lists. Use the same settings to go on, choose another output, or start again with --overwrite."
        )
    return earlier


def assign_folders(record: ExperimentRecord, paths: list[Path], output: Path) -> None:
    """Give each of the absolute ``paths`` its own subfolder, unless an earlier call has done so.

    The subfolder is named after the recording. Recordings with the same name are prefixed with the folders in which
    their paths differ, as in ``day1_data`` and ``day2_data``. A number is added if the name is still taken.
    """
    # Windows and macOS do not tell upper from lower case.
    existing = [path.name for path in output.iterdir()] if output.is_dir() else []
    taken = {
        name.casefold() for name in (RECORD_NAME, SUMMARY_NAME, OVERVIEW_NAME, *existing, *record.folders.values())
    }
    names = {path: name_of(path) for path in paths}
    num_uses = Counter(name.casefold() for name in names.values())
    for path, name in names.items():
        if str(path) in record.folders:
            continue
        parts = [name]
        if num_uses[name.casefold()] > 1:
            namesakes = [other for other in paths if names[other].casefold() == name.casefold()]
            shared = set.intersection(*(set(other.parent.parts[1:]) for other in namesakes))
            parts = [*(part for part in path.parent.parts[1:] if part not in shared), name]
        stem = "".join(character if character.isprintable() else "_" for character in "_".join(parts))
        # File systems allow 255 bytes, and the end of the name is its most specific part.
        stem = stem.encode()[-200:].decode(errors="ignore") or "recording"
        candidates = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        record.folders[str(path)] = next(one for one in candidates if one.casefold() not in taken)
        taken.add(record.folders[str(path)].casefold())


def default_output(paths: list[Path]) -> Path:
    """Return NAME_detect in the current folder, where NAME is the folder that contains all the absolute ``paths``."""
    try:
        name = Path(os.path.commonpath([path.parent for path in paths])).name
    except ValueError:  # The paths are on different drives.
        name = ""
    return Path(f"{name or 'recordings'}_detect")
