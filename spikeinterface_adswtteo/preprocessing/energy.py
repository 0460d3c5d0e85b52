"""The SWTTEO energy as a lazy Recording."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from .._compat import record_arguments
from .._signal.diagnosis import warn_not_finite
from .._signal.noise import survey_recording
from .._signal.sampling import check_recording
from ..detection.swtteo.energy import compute_energy
from ..detection.swtteo.parameters import EnergyFilters, Window, make_energy_filters
from .base import BufferPool, FastPreprocessor, FastSegment


class SwtteoEnergyRecording(FastPreprocessor):
    """The Recording that `swtteo_energy` returns."""

    def __init__(self, recording: BaseRecording, **parameters: Any) -> None:
        check_recording(recording)
        filters = make_energy_filters(recording.sampling_frequency, **parameters)
        super().__init__(recording)
        if recording.has_scaleable_traces():
            # The energy is quadratic in the centred trace, so the scaled energy is in microvolts squared.
            self.set_channel_gains(np.square(recording.get_channel_gains(), dtype=np.float64))
            self.set_channel_offsets(0.0)
        for key in ("gain_to_physical_unit", "offset_to_physical_unit", "physical_unit"):
            if key in self.get_property_keys():
                self.delete_property(key)

        # The offsets are measured on first use and are not saved, so that a pipeline recovered from provenance also
        # suits other recordings.
        get_offsets = cache(partial(_measure_offsets, recording))
        for segment in recording.segments:
            self.add_recording_segment(_EnergySegment(segment, filters, get_offsets))
        record_arguments(self, recording=recording, **parameters)


def _measure_offsets(recording: BaseRecording) -> np.ndarray:
    survey = survey_recording(recording)
    warn_not_finite(recording.channel_ids[survey.is_not_finite])
    return survey.offsets


class _EnergySegment(FastSegment):
    def __init__(
        self, parent: BaseRecordingSegment, filters: EnergyFilters, get_offsets: Callable[[], np.ndarray]
    ) -> None:
        super().__init__(parent, BufferPool())
        self._filters = filters
        self._get_offsets = get_offsets

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        offsets = np.ascontiguousarray(self._get_offsets()[channels])
        if stop <= start:
            return np.zeros((0, len(offsets)), dtype=np.float32)
        first = max(start - self._filters.reach_before, 0)
        last = min(stop + self._filters.reach_after, int(self.get_num_samples()))
        traces = self.parent_recording_segment.get_traces(first, last, channels)
        return compute_energy(traces, offsets, self._filters, start - first, stop - first, np.float32)


def swtteo_energy(
    recording: BaseRecording | dict[Any, BaseRecording],
    *,
    wavelet: str = "sym5",
    wavelet_level: int = 2,
    teo_lag: int = 3,
    smooth_ms: float = 1.0,
    smooth_window: Window = "hamming",
    smooth_periodic: bool = False,
) -> Any:
    """Return the energy signal of Adaptive-SWTTEO as a lazy Recording.

    The energy is the smoothed sum of the Teager energies of the stationary wavelet approximations. This function is
    also the ``"swtteo_energy"`` step of a ``PreprocessingPipeline``.

    Parameters
    ----------
    recording : Recording or dict of Recording
        The band-passed recording. A constant offset is removed, and NaN or infinite samples count as zero.
    wavelet : str, default: "sym5"
        The name of a discrete wavelet in PyWavelets.
    wavelet_level : int, default: 2
        The number of levels of the stationary wavelet transform that contribute to the energy, from 1 to 10.
    teo_lag : int, default: 3
        The lag of the Teager energy operator in samples, from 1 to 1,000.
    smooth_ms : float, default: 1.0
        The length of the window that smooths the energy, up to 100 ms. A value of 0 turns smoothing off.
    smooth_window : str or tuple, default: "hamming"
        The shape of the smoothing window, which can be any window of `scipy.signal.get_window`.
    smooth_periodic : bool, default: False
        Whether the smoothing window is periodic instead of symmetric.

    Returns
    -------
    Recording or dict of Recording
        The energy as float32, in the square of the recording's units.

    Examples
    --------
    >>> from spikeinterface.core import generate_recording
    >>> energy = swtteo_energy(generate_recording(num_channels=2, durations=[1.0]), smooth_ms=0.5)
    >>> energy.get_traces(end_frame=100).shape
    (100, 2)
    """
    make = partial(
        SwtteoEnergyRecording,
        wavelet=wavelet,
        wavelet_level=wavelet_level,
        teo_lag=teo_lag,
        smooth_ms=smooth_ms,
        smooth_window=smooth_window,
        smooth_periodic=smooth_periodic,
    )
    if isinstance(recording, dict):
        return {key: make(part) for key, part in recording.items()}
    return make(recording)
