"""The ``"adswtteo_matched"`` method of ``detect_peaks``."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from ..._core.checks import check_flag, check_number
from ..._signal.diagnosis import warn
from ..._signal.neighbours import get_locations_um, no_neighbours
from ..base_node import Statistic, StreamingDetector
from ..peaks import ChunkPeaks, check_duration, check_signs
from .bank import make_footprints
from .kernels import GATE
from .learning import MIN_CLEAR_SPIKES, MatchedFilter, learn
from .sample import draw_sample
from .scoring import Rules, detect_in_chunk, score_every_sample

_AUTO_RADIUS_UM = 50.0
_ECHO_RADII = 2.5
_SAMPLING_FREQUENCIES = 4000.0, 200_000.0


class AdswtteoMatchedPeakDetector(StreamingDetector):
    """Detect peaks with a whitened matched filter that it learns from the recording.

    Parameters
    ----------
    recording : BaseRecording
        A band-passed recording, sampled at 4 to 200 kHz.
    detect_threshold : float, default: 4.25
        In standard deviations of the score's noise.
    peak_sign : {"neg", "pos", "both"}, default: "neg"
        The sign of the spikes. With ``"both"``, a biphasic spike is one peak, on its first large phase.
    exclude_sweep_ms : float, default: 0.5
        Of peaks within this time and ``radius_um`` of each other, only the deepest in noise levels stays.
    radius_um : float, None or "auto", default: "auto"
        Also the reach of the filters, which span the nearest 16 channels at most. None treats every channel on its
        own. ``"auto"`` is 50 with a probe, and None without.
    noise_levels : float or array of shape (channels,), optional
        In the traces' raw units. By default they are estimated from a fixed sample of the recording.
    with_features : bool, default: False
        Whether the peaks also have the field ``score``.
    return_output : bool, default: True
        Whether the pipeline returns the peaks.

    Attributes
    ----------
    matched_filter : MatchedFilter
        What was learned.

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
        detect_threshold: float = 4.25,
        peak_sign: str = "neg",
        exclude_sweep_ms: float = 0.5,
        radius_um: float | Literal["auto"] | None = "auto",
        noise_levels: ArrayLike | None = None,
        with_features: bool = False,
        return_output: bool = True,
        **unknown: Any,
    ) -> None:
        super().__init__(recording, return_output)
        self._reject_unknown(unknown, AdswtteoMatchedPeakDetector)
        lowest, highest = _SAMPLING_FREQUENCIES
        if not lowest <= recording.sampling_frequency <= highest:
            raise ValueError(
                f"{self.name} needs a sampling_frequency from {lowest:g} to {highest:g} Hz, and the recording has "
                f"{recording.sampling_frequency:g} Hz. Choose a wide-band stream, or resample."
            )
        radius = radius_um if not isinstance(radius_um, str) or radius_um != "auto" else self._auto_radius_um()
        self.neighbours = neighbours = self._find_neighbours(radius)
        alone = no_neighbours(recording.get_num_channels())
        self.rules = Rules(
            signs=check_signs(peak_sign),
            threshold=check_number("detect_threshold", detect_threshold, above=0),
            sweep=check_duration("exclude_sweep_ms", exclude_sweep_ms, recording.sampling_frequency),
            neighbours=neighbours or alone,
            echo_neighbours=self._find_neighbours(radius and _ECHO_RADII * float(radius)) or alone,
        )
        self.with_features = check_flag("with_features", with_features)
        self._measure_baseline(noise_levels)

        locations_um = get_locations_um(recording) if neighbours else np.zeros((recording.get_num_channels(), 1))
        footprints = make_footprints(self.rules.neighbours, locations_um, is_live=self.noise_levels > 0)
        self.bank, self.matched_filter = learn(draw_sample(recording, self.baseline), footprints, self.rules)
        if self.matched_filter.is_generic:
            warn(
                f"{self.name} found {self.matched_filter.num_clear_spikes} clear spikes and needs {MIN_CLEAR_SPIKES} "
                "to learn from, so it uses a generic spike shape. If you expect spikes, check peak_sign."
            )

    def _auto_radius_um(self) -> float | None:
        return _AUTO_RADIUS_UM if self.recording.has_channel_location() else None

    def get_margin(self) -> int:
        return self.bank.reach + 2 * self.rules.sweep

    def get_dtype(self) -> Any:
        return np.dtype(super().get_dtype()).descr + ([("score", "float64")] if self.with_features else [])

    def detect(self, traces: np.ndarray, first_sample: int, rows: range) -> ChunkPeaks:
        peaks = detect_in_chunk(traces, rows, self.bank, self.baseline, self.rules)
        if not self.with_features:
            del peaks.columns["score"]
        return peaks

    def explain(self, segment_index: int, start: int, stop: int, channel: int) -> Statistic:
        scores, step = [], round(self.recording.sampling_frequency)
        for part in range(start, stop, step):
            part_stop = min(part + step, stop)
            traces, first = self._read_with_margin(segment_index, part, part_stop, slice(None))
            rows = range(part - first, part_stop - first)
            scores.append(score_every_sample(traces, rows, channel, self.bank, self.baseline, self.rules.signs))
        return Statistic(
            name="score (standard deviations)",
            values=np.concatenate(scores),
            threshold_name=f"threshold, {self.rules.threshold:g}",
            thresholds=np.full(stop - start, self.rules.threshold),
            amplitude_name=f"scored beyond {GATE:g} noise levels",
            amplitude_levels=self._amplitude_levels(channel, self.rules.signs, GATE),
            spans_decades=False,
        )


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
