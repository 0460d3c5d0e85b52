"""The recordings that a workflow is given: telling them apart, naming them, opening them and noticing changes."""

import inspect
import mimetypes
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.outputs import MANIFEST_NAME
from .._core.wording import describe_recording, list_ids, option
from .._signal.neighbours import known_locations_um
from .._signal.sampling import read_chunk, segment_lengths, spread_chunks
from .._signal.stimuli import NOTHING_LEFT_OUT
from ..io.errors import absolute_path, existing_path
from ..io.recordings.read import read_recording
from ..io.recordings.recognition import recognise
from ..io.stimuli import read_stimuli
from .parts import UNFINISHED, hash_of
from .results import logger, printable
from .selection import Selection

_EXCERPT_SAMPLES, _NUM_EXCERPTS = 1024, 8
_MAX_NOTES_BYTES = 50_000  # A workbook of this size holds only a few thousand numbers.
_DOCUMENT_TYPES = re.compile(r"image/|video/|application/(pdf|msword|vnd\.(ms-|oasis|openxml))")


class Source(NamedTuple):
    key: str  # This identifies the recording in a later call, also after its rate, gain or probe was corrected.
    name: str  # This can name a folder.
    origin: Path | BaseRecording
    stimuli: np.ndarray = NOTHING_LEFT_OUT  # Their samples are those of the whole recording.

    @property
    def path(self) -> Path | None:
        return self.origin if isinstance(self.origin, Path) else None

    def open(self, file_options: Mapping[str, Any]) -> BaseRecording:
        return self.origin if self.path is None else read_recording(self.path, **file_options)

    def describe(self, recording: BaseRecording, file_options: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
        """Describe the opened recording for parameters.json, and in words."""
        file_format, stream = recording.get_annotation("file_format"), recording.get_annotation("stream_name")
        parameters = {
            "path": self.path,
            "options": file_options,
            "format": file_format,
            "stream": stream,
            "sampling_frequency": recording.sampling_frequency,
            "num_channels": recording.get_num_channels(),
            "num_samples": segment_lengths(recording),
        }
        origin = ", ".join(filter(None, (file_format, stream)))
        return parameters, describe_recording(recording) + (f" ({origin})" if origin else "")

    def fingerprint(self, recording: BaseRecording) -> str:
        """Return a hash that changes with the opened recording's traces, rate, clock, properties or stimuli.

        Only excerpts of the traces are read. Other changes show in a file's time, or in a Recording's provenance.
        """
        names = sorted(name for name in recording.get_property_keys() if not name.startswith("noise_level"))
        properties = {name: recording.get_property(name).tolist() for name in names}
        times_s = [recording.get_start_time(index) for index in range(recording.get_num_segments())]
        layout = [recording.sampling_frequency, recording.channel_ids, known_locations_um(recording), times_s]
        history = recording.to_dict(recursive=True) if self.path is None else _modification_times(self.path)
        if len(self.stimuli):
            layout.append(self.stimuli.tolist())
        return hash_of(_excerpts(recording), layout, properties, recording.is_filtered(), history)


def is_single(recordings: Any) -> bool:
    return isinstance(recordings, BaseRecording | str) or not isinstance(recordings, Iterable)


def find_sources(recordings: Any, file_options: Mapping[str, Any], output: Path | None) -> list[Source]:
    """Return a source for a Recording or a path, or for each distinct one in a list or a dict."""
    inspect.signature(read_recording).bind("path", **file_options)  # This refuses a misspelt argument.
    if isinstance(recordings, Mapping):
        sources = [Source(f"name:{name}", str(name), _as_origin(one)) for name, one in recordings.items()]
        names = [source.name.casefold() for source in sources]
        if unfit := [name for name in names if name != _as_folder_name(name) or names.count(name) > 1]:
            raise ValueError(f"{unfit[0]!r} cannot name a recording, because it must also name a folder of its own.")
    elif is_single(recordings):
        sources = _name_sources([_as_origin(recordings)])
    else:
        origins = [_as_origin(one) for one in recordings]
        paths = _distinct_recordings([one for one in origins if isinstance(one, Path)], file_options, output)
        sources = _name_sources([*paths, *(one for one in origins if not isinstance(one, Path))])
    if not sources:
        raise ValueError("No recording was given.")
    if file_options and not any(source.path for source in sources):
        raise ValueError(f"{min(file_options)} is for opening files, but only Recordings were given. Leave it out.")
    return sources


def attach_stimuli(
    sources: list[Source], stimulus_times: Any, file_options: Mapping[str, Any], selection: Selection
) -> list[Source]:
    """Read and check the stimuli of all sources. A dict gives them by name or path, and anything else is for all."""
    if stimulus_times is None:
        return sources
    if not isinstance(stimulus_times, Mapping):
        stimulus_times = {source.name: stimulus_times for source in sources}
    attached = {source.name: source for source in sources}
    by_path = {source.path: source for source in sources}
    for key, times in stimulus_times.items():
        source = attached.get(str(key)) or by_path.get(absolute_path(str(key)))
        if source is None:
            raise ValueError(f"{option('stimulus_times')} names {key}, but the recordings are {list_ids(attached)}.")
        if times is None:
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                recording = source.open(file_options)
                selection.apply(recording)  # A segment that does not exist is no fault of the table.
        except Exception:  # Errors and warnings come again when it is opened for detection, and are reported then.
            continue
        try:
            attached[source.name] = source._replace(stimuli=read_stimuli(times, recording, selection.segment))
        except ValueError as error:
            raise type(error)(f"{source.name}: {error}" if len(sources) > 1 else str(error)) from None
    return list(attached.values())


def name_of(path: Path) -> str:
    """Return the name of a folder, or the name of a file without its suffix. ``path`` must be absolute."""
    return path.name if path.is_dir() else path.stem


def _as_origin(recording: Any) -> Path | BaseRecording:
    if isinstance(recording, BaseRecording):
        return recording
    if not isinstance(recording, str) and not hasattr(recording, "__fspath__"):
        raise TypeError(f"A recording must be a Recording or a path, got {type(recording).__name__}.")
    return existing_path(recording) if "://" in str(recording) else absolute_path(recording)  # A URL is refused.


def _name_sources(origins: list[Path | BaseRecording]) -> list[Source]:
    """Paths with the same name are prefixed with the folders in which they differ, as in day1_data and day2_data."""
    folders_by_name = defaultdict(list)
    for path in (one for one in origins if isinstance(one, Path)):
        folders_by_name[name_of(path).casefold()].append(set(path.parent.parts))
    sources, num_seen = [], Counter[str]()
    for origin in origins:
        if isinstance(origin, Path):
            shared = set.intersection(*folders_by_name[name_of(origin).casefold()])
            parts = [*(part for part in origin.parent.parts if part not in shared), name_of(origin)]
            sources.append(Source(str(origin), _as_folder_name("_".join(parts)), origin))
        else:
            traces = hash_of(_excerpts(origin))
            num_seen[traces] += 1
            sources.append(Source(f"traces:{traces}:{num_seen[traces]}", "recording", origin))
    return sources


def _as_folder_name(text: str) -> str:
    # File systems allow 255 bytes, and the end of a name is its most specific part.
    name = printable(text).encode()[-200:].decode(errors="ignore")
    return re.sub(r'^\.|[/\\:*?"<>|]', "_", name) or "recording"


def _distinct_recordings(paths: list[Path], file_options: Mapping[str, Any], output: Path | None) -> list[Path]:
    """Keep one path for each recording. A pattern such as ``day1/*`` matches all its files, and the notes too."""
    file_format = file_options.get("format")
    groups = defaultdict(list)
    for path in dict.fromkeys(paths):
        if path.resolve() == output or _is_plainly_no_recording(path):
            logger.info("Skipping %s, which is no recording.", printable(path.name))
            continue
        parts: tuple[Path, ...] = (path,)
        with suppress(Exception):  # The error comes again when the recording is opened, and is reported then.
            parts = recognise(existing_path(path), file_format and file_format.lower()).paths
        # Links to files are not followed, because git-annex links equal headers to one target.
        groups[tuple(one.resolve() if one.is_dir() else one.parent.resolve() / one.name for one in parts)].append(path)

    chosen: list[Path] = []
    for group in groups.values():
        # The files of one session may hold several streams, such as those of two Neuropixels probes.
        by_stream: dict[Any, Path] = {}
        for path in group:
            by_stream.setdefault(_stream_of(path, file_options) if len(group) > 1 else None, path)
        chosen += by_stream.values()
    return sorted(chosen, key=paths.index)


def _stream_of(path: Path, file_options: Mapping[str, Any]) -> str | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_recording(path, **file_options).get_annotation("stream_name")
    except Exception as error:  # Paths that fail for the same reason are reported once.
        return str(error)


def _is_plainly_no_recording(path: Path) -> bool:
    """Recognise our outputs, pictures, documents, scripts and notes. Anything that may be damaged traces is kept."""
    try:
        if path.is_dir():
            is_output = (path / MANIFEST_NAME).exists() or path.name.endswith(UNFINISHED)
            return is_output or (any(path.iterdir()) and all(map(_is_plainly_no_recording, path.iterdir())))
        if not path.is_file():
            return False
        if path.name.startswith((".", "~$")) or path.name == "Thumbs.db":
            return True
        size = path.stat().st_size
        with path.open("rb") as file:
            file.seek(max(size // 2 - 2048, 0))  # A table of traces may start with a long header.
            text = file.read(4096).decode(errors="ignore").lower().replace("nan", "")
    except OSError:
        return False
    is_prose = "\0" not in text and sum(map(str.isalpha, text)) > sum(map(str.isdigit, text))
    with suppress(OSError, ValueError):
        is_short_workbook = path.suffix.lower() == ".xlsx" and size < _MAX_NOTES_BYTES
        return recognise(path, None).format == "text" and (is_prose or is_short_workbook)
    is_document = _DOCUMENT_TYPES.match(mimetypes.guess_type(path.name)[0] or "")
    return is_prose or bool(is_document) or path.suffix in (".prb", ".json")


def _excerpts(recording: BaseRecording) -> list[Any]:
    chunks = spread_chunks(recording, _EXCERPT_SAMPLES, _NUM_EXCERPTS)
    return [segment_lengths(recording), *(np.array(read_chunk(recording, chunk), order="C") for chunk in chunks)]


def _modification_times(path: Path) -> list[int]:
    """Return when the files of traces were changed. In a folder, these are the files of the largest one's kind."""
    files = [path] if path.is_file() else [one for one in path.rglob("*") if one.is_file()]
    suffix = max(files, key=lambda one: one.stat().st_size).suffix
    return sorted(one.stat().st_mtime_ns for one in files if one.suffix == suffix)
