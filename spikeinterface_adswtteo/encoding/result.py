"""Putting an encoder's spikes together with what decoding needs."""

from typing import Any

import numpy as np

from .._core.arrays import float_dtype
from . import stored
from .sorting import EncodedSorting
from .source.input_signal import Clock, Source


def build_result(
    source: Source,
    segments: list[dict[str, Any]],
    *,
    method: str,
    parameters: dict[str, Any],
    properties: dict[str, np.ndarray],
    clock: Clock,
    **details: Any,
) -> EncodedSorting:
    """Return the Sorting of ``segments``, with these ``details`` added to its annotation."""
    recording = source.recording
    t_starts = [
        float(recording.get_start_time(index)) if length or not recording.has_time_vector(index) else 0.0
        for index, length in enumerate(source.num_steps)
    ]
    sorting = EncodedSorting(clock.frequency, source.ids, segments, t_starts)
    encoding = {
        # The oldest version that can hold the result, so that earlier releases read all that they can.
        "format_version": 2 if details.get("is_resampled") else 1,
        "method": method,
        "parameters": parameters,
        "source": "sorting" if source.is_sorting else "recording",
        "num_samples": clock.num_samples,
        "t_starts": t_starts,
        "samples_per_step": clock.samples_per_step,
        "num_steps": source.num_steps,
        "step_frequency": float(recording.sampling_frequency),
        "dtype": float_dtype(recording.get_dtype()).name,
        "is_filtered": bool(recording.is_filtered()),
        **details,
    }
    if source.is_sorting:
        encoding["firing_rates"] = {"bin_ms": recording.bin_ms, "smoothing_ms": recording.smoothing_ms}
        inherited = [key for key in source.original.get_property_keys() if key not in stored.PROPERTIES]
    else:
        inherited = [key for key in stored.CHANNEL_PROPERTIES if key in recording.get_property_keys()]
        if recording.has_probe():
            axes = "xyz" if recording.has_3d_probe() else "xy"
            sorting.set_property(stored.LOCATION, recording.get_channel_locations(axes=axes))
    sorting.set_annotation(stored.ANNOTATION, encoding)
    for key in inherited:
        sorting.set_property(key, source.original.get_property(key).copy())
    for key, values in {**properties, stored.NUM_SPIKES: sorting.count_num_spikes_per_unit(outputs="array")}.items():
        sorting.set_property(key, values)
    return sorting
