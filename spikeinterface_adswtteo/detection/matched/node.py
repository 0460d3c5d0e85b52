"""The ``"adswtteo_matched"`` method of ``detect_peaks``."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from ..._compat import job_kwargs_of_detect_peaks
from ..._core.checks import check_flag, check_number
from ..._signal.diagnosis import MIN_SAMPLING_FREQUENCY
from ..._signal.exclusion import keep_largest
from ..._signal.neighbours import get_groups, get_locations_um, has_neighbours, no_neighbours
from ..._signal.parallel import resolve_job_kwargs
from ..base_node import Statistic, StreamingDetector
from ..left_out import list_left_out
from ..peaks import NOTHING_LEFT_OUT, ChunkPeaks, check_duration, check_signs
from .blocks import Block, BlockMaker, Grid
from .common_signal import find_channel_sets
from .concerns import find_concerns
from .footprints import make_footprints
from .learning import MatchedFilter, learn
from .pursuit import find_spikes
from .reporting import PEAK_DTYPE, locate_peaks
from .sample import Sample
from .scoring import score_columns
from .workspace import Workspace, make_workspace

_AUTO_RADIUS_UM = 50.0
_SURVEY_VALUES = 1 << 22  # This is enough for the usual noise levels, since each block also measures its own.
_MAX_SAMPLING_FREQUENCY = 200_000.0


class AdswtteoMatchedPeakDetector(StreamingDetector):
    """Detect peaks with whitened matched filters and templates that are learned from the recording.

    Parameters
    ----------
    recording : BaseRecording
        A band-passed recording, sampled at 4 to 200 kHz.
    detect_threshold : float or "auto", default: "auto"
        The score that a spike must exceed, in standard deviations of the score on noise. ``"auto"`` starts from a
        default, and moves it as far as the histogram of the scores supports.
    peak_sign : {"neg", "pos", "both"}, default: "neg"
        The sign of the spikes. With ``"both"``, a biphasic spike gives one peak, on its first large phase.
    exclude_sweep_ms : float or "auto", default: "auto"
        Of the peaks within this time and ``radius_um`` of each other, only the deepest in noise levels is kept.
        ``"auto"`` keeps both spikes of a collision, if the second is still there once the first is subtracted.
    radius_um : float, None or "auto", default: "auto"
        The filters span the channels within this distance, and at most the nearest 16. Templates reach as far as their
        spikes do, from 3 to 20 times this distance. None treats every channel on its own. ``"auto"`` is 50 if the
        recording has a probe, or tetrodes in its property ``group``, and None if it has neither.
    noise_levels : float or array of shape (channels,), optional
        The usual noise level of each channel, in the traces' raw units. By default it is estimated from a fixed sample
        of the recording. In both cases the detector follows its changes over time.
    with_features : bool, default: False
        Whether the peaks also have the field ``score``.
    return_output : bool, default: True
        Whether the pipeline returns the peaks.
    random_slices_kwargs : dict, optional
        SpikeInterface's methods take this parameter, so it is accepted. It has no effect, since the sample is fixed.
    job_kwargs : dict, optional
        Learning runs in ``n_jobs`` threads. By default these are the ``job_kwargs`` of the ``detect_peaks`` call, or
        else SpikeInterface's global ones. The result does not depend on them.

    Attributes
    ----------
    matched_filter : MatchedFilter
        What was learned, including the threshold.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[2.0], seed=0)
    >>> AdswtteoMatchedPeakDetector(recording).matched_filter.is_generic
    False
    """

    name = "adswtteo_matched"
    params_doc = """
    detect_threshold, peak_sign, exclude_sweep_ms, radius_um, noise_levels, with_features
    """

    def __init__(
        self,
        recording: BaseRecording,
        *,
        detect_threshold: float | Literal["auto"] = "auto",
        peak_sign: str = "neg",
        exclude_sweep_ms: float | Literal["auto"] = "auto",
        radius_um: float | Literal["auto"] | None = "auto",
        noise_levels: ArrayLike | None = None,
        with_features: bool = False,
        return_output: bool = True,
        random_slices_kwargs: Any = None,
        job_kwargs: dict[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        super().__init__(recording, return_output)
        self._reject_unknown(unknown)
        sampling_frequency = recording.sampling_frequency
        if not MIN_SAMPLING_FREQUENCY <= sampling_frequency <= _MAX_SAMPLING_FREQUENCY:
            raise ValueError(
                f"{self.name} needs a sampling_frequency from {MIN_SAMPLING_FREQUENCY:g} to "
                f"{_MAX_SAMPLING_FREQUENCY:g} Hz, and the recording has {sampling_frequency:g} Hz. Choose a wide-band "
                "stream, or resample."
            )
        auto_radius_um = _AUTO_RADIUS_UM if has_neighbours(recording) else None
        radius: Any = auto_radius_um if _is_auto(radius_um) else radius_um
        self.neighbours, self._signs = self._find_neighbours(radius), check_signs(peak_sign)
        threshold = None if _is_auto(detect_threshold) else check_number("detect_threshold", detect_threshold, above=0)
        no_others = no_neighbours(recording.get_num_channels())
        self._excluded, self._sweep = no_others, 1  # Even then, two peaks on the same sample and channel become one.
        if not _is_auto(exclude_sweep_ms):
            self._excluded = self.neighbours or no_others
            self._sweep = check_duration("exclude_sweep_ms", exclude_sweep_ms, sampling_frequency)
        self.with_features = check_flag("with_features", with_features)
        job_kwargs = resolve_job_kwargs(job_kwargs or job_kwargs_of_detect_peaks())
        self._measure_baseline(noise_levels, _SURVEY_VALUES)

        locations_um = get_locations_um(recording) if has_neighbours(recording) else None
        channel_sets = find_channel_sets(self.noise_levels, get_groups(recording), locations_um)
        footprints = make_footprints(locations_um if self.neighbours else None, radius or 0.0, self.noise_levels > 0)

        def read_sample(stretch: float) -> Sample:
            grid = Grid.at(sampling_frequency, self._sweep, stretch)
            return Sample(
                BlockMaker(recording, grid, self.baseline, self.survey.second_differences, channel_sets), job_kwargs
            )

        learned = learn(read_sample, footprints, self.neighbours or no_others, peak_sign, threshold)
        self._maker, self._model, self._search = learned.sample.maker, learned.model, learned.search
        self.matched_filter, self.detect_threshold = learned.matched_filter, learned.search.threshold
        lacks_locations = _is_auto(radius_um) and radius is None
        self.warn(*find_concerns(learned, self.baseline, self._signs, locations_um, lacks_locations))

    def get_margin(self) -> int:
        return self._maker.grid.size + self._maker.grid.context

    def get_dtype(self) -> Any:
        return np.dtype(super().get_dtype()).descr + ([("score", "float64")] if self.with_features else [])

    def detect(self, traces: np.ndarray, segment_index: int, first_sample: int, rows: range) -> ChunkPeaks:
        samples = range(first_sample + rows.start, first_sample + rows.stop)
        all_peaks, all_left_out, work = [np.zeros(0, PEAK_DTYPE)], [NOTHING_LEFT_OUT], None
        is_not_finite = np.zeros(traces.shape[1], dtype=bool)
        for block in self._make_blocks(traces, segment_index, first_sample, samples):
            work = work or make_workspace(block.values, self._model)
            block_traces = traces[block.origin + block.span.start - first_sample :]
            peaks, left_out = self._detect_in_block(block, block_traces, samples, work)
            all_peaks.append(peaks)
            all_left_out.append(left_out)
            is_not_finite |= block.is_not_finite
        peaks = np.concatenate(all_peaks)
        peaks["sample_index"] -= first_sample
        fields = ["sample_index", "channel_index", "amplitude", *["score"] * self.with_features]
        return ChunkPeaks({field: peaks[field] for field in fields}, is_not_finite, np.concatenate(all_left_out))

    def _detect_in_block(
        self, block: Block, traces: np.ndarray, samples: range, work: Workspace
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the peaks and the stretches left out, among the block's own samples that are also in ``samples``."""
        offsets = self.baseline.offsets
        if block.common_heights.any():  # The amplitudes are those of the spikes, without the common noise.
            traces, offsets = block.values[:, block.span.start : block.span.stop].T * self.noise_levels, 0 * offsets
        found = find_spikes(block, block.values, self._model, self._search, work)
        peaks = locate_peaks(found.spikes, block, self._model.templates, traces, offsets)
        start = max(block.origin + block.columns.start, samples.start)
        stop = min(block.origin + block.columns.stop, samples.stop)
        is_kept = keep_largest(
            peaks["sample_index"], peaks["channel_index"], peaks["depth"], self._excluded, self._sweep
        )
        peaks = peaks[is_kept & (start <= peaks["sample_index"]) & (peaks["sample_index"] < stop)]
        if not found.is_left_out.any():
            return peaks, NOTHING_LEFT_OUT
        peaks = peaks[~found.is_left_out[peaks["channel_index"], block.window_of(peaks["sample_index"] - block.origin)]]
        edges = block.origin + block.span.start + block.window_size * np.arange(found.is_left_out.shape[1] + 1)
        return peaks, list_left_out(found.is_left_out, np.clip(edges, start, stop), self.noise_levels > 0)

    def explain(self, segment_index: int, start: int, stop: int, channel: int) -> Statistic:
        scores, filters = np.empty((len(self._signs), stop - start)), self._model.filters
        features, step = np.zeros((1, filters.weights.shape[1]), np.float32), 10 * self._maker.grid.size
        for part_start in range(start, stop, step):
            part = range(part_start, min(part_start + step, stop))
            traces, first_sample = self._read_with_margin(segment_index, part.start, part.stop, None)
            for block in self._make_blocks(traces, segment_index, first_sample, part):
                first = max(block.origin + block.columns.start, start)
                shown = scores[:, first - start : block.origin + block.columns.stop - start]
                column = first - block.origin
                for sign, row in zip(self._signs, shown, strict=True):
                    polarity = int(sign > 0)
                    score_columns(block.values, block.noise_levels, channel, column, polarity, filters, features, row)
        return Statistic(
            name="score before any subtraction",
            values=scores.max(axis=0),
            threshold_name=f"threshold, {self.detect_threshold:g}",
            thresholds=np.full(stop - start, self.detect_threshold),
            amplitude_name=f"scored beyond {self._search.min_depth:.2g} noise levels",
            amplitude_levels=self._amplitude_levels(channel, self._signs, self._search.min_depth),
            spans_decades=False,
        )

    def _make_blocks(
        self, traces: np.ndarray, segment_index: int, first_sample: int, samples: range
    ) -> Iterator[Block]:
        """Yield the blocks that hold the ``samples``. Each reuses the memory of the one before."""
        grid, values = self._maker.grid, self._maker.new_values()
        for index in range(samples.start // grid.size, -(-samples.stop // grid.size) if samples else 0):
            place = grid.place(segment_index, index, self._segment_lengths[segment_index])
            yield self._maker.make(
                traces[place.span.start - first_sample : place.span.stop - first_sample], place, values
            )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def learn_matched_filter(recording: BaseRecording, *, method_kwargs: dict[str, Any] | None = None) -> MatchedFilter:
    """Return what ``"adswtteo_matched"`` learns from a recording, to inspect or to draw with `plot_matched_filter`.

    Parameters
    ----------
    recording : BaseRecording
        A band-passed recording.
    method_kwargs : dict, optional
        The parameters of `AdswtteoMatchedPeakDetector`, such as ``peak_sign``. By default all have their defaults.

    Returns
    -------
    MatchedFilter
        The shapes, the noise, the number of templates and the threshold.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[2.0], seed=0)
    >>> learned = learn_matched_filter(recording)
    >>> learned.shapes.shape[1] == len(learned.times_ms)
    True
    """
    return AdswtteoMatchedPeakDetector(recording, **(method_kwargs or {})).matched_filter
