"""Choosing among the streams of a file."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._core.units import list_ids
from ..errors import ReadError

# Between the fastest usual LFP stream (5 kHz) and the slowest that is recorded for spikes (some MEAs, at 7 kHz).
_SLOWEST_SPIKE_RATE = 7000.0
_NOT_NEURAL = re.compile(
    r"(?<![a-z])(sync|adc|dac|aux|auxiliary|nidq|ni-daq(mx)?|obx\d*|digital|din|dout|ttl|ecu|ai|aif|supply|stim"
    r"|accelerometer|user defined|temperature|memory|controller"
    r"|dc amplifier|analog (in|out|input|output|data))(?![a-z])",
    re.IGNORECASE,
)
_DERIVED = re.compile(r"filter|high.?pass|low.?pass|^spkc?\b|^spike train$|^lfp\b|^processing/", re.IGNORECASE)


@dataclass(frozen=True)
class Stream:
    """Channels that share a clock."""

    id: str
    name: str
    num_channels: int
    sampling_frequency: float

    def __str__(self) -> str:
        return f"{self.name!r} (id {self.id!r}, {self.num_channels} ch, {self.sampling_frequency:g} Hz)"


def choose_stream(path: Path, streams: list[Stream], wanted: str | None) -> Stream:
    """Return the stream with the ``wanted`` name or id, or else the one wide-band neural stream."""
    if not streams:
        raise ReadError(f"{path} holds no continuous signal.")
    listing = list_ids(streams, limit=30)
    if wanted is not None:
        # Open Ephys puts "Record Node 101#" before a name, and NWB "acquisition/".
        for matches in (
            [stream for stream in streams if stream.id == wanted],
            [stream for stream in streams if stream.name == wanted],
            [stream for stream in streams if re.split("[#/]", stream.name)[-1].lower() == wanted.lower()],
        ):
            if len(matches) == 1:
                return matches[0]
        raise ReadError(f"{wanted!r} does not name one stream of {path}. Its streams are {listing}.")

    # Each rule applies only if it leaves something.
    left = [stream for stream in streams if not _NOT_NEURAL.search(stream.name)] or streams
    left = [stream for stream in left if stream.sampling_frequency >= _SLOWEST_SPIKE_RATE] or left
    left = [stream for stream in left if not _DERIVED.search(stream.name)] or left
    if len(left) > 1:
        raise ReadError(f"{path} has several streams. Choose one with stream=, by name or id: {listing}.")
    return left[0]


def neo_streams(reader: Any) -> list[Stream]:
    """List the streams of a Neo raw reader whose header is parsed."""
    channels = reader.header["signal_channels"]
    streams = []
    for stream in reader.header["signal_streams"]:
        rates = channels["sampling_rate"][channels["stream_id"] == stream["id"]]
        if rates.size:
            streams.append(Stream(str(stream["id"]), str(stream["name"]), rates.size, float(rates[0])))
    return streams


def hdf5_streams(path: Path, format: str) -> list[Stream]:
    """List the streams of a Multi Channel Systems or NWB file, which Neo does not read."""
    import h5py

    streams = []

    def add_if_electrical_series(name: str, group: Any) -> None:
        if _text(group.attrs.get("neurodata_type", "")) != "ElectricalSeries":
            return
        if "starting_time" in group:
            rate = group["starting_time"].attrs["rate"]
        else:
            times = group["timestamps"][:100]
            rate = (len(times) - 1) / (times[-1] - times[0]) if len(times) > 1 else 0
        streams.append(Stream(name, name, (*group["data"].shape, 1)[1], float(rate)))

    with h5py.File(path, "r") as file:
        if format == "nwb":
            file.visititems(add_if_electrical_series)
            return streams
        for key, group in file.get("Data/Recording_0/AnalogStream", {}).items():
            name = f"{_text(group.attrs.get('Label', key))} ({_text(group.attrs.get('DataSubType', 'Electrode'))})"
            rate = 1e6 / group["InfoChannel"]["Tick"][0]
            streams.append(Stream(key.removeprefix("Stream_"), name, len(group["ChannelData"]), float(rate)))
    return streams


def _text(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
