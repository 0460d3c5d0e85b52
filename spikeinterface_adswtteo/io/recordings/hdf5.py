"""Opening the HDF5 formats whose recordings, wells or pauses SpikeInterface's extractors would drop.

These are NWB and the files of Multi Channel Systems, MaxWell and 3Brain. Saved provenance names the classes.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.extractor_classes import BiocamRecordingExtractor, NwbRecordingExtractor

from ..._compat import record_arguments
from ..._core.wording import list_ids, option
from ..errors import ReadError, choose_one
from ..matlab import Hdf5Array, open_hdf5
from ..mcs import McsRecording, segment_of_rows
from ..saved import refuse_pickled_zarr
from . import rates
from .streams import Stream, choose_stream, set_scale


def read_nwb(path: Path, stream: str | None, **options: Any) -> BaseRecording:
    """Open one ElectricalSeries. Its timestamps stay on disk, and are dropped if a start and a rate describe them."""
    if path.is_dir():
        refuse_pickled_zarr(path)
    else:
        with open_hdf5(path) as file:
            chosen = choose_stream(path, nwb_streams(file), stream)
            stream, num_electrodes = chosen.id, len(file[chosen.id]["electrodes"])
        if chosen.num_channels != num_electrodes:  # PyNWB does not enforce this.
            raise ReadError(
                f"{stream} in {path} has {chosen.num_channels} columns of samples for {num_electrodes} electrodes, so "
                f"the columns cannot be matched to electrodes. To read the samples alone, pass "
                f"{option('format', 'hdf5')} and {option('stream', stream + '/data')}."
            )
    keep_timestamps = options.pop("load_time_vector", False)
    recording = NwbRecordingExtractor(str(path), electrical_series_path=stream, load_time_vector=True, **options)
    if not recording.has_time_vector():
        return recording
    stretches = rates.stretches_from_timestamps(recording.get_time_info()["time_vector"])
    for stretch in stretches:
        offsets_s = stretch.anchor_times_s - stretch.anchor_samples / stretch.sampling_frequency
        keep_timestamps |= np.abs(offsets_s - offsets_s[0]).max() > rates.MIN_PAUSE_S
    return rates.as_segments(recording, stretches, keep_timestamps)


def nwb_streams(file: Any) -> list[Stream]:
    """List the ElectricalSeries of an open NWB file."""
    streams = []

    def add_if_electrical_series(name: str, group: Any) -> None:
        if _decode(group.attrs.get("neurodata_type", "")) != "ElectricalSeries":
            return
        start = group.get("starting_time")
        rate = rates.estimate_rate(group["timestamps"]) if start is None else start.attrs["rate"]
        streams.append(Stream(name, name, (*group["data"].shape, 1)[1], float(rate)))

    file.visititems(add_if_electrical_series)
    return streams


def read_mcs(path: Path, stream: str | None, recording_index: int | None = None) -> BaseRecording:
    """Open one analogue stream of one of the file's recordings, with a segment for each sweep."""
    streams = []
    with open_hdf5(path) as file:
        indices = sorted(int(name.removeprefix("Recording_")) for name in file["Data"] if name.startswith("Recording_"))
        index = choose_one(path, "recordings", indices, "recording_index", recording_index)
        for key, group in file.get(f"Data/Recording_{index}/AnalogStream", {}).items():
            name = f"{_decode(group.attrs.get('Label', key))} ({_decode(group.attrs.get('DataSubType', 'Electrode'))})"
            rate = 1e6 / float(group["InfoChannel"]["Tick"][0])
            streams.append(Stream(key.removeprefix("Stream_"), name, len(group["ChannelData"]), rate))
    recording = McsRecording(str(path), int(choose_stream(path, streams, stream).id), index)
    return _split_at_pauses(recording, *recording.sweep_starts)


def read_maxwell(path: Path, stream: str | None, rec_name: str | None = None) -> BaseRecording:
    """Open one well. The recordings of one file are routed to different electrodes, so they cannot be segments."""
    with open_hdf5(path) as file:
        if "wells" not in file:  # The format of 2016 has one well and one recording.
            choose_stream(path, [Stream("well000", "well000", len(file["mapping"]), 20_000.0)], stream)
            return MaxwellRecording(str(path), "/")
        names = sorted({name for well in file["wells"].values() for name in well})
        rec_name = choose_one(path, "recordings", names, "rec_name", rec_name)
        streams = [
            Stream(name, name, len(well[f"{rec_name}/groups/routed/raw"]), well[f"{rec_name}/settings/sampling"][0])
            for name, well in file["wells"].items()
            if f"{rec_name}/groups/routed/raw" in well
        ]
        group = f"wells/{choose_stream(path, streams, stream).id}/{rec_name}"
        recording = MaxwellRecording(str(path), group)
        frames = file.get(f"{group}/groups/routed/frame_nos", [])
        if not len(frames) or frames[-1] - frames[0] == len(frames) - 1:
            return recording
        samples, numbers = rates.timestamp_anchors(frames, 1)
    return _split_at_pauses(recording, samples, (numbers - numbers[0]) / recording.sampling_frequency)


class MaxwellRecording(BaseRecording):
    """The channels that are routed to an electrode in one HDF5 ``group`` of a MaxWell file.

    SpikeInterface's extractor assumes that the mapping lists each stored channel once and in order. It may also list
    stimulation electrodes, or a channel twice.
    """

    def __init__(self, file_path: str, group: str) -> None:
        import h5py

        # SpikeInterface keeps MaxWell's decompression library here, if it has ever downloaded it.
        plugins = Path.home() / "hdf5_plugin_path_maxwell"
        if plugins.is_dir() and "HDF5_PLUGIN_PATH" not in os.environ:
            h5py.h5pl.append(os.fsencode(plugins))
            os.environ["HDF5_PLUGIN_PATH"] = str(plugins)
        with open_hdf5(file_path) as file:
            node, settings = file[group], file[group]["settings"]
            if "sig" in node:
                dataset, mapping, rate = node["sig"], node["mapping"][()], 20_000.0
                stored = np.arange(len(dataset))
            else:
                dataset, mapping, rate = node["groups/routed/raw"], settings["mapping"][()], settings["sampling"][0]
                stored = node["groups/routed/channels"][()]
            # Older files state only the amplification. Their converter spans 3.3 V in 10 bits.
            step_V = settings["lsb"][0] if "lsb" in settings else 3.3 / 1024 / settings.get("gain", [512])[0]
            samples = Hdf5Array(Path(file_path), dataset.name, dataset.shape, dataset.dtype)
        try:
            samples[:1, :1]
        except OSError as error:
            advice = "If it is compressed, install MaxWell's HDF5 library and point HDF5_PLUGIN_PATH at its folder."
            raise ReadError(f"Cannot read the samples of {file_path}. {advice}") from error

        rows = np.flatnonzero(np.isin(stored, mapping["channel"]))
        sites = mapping[(mapping["channel"] == stored[rows, None]).argmax(axis=1)]
        super().__init__(float(rate), stored[rows].astype(str), samples.dtype)
        self.add_recording_segment(segment_of_rows(samples, rows, float(rate)))
        probe = Probe(ndim=2, manufacturer="Maxwell Biosystems")
        probe.set_contacts(np.c_[sites["x"], sites["y"]], "rect", {"width": 5.45, "height": 9.3})
        probe.set_device_channel_indices(np.arange(len(rows)))
        self.set_probe(probe)
        self.set_property("electrode", sites["electrode"])
        set_scale(self, "V", float(step_V))
        record_arguments(self, file_path=file_path, group=group)


def read_biocam(path: Path, stream: str | None, **options: Any) -> BaseRecording:
    """Open one well of a 3Brain plate, with a segment for each interval."""
    with open_hdf5(path) as file:
        wells = [name.removeprefix("Well_") for name in file if name.startswith("Well_")]
        shapes = {getattr(file.get(f"Well_{well}/Raw"), "shape", None) for well in wells}
        # Each row has the first frame of a block of samples, and the frame after its last.
        blocks = file["TOC"][()] if wells and None not in shapes else None
    if len(wells) > 1 and (len(shapes) > 1 or None in shapes):
        raise ReadError(
            f"The wells {list_ids(wells, 30)} of {path} are compressed or differ in size. Export each well from "
            f"BrainWave as a file of its own."
        )
    recording = BiocamRecordingExtractor(str(path), **options)
    num_channels, rate = recording.get_num_channels(), recording.sampling_frequency
    streams = [Stream(str(index), name, num_channels, rate) for index, name in enumerate(wells or ["Signals"])]
    well = choose_stream(path, streams, "0" if stream == "Signals" and len(streams) == 1 else stream)
    if well != streams[0]:
        recording = BiocamWellRecording(str(path), well.name, options)
    if blocks is None:
        return recording
    lengths = blocks[:, 1] - blocks[:, 0]
    return _split_at_pauses(recording, np.cumsum(lengths) - lengths, blocks[:, 0] / rate)


class BiocamWellRecording(BiocamRecordingExtractor):
    """SpikeInterface's extractor, changed to read the samples of any ``well`` of a plate, and not only the first."""

    def __init__(self, file_path: str, well: str, options: dict[str, Any]) -> None:
        super().__init__(file_path, **options)
        width = self.get_num_channels()
        samples = Hdf5Array(Path(file_path), f"Well_{well}/Raw", (self.get_num_samples() * width,), self.dtype)

        def read(start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
            # A well's samples are stored flat, frame after frame.
            return samples[start_frame * width : end_frame * width].reshape(-1, width)[:, channel_indices]

        self.segments[0].get_traces = read
        record_arguments(self, file_path=file_path, well=well, options=options)


def _split_at_pauses(recording: BaseRecording, samples: np.ndarray, times_s: np.ndarray) -> BaseRecording:
    """Give each stretch between pauses a segment. The ``samples`` were taken at the acquisition times ``times_s``."""
    whole = rates.Stretch(0, recording.sampling_frequency, samples, times_s, recording.get_num_samples())
    return rates.as_segments(recording, rates.find_stretches(whole))


def _decode(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
