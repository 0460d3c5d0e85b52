"""EDF recordings that threads can share. Saved provenance names this class."""

import threading
from functools import partial
from typing import Any

from spikeinterface.extractors.neoextractors.edf import EDFRecordingExtractor

_READ_LOCK = threading.Lock()


class LockedEdfRecording(EDFRecordingExtractor):
    """SpikeInterface's extractor, with a lock around every read.

    Neo opens the file for each chunk, and pyedflib refuses to open a file that is already open.
    """

    def __init__(
        self,
        file_path: str,
        stream_id: str | None = None,
        all_annotations: bool = False,
        use_names_as_ids: bool = False,
    ) -> None:
        with _READ_LOCK:
            super().__init__(file_path, stream_id, all_annotations=all_annotations, use_names_as_ids=use_names_as_ids)
        for segment in self.segments:
            segment.get_traces = partial(_locked, segment.get_traces)


def _locked(read: Any, *args: Any, **kwargs: Any) -> Any:
    with _READ_LOCK:
        return read(*args, **kwargs)
