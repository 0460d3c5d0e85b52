"""Legacy Open Ephys recordings with pauses. Saved provenance names this class."""

from typing import Any

import numpy as np
from spikeinterface.extractors.neoextractors.openephys import OpenEphysLegacyRecordingExtractor

from .._compat import openephys_records

RECORD_SAMPLES = 1024  # The format fixes this length.


class GappedOpenEphysRecording(OpenEphysLegacyRecordingExtractor):
    """SpikeInterface's extractor, changed to place every record by its timestamp and to fill pauses with zeros.

    Neo 0.14 does the same when it reads a whole segment. However, it raises or misplaces the samples of a chunk that
    starts in a pause or ends just after one.
    """

    def __init__(self, folder_path: str, **kwargs: Any) -> None:
        super().__init__(folder_path, **kwargs)
        channels = np.flatnonzero(self.neo_reader.header["signal_channels"]["stream_id"] == self.stream_id)
        for index, segment in enumerate(self.segments):
            records, first_timestamp = openephys_records(self.neo_reader, index)
            segment.get_traces = _RecordReader(
                [records[int(channel)] for channel in channels], first_timestamp, segment
            )


class _RecordReader:
    def __init__(self, records: list[np.ndarray], first_timestamp: int, segment: Any) -> None:
        self.records = records
        self.record_starts = [np.asarray(channel_records["timestamp"]) - first_timestamp for channel_records in records]
        self.num_samples, self.is_inverted = segment.get_num_samples(), segment.inverted_gain

    def __call__(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        start, stop = start_frame or 0, self.num_samples if end_frame is None else end_frame
        channels = np.arange(len(self.records))[slice(None) if channel_indices is None else channel_indices]
        traces = np.zeros((max(stop - start, 0), len(channels)), np.int16)
        for column, channel in enumerate(channels):
            starts = self.record_starts[channel]
            chosen = slice(*np.searchsorted(starts, [start - RECORD_SAMPLES + 1, stop]))
            rows = starts[chosen, None] - start + np.arange(RECORD_SAMPLES)
            is_inside = (rows >= 0) & (rows < len(traces))
            traces[rows[is_inside], column] = self.records[channel]["samples"][chosen][is_inside]
        return -traces if self.is_inverted else traces
