"""Two thousand values of every channel, taken as the chunks go by, and whether drift or peaks dominate them."""

import numpy as np

from ..._signal.sampling import GOLDEN_STEP, Chunk
from .excerpts import spread_stretches

_STRETCH_S = 2.0  # what is a straight line over this long lies below 0.2 Hz, under any band of EEG, EMG or LFP
_MIN_STRETCH_S, _MIN_STRETCHES = 1.0, 4  # with less, drift cannot be told from a slow wave
_MIN_POINTS, _MAX_POINTS, _POINTS_PER_STRETCH = 1024, 2048, 32
_DETAIL_DEGREE = 7  # a polynomial of this degree follows a stretch up to about 1 Hz
_USUAL_SHARE = 0.85  # what fills more than the remaining share of the time, as bursts of EMG do, is usual
_USUAL_DEVIATION = 1.44  # that share of Gaussian noise lies within so many standard deviations
_DOMINANCE = 10.0  # an SNR that is flattered by 10 dB misleads
_PEAK_DOMINANCE = 20.0  # the beats of a clean ECG reach half of that
_SLOW_DOMINANCE = 5.0  # lines explain four fifths of drift, and less of a slow wave above 0.3 Hz
_MIN_DETAIL = 1e-7  # of the variance. Less is the rounding of a signal that is slow and nothing else.


class Overview:
    """``values`` is (stretches, points, channels). The points lie at ``places`` from the start of each stretch."""

    def __init__(self, lengths: list[int], num_channels: int, step_frequency: float, dtype: np.dtype) -> None:
        num_points = int(np.clip(2**21 / num_channels, _MIN_POINTS, _MAX_POINTS))
        # Most of the signal lies in segments that hold a stretch.
        ordered = np.sort(lengths)
        usual_length = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 4)]
        size = int(min(max(_STRETCH_S * step_frequency, _POINTS_PER_STRETCH), usual_length))
        stretches = spread_stretches(lengths, size, num_points // _POINTS_PER_STRETCH)
        count = min(num_points // len(stretches), size)
        # Golden-ratio jitter keeps mains hum from looking like a constant.
        jitter = np.arange(count) * GOLDEN_STEP % 1 if count < size else 0
        self.places = ((np.arange(count) + jitter) * size / count).astype(np.int64)
        self.segment_indices = np.array([stretch.segment_index for stretch in stretches])
        self.steps = np.array([stretch.start for stretch in stretches])[:, None] + self.places
        self.values = np.zeros((*self.steps.shape, num_channels), dtype=dtype)
        self.can_show_drift = (
            size >= max(_MIN_STRETCH_S * step_frequency, _POINTS_PER_STRETCH) and len(stretches) >= _MIN_STRETCHES
        )

    def take(self, chunk: Chunk, values: np.ndarray) -> None:
        """Keep the points that lie in ``chunk``."""
        is_here = (self.segment_indices == chunk.segment_index)[:, None] & (self.steps >= chunk.start)
        is_here &= self.steps < chunk.stop
        self.values[is_here] = values[self.steps[is_here] - chunk.start]


def find_dominance(
    values: np.ndarray, overview: Overview, variances: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return by how many dB drift, and by how many brief peaks, raise a channel's variance; 0 unless they dominate it.

    ``values`` are the overview's, scaled, and are centred in place. They miss the briefest peaks, so give the
    ``variances`` of the whole signal where they are known.
    """
    points = values.reshape(-1, values.shape[-1])
    total = points.var(axis=0) if variances is None else variances
    points -= np.sort(points.T.astype(np.float32, order="C"))[:, len(points) // 2]
    usual = (
        np.sort(np.abs(points.T, dtype=np.float32, order="C"))[:, int(_USUAL_SHARE * len(points))] / _USUAL_DEVIATION
    ) ** 2
    has_peaks = (total > _PEAK_DOMINANCE * usual) & (usual > _MIN_DETAIL * total)
    if not overview.can_show_drift:
        return np.zeros_like(total), _ratio_db(total, usual, has_peaks)

    num_points = len(overview.places)
    times = 2 * overview.places / overview.places[-1] - 1
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(times, _DETAIL_DEGREE))
    left = np.einsum("spc,spc->sc", values, values) - np.cumsum((basis.T @ values) ** 2, axis=1).swapaxes(0, 1)
    about_line, detail = (
        np.quantile(left[degree], _USUAL_SHARE, axis=0) / (num_points - degree - 1) for degree in (1, _DETAIL_DEGREE)
    )
    is_slow = np.minimum(total, usual) > np.maximum(_SLOW_DOMINANCE * about_line, _DOMINANCE * detail)
    has_drift = is_slow & (detail > _MIN_DETAIL * total)
    return _ratio_db(total, detail, has_drift), _ratio_db(total, usual, has_peaks)


def _ratio_db(larger: np.ndarray, smaller: np.ndarray, where: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.divide(larger, smaller, out=np.ones_like(larger), where=where))
