"""Step 3, first part: the spikes' time course, pooled over all channels. This is their width, sign, shapes and bases.

Adaptive-SWTTEO finds the *clear spikes* to learn from. The filter basis has the few directions in which spikes stand
out from the noise, and the template basis has enough directions to reproduce a whole waveform. Positive spikes are
inverted, so all shapes have a trough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.simd import aligned_empty
from .clean import Blocks, Timing
from .footprints import Extremes, Footprints
from .pursuit import CLEAR_DEPTH, NUM_COMPONENTS, NUM_FEATURES, NUM_LONG_COMPONENTS

MIN_CLEAR_SPIKES = 20  # The median of this many is within a few percent of the true shape.
_STANDARD_WIDTHS = (1.0, 0.7, 1.5)  # The standard shape comes in the usual width, a narrow one and a broad one.
_STANDARD_WEIGHT = 0.3  # The standard shapes have this share in the filter basis, so that unseen shapes are found too.
_FULL_WEIGHT_DEPTH = 15.0  # noise levels. Smaller spikes count for less in the template basis, and larger no more.
MAX_SIDE_LOBE = 0.45  # of a spike's depth. A deeper trough nearby is another spike, since filters ring by less.
_MIN_RINGING = 0.1  # of a spike's depth. The envelope stays above this for the length of a template.
_ORDINARY_WIDTH_MS = 0.3  # This is the width of a trough at half its depth.
_MAX_STRETCH = 2.5  # A high-pass filter at 300 Hz lets no wider trough through.
MIN_CLUSTER_SIZE = 6  # Fewer troughs on a channel are often noise, and their average would be a poor template.
_MIN_SEPARATION = 2.0  # standard deviations of the noise, between the centres of two clusters.
# A phase of the recording's rarer sign counts as this much smaller, so that noise does not choose between two phases.
RARER_SIGN_WEIGHT = 0.7


class Shapes(NamedTuple):
    """The pooled shapes, and the bases in which filters and templates are expressed."""

    timing: Timing
    filter_basis: np.ndarray  # (NUM_FEATURES, samples of a filter). It also whitens the noise in time.
    template_basis: np.ndarray  # (NUM_COMPONENTS, samples)
    to_components: np.ndarray  # (samples, NUM_COMPONENTS). It gives a waveform's least-squares components.
    typical: np.ndarray  # (shapes, samples), each with a trough of -1.
    generic: np.ndarray  # These are the typical shapes, followed by the standard shapes.
    num_clear_spikes: int

    def to_features(self) -> np.ndarray:
        """Return the matrix that turns a template's components into a filter's features."""
        return self.template_basis[:, self.timing.filtered] @ self.filter_basis.T

    def delay(self, num_samples: float) -> np.ndarray:
        """Return the matrix that delays a template's components, by a phase shift of their spectrum."""
        size = len(self.timing.lags)
        phases = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * size) * num_samples)
        delayed = np.fft.irfft(np.fft.rfft(self.template_basis, 2 * size) * phases)[:, :size]
        return (delayed @ self.to_components).astype(np.float32)

    def slope(self) -> np.ndarray:
        """Return the matrix that gives the change of a template's components for each sample of delay."""
        return (self.delay(0.1) - self.delay(-0.1)) / np.float32(0.2)

    def envelope(self) -> np.ndarray:
        """Bound the typical shapes at each lag up to a template's length, by a curve that falls away from lag 0."""
        size, jitter, before = len(self.timing.lags), self.timing.jitter, self.timing.num_before
        heights = np.abs(self.typical).max(axis=0)
        heights /= heights.max()
        # The ringing at a template's ends is not subtracted, whereas the search expects a fifth of the envelope to be.
        ringing = max(_MIN_RINGING, 5 * heights[: size // 8].max(), 5 * heights[-size // 8 :].max())
        heights = np.pad(heights, (size - before, before + 1))  # Lag 0 is now at the index `size`.
        bound = np.r_[np.maximum.accumulate(heights[:size]), np.maximum.accumulate(heights[size:][::-1])[::-1]]
        lags = np.arange(-size, size + 1)
        of_main_channel = bound[size + lags - np.clip(lags, -jitter, jitter)]
        # On other channels a spike has other phases, which lie mostly near the trough.
        of_others = 1 / (1 + (lags / self.timing.trough_reach) ** 2)
        of_ringing = min(ringing, 1) * np.minimum(2 - 2 * np.abs(lags) / size, 1)
        return np.max([of_main_channel, of_others, of_ringing], axis=0).astype(np.float32)


def find_extremes(blocks: Blocks, footprints: Footprints, timing: Timing) -> Extremes:
    """Find the clear peaks of either sign that are the largest within a window, on the channels of their filter."""
    heights, num_channels = blocks.windows.heights, blocks.num_channels
    nearby = heights.copy()
    nearby[:, 1:-1] = np.maximum(heights[:, 1:-1], np.maximum(heights[:, :-2], heights[:, 2:]))
    rows, windows = np.nonzero((heights >= nearby) & (heights > CLEAR_DEPTH * blocks.levels[:, None]))
    channels = rows % num_channels
    members = np.arange(footprints.num_filtered.max()) % footprints.num_filtered[channels, None]
    member_rows = (rows - channels)[:, None] + footprints.channels[channels[:, None], members]
    is_largest = heights[rows, windows] >= nearby[member_rows, windows[:, None]].max(axis=1)
    rows, windows = rows[is_largest], windows[is_largest]
    samples = blocks.values.reshape(*heights.shape, -1)[rows, windows]
    columns = windows * timing.window_size + np.abs(samples).argmax(axis=1)
    is_own = blocks.owns(rows, columns)
    return Extremes(blocks, rows[is_own], columns[is_own])


def weigh_signs(extremes: Sequence[Extremes], signs: tuple[int, ...]) -> np.ndarray:
    """Return `Model.sign_weights`. Of two signs, the usual one is that whose clear peaks have the larger sum."""
    if len(signs) == 1:
        return np.array([signs[0] < 0, signs[0] > 0], float)
    total = sum(float(np.sum(blocks.values[rows, columns] / blocks.levels[rows])) for blocks, rows, columns in extremes)
    return np.where([total > 0, total < 0], RARER_SIGN_WEIGHT, 1.0)


def cut_clear_spikes(
    extremes: Sequence[Extremes], footprints: Footprints, timing: Timing, sign_weights: np.ndarray
) -> np.ndarray:
    """Return waveforms shaped (spikes, 3, samples), on the main channel and on two of its neighbours in turn.

    Each is centred on its largest phase, after weighting the negative and the positive ones with ``sign_weights``.
    """
    reach = len(timing.lags)
    all_cuts = [np.zeros((0, 3, 2 * reach), np.float32)]
    for blocks, rows, columns in extremes:
        phase_lags = np.arange(-2 * timing.trough_reach, 2 * timing.trough_reach + 1)
        phases = blocks.values[rows[:, None], columns[:, None] + phase_lags]
        columns = columns + phase_lags[np.argmax(np.abs(phases) * sign_weights[(phases > 0).astype(int)], axis=1)]
        # Each spike gets two neighbours, which vary with its time, so that the basis also covers their shapes.
        channels = rows[:, None] % blocks.num_channels
        turns = (blocks.locate(rows, columns)[0][:, None] + [0, 1]) % footprints.num_filtered[channels]
        member_rows = rows[:, None] - channels + np.hstack([channels, footprints.channels[channels, turns]])
        is_inside = (reach <= columns) & (columns + reach <= blocks.values.shape[1])
        member_rows, starts = member_rows[is_inside], columns[is_inside, None] - reach
        cuts = sliding_window_view(blocks.values, 2 * reach, axis=1)[member_rows, starts]
        cuts /= blocks.levels[member_rows, None]
        # A peak close to a larger one, or in reach of a much larger one, may be only its side lobe.
        sizes = np.abs(cuts[:, 0]) * sign_weights[(cuts[:, 0] > 0).astype(int)]
        nearby = slice(reach - 4 * timing.trough_reach, reach + 4 * timing.trough_reach)
        is_clear = sizes[:, reach] >= sizes[:, nearby].max(axis=1)
        is_clear &= sizes[:, reach] > np.maximum(MAX_SIDE_LOBE * np.abs(cuts[:, 0]).max(axis=1), CLEAR_DEPTH)
        all_cuts.append((cuts * -np.sign(cuts[:, :1, reach, None]))[is_clear])
    cuts = np.concatenate(all_cuts)
    return _without_other_spikes(cuts[_pass_swtteo(cuts[:, 0], timing.sampling_frequency)], timing)


def _pass_swtteo(traces: np.ndarray, sampling_frequency: float) -> np.ndarray:
    """Return whether Adaptive-SWTTEO, with its defaults, finds the trough in the middle of each row of ``traces``.

    Each trough gets its own block of 3 ms, whose highest energy must lie within 1 ms of it. The tuned kernels of
    `swtteo` take longer to compile than this takes to run. The rule on the width is left out, to learn wide spikes too.
    """
    import pywt

    def convolve(signals: np.ndarray, taps: np.ndarray, dilation: int = 1) -> np.ndarray:
        phases = np.outer(np.fft.rfftfreq(signals.shape[1]), dilation * (np.arange(len(taps)) - len(taps) // 2))
        return np.fft.irfft(np.fft.rfft(signals) * (np.exp(-2j * np.pi * phases) @ taps).astype(np.complex64))

    one_ms, centre = round(sampling_frequency / 1000), traces.shape[1] // 2
    reach = min(2 * one_ms + 32, centre)
    approximation, energy = traces[:, centre - reach : centre + reach], 0.0
    for dilation in (1, 2):
        approximation = convolve(approximation, np.array(pywt.Wavelet("sym5").dec_lo), dilation)
        energy += np.abs(approximation**2 - np.roll(approximation, 3, axis=1) * np.roll(approximation, -3, axis=1))
    lags = np.arange(-3 * one_ms // 2, 3 * one_ms // 2)
    smoothed = convolve(np.asarray(energy), np.hamming(one_ms))[:, reach + lags]
    return np.abs(lags[smoothed.argmax(axis=1)]) <= one_ms


def _without_other_spikes(long_cuts: np.ndarray, timing: Timing) -> np.ndarray:
    """Shorten the cuts to a template's length, and replace each half that another spike overlaps by a typical half.

    Otherwise a regular burst would be learned as one spike. The typical halves come from the spikes that have no other
    on that side, such as the first and the last of a burst. If there are too few, they come from the most isolated.
    """
    centre = len(timing.lags)
    peaks = long_cuts[:, :, centre, None]
    is_other = -long_cuts[:, 0] > np.maximum(-MAX_SIDE_LOBE * peaks[:, 0], CLEAR_DEPTH - 1)
    cuts = long_cuts[:, :, centre + timing.lags]
    for side in (-1, 1) if len(cuts) else ():
        is_other_on_side = is_other[:, centre + side * timing.trough_reach :: side]
        gaps = np.where(is_other_on_side.any(axis=1), is_other_on_side.argmax(axis=1), centre)
        is_isolated = gaps >= np.sort(gaps)[-MIN_CLUSTER_SIZE:].min()
        # A median or an abrupt splice would add frequencies outside the band, which whitening amplifies.
        typical = np.mean(cuts[is_isolated, 0] / peaks[is_isolated, 0], axis=0)
        fade = np.sin(np.pi / 2 * np.clip(2 * side * timing.lags / timing.trough_reach, 0, 1), dtype=np.float32) ** 2
        cuts[~is_isolated] += fade * (peaks[~is_isolated] * typical - cuts[~is_isolated])
    return cuts


def measure_stretch(cuts: np.ndarray, timing: Timing) -> float:
    """Return how many times wider than ordinary spikes the wider of these are, in steps of a half."""
    waveforms = cuts[:, 0]
    if len(waveforms) < MIN_CLEAR_SPIKES:
        return 1.0
    is_deep = waveforms / waveforms[:, timing.num_before, None] > 0.5
    after, before = is_deep[:, timing.num_before :], is_deep[:, timing.num_before - 1 :: -1]
    widths_ms = (after.argmin(axis=1) + before.argmin(axis=1)) * 1000 / timing.sampling_frequency
    return float(np.clip(np.round(2 * np.quantile(widths_ms, 0.75) / _ORDINARY_WIDTH_MS) / 2, 1, _MAX_STRETCH))


def learn_shapes(cuts: np.ndarray, timing: Timing, whitener: np.ndarray) -> Shapes:
    """Learn from the ``cuts`` of `cut_clear_spikes`. ``whitener`` whitens the noise in the samples of one filter."""
    waveforms, standard = cuts[:, 0], _standard_shapes(timing.times_ms)
    filter_basis = _learn_filter_basis(waveforms[:, timing.filtered], standard[:, timing.filtered], whitener)
    learned = []
    if len(waveforms) >= MIN_CLEAR_SPIKES:
        scaled = waveforms / -waveforms[:, timing.num_before, None]
        # One shape is for narrow spikes, and one for broad ones.
        clusters = cluster_shapes(waveforms[:, timing.filtered] @ filter_basis.T, max_clusters=2, size_spread=np.inf)
        learned = [np.median(scaled[members], axis=0) for members in clusters]
    generic = np.array([*learned, *standard], np.float32)
    basis = _learn_template_basis(cuts, timing)
    to_components = aligned(np.linalg.pinv(basis))
    return Shapes(timing, filter_basis, basis, to_components, generic[: len(learned) or 1], generic, len(waveforms))


def _learn_filter_basis(waveforms: np.ndarray, standard: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Return the principal components of the whitened waveforms, as weights of the unwhitened samples."""
    seen, assumed = unit_rows(waveforms @ whitener), unit_rows(standard @ whitener)
    moments = (1 - _STANDARD_WEIGHT) * seen.T @ seen / max(len(seen), MIN_CLEAR_SPIKES)
    moments += _STANDARD_WEIGHT * assumed.T @ assumed / len(assumed)
    return aligned((whitener @ _leading_eigenvectors(moments, NUM_FEATURES)).T)


def _learn_template_basis(cuts: np.ndarray, timing: Timing) -> np.ndarray:
    """Return a few principal components of the whole waveforms, and then those of what is left in their core.

    Far from the trough, what differs between the waveforms is mostly other spikes, which the basis must not describe.
    """
    size, core = len(timing.lags), timing.core
    depths = -cuts[:, 0, timing.num_before]
    seen = (cuts / np.maximum(depths, _FULL_WEIGHT_DEPTH)[:, None, None]).reshape(-1, size)
    lags_ms = np.linspace(-1, 1, 5) * 1000 * timing.jitter / timing.sampling_frequency
    assumed = [_standard_shapes(timing.times_ms + lag_ms) / 2 for lag_ms in lags_ms]
    waveforms = np.vstack([seen, *assumed], dtype=np.float32) * _taper(size)
    long = _leading_eigenvectors(waveforms.T @ waveforms, NUM_LONG_COMPONENTS)
    remainders = (waveforms[:, core] - waveforms @ long @ long[core].T) * _taper(core.stop - core.start)
    short = _leading_eigenvectors(remainders.T @ remainders, NUM_COMPONENTS - NUM_LONG_COMPONENTS)
    basis = np.zeros((NUM_COMPONENTS, size), np.float32)
    basis[:NUM_LONG_COMPONENTS] = long.T
    basis[NUM_LONG_COMPONENTS:, core] = short.T
    return aligned(basis)


def aligned(matrix: np.ndarray) -> np.ndarray:
    """Copy a matrix into float32 memory in which no vector straddles two cache lines."""
    copy = aligned_empty(*matrix.shape)
    copy[:] = matrix
    return copy


def _taper(size: int) -> np.ndarray:
    """Fade an eighth at each end, because the filters would amplify a step at the end of a subtracted waveform."""
    from_end = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(8 * from_end / size, 1), dtype=np.float32) ** 2


def _leading_eigenvectors(moments: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(moments)[1][:, ::-1][:, :count]


def _standard_shapes(times_ms: np.ndarray) -> np.ndarray:
    """Return a trough of depth 1 with a slower rebound and no net area, in each of the standard widths."""

    def gaussian(times: np.ndarray, centre_ms: float, width_ms: float) -> np.ndarray:
        return np.exp(-0.5 * ((times - centre_ms) / width_ms) ** 2) / width_ms

    times = times_ms / np.array(_STANDARD_WIDTHS)[:, None]
    shapes = -gaussian(times, 0.0, 0.13) + 0.7 * gaussian(times, 0.45, 0.3) + 0.3 * gaussian(times, -0.4, 0.35)
    return shapes / -shapes.min(axis=1, keepdims=True)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Scale each row to a Euclidean length of 1."""
    return rows / np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, rows), 1e-24))[:, None]


def cluster_shapes(whitened: np.ndarray, max_clusters: int, size_spread: float) -> list[np.ndarray]:
    """Split the rows in two, again and again, while they differ by more than noise. Return their indices.

    Rows may differ in shape, or in size by more than the share ``size_spread``, which is infinite to ignore the size.
    This is bisecting k-means. scikit-learn's takes several milliseconds for a call, and each channel needs one.
    """
    # Clusters of under a tenth are mostly collisions, which must not get a template as if they were one spike.
    min_size = max(MIN_CLUSTER_SIZE, round(len(whitened) / 10))
    finished: list[np.ndarray] = []
    waiting = [np.arange(len(whitened))] if len(whitened) >= MIN_CLUSTER_SIZE else []
    while waiting:
        members = waiting.pop(0)
        has_room = len(finished) + len(waiting) + 2 <= max_clusters
        is_first = _split_in_two(whitened[members], min_size, size_spread) if has_room else None
        if is_first is None:
            finished.append(members)
        else:
            waiting += [members[is_first], members[~is_first]]
    return finished


def _split_in_two(whitened: np.ndarray, min_size: int, size_spread: float) -> np.ndarray | None:
    """Return a mask of the first of two clusters, or None if the rows are one cluster."""
    count, num_features = whitened.shape
    if count < 2 * min_size:
        return None
    lengths = np.sqrt(np.einsum("ij,ij->i", whitened, whitened)) + 1e-12
    usual_length = np.sort(lengths)[count // 2]
    # A point is a direction and a size. Noise moves both by 1 / length, and a neuron's own spikes also vary in size.
    sizes = np.log(lengths) / np.hypot(1, size_spread * usual_length)
    points = np.column_stack([whitened / lengths[:, None], sizes])
    points -= points.sum(axis=0) / count
    axis = points[np.argmax(np.einsum("ij,ij->i", points, points))]
    for _ in range(4):  # Power iteration finds the first principal component.
        axis = points @ axis @ points
        axis /= max(np.sqrt(axis @ axis), 1e-12)
    is_first = points @ axis > 0
    for _ in range(3):  # Two-means refines the split along it.
        num_first = np.count_nonzero(is_first)
        if not min_size <= num_first <= count - min_size:
            return None
        total = is_first @ points  # The points are centred, so those of the second cluster sum to minus this.
        first, second = total / num_first, total / (num_first - count)
        axis = first - second
        is_first = points @ axis > (first + second) @ axis / 2
    # Cutting a single cloud of unit noise in two puts the halves 1.6 apart, and further if it has few points.
    is_separate = np.sqrt(axis @ axis) * usual_length > _MIN_SEPARATION * (1 + np.sqrt(num_features / count))
    return is_first if is_separate and min_size <= np.count_nonzero(is_first) <= count - min_size else None
