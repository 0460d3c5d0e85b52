"""Listing the streams of a file, and choosing one. A stream is a set of channels that are sampled together."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._core.units import list_ids
from ..errors import ReadError, argument
from .timestamps import rate_from_timestamps

# This lies above the fastest usual LFP stream (5 kHz), at the slowest rate that is used for spikes (some MEAs).
MIN_WIDEBAND_RATE_HZ = 7000.0
_AUXILIARY = re.compile(
    r"(?<![a-z])(sync|adc|dac|aux|auxiliary|nidq|ni-daq(mx)?|obx\d*|digital|din|dout|ttl|ecu|ai|aif|supply|stim"
    r"|accelerometer|user defined|temperature|memory|controller"
    r"|dc amplifier|analog (in|out|input|output|data))(?![a-z])",
    re.IGNORECASE,
)
# Such an input often carries a sound or a stimulus, and sometimes an electrode.
_ANALOGUE_INPUT = re.compile(r"(?<![a-z])(anin|ain|ainp|analog(ue)?[ _-]?in(puts?)?)(?![a-z])", re.IGNORECASE)
_FILTERED_COPY = re.compile(r"filter|high.?pass|low.?pass|^spkc?\b|^spike train$|^lfp\b|^processing/", re.IGNORECASE)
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


@dataclass(frozen=True)
class Stream:
    """The description of one stream of a file."""

    id: str
    name: str
    num_channels: int
    sampling_frequency: float

    def __str__(self) -> str:
        return f"{self.name!r} (id {self.id!r}, {self.num_channels} ch, {self.sampling_frequency:g} Hz)"


def choose_stream(path: Path, streams: list[Stream], wanted: str | None) -> Stream:
    """Return the stream with the ``wanted`` name or id, or by default the only wide-band neural stream."""
    if not streams:
        raise ReadError(f"{path} contains no continuous signal.")
    listing = list_ids(streams, limit=30)
    if wanted is not None:
        # Open Ephys prefixes a name with "Record Node 101#", and NWB with "acquisition/".
        for matches in (
            [stream for stream in streams if stream.id == wanted],
            [stream for stream in streams if stream.name == wanted],
            [stream for stream in streams if re.split("[#/]", stream.name)[-1].lower() == wanted.lower()],
        ):
            if len(matches) == 1:
                return matches[0]
        raise ReadError(f"{wanted!r} does not name one stream of {path}. Its streams are {listing}.")

    # A criterion that would exclude every remaining stream is skipped.
    advice = f"Choose one by name or id with {argument('stream')}: {listing}."
    candidates = [stream for stream in streams if not _AUXILIARY.search(stream.name)] or streams
    candidates = [stream for stream in candidates if stream.sampling_frequency >= MIN_WIDEBAND_RATE_HZ] or candidates
    candidates = [stream for stream in candidates if not _ANALOGUE_INPUT.search(stream.name)] or candidates
    candidates = [stream for stream in candidates if not _FILTERED_COPY.search(stream.name)] or candidates
    if len(candidates) > 1:
        raise ReadError(f"{path} has several streams. {advice}")
    if len(streams) > 1 and _ANALOGUE_INPUT.search(candidates[0].name):
        raise ReadError(f"The only wide-band stream of {path} is an analogue input, which may not be neural. {advice}")
    return candidates[0]


def stream_of_file(reader: Any, format: str, file: Path) -> str | None:
    """Return the id of the stream whose samples ``file`` contains, or None for a folder or a header file.

    Neo opens all the files of a recording together, whichever of them the user named.
    """
    streams, channels, suffix = neo_streams(reader), reader.header["signal_channels"], file.suffix.lower()
    if format == "neuralynx" and suffix == ".ncs":
        keys = [key for key, name in reader.ncs_filenames.items() if Path(name).name == file.name]
        found = [channel["stream_id"] for channel in channels if (channel["name"], channel["id"]) in keys]
    elif format == "spikeglx" and suffix in (".bin", ".meta"):
        found = [info["stream_name"] for info in reader.signals_info_list if Path(info["meta_file"]).stem == file.stem]
    elif format == "openephys_legacy" and suffix == ".continuous":
        found = [
            channel["stream_id"]
            for channel in channels
            if re.search(rf"_{re.escape(channel['name'])}(_\d+)?$", file.stem)
        ]
    elif format == "tdt" and suffix == ".sev":
        found = [stream.id for stream in streams if f"_{stream.name}_ch".lower() in file.name.lower()]
    elif format == "intan" and suffix == ".dat" and file.name != "time.dat":
        names = [name for start, name in _INTAN_FILES.items() if re.match(start, file.name)]
        found = [stream.id for stream in streams if any(name in stream.name for name in names)]
        if not found:
            raise ReadError(f"{file} is in none of the streams that Neo reads: {list_ids(streams)}. Open its folder.")
    else:
        found = []
    return str(found[0]) if found else None


def neo_streams(reader: Any) -> list[Stream]:
    """List the streams of a Neo raw reader whose header has been parsed."""
    channels = reader.header["signal_channels"]
    streams = []
    for stream in reader.header["signal_streams"]:
        rates = channels["sampling_rate"][channels["stream_id"] == stream["id"]]
        if rates.size:
            streams.append(Stream(str(stream["id"]), str(stream["name"]), rates.size, float(rates[0])))
    return streams


def nwb_streams(path: Path) -> list[Stream]:
    """List the ElectricalSeries of an NWB file. A rate that comes from timestamps is only a first estimate."""
    import h5py

    streams = []

    def add_if_electrical_series(name: str, group: Any) -> None:
        if _decode(group.attrs.get("neurodata_type", "")) != "ElectricalSeries":
            return
        if "starting_time" in group:
            rate = float(group["starting_time"].attrs["rate"])
        else:
            rate = rate_from_timestamps(group["timestamps"][:10_000])
        streams.append(Stream(name, name, (*group["data"].shape, 1)[1], rate))

    with h5py.File(path, "r") as file:
        file.visititems(add_if_electrical_series)
    return streams


def mcs_streams(path: Path) -> list[Stream]:
    """List the analogue streams of a Multi Channel Systems HDF5 file."""
    import h5py

    streams = []
    with h5py.File(path, "r") as file:
        for key, group in file.get("Data/Recording_0/AnalogStream", {}).items():
            name = f"{_decode(group.attrs.get('Label', key))} ({_decode(group.attrs.get('DataSubType', 'Electrode'))})"
            rate = 1e6 / group["InfoChannel"]["Tick"][0]
            streams.append(Stream(key.removeprefix("Stream_"), name, len(group["ChannelData"]), float(rate)))
    return streams


def _decode(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
