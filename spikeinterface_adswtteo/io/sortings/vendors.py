"""The units in an acquisition system's files, read by Neo."""

import inspect
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._compat import neuralynx_records, neuroexplorer_fragments, plexon_signal_blocks
from ..._core.units import list_ids
from ..errors import ReadError
from ..recordings.streams import MIN_WIDEBAND_RATE_HZ, choose_stream, neo_streams
from ..recordings.vendors import require_plexon_library
from ..spike_vectors import Trains
from .timing import SegmentTiming, TimedUnits

# These classes are in neo.rawio.
RAW_READERS = {
    "alphaomega": "AlphaOmegaRawIO",
    "axona": "AxonaRawIO",
    "blackrock": "BlackrockRawIO",
    "ced": "CedRawIO",
    "neuralynx": "NeuralynxRawIO",
    "neuroexplorer": "NeuroExplorerRawIO",
    "nix": "NIXRawIO",
    "openephys": "OpenEphysRawIO",
    "plexon": "PlexonRawIO",
    "plexon2": "Plexon2RawIO",
    "spike2": "Spike2RawIO",
    "tdt": "TdtRawIO",
}
# These classes are in neo.io. PickleIO is left out, because unpickling can run code.
LOADERS = {"brainware_f32": "BrainwareF32IO", "brainware_src": "BrainwareSrcIO", "neomatlab": "NeoMatlabIO"}
NEURALYNX_SUFFIXES = (".nse", ".nst", ".ntt")
_FOREVER_S = 1e9


def read_raw_units(path: Path, format: str) -> TimedUnits:
    """Read every spike channel of a file, whether sorted or not, under the name that Neo gives it."""
    messages = _check_stereotrode_files(path) if format == "neuralynx" else []
    reader = _parsed_reader(path, format)
    if reader.block_count() > 1:
        raise ReadError(f"{path} has {reader.block_count()} blocks. Save the one with the units as a file of its own.")
    segments, indices = range(reader.segment_count(0)), _spike_channel_indices(reader, format)
    trains = [
        {unit: _spike_times_s(reader, format, segment, index) for unit, index in indices.items()}
        for segment in segments
    ]
    if format != "neuralynx" and (copies := _copies_on_other_wires(trains)):
        trains = [{unit: times for unit, times in segment.items() if unit not in copies} for segment in trains]
        messages.append(
            f"The units {list_ids(copies)} of {path.name} were left out, because they repeat the spikes of a unit on "
            f"another channel, as the wires of a tetrode do."
        )

    streams = sorted(neo_streams(reader), key=lambda stream: -stream.sampling_frequency)
    with suppress(ReadError):
        streams.insert(0, streams.pop(streams.index(choose_stream(path, streams, None))))
    timings = [[_segment_timing(reader, format, stream.id, segment) for segment in segments] for stream in streams]

    # The default rate is that of the wide-band trace, or else that of the waveforms, or else that of the timestamps.
    rates = [stream.sampling_frequency for stream in streams[:1]]
    rates += reader.header["spike_channels"]["wf_sampling_rate"][list(indices.values())].tolist()
    rates = [rate for rate in rates if rate >= MIN_WIDEBAND_RATE_HZ]
    if indices and format in ("neuroexplorer", "plexon", "spike2", "ced"):
        rates.append(round(1 / reader.rescale_spike_timestamp(np.ones(1), "float64")[0], 6))
    time_origin_s = reader.global_t_start if format == "neuralynx" else None
    return TimedUnits(trains, next(iter(rates), None), timings, time_origin_s=time_origin_s, warnings=messages)


def _check_stereotrode_files(path: Path) -> list[str]:
    """Neo skips Neuralynx's .nst files. Return a warning that names them, or raise if there is no other spike file."""
    files = [
        file
        for file in (sorted(path.iterdir()) if path.is_dir() else [path])
        if file.suffix.lower() in NEURALYNX_SUFFIXES
    ]
    skipped = [file.name for file in files if file.suffix.lower() == ".nst"]
    message = f"Neo cannot read the stereotrode files {list_ids(skipped)}. Export their spike times as a table."
    if skipped and len(skipped) == len(files):
        raise ReadError(message)
    return [message] if skipped else []


def _spike_channel_indices(reader: Any, format: str) -> dict[str, int]:
    """Return the index of each unit among Neo's spike channels, by unit id."""
    channels = reader.header["spike_channels"]
    indices = np.arange(len(channels))
    if format == "neuroexplorer" and not channels["wf_sampling_rate"].all():
        indices = indices[channels["wf_sampling_rate"] == 0]  # A waveform variable repeats the spikes of its neuron.
    # Neo gives each unit a name and an id. A unique one like "ch3#1" is preferred, because it includes the channel.
    choices = [channels["name"][indices].tolist(), channels["id"][indices].tolist(), list(map(str, indices))]
    choices = [names for names in choices if len(set(names)) == len(names)]
    unit_ids = next((names for names in choices if "#" in "".join(names)), choices[0])
    by_id = dict(zip(unit_ids, indices.tolist(), strict=True))
    if format != "neuralynx":
        return by_id
    # Neo lists each unit of a tetrode's file once for every wire. The entry of the first wire is kept.
    first_entries: dict[tuple[str, int], str] = {}
    for unit_id, (wire, number) in zip(unit_ids, reader.internal_unit_ids, strict=True):
        first_entries.setdefault((reader.nse_ntt_filenames[wire], number), unit_id)
    return {unit_id: by_id[unit_id] for unit_id in first_entries.values()}


def _copies_on_other_wires(trains: Trains) -> list[str]:
    """List the units that have the same number and exactly the same spikes as an earlier unit.

    Plexon, Blackrock and TDT store each spike of a tetrode on all of its wires. A single shared spike can be chance.
    """
    seen, copies = set(), []
    for unit in trains[0]:
        times = np.concatenate([segment[unit] for segment in trains])
        key = (unit.rpartition("#")[2], times.tobytes())
        if key in seen and len(times) > 1:
            copies.append(unit)
        seen.add(key)
    return copies


def _spike_times_s(reader: Any, format: str, segment: int, index: int) -> np.ndarray:
    limits: list[float | None] = [None, None]
    if format == "openephys":  # Neo's default limits are in samples instead of seconds, and exclude every spike.
        limits = [0, _FOREVER_S]
    elif format == "neuralynx":  # Neo's default limits silently drop the spikes outside the trace.
        later_starts = (reader.segment_t_start(0, later) for later in range(1, reader.segment_count(0)))
        starts = [-reader.global_t_start, *later_starts, _FOREVER_S]
        limits = [starts[segment], starts[segment + 1] - 2e-6]
    timestamps = np.asarray(reader.get_spike_timestamps(0, segment, index, *limits))
    return np.asarray(reader.rescale_spike_timestamp(timestamps, "float64"))


def read_loaded_units(path: Path, format: str) -> TimedUnits:
    """Read a format that Neo loads whole. A unit's id is its name, or else its position in the segment."""
    import neo

    blocks = getattr(neo.io, LOADERS[format])(str(path)).read(lazy=False)
    segments = [segment for block in blocks for segment in block.segments]
    trains, timing = [], []
    for segment in segments:
        names = [str(train.name) for train in segment.spiketrains]
        is_named = "None" not in names and len(set(names)) == len(names)
        times = [np.asarray(train.rescale("s").magnitude, np.float64) for train in segment.spiketrains]
        trains.append(dict(zip(names if is_named else map(str, range(len(names))), times, strict=True)))
        for signal in sorted(segment.analogsignals, key=lambda signal: -signal.sampling_rate)[:1]:
            rate, start_s = float(signal.sampling_rate.rescale("Hz")), float(signal.t_start.rescale("s"))
            timing.append(SegmentTiming(rate, np.array([start_s]), duration_s=len(signal) / rate))
    empty_trains = {unit: np.empty(0) for segment in trains for unit in segment}
    streams = [timing] if len(timing) == len(segments) > 0 else []
    return TimedUnits(
        [empty_trains | segment for segment in trains], streams[0][0].sampling_frequency if streams else None, streams
    )


def _parsed_reader(path: Path, format: str) -> Any:
    import neo.rawio

    if format == "plexon2":
        require_plexon_library(path)
    folder = path if path.is_dir() else path.parent
    options: dict[str, Any] = {
        "filename": str(path),
        "dirname": str(path if format == "tdt" else folder),
        "progress_bar": False,
    }
    options["gap_tolerance_ms"] = 1.0  # Recordings use the same value, so both get the same segments.
    if format == "neuralynx":
        del options["filename"]
        others = [file.name for file in folder.iterdir() if file.suffix.lower() in NEURALYNX_SUFFIXES and file != path]
        options["exclude_filenames"] = others if path.is_file() else None
    reader_class = getattr(neo.rawio, RAW_READERS[format])
    known = inspect.signature(reader_class).parameters
    reader = reader_class(**{name: value for name, value in options.items() if name in known})
    reader.parse_header()
    return reader


def _segment_timing(reader: Any, format: str, stream_id: str, segment: int) -> SegmentTiming:
    """Return when a segment's samples were taken.

    Neo gives only the start of a trace. Three formats also store a timestamp for each block, which reveals pauses and
    drift within a segment.
    """
    index = reader.header["signal_streams"]["id"].tolist().index(stream_id)
    channel = next(row for row in reader.header["signal_channels"] if row["stream_id"] == stream_id)
    rate = float(reader.get_signal_sampling_rate(index))
    duration_s = reader.get_signal_size(0, segment, index) / rate
    if format == "neuroexplorer":
        ticks, samples = neuroexplorer_fragments(reader, int(channel["id"]))
    elif format == "plexon":
        _, sizes, ticks = plexon_signal_blocks(reader, int(channel["id"]))
        samples = np.cumsum(sizes) - sizes
    elif format == "neuralynx":
        records = neuralynx_records(reader, segment, channel)
        ticks, samples = records["timestamp"], np.arange(len(records)) * records["samples"].shape[1]
    else:
        ticks = samples = np.empty(0)
    if not len(ticks):
        return SegmentTiming(
            rate, np.array([float(reader.get_signal_t_start(0, segment, index))]), duration_s=duration_s
        )
    return SegmentTiming(
        rate, np.asarray(reader.rescale_spike_timestamp(ticks, "float64")), np.array(samples), duration_s
    )
