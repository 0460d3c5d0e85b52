"""The ``"adswtteo"`` method of ``detect_peaks``."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from ..._core.checks import check_flag
from ..._core.units import list_ids
from ..._signal.diagnosis import find_fixed_level_concerns
from ..._signal.noise import Baseline
from ..base_node import Statistic, StreamingDetector
from ..peaks import ChunkPeaks
from .candidates import block_threshold
from .chunk import FEATURE_FIELDS, detect_in_chunk, make_settings
from .energy import compute_energy
from .matlab import MATLAB_NAMES

_MIN_FIXED_THRESHOLD = 3.0  # noise levels


class AdswtteoPeakDetector(StreamingDetector):
    """Detect peaks with Adaptive-SWTTEO, as published.

    This class is the method ``"adswtteo"`` of ``detect_peaks``, and its parameters are that method's ``method_kwargs``.

    Parameters
    ----------
    recording : BaseRecording
        A recording that is sampled at 4 kHz or more. It is band-passed first if it is wide-band.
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
    quantile_window_ms : float, default: 3.0
        The length of the blocks within which the energy is ranked. With the default ``quantile``, a block yields at
        most about one spike.
    quantile : float, default: 0.99
        Samples whose energy is above this quantile of their block become candidates.
    detect_threshold : float, default: 4.047
        The amplitude that a spike must exceed, in multiples of the noise level.
    amplitude_threshold : float or array of shape (channels,), optional
        The amplitude that a spike must exceed, in the traces' raw units. It takes the place of ``detect_threshold``.
    peak_sign : {"neg", "pos", "both"}, default: "neg"
        Whether to detect negative spikes, positive spikes or both.
    exclude_sweep_ms : float, default: 0.5
        The refractory period. If two spikes are closer than this, only the larger is kept.
    max_width_ms : float, default: 2.3
        The largest width of a spike, measured between the local maxima before and after its trough.
    overshoot_ms : float, default: 0.7
        The trough is searched for within 1 ms of each candidate. If it lies at the edge of that range, the search
        continues for this much longer.
    radius_um : float, None or "auto", default: "auto"
        Of peaks within this distance and ``exclude_sweep_ms`` of each other, only the largest in noise levels is kept.
        None treats every channel on its own, as the MATLAB code does. ``"auto"`` is 50 if the recording has a probe, or
        tetrodes in its property ``group``, and None if it has neither.
    noise_levels : float or array of shape (channels,), optional
        The noise level of each channel, in the traces' raw units. By default it is estimated from a fixed sample of
        the recording.
    with_features : bool, default: False
        Whether the peaks also have the fields ``peak_to_peak``, ``width`` and ``energy``.
    return_output : bool, default: True
        Whether the pipeline returns the peaks.
    random_slices_kwargs : dict, optional
        SpikeInterface's methods take this parameter, so it is accepted. It has no effect, since the sample is fixed.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> from spikeinterface.core.node_pipeline import ExtractDenseWaveforms, run_node_pipeline
    >>> recording, _ = generate_ground_truth_recording(durations=[1.0], seed=0)
    >>> detector = AdswtteoPeakDetector(recording)
    >>> cutter = ExtractDenseWaveforms(recording, ms_before=1, ms_after=1, parents=[detector], return_output=True)
    >>> peaks, waveforms = run_node_pipeline(recording, [detector, cutter], {"progress_bar": False})
    >>> waveforms.shape == (len(peaks), 50, 4)
    True
    """

    name = "adswtteo"
    parameter_takers = (make_settings,)
    params_doc = """
    amplitude_threshold, radius_um, noise_levels, with_features, and the parameters of spikeinterface_adswtteo.adswtteo
    """

    def __init__(
        self,
        recording: BaseRecording,
        *,
        amplitude_threshold: ArrayLike | None = None,
        radius_um: float | Literal["auto"] | None = "auto",
        noise_levels: ArrayLike | None = None,
        with_features: bool = False,
        return_output: bool = True,
        random_slices_kwargs: Any = None,
        **parameters: Any,
    ) -> None:
        super().__init__(recording, return_output)
        if in_matlab := [name for name in parameters if name in MATLAB_NAMES]:
            raise ValueError(
                f"{in_matlab[0]} is the MATLAB code's name, and is not a parameter of {self.name!r}. Translate it with "
                "params_from_matlab. In the command, give the file that holds your struct with --matlab-params."
            )
        self._reject_unknown(parameters)
        self.settings = make_settings(recording.sampling_frequency, **parameters)
        self.with_features = check_flag("with_features", with_features)
        radius = self._check_radius(radius_um)
        self.neighbours = None if radius is None else self._find_neighbours(radius)
        self.detect_threshold = self.settings.detect_threshold
        self._measure_baseline(noise_levels)
        self._search_baseline = self.baseline
        if amplitude_threshold is not None:  # The search takes its thresholds as multiples of a noise level.
            levels = self._check_amplitude_threshold(amplitude_threshold) / self.detect_threshold
            self._search_baseline = Baseline(self.baseline.offsets, levels)
        self.amplitude_thresholds = self.detect_threshold * self._search_baseline.noise_levels
        self.warn(*find_fixed_level_concerns(self.survey, recording.channel_ids))

    def _check_amplitude_threshold(self, amplitude_threshold: ArrayLike) -> np.ndarray:
        """Return a threshold for each channel, which is 0 for a flat one."""
        given, is_live, ids = np.asarray(amplitude_threshold), self.noise_levels > 0, self.recording.channel_ids
        if given.dtype.kind not in "iuf" or given.shape not in ((), ids.shape) or not np.isfinite(given).all():
            raise ValueError(f"amplitude_threshold must be one number, or one for each of the {len(ids)} channels.")
        if (is_unset := is_live & (given <= 0)).any():
            raise ValueError(
                f"The amplitude threshold must be positive, and is not on channels {list_ids(ids[is_unset])}. If they "
                "were flat in the baseline, leave them out."
            )
        if (is_low := given < _MIN_FIXED_THRESHOLD * self.noise_levels)[is_live].any():
            self.warn(
                f"The fixed threshold is below {_MIN_FIXED_THRESHOLD:g} noise levels on channels "
                f"{list_ids(ids[is_low & is_live])}, so noise passes it many times a second."
            )
        return np.where(is_live, given, 0.0)

    def get_margin(self) -> int:
        return self.settings.margin

    def get_dtype(self) -> Any:
        return np.dtype(super().get_dtype()).descr + (FEATURE_FIELDS if self.with_features else [])

    def detect(self, traces: np.ndarray, segment_index: int, first_sample: int, rows: range) -> ChunkPeaks:
        return detect_in_chunk(
            traces,
            self.settings,
            self._search_baseline,
            first_sample=first_sample,
            rows=rows,
            neighbours=self.neighbours,
            with_features=self.with_features,
        )

    def explain(self, segment_index: int, start: int, stop: int, channel: int) -> Statistic:
        settings, size = self.settings, self.settings.rules.block_size
        traces, first = self._read_with_margin(segment_index, start, stop, [channel])
        blocks_start = start - start % size
        blocks_stop = min(stop + -stop % size, first + len(traces))
        offsets = self.baseline.offsets[[channel]]
        energy = compute_energy(
            traces, offsets, settings.filters, blocks_start - first, blocks_stop - first, np.float64
        )
        blocks = np.split(energy[:, 0], range(size, len(energy), size))
        thresholds = np.repeat([block_threshold(block, settings.rules.quantile) for block in blocks], size)
        shown = slice(start - blocks_start, stop - blocks_start)
        threshold = self.amplitude_thresholds[channel] / (self.noise_levels[channel] or 1)
        return Statistic(
            name="energy (raw units squared)",
            values=energy[shown, 0],
            threshold_name=f"{settings.rules.quantile:g} quantile of each block",
            thresholds=thresholds[shown],
            amplitude_name=f"threshold, {threshold:.3g} noise levels",
            amplitude_levels=self._amplitude_levels(channel, settings.signs, threshold),
            spans_decades=True,
        )
