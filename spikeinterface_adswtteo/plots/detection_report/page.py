"""The report of a detection run, as one HTML file."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd

from ..._core.outputs import PathLike, atomic_file
from ..._core.wording import count, describe_recording
from ..._signal.amplitudes import amplitude_scale
from ...detection.review.tables import channel_columns, common_scale
from ...detection.review.waveforms import MS_AFTER, MS_BEFORE, sample_waveforms
from ...detection.run import Detection
from ..html import Picture, Table, as_picture, as_table, render_page
from ..matched import draw_scores
from .by_channel import draw_amplitudes, draw_by_channel
from .findings import advise, describe_results, learned_filter
from .over_time import draw_over_time
from .style import short_labels, three_digits, unit_name, wide_axes
from .tiles import HEIGHT, make_tiles

_LISTED_STRETCHES = 10


def write_detection_report(
    detection: Detection, path: PathLike, *, title: str = "Spike detection", overwrite: bool = False
) -> pd.DataFrame:
    """Write an HTML report with which to check a detection run.

    The report shows the spikes and the noise over time, the stretches that were left out, each channel's firing rate,
    amplitude, noise and waveforms, the threshold, and every warning. It is one file of at most a few MB, and only a
    small sample of the traces is read for it.

    Parameters
    ----------
    detection : Detection
        The result of `run_detection`.
    path : str or Path
        The file to write.
    title : str, default: "Spike detection"
        The page's heading.
    overwrite : bool, default: False
        Whether to replace an existing file.

    Returns
    -------
    pandas.DataFrame
        A row for each channel, with its spike count, firing rate, median amplitude, noise level and time left out.
        The command writes the same table as ``channels.csv``.

    Examples
    --------
    >>> from tempfile import mkdtemp
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> from spikeinterface_adswtteo import run_detection
    >>> recording, _ = generate_ground_truth_recording(durations=[1.0], num_channels=4, seed=0)
    >>> detection = run_detection(recording, job_kwargs={"progress_bar": False})
    >>> len(write_detection_report(detection, f"{mkdtemp()}/report.html"))
    4
    """
    if not isinstance(detection, Detection):
        raise TypeError(f"detection must come from run_detection, got {type(detection).__name__}.")
    with atomic_file(path, overwrite=overwrite) as partial:
        channels = channel_columns(detection)
        facts = {"recording": describe_recording(detection.recording), **describe_results(detection, channels)}
        notes = [*detection.warnings, *advise(detection, channels["noise_level"])]
        partial.write_text(render_report(detection, channels, title=title, facts=facts, notes=notes), encoding="utf-8")
    return pd.DataFrame(channels)


def render_report(
    detection: Detection,
    channels: dict[str, np.ndarray],
    *,
    title: str,
    facts: Mapping[str, str],
    notes: Sequence[str],
) -> str:
    """Return the page. ``channels`` comes from `channel_columns`, and ``facts`` and ``notes`` go at its top."""
    recording = detection.recording
    gains, _, units = amplitude_scale(recording)
    names = [str(one_id) for one_id in recording.channel_ids]
    if "channel_name" in channels:
        pairs = zip(names, map(str, channels["channel_name"]), strict=True)
        names = [one_id if name in (one_id, "") else f"{one_id} ({name})" for one_id, name in pairs]
    shown = pd.DataFrame(channels, index=names).assign(
        label=short_labels(recording), unit=[unit_name(str(unit)) for unit in units]
    )
    shown[["median_amplitude", "noise_level"]] = shown[["median_amplitude", "noise_level"]].mul(np.abs(gains), axis=0)

    waveforms = sample_waveforms(recording, detection.peaks)
    offsets = np.zeros(len(names)) if detection.detector is None else detection.detector.baseline.offsets
    return render_page(
        "detection.html",
        title=title,
        facts={"found": f"{count(len(detection.peaks), 'spike')} with {detection.method}", **facts},
        notes=dict.fromkeys(notes),
        pictures=_draw(detection, channels),
        left_out=_list_left_out(detection, names),
        num_left_out=len(detection.left_out),
        tiles=list(zip(shown.itertuples(), make_tiles(waveforms, offsets, channels["noise_level"]), strict=True)),
        tile_size=(waveforms[0].shape[1] - 1, HEIGHT),
        tile_ms=(MS_BEFORE, MS_AFTER),
        three_digits=three_digits,
        channels=as_table("channel", shown, _CHANNEL_COLUMNS),
        parameters={name: _shorten(value) for name, value in detection.parameters.items()},
    )


_CHANNEL_COLUMNS = (
    ("spikes", "num_spikes", "{:,}".format),
    ("spikes/s", "rate_hz", three_digits),
    ("median amplitude", "median_amplitude", three_digits),
    ("noise", "noise_level", three_digits),
    ("unit", "unit", str),
    ("SNR", "snr", "{:.1f}".format),
    ("left out (s)", "left_out_s", three_digits),
)


def _draw(detection: Detection, channels: dict[str, np.ndarray]) -> dict[str, Picture]:
    recording, scale, pictures = detection.recording, common_scale(detection.recording), {}
    detector, matched_filter = detection.detector, learned_filter(detection)
    # Channel names must not be parsed as formulas. If the font lacks a letter, the page's tables still show it.
    with mpl.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if recording.get_total_samples():
            pictures["over_time"] = as_picture(draw_over_time(detection, scale), "Spikes and noise over time")
        if recording.get_num_channels() > 1:
            statistics = {
                "spikes/s": channels["rate_hz"],
                f"median amplitude ({unit_name(scale.unit)})": channels["median_amplitude"] * scale.gains,
                f"noise ({unit_name(scale.unit)})": channels["noise_level"] * scale.gains,
            }
            pictures["by_channel"] = as_picture(draw_by_channel(recording, statistics), "Rate, amplitude and noise")
        if len(detection.peaks):
            threshold = detector.detect_threshold if detector and not matched_filter else None
            amplitudes = draw_amplitudes(detection.peaks, channels["noise_level"], threshold)
            pictures["amplitudes"] = as_picture(amplitudes, "Histogram of the amplitudes")
    if matched_filter:
        with mpl.rc_context({"font.size": 9}):
            figure, axes = wide_axes()
            draw_scores(axes, matched_filter)
            pictures["scores"] = as_picture(figure, "Histogram of the filter's scores, with the threshold")
    return pictures


def _list_left_out(detection: Detection, names: list[str]) -> Table:
    left_out, rate = detection.left_out, detection.recording.sampling_frequency
    longest = left_out[np.sort(np.argsort(left_out["start"] - left_out["stop"], kind="stable")[:_LISTED_STRETCHES])]
    rows = [
        (
            "all" if one["channel_index"] < 0 else names[one["channel_index"]],
            [str(one["segment_index"]), f"{one['start'] / rate:,.3f}", f"{one['stop'] / rate:,.3f}"],
        )
        for one in longest
    ]
    return Table(["channel", "segment", "start (s)", "end (s)"], rows)


def _shorten(value: Any) -> str:
    """Shorten a parameter's value, which may be an array with a number for every channel."""
    text = " ".join(str(value).split())
    return text if len(text) <= 200 else f"{text[:200]}…"
