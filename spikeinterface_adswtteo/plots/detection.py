"""A picture of what a detector sees, for tuning its parameters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording
from spikeinterface.core.node_pipeline import run_node_pipeline

from .._core.checks import check_integer, check_number
from .._core.wording import count, list_ids
from .._signal.amplitudes import amplitude_scale
from .._signal.sampling import Chunk, check_recording, read_with_margin
from ..detection.base_node import Statistic, StreamingDetector
from ..detection.methods import make_detector
from .html import unit_name
from .style import INK, ORANGE, RED, TEAL, new_figure

_DEFAULT_SECONDS = 0.1
_SEARCHED_SECONDS = 3.0
_MAX_LAG_SECONDS = 0.0005  # One spike's troughs on two channels are at most this far apart.
_MAX_SAMPLES = 2_000_000
_CHUNK_SIZE = 30_000


def plot_detection(
    recording: BaseRecording,
    *,
    method: str = "adswtteo_matched",
    method_kwargs: dict[str, Any] | None = None,
    channel_id: Any = None,
    segment_index: int = 0,
    time_range: tuple[float, float] | None = None,
) -> Figure:
    """Draw one channel's trace and spikes, over the energy or the score that the detector judged them by.

    Parameters
    ----------
    recording : BaseRecording
        The recording, which is band-passed first if it is wide-band.
    method : {"adswtteo_matched", "adswtteo"}, default: "adswtteo_matched"
        The detector.
    method_kwargs : dict, optional
        The detector's parameters. The spikes drawn are those that ``detect_peaks`` finds with them.
    channel_id : str or int, optional
        The channel to draw. By default it is the one with the most spikes.
    segment_index : int, default: 0
        The segment to draw.
    time_range : (float, float), optional
        The start and the stop in seconds, in the recording's times. By default it is the 100 ms with the most spikes
        in the first 3 s.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with the trace above and the energy or the score below.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[1.0], seed=0)
    >>> figure = plot_detection(recording, method_kwargs={"detect_threshold": 5}, time_range=(0.2, 0.3))
    >>> len(figure.axes)
    2
    """
    check_recording(recording)
    check_integer("segment_index", segment_index, at_least=0, at_most=recording.get_num_segments() - 1)
    channel = None if channel_id is None else _channel_index(recording, channel_id)
    _sample_range(recording, segment_index, time_range)  # This refuses a wrong range before any traces are read.
    return draw_detection(make_detector(recording, method, method_kwargs), channel, segment_index, time_range)


def draw_detection(
    detector: StreamingDetector, channel: int | None = None, segment_index: int = 0, time_range: Any = None
) -> Figure:
    """Draw the figure of `plot_detection` for an existing detector."""
    recording = detector.recording
    start, stop = _sample_range(recording, segment_index, time_range)
    chunks = [(segment_index, first, min(first + _CHUNK_SIZE, stop)) for first in range(start, stop, _CHUNK_SIZE)]
    with detector.returning_findings():
        peaks, *_ = run_node_pipeline(recording, [detector], {"n_jobs": 1, "progress_bar": False}, slices=chunks)
    if channel is None:
        channel = int(np.bincount(peaks["channel_index"], minlength=1).argmax())
    samples = peaks["sample_index"][peaks["channel_index"] == channel]
    if time_range is None:
        start, stop = _busiest_range(samples, stop, max(round(_DEFAULT_SECONDS * recording.sampling_frequency), 2))
    peaks = peaks[(start <= peaks["sample_index"]) & (peaks["sample_index"] < stop)]
    is_own = peaks["channel_index"] == channel
    is_near = np.isin(peaks["channel_index"], _channels_in_reach(detector, channel))
    spikes, neighbours_spikes = (peaks["sample_index"][mask] - start for mask in (is_own, is_near & ~is_own))

    statistic = detector.explain(segment_index, start, stop, channel)
    times = recording.sample_index_to_time(np.arange(start, stop), segment_index=segment_index)
    figure, (above, below) = new_figure("", (11, 5.5), 2, 1, sharex=True)
    trace, gain = _draw_trace(above, detector, Chunk(segment_index, start, stop), channel, times, statistic)
    above.plot(times[spikes], trace[spikes], "o", color=RED, markersize=5, label="spikes")
    # Without these, a trough that was given to a neighbour looks like a miss.
    levels, reach = gain * np.array(statistic.amplitude_levels), round(_MAX_LAG_SECONDS * recording.sampling_frequency)
    if len(seen := np.setdiff1d(_own_troughs(trace, neighbours_spikes, levels, reach), spikes)):
        above.plot(times[seen], trace[seen], "o", color=RED, fillstyle="none", label="on a neighbour")
    _draw_statistic(below, times, statistic, spikes)
    title = f"{detector.name} on channel {recording.channel_ids[channel]}: {count(len(spikes), 'spike')}"
    above.set_title(title, loc="left", parse_math=False)
    below.set_xlabel("time (s)")
    below.ticklabel_format(axis="x", useOffset=False)
    for axes in (above, below):
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    return figure


def _channels_in_reach(detector: StreamingDetector, channel: int) -> list[int]:
    """Return the neighbours and their neighbours, since the peak that suppresses a spike may itself be suppressed."""
    if (neighbours := detector.neighbours) is None:
        return []
    return [further for near in neighbours.of(channel) for further in neighbours.of(near)]


def _own_troughs(trace: np.ndarray, samples: np.ndarray, levels: np.ndarray, reach: int) -> np.ndarray:
    """Move each sample to the trace's extreme nearby, and keep those beyond one of the levels."""
    heights = np.nan_to_num(np.max(trace / levels[:, None], axis=0, initial=0.0))
    nearby = np.clip(samples[:, None] + np.arange(-reach, reach + 1), 0, len(trace) - 1)
    extremes = nearby[np.arange(len(samples)), heights[nearby].argmax(axis=1)]
    return extremes[heights[extremes] > 1]


def _channel_index(recording: BaseRecording, channel_id: Any) -> int:
    names = [str(one_id) for one_id in recording.channel_ids]
    if str(channel_id) not in names:
        raise ValueError(f"channel_id {channel_id!r} is not in the recording, which has {list_ids(names)}.")
    return names.index(str(channel_id))


def _sample_range(recording: BaseRecording, segment_index: int, time_range: Any) -> tuple[int, int]:
    num_samples = int(recording.get_num_samples(segment_index))
    if num_samples == 0:
        raise ValueError(f"Segment {segment_index} has no samples to draw. Choose another segment_index.")
    if time_range is None:
        return 0, min(num_samples, round(_SEARCHED_SECONDS * recording.sampling_frequency))
    if np.shape(time_range) != (2,):
        raise ValueError(f"time_range must be (start, stop) in seconds, got {time_range!r}.")
    first_s, last_s = recording.get_start_time(segment_index), recording.get_end_time(segment_index)
    start_s, stop_s = (check_number("time_range", time_s) for time_s in time_range)
    start, last = (
        int(recording.time_to_sample_index(min(max(time_s, first_s), last_s), segment_index=segment_index))
        for time_s in (start_s, stop_s)
    )
    if last <= start:
        raise ValueError(
            f"time_range={time_range} holds no samples. The segment runs from {first_s:g} s to {last_s:g} s."
        )
    if last - start > _MAX_SAMPLES:
        limit_s = _MAX_SAMPLES / recording.sampling_frequency
        raise ValueError(f"time_range={time_range} is too long to draw. Choose at most {limit_s:.0f} s.")
    return start, min(last + 1, num_samples)


def _busiest_range(samples: np.ndarray, stop: int, size: int) -> tuple[int, int]:
    start = 0
    if len(samples):
        ends = np.searchsorted(samples, samples + 0.9 * size)
        first = int(np.argmax(ends - np.arange(len(samples))))
        start = int(samples[first] + samples[ends[first] - 1] - size) // 2
    start = max(min(start, stop - size), 0)
    return start, min(start + size, stop)


def _draw_trace(
    axes: Axes, detector: StreamingDetector, chunk: Chunk, channel: int, times: np.ndarray, statistic: Statistic
) -> tuple[np.ndarray, float]:
    gains, _, units = amplitude_scale(detector.recording)
    gain, unit = float(gains[channel]), str(units[channel])
    raw, _ = read_with_margin(detector.recording, chunk, 0, [channel])
    trace = (raw[:, 0].astype(float) - detector.baseline.offsets[channel]) * gain
    axes.plot(times, trace, color=INK, linewidth=0.7)
    for number, level in enumerate(statistic.amplitude_levels):
        label = None if number else statistic.amplitude_name
        axes.axhline(level * gain, color=ORANGE, linewidth=1.2, linestyle="--", label=label)
    axes.set_ylabel(f"trace ({unit_name(unit)})", parse_math=False)
    return trace, gain


def _draw_statistic(axes: Axes, times: np.ndarray, statistic: Statistic, spikes: np.ndarray) -> None:
    axes.plot(times, statistic.values, color=TEAL, linewidth=0.8)
    axes.plot(times, statistic.thresholds, color=ORANGE, drawstyle="steps-mid", label=statistic.threshold_name)
    axes.plot(times[spikes], statistic.values[spikes], "o", color=RED, markersize=5)
    if statistic.spans_decades and np.any(statistic.values > 0):
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-5 * statistic.values.max()))
    axes.set_ylabel(statistic.name)
