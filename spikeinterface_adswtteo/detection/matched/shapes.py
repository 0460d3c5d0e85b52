"""What is learned about the spikes' time course, pooled over all channels: their width, their shapes, and two bases.

Adaptive-SWTTEO finds the *clear spikes* to learn from. The filter basis has the few directions in which spikes stand
out from the noise, and the template basis has enough directions to reproduce a whole waveform.
"""

from typing import NamedTuple

import numpy as np

from ..._core.simd.lanes import LANES
from ..._signal.neighbours import Neighbours
from ..._signal.noise import Baseline
from ..swtteo.chunk import detect_in_chunk, make_settings
from .blocks import TEMPLATE_MS, Block, whole_vectors
from .clusters import cluster_shapes, unit_rows
from .model import NUM_COMPONENTS, NUM_FEATURES, Envelope
from .sample import Sample

MIN_CLEAR_SPIKES = 20  # The median of this many is within a few percent of the true shape.
_CLEAR_DEPTH = 5.0  # noise levels. Gaussian noise reaches this on a channel once in several minutes.
_MAX_CLEAR_SPIKES = 2000  # This gives ten for each sample of a template.
_MAX_SHAPES = 2  # One shape is for narrow spikes, and one for broad ones.
_STANDARD_WIDTHS = (1.0, 0.7, 1.5)  # The standard shape comes in the usual width, a narrow one and a broad one.
_STANDARD_WEIGHT = 0.3  # The standard shapes have this share in the filter basis, so that unseen shapes are found too.
_FULL_WEIGHT_DEPTH = 15.0  # noise levels. Smaller spikes count for less in the template basis, and larger no more.
_MAX_SIDE_LOBE = 0.45  # of a spike's depth. A deeper trough nearby is another spike, since filters ring by 0.3 at most.
_TAPERED_SHARE = 0.25  # The two ends of a template, which fade to zero, make up this share of it.
_MIN_RINGING = 0.1  # of a spike's depth. The envelope stays above this for the length of a template.
# The ringing at those ends is not subtracted, whereas the search expects a fifth of the envelope to be left over.
_UNSUBTRACTED_GAIN = 5.0

# The times below hold for spikes of ordinary width. For wider spikes, all of them are stretched in proportion.
_ORDINARY_WIDTH_MS = 0.3  # This is the width of a trough at half its depth.
_MAX_STRETCH = 2.5  # A high-pass filter at 300 Hz lets no wider trough through.
_FILTER_MS = 2.1  # This holds nearly all of a spike's energy.
_SHARE_BEFORE = 0.44  # This share of a filter's and of a template's window lies before the trough.
_TROUGH_MS = 0.5  # A trough extends this far on each side of its deepest sample.
_JITTER_MS = 0.2  # The troughs of one spike on nearby channels are up to this far apart.


class Timing(NamedTuple):
    """The samples that templates and filters span. Both are ``stretch`` times their usual length for wide spikes."""

    lags: np.ndarray  # (samples,). They count a template's samples from its trough.
    filter_window: slice  # A filter sees these samples of a template.
    sampling_frequency: float
    stretch: float

    @classmethod
    def at(cls, sampling_frequency: float, stretch: float = 1.0) -> "Timing":
        size, filter_size = (
            whole_vectors(ms * stretch * sampling_frequency / 1000) for ms in (TEMPLATE_MS, _FILTER_MS)
        )
        num_before = round(_SHARE_BEFORE * size)
        first = num_before - round(_SHARE_BEFORE * filter_size)
        return cls(np.arange(size) - num_before, slice(first, first + filter_size), sampling_frequency, stretch)

    @property
    def num_before(self) -> int:
        return -int(self.lags[0])

    @property
    def times_ms(self) -> np.ndarray:
        return self.lags * 1000 / self.sampling_frequency

    @property
    def trough_reach(self) -> int:
        """The number of samples by which a trough extends on each side of its deepest one."""
        return round(_TROUGH_MS * self.stretch * self.sampling_frequency / 1000)

    @property
    def jitter(self) -> int:
        """The largest lag in samples between the troughs of one spike on nearby channels."""
        return max(int(_JITTER_MS * self.stretch * self.sampling_frequency / 1000 + 1e-6), 1)


class Shapes(NamedTuple):
    """The pooled shapes, and the bases in which filters and templates are expressed."""

    timing: Timing
    filter_basis: np.ndarray  # (NUM_FEATURES, samples of a filter). It also whitens the noise in time.
    template_basis: np.ndarray  # (NUM_COMPONENTS, samples), orthonormal.
    typical: dict[int, np.ndarray]  # For each polarity it has (shapes, samples), with a peak of -1 or 1.
    generic: dict[int, np.ndarray]  # These are the typical shapes, followed by the standard shapes.
    num_clear_spikes: int

    def to_features(self) -> np.ndarray:
        """Return the matrix that turns a template's components into a filter's features."""
        return (self.template_basis[:, self.timing.filter_window] @ self.filter_basis.T).astype(np.float32)

    def delay(self, num_samples: float) -> np.ndarray:
        """Return the matrix that delays a template's components, by a phase shift of their spectrum."""
        basis, size = self.template_basis, len(self.timing.lags)
        phases = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * size) * num_samples)
        return (np.fft.irfft(np.fft.rfft(basis, 2 * size) * phases)[:, :size] @ basis.T).astype(np.float32)

    def slope(self) -> np.ndarray:
        """Return the matrix that gives the change of a template's components for each sample of delay."""
        return (self.delay(0.1) - self.delay(-0.1)) / np.float32(0.2)

    def envelope(self) -> Envelope:
        """Bound the typical shapes out to a template's length on each side, by a curve that falls away from lag 0."""
        size, jitter, before = len(self.timing.lags), self.timing.jitter, self.timing.num_before
        heights = np.abs(np.vstack(list(self.typical.values()))).max(axis=0)
        heights, num_tapered = heights / heights.max(), round(_TAPERED_SHARE * size / 2)
        ringing = max(_MIN_RINGING, _UNSUBTRACTED_GAIN * np.r_[heights[:num_tapered], heights[-num_tapered:]].max())
        heights = np.pad(heights, (size - before, before + 1))  # Lag 0 is now at the index `size`.
        bound = np.r_[np.maximum.accumulate(heights[:size]), np.maximum.accumulate(heights[size:][::-1])[::-1]]
        # The steps are as long as the jitter, and lag 0 lies in the middle of a vector.
        centre = (size // jitter - LANES // 2) // LANES * LANES + LANES // 2
        lags = jitter * np.arange(-centre, centre)
        of_main_channel = bound[size + lags - np.clip(lags, -jitter, jitter)]
        # On other channels a spike has other phases, which lie mostly near the trough.
        of_others = 1 / (1 + (lags / self.timing.trough_reach) ** 2)
        of_ringing = min(ringing, 1) * np.minimum(2 - 2 * np.abs(lags) / size, 1)
        values = np.max([of_main_channel, of_others, of_ringing], axis=0).astype(np.float32)
        return Envelope(values[None], values.reshape(-1, LANES).max(axis=1), jitter, centre)


def cut_clear_spikes(sample: Sample, timing: Timing, peak_sign: str, neighbours: Neighbours) -> np.ndarray:
    """Return waveforms shaped (spikes, 3, samples), on the main channel and on two of its neighbours in turn."""
    settings = make_settings(timing.sampling_frequency, detect_threshold=_CLEAR_DEPTH, peak_sign=peak_sign)
    reach = len(timing.lags)
    nothing = np.zeros((0, 3, 2 * reach), np.float32)

    def cut(block: Block) -> np.ndarray:
        if not np.any(block.windows.heights.max(axis=1) > _CLEAR_DEPTH * block.noise_levels):
            return nothing
        baseline = Baseline(np.zeros(len(block.values)), block.noise_levels.astype(np.float64))
        found = detect_in_chunk(block.values.T, settings, baseline, rows=block.columns, neighbours=neighbours)
        columns, mains = found.columns["sample_index"], found.columns["channel_index"][:, None]
        # Each spike gets two neighbours, which vary with its time, so that the basis also covers their shapes.
        turns = (block.origin + columns[:, None] + [0, 1]) % np.diff(neighbours.starts)[mains]
        channels = np.hstack([mains, neighbours.channels[neighbours.starts[mains] + turns]])
        all_windows = np.lib.stride_tricks.sliding_window_view(block.values, 2 * reach, axis=1)
        cuts = all_windows[channels, columns[:, None] - reach] / block.noise_levels[channels, None]
        # A trough beside a much larger one may be only its side lobe.
        return cuts[np.abs(cuts[:, 0, reach]) > _MAX_SIDE_LOBE * np.abs(cuts[:, 0]).max(axis=1)]

    cuts, count = [nothing], 0
    for block_cuts in sample.map(cut, sample.held):
        cuts.append(block_cuts)
        if (count := count + len(block_cuts)) >= _MAX_CLEAR_SPIKES:
            break
    return _without_other_spikes(np.concatenate(cuts), timing)


def measure_stretch(cuts: np.ndarray, timing: Timing) -> float:
    """Return how many times wider than ordinary spikes the wider of these are, in steps of a half."""
    waveforms = cuts[:, 0]
    if len(waveforms) < MIN_CLEAR_SPIKES:
        return 1.0
    is_deep = waveforms / waveforms[:, timing.num_before, None] > 0.5
    after, before = is_deep[:, timing.num_before :], is_deep[:, timing.num_before - 1 :: -1]
    widths_ms = (after.argmin(axis=1) + before.argmin(axis=1)) * 1000 / timing.sampling_frequency
    return float(np.clip(np.round(2 * np.quantile(widths_ms, 0.75) / _ORDINARY_WIDTH_MS) / 2, 1, _MAX_STRETCH))


def learn_shapes(cuts: np.ndarray, timing: Timing, whitener: np.ndarray, polarities: range) -> Shapes:
    """Learn from the ``cuts`` of `cut_clear_spikes`. ``whitener`` whitens the noise of one filter window."""
    waveforms, standard = cuts[:, 0], _standard_shapes(timing.times_ms)
    filter_basis = _learn_filter_basis(waveforms[:, timing.filter_window], standard[:, timing.filter_window], whitener)

    typical, generic = {}, {}
    for polarity in polarities:
        sign, peaks = 2 * polarity - 1, waveforms[:, timing.num_before, None]
        examples = waveforms[sign * peaks[:, 0] > 0]
        if len(examples) < MIN_CLEAR_SPIKES:  # The spikes of the other sign are inverted, which may make enough.
            examples = waveforms * sign * np.sign(peaks)
        learned = []
        if len(examples) >= MIN_CLEAR_SPIKES:
            scaled = examples / np.abs(examples[:, timing.num_before, None])
            clusters = cluster_shapes(examples[:, timing.filter_window] @ filter_basis.T, _MAX_SHAPES)
            learned = [np.median(scaled[members], axis=0) for members in clusters]
        generic[polarity] = np.array([*learned, *(-sign * standard)])
        typical[polarity] = generic[polarity][: max(len(learned), 1)]
    return Shapes(timing, filter_basis, _learn_template_basis(cuts, timing), typical, generic, len(waveforms))


def _without_other_spikes(long_cuts: np.ndarray, timing: Timing) -> np.ndarray:
    """Shorten the cuts to a template's window, and replace each half that another spike overlaps by a typical half.

    Otherwise a regular burst would be learned as one spike. The typical halves come from the spikes that have no other
    on that side, such as the first and the last of a burst. If there are too few, they come from the most isolated.
    """
    centre = len(timing.lags)
    peaks = long_cuts[:, :, centre, None]
    is_other = long_cuts[:, 0] * np.sign(peaks[:, 0]) > np.maximum(
        _MAX_SIDE_LOBE * np.abs(peaks[:, 0]), _CLEAR_DEPTH - 1
    )
    cuts = long_cuts[:, :, centre + timing.lags]
    for side in (-1, 1):
        is_other_on_side = is_other[:, centre + side * timing.trough_reach :: side]
        gaps = np.where(is_other_on_side.any(axis=1), is_other_on_side.argmax(axis=1), centre)
        if len(gaps):
            is_isolated = gaps >= np.sort(gaps)[::-1][: MIN_CLEAR_SPIKES // 3].min()
            # A median or an abrupt splice would add frequencies outside the band, which whitening amplifies.
            typical = np.mean(cuts[is_isolated, 0] / peaks[is_isolated, 0], axis=0)
            fade = np.sin(np.pi / 2 * np.clip(2 * side * timing.lags / timing.trough_reach, 0, 1)) ** 2
            cuts[~is_isolated] += fade * (peaks[~is_isolated] * typical - cuts[~is_isolated])
    return cuts


def _learn_filter_basis(waveforms: np.ndarray, standard: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Return the principal components of the whitened waveforms, as weights of the unwhitened samples."""
    seen, assumed = unit_rows(waveforms @ whitener), unit_rows(standard @ whitener)
    moments = (1 - _STANDARD_WEIGHT) * seen.T @ seen / max(len(seen), MIN_CLEAR_SPIKES)
    moments += _STANDARD_WEIGHT * assumed.T @ assumed / len(assumed)
    return np.ascontiguousarray((whitener @ _leading_eigenvectors(moments, NUM_FEATURES)).T, np.float32)


def _learn_template_basis(cuts: np.ndarray, timing: Timing) -> np.ndarray:
    """Return a few principal components of the whole waveforms, and then those of what is left near the trough.

    Far from the trough, what differs between the waveforms is mostly other spikes, which the basis must not describe.
    """
    from scipy.signal.windows import tukey

    depths = np.abs(cuts[:, 0, timing.num_before])
    seen = (cuts / np.maximum(depths, _FULL_WEIGHT_DEPTH)[:, None, None]).reshape(-1, len(timing.lags))
    assumed = [_standard_shapes(timing.times_ms + lag_ms) / 2 for lag_ms in np.linspace(-_JITTER_MS, _JITTER_MS, 5)]
    # The ends are tapered, because a step at the end of a subtracted waveform would be amplified by the filters.
    waveforms = (np.vstack([seen, *assumed]) * tukey(len(timing.lags), _TAPERED_SHARE)).astype(np.float32)
    moments = (waveforms.T @ waveforms).astype(np.float64)
    main = _leading_eigenvectors(moments, NUM_FEATURES - 1)
    remainder = np.eye(len(moments)) - main @ main.T
    near_trough = remainder / (1 + (timing.lags / (2 * timing.trough_reach)) ** 2) @ remainder
    details = _leading_eigenvectors(near_trough @ moments @ near_trough, NUM_COMPONENTS - main.shape[1])
    return np.ascontiguousarray(np.linalg.qr(np.hstack([main, details]))[0].T, np.float32)


def _leading_eigenvectors(moments: np.ndarray, count: int) -> np.ndarray:
    from scipy.linalg import eigh

    return eigh(moments, subset_by_index=(len(moments) - count, len(moments) - 1))[1][:, ::-1]


def _standard_shapes(times_ms: np.ndarray) -> np.ndarray:
    """Return a trough of depth 1 with a slower rebound and no net area, in each of the standard widths."""

    def gaussian(times: np.ndarray, centre_ms: float, width_ms: float) -> np.ndarray:
        return np.exp(-0.5 * ((times - centre_ms) / width_ms) ** 2) / width_ms

    times = times_ms / np.array(_STANDARD_WIDTHS)[:, None]
    shapes = -gaussian(times, 0.0, 0.13) + 0.7 * gaussian(times, 0.45, 0.3) + 0.3 * gaussian(times, -0.4, 0.35)
    return shapes / -shapes.min(axis=1, keepdims=True)
