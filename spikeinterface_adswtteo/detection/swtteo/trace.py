"""The public function that applies Adaptive-SWTTEO to one trace."""

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_real_dtype
from ..._signal.diagnosis import (
    check_noise_levels,
    choose_baseline,
    describe_not_finite,
    find_concerns,
    find_fixed_level_concerns,
    warn,
)
from ..._signal.noise import survey_traces
from .chunk import FEATURE_FIELDS, detect_in_chunk, make_settings
from .parameters import DEFAULT_THRESHOLD, Window

SPIKE_DTYPE = np.dtype([("sample_index", "int64"), ("amplitude", "float64"), *FEATURE_FIELDS])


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
        return np.zeros(0, dtype=SPIKE_DTYPE)

    survey = survey_traces(column, sampling_frequency)
    concerns = find_concerns(survey, given_levels, [0]) + find_fixed_level_concerns(survey, [0])
    if survey.is_wide_band[0]:
        concerns.append("Slow waves dominate the trace, so spikes will be missed. Band-pass it first, as in MATLAB.")
    warn(*concerns, *describe_not_finite([0] if survey.is_not_finite[0] else []))
    columns = detect_in_chunk(column, settings, choose_baseline(survey, given_levels), with_features=True).columns
    spikes = np.zeros(len(columns["sample_index"]), dtype=SPIKE_DTYPE)
    for field in spikes.dtype.names or ():
        spikes[field] = columns[field]
    return spikes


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
