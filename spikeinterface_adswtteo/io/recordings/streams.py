"""Choosing a stream of a file, reading it and setting its unit. A stream is a set of channels sampled together."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from ..._core.wording import list_ids
from ..._signal.amplitudes import amplitude_scale
from ..errors import ReadError, argument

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


def neo_streams(reader: Any) -> list[Stream]:
    """List the streams of a Neo raw reader whose header has been parsed."""
    channels = reader.header["signal_channels"]
    streams = []
    for stream in reader.header["signal_streams"]:
        rates = channels["sampling_rate"][channels["stream_id"] == stream["id"]]
        if rates.size:
            streams.append(Stream(str(stream["id"]), str(stream["name"]), rates.size, float(rates[0])))
    return streams


class LazySegment(BaseRecordingSegment):
    """A segment whose traces ``read(start, stop, channels)`` returns. ``times`` is ``t_start`` or ``time_vector``."""

    def __init__(self, read: Callable[..., np.ndarray], num_samples: int, rate: float, **times: Any) -> None:
        super().__init__(rate, **times)
        self.read, self.num_samples = read, num_samples

    def get_num_samples(self) -> int:
        return self.num_samples

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        start, stop, _ = slice(start_frame, end_frame).indices(self.num_samples)
        return self.read(start, stop, slice(None) if channel_indices is None else channel_indices)


def set_scale(recording: BaseRecording, units: Any, gains: Any = 1.0, offsets: Any = 0.0) -> None:
    """Record that ``sample * gain + offset`` is in ``units``. Each argument is one value, or one for each channel."""
    num_channels = recording.get_num_channels()
    recording.set_property("physical_unit", np.full(num_channels, units))
    recording.set_property("gain_to_physical_unit", np.full(num_channels, gains))
    recording.set_property("offset_to_physical_unit", np.full(num_channels, offsets))
    _delete_microvolt_gains(recording)
    set_microvolts(recording)


def set_microvolts(recording: BaseRecording) -> None:
    """Set ``gain_to_uV`` for the channels that are voltages, and for no others."""
    scale = amplitude_scale(recording)
    is_voltage = scale.units == "uV"
    _delete_microvolt_gains(recording)
    if is_voltage.any():
        recording.set_channel_gains(np.where(is_voltage, scale.gains, np.nan))
        recording.set_channel_offsets(np.where(is_voltage, scale.offsets, np.nan))


def _delete_microvolt_gains(recording: BaseRecording) -> None:
    for name in {"gain_to_uV", "offset_to_uV"} & set(recording.get_property_keys()):
        recording.delete_property(name)
