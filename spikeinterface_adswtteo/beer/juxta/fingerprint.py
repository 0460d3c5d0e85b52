"""Recognising the juxtacellular channel in another recording by its noise, whatever its id, gain or filter.

If that channel stays in the recording, BEER is perfect on it. An id alone cannot prove that a channel is the same.
"""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..._signal.sampling import Chunk, read_chunk, segment_lengths

_NUM_SAMPLES, _MARGIN = 2048, 128
_BAND_HZ = (1000.0, 3000.0)  # Every band-pass filter for spikes preserves this band.
_MIN_AGREEMENT = 0.75  # The mean product of the signs. It corresponds to a correlation of 0.92.


def take_fingerprint(trace: BaseRecording) -> str | None:
    """Return the signs of a short stretch of one channel, as hexadecimal text."""
    signs = _read_signs(trace)
    return None if signs is None else np.packbits(signs[:, 0] > 0).tobytes().hex()


def id_among_several(trace: BaseRecording) -> str | None:
    """Return the channel's id if it was picked from several. Unlike the noise, the id survives a reference or a cut."""
    source = trace
    while source is not None and source.get_num_channels() == 1:
        source = source.get_parent()
    return None if source is None else str(trace.channel_ids[0])


def find_juxta_channels(recording: BaseRecording, detection: dict[str, Any]) -> np.ndarray:
    """Return a mask of the channels that hold the trace in which ``detection`` was made."""
    signs = _read_signs(recording) if detection.get("fingerprint") else None
    if signs is None:
        return np.zeros(recording.get_num_channels(), dtype=bool)
    known = 2.0 * np.unpackbits(np.frombuffer(bytes.fromhex(detection["fingerprint"]), np.uint8)) - 1
    return np.abs(known @ signs) > _MIN_AGREEMENT * _NUM_SAMPLES


def _read_signs(recording: BaseRecording) -> np.ndarray | None:
    """Return the signs (samples, channels). With signs, spikes that channels share cannot outweigh the noise."""
    from scipy.signal import butter, sosfiltfilt

    lengths, rate, size = segment_lengths(recording), recording.sampling_frequency, _NUM_SAMPLES + 2 * _MARGIN
    if max(lengths) < size:
        return None
    start = (max(lengths) - size) // 2
    traces = read_chunk(recording, Chunk(int(np.argmax(lengths)), start, start + size)).astype(np.float64)
    sos = butter(2, np.minimum(_BAND_HZ, [0.2 * rate, 0.4 * rate]), "bandpass", fs=rate, output="sos")
    return np.sign(sosfiltfilt(sos, np.nan_to_num(traces - traces[0]), axis=0))[_MARGIN:-_MARGIN]
