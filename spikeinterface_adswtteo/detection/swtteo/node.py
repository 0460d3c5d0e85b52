"""The ``"adswtteo"`` method of ``detect_peaks``, and the function that applies it to one trace."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from ..._core.checks import check_real_dtype
from ..._core.wording import list_ids
from ..._signal.diagnosis import (
    check_noise_levels,
    choose_baseline,
    describe_not_finite,
    find_concerns,
    find_fixed_level_concerns,
    warn,
)
from ..._signal.noise import Baseline, survey_traces
from ..._signal.sampling import Chunk, read_with_margin
from ..base_node import Statistic, StreamingDetector
from ..peaks import ChunkPeaks
from .energy import compute_energy
from .excursions import detect_in_chunk
from .matlab import MATLAB_NAMES
from .parameters import DEFAULT_THRESHOLD, Window, make_settings
from .picking import FEATURE_FIELDS

_SPIKE_DTYPE = np.dtype([("sample_index", "int64"), ("amplitude", "float64"), *FEATURE_FIELDS])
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
    feature_fields = FEATURE_FIELDS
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
        super().__init__(recording, return_output, with_features)
        if in_matlab := [name for name in parameters if name in MATLAB_NAMES]:
            raise ValueError(
                f"{in_matlab[0]} is the MATLAB code's name, and is not a parameter of {self.name!r}. Translate it with "
                "params_from_matlab. In the command, give the file that holds your struct with --matlab-params."
            )
        self._reject_unknown(parameters)
        self.settings = make_settings(recording.sampling_frequency, **parameters)
        self._choose_neighbours(radius_um)
        self.detect_threshold, self.margin = self.settings.detect_threshold, self.settings.margin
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

    def detect(self, traces: np.ndarray, segment_index: int, first_sample: int, rows: range) -> ChunkPeaks:
        baseline = self._search_baseline
        return detect_in_chunk(traces, self.settings, baseline, first_sample, rows, self.neighbours, self.with_features)

    def explain(self, segment_index: int, start: int, stop: int, channel: int) -> Statistic:
        settings, size = self.settings, self.settings.rules.block_size
        traces, first = read_with_margin(self.recording, Chunk(segment_index, start, stop), self.margin, [channel])
        blocks_start = start - start % size
        blocks_stop = min(stop + -stop % size, first + len(traces))
        offsets = self.baseline.offsets[[channel]]
        energy = compute_energy(
            traces, offsets, settings.filters, blocks_start - first, blocks_stop - first, np.float64
        )
        blocks = np.split(energy[:, 0], range(size, len(energy), size))
        thresholds = np.repeat([_block_threshold(block, settings.rules.quantile) for block in blocks], size)
        shown = slice(start - blocks_start, stop - blocks_start)
        level = self.noise_levels[channel]
        threshold = self.amplitude_thresholds[channel] / (level or 1)
        return Statistic(
            name="energy (raw units squared)",
            values=energy[shown, 0],
            threshold_name=f"{settings.rules.quantile:g} quantile of each block",
            thresholds=thresholds[shown],
            amplitude_name=f"threshold, {threshold:.3g} noise levels",
            amplitude_levels=[sign * threshold * level for sign in settings.signs if level > 0],
            spans_decades=True,
        )


def _block_threshold(energy: np.ndarray, quantile: float) -> float:
    """Return the energy that a block's samples must exceed. Only plots use it, because detection uses ranks."""
    threshold = np.quantile(energy, quantile, method="hazen")
    below = energy[energy < threshold]
    return float(below.max() if threshold == energy.max() and len(below) else threshold)


def adswtteo(
    trace: ArrayLike,
    sampling_frequency: float,
    *,
    wavelet: str = "sym5",
    wavelet_level: int = 2,
    teo_lag: int = 3,
    smooth_ms: float = 1.0,
    smooth_window: Window = "hamming",
    smooth_periodic: bool = False,
    quantile_window_ms: float = 3.0,
    quantile: float = 0.99,
    detect_threshold: float = DEFAULT_THRESHOLD,
    peak_sign: str = "neg",
    exclude_sweep_ms: float = 0.5,
    max_width_ms: float = 2.3,
    overshoot_ms: float = 0.7,
    noise_levels: ArrayLike | None = None,
    radius_um: None = None,
) -> np.ndarray:
    """Detect spikes in one band-passed trace with Adaptive-SWTTEO.

    The method finds the samples of highest wavelet energy in short blocks, and keeps those that lie next to a narrow
    trough beyond an amplitude threshold. No duration may be longer than 1,000 ms.

    Parameters
    ----------
    trace : array of shape (samples,)
        The band-passed signal, in any real dtype and unit. A constant offset is removed.
    sampling_frequency : float
        The sampling rate in Hz.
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
    peak_sign : {"neg", "pos", "both"}, default: "neg"
        Whether to detect negative spikes, positive spikes or both.
    exclude_sweep_ms : float, default: 0.5
        The refractory period. If two spikes are closer than this, only the larger is kept.
    max_width_ms : float, default: 2.3
        The largest width of a spike, measured between the local maxima before and after its trough.
    overshoot_ms : float, default: 0.7
        The trough is searched for within 1 ms of each candidate. If it lies at the edge of that range, the search
        continues for this much longer.
    noise_levels : float or None, default: None
        The noise level in the trace's units. The default is ``median(|trace|) / 0.67449``, computed without blanked
        stretches and unusually loud epochs.
    radius_um : None, default: None
        One trace has no neighbours. This is accepted so that the result of `params_from_matlab` can be passed whole.

    Returns
    -------
    numpy.ndarray
        A structured array with one row per spike, in time order. Its fields are ``sample_index`` (from 0),
        ``amplitude``, ``peak_to_peak``, ``width`` (in samples) and ``energy``.

    References
    ----------
    Lambresa, Barban and Chiappalone, Adaptive-SWTTEO (MATLAB), after Lieb, Stark and Thielemann,
    J Neural Eng 14(3), 2017.

    Examples
    --------
    >>> trace = np.random.default_rng(0).normal(size=6000)
    >>> trace[2998:3003] -= [5, 15, 25, 15, 5]
    >>> adswtteo(trace, 30_000, detect_threshold=6)["sample_index"]
    array([3000])
    """
    settings = make_settings(
        sampling_frequency,
        wavelet=wavelet,
        wavelet_level=wavelet_level,
        teo_lag=teo_lag,
        smooth_ms=smooth_ms,
        smooth_window=smooth_window,
        smooth_periodic=smooth_periodic,
        quantile_window_ms=quantile_window_ms,
        quantile=quantile,
        detect_threshold=detect_threshold,
        peak_sign=peak_sign,
        exclude_sweep_ms=exclude_sweep_ms,
        max_width_ms=max_width_ms,
        overshoot_ms=overshoot_ms,
    )
    if radius_um is not None:
        raise ValueError("radius_um needs several channels. Make a Recording, and use detect_peaks(recording, ...).")
    given_levels = check_noise_levels(noise_levels, num_channels=1)
    column = _as_column(trace)
    if len(column) == 0:
        return np.zeros(0, dtype=_SPIKE_DTYPE)

    survey = survey_traces(column, sampling_frequency)
    concerns = find_concerns(survey, given_levels, [0]) + find_fixed_level_concerns(survey, [0])
    if survey.is_wide_band[0]:
        concerns.append("Slow waves dominate the trace, so spikes will be missed. Band-pass it first, as in MATLAB.")
    warn(*concerns, *describe_not_finite([0] if survey.is_not_finite[0] else []))
    baseline, rows = choose_baseline(survey, given_levels), range(len(column))
    found = detect_in_chunk(column, settings, baseline, 0, rows, neighbours=None, with_features=True)
    return found.peaks[list(_SPIKE_DTYPE.names or ())].astype(_SPIKE_DTYPE)


def _as_column(trace: ArrayLike) -> np.ndarray:
    values = np.asarray(trace)
    check_real_dtype("trace", values.dtype)
    if values.ndim not in (1, 2) or (values.ndim == 2 and 1 not in values.shape):
        raise ValueError(
            f"trace must be one channel, shaped (samples,), got shape {values.shape}. For several channels, make a "
            "Recording and use detect_peaks(recording, method='adswtteo')."
        )
    if isinstance(trace, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(trace), np.nan, values)
    return values.reshape(-1, 1)
