"""Step 2: the peaks from which events are made.

They come from BEER's own threshold (`ThresholdPeaks`), or from ``detect_peaks`` or the user (`GivenPeaks`).
"""

import inspect
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_choice, check_number
from .._core.units import ms_to_samples
from .._core.wording import option
from .._signal.noise import Baseline, Survey, survey_traces
from .._signal.sampling import segment_lengths, spread_chunks
from .kernels import correlate, find_maxima
from .locate import SIGNS, Location
from .packed_times import pack_times
from .traces import Block, CentredRecording, Reader, choose_excerpt_size

_THRESHOLD_DEFAULTS = {"detect_threshold": 4.0, "exclude_sweep_ms": 0.2}
_SMOOTHING_SD_MS = 0.06  # This Gaussian halves the power at 2.2 kHz, above which spikes have little energy.
_NOISE_SAMPLES = 1 << 16


class Peaks(NamedTuple):
    times: np.ndarray  # These are sorted.
    channels: np.ndarray  # These index the recording's channels.
    signs: np.ndarray  # 1 or -1, or 0 if the sign is not known.


def check_peak_options(method: str | None, method_kwargs: dict[str, Any] | None, peaks: Any) -> dict[str, Any]:
    """Check the three arguments of `compute_beer` that choose the peaks, and return the completed ``method_kwargs``."""
    if not isinstance(method_kwargs, dict | None):
        raise ValueError(f"method_kwargs must be a dict, got {method_kwargs!r}.")
    method_kwargs = dict(method_kwargs or {})
    if peaks is not None:
        if method is not None or method_kwargs:
            raise ValueError("Give either peaks, or method and method_kwargs, not both.")
        return {}
    if method is not None:
        from spikeinterface.sortingcomponents.peak_detection import detect_peak_methods

        check_choice("method", method, detect_peak_methods)
        return method_kwargs
    for name in method_kwargs:
        check_choice("With method=None, each key of method_kwargs", name, _THRESHOLD_DEFAULTS)
    return {name: check_number(name, value, above=0) for name, value in (_THRESHOLD_DEFAULTS | method_kwargs).items()}


class ThresholdPeaks:
    """Finds every peak of each smoothed channel that exceeds a low threshold.

    Channels do not suppress each other and the dead time is short, so bursts and collisions keep their peaks. The
    peaks are found again in each pass, because those of a long recording on a large probe would not fit in memory.
    """

    def __init__(
        self, reader: Reader, locations: Collection[Location], detect_threshold: float, exclude_sweep_ms: float
    ) -> None:
        smoothing_sd = _SMOOTHING_SD_MS * reader.sampling_frequency / 1000
        offsets = np.arange(-round(2.5 * smoothing_sd), round(2.5 * smoothing_sd) + 1)
        self._taps = np.exp(-0.5 * (offsets / smoothing_sd) ** 2).astype(np.float32)
        self._dead_time = max(ms_to_samples(exclude_sweep_ms, reader.sampling_frequency), 1)
        self.margin = self._dead_time + len(self._taps)

        # A channel is searched once for each sign that a unit needs on it.
        searches = {(channel, unit.sign) for unit in locations for channel in self.event_channels(unit).tolist()}
        self._channels, self._signs = np.array(sorted(searches)).T
        self._rows = reader.rows_of(self._channels)

        chunks = spread_chunks(reader.recording, _NOISE_SAMPLES, num_chunks=32)
        sample = np.concatenate([reader.read(chunk, margin=0).traces[self._rows] for chunk in chunks], axis=1)
        survey = survey_traces(np.array([self._smooth(trace, 1) for trace in sample]).T, reader.sampling_frequency)
        self._thresholds = Baseline(survey.offsets, survey.noise_levels).thresholds(detect_threshold).astype("float32")

    @staticmethod
    def event_channels(location: Location) -> np.ndarray:
        """Every channel keeps its own peaks, so a unit's weaker channels would only add other neurons' spikes."""
        return location.event_channels[: location.num_strong_channels]

    def find(self, block: Block) -> Peaks:
        found = [
            find_maxima(self._smooth(block.traces[row], sign), threshold, self._dead_time)
            for row, sign, threshold in zip(self._rows, self._signs.tolist(), self._thresholds, strict=True)
        ]
        columns = np.concatenate(found)
        order = np.argsort(columns, kind="stable")
        searches = np.repeat(np.arange(len(found)), list(map(len, found)))[order]
        return Peaks(block.first_time + columns[order], self._channels[searches], self._signs[searches])

    def _smooth(self, trace: np.ndarray, sign: int) -> np.ndarray:
        """Smooth the trace and multiply it by ``sign``, so that the wanted peaks are maxima."""
        smoothed = np.zeros_like(trace)
        correlate(trace, sign * self._taps, smoothed[len(self._taps) // 2 :])
        return smoothed


@dataclass(frozen=True)
class GivenPeaks:
    """Looks up peaks that were detected beforehand. It has the same interface as `ThresholdPeaks`."""

    peaks: Peaks
    margin: int = 0

    @staticmethod
    def event_channels(location: Location) -> np.ndarray:
        return location.event_channels

    def find(self, block: Block) -> Peaks:
        first, stop = self.peaks.times.searchsorted([block.first_time, block.stop_time + block.margin])
        return Peaks(*(field[first:stop] for field in self.peaks))

    def peak_sign(self) -> str:
        """Return "neg" or "pos" if all peaks have that sign, and otherwise "both"."""
        signs = set(np.unique(self.peaks.signs).tolist())
        return "neg" if signs == {-1} else "pos" if signs == {1} else "both"


def convert_peaks(peaks: Any, recording: BaseRecording) -> GivenPeaks:
    """Check and convert a structured array like the one that ``detect_peaks`` returns."""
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
    signs = np.sign(np.nan_to_num(peaks["amplitude"])) if "amplitude" in fields else np.zeros(len(peaks))
    return _sort_peaks(pack_times(segments, samples), channels, signs)


def run_detect_peaks(
    recording: BaseRecording,
    survey: Survey,
    unit_signs: Collection[int],
    params: dict[str, Any],
    job_kwargs: dict[str, Any],
) -> GivenPeaks:
    """Detect peaks with a SpikeInterface method, reproducibly, and separately for each sign that the units have.

    In a single run over both signs, positive and negative peaks would suppress each other. A negative unit's events
    would then depend on whether a positive unit is estimated too.
    """
    from spikeinterface.sortingcomponents.peak_detection import detect_peak_methods, detect_peaks

    method, method_kwargs = params["method"], params["method_kwargs"]
    if method.startswith("locally_exclusive") and not recording.has_channel_location():
        raise ValueError(
            f"{option('method', method)} needs channel locations, and the recording has none. "
            f"Attach a probe, or leave {option('method')} out."
        )
    detector = detect_peak_methods[method]
    parameters = inspect.signature(detector.__init__).parameters
    defaults: dict[str, Any] = {}
    if detector.need_noise_levels:
        defaults["noise_levels"] = np.where(survey.noise_levels > 0, survey.noise_levels, np.finfo(np.float32).max)
    if "random_chunk_kwargs" in parameters:
        defaults["random_chunk_kwargs"] = {"num_chunks_per_segment": 5, "seed": 0}
    centred = CentredRecording(recording, survey.offsets.tolist())
    # The chunks are fixed for the reason given in `choose_block_size`, and BEER shows its own progress bar.
    job_kwargs = {key: value for key, value in job_kwargs.items() if "chunk" not in key and key != "total_memory"}
    job_kwargs |= {"chunk_size": choose_excerpt_size(recording), "progress_bar": False}

    def detect(**peak_sign: str) -> GivenPeaks:
        kwargs = defaults | method_kwargs | peak_sign
        return convert_peaks(detect_peaks(centred, method, method_kwargs=kwargs, job_kwargs=job_kwargs), recording)

    takes_sign = "peak_sign" in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    if "peak_sign" in method_kwargs or not takes_sign:
        return detect()
    runs = []
    for name, sign in SIGNS.items():
        if sign in unit_signs:
            times, channels, _ = detect(peak_sign=name).peaks
            runs.append((times, channels, np.full(len(times), sign)))
    return _sort_peaks(*map(np.concatenate, zip(*runs, strict=True)))


def _sort_peaks(times: np.ndarray, channels: np.ndarray, signs: np.ndarray) -> GivenPeaks:
    order = np.argsort(times, kind="stable")
    return GivenPeaks(Peaks(times[order], channels[order].astype(np.int32), signs[order].astype(np.int8)))
