"""Plexon ``.plx`` recordings with every sample in its place. Saved provenance names this class."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from neo.rawio.plexonrawio import GlobalHeader
from spikeinterface.extractors.neoextractors.plexon import PlexonRecordingExtractor

from ..._compat import plexon_signal_blocks
from .gains import set_scale

# Neo takes some seconds to index a file of this size. For a smaller one, its progress bars are only noise.
_SLOW_TO_PARSE_BYTES = 100e6


class RepairedPlexonRecording(PlexonRecordingExtractor):
    """SpikeInterface's extractor, with its own reading of the data blocks that Neo has found.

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
        blocks = [plexon_signal_blocks(self.neo_reader, int(one)) for one in channel_ids]
        self.segments[0].get_traces = _BlockReader(Path(file_path).absolute(), blocks, self.segments[0].inverted_gain)
        self.needed_bytes = max(int(positions[-1] + 2 * counts[-1]) for positions, counts, _ in blocks)

        _, counts, timestamps = blocks[0]
        times_s = timestamps / header["ADFrequency"]
        self.shift_times(float(times_s[0]))
        self.paused_s = float(times_s[-1] - times_s[0] - counts[:-1].sum() / self.sampling_frequency)

        gains = self.get_property("gain_to_physical_unit")
        if header["Version"] >= 103 and header["BitsPerSlowSample"]:  # Neo takes the bits of the spike waveforms
            gains = gains * 2.0 ** (int(header["BitsPerSpikeSample"]) - int(header["BitsPerSlowSample"]))
        set_scale(self, "mV", gains)

    @classmethod
    def map_to_neo_kwargs(cls, file_path: str) -> dict[str, Any]:
        return {"filename": str(file_path), "progress_bar": Path(file_path).stat().st_size > _SLOW_TO_PARSE_BYTES}

    def warn_of_pauses(self) -> None:
        """Say so if the timestamps run ahead of the samples by more than their rounding explains."""
        if self.paused_s > max(1e-3, 2 / self.sampling_frequency):
            warnings.warn(
                f"This Plexon recording was paused for {self.paused_s:.4g} s in all. Its samples are joined without "
                "the pauses, so later times are earlier than on Plexon's clock.",
                stacklevel=6,
            )


class _BlockReader:
    def __init__(self, path: Path, blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]], is_inverted: bool) -> None:
        self.path, self.is_inverted = path, is_inverted
        # Every header has an even size, so the whole file can be indexed as 16-bit words.
        self.first_words = [positions // 2 for positions, _, _ in blocks]
        self.borders = [np.r_[0, np.cumsum(counts)] for _, counts, _ in blocks]

    def __call__(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        start, stop, _ = slice(start_frame, end_frame).indices(int(self.borders[0][-1]))
        channels = np.arange(len(self.borders))[slice(None) if channel_indices is None else channel_indices]
        samples = np.arange(start, stop)
        traces = np.empty((len(channels), len(samples)), np.int16)
        # Mapped anew for each chunk, so that the pages of earlier chunks do not stay in this process's memory.
        words = np.asarray(np.memmap(self.path, "<i2", "r", shape=self.path.stat().st_size // 2))
        for trace, channel in zip(traces, channels if len(samples) else (), strict=False):
            borders = self.borders[channel]
            first, last = np.searchsorted(borders, [start, stop - 1], side="right") - 1
            counts = np.diff(borders[first : last + 2].clip(start, stop))
            shifts = self.first_words[channel][first : last + 1] - borders[first : last + 1]
            indices = samples + np.repeat(shifts, counts)
            # What a truncated file lacks is read as zeros, for those who accept such a file.
            trace[:] = np.where(indices < len(words), words.take(indices, mode="clip"), 0)
        return np.ascontiguousarray(-traces.T if self.is_inverted else traces.T)
