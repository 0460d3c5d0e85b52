"""The HTML report of a detection run, and the page that compares the recordings of an experiment."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .._core.outputs import PathLike, atomic_file
from .._core.wording import count, describe_recording
from .._signal.amplitudes import amplitude_scale
from ..detection.matched.summary import describe_threshold
from ..detection.review import MS_AFTER, MS_BEFORE, sample_waveforms
from ..detection.run import Detection, relative_threshold
from ..detection.tables import channel_columns
from . import detection_panels as panels
from .html import Columns, as_picture, as_table, render_page, three_digits, unit_name
from .style import INK, TEAL, add_legend, escape_label, label_axes, new_figure

_LISTED_STRETCHES = 10
_MAX_HEIGHT_INCHES = 60  # The names of 400 recordings fit into this.
_TILE_HEIGHT = 100  # A tile's paths are rounded to integer coordinates in a drawing of this height.
_MAX_TILE_POINTS = 250_000  # Each point of a spike adds about four bytes to the page. The medians are not counted.
_CHANNEL_COLUMNS: Columns = (
    ("spikes", "num_spikes", "{:,}".format),
    ("spikes/s", "rate_hz", three_digits),
    ("median amplitude", "median_amplitude", three_digits),
    ("noise", "noise_level", three_digits),
    ("unit", "unit", str),
    ("SNR", "snr", "{:.1f}".format),
    ("searched (s)", "searched_s", three_digits),
    ("left out (s)", "left_out_s", three_digits),
)
_NOISE_CHANGE_COLUMNS: Columns = (
    ("electrode", "channel_id", str),
    ("change", "noise_ratio", lambda ratio: f"{ratio - 1:+.0%}"),
    ("noise", "noise_level", three_digits),
    ("spikes counted from", "min_amplitude", three_digits),
    ("unit", "unit", unit_name),
)
_LEFT_OUT_COLUMNS: Columns = (
    ("segment", "segment_index", str),
    ("start (s)", "start_s", "{:,.3f}".format),
    ("end (s)", "stop_s", "{:,.3f}".format),
)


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
        A row for each channel, with its spike count, firing rate, median amplitude, noise level and searched time.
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
        page = render_report(detection, channels, title=title, facts=facts, notes=detection.warnings)
        partial.write_text(page, encoding="utf-8")
    return pd.DataFrame(channels)


def describe_results(detection: Detection, channels: dict[str, np.ndarray]) -> dict[str, str]:
    """Describe the threshold, the firing rates and the time left out. ``channels`` comes from `channel_columns`."""
    facts = {}
    if matched_filter := getattr(detection.detector, "matched_filter", None):
        facts["threshold"] = describe_threshold(matched_filter)
    elif relative_threshold(detection):
        facts["threshold"] = f"{relative_threshold(detection):.3g} noise levels"
    elif detection.detector is not None:
        facts["threshold"] = "a fixed amplitude"
    is_searched = channels["searched_s"] > 0
    if is_searched.any():
        rates_hz, searched_s = channels["rate_hz"][is_searched], channels["searched_s"][is_searched].mean()
        spread = f"{rates_hz.min():.1f} to {rates_hz.max():.1f}"
        facts["spikes/s"] = f"{rates_hz.mean():.1f} per channel ({spread}), in {three_digits(searched_s)} s searched"
    if len(detection.left_out):
        stretches = count(len(detection.left_out), "stretch", "stretches")
        facts["left out"] = f"{channels['left_out_s'].mean():.3g} s per channel, in {stretches}"
    return facts


def render_report(
    detection: Detection, channels: dict[str, np.ndarray], *, title: str, facts: Mapping[str, str], notes: Sequence[str]
) -> str:
    """Return the page. ``channels`` comes from `channel_columns`, and ``facts`` and ``notes`` go at its top.

    Only ``facts`` says how the threshold was chosen, because a detector cannot tell a pooled one from the user's.
    """
    recording = detection.recording
    gains, _, units = amplitude_scale(recording)
    names = [str(one_id) for one_id in recording.channel_ids]
    for index, name in enumerate(map(str, channels.get("channel_name", ()))):
        if name not in (names[index], ""):
            names[index] += f" ({name})"
    shown = pd.DataFrame(channels, index=names)
    shown = shown.assign(label=panels.short_labels(recording), unit=[unit_name(str(unit)) for unit in units])
    shown[["median_amplitude", "noise_level"]] = shown[["median_amplitude", "noise_level"]].mul(np.abs(gains), axis=0)

    stretches = pd.DataFrame(detection.left_out, index=np.array([*names, "all"])[detection.left_out["channel_index"]])
    stretches[["start_s", "stop_s"]] = stretches[["start", "stop"]] / recording.sampling_frequency
    longest = np.argsort(detection.left_out["start"] - detection.left_out["stop"], kind="stable")[:_LISTED_STRETCHES]

    waveforms = sample_waveforms(recording, detection.peaks)
    offsets = np.zeros(len(names)) if detection.detector is None else detection.detector.baseline.offsets
    return render_page(
        "detection.html",
        title=title,
        facts={"found": f"{count(len(detection.peaks), 'spike')} with {detection.method}", **facts},
        notes=dict.fromkeys(notes),
        pictures=_draw(detection, channels),
        left_out=as_table("channel", stretches.iloc[np.sort(longest)], _LEFT_OUT_COLUMNS),
        num_left_out=len(stretches),
        tiles=list(zip(shown.itertuples(), make_tiles(waveforms, offsets, channels["noise_level"]), strict=True)),
        tile_size=(waveforms[0].shape[1] - 1, _TILE_HEIGHT),
        tile_ms=(MS_BEFORE, MS_AFTER),
        channels=as_table("channel", shown, _CHANNEL_COLUMNS),
        parameters=detection.parameters,
    )


def render_overview(
    summary: pd.DataFrame, noise_changes: pd.DataFrame, draw: Callable[[], Figure], **context: Any
) -> str:
    """Return the page for the table of ``summary.csv``, with the figure that ``draw`` returns.

    ``context`` has the ``title``, ``facts`` and ``notes``, and ``links``, which gives the path of each folder's report.
    """
    import matplotlib.pyplot as plt

    with warnings.catch_warnings(action="ignore"):  # If the font lacks a letter, the table still shows it.
        drawn = draw()
        figure = as_picture(drawn, "Rates and noise")
    plt.close(drawn)
    rows = summary.astype(object).where(summary.notna(), None).to_dict("records")
    changes = as_table("recording", noise_changes.set_index("recording"), _NOISE_CHANGE_COLUMNS)
    return render_page("overview.html", rows=rows, figure=figure, noise_changes=changes, **context)


def draw_experiment(channels: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    """Draw a dot for each row of `ExperimentResult.channels`, and a line at each recording's rate and median noise."""
    rate, rate_title = "rate_hz", "Firing rate"
    if "comparable_rate_hz" in channels:
        rate, rate_title = "comparable_rate_hz", "Comparable firing rate"
    # A column of noise levels in a physical unit is used if every channel has that unit.
    noise = next((name for name in channels.filter(like="noise_level_") if channels[name].notna().all()), "noise_level")
    recordings = channels.groupby("recording", sort=False)
    names = channels["recording"].unique()
    figure, all_axes = new_figure("", (9, 1.3 + min(0.35 * len(names), _MAX_HEIGHT_INCHES)), 1, 2, sharey=True)
    columns = (
        (rate, summary.loc[names, rate], rate_title, "spikes/s"),
        (noise, recordings[noise].median(), "Noise level", unit_name(noise[len("noise_level_") :])),
    )
    for axes, (column, totals, title, unit) in zip(all_axes, columns, strict=True):
        axes.plot(channels[column], recordings.ngroup(), "o", color=TEAL, alpha=0.4, mew=0, label="channel")
        axes.plot(totals, range(len(names)), "|", color=INK, ms=16, mew=2, label="mean rate, median noise")
        axes.set_xlim(0, 1.05 * channels[column].fillna(0).max() or 1)
        label_axes(axes, title, unit, "")
    all_axes[0].set_yticks(range(len(names)), map(escape_label, names))
    all_axes[0].set_ylim(len(names) - 0.5, -0.5)
    add_legend(figure, all_axes[0])
    return figure


def _draw(detection: Detection, channels: dict[str, np.ndarray]) -> dict[str, Any]:
    recording, pictures = detection.recording, {}
    matched_filter = getattr(detection.detector, "matched_filter", None)
    # Channel names must not be parsed as formulas. If the font lacks a letter, the page's tables still show it.
    with mpl.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if recording.get_total_samples():
            pictures["over_time"] = as_picture(panels.draw_over_time(detection), "Spikes and noise over time")
        if recording.get_num_channels() > 1:
            pictures["by_channel"] = as_picture(
                panels.draw_by_channel(recording, channels), "Rate, amplitude and noise"
            )
        if len(detection.peaks):
            threshold = None if matched_filter else relative_threshold(detection)
            amplitudes = panels.draw_amplitudes(detection.peaks, channels["noise_level"], threshold)
            pictures["amplitudes"] = as_picture(amplitudes, "Histogram of the amplitudes")
        if matched_filter:
            pictures["scores"] = as_picture(
                panels.draw_filter_scores(matched_filter), "Histogram of the filter's scores"
            )
    return pictures


def make_tiles(waveforms: list[np.ndarray], offsets: np.ndarray, noise_levels: np.ndarray) -> list[dict[str, Any]]:
    """Draw each channel's waveforms, shaped (spikes, samples), in SVG. Thousands of Matplotlib axes take minutes."""
    num_drawn = _MAX_TILE_POINTS // max(sum(spikes.shape[1] for spikes in waveforms if len(spikes)), 1)
    return [
        _make_tile(np.nan_to_num(spikes - offset, posinf=0, neginf=0), noise_level, num_drawn)
        for spikes, offset, noise_level in zip(waveforms, offsets, noise_levels, strict=True)
    ]


def _make_tile(waveforms: np.ndarray, noise_level: float, num_drawn: int) -> dict[str, Any]:
    """Return the paths of the spikes and of their median, and the noise band. One unit of x is one sample."""
    if not len(waveforms):
        return {}
    median, drawn = np.median(waveforms, axis=0), waveforms[: num_drawn if num_drawn > 1 else 0]
    # The scale ignores outliers, so that an artefact runs off the drawing instead of flattening the spikes.
    typical = drawn[np.abs(drawn).max(axis=1) <= 4 * np.abs(median).max()]
    top = max(typical.max(initial=0), median.max(), noise_level)
    bottom = min(typical.min(initial=0), median.min(), -noise_level)

    def rows(values: np.ndarray) -> np.ndarray:
        shares = 0.03 + 0.94 * (top - values) / (top - bottom or 1)
        return np.rint(_TILE_HEIGHT * np.clip(shares, -1, 2)).astype(int)

    noise_band = rows(np.array([noise_level, -noise_level])).tolist()
    return {"spikes": _path(rows(drawn)), "median": _path(rows(median[None])), "noise_band": noise_band}


def _path(curves: np.ndarray) -> str:
    """Write the curves as relative steps, each one unit to the right. In SVG a sign also separates two numbers."""
    line = "M0 %dl" + "1%+d " * (curves.shape[1] - 1)
    return (line * len(curves)) % tuple(np.diff(curves, prepend=0).ravel().tolist())
