"""The units in NWB files and acquisition systems' files, and the conversion of their times to sample indices.

These files give spike times in acquisition time, which runs on during pauses and need not be zero at the first sample.
A sample index counts only the samples that were recorded in one segment.
"""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import neo
import numpy as np
from neo.rawio.neuralynxrawio.nlxheader import NlxHeader
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.wording import list_ids
from ..._sortings import make_sorting
from ..errors import ReadError, missing_rate_error, visible, warn_about_file, without_macos_files
from ..matlab import open_hdf5
from ..recordings.hdf5 import nwb_streams
from ..recordings.rates import MIN_PAUSE_S, RATE_TOLERANCE, Stretch, stretches_from_timestamps
from ..recordings.streams import MIN_WIDEBAND_RATE_HZ, Stream, choose_stream, neo_streams
from ..recordings.vendors import neo_stretches, require_plexon_library

# The formats are named after Neo's readers.
_RAW_READERS = {reader.__name__.removesuffix("RawIO").lower(): reader for reader in neo.rawio.rawiolist}
# These classes are in neo.io. PickleIO is left out, because unpickling can run code.
_LOADERS = {"brainware_f32": "BrainwareF32IO", "brainware_src": "BrainwareSrcIO", "neomatlab": "NeoMatlabIO"}
_NEURALYNX_WIRES = {".nse": 1, ".nst": 2, ".ntt": 4}

# Each segment maps unit ids to spike times. All segments have the same units, in the same order.
Trains = list[dict[Any, np.ndarray]]
# A timing lists the stretches that make up each segment of a recording.
Timing = Sequence[Sequence[Stretch]]


@dataclass(frozen=True)
class TimedUnits:
    """The units of a file, with their spikes in acquisition time."""

    trains: Trains  # The spike times are in seconds.
    rates: Sequence[float]  # The file suggests these rates for the Sorting, best first.
    streams: Sequence[Sequence[Stretch]] = ()  # Each continuous stream has its stretches. The wide-band one is first.
    properties: dict[str, Any] | None = None
    time_origin_s: float | None = None  # For Neuralynx, this timestamp was subtracted from all times.
    counts_from_session_start: bool = False  # In NWB, each stream may start at any time after time zero.


def timed_units(format: str, path: Path) -> TimedUnits:
    """Read the units of a file.

    Parsing may take minutes, and a command first classifies a file and then reads it. The last result is therefore
    cached until a file in the folder changes.
    """
    files = filter(Path.is_file, visible((path.parent if path.is_file() else path).iterdir()))
    state = tuple((file.name, file.stat().st_mtime_ns, file.stat().st_size) for file in files)
    return _timed_units(format, path, state)


@lru_cache(maxsize=1)
def _timed_units(format: str, path: Path, _state: tuple[tuple[str, int, int], ...]) -> TimedUnits:
    if format in _LOADERS:
        return _read_loaded_units(path, format)
    readers = {"mearec": _read_mearec_units, "neuralynx": _read_neuralynx_units, "nwb": _read_nwb_units}
    return readers[format](path) if format in readers else _read_raw_units(path, format)


def _read_nwb_units(path: Path) -> TimedUnits:
    """Read ``units``, or the only other table of units. Columns with one plain value for each unit are properties."""
    import h5py

    with open_hdf5(path) as file:
        streams = []
        for stream in _wide_band_first(path, nwb_streams(file)):
            series, rate = file[stream.id], stream.sampling_frequency
            if "starting_time" in series:
                streams.append([Stretch(0, rate, [0], [series["starting_time"][()]], len(series["data"]))])
            elif rate:
                streams.append(stretches_from_timestamps(series["timestamps"]))
        names = ["units"] if "units/spike_times" in file else []
        if not names:
            file.visit(lambda name: names.append(name.rpartition("/")[0]) if name.endswith("/spike_times") else None)
        if len(names) > 1:
            raise ReadError(f"{path} has several tables of units: {list_ids(names)}. Open one with SpikeInterface.")
        if not names:
            return TimedUnits([{}], [], streams)

        table, properties = file[names[0]], {}
        ids, times_s = table["id"][()].tolist(), table["spike_times"][()].astype(np.float64)
        trains = np.split(times_s, table["spike_times_index"][()].astype(np.int64)[:-1])
        for name, column in table.items():
            is_ragged = name.endswith("_index") or f"{name}_index" in table
            if name == "id" or is_ragged or getattr(column, "shape", None) != (len(ids),):
                continue
            if h5py.check_string_dtype(column.dtype):
                properties[name] = column.asstr()[()].astype(str)
            elif column.dtype.kind in "iufb":
                properties[name] = column[()]
        resolution_s = float(table["spike_times"].attrs.get("resolution", 0))
    rates = _wide_band([stream[0].sampling_frequency for stream in streams])
    rates += [round(1 / resolution_s, 6)] if 0 < resolution_s < 1 else []
    ids = ids if len(set(ids)) == len(ids) else list(range(len(ids)))
    by_unit = dict(zip(ids, trains, strict=False))
    return TimedUnits([by_unit], rates, streams, properties, counts_from_session_start=True)


def _read_mearec_units(path: Path) -> TimedUnits:
    """Read the simulated trains, under the ids that SpikeInterface gives them."""
    with open_hdf5(path) as file:
        trains = {f"#{key}": file[f"spiketrains/{key}/times"][()] for key in sorted(file["spiketrains"], key=int)}
        rate = float(file["info/recordings/fs"][()])
    return TimedUnits([trains], [rate], [[Stretch(0, rate, [0], [0.0], np.inf)]])


def _read_neuralynx_units(path: Path) -> TimedUnits:
    """Read spike files under Neo's unit names. Neo skips stereotrodes, and repeats a tetrode's units on each wire."""
    trains, rates = {}, []
    for file in visible(path.iterdir()) if path.is_dir() else [path]:
        if file.suffix.lower() not in _NEURALYNX_WIRES or file.stat().st_size == NlxHeader.HEADER_SIZE:
            continue
        header, waveform_shape = NlxHeader(file), (32, _NEURALYNX_WIRES[file.suffix.lower()])
        fields = [("time_us", "<u8"), ("entity", "<u4"), ("unit", "<u4"), ("features", "<i4", 8)]
        records = np.memmap(file, [*fields, ("waveform", "<i2", waveform_shape)], "r", NlxHeader.HEADER_SIZE)
        times_s, units = np.array(records["time_us"]) / 1e6, np.array(records["unit"])
        for unit in np.unique(units):
            unit_id = f"ch{header['channel_names'][0]}#{header['channel_ids'][0]}#{unit}"
            trains[unit_id] = times_s[units == unit]
        rates.append(float(header["sampling_rate"]))

    streams, origin_s = [], min((times_s[0] for times_s in trains.values()), default=0.0)
    folder = path if path.is_dir() else path.parent
    if any(file.suffix.lower() in (".ncs", ".nev") for file in visible(folder.iterdir())):
        reader = _parse_header(folder, "neuralynx")
        streams, origin_s = _neo_timing(path, reader, "neuralynx"), reader.global_t_start
    trains = {unit: times_s - origin_s for unit, times_s in trains.items()}
    rates = _wide_band([stream[0].sampling_frequency for stream in streams[:1]] + rates)
    return TimedUnits([trains], rates, streams, time_origin_s=origin_s)


def _read_raw_units(path: Path, format: str) -> TimedUnits:
    """Read every spike channel of a file, whether sorted or not, under the name that Neo gives it."""
    reader = _parse_header(path, format)
    if reader.block_count() > 1:
        raise ReadError(f"{path} has {reader.block_count()} blocks. Save the one with the units as a file of its own.")
    channels = reader.header["spike_channels"]
    indices = np.arange(len(channels))
    if format == "neuroexplorer" and not channels["wf_sampling_rate"].all():
        indices = indices[channels["wf_sampling_rate"] == 0]  # A waveform variable repeats the spikes of its neuron.
    # Neo gives each unit a name and an id. A unique one like "ch3#1" is preferred, because it includes the channel.
    choices = [channels["name"][indices].tolist(), channels["id"][indices].tolist(), list(map(str, indices))]
    choices = [names for names in choices if len(set(names)) == len(names)]
    unit_ids = next((names for names in choices if "#" in "".join(names)), choices[0])

    # For Open Ephys, Neo's default limits are in samples instead of seconds, and exclude every spike.
    limits_s = (0, 1e9) if format == "openephys_legacy" else (None, None)
    trains: Trains = [{} for _ in range(reader.segment_count(0))]
    seen = set()
    for unit_id, index in zip(unit_ids, indices.tolist(), strict=True):
        ticks = [np.asarray(reader.get_spike_timestamps(0, number, index, *limits_s)) for number in range(len(trains))]
        # Plexon, Blackrock and TDT store each spike of a tetrode on all of its wires. One shared spike can be chance.
        key = (unit_id.rpartition("#")[2], np.concatenate(ticks).tobytes())
        if key in seen and sum(map(len, ticks)) > 1:
            continue
        seen.add(key)
        for segment, segment_ticks in zip(trains, ticks, strict=True):
            segment[unit_id] = np.asarray(reader.rescale_spike_timestamp(segment_ticks, "float64"))

    # The default rate is that of the wide-band trace, or else that of the waveforms, or else that of the timestamps.
    streams = _neo_timing(path, reader, format)
    trace_rates = [stream[0].sampling_frequency for stream in streams[:1]]
    rates = _wide_band(trace_rates + channels["wf_sampling_rate"][indices].tolist())
    if unit_ids and format in ("neuroexplorer", "plexon", "spike2", "ced"):
        rates.append(round(1 / reader.rescale_spike_timestamp(np.ones(1), "float64")[0], 6))
    return TimedUnits(trains, rates, streams)


def _read_loaded_units(path: Path, format: str) -> TimedUnits:
    """Read a format that Neo loads whole. A unit's id is its name, or else its position in the segment."""
    blocks = getattr(neo.io, _LOADERS[format])(str(path)).read(lazy=False)
    segments = [segment for block in blocks for segment in block.segments]
    trains, stretches = [], []
    for index, segment in enumerate(segments):
        names = [str(train.name) for train in segment.spiketrains]
        is_named = "None" not in names and len(set(names)) == len(names)
        times_s = [np.asarray(train.rescale("s").magnitude, np.float64) for train in segment.spiketrains]
        trains.append(dict(zip(names if is_named else map(str, range(len(names))), times_s, strict=True)))
        for signal in sorted(segment.analogsignals, key=lambda signal: -signal.sampling_rate)[:1]:
            rate, start_s = float(signal.sampling_rate.rescale("Hz")), float(signal.t_start.rescale("s"))
            stretches.append(Stretch(index, rate, [0], [start_s], len(signal)))
    empty_trains = {unit: np.empty(0) for segment in trains for unit in segment}
    streams = [stretches] if len(stretches) == len(segments) > 0 else []
    rates = [stream[0].sampling_frequency for stream in streams]
    return TimedUnits([empty_trains | segment for segment in trains], rates, streams)


def _parse_header(path: Path, format: str) -> Any:
    if format == "plexon2":
        require_plexon_library(path)
    reader_class = _RAW_READERS[format.removesuffix("_legacy")]
    known = inspect.signature(reader_class).parameters
    options: dict[str, Any] = {"filename": str(path)}
    if "dirname" in known:
        options = {"dirname": str(without_macos_files(path if path.is_dir() or format == "tdt" else path.parent))}
    options |= {"progress_bar": False, "gap_tolerance_ms": 1000 * MIN_PAUSE_S}  # This gives the recording's segments.
    reader = reader_class(**{name: value for name, value in options.items() if name in known})
    reader.parse_header()
    return reader


def _neo_timing(path: Path, reader: Any, format: str) -> list[list[Stretch]]:
    return [neo_stretches(reader, format, stream.id) for stream in _wide_band_first(path, neo_streams(reader))]


def _wide_band_first(path: Path, streams: list[Stream]) -> list[Stream]:
    streams = sorted(streams, key=lambda stream: -stream.sampling_frequency)
    with suppress(ReadError):
        streams.insert(0, streams.pop(streams.index(choose_stream(path, streams, None))))
    return streams


def _wide_band(rates: list[float]) -> list[float]:
    return [rate for rate in rates if rate >= MIN_WIDEBAND_RATE_HZ]


def to_sorting(name: str, units: TimedUnits, rate: float | None, recording: BaseRecording | None) -> BaseSorting:
    """Convert the spike times to sample indices at ``rate``.

    Index 0 is the first sample of ``recording``. Without a recording it is the first sample of the file's own trace,
    and without a trace it is time zero.
    """
    rate = rate or next(iter(units.rates), None)
    if rate is None:
        raise missing_rate_error(f"{name} stores spike times in seconds, and no sampling rate.")
    recording_origin_s = None if recording is None else recording.get_annotation("time_origin_s")
    shift_s = 0.0
    if units.time_origin_s is not None and recording_origin_s is not None:
        shift_s = recording_origin_s - units.time_origin_s
    elif units.time_origin_s is not None and not units.streams:
        warn_about_file(f"No trace lies beside {name}, so its times are counted from its first spike or event.")

    from_zero = [Stretch(index, rate, [0], [0.0], np.inf) for index in range(len(units.trains))]
    stream = units.streams[0] if units.streams else from_zero
    if recording is not None:
        timing = _timing_of(recording, units, stream, shift_s)
    elif units.counts_from_session_start and _is_other_band(stream, rate):
        timing = _as_segments(from_zero)
    else:
        timing = _as_segments(stream)

    samples, unit_indices, segments = _place_spikes(units.trains, timing, rate)
    num_spikes = sum(len(train) for segment in units.trains for train in segment.values())
    if len(samples) < num_spikes:
        warn_about_file(
            f"{num_spikes - len(samples)} of the {num_spikes} spikes of {name} lie before the recording or in its "
            f"pauses, and were left out."
        )
    return make_sorting(
        samples,
        unit_indices,
        segments,
        sampling_frequency=rate,
        unit_ids=np.array(list(units.trains[0])),
        num_segments=len(timing),
        properties=units.properties,
    )


def _timing_of(recording: BaseRecording, units: TimedUnits, file_stream: Sequence[Stretch], shift_s: float) -> Timing:
    """Decide when the samples of ``recording`` were taken, in the acquisition time of the file of spikes.

    An exported recording has usually lost its start time, so the times that it reports cannot always be trusted.
    """
    rate, start_s = recording.sampling_frequency, recording.get_start_time(0) + shift_s
    lengths = np.array([recording.get_num_samples(index) for index in range(recording.get_num_segments())])
    # A stream whose stretches are exactly as long as the recording's segments, alone or joined, was recorded with it.
    twins = []
    for stream in units.streams:
        timing = [stream] if len(lengths) == 1 else _as_segments(stream)
        durations_s = [sum(stretch.duration_s for stretch in segment) for segment in timing]
        tolerance_s = 2 / min(stream[0].sampling_frequency, rate)
        if len(timing) == len(lengths) and np.allclose(durations_s, lengths / rate, rtol=0, atol=tolerance_s):
            twins.append(timing)
    if twins:
        return min(twins, key=lambda timing: abs(timing[0][0].start_s - start_s))

    reported = []
    for index, length in enumerate(lengths):
        if recording.has_time_vector(index) and length > 1:
            stretches = stretches_from_timestamps(recording.get_times(index, 0, length) + shift_s)
            reported.append([replace(stretch, segment_index=index, sampling_frequency=rate) for stretch in stretches])
        else:
            reported.append([Stretch(index, rate, [0], [recording.get_start_time(index) + shift_s], length)])
    file_timing = [file_stream] if len(lengths) == 1 and units.streams else _as_segments(file_stream)
    if shift_s or recording.has_any_time_vector() or any(segment[0].start_s for segment in reported):
        if units.streams:
            return reported
    elif len(lengths) > 1 or not _is_other_band(file_stream, rate):
        return file_timing  # The recording reports no start, and may be a shortened export of the file's trace.

    def count_inside(timing: Timing) -> int:
        samples, _, segments = _place_spikes(units.trains, timing, rate)
        return int(np.sum(samples < lengths.take(segments, mode="clip")))

    # The reported times are used unless they put many more spikes outside the recording. That happens, for example,
    # if the spikes were sorted from an export, and so count from zero although the recording starts later.
    return reported if count_inside(reported) >= 0.9 * count_inside(file_timing) else file_timing


def _as_segments(stream: Sequence[Stretch]) -> Timing:
    return [[stretch] for stretch in stream]


def _is_other_band(stream: Sequence[Stretch], rate: float) -> bool:
    """Return whether a stream is a slow one, such as an LFP, whose start says nothing about a trace at ``rate``."""
    stream_rate = stream[0].sampling_frequency
    is_slow = stream_rate < MIN_WIDEBAND_RATE_HZ and rate / stream_rate > 1 + RATE_TOLERANCE
    return is_slow and stream[-1].segment_index == 0


def _place_spikes(trains: Trains, timing: Timing, rate: float) -> tuple[np.ndarray, ...]:
    """Return the sample, unit and segment index of each spike that lies in a stretch, or after the last one."""
    # The clock may restart in each of the file's segments. They are pooled only if the recording has other segments.
    is_paired = len(trains) == timing[-1][-1].segment_index + 1
    pools = [_in_order([segment]) for segment in trains] if is_paired else [_in_order(trains)]
    previous_starts_s, num_placed, rows = np.full(len(pools), -np.inf), np.zeros(len(pools), np.int64), []
    for segment_index, segment in enumerate(timing):
        offset_s = 0.0
        for stretch in segment:
            pool = stretch.segment_index if is_paired else 0
            if stretch.start_s <= previous_starts_s[pool]:
                raise ReadError("The recording's clock restarts, so the spike times fit several of its segments.")
            times_s, unit_indices = pools[pool]
            limits_s = np.array([stretch.start_s, np.inf if stretch is timing[-1][-1] else stretch.end_s])
            first, stop = np.searchsorted(times_s, limits_s - 0.5 / rate).clip(min=num_placed[pool])
            samples = np.rint((offset_s + stretch.recorded_time_s(times_s[first:stop])) * rate).astype(np.int64)
            rows.append((samples.clip(min=0), unit_indices[first:stop], np.full(len(samples), segment_index)))
            previous_starts_s[pool], num_placed[pool] = stretch.start_s, stop
            offset_s += stretch.duration_s
    return tuple(map(np.concatenate, zip(*rows, strict=True)))


def _in_order(trains: Trains) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and unit indices of all spikes, in the order of their times."""
    by_unit = [np.concatenate([segment[unit] for segment in trains]) for unit in trains[0]]
    times_s, unit_indices = np.concatenate(by_unit), np.repeat(np.arange(len(by_unit)), [*map(len, by_unit)])
    order = np.argsort(times_s, kind="stable")
    return times_s[order], unit_indices[order]
