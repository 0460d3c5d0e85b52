"""Every use of a private name of SpikeInterface or Neo, apart from the hooks that our subclasses override.

tests/test_compat.py fails when one of these names changes.
"""

import inspect
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting
from spikeinterface.core.frameslicerecording import FrameSliceRecordingSegment

# SpikeInterface's Recordings and Sortings


def arguments_of(extractor: Any) -> dict[str, Any]:
    """Return the arguments that a Recording or a Sorting records as its provenance. The dict is not a copy."""
    return extractor._kwargs


def record_arguments(extractor: Any, /, **arguments: Any) -> None:
    """Set the arguments with which a worker process, or ``spikeinterface.load``, recreates ``extractor``."""
    extractor._kwargs = arguments


def record_locals(extractor: Any, variables: dict[str, Any]) -> None:
    """Record the constructor's arguments, with the values that they now have among its local ``variables``."""
    extractor._kwargs = {name: variables[name] for name in inspect.signature(type(extractor)).parameters}


def forbid_json(extractor: Any) -> None:
    """Keep SpikeInterface from writing the arguments of ``extractor`` as JSON."""
    extractor._serializability["json"] = False


def allow_pickle(sorting: BaseSorting) -> None:
    """Let SpikeInterface write the spikes of an in-memory ``sorting`` into a pickled provenance file."""
    sorting._serializability["pickle"] = True


def registered_recording(sorting: BaseSorting) -> BaseRecording | None:
    """Return the Recording that was passed to ``sorting.register_recording``, or None."""
    return sorting._recording


def cache_spike_vector(sorting: BaseSorting, spikes: np.ndarray) -> None:
    """Make ``sorting.to_spike_vector()`` return ``spikes`` without computing them."""
    # The names of the cache's attributes differ between SpikeInterface's versions, so they are copied from one of its
    # objects.
    holder = NumpySorting(spikes, sorting.sampling_frequency, sorting.unit_ids)
    vars(sorting).update({name: value for name, value in vars(holder).items() if name.startswith("_cached")})


def stated_t_start(sorting_segment: Any) -> float | None:
    """Return the segment's start time in seconds, or None if it was never set."""
    return None if sorting_segment._t_start is None else float(sorting_segment._t_start)


def time_shift_s(sorting_segment: Any) -> float:
    """Return how far ``shift_times`` has moved a segment that has a start time."""
    return float(sorting_segment._t_start - sorting_segment._native_t_start)


def trace_to_source(segment: Any) -> tuple[Any, int, np.ndarray]:
    """Follow a Recording's segment back through slices and through the preprocessing steps that keep its samples.

    Return the segment at which that chain ends, the sample of it at which ``segment`` starts, and the samples of it at
    which concatenated recordings were joined.
    """
    offset = 0
    while True:
        parent = getattr(segment, "parent_recording_segment", getattr(segment, "_parent_recording_segment", None))
        if isinstance(segment, FrameSliceRecordingSegment):
            offset += segment.start_frame
        elif parent is None or parent.get_num_samples() != segment.get_num_samples():
            return segment, offset, np.array(getattr(segment, "cumsum_length", [])[1:-1], dtype=np.int64)
        segment = parent


def job_kwargs_of_detect_peaks() -> dict[str, Any] | None:
    """The ``job_kwargs`` of the ``detect_peaks`` call that is constructing a node, which it does not pass on."""
    frame = inspect.currentframe()
    for _ in range(4):  # This reaches past the node's own constructor, and that of a subclass.
        if frame is None:
            break
        if frame.f_code.co_name == "detect_peaks" and frame.f_globals["__name__"].startswith("spikeinterface."):
            return frame.f_locals.get("job_kwargs")
        frame = frame.f_back
    return None


def clustering_defaults(method_class: Any) -> dict[str, Any]:
    """Return the parameters of one of SpikeInterface's clustering methods."""
    return method_class._default_params


# SpikeInterface's extractors that read through Neo


def parse_header(extractor_class: Any, arguments: dict[str, Any]) -> Any:
    """Return the Neo reader that ``extractor_class(**arguments)`` would use, before any stream is chosen."""
    # Only an extractor's constructor knows how to call Neo. It parses the header before it fails to find the stream.
    unfinished = extractor_class.__new__(extractor_class)
    try:
        unfinished.__init__(stream_id="no such stream", **arguments)
    except Exception:
        if not hasattr(unfinished, "neo_reader"):
            raise
    return unfinished.neo_reader


def open_parsed(extractor_class: Any, neo_reader: Any, arguments: dict[str, Any]) -> Any:
    """Return ``extractor_class(**arguments)`` without parsing the header again, which takes minutes for Plexon."""
    recording = extractor_class.__new__(extractor_class)
    recording.neo_reader = neo_reader
    recording.__init__(**arguments)
    return recording


# Neo's readers


def has_openephys_gaps(neo_reader: Any) -> bool:
    """Return whether a reader of legacy Open Ephys files found a pause inside a segment."""
    return bool(neo_reader._gap_mode)


def openephys_records(neo_reader: Any, segment_index: int) -> tuple[dict[int, np.ndarray], int]:
    """Return the mapped records of a legacy Open Ephys segment by channel index, and its first timestamp."""
    return neo_reader._sigs_memmap[segment_index], int(neo_reader._sig_timestamp0[segment_index])


def plexon_signal_blocks(neo_reader: Any, channel_id: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the byte offset, the number of samples and the timestamp of each data block of a ``.plx`` channel."""
    blocks = neo_reader._data_blocks[5][channel_id]  # Type 5 is continuous data.
    return blocks["pos"], blocks["size"] // 2, blocks["timestamp"]


def alphaomega_amplifier(neo_reader: Any, stream_id: str, channel_id: int) -> tuple[float, float]:
    """Return the step of an AlphaOmega channel's converter in microvolts, and the amplification before it."""
    streams = (segment["streams"].get(stream_id, {}) for segment in neo_reader._segments)
    channel = next(stream[channel_id] for stream in streams if channel_id in stream)
    return channel["bit_resolution"], channel["gain"]


def neuralynx_records(neo_reader: Any, segment_index: int, channel: Any) -> np.ndarray:
    """Return the mapped records of one of Neo's ``signal_channels``. Each has a ``timestamp`` and ``nb_valid``."""
    return neo_reader._sigs_memmaps[segment_index][channel["name"], channel["id"]]


def neuroexplorer_fragments(neo_reader: Any, channel_id: int) -> np.ndarray:
    """Return an array of two rows: the timestamp and the first sample of each fragment of a ``.nex`` trace."""
    header = neo_reader._entity_headers[channel_id]
    start = int(header["offset"])
    return neo_reader._memmap[start : start + 8 * int(header["n"])].view("int32").reshape(2, -1)
