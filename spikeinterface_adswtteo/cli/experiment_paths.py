"""Finding the distinct recordings among the paths that ``adswtteo detect`` was given.

A pattern such as ``experiment/*`` matches every file of a recording that consists of several.
"""

import warnings
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

from ..io.errors import existing_path
from ..io.recordings.recognition import recognise
from .options import ReaderOptions


class ExperimentPaths(NamedTuple):
    recordings: list[Path]  # One path for each recording, including those that will fail to open.
    repeats: list[Path]  # These lead to the same recording as an earlier path.


def find_recordings(paths: list[Path], reader: ReaderOptions) -> ExperimentPaths:
    """Sort the absolute ``paths`` into recordings and repeats, and keep their order."""
    by_source: dict[Hashable, list[Path]] = defaultdict(list)
    for path in dict.fromkeys(paths):
        try:
            source = recognise(existing_path(path), reader.format and reader.format.lower())
        except Exception:  # The error comes again when the recording is opened, and is reported then.
            by_source[path].append(path)
        else:
            by_source[tuple(map(_location, source.paths))].append(path)

    chosen = {path for group in by_source.values() for path in _one_for_each_stream(group, reader)}
    repeats = [path for path in dict.fromkeys(paths) if path not in chosen]
    return ExperimentPaths([path for path in dict.fromkeys(paths) if path in chosen], repeats)


def _location(path: Path) -> Path:
    """Follow the links to folders, but not those to files, because git-annex links equal headers to one target."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def _one_for_each_stream(paths: list[Path], reader: ReaderOptions) -> list[Path]:
    """Of paths that the reader opens together, return the first for each stream, such as each Neuropixels probe."""
    if len(paths) == 1:
        return paths
    first_paths: dict[Hashable, Path] = {}
    for path in paths:
        try:
            with warnings.catch_warnings(action="ignore"):
                stream = reader.open(path).get_annotation("stream_name")
        except Exception as error:  # Paths that fail for the same reason are reported once.
            stream = str(error)
        first_paths.setdefault(stream, path)
    return list(first_paths.values())
