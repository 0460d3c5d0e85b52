"""Step 2: where the peaks of a chunk come from. Either BEER's own threshold finds them, or they are looked up."""

import inspect
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_choice, check_number
from .._core.units import ms_to_samples
from .._signal.noise import Baseline, Survey, survey_traces
from .._signal.sampling import segment_lengths, spread_chunks
from .kernels import correlate, find_extrema
from .locate import Location
from .packed_times import pack_times
from .traces import CentredRecording, Reader

THRESHOLD_DEFAULTS = {"detect_threshold": 4.0, "exclude_sweep_ms": 0.2}
_SMOOTHING_MS = 0.06  # a Gaussian that halves the power at 2.2 kHz, above which spikes have little
_NOISE_SAMPLES = 1 << 16


class Peaks(NamedTuple):
    times: np.ndarray  # on the clock, rising
    channels: np.ndarray  # indices into the recording's
    signs: np.ndarray  # 0 where either sign will do


def check_threshold_kwargs(method_kwargs: dict[str, Any]) -> dict[str, float]:
    for name in method_kwargs:
        check_choice("With method=None, each key of method_kwargs", name, THRESHOLD_DEFAULTS)
    return {name: check_number(name, value, above=0) for name, value in (THRESHOLD_DEFAULTS | method_kwargs).items()}


class ThresholdPeaks:
    """Every extreme of each smoothed channel beyond a low threshold.

    No channel hides another's peaks and the dead time is short, so bursts and collisions keep their events. Peaks are
    found again on each pass and never stored, since a long and wide recording has more than memory holds.
    """

    def __init__(
        self, reader: Reader, locations: Collection[Location], detect_threshold: float, exclude_sweep_ms: float
    ) -> None:
        sampling_frequency = reader.recording.sampling_frequency
        width = _SMOOTHING_MS * sampling_frequency / 1000
        steps = np.arange(-round(2.5 * width), round(2.5 * width) + 1)
        self.taps = np.exp(-0.5 * (steps / width) ** 2).astype(np.float32)
        self.sweep = max(ms_to_samples(exclude_sweep_ms, sampling_frequency), 1)
        self.margin = self.sweep + len(self.taps)
        wanted = {(channel, one.sign) for one in locations for channel in self.channels_of(one).tolist()}
        self.channels, self.signs = np.array(sorted(wanted)).T
        self.rows = reader.rows_of(self.channels)

        chunks = spread_chunks(reader.recording, _NOISE_SAMPLES, num_chunks=32)
        sample = np.concatenate([reader.read(chunk, margin=0)[0][self.rows] for chunk in chunks], axis=1)
        survey = survey_traces(np.array([self._smooth(trace) for trace in sample]).T, sampling_frequency)
        self.thresholds = Baseline(survey.offsets, survey.noise_levels).thresholds(detect_threshold).astype(np.float32)

    @staticmethod
    def channels_of(location: Location) -> np.ndarray:
        """Where every channel keeps its own peaks, a unit's weak ones add nothing but other cells' spikes."""
        return location.event_channels[: location.num_strong_channels]

    def find(self, traces: np.ndarray, first_time: int) -> Peaks:
        found = []
        for row, sign, threshold in zip(self.rows, self.signs, self.thresholds, strict=True):
            smoothed = self._smooth(traces[row])
            found.append(
                find_extrema(smoothed, smoothed > threshold if sign > 0 else smoothed < -threshold, self.sweep)
            )
        samples, sources = np.concatenate(found), np.repeat(np.arange(len(found)), list(map(len, found)))
        order = np.argsort(samples, kind="stable")
        return Peaks(first_time + samples[order], self.channels[sources[order]], self.signs[sources[order]])

    def _smooth(self, trace: np.ndarray) -> np.ndarray:
        smoothed = np.zeros_like(trace)
        correlate(trace, self.taps, smoothed[len(self.taps) // 2 :])
        return smoothed


@dataclass(frozen=True)
class GivenPeaks:
    """Peaks that ``detect_peaks`` or the user found."""

    peaks: Peaks
    margin: int = 0

    @staticmethod
    def channels_of(location: Location) -> np.ndarray:
        return location.event_channels

    def find(self, traces: np.ndarray, first_time: int) -> Peaks:
        first, stop = np.searchsorted(self.peaks.times, [first_time, first_time + traces.shape[1]])
        return Peaks(*(column[first:stop] for column in self.peaks))

    def peak_sign(self) -> str:
        """The side on which the peaks lie, where a unit must be looked for if its lag is to fit them."""
        present = set(np.unique(self.peaks.signs).tolist())
        return "neg" if present == {-1} else "pos" if present == {1} else "both"


def look_up_peaks(peaks: Any, recording: BaseRecording) -> GivenPeaks:
    fields = getattr(getattr(peaks, "dtype", None), "names", None) or ()
    lengths = np.array(segment_lengths(recording))
    needed = ["sample_index", "channel_index", *(["segment_index"] if len(lengths) > 1 else [])]
    if any(name not in fields or peaks.dtype[name].kind not in "iu" for name in needed):
        raise ValueError(f"peaks must be an array like that of detect_peaks, with the integer fields {needed}.")
    samples, channels = peaks["sample_index"], peaks["channel_index"]
    segments = peaks["segment_index"] if "segment_index" in fields else np.zeros(len(peaks), dtype=np.int64)
    is_inside = (segments >= 0) & (segments < len(lengths)) & (channels >= 0) & (samples >= 0)
    is_inside &= (channels < recording.get_num_channels()) & (samples < lengths.take(segments, mode="clip"))
    if not is_inside.all():
        raise ValueError(f"{np.sum(~is_inside)} of the peaks lie outside the recording. Detect them on this recording.")
    times = pack_times(segments, samples)
    order = np.argsort(times, kind="stable")
    signs = np.sign(np.nan_to_num(peaks["amplitude"])) if "amplitude" in fields else np.zeros(len(peaks))
    return GivenPeaks(Peaks(times[order], channels[order].astype(np.int32), signs[order].astype(np.int8)))


def check_method(method: Any) -> None:
    from spikeinterface.sortingcomponents.peak_detection import detect_peak_methods

    check_choice("method", method, detect_peak_methods)


def run_detect_peaks(
    recording: BaseRecording,
    survey: Survey,
    locations: Collection[Location],
    method: str,
    method_kwargs: dict[str, Any],
    job_kwargs: dict[str, Any],
) -> GivenPeaks:
    """Detect by a SpikeInterface method, on the units' side and with noise levels that are the same on every run."""
    from spikeinterface.sortingcomponents.peak_detection import detect_peak_methods, detect_peaks

    detector, signs = detect_peak_methods[method], {location.sign for location in locations}
    accepted = inspect.signature(detector.__init__).parameters
    if method.startswith("locally_exclusive") and not recording.has_channel_location():
        raise ValueError(f"method={method!r} needs channel locations. Attach a probe, or leave method out.")
    defaults: dict[str, Any] = {}
    if "peak_sign" in accepted or any(one.kind is one.VAR_KEYWORD for one in accepted.values()):
        defaults["peak_sign"] = "both" if len(signs) > 1 else "pos" if signs == {1} else "neg"
    if detector.need_noise_levels:
        defaults["noise_levels"] = np.where(survey.noise_levels > 0, survey.noise_levels, np.finfo(np.float32).max)
    if "random_chunk_kwargs" in accepted:
        defaults["random_chunk_kwargs"] = {"num_chunks_per_segment": 5, "seed": 0}
    centred = CentredRecording(recording, survey.offsets.tolist())
    peaks = detect_peaks(centred, method=method, method_kwargs=defaults | method_kwargs, job_kwargs=job_kwargs)
    return look_up_peaks(peaks, recording)
