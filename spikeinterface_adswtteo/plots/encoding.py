"""Plotting a signal together with its spikes and their reconstruction."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.wording import list_ids
from .._signal.amplitudes import amplitude_scale
from .._sortings import as_sorting
from ..encoding import stored
from ..encoding.counts import length_of
from ..encoding.decoding import decode
from ..encoding.export import check_segment_index, sample_range
from ..encoding.rates import FiringRatesRecording
from ..encoding.source import is_trials, recording_of_trials

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_UNITS, _MAX_UNITS = 3, 16
_MIN_SAMPLES, _DEFAULT_SAMPLES, _MAX_SAMPLES = 100, 800, 1_000_000
_MAX_TICKS = 20_000
_SIGNAL_COLOR, _DECODED_COLOR, _SPIKE_COLOR, _SOURCE_SPIKE_COLOR = "#9aa3b2", "#d1495b", "#00798c", "#3b4252"


def plot_encoding(
    source: BaseRecording | BaseSorting | ArrayLike,
    encoded: BaseSorting,
    *,
    unit_ids: Sequence[Any] | None = None,
    segment_index: int = 0,
    time_range: tuple[float, float] | None = None,
    smoothing_ms: float | None = None,
) -> "Figure":
    """Draw a signal and its reconstruction over the spikes that encode it, for a few units.

    Parameters
    ----------
    source : BaseRecording, BaseSorting, or array of shape (trials, samples, channels)
        What was encoded. A Sorting is drawn as its firing rates, with its own spikes above the encoded ones.
    encoded : BaseSorting
        The result of `bsa_encode` or `poisson_encode`.
    unit_ids : list or None, default: None
        Up to 16 units to draw. None draws the first three that have spikes.
    segment_index : int, default: 0
        The segment or trial to draw.
    time_range : (float, float) or None, default: None
        The start and stop in seconds, including the segment's start time. None draws a stretch in the middle that is
        short enough to show each spike.
    smoothing_ms : float or None, default: None
        For Poisson spikes, the standard deviation of the Gaussian that estimates their rate. None uses the width that
        the encoder chose.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Two axes for each unit: the signal with its reconstruction, and the spikes.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> recording = si.NumpyRecording(np.sin(np.arange(2000) / 30)[:, None], 1000.0)
    >>> figure = sa.plot_encoding(recording, sa.poisson_encode(recording, max_rate_hz=500, seed=0))
    >>> len(figure.axes)
    2
    """
    import matplotlib.pyplot as plt

    source, encoded = as_sorting(source), as_sorting(encoded)
    decoded = decode(encoded, smoothing_ms=smoothing_ms)
    if is_trials(source):
        source = recording_of_trials(source, decoded.sampling_frequency, decoded.encoding.get("time_axis", 1))
        # The ids are the positions in the array, unless `encode_like` has passed on the ids of a Recording.
        has_other_ids = not set(encoded.unit_ids.tolist()) <= set(source.channel_ids.tolist())
        if has_other_ids and source.get_num_channels() == encoded.get_num_units():
            source = source.rename_channels(encoded.unit_ids)
    segment_index = check_segment_index(encoded, segment_index)
    ids = _choose_units(encoded, unit_ids)
    signal = _signal_of(source, decoded, ids)
    start, stop = _signal_sample_range(encoded, decoded, segment_index, time_range)
    t_start, frequency = decoded.get_start_time(segment_index), decoded.sampling_frequency
    times = t_start + np.arange(start, stop) / frequency
    is_sorting, scale = isinstance(source, BaseSorting), amplitude_scale(signal)

    lines = {"signal": (signal, _SIGNAL_COLOR, 3), "decoded": (decoded, _DECODED_COLOR, 1)}
    rows = {"encoded" if is_sorting else "spikes": (encoded, _SPIKE_COLOR)}
    if is_sorting:
        rows["source"] = (source, _SOURCE_SPIKE_COLOR)

    size, heights = (11, 1 + 2.1 * len(ids)), [4, 0.75 * len(rows)] * len(ids)
    figure, axes = plt.subplots(2 * len(ids), sharex=True, figsize=size, height_ratios=heights, layout="constrained")
    for unit_id, above, below in zip(ids, axes[::2], axes[1::2], strict=True):
        gain, offset, unit = (values[signal.id_to_index(unit_id)] for values in scale)
        for label, (recording, color, width) in lines.items():
            trace = recording.get_traces(segment_index, start, stop, channel_ids=[unit_id])[:, 0]
            above.plot(times, trace * gain + offset, color=color, linewidth=width, label=label)
        name = f"signal ({'µV' if unit == 'uV' else unit})" if unit else "signal"
        above.set_ylabel("rate (Hz)" if is_sorting else name, parse_math=False)
        above.set_title(_title(encoded, decoded.encoding, unit_id), loc="left", fontsize="medium", parse_math=False)
        above.spines[["top", "right", "bottom"]].set_visible(False)
        above.tick_params(bottom=False)
        for row, (sorting, color) in enumerate(rows.values()):
            first, last = (math.ceil(round(edge * sorting.sampling_frequency / frequency, 6)) for edge in (start, stop))
            samples = sorting.get_unit_spike_train(unit_id, segment_index, first, last)
            _draw_spikes(below, t_start + samples / sorting.sampling_frequency, row, color)
        below.set_yticks(range(len(rows)), rows)
        below.set_ylim(-0.55, len(rows) - 0.5)
        below.tick_params(left=False)
        below.spines[["top", "right", "left"]].set_visible(False)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    axes[-1].set(xlabel="time (s)", xlim=(times[0], t_start + stop / frequency))
    axes[-1].ticklabel_format(axis="x", useOffset=False)
    figure.align_ylabels(axes[::2])
    return figure


def _choose_units(encoded: BaseSorting, unit_ids: Any) -> list[Any]:
    if unit_ids is None:
        is_silent = encoded.count_num_spikes_per_unit(outputs="array") == 0
        unit_ids = encoded.unit_ids[np.argsort(is_silent, kind="stable")[:_DEFAULT_UNITS]]
    names = [str(unit_id) for unit_id in np.atleast_1d(unit_ids)]
    if not 1 <= len(names) <= _MAX_UNITS:
        raise ValueError(f"unit_ids must name 1 to {_MAX_UNITS} units, got {len(names)}.")
    known = {str(unit_id): unit_id for unit_id in encoded.unit_ids}
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"unit_ids names {list_ids(unknown)}, but the encoded Sorting has the ids {list_ids(known)}.")
    return [known[name] for name in names]


def _signal_of(source: BaseRecording | BaseSorting, decoded: BaseRecording, ids: list[Any]) -> BaseRecording:
    """Return the signal that was encoded, and refuse a source that cannot be it."""
    encoding, segments = decoded.encoding, range(decoded.get_num_segments())
    is_sorting = isinstance(source, BaseSorting)
    if not isinstance(source, BaseSorting if encoding["source"] == "sorting" else BaseRecording):
        raise ValueError(
            f"source must be the {encoding['source'].title()} that was encoded, got {type(source).__name__}."
        )
    if source.get_num_segments() != len(segments):
        raise ValueError(f"source has {source.get_num_segments()} segments, but {len(segments)} were encoded.")
    signal = source
    if is_sorting:
        ratio = source.sampling_frequency / (decoded.sampling_frequency * encoding["samples_per_step"])
        num_samples = [round(length * ratio) for length in encoding["num_samples"]]
        signal = FiringRatesRecording(
            source, **encoding["firing_rates"], num_samples=num_samples, t_starts=encoding["t_starts"]
        )
    if not math.isclose(signal.sampling_frequency, decoded.sampling_frequency, rel_tol=1e-6):
        raise ValueError(
            f"source is sampled at {signal.sampling_frequency:g} Hz, and what was encoded at "
            f"{decoded.sampling_frequency:g} Hz. Pass what the encoder was given, after any resampling."
        )
    if not is_sorting and any(source.get_num_samples(index) != decoded.get_num_samples(index) for index in segments):
        raise ValueError("source is not as long as what was encoded. If one was sliced, slice the other likewise.")
    if missing := [unit_id for unit_id in ids if unit_id not in signal.channel_ids.tolist()]:
        raise ValueError(f"source has no id {list_ids(missing)}, so it is not what was encoded.")
    return signal


def _signal_sample_range(
    encoded: BaseSorting, decoded: BaseRecording, segment_index: int, time_range: Any
) -> tuple[int, int]:
    encoding, length = decoded.encoding, decoded.get_num_samples(segment_index)
    if not length_of(encoded, segment_index):
        raise ValueError(f"Segment {segment_index} has no samples to draw. Choose another segment_index.")
    if time_range is None:
        # A smoothed rate needs a stretch that is long compared with the smoothing.
        sigma_samples = encoding["parameters"].get("smoothing_ms", 0) * decoded.sampling_frequency / 1000
        usual = _DEFAULT_SAMPLES / (encoding["samples_per_step"] if encoding.get("is_resampled") else 1)
        size = int(min(max(usual, _MIN_SAMPLES, 30 * sigma_samples), length, _MAX_SAMPLES))
        return (length - size) // 2, (length + size) // 2
    first, last = (sample / encoding["samples_per_step"] for sample in sample_range(encoded, segment_index, time_range))
    if last - first > _MAX_SAMPLES:
        limit_s = _MAX_SAMPLES / decoded.sampling_frequency
        raise ValueError(f"time_range={time_range} is too long to draw. Choose at most {limit_s:.0f} s.")
    return math.floor(first), min(math.ceil(last), length)


def _draw_spikes(axes: "Axes", times: np.ndarray, row: int, color: str) -> None:
    # Overlapping ticks are drawn faintly, so that their density shows. If there are too many, every n-th is drawn.
    times = times[:: len(times) // _MAX_TICKS + 1]
    alpha = float(np.clip(600 / max(len(times), 1), 0.03, 1))
    axes.vlines(times, row - 0.38, row + 0.38, color=color, linewidth=0.7, alpha=alpha, snap=False)


def _title(encoded: BaseSorting, encoding: dict[str, Any], unit_id: Any) -> str:
    name = f"{'unit' if encoding['source'] == 'sorting' else 'channel'} {unit_id}"
    if (names := encoded.get_property(stored.NAME, [unit_id])) is not None and names[0] != str(unit_id):
        name += f" ({names[0]})"
    if encoding["method"] == "poisson":
        return f"{name}: Poisson, decoded with {encoding['parameters']['smoothing_ms']:.3g} ms smoothing"
    snr_db = encoded.get_property(stored.SNR, [unit_id])
    snr = "" if snr_db is None or np.isnan(snr_db[0]) else f", SNR {snr_db[0]:.1f} dB"
    return f"{name}: {stored.describe_encoder(encoded)}{snr}"
