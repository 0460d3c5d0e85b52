"""Step 3: learning the model and the threshold from a fixed sample of the recording. `learn` lists the steps."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..._signal.neighbours import get_groups
from ..._signal.parallel import map_in_order
from ..._signal.sampling import GOLDEN_STEP, segment_lengths
from .clean import Blocks, Cleaner, Place
from .footprints import Extremes, Footprints, footprints_from_spikes, measure_inverted_copies, separate_footprints
from .noise import ChannelNoise, FeatureNoise, find_quiet_cuts, measure_temporal_covariance, whitening_matrix
from .pursuit import Found, Model, search
from .shapes import (
    MIN_CLEAR_SPIKES,
    Shapes,
    aligned,
    cut_clear_spikes,
    find_extremes,
    learn_shapes,
    measure_stretch,
    weigh_signs,
)
from .summary import SCORE_EDGES, WIRE_THRESHOLD, MatchedFilter, choose_threshold, count_scores, default_threshold
from .templates import Waveforms, assemble, collect_waveforms, cut_waveforms, learn_templates

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_HELD_VALUES = 1 << 25  # This many samples are kept in memory, which is 2.9 s of 384 channels at 30 kHz.
_MIN_BLOCKS, _MAX_BLOCKS = 6, 600  # The first gives enough cuts for the noise's covariance, and the second is a minute.
_SHARE = 0.05  # At most this share of a long recording is read, so that learning takes a small part of the time.
_MAX_CLEAR_SPIKES = 2000  # This gives about ten for each sample of a template.


class Sample:
    """Blocks from all over the recording, in such an order that any first few are also spread over all of it.

    The first batches of blocks are held in memory, and the others are read when they are needed. The work on them runs
    in ``n_jobs`` threads, whatever the ``pool_engine``, because threads share the held blocks.
    """

    def __init__(self, cleaner: Cleaner, job_kwargs: dict[str, Any]) -> None:
        self.cleaner, self.recording = cleaner, cleaner.recording
        self._job_kwargs = job_kwargs | {"pool_engine": "thread"}
        # Some readers share one file position, so they are read from several threads only if the user asked for that.
        read_lock: Any = nullcontext() if job_kwargs["pool_engine"] == "thread" else threading.Lock()
        self._read = partial(cleaner.read, read_lock=read_lock)
        self.num_held = num_held = max(_MAX_HELD_VALUES // (cleaner.block_size * cleaner.num_channels), _MIN_BLOCKS)
        places, size = _choose_places(cleaner, num_held), cleaner.batch_size
        self._batches = [places[first : first + size] for first in range(0, len(places), size)]
        self.held = list(self.map(self._read, self._batches[: -(-num_held // size)]))

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Yield ``function(item)`` for each item, in order."""
        return map_in_order(function, items, self.recording, self._job_kwargs)

    def search(
        self, model: Model, threshold: float, summarise: Callable[[Blocks, Found], Result], limit: int | None = None
    ) -> Iterator[Result]:
        """Search the first ``limit`` batches or all, and yield ``summarise(blocks, found)`` for each."""

        def search_batch(number: int) -> Result:
            blocks = self.held[number] if number < len(self.held) else self._read(self._batches[number])
            return summarise(blocks, search(model, threshold, blocks, aligned(blocks.values)))

        return self.map(search_batch, range(len(self._batches))[:limit])

    def find_extremes(self, footprints: Footprints, limit: float) -> list[Extremes]:
        """Return the clear peaks of the held batches, until there are ``limit`` of them."""
        extremes, count = [], 0
        for blocks in self.held:
            extremes.append(find_extremes(blocks, footprints, self.cleaner.timing))
            count += len(extremes[-1].rows)
            if count >= limit:
                break
        return extremes


def _choose_places(cleaner: Cleaner, num_held: int) -> list[Place]:
    """Cut the recording into equal parts, and take one block from each.

    Golden-ratio steps choose where in its part a block lies, so that the sample does not lock on to a periodic
    stimulus. They also give the order.
    """
    lengths = segment_lengths(cleaner.recording)
    first_blocks = np.cumsum([0, *(cleaner.block_of(length - 1) + 1 for length in lengths)])
    total = int(first_blocks[-1])
    # Eight times the held blocks are 23 s of 384 channels, in which a neuron that fires at 1 Hz gets a template.
    count = min(int(np.clip(round(_SHARE * total), num_held, 8 * num_held)), _MAX_BLOCKS, total)
    fractions = (0.5 + GOLDEN_STEP * np.arange(count)) % 1
    edges = np.arange(count + 1) * total // max(count, 1)
    numbers = (edges[:-1] + (fractions * np.diff(edges)).astype(int))[np.argsort(fractions)]
    segments = np.searchsorted(first_blocks, numbers, side="right") - 1
    blocks = numbers - first_blocks[segments]
    return [cleaner.place(segment, block) for segment, block in zip(segments.tolist(), blocks.tolist(), strict=True)]


def learn(
    make_cleaner: Callable[[float], Cleaner],
    footprints: Footprints | None,
    signs: tuple[int, ...] | None,
    expected: np.ndarray,
    threshold: float | None,
    job_kwargs: dict[str, Any],
) -> tuple[Sample, Model, MatchedFilter]:
    """Learn from the blocks of ``make_cleaner(stretch)``, which suit spikes of ``stretch`` times the usual width.

    ``footprints``, ``signs`` and ``threshold`` are learned too if they are None. ``expected``, shaped (channels, 2),
    marks where negative and positive spikes are expected. That is learned for the channels without a mark.
    """
    # The matrices are small, and a single BLAS thread adds them up in the same order on every run.
    with threadpool_limits(1):
        sample = Sample(make_cleaner(1.0), job_kwargs)

        # 1. Without positions, find the channels that see the same spikes.
        if footprints is None:
            extremes = sample.find_extremes(separate_footprints(len(expected)), np.inf)
            footprints = footprints_from_spikes(extremes, get_groups(sample.recording), sample.cleaner.timing)

        # 2. Find clear spikes, and their usual sign. If they are wide, start again with longer windows.
        extremes = sample.find_extremes(footprints, _MAX_CLEAR_SPIKES)
        sign_weights = weigh_signs(extremes, signs or (-1, 1))
        copy_share = measure_inverted_copies(extremes, footprints)
        cuts = cut_clear_spikes(extremes, footprints, sample.cleaner.timing, sign_weights)
        stretch = measure_stretch(cuts, sample.cleaner.timing)
        if stretch > 1:
            del sample, extremes  # This frees the held blocks.
            sample = Sample(make_cleaner(stretch), job_kwargs)
            extremes = sample.find_extremes(footprints, _MAX_CLEAR_SPIKES)
            cuts = cut_clear_spikes(extremes, footprints, sample.cleaner.timing, sign_weights)

        # 3. Learn the noise and the pooled shapes.
        shapes, noises, autocorrelation = _learn_shapes_and_noise(sample, cuts, footprints)

        def make_model(templates: Waveforms) -> Model:
            is_expected = np.tile(sign_weights > 0, (len(noises), 1))
            if signs is None:
                is_expected = _expect_signs(templates, footprints, sign_weights, expected)
            return assemble(templates, shapes, footprints, noises, signs, sign_weights, is_expected, copy_share)

        # 4. Search with the pooled shapes, and learn each channel's templates from the spikes that they find.
        generic_model = make_model(Waveforms.join([], footprints))
        batches = sample.search(generic_model, WIRE_THRESHOLD, partial(cut_waveforms, shapes, footprints))
        spikes = collect_waveforms(batches, footprints, _MAX_HELD_VALUES)
        templates = learn_templates(spikes, shapes, footprints, noises)
        model = make_model(templates)

        # 5. Search with the templates and a low threshold, and choose the threshold from the histogram of the scores.
        counts = _count_scores(sample, model)

    timing, default = shapes.timing, default_threshold(footprints.num_filtered)
    typical = shapes.typical[:, timing.filtered] * (1 if sign_weights[0] == 1 else -1)
    channel_ids = sample.recording.channel_ids.astype(str)
    matched_filter = MatchedFilter(
        times_ms=timing.times_ms[timing.filtered],
        shapes=typical,
        filters=typical @ shapes.filter_basis.T @ shapes.filter_basis,
        noise_autocorrelation=autocorrelation,
        num_clear_spikes=shapes.num_clear_spikes,
        is_generic=shapes.num_clear_spikes < MIN_CLEAR_SPIKES,
        num_templates=np.bincount(templates.channels, minlength=len(noises)),
        expected_signs={
            "neg": channel_ids[model.is_expected[:, 0]].tolist(),
            "pos": channel_ids[model.is_expected[:, 1]].tolist(),
        },
        detect_threshold=choose_threshold(counts, default) if threshold is None else threshold,
        default_threshold=default,
        threshold_source="automatic" if threshold is None else "given",
        score_edges=SCORE_EDGES.copy(),
        score_counts=counts,
    )
    return sample, model, matched_filter


def _learn_shapes_and_noise(
    sample: Sample, cuts: np.ndarray, footprints: Footprints
) -> tuple[Shapes, list[ChannelNoise], np.ndarray]:
    """Return the shapes of the clear spikes' ``cuts``, the noise around each channel, and its autocorrelation."""
    cleaner, neighbours = sample.cleaner, footprints.neighbours()
    size = cleaner.timing.filtered.stop - cleaner.timing.filtered.start
    num_samples = sum(len(blocks.places) for blocks in sample.held) * cleaner.block_size
    quiet = []
    for one in sample.held:
        quiet += find_quiet_cuts(one.values, one.windows.heights, one.levels, one.is_usable, size, num_samples)
    covariance = measure_temporal_covariance(quiet, size)
    shapes = learn_shapes(cuts, cleaner.timing, whitening_matrix(covariance))
    feature_noise = FeatureNoise(quiet, shapes.filter_basis, cleaner.num_channels)
    noises = list(sample.map(feature_noise.of, np.split(neighbours.channels, neighbours.starts[1:-1])))
    return shapes, noises, covariance[0] / max(covariance[0, 0], 1e-30)


def _expect_signs(
    templates: Waveforms, footprints: Footprints, sign_weights: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """Return `Model.is_expected`. The usual sign is expected everywhere, and the other one around its templates."""
    is_expected, neighbours = np.tile(sign_weights == 1, (len(given), 1)), footprints.neighbours()
    for channel, sign in zip(templates.channels, templates.signs, strict=True):
        is_expected[neighbours.of(channel), int(sign > 0)] = True
    return np.where(given.any(axis=1, keepdims=True), given, is_expected)


def _count_scores(sample: Sample, model: Model) -> np.ndarray:
    """Return the histogram of the scores in half as many blocks as can be held.

    It leaves out the bonus of known neurons. A longer recording has more of those, and would get a lower threshold.
    """

    def own_scores(blocks: Blocks, found: Found) -> np.ndarray:
        return found.spikes["score"][blocks.owns(found.spikes["row"], found.spikes["column"])]

    anchors = model.filters.anchors.copy()
    anchors["bonus"] = 0
    without_bonus = model._replace(filters=model.filters._replace(anchors=anchors))
    num_batches = max(sample.num_held // 2, _MIN_BLOCKS) // sample.cleaner.batch_size + 1
    scores = sample.search(without_bonus, float(SCORE_EDGES[0]), own_scores, num_batches)
    return count_scores(np.concatenate([np.zeros(0), *scores]))
