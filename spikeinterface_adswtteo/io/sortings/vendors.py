"""The units in an acquisition system's files, read by Neo."""

import inspect
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._compat import neuralynx_records, neuroexplorer_fragments, plexon_signal_blocks
from ..errors import ReadError
from ..recordings.streams import choose_stream, neo_streams
from ..recordings.vendors import require_plexon_library
from .clocks import Clock, TimedUnits

# The classes in neo.rawio.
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
# The classes in neo.io. PickleIO is left out on purpose.
LOADERS = {"brainware_f32": "BrainwareF32IO", "brainware_src": "BrainwareSrcIO", "neomatlab": "NeoMatlabIO"}
NEURALYNX_SUFFIXES = (".nse", ".ntt")
_SLOWEST_SPIKE_RATE = 7000.0
_FOREVER_S = 1e9


def read_raw_units(path: Path, format: str) -> TimedUnits:
    """Read every spike channel, sorted or not, under Neo's name for it."""
    reader = _parsed_reader(path, format)
    if reader.block_count() > 1:
        raise ReadError(f"{path} holds {reader.block_count()} blocks. Save the one with the units as its own file.")
    channels, segments = reader.header["spike_channels"], range(reader.segment_count(0))
    indices = np.arange(len(channels))
    if format == "neuroexplorer" and not channels["wf_sampling_rate"].all():
        indices = indices[channels["wf_sampling_rate"] == 0]  # waveforms repeat the spikes of their neuron
    # Of Neo's two names for a unit, the one like "ch3#1" has its channel and number.
    names = [channels[field][indices].tolist() for field in ("name", "id")]
    names = [one for one in [*names, list(map(str, indices))] if len(set(one)) == len(one)]
    unit_ids = next((one for one in names if "#" in "".join(one)), names[0])

    def times_s(segment: int, index: Any) -> np.ndarray:
        limits: list[float | None] = [None, None]
        if format == "openephys":  # Neo's own limits are in samples, and keep nothing
            limits = [0, _FOREVER_S]
        elif format == "neuralynx":  # Neo's own limits drop spikes without a word
            starts = [-reader.global_t_start, *(reader.segment_t_start(0, one) for one in segments[1:]), _FOREVER_S]
            limits = [starts[segment], starts[segment + 1] - 2e-6]
        timestamps = np.asarray(reader.get_spike_timestamps(0, segment, int(index), *limits))
        return np.asarray(reader.rescale_spike_timestamp(timestamps, "float64"))

    trains = [{unit: times_s(one, index) for unit, index in zip(unit_ids, indices, strict=True)} for one in segments]
    streams = sorted(neo_streams(reader), key=lambda stream: -stream.sampling_frequency)
    with suppress(ReadError):
        streams.insert(0, streams.pop(streams.index(choose_stream(path, streams, None))))
    traces = [[_clock(reader, format, stream.id, segment) for segment in segments] for stream in streams]

    rates = [stream.sampling_frequency for stream in streams[:1] if stream.sampling_frequency >= _SLOWEST_SPIKE_RATE]
    rates += [rate for rate in channels["wf_sampling_rate"][indices].tolist() if rate >= _SLOWEST_SPIKE_RATE]
    if len(indices) and format in ("neuroexplorer", "plexon", "spike2", "ced"):
        rates.append(round(1 / reader.rescale_spike_timestamp(np.ones(1), "float64")[0], 6))
    epoch_s = reader.global_t_start if format == "neuralynx" else None
    return TimedUnits(trains, next(iter(rates), None), traces, epoch_s=epoch_s)


def read_loaded_units(path: Path, format: str) -> TimedUnits:
    """Read the formats that Neo loads whole. A unit is known by its name, or else by its place in the segment."""
    import neo

    blocks = getattr(neo.io, LOADERS[format])(str(path)).read(lazy=False)
    segments = [segment for block in blocks for segment in block.segments]
    trains, clocks = [], []
    for segment in segments:
        names = [str(train.name) for train in segment.spiketrains]
        is_named = "None" not in names and len(set(names)) == len(names)
        times = [np.asarray(train.rescale("s").magnitude, np.float64) for train in segment.spiketrains]
        trains.append(dict(zip(names if is_named else map(str, range(len(names))), times, strict=True)))
        for signal in sorted(segment.analogsignals, key=lambda one: -one.sampling_rate)[:1]:
            rate, start_s = float(signal.sampling_rate.rescale("Hz")), float(signal.t_start.rescale("s"))
            clocks.append(Clock(rate, np.array([start_s]), duration_s=len(signal) / rate))
    silent = {unit: np.empty(0) for segment in trains for unit in segment}
    traces = [clocks] if len(clocks) == len(segments) > 0 else []
    return TimedUnits([silent | one for one in trains], traces[0][0].sampling_frequency if traces else None, traces)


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
    options["gap_tolerance_ms"] = 1.0  # as for recordings, so that both have the same segments
    if format == "neuralynx":
        del options["filename"]
        others = [one.name for one in folder.iterdir() if one.suffix.lower() in NEURALYNX_SUFFIXES and one != path]
        options["exclude_filenames"] = others if path.is_file() else None
    reader_class = getattr(neo.rawio, RAW_READERS[format])
    known = inspect.signature(reader_class).parameters
    reader = reader_class(**{name: value for name, value in options.items() if name in known})
    reader.parse_header()
    return reader


def _clock(reader: Any, format: str, stream_id: str, segment: int) -> Clock:
    """Neo gives a trace's start. Three formats also stamp each block, which shows pauses and drift within a segment."""
    index = reader.header["signal_streams"]["id"].tolist().index(stream_id)
    channel = next(one for one in reader.header["signal_channels"] if one["stream_id"] == stream_id)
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
        return Clock(rate, np.array([float(reader.get_signal_t_start(0, segment, index))]), duration_s=duration_s)
    return Clock(rate, np.asarray(reader.rescale_spike_timestamp(ticks, "float64")), np.array(samples), duration_s)
