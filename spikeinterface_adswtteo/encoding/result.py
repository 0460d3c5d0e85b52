"""Building an encoder's result: its spikes, together with everything that decoding needs."""

from typing import Any

import numpy as np

from .._core.compiling import float_dtype
from . import stored
from .sorting import EncodedSorting
from .source.input_signal import OutputGrid, Source


def build_result(
    signal: Source,
    segments: list[dict[str, Any]],
    *,
    method: str,
    parameters: dict[str, Any],
    properties: dict[str, np.ndarray],
    grid: OutputGrid,
    **details: Any,
) -> EncodedSorting:
    """Return the Sorting of ``segments``. ``details`` are further keys of its annotation."""
    recording = signal.recording
    t_starts = [
        float(recording.get_start_time(index)) if length or not recording.has_time_vector(index) else 0.0
        for index, length in enumerate(signal.lengths)
    ]
    sorting = EncodedSorting(grid.frequency, signal.ids, segments, t_starts)
    encoding = {
        # This is the oldest version that can hold the result, so that earlier releases read as much as they can.
        "format_version": 2 if details.get("is_resampled") else 3 if stored.LEAD_IN in properties else 1,
        "method": method,
        "parameters": parameters,
        "source": "sorting" if signal.is_sorting else "recording",
        "num_samples": grid.lengths,
        "t_starts": t_starts,
        "samples_per_step": grid.ratio,
        "num_steps": signal.lengths,
        "step_frequency": float(signal.frequency),
        "dtype": float_dtype(recording.get_dtype()).name,
        "is_filtered": bool(recording.is_filtered()),
        **details,
    }
    if signal.is_trials:
        encoding["is_trials"] = True
    if signal.is_sorting:
        encoding["firing_rates"] = {"bin_ms": recording.bin_ms, "smoothing_ms": recording.smoothing_ms}
        inherited = [key for key in signal.original.get_property_keys() if key not in stored.PROPERTIES]
    else:
        inherited = [key for key in stored.CHANNEL_PROPERTIES if key in recording.get_property_keys()]
        if recording.has_probe():
            axes = "xyz" if recording.has_3d_probe() else "xy"
            sorting.set_property(stored.LOCATION, recording.get_channel_locations(axes=axes))
    sorting.set_annotation(stored.ANNOTATION, encoding)
    for key in inherited:
        sorting.set_property(key, signal.original.get_property(key).copy())
    for key, values in properties.items():
        sorting.set_property(key, values)
    return sorting
