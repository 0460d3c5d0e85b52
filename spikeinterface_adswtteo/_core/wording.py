"""Numbers and recordings in words, for summaries and reports."""

from spikeinterface.core import BaseRecording


def count(number: int, noun: str, plural: str | None = None) -> str:
    """Return "1 spike" or "1,200 spikes"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def describe_recording(recording: BaseRecording) -> str:
    """Return a line such as "16 channels, 30 kHz, 61.2 s in 2 segments"."""
    num_segments = recording.get_num_segments()
    duration_s = recording.get_total_samples() / recording.sampling_frequency
    duration = f"{duration_s:.3g} s" if duration_s < 600 else f"{duration_s / 60:,.1f} min"
    segments = f" in {num_segments} segments" if num_segments > 1 else ""
    channels = count(recording.get_num_channels(), "channel")
    return f"{channels}, {recording.sampling_frequency / 1000:.4g} kHz, {duration}{segments}"
