"""Noticing a truncated recording. Most readers take what is there without a word."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..._compat import arguments_of
from ..._core.units import list_ids
from ..errors import ReadError

# Files of a header and whole records: (pattern, bytes of the header, bytes of a record).
_RECORDS = {"openephys_legacy": ("*.continuous", 1024, 2070), "neuralynx": ("*.[nN][cC][sS]", 16384, 1044)}
_AXONA_PACKET_BYTES = 432
# In these formats the samples run to the end of the file.
_UNTIL_THE_END = ("brainvision", "mcsraw", "neuronexus", "neuroscope", "openephys_binary", "spikeglx")


def warn_of_brainvision_epochs(recording: Any, path: Path) -> None:
    """Neo joins a file's epochs, and the stretches between its pauses, into one segment."""
    reader = recording.neo_reader
    for index in np.flatnonzero(reader.header["event_channels"]["name"] == "New Segment"):
        joins = [int(position) - 1 for position in reader.get_event_timestamps(0, 0, index)[0] if position > 1]
        if joins:
            warnings.warn(
                f"{path.name} holds {len(joins) + 1} epochs, which are read as one trace that jumps at the samples "
                f"{list_ids(joins, 5)}. To keep filters and encoders from running across, cut it with frame_slice.",
                stacklevel=4,
            )


def check_ends_are_readable(recording: BaseRecording, path: Path) -> None:
    """Read the last sample of each segment, so that a damaged file fails now and not after an hour."""
    if recording.get_total_samples() == 0:
        raise ReadError(f"{path} holds no samples.")
    num_channels = recording.get_num_channels()
    for index in range(recording.get_num_segments()):
        end = recording.get_num_samples(index)
        shape = recording.get_traces(index, end - 1, end).shape if end else (1, num_channels)
        if shape[0] != 1:
            raise ReadError(f"{path} is truncated: it holds fewer samples than its header says.")
        if shape[1] != num_channels:
            raise ReadError(f"{path} describes {num_channels} channels, but holds the samples of {shape[1]}.")


def check_nwb_electrodes(path: Path, series: str) -> None:
    """Raise unless an ElectricalSeries has a column for each of its electrodes. PyNWB writes it either way."""
    import h5py

    with h5py.File(path, "r") as file:
        num_columns, num_electrodes = (*file[series]["data"].shape, 1)[1], len(file[series]["electrodes"])
    if num_columns != num_electrodes:
        raise ReadError(
            f"{series} in {path} has {num_columns} columns of samples for {num_electrodes} electrodes, so nothing says "
            f"which electrode a column is. To read the bare samples, state format='hdf5' and stream='{series}/data'."
        )


def check_sizes(recording: BaseRecording, path: Path, format: str) -> None:
    """Raise if a file ends inside a record, or before its header says."""
    for file, problem in _size_problems(recording, path, format):
        raise ReadError(
            f"{file} is truncated: {problem}. "
            "To read what is there, state reader_kwargs={'ignore_integrity_checks': True}."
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
    elif format in _UNTIL_THE_END:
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
        yield file, f"it holds {size:,} of {expected:,} bytes"
    if size % sample_bytes:
        yield file, "it ends inside a sample"
