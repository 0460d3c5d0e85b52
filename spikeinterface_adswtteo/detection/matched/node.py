"""The ``"adswtteo_matched"`` method of ``detect_peaks``."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from ..._core.checks import check_flag, check_number
from ..._signal.diagnosis import MIN_SPIKE_RATE_HZ
from ..._signal.exclusion import keep_largest
from ..._signal.neighbours import get_groups, get_locations_um, has_neighbours, no_neighbours
from ..base_node import Statistic, StreamingDetector
from ..left_out import list_left_out
from ..peaks import NOTHING_LEFT_OUT, ChunkPeaks, check_duration, check_signs
from .artefacts import find_channel_sets
from .blocks import Block, BlockMaker, Grid
from .footprints import make_footprints
from .kernels import score_columns
from .learning import MatchedFilter, learn
from .pursuit import SPIKE_DTYPE, find_spikes, make_work
from .sample import Sample
from .shapes import MIN_CLEAR_SPIKES

_AUTO_RADIUS_UM = 50.0
_SURVEY_VALUES = 1 << 22  # enough for offsets and flat channels, since each block measures its own noise
_SAMPLING_FREQUENCIES = MIN_SPIKE_RATE_HZ, 200_000.0


class AdswtteoMatchedPeakDetector(StreamingDetector):
    """Detect peaks with a whitened matched filter that it learns from the recording.

    Parameters
    ----------
    recording : BaseRecording
        A band-passed recording, sampled at 4 to 200 kHz.
    detect_threshold : float or "auto", default: "auto"
        In standard deviations of the score's noise. ``"auto"`` takes the knee of the scores' histogram, where the
        noise meets the spikes.
    peak_sign : {"neg", "pos", "both"}, default: "neg"
        The sign of the spikes. With ``"both"``, a biphasic spike is one peak, on its first large phase.
    exclude_sweep_ms : float or "auto", default: "auto"
        Of peaks within this time and ``radius_um`` of each other, only the deepest in noise levels stays. ``"auto"``
        keeps both spikes of a collision, where the second is still there once the first is subtracted.
    radius_um : float, None or "auto", default: "auto"
        The reach of the filters, which span the nearest 16 channels at most. Templates reach four times as far. None
        treats every channel on its own. ``"auto"`` is 50 with a probe or with tetrodes in the property ``group``, and
        else None.
    noise_levels : float or array of shape (channels,), optional
        The usual noise, in the traces' raw units. By default it is estimated from a fixed sample of the recording.
        Either way, its changes are followed.
    with_features : bool, default: False
        Whether the peaks also have the field ``score``.
    return_output : bool, default: True
        Whether the pipeline returns the peaks.
    random_slices_kwargs : dict, optional
        Accepted as by SpikeInterface's methods, and not used: the sample is fixed.

    Attributes
    ----------
    matched_filter : MatchedFilter
        What was learned, with the threshold.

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
        **unknown: Any,
    ) -> None:
        super().__init__(recording, return_output)
        self._reject_unknown(unknown)
        lowest, highest = _SAMPLING_FREQUENCIES
        if not lowest <= recording.sampling_frequency <= highest:
            raise ValueError(
                f"{self.name} needs a sampling_frequency from {lowest:g} to {highest:g} Hz, and the recording has "
                f"{recording.sampling_frequency:g} Hz. Choose a wide-band stream, or resample."
            )
        radius: Any = self._auto_radius_um() if _is_auto(radius_um) else radius_um
        self.neighbours, self._signs = self._find_neighbours(radius), check_signs(peak_sign)
        threshold = None if _is_auto(detect_threshold) else check_number("detect_threshold", detect_threshold, above=0)
        alone = no_neighbours(recording.get_num_channels())
        self._excluded, self._sweep = alone, 1  # two fits of the very same trough are one peak
        if not _is_auto(exclude_sweep_ms):
            self._excluded = self.neighbours or alone
            self._sweep = check_duration("exclude_sweep_ms", exclude_sweep_ms, recording.sampling_frequency)
        self.with_features = check_flag("with_features", with_features)
        self._measure_baseline(noise_levels, _SURVEY_VALUES)

        is_live = self.noise_levels > 0
        locations_um = get_locations_um(recording) if has_neighbours(recording) else None
        channel_sets = find_channel_sets(is_live, get_groups(recording), locations_um)
        grid = Grid.at(recording.sampling_frequency, self._sweep)
        self._maker = BlockMaker(grid, self.baseline, self.survey.bends, channel_sets)
        footprints = make_footprints(locations_um if self.neighbours else None, radius or 0.0, is_live)
        self.bank, self.rules, self.matched_filter = learn(
            Sample(recording, self._maker), footprints, self.neighbours or alone, peak_sign, threshold
        )
        self.detect_threshold = self.rules.threshold
        if self.matched_filter.is_generic:
            self.warn(
                f"{self.name} found {self.matched_filter.num_clear_spikes} clear spikes and needs {MIN_CLEAR_SPIKES} "
                "to learn from, so it uses a generic spike shape. If you expect spikes, check peak_sign."
            )

    def _auto_radius_um(self) -> float | None:
        return _AUTO_RADIUS_UM if has_neighbours(self.recording) else None

    def get_margin(self) -> int:
        return self._maker.grid.size + self._maker.grid.context

    def get_dtype(self) -> Any:
        return np.dtype(super().get_dtype()).descr + ([("score", "float64")] if self.with_features else [])

    def detect(self, traces: np.ndarray, first_sample: int, rows: range) -> ChunkPeaks:
        found, left_out, work = [np.zeros(0, SPIKE_DTYPE)], [], None
        is_not_finite = np.zeros(traces.shape[1], dtype=bool)
        start, stop = first_sample + rows.start, first_sample + rows.stop
        for block in self._blocks(traces, first_sample, start, stop):
            work = work or make_work(block.values)
            spikes = find_spikes(block.values, block.searched, self.bank, self.rules, work)
            is_kept = keep_largest(
                spikes["peak_column"], spikes["peak_channel"], spikes["depth"], self._excluded, self._sweep
            )
            own = range(max(block.columns.start, start - block.origin), min(block.columns.stop, stop - block.origin))
            spikes = spikes[is_kept & (own.start <= spikes["peak_column"]) & (spikes["peak_column"] < own.stop)]
            if block.is_left_out.any():
                window_size = self._maker.grid.window_size
                spikes = spikes[
                    ~block.is_left_out[
                        (spikes["peak_column"] - block.span.start) // window_size, spikes["peak_channel"]
                    ]
                ]
                edges = block.span.start + window_size * np.arange(len(block.is_left_out) + 1)
                edges = np.clip(edges, own.start, own.stop) + block.origin
                left_out.append(list_left_out(block.is_left_out.T, edges, self.noise_levels > 0))
            spikes["peak_column"] += block.origin - first_sample
            found.append(spikes)
            is_not_finite |= block.is_not_finite
        spikes = np.concatenate(found)
        samples, channels = spikes["peak_column"], spikes["peak_channel"]
        amplitudes = traces[samples, channels] - self.baseline.offsets[channels]
        columns = {"sample_index": samples, "channel_index": channels, "amplitude": amplitudes}
        columns |= {"score": spikes["score"]} if self.with_features else {}
        return ChunkPeaks(columns, is_not_finite, np.concatenate([NOTHING_LEFT_OUT, *left_out]))

    def explain(self, segment_index: int, start: int, stop: int, channel: int) -> Statistic:
        scores, step = np.empty((len(self._signs), stop - start)), 10 * self._maker.grid.size
        for part in range(start, stop, step):
            traces, first_sample = self._read_with_margin(segment_index, part, min(part + step, stop), slice(None))
            for block in self._blocks(traces, first_sample, part, min(part + step, stop)):
                first = max(block.origin + block.columns.start, start)
                shown = slice(first - start, block.origin + block.columns.stop - start)
                features = make_work(block.values[:1]).features
                for sign, row in zip(self._signs, scores, strict=True):
                    column = first - block.origin
                    score_columns(block.values, channel, column, int(sign > 0), self.bank, features, row[shown])
        return Statistic(
            name="score before any subtraction",
            values=scores.max(axis=0),
            threshold_name=f"threshold, {self.rules.threshold:g}",
            thresholds=np.full(stop - start, self.rules.threshold),
            amplitude_name=f"scored beyond {self.rules.gate:.2g} noise levels",
            amplitude_levels=self._amplitude_levels(channel, self._signs, self.rules.gate),
            spans_decades=False,
        )

    def _blocks(self, traces: np.ndarray, first_sample: int, start: int, stop: int) -> Iterator[Block]:
        """Yield the blocks that hold these samples, each in the memory of the one before."""
        grid, values = self._maker.grid, self._maker.new_values()
        for index in range(start // grid.size, -(-stop // grid.size) if start < stop else 0):
            # The traces end with their segment, or past the context of the last block.
            span = grid.span(index, first_sample + len(traces))
            yield self._maker.make(traces[span.start - first_sample : span.stop - first_sample], index, span, values)


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def learn_matched_filter(recording: BaseRecording, *, method_kwargs: dict[str, Any] | None = None) -> MatchedFilter:
    """Return what ``"adswtteo_matched"`` learns from a recording, to inspect or to draw with `plot_matched_filter`.

    Parameters
    ----------
    recording : BaseRecording
        A band-passed recording.
    method_kwargs : dict, optional
        The method's parameters, as for ``detect_peaks``.

    Returns
    -------
    MatchedFilter

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[2.0], seed=0)
    >>> learned = learn_matched_filter(recording)
    >>> learned.shapes.shape[1] == len(learned.times_ms)
    True
    """
    return AdswtteoMatchedPeakDetector(recording, **(method_kwargs or {})).matched_filter
