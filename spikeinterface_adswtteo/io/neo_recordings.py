"""Recordings of the formats that Neo reads and SpikeInterface does not. Saved provenance names these classes."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.core.numpyextractors import NumpyRecordingSegment
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from .._compat import record_locals
from .._core.checks import check_choice
from .._core.wording import option
from .axona import read_and_select
from .errors import ReadError, check_options, missing_rate_error, reader_option
from .recordings.streams import Stream, choose_stream, set_scale

# These classes are in neo.rawio, and read a chunk at a time. Each is listed under the name of its format.
NEO_RAW_READERS = {
    name.lower(): f"{name}RawIO" for name in ("Axograph", "BrainVision", "Elan", "Med", "Micromed", "WinEdr", "WinWcp")
}
# These classes are in neo.io, and load the whole file. PickleIO is left out, because unpickling can run code.
NEO_LOADERS = {
    name.lower(): f"{name}IO"
    for name in ("AsciiSignal", "BrainwareDam", "Elphy", "Igor", "Kwik", "NeoMatlab", "Neuroshare", "Stimfit")
}


class NeoRawRecording(NeoBaseRecordingExtractor):
    """One stream of a file, read lazily by the class of ``neo.rawio`` named ``reader``."""

    def __init__(
        self, file_path: str, reader: str, stream_id: str, block_index: int | None, neo_kwargs: dict[str, Any]
    ) -> None:
        self.NeoRawIOClass = check_choice("reader", reader, NEO_RAW_READERS.values())
        location = {"dirname" if Path(file_path).is_dir() else "filename": str(file_path)}
        super().__init__(stream_id=stream_id, block_index=block_index, **location, **neo_kwargs)
        for segment in self.segments:  # Some readers, such as AxoGraph's, fail on a slice of channels.
            segment.get_traces = partial(read_and_select, segment.get_traces)
        record_locals(self, locals())


class NeoLoadedRecording(BaseRecording):
    """One stream of a file, loaded whole by the class of ``neo.io`` named ``reader``.

    Signals that share a rate, a length and a unit form a stream.
    """

    def __init__(
        self,
        file_path: str,
        reader: str,
        stream: str | None,
        sampling_frequency: float | None,
        neo_kwargs: dict[str, Any],
    ) -> None:
        segments = [
            _group_by_stream(segment) for segment in _load_segments(file_path, reader, sampling_frequency, neo_kwargs)
        ]
        streams = []
        for index, signals in enumerate(segments[0] if segments else []):
            num_channels = sum(signal.shape[1] for signal in signals)
            streams.append(Stream(str(index), str(signals[0].name or index), num_channels, _rate_hz(signals[0])))
        chosen = choose_stream(Path(file_path), streams, stream)
        chosen_signals = [segment[int(chosen.id)] for segment in segments]
        traces = [np.hstack([signal.magnitude for signal in signals]) for signals in chosen_signals]
        rates = {_rate_hz(signals[0]) for signals in chosen_signals}
        if len(rates) > 1 or len({segment_traces.shape[1] for segment_traces in traces}) > 1:
            raise ReadError(f"The segments of {file_path} differ in their channels or sampling rates.")

        super().__init__(chosen.sampling_frequency, list(range(chosen.num_channels)), traces[0].dtype)
        for signals, segment_traces in zip(chosen_signals, traces, strict=True):
            t_start = float(signals[0].t_start.rescale("s"))
            self.add_recording_segment(NumpyRecordingSegment(segment_traces, chosen.sampling_frequency, t_start))
        unit = chosen_signals[0][0].dimensionality.string
        # A text file stores no unit, but Neo reports volts.
        if unit != "dimensionless" and (reader != "AsciiSignalIO" or "units" in neo_kwargs):
            set_scale(self, unit)
        record_locals(self, {**locals(), "stream": chosen.id})


def check_neo_options(reader_class: Any, format: str, options: dict[str, Any]) -> None:
    """Raise if one of Neo's readers does not accept ``options``."""
    _path, *parameters = inspect.signature(reader_class).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
    if len(known) == len(parameters):
        check_options(format, options, known)


def _load_segments(file_path: str, reader: str, sampling_frequency: float | None, neo_kwargs: dict[str, Any]) -> list:
    import neo
    import quantities

    check_choice("reader", reader, NEO_LOADERS.values())
    check_neo_options(getattr(neo.io, reader), reader, neo_kwargs)
    if reader == "NeuroshareIO" and not neo_kwargs.get("dllname"):
        raise ReadError(
            f"Reading {file_path} needs a Neuroshare library. Give its path with {reader_option('dllname', 'PATH')}."
        )
    if reader == "AsciiSignalIO" and neo_kwargs.get("timecolumn") is None:
        if sampling_frequency is None:
            raise missing_rate_error(f"{file_path} does not store its rate.")
        neo_kwargs = {**neo_kwargs, "sampling_rate": sampling_frequency * quantities.Hz}
    blocks = getattr(neo.io, reader)(str(file_path), **neo_kwargs).read(lazy=False)
    segments = [segment for block in blocks for segment in block.segments if len(segment.analogsignals)]
    # Neo silently turns a cell that is not a number into NaN.
    if reader == "AsciiSignalIO" and any(
        np.isnan(signal).any() for segment in segments for signal in segment.analogsignals
    ):
        raise ReadError(
            f"{file_path} has cells that are not numbers. Specify delimiter or skiprows in {option('reader_kwargs')}."
        )
    return segments


def _group_by_stream(segment: Any) -> list[list[Any]]:
    streams: dict[tuple[float, int, str], list[Any]] = {}
    for signal in segment.analogsignals:
        streams.setdefault((_rate_hz(signal), len(signal), str(signal.units)), []).append(signal)
    return list(streams.values())


def _rate_hz(signal: Any) -> float:
    return float(signal.sampling_rate.rescale("Hz"))
