"""Detecting a truncated recording, which most readers would accept silently."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..._compat import arguments_of
from ..._core.units import list_ids
from ..._core.wording import option
from ..errors import ReadError, reader_option, warn_about_file

# These files consist of a header and whole records. Each entry is (pattern, header bytes, record bytes).
_RECORDS = {"openephys_legacy": ("*.continuous", 1024, 2070), "neuralynx": ("*.[nN][cC][sS]", 16384, 1044)}
_AXONA_PACKET_BYTES = 432
# In these formats the samples run to the end of the file.
_UNFRAMED_FORMATS = ("brainvision", "mcsraw", "neuronexus", "neuroscope", "openephys_binary", "spikeglx")


def warn_of_brainvision_epochs(recording: Any, path: Path) -> None:
    """Warn if Neo has joined several epochs, or the parts between pauses, into one segment."""
    reader = recording.neo_reader
    for index in np.flatnonzero(reader.header["event_channels"]["name"] == "New Segment"):
        joins = [int(position) - 1 for position in reader.get_event_timestamps(0, 0, index)[0] if position > 1]
        if joins:
            warn_about_file(
                f"{path.name} has {len(joins) + 1} epochs. They are read as one trace, which jumps at the samples "
                f"{list_ids(joins, 5)}. Process each epoch on its own if filters and encoders must not run across the "
                "jumps."
            )


def check_ends_are_readable(recording: BaseRecording, path: Path) -> None:
    """Read the last sample of each segment, so that a damaged file fails now and not after an hour."""
    if recording.get_total_samples() == 0:
        raise ReadError(f"{path} contains no samples.")
    num_channels = recording.get_num_channels()
    for index in range(recording.get_num_segments()):
        end = recording.get_num_samples(index)
        shape = recording.get_traces(index, end - 1, end).shape if end else (1, num_channels)
        if shape[0] != 1:
            raise ReadError(f"{path} is truncated: it has fewer samples than its header says.")
        if shape[1] != num_channels:
            raise ReadError(f"{path} describes {num_channels} channels, but contains the samples of {shape[1]}.")


def check_nwb_electrodes(path: Path, series: str) -> None:
    """Raise unless an ElectricalSeries has a column for each of its electrodes. PyNWB does not enforce this."""
    import h5py

    with h5py.File(path, "r") as file:
        num_columns, num_electrodes = (*file[series]["data"].shape, 1)[1], len(file[series]["electrodes"])
    if num_columns != num_electrodes:
        raise ReadError(
            f"{series} in {path} has {num_columns} columns of samples for {num_electrodes} electrodes, so the columns "
            f"cannot be matched to electrodes. To read the samples alone, pass {option('format', 'hdf5')} and "
            f"{option('stream', series + '/data')}."
        )


def check_sizes(recording: BaseRecording, path: Path, format: str) -> None:
    """Raise if a file ends inside a record, or is shorter than its header says."""
    for file, problem in _size_problems(recording, path, format):
        raise ReadError(
            f"{file} is truncated: {problem}. To read the part that exists, pass "
            f"{reader_option('ignore_integrity_checks', True)}."
        )


def _size_problems(recording: Any, path: Path, format: str) -> Iterator[tuple[Path, str]]:
    if format in _RECORDS:
        pattern, header_bytes, record_bytes = _RECORDS[format]
        excluded = arguments_of(recording).get("exclude_filename") or ()
        for file in sorted(path.glob(pattern)):
            size = file.stat().st_size
            if file.name not in excluded and (size < header_bytes or (size - header_bytes) % record_bytes):
                yield file, "it ends inside a record"
    elif format == "axona" and path.with_suffix(".bin").stat().st_size % _AXONA_PACKET_BYTES:
        yield path.with_suffix(".bin"), "it ends inside a packet"
    elif format == "plexon" and path.stat().st_size < recording.needed_bytes:
        yield path, "it ends inside a data block"
    elif format == "spikeinterface" and recording.is_binary_compatible():
        layout = recording.get_binary_description()
        for file in map(Path, layout["file_paths"]):
            if file.stat().st_size % (layout["num_channels"] * layout["dtype"].itemsize):
                yield file, "it ends inside a sample"
    elif format in _UNFRAMED_FORMATS:
        reader = recording.neo_reader
        buffer_id = reader.header["signal_streams"]["buffer_id"][recording.stream_index]
        for index in range(recording.get_num_segments() if reader.has_buffer_description_api() else 0):
            buffer = reader.get_analogsignal_buffer_description(recording.block_index, index, buffer_id)
            yield from _buffer_problems(buffer, format)


def _buffer_problems(buffer: dict[str, Any], format: str) -> Iterator[tuple[Path, str]]:
    file = Path(buffer["file_path"])
    size = file.stat().st_size - buffer["file_offset"]
    sample_bytes = buffer["shape"][1 - buffer.get("time_axis", 0)] * np.dtype(buffer["dtype"]).itemsize
    expected = 0
    if format == "spikeglx":
        from neo.rawio.spikeglxrawio import read_meta_file

        expected = int(read_meta_file(file.with_suffix(".meta")).get("fileSizeBytes", 0))
    elif format == "openephys_binary" and (timestamps := file.with_name("timestamps.npy")).is_file():
        expected = len(np.load(timestamps, mmap_mode="r", allow_pickle=False)) * sample_bytes
    if size < expected:
        yield file, f"it has {size:,} of {expected:,} bytes"
    if size % sample_bytes:
        yield file, "it ends inside a sample"
