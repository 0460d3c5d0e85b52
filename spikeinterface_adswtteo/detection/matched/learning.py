"""Learning the model and the threshold from a sample of the recording."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..._signal.neighbours import Neighbours
from .assembly import ChannelNoise, assemble_model
from .blocks import Block
from .footprints import Footprints
from .model import Model
from .noise_covariance import QuietWindows, whitening_matrix
from .pursuit import Found, Search
from .sample import Sample
from .shapes import MIN_CLEAR_SPIKES, Shapes, Timing, cut_clear_spikes, learn_shapes, measure_stretch
from .sharing import share_templates
from .templates import Owner, Template, TemplateLearner, cut_waveforms
from .threshold import SCORE_EDGES, choose_threshold, count_scores, name_source
from .workspace import Workspace


@dataclass(frozen=True, repr=False)
class MatchedFilter:
    """What ``"adswtteo_matched"`` learned from a recording.

    Attributes
    ----------
    times_ms : array of shape (samples,)
        The time from the peak, for ``shapes`` and ``filters``.
    shapes : array of shape (shapes, samples)
        The typical waveforms on a spike's main channel, scaled to a peak of -1 or 1.
    filters : array of shape (shapes, samples)
        The matched filter of each shape on one channel, which is the shape whitened against the noise.
    noise_autocorrelation : array of shape (samples,)
        The autocorrelation of the stretches without spikes, from lag 0.
    num_clear_spikes : int
        The number of spikes that the shapes were learned from.
    is_generic : bool
        Whether there were too few clear spikes, so that a standard shape is used.
    num_templates : array of shape (channels,)
        The number of templates that were learned from the spikes of each main channel.
    detect_threshold : float
        The threshold in use, in standard deviations of the score on noise.
    threshold_source : {"knee", "fallback", "given"}
        ``"knee"`` means that the threshold was moved from its default towards the knee of the histogram, where the
        scores of noise meet those of spikes. ``"fallback"`` means that it is the default or one of its two limits, and
        ``"given"`` that the caller chose it.
    score_edges : array of shape (bins + 1,)
        The edges of the bins of ``score_counts``.
    score_counts : array of shape (bins,)
        The histogram of the scores in the sample that was learned from.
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

    def __repr__(self) -> str:
        shapes = "a standard shape" if self.is_generic else f"shapes from {self.num_clear_spikes:,} clear spikes"
        return (
            f"MatchedFilter: {shapes}, {self.num_templates.sum():,} templates on {len(self.num_templates):,} channels, "
            f"threshold {self.detect_threshold:g}"
        )


class Learned(NamedTuple):
    """The result of `learn`."""

    sample: Sample
    model: Model
    search: Search
    matched_filter: MatchedFilter
    spikes: list[np.ndarray]  # They are the spikes above the threshold in each of the sample's first blocks.


def learn(
    read_sample: Callable[[float], Sample],
    footprints: Footprints,
    neighbours: Neighbours,
    peak_sign: str,
    threshold: float | None,
) -> Learned:
    """Learn from ``read_sample(stretch)``, whose blocks have context for spikes of ``stretch`` times the usual width.

    If ``threshold`` is None, it is chosen from the scores.
    """
    import scipy.linalg  # noqa: F401  (This loads SciPy's own BLAS, so that the limit below reaches it.)

    # The matrices are small, and a single BLAS thread adds them up in the same order on every run.
    with threadpool_limits(1):
        polarities = range(peak_sign == "pos", 1 + (peak_sign != "neg"))
        search = Search(polarities[0], polarities[-1])

        # 1. Find clear spikes. If they are wide, start again with longer windows.
        sample = read_sample(1.0)
        timing = Timing.at(sample.recording.sampling_frequency)
        cuts = cut_clear_spikes(sample, timing, peak_sign, neighbours)
        if (stretch := measure_stretch(cuts, timing)) > 1:
            sample, timing = read_sample(stretch), Timing.at(timing.sampling_frequency, stretch)
            cuts = cut_clear_spikes(sample, timing, peak_sign, neighbours)

        # 2. Learn the noise and the pooled shapes.
        window = timing.filter_window
        quiet = QuietWindows(sample, window.stop - window.start)
        temporal_covariance = quiet.temporal_covariance()
        shapes = learn_shapes(cuts, timing, whitening_matrix(temporal_covariance), polarities)
        noises = list(map(ChannelNoise.of, quiet.feature_covariances(shapes.filter_basis, footprints)))

        # 3. Search with the pooled shapes, and learn each channel's templates from the spikes that they find.
        own = _learn_templates(sample, shapes, footprints, noises, search)
        model = assemble_model(shapes, footprints, noises, share_templates(own, shapes))

        # 4. Search with the templates and a low threshold, and choose the threshold from the histogram of the scores.
        lowest = search.with_threshold(float(SCORE_EDGES[0]), model)
        spikes = list(sample.search(model, lowest, _own_spikes, is_whole=False))

    counts = count_scores(np.concatenate([np.zeros(0), *(found["score"] for found in spikes)]))
    source = "given"
    if threshold is None:
        threshold = choose_threshold(counts)
        source = name_source(threshold)
    typical = np.vstack(list(shapes.typical.values()))[:, window]
    main_channels = [channel for (_, channel), templates in own.items() for _ in templates]
    matched_filter = MatchedFilter(
        times_ms=timing.times_ms[window],
        shapes=typical,
        filters=typical @ shapes.filter_basis.T @ shapes.filter_basis,
        noise_autocorrelation=temporal_covariance[0] / max(temporal_covariance[0, 0], 1e-30),
        num_clear_spikes=shapes.num_clear_spikes,
        is_generic=shapes.num_clear_spikes < MIN_CLEAR_SPIKES,
        num_templates=np.bincount(np.array(main_channels, dtype=np.int64), minlength=len(noises)),
        detect_threshold=threshold,
        threshold_source=source,
        score_edges=SCORE_EDGES.copy(),
        score_counts=counts,
    )
    spikes = [found[found["score"] > threshold] for found in spikes]
    return Learned(sample, model, search.with_threshold(threshold, model), matched_filter, spikes)


def _own_spikes(block: Block, found: Found, _: Workspace) -> np.ndarray:
    return found.subtracted[found.is_spike & block.owns(found.subtracted["column"])]


def _learn_templates(
    sample: Sample, shapes: Shapes, footprints: Footprints, noises: list[ChannelNoise], search: Search
) -> dict[Owner, list[Template]]:
    generic_model = assemble_model(shapes, footprints, noises, {})
    cut, search = partial(cut_waveforms, generic_model), search.with_threshold(search.clear_depth, generic_model)
    learner = TemplateLearner(sample.search(generic_model, search, cut, is_whole=True), shapes, footprints)
    return {owner: learner.learn(owner, noises[owner[1]].whitener) for owner in learner.owners}
