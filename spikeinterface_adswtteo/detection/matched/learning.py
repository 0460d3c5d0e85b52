"""Learning the filter bank from a sample of the traces."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ..._core.units import ms_to_samples
from ..._signal.neighbours import no_neighbours
from ..._signal.noise import Baseline
from ..exclusion import find_larger
from ..swtteo.chunk import detect_in_chunk, make_settings
from .bank import MAX_TEMPLATES, Bank, Footprints, make_empty_bank
from .kernels import FIRST_PHASE_ADVANTAGE
from .quiet import FeatureNoise, QuietWindows
from .sample import Sample
from .scoring import Rules, Troughs, find_troughs, get_features, keep_main_troughs
from .shapes import cluster_shapes, generic_shapes, learn_basis, learn_lobes, whitening_matrix

MS_BEFORE, MS_AFTER, LOBE_MS = 0.8, 1.2, 3.0
MIN_CLEAR_SPIKES = 20
_CLEAR_DEPTH = 5.0  # noise levels, which Gaussian noise reaches on a channel once in several minutes
_SURE_SCORE = 4.5
_MAX_WAVEFORMS = 2000
_MAX_EVENTS_PER_CHANNEL = 1000
_MAX_SHAPES = 2
_DECAY_UM = 25.0
# More channels, or a second sign, give the noise more ways to look like a spike. These keep false peaks as rare as on
# one channel, and favour a spread over the channels that was seen to one that is assumed.
_BOTH_SIGNS_PENALTY = 0.16
_PENALTY_PER_LOG_CHANNEL = 0.08
_ASSUMED_SPREAD_PENALTY = 0.3


@dataclass(frozen=True)
class MatchedFilter:
    """What ``"adswtteo_matched"`` learned from a recording.

    Attributes
    ----------
    times_ms : array of shape (samples,)
        The time from the peak, for ``shapes`` and ``filters``.
    shapes : array of shape (shapes, samples)
        The typical waveforms on a spike's main channel, scaled to a peak of -1 or 1.
    filters : array of shape (shapes, samples)
        Each shape whitened against the noise in time.
    noise_autocorrelation : array of shape (samples,)
        Of the quiet stretches, from lag 0.
    num_clear_spikes : int
        How many spikes the shapes come from.
    is_generic : bool
        Whether there were too few, so that a generic shape is used.
    num_templates : array of shape (channels,)
        How many templates, over the channel and its neighbours, were learned on each channel beside the shapes.
    """

    times_ms: np.ndarray
    shapes: np.ndarray
    filters: np.ndarray
    noise_autocorrelation: np.ndarray
    num_clear_spikes: int
    is_generic: bool
    num_templates: np.ndarray


def learn(sample: Sample, footprints: Footprints, rules: Rules) -> tuple[Bank, MatchedFilter]:
    """Return the filters, and their description for people."""
    import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)

    # The matrices are tiny, and one thread adds them up in the same order on every run.
    with threadpool_limits(1):
        return _learn(sample, footprints, rules)


def _learn(sample: Sample, footprints: Footprints, rules: Rules) -> tuple[Bank, MatchedFilter]:
    before, after, lobe_reach = (ms_to_samples(ms, sample.sampling_frequency) for ms in (MS_BEFORE, MS_AFTER, LOBE_MS))
    long_times_ms = np.arange(-before - lobe_reach, after + lobe_reach) * 1000 / sample.sampling_frequency
    window = slice(lobe_reach, lobe_reach + before + after)

    clear = _find_clear_spikes(sample, rules)
    quiet = QuietWindows(sample, clear, footprints, before + after)
    covariance = quiet.temporal_covariance()
    whitener = whitening_matrix(covariance)
    waveforms = _cut_waveforms(sample, clear, before + lobe_reach, len(long_times_ms), lobe_reach)
    learned = {sign: cut for sign, cut in waveforms.items() if len(cut) >= MIN_CLEAR_SPIKES}
    generic = _CLEAR_DEPTH * generic_shapes(long_times_ms)
    basis = learn_basis(np.vstack([*learned.values(), generic])[:, window], whitener)
    noises = quiet.feature_noises(basis)

    bank, shapes = make_empty_bank(basis, before, footprints, lobe_reach), []
    for sign in rules.signs:
        # A sign with too few spikes mirrors the other, if that has enough.
        examples = learned.get(sign, -learned[-sign] if -sign in learned else -sign * generic)
        bank.lobes[int(sign > 0)] = learn_lobes(examples, basis, before)
        cut = examples[:, window]
        groups = cluster_shapes(cut @ basis, _MAX_SHAPES) or [np.array([0])]
        shapes.append(np.array([np.mean(cut[group] / np.abs(cut[group, before, None]), axis=0) for group in groups]))
        _add_pooled_filters(bank, sign, shapes[-1] @ basis, noises)
    num_pooled = bank.num_filters.copy()
    if learned:
        _add_local_filters(bank, sample, rules, noises)
    is_spread_assumed = (np.arange(MAX_TEMPLATES) < num_pooled[..., None]) & (footprints.sizes[:, None] > 1)
    bank.penalties[:] = _PENALTY_PER_LOG_CHANNEL * np.log(footprints.sizes)[:, None]
    bank.penalties[:] += _BOTH_SIGNS_PENALTY * (len(rules.signs) - 1)
    bank.penalties[is_spread_assumed] += _ASSUMED_SPREAD_PENALTY

    return bank, MatchedFilter(
        times_ms=long_times_ms[window],
        shapes=np.vstack(shapes),
        filters=np.vstack(shapes) @ whitener @ whitener.T,
        noise_autocorrelation=covariance[0] / max(covariance[0, 0], 1e-30),
        num_clear_spikes=sum(map(len, learned.values())) or max(map(len, waveforms.values())),
        is_generic=not learned,
        num_templates=(bank.num_filters - num_pooled).sum(axis=0),
    )


def _find_clear_spikes(sample: Sample, rules: Rules) -> Troughs:
    """Run Adaptive-SWTTEO."""
    num_channels = sample.values.shape[1]
    peak_sign = "both" if len(rules.signs) == 2 else "neg" if rules.signs[0] < 0 else "pos"
    settings = make_settings(sample.sampling_frequency, detect_threshold=_CLEAR_DEPTH, peak_sign=peak_sign)
    baseline = Baseline(np.zeros(num_channels), np.ones(num_channels))
    columns = detect_in_chunk(sample.values, settings, baseline, neighbours=rules.neighbours).columns
    return Troughs(
        columns["sample_index"], columns["channel_index"], np.abs(columns["amplitude"]), columns["amplitude"]
    )


def _cut_waveforms(sample: Sample, spikes: Troughs, num_before: int, size: int, reach: int) -> dict[int, np.ndarray]:
    """Return the main channel's waveforms by sign, without those that may be a larger spike's side lobe."""
    rivals = find_larger(spikes.rows, spikes.channels, spikes.scores, no_neighbours(sample.values.shape[1]), reach)
    # A first phase that may be taken for the spike needs its own shape and lobes, though the second is larger.
    is_first_phase = (spikes.rows < spikes.rows[rivals]) & (spikes.values * spikes.values[rivals] < 0)
    is_first_phase &= 1.25 * FIRST_PHASE_ADVANTAGE * spikes.scores > spikes.scores[rivals]
    spikes = spikes.where((rivals < 0) | is_first_phase)
    spikes = spikes.where(sample.is_inside(spikes.rows, size))
    spikes = spikes.where(slice(None, None, len(spikes.rows) // _MAX_WAVEFORMS + 1))
    cut = sample.values[spikes.rows[:, None] + np.arange(size) - num_before, spikes.channels[:, None]]
    return {sign: cut[sign * spikes.values > 0].astype(np.float64) for sign in (-1, 1)}


def _add_filters(bank: Bank, sign: int, channel: int, templates: np.ndarray, noise: FeatureNoise) -> None:
    weights = templates @ noise.whitener @ noise.whitener.T
    deviations = np.sqrt(np.maximum(np.sum(weights @ noise.covariance * weights, axis=1), 1e-30))
    side = int(sign > 0)
    first = bank.num_filters[side, channel]
    bank.weights[side, channel, first : first + len(weights), : weights.shape[1]] = weights / deviations[:, None]
    bank.num_filters[side, channel] += len(weights)


def _add_pooled_filters(bank: Bank, sign: int, shapes: np.ndarray, noises: list[FeatureNoise]) -> None:
    """Give every channel the pooled shapes, fading with distance, so that spikes are found where none were seen."""
    for channel, noise in enumerate(noises):
        spread = np.exp(-bank.footprints.distances_um[channel, : bank.footprints.sizes[channel]] / _DECAY_UM)
        _add_filters(bank, sign, channel, (spread[:, None] * shapes[:, None]).reshape(len(shapes), -1), noise)


def _add_local_filters(bank: Bank, sample: Sample, rules: Rules, noises: list[FeatureNoise]) -> None:
    """Detect with the pooled shapes, which finds faint spikes too, and learn each channel's own templates."""
    rows = range(bank.reach, len(sample.values) - bank.reach)
    troughs = find_troughs(sample.tile, rows, bank, rules.signs, _SURE_SCORE)
    sweep = ms_to_samples(0.5, sample.sampling_frequency)
    spikes = keep_main_troughs(troughs, rules._replace(threshold=_SURE_SCORE, sweep=sweep))
    spikes = spikes.where(sample.is_inside(spikes.rows, len(bank.basis)))
    groups = 2 * spikes.channels + (spikes.values > 0)
    order = np.argsort(groups, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        members = members[:: len(members) // _MAX_EVENTS_PER_CHANNEL + 1]
        if len(members) == 0:
            continue
        channel, sign = spikes.channels[members[0]], int(np.sign(spikes.values[members[0]]))
        noise = noises[channel]
        features = get_features(sample.tile, spikes.rows[members], spikes.channels[members], bank)
        features = features[:, : len(noise.whitener)]
        white = features @ noise.whitener
        clusters = cluster_shapes(white, MAX_TEMPLATES - bank.num_filters[int(sign > 0), channel])
        if clusters:
            scaled = features / np.maximum(np.linalg.norm(white, axis=1, keepdims=True), 1e-12)
            _add_filters(bank, sign, channel, np.array([scaled[cluster].mean(axis=0) for cluster in clusters]), noise)
