"""Adaptive-SWTTEO step by step in plain NumPy, with none of the package's code or shortcuts."""

import numpy as np
import pywt
from scipy.signal import get_window

PAD = 2000


def samples(ms, fs):
    return int(np.floor(ms * 1e-3 * fs + 0.5))


def energy(
    x, fs, wavelet="sym5", wavelet_level=2, teo_lag=3, smooth_ms=1.0, smooth_window="hamming", smooth_periodic=False
):
    padded = np.pad(x.astype(float), (PAD, PAD + -len(x) % 2**wavelet_level))
    levels = [approximation for approximation, _ in pywt.swt(padded, wavelet, level=wavelet_level)]
    psi = sum(np.abs(a**2 - np.roll(a, teo_lag) * np.roll(a, -teo_lag)) for a in levels)
    size = samples(smooth_ms, fs)
    if size:
        psi = np.convolve(psi, get_window(smooth_window, size, fftbins=smooth_periodic))[size // 2 :]
    return psi[PAD : PAD + len(x)]


def drop_smaller(times, heights, sweep):
    def is_dropped(time, height):
        near = np.abs(times - time) < sweep
        return np.any(near & ((heights > height) | ((heights == height) & (times > time))))

    return times[[not is_dropped(time, height) for time, height in zip(times, heights, strict=True)]].astype(int)


def negative_spikes(x, e, fs, threshold, quantile_window_ms, quantile, exclude_sweep_ms, max_width_ms, overshoot_ms):
    size, sweep, limit, overshoot, reach = (
        samples(ms, fs) for ms in (quantile_window_ms, exclude_sweep_ms, max_width_ms, overshoot_ms, 1.0)
    )
    passed = []
    for block in np.split(e, range(size, len(e), size)):
        level = np.quantile(block, quantile, method="hazen")
        if level == block.max() and np.any(block < level):
            level = block[block < level].max()
        passed.append(block > level)
    y = np.pad(np.abs(x) * np.concatenate(passed), PAD)
    x = np.pad(x, PAD)
    candidates = np.flatnonzero((y > 0) & (y >= np.roll(y, 1)) & (y >= np.roll(y, -1)))

    troughs = set()
    for time in drop_smaller(candidates, y[candidates], sweep):
        trough = time - reach + np.argmin(x[time - reach : time + reach + 1])
        if abs(trough - time) == reach:
            first = trough - overshoot if trough < time else trough
            further = first + np.argmin(x[first : first + overshoot + 1])
            trough = further if x[further] < x[trough] else trough
        if x[trough] < -threshold:
            troughs.add(trough)
    troughs = np.array(sorted(troughs), dtype=int)

    is_maximum = (x >= np.roll(x, 1)) & (x >= np.roll(x, -1))
    widths = {}
    for time in drop_smaller(troughs, -x[troughs], sweep):
        back = next((d for d in range(1, limit) if is_maximum[time - d]), limit)
        forward = next((d for d in range(2, limit) if is_maximum[time + d]), limit)
        if back + forward <= limit and x[time - limit : time + limit + 1].max() > 0:
            widths[time - PAD] = back + forward
    return widths


def detect(
    x,
    fs,
    noise_level,
    detect_threshold=6 * 0.67449,
    peak_sign="neg",
    quantile_window_ms=3.0,
    quantile=0.99,
    exclude_sweep_ms=0.5,
    max_width_ms=2.3,
    overshoot_ms=0.7,
    **energy_parameters,
):
    """Return the spikes' samples and widths."""
    x = x.astype(float)
    e = energy(x, fs, **energy_parameters)
    rules = (detect_threshold * noise_level, quantile_window_ms, quantile, exclude_sweep_ms, max_width_ms, overshoot_ms)
    widths = {}
    for sign in {"neg": [1], "pos": [-1], "both": [1, -1]}[peak_sign]:
        widths |= negative_spikes(sign * x, e, fs, *rules)
    times = np.array(sorted(widths), dtype=int)
    times = drop_smaller(times, np.abs(x[times]), samples(exclude_sweep_ms, fs))
    return times, np.array([widths[time] for time in times])


def exclusive(times, channels, sizes, is_neighbour, sweep):
    """Mask of the peaks, in time order, with no larger one on another channel nearby."""
    order = np.arange(len(times))
    near = (
        (np.abs(times[:, None] - times) <= sweep)
        & is_neighbour[channels][:, channels]
        & (channels[:, None] != channels)
    )
    wins = (sizes > sizes[:, None]) | ((sizes == sizes[:, None]) & (order > order[:, None]))
    return ~np.any(near & wins, axis=1)
