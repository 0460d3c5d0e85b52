"""Translating the parameters of the original MATLAB implementation."""

from typing import Any

import numpy as np

from ..._core.checks import check_choice, check_number
from ..._signal.noise import MAD_PER_STD

_WHOLE_NUMBERS = {"wavLevel": "wavelet_level", "k": "teo_lag"}
_SCALED = {
    "smoothN": ("smooth_ms", 1.0),
    "medWdw": ("quantile_window_ms", 1000.0),
    "MultCoeff": ("detect_threshold", MAD_PER_STD),
    "RefrTime": ("exclude_sweep_ms", 1.0),
    "PeakDur": ("max_width_ms", 1.0),
    "overshoot": ("overshoot_ms", 1000.0),
}
MATLAB_NAMES = ("waveName", "winType", "winPars", "Polarity", *_WHOLE_NUMBERS, *_SCALED)
_SCIPY_WINDOWS: dict[str, Any] = {
    "barthannwin": "barthann",
    "bohmanwin": "bohman",
    "chebwin": ("chebwin", 100),
    "flattopwin": "flattop",
    "kaiser": ("kaiser", 0.5),
    "nuttallwin": "nuttall",
    "parzenwin": "parzen",
    "rectwin": "boxcar",
    "tukeywin": ("tukey", 0.5),
}


def params_from_matlab(**matlab_params: Any) -> dict[str, Any]:
    """Translate the parameters of the MATLAB ``AdSWTTEO`` into this package's names and units.

    All parameters are keywords in MATLAB's units. Both implementations have the same defaults, so a missing or empty
    parameter is omitted from the result. ``fs`` is ignored.

    Parameters
    ----------
    waveName : str, default: "sym5"
        The name of the wavelet. It becomes ``wavelet``.
    wavLevel : int, default: 2
        The number of levels of the wavelet transform. It becomes ``wavelet_level``.
    k : int, default: 3
        The lag of the Teager energy operator in samples. It becomes ``teo_lag``.
    smoothN : float, default: 1.0
        The length of the smoothing window in milliseconds. It becomes ``smooth_ms``.
    winType : str, default: "hamming"
        The name of MATLAB's window function, with or without ``@``. It becomes ``smooth_window``.
    winPars : {"symmetric", "periodic"}, default: "symmetric"
        The sampling of the smoothing window. It becomes ``smooth_periodic``.
    medWdw : float, default: 0.003
        The length of the blocks within which the energy is ranked, in seconds. It becomes ``quantile_window_ms``.
    MultCoeff : float, default: 6.0
        The threshold, in multiples of the median absolute value of the trace. It is multiplied by 0.67449 and becomes
        ``detect_threshold``.
    Polarity : {-1, 1}, default: -1
        The sign of the spikes. It becomes ``peak_sign``.
    RefrTime : float, default: 0.5
        The refractory period in milliseconds. It becomes ``exclude_sweep_ms``.
    PeakDur : float, default: 2.3
        The largest width of a spike in milliseconds. It becomes ``max_width_ms``.
    overshoot : float, default: 0.0007
        How much further the search for a trough may continue, in seconds. It becomes ``overshoot_ms``.

    Returns
    -------
    dict
        Keyword arguments for `adswtteo`, or ``method_kwargs`` for the method ``"adswtteo"``. They include
        ``radius_um=None``, because the MATLAB code treats every channel on its own.

    Examples
    --------
    >>> params_from_matlab(Polarity=1, medWdw=0.005)
    {'peak_sign': 'pos', 'quantile_window_ms': 5.0, 'radius_um': None}
    """
    used = {name: value for name, value in matlab_params.items() if name != "fs" and np.size(value)}
    return dict(_translate(name, value) for name, value in used.items()) | {"radius_um": None}


def _translate(name: str, value: Any) -> tuple[str, Any]:
    if name in _SCALED:
        python_name, factor = _SCALED[name]
        return python_name, round(check_number(name, value, at_least=0) * factor, 12)
    if name in _WHOLE_NUMBERS:
        # MATLAB stores integers as doubles.
        if not check_number(name, value, at_least=1).is_integer():
            raise ValueError(f"{name} must be a whole number, got {value!r}.")
        return _WHOLE_NUMBERS[name], int(value)
    if name == "Polarity":
        return "peak_sign", "neg" if check_choice(name, check_number(name, value), (-1.0, 1.0)) < 0 else "pos"
    if name == "winPars":
        # The value may be a cell array.
        sampling = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
        return "smooth_periodic", check_choice(name, sampling, ("symmetric", "periodic")) == "periodic"
    if name not in MATLAB_NAMES:
        raise ValueError(f"{name} is not a parameter of the MATLAB AdSWTTEO, which has {', '.join(MATLAB_NAMES)}.")
    if not isinstance(value, str):
        raise ValueError(f"{name} must be a name, got {value!r}.")
    if name == "waveName":
        return "wavelet", value
    window = value.removeprefix("@")
    if window in ("hanning", "gausswin"):
        raise ValueError(
            f"winType={value!r} has no exact equivalent in SciPy. Pass smooth_window, such as 'hann', instead."
        )
    return "smooth_window", _SCIPY_WINDOWS.get(window, window)
