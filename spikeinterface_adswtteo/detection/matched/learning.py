"""Learning the bank and the threshold from a sample of the traces."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ..._signal.neighbours import Neighbours
from .assembly import add_learned_filters, make_generic_bank, pack_templates
from .bank import NUM_COMPONENTS, Bank
from .blocks import Block
from .footprints import Footprints
from .kernels import project_spikes
from .noise_covariance import QuietWindows, whitening_matrix
from .pursuit import Rules, find_spikes, make_work
from .sample import Sample
from .shapes import MIN_CLEAR_SPIKES, cut_clear_spikes, learn_shapes, make_windows
from .templates import Home, learn_templates, share_templates
from .threshold import LOWEST_SCORE, SCORE_EDGES, count_scores, find_knee

_SURE_SCORE = 5.0  # lower ones are too often noise to learn from
_MAX_SPIKES_PER_CHANNEL = 600  # a hundred for each template, whose noise is then a tenth of a spike's
_MAX_WAVEFORM_VALUES = 1 << 25  # 134 MB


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
    detect_threshold : float
        The threshold in use.
    threshold_source : {"knee", "fallback", "given"}
        Whether it is the knee of the scores' histogram, the value for a histogram with no knee, or the caller's.
    score_edges, score_counts : arrays of shapes (bins + 1,) and (bins,)
        That histogram, of the sample.
    """

    times_ms: np.ndarray
    shapes: np.ndarray
    filters: np.ndarray
    noise_autocorrelation: np.ndarray
    num_clear_spikes: int
    is_generic: bool
    num_templates: np.ndarray
    detect_threshold: float
    threshold_source: str
    score_edges: np.ndarray
    score_counts: np.ndarray


def learn(
    sample: Sample, footprints: Footprints, neighbours: Neighbours, peak_sign: str, threshold: float | None
) -> tuple[Bank, Rules, MatchedFilter]:
    """Return what the search needs, and its description for people."""
    import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)

    # The matrices are tiny, and one thread adds them up in the same order on every run.
    with threadpool_limits(1):
        return _learn(sample, footprints, neighbours, peak_sign, threshold)


def _learn(
    sample: Sample, footprints: Footprints, neighbours: Neighbours, peak_sign: str, threshold: float | None
) -> tuple[Bank, Rules, MatchedFilter]:
    num_channels, sampling_frequency = len(footprints.sizes), sample.sampling_frequency
    sides = range(peak_sign == "pos", 1 + (peak_sign != "neg"))
    rules, window = Rules(_SURE_SCORE, sides[0], sides[-1]), make_windows(sampling_frequency)[1]

    # 1. The noise, and the shapes of clear spikes.
    quiet = QuietWindows(sample.held, num_channels, window.stop - window.start, sample.grid.window_size)
    temporal_covariance = quiet.temporal_covariance()
    whitener = whitening_matrix(temporal_covariance)
    cuts = cut_clear_spikes(sample.held, sampling_frequency, peak_sign, neighbours, footprints)
    shapes = learn_shapes(cuts, whitener, sampling_frequency, sides)
    covariances = quiet.feature_covariances(shapes.filter_basis, footprints)
    whiteners = [whitening_matrix(covariance) for covariance in covariances]

    # 2. Each channel's templates, from the spikes that those shapes find.
    filters, generic = make_generic_bank(shapes, footprints, covariances, whiteners)
    bank, to_features = Bank(footprints, filters, pack_templates(shapes, num_channels, generic)), shapes.to_features()
    own = {
        home: templates
        for home, spikes in _collect_waveforms(sample, bank, rules).items()
        if (templates := learn_templates(home, np.array(spikes), whiteners[home[1]], to_features, footprints))
    }
    learned = share_templates(own, shapes)
    add_learned_filters(bank, learned, shapes, covariances, whiteners)
    bank = bank._replace(templates=pack_templates(shapes, num_channels, generic, learned))

    # 3. The threshold.
    found = _search(sample.held, bank, rules._replace(threshold=LOWEST_SCORE))
    counts = count_scores(np.concatenate([np.zeros(0), *(spikes["score"] for _, spikes in found)]))
    knee, has_knee = find_knee(counts)
    rules = rules.with_threshold(knee if threshold is None else threshold)

    typical = np.vstack(list(shapes.by_side.values()))[:, window]
    homes = [channel for (_, channel), templates in own.items() for _ in templates]
    return (
        bank,
        rules,
        MatchedFilter(
            times_ms=shapes.times_ms[window],
            shapes=typical,
            filters=typical @ shapes.filter_basis.T @ shapes.filter_basis,
            noise_autocorrelation=temporal_covariance[0] / max(temporal_covariance[0, 0], 1e-30),
            num_clear_spikes=shapes.num_clear_spikes,
            is_generic=shapes.num_clear_spikes < MIN_CLEAR_SPIKES,
            num_templates=np.bincount(np.array(homes, dtype=np.int64), minlength=num_channels),
            detect_threshold=rules.threshold,
            threshold_source="given" if threshold is not None else "knee" if has_knee else "fallback",
            score_edges=SCORE_EDGES.copy(),
            score_counts=counts,
        ),
    )


def _search(blocks: Iterable[Block], bank: Bank, rules: Rules) -> Iterator[tuple[Block, np.ndarray]]:
    """Yield each block as it was, with its own spikes."""
    values = work = None
    for block in blocks:
        if values is None or work is None:
            values, work = np.empty_like(block.values), make_work(block.values)
        np.copyto(values, block.values)
        spikes = find_spikes(values, block.searched, bank, rules, work)
        yield block, spikes[block.owns(spikes["column"])]


def _collect_waveforms(blocks: Iterable[Block], bank: Bank, rules: Rules) -> dict[Home, list[np.ndarray]]:
    """Return the components of the spikes, on each one's footprint."""
    by_home: dict[Home, list[np.ndarray]] = defaultdict(list)
    footprints, num_values = bank.footprints, 0
    for block, spikes in _search(blocks, bank, rules):
        rows = np.empty((len(spikes), footprints.channels.shape[1], NUM_COMPONENTS), np.float32)
        channels, columns = spikes["channel"].copy(), spikes["column"].copy()
        project_spikes(block.values, channels, columns, bank, rows.reshape(-1, NUM_COMPONENTS))
        for side, channel, components in zip(spikes["side"].tolist(), channels.tolist(), rows, strict=True):
            if len(by_home[side, channel]) < _MAX_SPIKES_PER_CHANNEL:
                by_home[side, channel].append(components[: footprints.sizes[channel]])
        if (num_values := num_values + rows.size) > _MAX_WAVEFORM_VALUES:
            break
    return by_home
