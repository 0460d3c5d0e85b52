"""Step 4: finding the spikes by matching pursuit. Subtract the deepest trough that scores, and look again.

**The score.** About 2 ms around a trough are reduced to a few features ``f`` on each nearby channel. A waveform with
the features ``s``, in noise whose features have the covariance ``C``, is best detected by::

    score = s @ inv(C) @ f / sqrt(s @ inv(C) @ s)

On noise alone this has a standard deviation of 1. A trough gets the highest score of its channel's filters, with a
bonus if it scores about as much as the spikes of that filter's neuron do.

**The fit.** Near the trough, delaying a template ``w`` by ``d`` samples turns it into its slope ``dw``, as it would a
sine wave of the angular frequency ``r = |dw| / |w|``. With ``p`` and ``q`` the projections of the trace on the two::

    explained energy = p**2 + q**2        scale = sqrt(p**2 + q**2) / |w|        d = atan(q / p) / r

The template that explains the most is subtracted. Where it has no learned waveform, which is on distant channels and
on all channels of a *generic* template, its main waveform is fitted to each channel in turn.

**The leftover.** No template fits exactly, and what it leaves must not be counted as a second spike. Each subtraction
therefore records a bound on its leftover, and a later trough must pass with the rest of its depth::

    leftover[channel, t] = share * sqrt(height[channel] * height[main channel]) * envelope[t - t_spike]
    score * (1 - leftover / depth) > threshold

A fit is *typical* if its template is a learned one and its scale is near 1. The leftover is multiplied by a factor if
the spike's fit is not, and again if the later trough's fit is not.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel, lean_kernel
from ..._core.simd import (
    LANES,
    broadcast,
    lane_sum,
    less_bits,
    like,
    load,
    lowest_bit,
    prefetch,
    store,
    transpose_lanes,
    transpose_quarters,
)
from .clean import Blocks, find_loud_epochs
from .footprints import MAX_FILTER_CHANNELS, Footprints
from .noise import Windows, measure_levels, measure_windows, raise_to_local_noise

NUM_FEATURES = 4  # A filter sees this many numbers of each channel, which is as many as fit into the CPU's registers.
NUM_COMPONENTS = LANES  # A template has one vector of numbers for each channel.
NUM_LONG_COMPONENTS = 4  # These span the whole template, and the others only its core.
SCRATCH_SHAPE = MAX_FILTER_CHANNELS + 2, LANES  # A row for each member, and two for the scores of a channel's anchors.

# Depths and heights are in noise levels.
CLEAR_DEPTH = 5.0  # Gaussian noise reaches this on a channel about once a minute.
# Shallower troughs are not scored. Each half noise level less makes four times as many, so on a probe, where a score
# costs the most, the limit is up to half a noise level higher.
MIN_DEPTH = 2.5
_MIN_HEIGHT = 1.3  # A smaller waveform cannot be told from noise in a single spike, and does not disturb another.
_NEGLIGIBLE = 0.5  # A template is not subtracted from the channels on which it is smaller.
_DEPTH_PENALTY = 0.3  # A trough scores at least its depth minus this, so that a spike of any shape is found.
_MAX_SCORE_PER_DEPTH = 2.3  # This limits the score of a distant neuron, which adds up over a dense probe.
_UNEXPECTED_PENALTY = 1.5  # A spike of a sign that is not expected on its channel loses this much of its score.
_STEEPEST_DECAY = 12  # A spike falls off at most this many times as fast as the slowest, so in 25 um and not in 300.
_NOISE_ERROR = 0.06  # A block's noise level is uncertain by this much, which is two standard errors.
_LEFTOVER_SHARE = 0.09  # A learned template leaves about this share of a drifting spike.
_ATYPICAL_FACTOR = 2.2  # Any other fit leaves this many times as much, and is that much more likely to be a leftover.
_MAX_SCALE_CHANGE = 1.8  # The spikes of one neuron differ from their average by less than this factor.
# A fit that is not typical must explain this much more energy, in variances of the noise and as a share.
_ATYPICAL_COST = 40.0, 0.03

# An *anchor* is a template as it appears around a trough on one channel.
ANCHOR_DTYPE = np.dtype(
    [
        ("template", "int32"),
        ("sign", "int32"),  # It is 0 for a generic template, which fits spikes of both signs.
        ("lag", "int32"),  # The trough on this channel is this many samples after the template's centre.
        ("peak_channel", "int32"),  # A learned template's spikes are reported on this channel,
        ("peak_lag", "int32"),  # this many samples after the trough,
        ("peak_sign", "int32"),  # where they have this sign.
        ("usual_score", "float32"),  # This is the template's own score.
        ("bonus", "float32"),  # A trough that scores about as much gains this.
        ("length", "float32"),  # This is |w|,
        ("rotation", "float32"),  # and this is r.
    ]
)
TEMPLATE_DTYPE = np.dtype(
    [
        ("channel", "int32"),  # This is the main channel of a learned template.
        ("num_learned", "int32"),  # It has waveforms on this many of that channel's members, and 0 if it is generic.
        ("energy", "float32"),  # These are the sums of squares of the main waveform and of its slope, in a filter.
        ("slope_energy", "float32"),
    ]
)
SPIKE_DTYPE = np.dtype(
    [
        # The trough on which the spike was found. Depths and noise levels are in units of the usual noise level.
        ("row", "int32"),
        ("trough", "int32"),
        ("sign", "int32"),
        ("depth", "float32"),
        # Its score without the leftovers of earlier spikes, and the noise level at that time.
        ("score", "float32"),
        ("level", "float32"),
        # The fit. The template's centre lies at `column`, and the anchor's trough `delay` samples after `trough`.
        ("anchor", "int32"),
        ("column", "int32"),
        ("delay", "float32"),
        ("scale", "float32"),
        ("height", "float32"),  # This is the fitted height on the main channel.
        ("leftover_factor", "float32"),  # It is 1 if the fit is typical.
        # It was subtracted as these pieces. There are none once it has been put back.
        ("first_piece", "int32"),
        ("stop_piece", "int32"),
        ("is_withdrawn", "bool"),
    ],
    align=True,
)
# A *piece* is the waveform that one spike had on one row. The pieces of a row are chained from the latest backwards.
_PIECE_DTYPE = np.dtype(
    [
        *((name, "int32") for name in ("row", "column", "spike", "previous")),
        *((name, "float32") for name in ("height", "leftover")),
    ]
)


class Filters(NamedTuple):
    """What a score needs."""

    basis: np.ndarray  # (NUM_FEATURES, samples). It turns the samples of one channel into features.
    num_before: int  # This many of those samples lie before the trough.
    members: np.ndarray  # (channels, members), from `Footprints`.
    num_filtered: np.ndarray  # (channels,), likewise.
    falloff: np.ndarray  # (channels, members), likewise.
    first_anchors: np.ndarray  # (channels + 1,). The anchors of each channel start at this one.
    anchors: np.ndarray  # (anchors,)
    weights: np.ndarray  # (anchors, MAX_FILTER_CHANNELS * NUM_FEATURES). They give the score of the features.
    padding: int  # This many columns at each end of a row hold no traces.


class Templates(NamedTuple):
    """What a fit and a subtraction need. Waveforms are components, which `basis` turns into samples."""

    basis: np.ndarray  # (NUM_COMPONENTS, samples)
    fitted_basis: np.ndarray  # (samples of a filter, NUM_COMPONENTS)
    num_before: int  # A template has this many samples before its centre.
    core_start: int
    core_stop: int
    # (anchors, MAX_FILTER_CHANNELS * 2 * NUM_COMPONENTS). It has w / |w| and dw / |dw| for each member in turn.
    directions: np.ndarray
    templates: np.ndarray  # (templates,)
    waveforms: np.ndarray  # (templates, members * 2 * NUM_COMPONENTS). It has w and dw for each member in turn.
    heights: np.ndarray  # (templates, members). Each is the largest absolute value of the waveform.
    num_learned: np.ndarray  # (channels,), from `Footprints`.
    slowest_steps: np.ndarray  # (channels, members), likewise.
    envelope: np.ndarray  # (lags,). Lag 0 is in the middle.
    max_delay: int
    copy_share: float  # An average reference puts up to this share of a spike, inverted, on any channel.


class Model(NamedTuple):
    """All that the search knows about the recording's spikes."""

    footprints: Footprints
    filters: Filters
    templates: Templates
    # (2,). Troughs are subtracted in the order of their depth times the weight of their sign, negative or positive.
    # A sign with the weight 0 is not searched.
    sign_weights: np.ndarray
    is_expected: np.ndarray  # (channels, 2). Where spikes of a sign are not expected, only clear ones are found.


class Work(NamedTuple):
    """The state of the search in some blocks. Each block has its own equal part of `pieces`."""

    residual: np.ndarray  # (rows, columns)
    levels: np.ndarray  # (rows,). These are the residual's noise levels.
    windows: Windows  # They describe the residual. Where a subtraction changes a window, its power becomes -1.
    troughs: np.ndarray
    spikes: np.ndarray
    pieces: np.ndarray
    components: np.ndarray  # (pieces, NUM_COMPONENTS)
    num_pieces: np.ndarray  # (blocks,)
    last_pieces: np.ndarray  # (rows,)
    scratch: np.ndarray


class Found(NamedTuple):
    """The result of a search."""

    spikes: np.ndarray  # These pass the threshold, outside of artefacts. Some lie in the blocks' context.
    is_left_out: np.ndarray  # (rows, windows). It marks the artefacts, and the loud epochs too.
    work: Work


def search(model: Model, threshold: float, blocks: Blocks, residual: np.ndarray) -> Found:
    """Search the blocks. ``residual`` starts as their values or a copy, and the spikes are subtracted from it."""
    # The usual noise level is 1, which is the best first guess unless the block is quieter, or so loud that even dense
    # firing cannot explain it.
    levels = np.minimum(np.maximum(blocks.levels / 3, 1), blocks.levels)
    capacity = len(residual) * (residual.shape[1] // 4)  # Memory that is never written costs nothing.
    work = Work(
        residual,
        levels,
        Windows(*map(np.copy, blocks.windows)),
        troughs=np.empty(residual.size, np.int64),
        spikes=np.empty(capacity, SPIKE_DTYPE),
        pieces=np.empty(capacity, _PIECE_DTYPE),
        components=np.empty((capacity, NUM_COMPONENTS), np.float32),
        num_pieces=np.zeros(len(blocks.places), np.int64),
        last_pieces=np.full(len(residual), -1, np.int32),
        scratch=np.zeros(SCRATCH_SHAPE, np.float32),
    )
    # A clear trough is subtracted even if the threshold is higher, so that it does not count as noise.
    min_score = min(threshold, CLEAR_DEPTH)

    def subtract(num_troughs: int, num_spikes: int) -> np.ndarray:
        """Subtract the troughs that were just listed, measure the residual, and return the old and the new spikes."""
        troughs = np.sort(work.troughs[:num_troughs])
        num_spikes = _subtract_troughs(troughs, num_spikes, min_score, model.filters, model.templates, work)
        measure_windows(residual, np.full(len(residual), -1.0), work.windows)
        return work.spikes[:num_spikes]

    # 1. Subtract the clear troughs.
    clear_depths = np.tile(np.where(model.sign_weights > 0, CLEAR_DEPTH, np.inf), (blocks.num_channels, 1))
    spikes = subtract(_list_troughs(clear_depths, model.sign_weights, -np.inf, model.filters, work), 0)

    # 2. Measure the noise on the residual, and put back the troughs that it explains, until neither changes. A burst of
    # spikes leaves a quiet residual and is kept, whereas loud noise leaves a loud one.
    while True:
        measure_levels(work.windows.powers, blocks.is_usable, levels)
        is_noise = spikes["depth"] < (CLEAR_DEPTH - 1) * _noise_around(spikes, model, work)
        if not np.any(is_noise & ~spikes["is_withdrawn"]):
            break
        spikes["is_withdrawn"] |= is_noise
        subtract(0, len(spikes))
    levels -= np.clip(levels - 1, -_NOISE_ERROR, _NOISE_ERROR)

    # 3. Subtract every further trough that scores.
    min_depths = np.where(model.is_expected, MIN_DEPTH + np.log2(model.filters.num_filtered[:, None]) / 8, clear_depths)
    spikes = subtract(_list_troughs(min_depths, model.sign_weights, min_score, model.filters, work), len(spikes))
    spikes = spikes[~spikes["is_withdrawn"]]

    # 4. Divide each score by the noise that remains around its spike. Lower it if no channel shows the spike well, and
    # if its sign is not expected.
    scores = spikes["score"] * (spikes["level"] / _noise_around(spikes, model, work))
    limits = np.maximum(_MAX_SCORE_PER_DEPTH * spikes["height"], spikes["depth"] - _DEPTH_PENALTY * spikes["level"])
    is_expected = model.is_expected[spikes["row"] % blocks.num_channels, (spikes["sign"] + 1) // 2]
    spikes["score"] = np.minimum(scores, limits / spikes["level"]) - _UNEXPECTED_PENALTY * ~is_expected
    spikes = spikes[spikes["score"] > threshold]
    is_left_out = find_loud_epochs(work.windows.powers, blocks)
    return Found(spikes[_avoid_artefacts(spikes, blocks, is_left_out)], is_left_out, work)


def _noise_around(spikes: np.ndarray, model: Model, work: Work) -> np.ndarray:
    """Return each spike's noise level, raised if the residual is louder within a template's length."""
    window_size = work.residual.shape[1] // work.windows.powers.shape[1]
    levels, reach = work.levels[spikes["row"]], model.templates.basis.shape[1] // window_size
    raise_to_local_noise(work.windows.powers, spikes["row"].copy(), spikes["column"] // window_size, reach, levels)
    return levels


def _avoid_artefacts(spikes: np.ndarray, blocks: Blocks, is_left_out: np.ndarray) -> np.ndarray:
    """Return which spikes lie outside the artefacts. Near one, or near an end of the traces, they must be clear too.

    The filters respond to the faint ringing there, which takes about 3 ms to fade after a high-pass filter at 300 Hz.
    """
    rows, window_size = spikes["row"], blocks.values.shape[1] // is_left_out.shape[1]
    samples, places = blocks.locate(rows, spikes["column"])
    may_ring = np.minimum(samples - places.context_start, places.context_stop - samples) < 3 * window_size
    windows = spikes["column"] // window_size
    if is_left_out.any():
        around = np.clip(windows[:, None] + np.arange(-3, 4), 0, is_left_out.shape[1] - 1)
        may_ring |= is_left_out[rows[:, None], around].any(axis=1)
    return ~is_left_out[rows, windows] & (~may_ring | (spikes["depth"] > CLEAR_DEPTH * spikes["level"]))


@lean_kernel
def _list_troughs(
    min_depths: np.ndarray, sign_weights: np.ndarray, min_score: float, filters: Filters, work: Work
) -> int:
    """List the troughs that are deep enough and score, as integers that sort the deepest first. Return their number.

    ``min_depths`` is shaped (channels, 2). The first listing has a ``min_score`` of minus infinity, and scores nothing.
    """
    values, levels, heights, scratch = work.residual, work.levels, work.windows.heights, work.scratch
    count, window_size = 0, values.shape[1] // heights.shape[1]
    num_padded = filters.padding // window_size
    for row in range(len(values)):
        channel, level = row % len(min_depths), levels[row]
        low, high = np.float32(min_depths[channel, 0] * level), np.float32(min_depths[channel, 1] * level)
        for window in range(num_padded, heights.shape[1] - num_padded):
            if heights[row, window] <= min(low, high):
                continue
            # Before any subtraction, most troughs beside a much larger one are its side lobes. The others can wait.
            floor = np.float32(0)
            if min_score == -np.inf:
                floor = np.float32(0.6) * max(heights[row, window - 1], heights[row, window], heights[row, window + 1])
            lowest, highest = broadcast(-max(low, floor)), broadcast(max(high, floor))
            for first in range(window * window_size, (window + 1) * window_size, LANES):
                # These integers have one bit for each of the samples.
                samples = load(values, row, first)
                is_low, is_high = less_bits(samples, lowest), less_bits(highest, samples)
                if not is_low | is_high:
                    continue
                before, after = load(values, row, first - 1), load(values, row, first + 1)
                is_trough = is_low & less_bits(samples, before) & ~less_bits(after, samples)
                is_trough |= is_high & less_bits(before, samples) & ~less_bits(samples, after)
                while is_trough:
                    column = first + lowest_bit(is_trough)
                    is_trough &= is_trough - 1
                    value = values[row, column]
                    sign = 1 if value > 0 else -1
                    if abs(value) < (MIN_DEPTH + 1) * level:
                        # A shallow trough is scored only if a typical falloff fits its sample on the other channels.
                        pooled = norm = np.float32(0)
                        for member in range(filters.num_filtered[channel]):
                            gain = filters.falloff[channel, member]
                            pooled += gain * values[row - channel + filters.members[channel, member], column]
                            norm += gain * gain
                        if sign * pooled < MIN_DEPTH * level * norm:
                            continue
                    if min_score == -np.inf or min_score < score_trough(
                        values, levels, row, column, sign, filters, scratch
                    ):
                        # From the highest bits down: the negated depth in steps of 1/256, the row, the column and the
                        # sign. The depth is in usual noise levels, since a burst raises its main channel's level most.
                        priority = int(256 * abs(value) * sign_weights[(sign + 1) // 2])
                        work.troughs[count] = (-priority << 40) + (row << 21) + (column << 1) + (sign + 1) // 2
                        count += 1
    return count


@lean_kernel
def score_trough(
    values: np.ndarray, levels: np.ndarray, row: int, column: int, sign: int, filters: Filters, scratch: np.ndarray
) -> float:
    """Return the score at one sample. ``scratch`` must be finite, and its last rows receive each anchor's score."""
    basis, channel = filters.basis, row % len(filters.members)
    num_members, start = filters.num_filtered[channel], column - filters.num_before
    for member in range(num_members):
        member_row = row - channel + filters.members[channel, member]
        first = second = third = fourth = like(values, 0.0)
        for step in range(0, basis.shape[1], LANES):
            samples = load(values, member_row, start + step)
            first, second = first + samples * load(basis, 0, step), second + samples * load(basis, 1, step)
            third, fourth = third + samples * load(basis, 2, step), fourth + samples * load(basis, 3, step)
        # Transposing before adding sums all four vectors at once, but leaves each sum in four parts.
        first, second, third, fourth = transpose_lanes(first, second, third, fourth)
        scale = broadcast(np.float32(sign) / levels[member_row])
        store(scratch, member, 0, ((first + second) + (third + fourth)) * scale)
    for member in range(0, num_members, 4):
        first, second, third, fourth = transpose_quarters(
            load(scratch, member, 0),
            load(scratch, member + 1, 0),
            load(scratch, member + 2, 0),
            load(scratch, member + 3, 0),
        )
        store(scratch, member // 4, 0, (first + second) + (third + fourth))

    best = sign * values[row, column] / levels[row] - _DEPTH_PENALTY
    for anchor in range(filters.first_anchors[channel], filters.first_anchors[channel + 1]):
        total = like(values, 0.0)
        for step in range(0, num_members * NUM_FEATURES, LANES):
            total = total + load(filters.weights, anchor, step) * load(scratch, 0, step)
        score = lane_sum(total) if filters.anchors[anchor]["sign"] != -sign else -1e6
        scratch[MAX_FILTER_CHANNELS, anchor - filters.first_anchors[channel]] = score
        # Noise and distant neurons reach only a small share of a template's own score.
        likeness = (score * levels[row] / filters.anchors[anchor]["usual_score"] - 0.5) / 0.35
        best = max(best, score + filters.anchors[anchor]["bonus"] * min(max(likeness, 0.0), 1.0))
    return best


@inner_kernel
def project(values: np.ndarray, row: int, start: int, basis: np.ndarray) -> Any:
    """Return ``values[row, start : start + samples] @ basis`` as one vector."""
    # Four separate sums keep the CPU's pipelines full, and unsigned indices skip the check for negative ones.
    first = second = third = fourth = like(values, 0.0)
    line = np.uint64(row)
    for step in range(0, len(basis), 4):
        column = np.uint64(start + step)
        first = first + broadcast(values[line, column]) * load(basis, step, 0)
        second = second + broadcast(values[line, column + np.uint64(1)]) * load(basis, step + 1, 0)
        third = third + broadcast(values[line, column + np.uint64(2)]) * load(basis, step + 2, 0)
        fourth = fourth + broadcast(values[line, column + np.uint64(3)]) * load(basis, step + 3, 0)
    return (first + second) + (third + fourth)


@lean_kernel
def _subtract_troughs(
    troughs: np.ndarray, count: int, min_score: float, filters: Filters, templates: Templates, work: Work
) -> int:
    """Subtract each of the ``troughs`` that still scores when its turn comes. Return the new number of spikes.

    Then revisit all spikes. One that is withdrawn is put back. One that a later spike overlaps was fitted to the sum of
    both, so it is put back and fitted again on its own. Both are turns of one loop, which halves the time to compile.
    """
    values, levels, turn = work.residual, work.levels, -1
    while turn + 1 < len(troughs) + count:
        turn = _skip_vanished(values, levels, troughs, turn + 1)
        if turn == len(troughs) + count:
            break
        is_new = turn < len(troughs)
        number = count if is_new else turn - len(troughs)
        spike = work.spikes[number]
        if is_new:
            row, column, sign = _unpack(troughs[turn])
            spike["first_piece"] = spike["stop_piece"] = len(work.pieces)
            spike["is_withdrawn"] = False
        elif spike["first_piece"] < spike["stop_piece"]:
            row, column, sign = np.int64(spike["row"]), np.int64(spike["trough"]), np.int64(spike["sign"])
        else:
            continue

        leftover, disturbance = _measure_overlaps(
            work.pieces, work.last_pieces[row], column, number, spike["stop_piece"], templates.envelope
        )
        is_disturbed = len(troughs) > 0 and disturbance > max(_MIN_HEIGHT, spike["depth"] / 6)
        num_needed = work.num_pieces[row // len(filters.members)] + filters.members.shape[1]
        has_room = num_needed * len(work.num_pieces) < len(work.pieces)
        if not (spike["is_withdrawn"] or (has_room and (is_new or is_disturbed))):
            continue
        if not is_new:
            _add_pieces(spike, np.float32(1), templates, work)
            for index in range(spike["first_piece"], spike["stop_piece"]):
                work.pieces[index]["height"] = work.pieces[index]["leftover"] = 0
            spike["stop_piece"] = spike["first_piece"]
        if spike["is_withdrawn"]:
            continue

        # Subtractions may have moved the trough. It is followed no further than the padding allows.
        for _ in range(templates.max_delay):
            if sign * values[row, column - 1] > sign * values[row, column]:
                column -= 1
            elif sign * values[row, column + 1] > sign * values[row, column]:
                column += 1
        spike["row"], spike["trough"], spike["sign"], spike["level"] = row, column, sign, levels[row]
        spike["depth"], spike["is_withdrawn"] = sign * values[row, column], True
        score = score_trough(values, levels, row, column, sign, filters, work.scratch)
        leftover_share = leftover / max(spike["depth"], 1e-3)
        if score * (1 - leftover_share) <= min_score or leftover_share >= 1:  # Even a typical fit would not pass.
            continue
        _fit_anchors(values, spike, filters, templates, work.scratch)
        if score < CLEAR_DEPTH + 2 and abs(spike["delay"]) > 0.5:  # Noise has moved a faint spike's trough.
            centre = column + round(spike["delay"])
            score = max(score, score_trough(values, levels, row, centre, sign, filters, work.scratch))
        spike["score"] = score * (1 - spike["leftover_factor"] * leftover_share)
        if spike["score"] > min_score:
            _record_pieces(spike, number, filters, templates, work)
            _add_pieces(spike, np.float32(-1), templates, work)
            spike["is_withdrawn"] = False
            count += is_new
    return count


@inlined_kernel
def _unpack(trough: int) -> tuple[int, int, int]:
    """Return the row, the column and the sign of an item of `_list_troughs`."""
    return trough >> 21 & 0x7FFFF, trough >> 1 & 0xFFFFF, 2 * (trough & 1) - 1


@inner_kernel
def _skip_vanished(values: np.ndarray, levels: np.ndarray, troughs: np.ndarray, turn: int) -> int:
    """Return the next turn whose trough is still there. Most vanish with the spike that they are part of."""
    while turn < len(troughs):
        row, column, _ = _unpack(troughs[min(turn + 24, len(troughs) - 1)])
        prefetch(values, row, column)
        row, column, sign = _unpack(troughs[turn])
        if sign * values[row, column] > MIN_DEPTH * levels[row]:
            break
        turn += 1
    return turn


@inner_kernel
def _measure_overlaps(
    pieces: np.ndarray, index: int, column: int, number: int, first_later: int, envelope: np.ndarray
) -> tuple[float, float]:
    """Follow a row's chain of pieces back from ``index``, and return two bounds on their values at ``column``.

    The first is on the leftovers of the spikes before spike ``number``, and the second on the pieces that were
    subtracted after it, which start at ``first_later``.
    """
    leftover, disturbance, centre = 0.0, 0.0, len(envelope) // 2
    while index >= 0:
        piece = pieces[index]
        lag = column - piece["column"]
        if abs(lag) <= centre and piece["spike"] < number:
            leftover = max(leftover, envelope[centre + lag] * piece["leftover"])
        if abs(lag) <= centre and index >= first_later:
            disturbance = max(disturbance, envelope[centre + lag] * piece["height"])
        index = piece["previous"]
    return leftover, disturbance


@inner_kernel
def _fit_anchors(
    values: np.ndarray, spike: np.void, filters: Filters, templates: Templates, scratch: np.ndarray
) -> None:
    """Fit the anchors that scored nearly best in the last `score_trough`, and write the best fit into ``spike``."""
    channel, sign = spike["row"] % len(filters.members), spike["sign"]
    num_members, start = min(templates.num_learned[channel], MAX_FILTER_CHANNELS), spike["trough"] - filters.num_before
    for member in range(num_members):
        row = spike["row"] - channel + filters.members[channel, member]
        store(scratch, member, 0, project(values, row, start, templates.fitted_basis))

    best, best_merit, best_turn = filters.first_anchors[channel], -np.inf, 0.0
    first, stop, best_score = filters.first_anchors[channel], filters.first_anchors[channel + 1], -np.inf
    for number in range(first, stop):
        best_score = max(best_score, scratch[MAX_FILTER_CHANNELS, number - first])
    for number in range(first, stop):
        anchor = filters.anchors[number]
        if scratch[MAX_FILTER_CHANNELS, number - first] < best_score - abs(best_score) / 8:
            continue
        on_waveform = on_slope = like(values, 0.0)
        for member in range(num_members):
            observed = load(scratch, member, 0)
            on_waveform = on_waveform + observed * load(templates.directions, number, 2 * member * LANES)
            on_slope = on_slope + observed * load(templates.directions, number, (2 * member + 1) * LANES)
        p = max(sign * lane_sum(on_waveform), 1e-6)
        q = min(max(sign * lane_sum(on_slope), -p), p)
        explained = p * p + q * q
        scale = np.sqrt(explained) / anchor["length"]
        # The misfit grows from 0 at the template's own size to 1 for a fit that is not typical.
        misfit = min((max(scale, 1 / scale) - 1) / (_MAX_SCALE_CHANGE - 1), 1.0) if anchor["sign"] else 1.0
        merit = explained - misfit**2 * (_ATYPICAL_COST[0] * spike["level"] ** 2 + _ATYPICAL_COST[1] * explained)
        if merit > best_merit:
            best, best_merit, best_turn = number, merit, q / p
            spike["scale"], spike["leftover_factor"] = scale, 1.0 if misfit < 1 else _ATYPICAL_FACTOR
    delay = np.arctan(best_turn) / filters.anchors[best]["rotation"]
    spike["anchor"], spike["delay"] = best, min(max(delay, -templates.max_delay), templates.max_delay)
    spike["column"] = spike["trough"] - filters.anchors[best]["lag"] + round(spike["delay"])


@inner_kernel
def _record_pieces(spike: np.void, number: int, filters: Filters, templates: Templates, work: Work) -> None:
    """Record the fitted waveform of spike ``number`` on each channel, from its main channel outwards."""
    anchor = filters.anchors[spike["anchor"]]
    which, rotation, sign = anchor["template"], anchor["rotation"], spike["sign"]
    template, unit_height = templates.templates[which], templates.heights[which, 0]
    block, channel = divmod(np.int64(spike["row"]), len(filters.members))
    main = template["channel"] if template["num_learned"] else channel
    angle = rotation * (spike["delay"] - round(spike["delay"]))
    of_waveform, of_slope = sign * spike["scale"] * np.cos(angle), sign * spike["scale"] * np.sin(angle) / rotation
    leftover_share = _LEFTOVER_SHARE * spike["leftover_factor"]
    block_start = block * (len(work.pieces) // len(work.num_pieces))
    spike["first_piece"] = index = block_start + work.num_pieces[block]

    main_height = limit = spike["scale"] * unit_height if template["num_learned"] else np.inf
    for member in range(filters.members.shape[1]):
        row, step = spike["row"] - channel + filters.members[main, member], templates.slowest_steps[main, member]
        if member < template["num_learned"]:
            place, p, q = 2 * member * LANES, of_waveform, of_slope
            height, min_height = spike["scale"] * templates.heights[which, member], _NEGLIGIBLE
        else:
            # The main waveform may be no larger here than on the members before, unless it is an inverted copy.
            highest = limit * step
            lowest = -max(highest, templates.copy_share * main_height) if member else 0.0
            if member and -lowest < _MIN_HEIGHT:
                break
            observed = project(work.residual, row, spike["column"] - filters.num_before, templates.fitted_basis)
            gain = sign * lane_sum(observed * load(templates.waveforms, which, 0)) / template["energy"]
            gain = min(max(gain, lowest / unit_height), highest / unit_height)
            q = lane_sum(observed * load(templates.waveforms, which, LANES)) / template["slope_energy"]
            place, p, q = 0, sign * gain, min(max(q, -abs(gain) / rotation), abs(gain) / rotation)
            height, min_height = abs(gain) * unit_height, _MIN_HEIGHT
            if member == 0:
                main_height = limit = height + 1e-6
        # A small height may be a gap in the footprint, so the limit falls no faster than the steepest spikes do.
        limit = max(min(height, limit), limit * step**_STEEPEST_DECAY)
        if height > min_height or member == 0:
            waveform = like(work.components, p) * load(templates.waveforms, which, place)
            slope = like(work.components, q) * load(templates.waveforms, which, place + LANES)
            store(work.components, index, 0, waveform + slope)
            piece = work.pieces[index]
            piece["row"], piece["column"], piece["spike"], piece["height"] = row, spike["column"], number, height
            # A leftover falls off half as fast as the spike, since a template also errs where the spike is small.
            piece["leftover"] = leftover_share * np.sqrt(height * main_height)
            piece["previous"], work.last_pieces[row] = work.last_pieces[row], index
            index += 1
    spike["stop_piece"], work.num_pieces[block] = index, index - block_start
    spike["height"] = spike["scale"] * unit_height


@inner_kernel
def _add_pieces(spike: np.void, factor: float, templates: Templates, work: Work) -> None:
    """Add ``factor`` times a spike's pieces to the residual. The tails and details of small pieces are negligible."""
    values, basis, start = work.residual, templates.basis, spike["column"] - templates.num_before
    window_size = values.shape[1] // work.windows.powers.shape[1]
    core_windows = (start + templates.core_start) // window_size, (start + templates.core_stop - 1) // window_size + 1
    all_windows = start // window_size, (start + basis.shape[1] - 1) // window_size + 1
    for index in range(spike["first_piece"], spike["stop_piece"]):
        row, height, line = work.pieces[index]["row"], work.pieces[index]["height"], np.uint64(index)
        is_large = height > 3 * _MIN_HEIGHT
        first, stop = (0, basis.shape[1]) if is_large else (templates.core_start, templates.core_stop)
        for step in range(first, stop, 2 * LANES):  # Two vectors at a time share each weight.
            num_components = NUM_LONG_COMPONENTS
            if templates.core_start <= step < templates.core_stop:
                num_components = NUM_COMPONENTS if is_large else NUM_COMPONENTS // 2
            left = right = like(values, 0.0)
            for component in range(num_components):
                weight = broadcast(work.components[line, np.uint64(component)])
                left = left + weight * load(basis, component, step)
                right = right + weight * load(basis, component, step + LANES)
            column, scale = start + step, broadcast(factor)
            store(values, row, column, load(values, row, column) + scale * left)
            store(values, row, column + LANES, load(values, row, column + LANES) + scale * right)
        if height > _MIN_HEIGHT:
            first, stop = all_windows if is_large else core_windows
            for window in range(first, stop):
                work.windows.powers[row, window] = -1
