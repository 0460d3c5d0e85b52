"""The files that ``adswtteo detect`` writes. Imported only when the command runs."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.outputs import write_csv
from ..detection.methods import DETECTORS
from ..detection.swtteo.chunk import make_settings
from ..plots.detection import plot_detection

_SHOWN_S = 0.2


def write_results(
    folder: Path,
    recording: BaseRecording,
    sorting: BaseSorting,
    peaks: np.ndarray,
    method: str,
    method_kwargs: dict[str, Any],
) -> None:
    """Write the Sorting, the table of spikes and the figure."""
    with warnings.catch_warnings():
        # parameters.json says where the spikes came from.
        warnings.filterwarnings("ignore", ".*(provenance will not be saved|recording registered to this sorting)")
        sorting.save(folder=folder / "sorting")
    write_csv(folder / "spikes.csv", _spike_table(recording, peaks))
    figure = plot_detection(recording, method=method, method_kwargs=method_kwargs, **_typical_view(recording, peaks))
    figure.savefig(folder / "detection.png", dpi=120)
    plt.close(figure)


def all_parameters(method: str, method_kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return ``method_kwargs`` together with the defaults of the parameters that it leaves out."""
    takers = [DETECTORS[method], *([make_settings] if method == "adswtteo" else [])]
    parameters = [parameter for taker in takers for parameter in inspect.signature(taker).parameters.values()]
    defaults = {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}
    defaults.pop("return_output", None)
    return defaults | method_kwargs


def _spike_table(recording: BaseRecording, peaks: np.ndarray) -> dict[str, np.ndarray]:
    channels = peaks["channel_index"]
    # As objects, a long name is stored once and not once per spike.
    table = {"channel_id": recording.channel_ids.astype(object)[channels]}
    if (names := recording.get_property("channel_name")) is not None:
        table["channel_name"] = np.asarray(names, dtype=object)[channels]
    clock_times = np.empty(len(peaks))
    for index in np.unique(peaks["segment_index"]):
        is_inside = peaks["segment_index"] == index
        clock_times[is_inside] = recording.sample_index_to_time(peaks["sample_index"][is_inside], int(index))
    table |= {
        "segment_index": peaks["segment_index"],
        "sample_index": peaks["sample_index"],
        "time_s": (peaks["sample_index"] / recording.sampling_frequency).round(7),
        "clock_time_s": clock_times.round(7),
        "amplitude": peaks["amplitude"].astype(np.float32),
    }
    if recording.has_scaleable_traces():
        table["amplitude_uV"] = (peaks["amplitude"] * recording.get_channel_gains()[channels]).astype(np.float32)
    return table


def _typical_view(recording: BaseRecording, peaks: np.ndarray) -> dict[str, Any]:
    """Show the busiest channel around its spike of median size. The busiest stretch is too often an artefact."""
    if not len(peaks):
        lengths = [recording.get_num_samples(index) for index in range(recording.get_num_segments())]
        return {"segment_index": int(np.argmax(lengths))}
    channel = np.bincount(peaks["channel_index"]).argmax()
    on_channel = peaks[peaks["channel_index"] == channel]
    spike = on_channel[np.argsort(np.abs(on_channel["amplitude"]))[len(on_channel) // 2]]
    segment_index, half = int(spike["segment_index"]), round(_SHOWN_S * recording.sampling_frequency / 2)
    ends = np.clip(spike["sample_index"] + np.array([-half, half]), 0, recording.get_num_samples(segment_index) - 1)
    return {
        "channel_id": recording.channel_ids[channel],
        "segment_index": segment_index,
        "time_range": tuple(map(float, recording.sample_index_to_time(ends, segment_index))),
    }
