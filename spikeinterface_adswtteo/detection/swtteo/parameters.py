"""Validating the parameters of Adaptive-SWTTEO, and converting them to samples and filter taps."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import check_flag, check_integer, check_number
from ..._signal.noise import MAD_PER_STD
from ..peaks import check_duration, check_signs, matlab_samples

DEFAULT_THRESHOLD = 6 * MAD_PER_STD
REFINE_MS = 1.0
MAX_SMOOTH_MS = 100.0
MAX_SAMPLING_FREQUENCY = 2e6

Window = str | tuple[Any, ...] | list[Any]


class EnergyFilters(NamedTuple):
    """The filters of steps 1 to 3.

    The taps are reversed, so that each filter runs forwards over its input. The energy of a sample depends on
    ``reach_before`` earlier samples and ``reach_after`` later ones.
    """

    wavelet_taps: np.ndarray
    smooth_taps: np.ndarray
    num_levels: int
    teo_lag: int
    reach_before: int
    reach_after: int


class PickingRules(NamedTuple):
    """The parameters of steps 4 to 9, with all durations in samples.

    ``sweep`` is the refractory period. ``refine`` is how far step 6 searches for the trough on each side of a
    candidate, and ``overshoot`` is how much further it searches if the trough lies at the edge of that range.
    """

    block_size: int
    quantile: float
    sweep: int
    refine: int
    overshoot: int
    max_width: int


class Settings(NamedTuple):
    """The validated parameters of the detector, with durations in samples."""

    filters: EnergyFilters
    rules: PickingRules
    signs: tuple[int, ...]
    detect_threshold: float

    @property
    def margin(self) -> int:
        """The largest distance in samples at which a sample can still affect a peak."""
        rules = self.rules
        energy_reach = rules.block_size + max(self.filters.reach_before, self.filters.reach_after)
        candidate_reach = rules.refine + rules.overshoot + rules.sweep + 1
        return 3 * rules.sweep + max(rules.max_width + 1, candidate_reach + max(energy_reach, candidate_reach))


def make_settings(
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
) -> Settings:
    """Validate the parameters, which `adswtteo` documents."""
    filters = make_energy_filters(
        sampling_frequency,
        wavelet=wavelet,
        wavelet_level=wavelet_level,
        teo_lag=teo_lag,
        smooth_ms=smooth_ms,
        smooth_window=smooth_window,
        smooth_periodic=smooth_periodic,
    )
    rules = PickingRules(
        block_size=check_duration("quantile_window_ms", quantile_window_ms, sampling_frequency, min_samples=2),
        quantile=check_number("quantile", quantile, at_least=0, at_most=1),
        sweep=check_duration("exclude_sweep_ms", exclude_sweep_ms, sampling_frequency),
        refine=matlab_samples(REFINE_MS, sampling_frequency),
        overshoot=check_duration("overshoot_ms", overshoot_ms, sampling_frequency),
        # No spike is narrower than 3 samples, so a smaller limit would silently drop them all.
        max_width=check_duration("max_width_ms", max_width_ms, sampling_frequency, min_samples=3),
    )
    return Settings(filters, rules, check_signs(peak_sign), check_number("detect_threshold", detect_threshold, above=0))


def make_energy_filters(
    sampling_frequency: float,
    *,
    wavelet: str,
    wavelet_level: int,
    teo_lag: int,
    smooth_ms: float,
    smooth_window: Window,
    smooth_periodic: bool,
) -> EnergyFilters:
    check_number("sampling_frequency", sampling_frequency, above=0, at_most=MAX_SAMPLING_FREQUENCY)
    num_levels = check_integer("wavelet_level", wavelet_level, at_least=1, at_most=10)
    teo_lag = check_integer("teo_lag", teo_lag, at_least=1, at_most=1000)
    smooth_size = matlab_samples(
        check_number("smooth_ms", smooth_ms, at_least=0, at_most=MAX_SMOOTH_MS), sampling_frequency
    )
    low_pass = _wavelet_low_pass(wavelet)
    window = _smoothing_window(smooth_window, max(smooth_size, 1), check_flag("smooth_periodic", smooth_periodic))
    dilations = 2**num_levels - 1
    return EnergyFilters(
        wavelet_taps=low_pass[::-1].copy(),
        smooth_taps=window[::-1].copy(),
        num_levels=num_levels,
        teo_lag=teo_lag,
        reach_before=(len(low_pass) // 2 - 1) * dilations + teo_lag + (len(window) - 1) // 2,
        reach_after=len(low_pass) // 2 * dilations + teo_lag + len(window) // 2,
    )


def _wavelet_low_pass(wavelet: str) -> np.ndarray:
    import pywt

    if not isinstance(wavelet, str) or wavelet.lower() not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"wavelet must be one of pywt.wavelist(kind='discrete'), such as 'sym5', got {wavelet!r}.")
    return np.array(pywt.Wavelet(wavelet.lower()).dec_lo, dtype=np.float64)


def _smoothing_window(window: Window, size: int, periodic: bool) -> np.ndarray:
    if isinstance(window, str) and window == "hamming" and size > 1 and not periodic:
        # This is SciPy's window to the last bit. Importing scipy.signal would add a second to every default run.
        return 0.54 + (1 - 0.54) * np.cos(np.linspace(-np.pi, np.pi, size))
    from scipy.signal import get_window

    advice = "smooth_window must be a window of scipy.signal.get_window, such as 'hamming' or ('kaiser', 8)"
    if not isinstance(window, str | tuple | list) or not window:
        raise ValueError(f"{advice}, got {window!r}.")
    try:
        # Provenance is saved as JSON, which turns a tuple into a list.
        taps = get_window(window if isinstance(window, str) else tuple(window), size, fftbins=periodic)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{advice}, got {window!r}: {error}") from None
    if not np.isfinite(taps).all() or not taps.any():
        raise ValueError(f"smooth_window={window!r} is empty over {size} samples. Raise smooth_ms, or set it to 0.")
    return np.asarray(taps, dtype=np.float64)
