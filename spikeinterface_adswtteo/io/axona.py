"""Axona recordings whose channels can be selected. Saved provenance names this class."""

from functools import partial
from typing import Any

from spikeinterface.extractors.neoextractors.axona import AxonaRecordingExtractor


class SelectableAxonaRecording(AxonaRecordingExtractor):
    """SpikeInterface's extractor, changed to read all channels and then select the requested ones.

    Neo 0.14 ignores a slice of channels, and it counts the tetrodes that were not recorded when it is given a list.
    """

    def __init__(self, file_path: str, all_annotations: bool = False, use_names_as_ids: bool = False) -> None:
        super().__init__(file_path, all_annotations=all_annotations, use_names_as_ids=use_names_as_ids)
        for segment in self.segments:
            segment.get_traces = partial(read_and_select, segment.get_traces)


def read_and_select(read: Any, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> Any:
    """Read all channels, for a reader that cannot select some."""
    traces = read(start_frame, end_frame, slice(None))
    return traces if channel_indices is None else traces[:, channel_indices]
