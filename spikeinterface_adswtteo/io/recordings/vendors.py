"""Opening a vendor's file through SpikeInterface's extractor for it."""

import ast
import inspect
import os
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import neo
from spikeinterface.core import BaseRecording
from spikeinterface.extractors import extractor_classes
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from ..._compat import arguments_of, has_openephys_gaps, open_parsed, parse_header, record_arguments
from ..axona import SelectableAxonaRecording
from ..edf import LockedEdfRecording
from ..errors import ReadError, argument, check_options, reader_option, reading, single_stream_error
from ..mcs import McsRecording
from ..neo_recordings import NeoRawRecording, check_neo_options
from ..openephys_gaps import GappedOpenEphysRecording
from ..saved import refuse_pickled_zarr
from .formats import EXTRACTORS, NEO_RAW_READERS
from .gains import correct_gains
from .integrity import check_nwb_electrodes, warn_of_brainvision_epochs
from .plexon import RepairedPlexonRecording
from .streams import choose_stream, mcs_streams, neo_streams, nwb_streams, stream_of_file

# Neo refuses a file with pauses unless it is told how long a gap starts a new segment.
_GAP_TOLERANCE_MS = 1.0
_REPAIRED = {
    "axona": SelectableAxonaRecording,
    "edf": LockedEdfRecording,
    "mcsh5": McsRecording,
    "plexon": RepairedPlexonRecording,
}
_STREAM_ARGUMENTS = ("stream_id", "stream_name", "electrical_series_path")


def read_vendor(
    path: Path, format: str, stream: str | None, stated: dict[str, Any], options: dict[str, Any], *, named_path: Path
) -> Any:
    """Open one stream of ``path``.

    ``stated`` has the rate and the channel count that the user gave, which some readers need. ``named_path`` is the
    file or folder that the user named, which may select the stream.
    """
    options = dict(options)
    for key in _STREAM_ARGUMENTS:
        if key in options:
            stream = str(options.pop(key))
    if format in NEO_RAW_READERS:
        block_index = options.pop("block_index", None)
        known = check_neo_options(getattr(neo.rawio, NEO_RAW_READERS[format]), format, options)
        extractor: Any = NeoRawRecording
        arguments = {"file_path": str(path), "reader": NEO_RAW_READERS[format], "block_index": block_index}
        arguments["neo_kwargs"] = options
    else:
        extractor = _REPAIRED.get(format) or getattr(extractor_classes, EXTRACTORS[format])
        arguments, known = _extractor_arguments(extractor, path, format, stated, options)
    with reading(path, format, known):
        recording = _open_stream(extractor, path, format, stream, arguments, named_path)
    correct_gains(recording, path, format, arguments_of(recording).get("stream_id"))
    if isinstance(recording, RepairedPlexonRecording | GappedOpenEphysRecording):
        recording.warn_of_pauses()
    if isinstance(recording, McsRecording):
        recording.warn_of_joins_and_omissions()
    if format == "brainvision":
        warn_of_brainvision_epochs(recording, path)
    return recording


def _extractor_arguments(
    extractor: Any, path: Path, format: str, stated: dict[str, Any], options: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Return the arguments of an extractor, apart from its stream, and the names of all its options."""
    parameters = inspect.signature(extractor).parameters
    path_argument = "cbin_file_path" if format == "cbin_ibl" and path.is_file() else next(iter(parameters))
    known = [name for name in parameters if name not in (path_argument, *_STREAM_ARGUMENTS)]
    check_options(format, options, known)
    arguments = {path_argument: str(path), **_defaults(path, format, known, options), **options}
    for name in known:
        if parameters[name].default is inspect.Parameter.empty and name not in arguments:
            if stated.get(name) is None:
                raise ReadError(f"{path} does not store everything that its reader needs. Specify {argument(name)}.")
            arguments[name] = stated[name]
    return arguments, known


def _open_stream(
    extractor: Any, path: Path, format: str, stream: str | None, arguments: dict[str, Any], named_path: Path
) -> Any:
    parameters = inspect.signature(extractor).parameters
    if issubclass(extractor, NeoBaseRecordingExtractor) and "stream_id" in parameters:
        return _read_through_neo(extractor, path, format, stream, arguments, named_path)
    if format == "mcsh5":
        arguments["stream_id"] = int(choose_stream(path, mcs_streams(path), stream).id)
    elif format == "nwb" and path.is_file():
        arguments["electrical_series_path"] = choose_stream(path, nwb_streams(path), stream).id
        check_nwb_electrodes(path, arguments["electrical_series_path"])
    elif stream is not None and (names := [name for name in _STREAM_ARGUMENTS if name in parameters]):
        arguments[names[0]] = stream
    elif stream not in (None, "0"):
        raise single_stream_error(path)
    return extractor(**arguments)


def _defaults(path: Path, format: str, known: list[str], options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that keep a reader from downloading, unpickling or refusing a paused recording."""
    if format == "maxwell":
        # SpikeInterface keeps MaxWell's decompression library here, if it has ever downloaded it.
        plugins = Path.home() / "hdf5_plugin_path_maxwell"
        if plugins.is_dir() and "HDF5_PLUGIN_PATH" not in os.environ:
            import h5py

            h5py.h5pl.append(os.fsencode(plugins))
            os.environ["HDF5_PLUGIN_PATH"] = str(plugins)  # Worker processes inherit this.
        return {"install_maxwell_plugin": False}
    if format == "sinaps" and version("spikeinterface").startswith("0.105."):
        _refuse_calls(path.with_name(f"metadata_{path.stem}.txt"))
    if format == "plexon2":
        require_plexon_library(path)
    if format == "nwb" and path.is_dir():
        refuse_pickled_zarr(path)
    if "gap_tolerance_ms" in known and "strict_gap_mode" not in options:
        return {"gap_tolerance_ms": _GAP_TOLERANCE_MS}
    return {}


def _refuse_calls(metadata: Path) -> None:
    """Refuse SiNAPS metadata that calls a function, because SpikeInterface 0.105 runs each value as Python."""
    for line in metadata.read_text(encoding="locale", errors="replace").split("\n"):
        with suppress(SyntaxError):
            if any(isinstance(node, ast.Call) for node in ast.walk(ast.parse(line.partition("=")[2].strip()))):
                raise ReadError(f"The reader would run {line!r} of {metadata}. Remove it, or upgrade SpikeInterface.")


def require_plexon_library(path: Path) -> None:
    """Refuse a .pl2 file before Neo would download the library that reads it."""
    import platform

    is_64_bit = platform.architecture()[0] == "64bit" and platform.system() in ("Windows", "Darwin")
    library = Path.home() / ".plexon_dlls_for_neo" / f"PL2FileReader{'64' if is_64_bit else ''}.dll"
    if not library.is_file():
        raise ReadError(f"Reading {path} needs Plexon's library, which is never downloaded. Put it at {library}.")


def _read_through_neo(
    extractor: Any, path: Path, format: str, stream: str | None, arguments: dict[str, Any], named_path: Path
) -> BaseRecording:
    try:
        reader = parse_header(extractor, arguments)
    except Exception as error:
        if "experiment_name" not in str(error) or "Multiple" not in str(error):
            raise
        names = [str(name) for name in extractor.get_available_experiments(path)]
        raise ReadError(
            f"{path} contains the experiments {', '.join(names)}. Name the folder of one, or choose it with "
            f"{reader_option('experiment_name', names[0])}."
        ) from error
    if reader.block_count() > 1 and arguments.get("block_index") is None:
        raise ReadError(
            f"{path} contains {reader.block_count()} blocks. Choose one with {reader_option('block_index', 0)}."
        )

    if stream is None:
        stream = stream_of_file(reader, format, named_path)
    chosen = choose_stream(path, neo_streams(reader), stream)
    if issubclass(GappedOpenEphysRecording, extractor) and has_openephys_gaps(reader):
        extractor = GappedOpenEphysRecording
    recording = open_parsed(extractor, reader, {"stream_id": chosen.id, **arguments})
    # Some extractors do not record every option. A worker that reopened a MaxWell file would then start a download.
    record_arguments(recording, **arguments | arguments_of(recording))
    if arguments.get("experiment_name") is not None:
        # The extractor records both options, but refuses them together.
        arguments_of(recording).pop("block_index", None)
    recording.annotate(stream_name=chosen.name)
    return recording
