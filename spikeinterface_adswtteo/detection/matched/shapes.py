"""What is learned about time alone, pooled over the channels: the spikes' shapes, and two bases for them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._signal.neighbours import Neighbours
from ..._signal.noise import Baseline
from ..swtteo.chunk import detect_in_chunk, make_settings
from .bank import NUM_COMPONENTS, NUM_FEATURES
from .blocks import TEMPLATE_MS, Block, whole_vectors
from .clusters import cluster_shapes, unit_rows
from .footprints import Footprints

MIN_CLEAR_SPIKES = 20  # their median is then within a few percent of the shape
_CLEAR_DEPTH = 5.0  # noise levels, which Gaussian noise reaches on a channel once in several minutes
_MAX_WAVEFORMS = 2000  # ten for each sample of a template
_MAX_SHAPES = 2  # narrow and broad
_FILTER_MS = 2.1  # holds nearly all of a spike's energy
_SHARE_BEFORE = 0.4  # of either window, before the trough
_GENERIC_WIDTHS = (1.0, 0.7, 1.5)  # usual, fast-spiking and broad
_FULL_WEIGHT_DEPTH = 15.0  # noise levels. Smaller spikes count for less in the templates' basis, and larger no more
_CORE_MS = 1.0  # further from the trough, what differs between waveforms is mostly other spikes
_TROUGH_MS = 0.5  # on each side of the deepest sample
_MAX_LOBE = 0.45  # of a spike. A later trough that is deeper is the next spike, since filters ring by 0.3 at most
_RINGING = 0.1  # the envelope's floor. Its doubt is the 1.5% of a spike that a high-pass leaves beyond the template
_JITTER_MS = 0.2  # between a spike's troughs on near channels


class Shapes(NamedTuple):
    times_ms: np.ndarray  # of a template's samples, from its trough
    filter_window: slice  # the part of them that a filter sees
    filter_basis: np.ndarray  # (NUM_FEATURES, samples), which whitens too
    template_basis: np.ndarray  # (NUM_COMPONENTS, samples), orthonormal
    by_side: dict[int, np.ndarray]  # (shapes, samples): typical waveforms, with a peak of -1 or 1
    num_clear_spikes: int

    @property
    def num_before(self) -> int:
        return int(np.sum(self.times_ms < 0))

    def to_features(self) -> np.ndarray:
        """The matrix that turns a template's components into a filter's features."""
        return (self.template_basis[:, self.filter_window] @ self.filter_basis.T).astype(np.float32)

    def delay(self, num_samples: float) -> np.ndarray:
        """The matrix that delays a template's components."""
        basis, size = self.template_basis, len(self.times_ms)
        phases = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * size) * num_samples)
        return (np.fft.irfft(np.fft.rfft(basis, 2 * size) * phases)[:, :size] @ basis.T).astype(np.float32)

    def slope(self) -> np.ndarray:
        """The matrix that gives how a template's components change with each sample of delay."""
        return (self.delay(0.1) - self.delay(-0.1)) / np.float32(0.2)

    def jitter(self) -> int:
        return max(int(np.sum((self.times_ms > 0) & (self.times_ms <= _JITTER_MS + 1e-9))), 1)

    def envelope(self) -> np.ndarray:
        """How large a spike may be, out to a template's length on each side. It never rises away from the trough."""
        sizes, middle = np.abs(np.vstack(list(self.by_side.values()))).max(axis=0), len(self.times_ms)
        sizes = np.pad(sizes / sizes.max(), (middle - self.num_before, self.num_before + 1))
        falling = np.r_[np.maximum.accumulate(sizes[:middle]), np.maximum.accumulate(sizes[middle:][::-1])[::-1]]
        lags = np.arange(len(sizes)) - middle
        ringing = _RINGING * np.minimum(2 - 2 * np.abs(lags) / middle, 1)
        return np.maximum(falling[middle + lags - np.clip(lags, -self.jitter(), self.jitter())], ringing).astype(
            np.float32
        )


def make_windows(sampling_frequency: float) -> tuple[np.ndarray, slice]:
    """Return `Shapes.times_ms` and `Shapes.filter_window`."""
    size, filter_size = (whole_vectors(ms * sampling_frequency / 1000) for ms in (TEMPLATE_MS, _FILTER_MS))
    before = round(_SHARE_BEFORE * size)
    first = before - round(_SHARE_BEFORE * filter_size)
    return (np.arange(size) - before) * 1000 / sampling_frequency, slice(first, first + filter_size)


def cut_clear_spikes(
    blocks: Iterable[Block], sampling_frequency: float, peak_sign: str, neighbours: Neighbours, footprints: Footprints
) -> np.ndarray:
    """Run Adaptive-SWTTEO. Return (spikes, 3, samples): the main channel, and two of its neighbours in turn."""
    settings = make_settings(sampling_frequency, detect_threshold=_CLEAR_DEPTH, peak_sign=peak_sign)
    baseline = Baseline(np.zeros(len(footprints.sizes)), np.ones(len(footprints.sizes)))
    lags = np.rint(make_windows(sampling_frequency)[0] * sampling_frequency / 1000).astype(np.int64)
    cuts = [np.zeros((0, 3, len(lags)))]
    for block in blocks:
        if sum(map(len, cuts)) >= _MAX_WAVEFORMS:
            break
        if block.windows.heights.max() > _CLEAR_DEPTH:
            found = detect_in_chunk(block.values.T, settings, baseline, rows=block.columns, neighbours=neighbours)
            columns, channels = found.columns["sample_index"], found.columns["channel_index"][:, None]
            members = (np.arange(len(columns))[:, None] * [0, 1, 1] + [0, 0, 1]) % footprints.filter_sizes[channels]
            cuts.append(block.values[footprints.channels[channels, members][..., None], columns[:, None, None] + lags])
    return np.concatenate(cuts)


def learn_shapes(cuts: np.ndarray, whitener: np.ndarray, sampling_frequency: float, sides: range) -> Shapes:
    times_ms, window = make_windows(sampling_frequency)
    before, generic = int(np.sum(times_ms < 0)), _generic_shapes(times_ms)
    cuts = cuts * _is_own(cuts[:, 0], times_ms)[:, None]
    depths = np.abs(cuts[:, 0, before])
    # Beside something half as large again on its own channel, a trough may be only a side lobe.
    waveforms = cuts[np.abs(cuts[:, 0]).max(axis=1) <= 1.5 * depths, 0]
    white = unit_rows(np.vstack([waveforms, generic])[:, window] @ whitener)
    filter_basis = np.ascontiguousarray((whitener @ _leading(white.T @ white, NUM_FEATURES)).T, np.float32)

    by_side = {}
    for side in sides:
        sign = 2 * side - 1
        examples = waveforms[sign * waveforms[:, before] > 0]
        if len(examples) < MIN_CLEAR_SPIKES:  # mirror the other sign too, if that makes enough
            examples = waveforms * sign * np.sign(waveforms[:, before, None])
        if len(examples) < MIN_CLEAR_SPIKES:
            by_side[side] = -sign * generic[:1]
            continue
        groups = cluster_shapes(examples[:, window] @ filter_basis.T, _MAX_SHAPES)
        scaled = examples / np.abs(examples[:, before, None])
        by_side[side] = np.array([np.median(scaled[group], axis=0) for group in groups])

    weighted = (cuts / np.maximum(depths, _FULL_WEIGHT_DEPTH)[:, None, None]).reshape(-1, len(times_ms))
    moved = [_generic_shapes(times_ms + lag_ms) / 2 for lag_ms in np.linspace(-_JITTER_MS, _JITTER_MS, 5)]
    template_basis = _learn_template_basis(np.vstack([weighted, *moved]), times_ms)
    return Shapes(times_ms, window, filter_basis, template_basis, by_side, len(waveforms))


def _is_own(waveforms: np.ndarray, times_ms: np.ndarray) -> np.ndarray:
    """Mask the other spikes in each waveform, or a regular burst would be learned as one spike."""
    peaks = waveforms[:, times_ms == 0]
    is_deep = waveforms * np.sign(peaks) > np.maximum(_MAX_LOBE * np.abs(peaks), _CLEAR_DEPTH - 1)
    is_other = is_deep & (np.abs(times_ms) > _TROUGH_MS)
    lags_ms = times_ms - times_ms[:, None]
    is_covered = is_other @ ((lags_ms > -_TROUGH_MS) & (lags_ms < _FILTER_MS)).astype(np.float32) > 0
    return ~is_covered | (np.abs(times_ms) <= _TROUGH_MS)


def _learn_template_basis(waveforms: np.ndarray, times_ms: np.ndarray) -> np.ndarray:
    """The main shapes with their whole tails, and then the differences near the trough."""
    from scipy.signal.windows import tukey

    waveforms = waveforms * tukey(len(times_ms), 0.25)  # subtracting must leave no step, which filters would amplify
    moments = waveforms.T @ waveforms
    main = _leading(moments, NUM_FEATURES - 1)
    rest = np.eye(len(moments)) - main @ main.T
    tapered = rest * (1 / (1 + (times_ms / _CORE_MS) ** 2)) @ rest
    details = _leading(tapered @ moments @ tapered, NUM_COMPONENTS - main.shape[1])
    return np.ascontiguousarray(np.linalg.qr(np.hstack([main, details]))[0].T, np.float32)


def _leading(moments: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(moments)[1][:, ::-1][:, :count]


def _generic_shapes(times_ms: np.ndarray) -> np.ndarray:
    """A trough of unit depth and a slower rebound, with no net area, at three widths. The usual one comes first."""

    def bump(times: np.ndarray, centre_ms: float, width_ms: float) -> np.ndarray:
        return np.exp(-0.5 * ((times - centre_ms) / width_ms) ** 2) / width_ms

    times = times_ms / np.array(_GENERIC_WIDTHS)[:, None]
    shapes = -bump(times, 0.0, 0.13) + 0.7 * bump(times, 0.45, 0.3) + 0.3 * bump(times, -0.4, 0.35)
    return shapes / -shapes.min(axis=1, keepdims=True)
