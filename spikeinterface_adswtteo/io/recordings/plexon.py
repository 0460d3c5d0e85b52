"""Plexon ``.plx`` recordings, with corrected sample positions. Saved provenance names this class."""

from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio.plexonrawio import GlobalHeader
from spikeinterface.extractors.neoextractors.plexon import PlexonRecordingExtractor

from ..._compat import plexon_signal_blocks
from .streams import set_scale

# Neo needs several seconds to index a file of this size. Its progress bars are hidden for smaller files.
_SLOW_TO_PARSE_BYTES = 100e6


class RepairedPlexonRecording(PlexonRecordingExtractor):
    """SpikeInterface's extractor, changed to read the data blocks that Neo has indexed.

    Neo 0.14 misplaces blocks of unequal size and leaves out the last one. It also starts every trace at 0 s, and gives
    the gains no unit.
    """

    def __init__(
        self,
        file_path: str,
        stream_id: str | None = None,
        all_annotations: bool = False,
        use_names_as_ids: bool = True,
    ) -> None:
        super().__init__(file_path, stream_id, all_annotations=all_annotations, use_names_as_ids=use_names_as_ids)
        header = np.fromfile(file_path, GlobalHeader, count=1)[0]
        channels = self.neo_reader.header["signal_channels"]
        channel_ids = channels["id"][channels["stream_id"] == self.stream_id]
        blocks = [plexon_signal_blocks(self.neo_reader, int(channel_id)) for channel_id in channel_ids]
        self.segments[0].get_traces = _BlockReader(Path(file_path).absolute(), blocks, self.segments[0].inverted_gain)
        self.needed_bytes = max(int(positions[-1] + 2 * counts[-1]) for positions, counts, _ in blocks)
        _, _, timestamps = blocks[0]
        self.shift_times(float(timestamps[0] / header["ADFrequency"]))

        gains = self.get_property("gain_to_physical_unit")
        # Neo wrongly uses the bit depth of the spike waveforms.
        if header["Version"] >= 103 and header["BitsPerSlowSample"]:
            gains = gains * 2.0 ** (int(header["BitsPerSpikeSample"]) - int(header["BitsPerSlowSample"]))
        set_scale(self, "mV", gains)

    @classmethod
    def map_to_neo_kwargs(cls, file_path: str) -> dict[str, Any]:
        return {"filename": str(file_path), "progress_bar": Path(file_path).stat().st_size > _SLOW_TO_PARSE_BYTES}


class _BlockReader:
    def __init__(self, path: Path, blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]], is_inverted: bool) -> None:
        self.path, self.is_inverted = path, is_inverted
        # Every header has an even size, so the whole file can be indexed as 16-bit words.
        self.first_words = [positions // 2 for positions, _, _ in blocks]
        self.block_starts = [np.r_[0, np.cumsum(counts)] for _, counts, _ in blocks]

    def __call__(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        start, stop, _ = slice(start_frame, end_frame).indices(int(self.block_starts[0][-1]))
        channels = np.arange(len(self.block_starts))[slice(None) if channel_indices is None else channel_indices]
        samples = np.arange(start, stop)
        traces = np.empty((len(channels), len(samples)), np.int16)
        # The file is mapped again for each chunk, so that the pages of earlier chunks do not stay in memory.
        words = np.asarray(np.memmap(self.path, "<i2", "r", shape=self.path.stat().st_size // 2))
        for trace, channel in zip(traces, channels if len(samples) else (), strict=False):
            block_starts = self.block_starts[channel]
            first, last = np.searchsorted(block_starts, [start, stop - 1], side="right") - 1
            counts = np.diff(block_starts[first : last + 2].clip(start, stop))
            shifts = self.first_words[channel][first : last + 1] - block_starts[first : last + 1]
            indices = samples + np.repeat(shifts, counts)
            # If the user has accepted a truncated file, the missing samples are read as zeros.
            trace[:] = np.where(indices < len(words), words.take(indices, mode="clip"), 0)
        return np.ascontiguousarray(-traces.T if self.is_inverted else traces.T)
