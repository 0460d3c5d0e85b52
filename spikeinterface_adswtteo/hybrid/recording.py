"""The lazy sum of a recording and the added spikes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from probeinterface import ProbeGroup
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from .._compat import forbid_json, record_locals
from .._signal.neighbours import UM_PER_UNIT

SPIKE_DTYPE = np.dtype(
    [("segment", "i4"), ("start", "i8"), ("unit", "i4"), ("delay", "i1"), ("position", "i2"), ("amplitude", "f4")]
)


class HybridRecording(BasePreprocessor):
    """The recording that `make_hybrid` returns.

    ``spikes`` has the `SPIKE_DTYPE`, and is in time order. From its sample ``start`` on, a spike adds::

        amplitude * time_courses[unit][delay] @ patterns[unit][position]

    to the ``channels[unit]``. A unit's time courses are shaped (delays, samples, components), and its patterns
    (positions, components, channels). Integer traces are then rounded and clipped, as a converter would do.
    """

    def __init__(
        self,
        recording: BaseRecording,
        spikes: np.ndarray,
        time_courses: list[np.ndarray],
        patterns: list[np.ndarray],
        channels: list[np.ndarray],
        dtype: str,
    ) -> None:
        super().__init__(recording, dtype=dtype)
        units = list(zip(time_courses, patterns, channels, strict=True))
        for index, segment in enumerate(recording.segments):
            own_spikes, num_channels = spikes[spikes["segment"] == index], recording.get_num_channels()
            self.add_recording_segment(_HybridSegment(segment, own_spikes, units, num_channels, np.dtype(dtype)))
        if self.has_probe() and any(probe.si_units != "um" for probe in self.get_probegroup().probes):
            self._convert_probes_to_um()
        record_locals(self, locals())
        forbid_json(self)  # JSON would turn the arrays into lists.

    def _convert_probes_to_um(self) -> None:
        """Sorters take a probe's coordinates for micrometres, whatever its unit is."""
        contacts, groups = self.get_probegroup().to_numpy(complete=True), self.get_channel_groups()
        factors = [UM_PER_UNIT[unit] for unit in contacts["si_units"]]
        for name in {"x", "y", "z", "radius", "width", "height"}.intersection(contacts.dtype.names):
            contacts[name] *= factors
        contacts["si_units"] = "um"
        self.set_probegroup(ProbeGroup.from_numpy(contacts))
        self.set_channel_groups(groups)


class _HybridSegment(BasePreprocessorSegment):
    def __init__(
        self,
        parent: Any,
        spikes: np.ndarray,
        units: Sequence[tuple[np.ndarray, ...]],
        num_channels: int,
        dtype: np.dtype,
    ) -> None:
        super().__init__(parent)
        self._spikes, self._starts, self._units = spikes, spikes["start"].copy(), units
        self._channels, self._dtype = np.arange(num_channels), dtype

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        start_frame, channel_indices = start_frame or 0, slice(None) if channel_indices is None else channel_indices
        traces = self.parent_recording_segment.get_traces(start_frame, end_frame, channel_indices).astype(self._dtype)
        # For each unit: the columns of the traces that it touches, and their places among its own channels.
        overlaps = [np.nonzero(self._channels[channel_indices, None] == channels) for *_, channels in self._units]
        size = self._units[0][0].shape[1]
        first, stop = self._starts.searchsorted([start_frame - size + 1, start_frame + len(traces)])
        for _, start, unit, delay, position, amplitude in self._spikes[first:stop].tolist():
            (time_courses, patterns, _), (columns, places) = self._units[unit], overlaps[unit]
            row = start - start_frame
            rows = slice(max(row, 0), min(row + size, len(traces)))
            waveform = amplitude * time_courses[delay] @ patterns[position]
            sums = traces[rows, columns] + waveform[rows.start - row : rows.stop - row, places]
            if self._dtype.kind in "iu":
                sums = np.rint(sums).clip(np.iinfo(self._dtype).min, np.iinfo(self._dtype).max)
            traces[rows, columns] = sums
        return traces
