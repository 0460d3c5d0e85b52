"""Opening a vendor's file through SpikeInterface or Neo, and correcting what they are known to get wrong."""

import inspect
import platform
import re
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import neo
import numpy as np
from neo.rawio.brainvisionrawio import read_brainvsion_soup
from neo.rawio.spikeglxrawio import read_meta_file
from spikeinterface.core import BaseRecording, concatenate_recordings
from spikeinterface.extractors import extractor_classes
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from ... import _compat
from ..._core.wording import list_ids
from ..axona import SelectableAxonaRecording
from ..edf import LockedEdfRecording
from ..errors import (
    ReadError,
    argument,
    check_options,
    choose_one,
    missing_rate_error,
    truncated_error,
    without_macos_files,
)
from ..neo_recordings import NEO_RAW_READERS, NeoRawRecording, check_neo_options
from ..openephys_gaps import RECORD_SAMPLES, GappedOpenEphysRecording
from .hdf5 import read_biocam, read_maxwell, read_mcs, read_nwb
from .plexon import RepairedPlexonRecording
from .rates import MIN_PAUSE_S, RetimedRecording, Stretch, as_segments, find_stretches
from .streams import choose_stream, neo_streams, set_microvolts, set_scale

# Most formats are named after their extractor.
_EXTRACTORS = {name.removesuffix("RecordingExtractor").lower(): one for name, one in vars(extractor_classes).items()}
_EXTRACTORS |= {
    "axona": SelectableAxonaRecording,
    "cbin_ibl": extractor_classes.CompressedBinaryIblExtractor,
    "edf": LockedEdfRecording,
    "openephys_binary": extractor_classes.OpenEphysBinaryRecordingExtractor,
    "openephys_legacy": extractor_classes.OpenEphysLegacyRecordingExtractor,
    "plexon": RepairedPlexonRecording,
    "sinaps": extractor_classes.SinapsResearchPlatformRecordingExtractor,
    "sinaps_h5": extractor_classes.SinapsResearchPlatformH5RecordingExtractor,
}
_HDF5_READERS: dict[str, Any] = {"biocam": read_biocam, "maxwell": read_maxwell, "mcsh5": read_mcs, "nwb": read_nwb}
_OWN_OPTIONS = {"maxwell": ["rec_name"], "mcsh5": ["recording_index"]}  # Other formats take those of their extractor.
# These readers would take the ._NAME files that macOS adds for data.
_READ_EVERY_FILE = ("alphaomega", "neuralynx", "openephys_legacy", "spikeglx", "tdt")
_STREAM_ARGUMENTS = ("stream_id", "stream_name", "electrical_series_path")
# These are the starts of the names of Intan's data files, each with a part of the name of its stream.
_INTAN_FILES = {
    "amp": "2000 amplifier",
    "aux": "auxiliary",
    "supply|vdd": "supply",
    "analogin|board-(ANALOG-IN|ADC)": "ADC input",
    "analogout|board-(ANALOG-OUT|DAC)": "ADC output",
    "digitalin|board-(DIGITAL-IN|DIN)": "digital input",
    "digitalout|board-(DIGITAL-OUT|DOUT)": "digital output",
    "dc": "DC Amplifier",
    "stim": "Stim",
}
# These files consist of a header and whole records. Each entry is (pattern, header bytes, record bytes).
_RECORDS = {"openephys_legacy": ("*.continuous", 1024, 2070), "neuralynx": ("*.[nN][cC][sS]", 16384, 1044)}
_AXONA_PACKET_BYTES = 432
# In these formats the samples run to the end of the file.
_UNFRAMED_FORMATS = ("brainvision", "mcsraw", "neuronexus", "neuroscope", "openephys_binary", "spikeglx")


def read_vendor(
    path: Path, format: str, stream: str | None, stated: dict, options: dict, is_checked: bool, named: Path
) -> BaseRecording:
    """Open one stream of ``path``.

    ``stated`` has the rate and the channel count that the user gave, which some readers need. ``named`` is the file or
    folder that the user gave, which may select the stream.
    """
    if format in _READ_EVERY_FILE and any((path if path.is_dir() else path.parent).rglob("._*")):
        return LinkedFolderRecording(str(path), format, stream, options, is_checked, str(named))
    options = dict(options)
    if format == "intan" and not is_checked:
        options["ignore_integrity_checks"] = True
    splits_epochs = format == "brainvision" and options.pop("split_epochs", False)
    for key in options.keys() & _STREAM_ARGUMENTS:
        stream = str(options.pop(key))

    if format in _OWN_OPTIONS:
        check_options(format, options, _OWN_OPTIONS[format])
        return _HDF5_READERS[format](path, stream, **options)
    extractor, arguments = _choose_extractor(path, format, stated, options)
    parameters = inspect.signature(extractor).parameters
    if format in _HDF5_READERS:
        return _HDF5_READERS[format](path, stream, **options)
    if issubclass(extractor, NeoBaseRecordingExtractor) and "stream_id" in parameters:
        recording = _open_neo_stream(extractor, path, format, stream, arguments, named)
    elif stream is not None and (names := [name for name in _STREAM_ARGUMENTS if name in parameters]):
        recording = extractor(**arguments, **{names[0]: stream})
    elif stream in (None, "0"):
        recording = extractor(**arguments)
    else:
        raise ReadError(f"{path} has a single stream. Leave out {argument('stream')}.")
    if is_checked:
        _check_sizes(recording, path, format)
    _correct_gains(recording, path, format)
    if format == "brainvision":
        return _split_brainvision(recording, path, splits_epochs)
    return _correct_times(recording, path, format, stated.get("sampling_frequency"))


def _choose_extractor(path: Path, format: str, stated: dict, options: dict) -> tuple[Any, dict[str, Any]]:
    """Return the class that reads a format, and its arguments apart from the stream."""
    if format in NEO_RAW_READERS:
        reader, index = NEO_RAW_READERS[format], options.pop("block_index", None)
        check_neo_options(getattr(neo.rawio, reader), format, options)
        return NeoRawRecording, {"file_path": str(path), "reader": reader, "block_index": index, "neo_kwargs": options}
    if format == "plexon2":
        require_plexon_library(path)
    parameters = inspect.signature(_EXTRACTORS[format]).parameters
    path_argument = "cbin_file_path" if format == "cbin_ibl" and path.is_file() else next(iter(parameters))
    known = [name for name in parameters if name not in (path_argument, *_STREAM_ARGUMENTS)]
    check_options(format, options, known)
    arguments = {path_argument: str(path), **options}
    if "gap_tolerance_ms" in known and "strict_gap_mode" not in options:
        arguments.setdefault("gap_tolerance_ms", 1000 * MIN_PAUSE_S)  # Without it, Neo refuses a file with pauses.
    for name in known:
        if parameters[name].default is inspect.Parameter.empty and name not in arguments:
            if name not in stated:
                raise ReadError(f"{path} does not store everything that its reader needs. Specify {argument(name)}.")
            arguments[name] = stated[name]
    return _EXTRACTORS[format], arguments


def require_plexon_library(path: Path) -> None:
    """Refuse a .pl2 file before Neo would download the library that reads it."""
    is_64_bit = platform.architecture()[0] == "64bit" and platform.system() in ("Windows", "Darwin")
    library = Path.home() / ".plexon_dlls_for_neo" / f"PL2FileReader{'64' if is_64_bit else ''}.dll"
    if not library.is_file():
        raise ReadError(f"Reading {path} needs Plexon's library, which is never downloaded. Put it at {library}.")


def _open_neo_stream(extractor: Any, path: Path, format: str, stream: str | None, arguments: dict, named: Path) -> Any:
    try:
        reader = _compat.parse_header(extractor, arguments)
    except Exception as error:
        if re.search("Multiple.*experiment_name", str(error), re.DOTALL):
            names = [str(name) for name in extractor.get_available_experiments(path)]
            choose_one(path, "experiments", names, "experiment_name", None)
        raise
    if arguments.get("block_index") is None:
        choose_one(path, "blocks", range(max(reader.block_count(), 1)), "block_index", None)

    chosen = choose_stream(path, neo_streams(reader), stream or _stream_of_file(reader, format, named))
    if format == "openephys_legacy" and _compat.has_openephys_gaps(reader):
        extractor = GappedOpenEphysRecording
    recording = _compat.open_parsed(extractor, reader, {"stream_id": chosen.id, **arguments})
    # Some extractors do not record every option, so a worker would reopen the file without them.
    _compat.record_arguments(recording, **arguments | _compat.arguments_of(recording))
    if arguments.get("experiment_name") is not None:
        # The extractor records both options, but refuses them together.
        _compat.arguments_of(recording).pop("block_index", None)
    recording.annotate(stream_name=chosen.name)
    return recording


def _stream_of_file(reader: Any, format: str, file: Path) -> str | None:
    """Name the stream whose samples ``file`` contains. Neo opens all the files of a recording together."""
    streams, channels, suffix = neo_streams(reader), reader.header["signal_channels"], file.suffix.lower()
    found = []
    if format == "neuralynx" and suffix == ".ncs":
        keys = [key for key, name in reader.ncs_filenames.items() if Path(name).name == file.name]
        found = [channel["stream_id"] for channel in channels if (channel["name"], channel["id"]) in keys]
    elif format == "spikeglx" and suffix in (".bin", ".meta"):
        found = [info["stream_name"] for info in reader.signals_info_list if Path(info["meta_file"]).stem == file.stem]
    elif format == "openephys_legacy" and suffix == ".continuous":
        found = [channel["stream_id"] for channel in channels if channel["name"] in file.stem.split("_")[1:]]
    elif format == "openephys_binary":  # Each stream has a folder of its own, in the folder "continuous".
        folder = file if file.is_dir() else file.parent
        found = [folder.name] if folder.parent.name == "continuous" else []
    elif format == "tdt" and suffix == ".sev":
        found = [stream.id for stream in streams if f"_{stream.name}_ch".lower() in file.name.lower()]
    elif format == "intan" and suffix == ".dat" and file.name != "time.dat":
        names = [name for start, name in _INTAN_FILES.items() if re.match(start, file.name)]
        found = [stream.id for stream in streams if any(name in stream.name for name in names)]
        if not found:
            raise ReadError(f"{file} is in none of the streams that Neo reads: {list_ids(streams)}. Open its folder.")
    return str(found[0]) if found else None


class LinkedFolderRecording(RetimedRecording):
    """A vendor's folder without its hidden files. Saved provenance names this class."""

    def __init__(
        self, folder_path: str, format: str, stream: str | None, options: dict, is_checked: bool, named: str
    ) -> None:
        links = without_macos_files(Path(folder_path))
        linked = read_vendor(links, format, stream, {}, options, is_checked, Path(named))
        super().__init__(linked, linked.sampling_frequency)
        _compat.record_locals(self, locals())


def _check_sizes(recording: Any, path: Path, format: str) -> None:
    """Refuse files that end inside a record or before their header says, which most readers accept silently."""
    if format in _RECORDS:
        pattern, header_bytes, record_bytes = _RECORDS[format]
        excluded = _compat.arguments_of(recording).get("exclude_filename") or ()
        for file in sorted(path.glob(pattern)):
            size = file.stat().st_size
            if file.name not in excluded and (size < header_bytes or (size - header_bytes) % record_bytes):
                raise truncated_error(file, "it ends inside a record")
    elif format == "axona" and path.with_suffix(".bin").stat().st_size % _AXONA_PACKET_BYTES:
        raise truncated_error(path.with_suffix(".bin"), "it ends inside a packet")
    elif format == "plexon" and path.stat().st_size < recording.needed_bytes:
        raise truncated_error(path, "it ends inside a data block")
    elif format in _UNFRAMED_FORMATS and recording.neo_reader.has_buffer_description_api():
        buffer_id = recording.neo_reader.header["signal_streams"]["buffer_id"][recording.stream_index]
        for index in range(recording.get_num_segments()):
            buffer = recording.neo_reader.get_analogsignal_buffer_description(recording.block_index, index, buffer_id)
            file = Path(buffer["file_path"])
            size, expected = file.stat().st_size - buffer["file_offset"], 0
            sample_bytes = buffer["shape"][1 - buffer.get("time_axis", 0)] * np.dtype(buffer["dtype"]).itemsize
            if format == "spikeglx":
                expected = int(read_meta_file(file.with_suffix(".meta")).get("fileSizeBytes", 0))
            elif format == "openephys_binary" and file.with_name("timestamps.npy").is_file():
                expected = len(np.load(file.with_name("timestamps.npy"), mmap_mode="r")) * sample_bytes
            if size < expected:
                raise truncated_error(file, f"it has {size:,} of {expected:,} bytes")
            if size % sample_bytes:
                raise truncated_error(file, "it ends inside a sample")


def _correct_gains(recording: Any, path: Path, format: str) -> None:
    if format == "alphaomega":
        # The gain is the converter's step divided by the amplification. Neo 0.14 computes the inverse.
        channels = recording.neo_reader.header["signal_channels"]
        gains = []
        for channel_id in channels["id"][channels["stream_id"] == recording.stream_id]:
            step_uV, factor = _compat.alphaomega_amplifier(recording.neo_reader, recording.stream_id, int(channel_id))
            gains.append(step_uV / factor if factor > 0 else np.nan)
        set_scale(recording, "uV", gains)
    elif format == "brainvision":
        # Neo 0.14 ignores the format's default unit, which is microvolts, and the resolution of float samples.
        described = {key.lower(): value for key, value in read_brainvsion_soup(str(path))["Channel Infos"].items()}
        units, gains = [], []
        for number in range(1, recording.get_num_channels() + 1):
            _name, _reference, resolution, unit = (described[f"ch{number}"] + ",,,").split(",")[:4]
            is_micro = unit.endswith("V") and not unit.isascii()  # The micro sign comes in several encodings.
            units.append("uV" if is_micro or not unit.strip() else unit.strip())
            gains.append(float(resolution or 1) * (-1 if recording.inverted_gain else 1))
        set_scale(recording, units, gains)
    elif format == "tdt":
        # Neo calls every stream microvolts, but the scale is a setting of the rig that it does not read.
        set_scale(recording, "")
    elif recording.get_property("physical_unit") is not None:
        set_microvolts(recording)


def _correct_times(recording: Any, path: Path, format: str, stated_rate: float | None) -> BaseRecording:
    if format == "neuralynx":
        recording.annotate(time_origin_s=float(recording.neo_reader.global_t_start))
    elif format == "neuroscope" and Path(recording.neo_reader.data_file_path).suffix in (".lfp", ".eeg"):
        # Neo gives an LFP file the rate of the wide-band .dat file.
        written = ElementTree.parse(recording.xml_file_path).findtext("fieldPotentials/lfpSamplingRate", "").strip()
        rate = float(written or 0) or stated_rate
        if rate is None:
            raise missing_rate_error(f"The XML file beside {path} has no lfpSamplingRate.")
        return RetimedRecording(recording, rate)
    elif format in ("neuroexplorer", "openephys_legacy", "plexon"):
        return as_segments(recording, neo_stretches(recording.neo_reader, format, recording.stream_id))
    return recording


def _split_brainvision(recording: BaseRecording, path: Path, splits_epochs: bool) -> BaseRecording:
    """Split at the markers "New Segment". The epochs start at the markers' dates, or else follow one another."""
    header = read_brainvsion_soup(str(path))["Common Infos"]
    markers = read_brainvsion_soup(str(path.with_name(header["MarkerFile"])))
    rate, num_samples, dates = recording.sampling_frequency, recording.get_num_samples(), {0: ""}
    for marker in markers["Marker Infos"].values():
        kind, _description, position, _size, _channel, date = (marker + ",,,,,").split(",")[:6]
        if kind == "New Segment" and 1 <= int(position) <= num_samples:
            dates[int(position) - 1] = date.strip()
    starts = sorted(dates)
    try:
        moments = [datetime.strptime(dates[start], "%Y%m%d%H%M%S%f") for start in starts]
        starts_s = [(moment - moments[0]).total_seconds() for moment in moments]
    except ValueError:
        starts_s = [start / rate for start in starts]
    epochs = zip(starts, starts_s, [*starts[1:], num_samples], strict=True)
    split = as_segments(recording, [Stretch(0, rate, [start], [start_s], stop) for start, start_s, stop in epochs])
    # Programs for EEG read an export of epochs as one trace with known joins, and so do their users' scripts.
    is_export = len(starts) > 1 and header.get("SegmentationType", "NOTSEGMENTED") != "NOTSEGMENTED"
    return concatenate_recordings([split]) if is_export and not splits_epochs else split


def neo_stretches(reader: Any, format: str, stream_id: str) -> list[Stretch]:
    """Return when a stream's samples were taken. Some formats store a timestamp for each block, which Neo ignores."""
    stream_index = reader.header["signal_streams"]["id"].tolist().index(stream_id)
    channel_index = reader.header["signal_channels"]["stream_id"].tolist().index(stream_id)
    channel, rate = reader.header["signal_channels"][channel_index], reader.get_signal_sampling_rate(stream_index)
    stretches = []
    for index in range(reader.segment_count(0)):
        num_samples = int(reader.get_signal_size(0, index, stream_index))
        start_s = float(reader.get_signal_t_start(0, index, stream_index))
        if format == "openephys_legacy" and _compat.has_openephys_gaps(reader):
            # Neo fills the pauses with zeros, so the stretches leave out some of its samples.
            by_channel, first_timestamp = _compat.openephys_records(reader, index)
            starts = by_channel[channel_index]["timestamp"] - first_timestamp
            for run in np.split(starts, 1 + np.flatnonzero(np.diff(starts) > RECORD_SAMPLES + MIN_PAUSE_S * rate)):
                stop = min(run[-1] + RECORD_SAMPLES, num_samples)
                stretches.append(Stretch(index, rate, run[:1], start_s + run[:1] / rate, stop))
            continue
        ticks = samples = np.empty(0)
        if format == "neuroexplorer":
            ticks, samples = _compat.neuroexplorer_fragments(reader, int(channel["id"]))
        elif format == "plexon":
            _, sizes, ticks = _compat.plexon_signal_blocks(reader, int(channel["id"]))
            samples = np.cumsum(sizes) - sizes
        elif format == "neuralynx":
            records = _compat.neuralynx_records(reader, index, channel)
            ticks, samples = records["timestamp"], np.arange(len(records)) * records["samples"].shape[1]
        if not len(ticks):
            stretches.append(Stretch(index, rate, [0], [start_s], num_samples))
            continue
        times_s = np.asarray(reader.rescale_spike_timestamp(ticks, "float64"))
        whole = Stretch(index, rate, np.array(samples), times_s, num_samples)
        # Neo has already split Neuralynx's files. Their timestamps only correct the nominal rate.
        stretches += [whole] if format == "neuralynx" else find_stretches(whole)
    return stretches
