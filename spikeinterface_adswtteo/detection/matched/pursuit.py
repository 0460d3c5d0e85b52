"""Finding the spikes of one block by matching pursuit: subtract the deepest trough that scores, and look again.

The search has four steps.

1. Subtract the deep troughs, starting from a noise level that is too low rather than too high.
2. Measure the noise on the residual. Withdraw the spikes that are not deep at that level, and measure again. A burst
   of spikes leaves a quiet residual and is kept. Loud noise leaves a loud residual, and its troughs are put back.
3. Subtract every further trough whose score passes the threshold.
4. Divide each score by the noise that remains around its spike.

No template fits exactly, and what it leaves must not be counted as a second spike. Each subtraction therefore records
a bound on the score that its *leftover* can give nearby, and a later trough must pass the threshold without it::

    leftover[channel, t] = share * score_of_spike * falloff[channel] * envelope[t - t_spike]
    score - leftover > threshold

A fit is *typical* if its template is a learned one and its scale is near 1. The leftover is multiplied by
``atypical_factor`` if the spike's fit is not, and again if the later trough's fit is not.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import inner_kernel, kernel
from ..._core.simd.lanes import LANES, lane_sum, less_bits, like, load
from ..._core.simd.llvm import lowest_bit
from .artefacts import find_loud_epochs, may_ring
from .block_kernels import measure_noise, measure_powers
from .blocks import Block
from .model import Model
from .scoring import score_trough
from .subtraction import add_template, fit_template, record_leftover
from .workspace import Workspace

# A trough is scored if its depth is within this many noise levels of the threshold, and within the limits below.
_DEPTH_ALLOWANCE = 1.5
_MIN_DEPTH_ON_WIRES, _MIN_DEPTH_ON_PROBES, _HIGHEST_MIN_DEPTH = 2.5, 3.0, 3.2
_TETRODE_CHANNELS = 4  # A filter that spans more channels is on a probe.


class Search(NamedTuple):
    """The settings of the search. Depths are in noise levels."""

    first_polarity: int
    last_polarity: int
    threshold: float = np.inf
    min_depth: float = np.inf  # Shallower troughs are not scored. See `with_threshold`.
    # Gaussian noise rarely reaches this depth or score. Such a trough is subtracted even if the threshold is higher.
    clear_depth: float = 5.0
    # A deep trough is withdrawn if it is shallower than this, once the noise has been measured on the residual.
    withdrawal_depth: float = 4.0
    # The first guess of the noise level is at least this share of the level that the spikes are part of.
    min_noise_share: float = 1 / 3
    # A learned template leaves about this share of a drifting spike.
    leftover_share: float = 0.09
    # A generic or badly scaled template leaves this many times as much, and is that much more likely to fit a leftover.
    atypical_factor: float = 2.2
    # Noise around a spike counts from this multiple of the block's level, which is three standard errors above it.
    min_noise_rise: float = 1.25
    # This weighs the residual close to a spike that a larger one overlaps. It was chosen on simulations.
    misfit_weight: float = 0.4
    # A biphasic spike counts on its first phase unless the second is this much larger, so that noise does not choose.
    first_phase_advantage: float = 1.4
    # A block's noise level is uncertain by this much, which is two standard errors. It is moved that far towards 1.
    noise_error: float = 0.06

    def with_threshold(self, threshold: float, model: Model) -> "Search":
        """Set the threshold, and the depth from which troughs are scored, which follows it within limits.

        Each half noise level less makes four times as many troughs to score. On a probe, where a score costs the most,
        the shallowest troughs give hardly any spikes.
        """
        lowest = _MIN_DEPTH_ON_PROBES if model.filters.num_channels.max() > _TETRODE_CHANNELS else _MIN_DEPTH_ON_WIRES
        min_depth = float(np.clip(threshold - _DEPTH_ALLOWANCE, lowest, _HIGHEST_MIN_DEPTH))
        return self._replace(threshold=threshold, min_depth=min_depth)


class Found(NamedTuple):
    """The result of the search of one block."""

    residual: np.ndarray
    subtracted: np.ndarray  # These are the records of all troughs that were subtracted, also in the block's context.
    is_spike: np.ndarray  # It marks those whose final score passes the threshold, outside of artefacts.
    is_left_out: np.ndarray  # (channels, windows). It marks the block's artefacts, and its loud epochs too.

    @property
    def spikes(self) -> np.ndarray:
        return self.subtracted[self.is_spike]


class _Traces(NamedTuple):
    """What the compiled search reads of a block. It changes the first three arrays."""

    residual: np.ndarray  # (channels, columns)
    powers: np.ndarray  # (channels, windows). They are the mean squares of the residual.
    noise_levels: np.ndarray  # (channels,)
    is_usable: np.ndarray  # (channels, windows). It is 1 where a window can tell the noise level, and else 0.
    window_size: int
    start: int  # The traces fill the columns from here,
    stop: int  # up to here.


def find_spikes(block: Block, residual: np.ndarray, model: Model, search: Search, work: Workspace) -> Found:
    """Search a block. ``residual`` starts as its values or a copy of them, and the spikes are subtracted from it."""
    # The usual level is 1. It is the best first guess, as long as the block's own traces allow it.
    noise_levels = np.minimum(
        np.maximum(np.float32(search.min_noise_share) * block.noise_levels, 1), block.noise_levels
    )
    powers, span = block.windows.powers.copy(), block.span
    traces = _Traces(residual, powers, noise_levels, block.is_usable, block.window_size, span.start, span.stop)
    # Faint spikes in the outer half of the context are too far from the block's own samples to affect them.
    margin = span.start // 2
    scored = max(block.columns.start - margin, span.start), min(block.columns.stop + margin, span.stop)
    subtracting = search._replace(threshold=min(search.threshold, search.clear_depth))
    records = work.spikes[: _search_block(traces, *scored, model, subtracting, work)]
    subtracted = records[records["is_subtracted"]]

    is_left_out = find_loud_epochs(powers, block)
    channels, windows = subtracted["channel"], block.window_of(subtracted["column"])
    # The filters also respond to faint ringing, so where there may be some, a spike must be deep as well.
    is_deep = subtracted["depth"] > search.clear_depth * noise_levels[channels]
    is_spike = (subtracted["score"] > search.threshold) & (is_deep | ~may_ring(is_left_out, channels, windows))
    is_spike &= ~is_left_out[channels, windows]
    return Found(residual, subtracted, is_spike, is_left_out)


@kernel
def _search_block(traces: _Traces, start: int, stop: int, model: Model, search: Search, work: Workspace) -> int:
    """Run the four steps, with the third from column ``start`` to ``stop``. Return the number of spike records."""
    count: Any = np.int64(0)  # A literal 0 would make numba compile the functions that receive it twice.
    _record_all_leftovers(count, model, search, work)
    # Steps 1 and 3 are the two rounds of one loop, so that numba compiles their code only once.
    for round_number in range(2):
        is_deep = round_number == 0
        first, last = (traces.start, traces.stop) if is_deep else (start, stop)
        troughs = work.troughs[: _list_troughs(traces, first, last, is_deep, model, search, work)]
        troughs.sort()
        count = _subtract_troughs(traces, troughs, count, model, search, work)
        if is_deep:
            _settle_noise(traces, count, model, search, work)  # This is step 2.
    _correct_scores(traces, count, model, search, work)  # This is step 4.
    return count


@inner_kernel
def _list_troughs(
    traces: _Traces, start: int, stop: int, is_deep: bool, model: Model, search: Search, work: Workspace
) -> int:
    """List the deep troughs, or else all that score, as integers that sort the deepest first. Return their number."""
    values, noise_levels, count = traces.residual, traces.noise_levels, 0
    for channel in range(len(values)):
        min_depth = like(values, (search.clear_depth if is_deep else search.min_depth) * noise_levels[channel])
        for polarity in range(search.first_polarity, search.last_polarity + 1):
            sign = like(values, 2 * polarity - 1)
            for first in range(start - start % LANES, stop, LANES):
                depths = sign * load(values, channel, first)
                is_trough = less_bits(min_depth, depths)  # It has one bit for each of the samples.
                if not is_trough:
                    continue
                is_trough &= less_bits(sign * load(values, channel, first - 1), depths)
                is_trough &= ~less_bits(depths, sign * load(values, channel, first + 1))
                while is_trough:
                    column = first + lowest_bit(is_trough)
                    is_trough &= is_trough - 1
                    if is_deep or search.threshold < score_trough(
                        values, noise_levels, channel, column, polarity, model.filters, work.features
                    ):
                        # The upper 32 bits hold the depth, negated and in steps of 1/256, and the lower the place.
                        # It is in usual noise levels, since a burst raises the block's level most on its main channel.
                        depth = int(256 * abs(values[channel, column]))
                        work.troughs[count] = (-depth << 32) + channel * values.shape[1] + column
                        count += 1
    return count


@inner_kernel
def _subtract_troughs(
    traces: _Traces, troughs: np.ndarray, count: int, model: Model, search: Search, work: Workspace
) -> int:
    """Subtract each listed trough that still scores when its turn comes. Return the new number of spike records."""
    values, previous_count = traces.residual, count
    for trough in troughs:
        channel, column = divmod(trough & 0xFFFFFFFF, values.shape[1])
        polarity = int(values[channel, column] > 0)
        is_gone = abs(values[channel, column]) <= search.min_depth * traces.noise_levels[channel]
        if is_gone or not search.first_polarity <= polarity <= search.last_polarity or count == len(work.spikes):
            continue
        if search.first_polarity < search.last_polarity:
            # With both signs, the spike moves to an earlier phase of the other sign if that is nearly as large.
            other_sign, min_height = 1 - 2 * polarity, abs(values[channel, column]) / search.first_phase_advantage
            for earlier in range(column - 1, max(column - model.filters.basis.shape[1] // 2, traces.start), -1):
                if other_sign * values[channel, earlier] > min_height:
                    column, polarity, min_height = earlier, int(other_sign > 0), other_sign * values[channel, earlier]
        spike = work.spikes[count]
        spike["channel"], spike["trough_column"], spike["polarity"] = channel, column, polarity
        spike["leftover"] = work.leftovers[channel, column // model.envelope.step]
        if _subtract_if_spike(traces, spike, model, search, work):
            record_leftover(spike, _leftover_share(spike, search), model, work.leftovers)
            count += 1

    # A spike that overlaps a later one was fitted to the sum of both, so it is fitted again on its own.
    for spike in work.spikes[: count if count > previous_count else 0]:
        if spike["is_subtracted"] and work.changed_by[spike["channel"], spike["column"] // LANES] > spike["fit_number"]:
            add_template(values, spike, 1.0, model.templates, model.footprints, work)
            _subtract_if_spike(traces, spike, model, search, work)
    return count


@inner_kernel
def _subtract_if_spike(traces: _Traces, spike: np.void, model: Model, search: Search, work: Workspace) -> bool:
    """Score and fit the trough nearest to ``spike``, and subtract it if it passes. Return whether it did."""
    values, noise_levels = traces.residual, traces.noise_levels
    channel, column, polarity = spike["channel"], spike["trough_column"], spike["polarity"]
    sign = 2 * polarity - 1
    while column > traces.start and sign * values[channel, column - 1] > sign * values[channel, column]:
        column -= 1
    while column < traces.stop and sign * values[channel, column + 1] > sign * values[channel, column]:
        column += 1
    spike["trough_column"], spike["depth"] = column, max(sign * values[channel, column], 1e-3)
    spike["noise_level"], spike["is_subtracted"] = noise_levels[channel], False
    spike["score"] = score_trough(values, noise_levels, channel, column, polarity, model.filters, work.features)
    # The fit costs much more than the score, so it is skipped where even a typical fit would not pass.
    spike["is_typical"] = True
    if _own_score(spike, search) > search.threshold:
        fit_template(values, spike, model.templates, model.footprints, work)
        if _own_score(spike, search) > search.threshold:
            add_template(values, spike, -1.0, model.templates, model.footprints, work)
            spike["is_subtracted"] = True
    return spike["is_subtracted"]


@inner_kernel
def _own_score(spike: np.void, search: Search) -> float:
    """Return the part of a trough's score that cannot be left over from the spikes that were subtracted before."""
    factor = 1.0 if spike["is_typical"] else search.atypical_factor
    return spike["score"] - factor * spike["leftover"] / spike["noise_level"]


@inner_kernel
def _leftover_share(spike: np.void, search: Search) -> float:
    return search.leftover_share * (1.0 if spike["is_typical"] else search.atypical_factor)


@inner_kernel
def _record_all_leftovers(count: int, model: Model, search: Search, work: Workspace) -> None:
    work.leftovers[:] = 0
    for spike in work.spikes[:count]:
        if spike["is_subtracted"]:
            record_leftover(spike, _leftover_share(spike, search), model, work.leftovers)


@inner_kernel
def _settle_noise(traces: _Traces, count: int, model: Model, search: Search, work: Workspace) -> None:
    """Measure the noise on the residual, and withdraw the spikes that it explains, until neither changes."""
    has_changed = True
    while has_changed:
        has_changed = False
        if count:
            measure_powers(traces.residual, traces.start, traces.window_size, traces.powers)
        measure_noise(traces.powers, traces.is_usable, traces.noise_levels)
        for spike in work.spikes[:count]:
            if spike["is_subtracted"] and (
                spike["depth"] < search.withdrawal_depth * _noise_around(traces, spike, model, search)
            ):
                add_template(traces.residual, spike, 1.0, model.templates, model.footprints, work)
                spike["is_subtracted"], has_changed = False, True
    for channel, level in enumerate(traces.noise_levels):
        traces.noise_levels[channel] -= min(max(level - 1, -search.noise_error), search.noise_error)
    for spike in work.spikes[:count]:
        if not spike["is_subtracted"]:  # A withdrawn spike leaves nothing behind, so the bounds are recorded anew.
            _record_all_leftovers(count, model, search, work)
            break


@inner_kernel
def _noise_around(traces: _Traces, spike: np.void, model: Model, search: Search) -> float:
    """Return the main channel's noise level, raised if the residual is louder within a template's length."""
    reach, total = model.templates.basis.shape[1], like(traces.residual, 0.0)
    for column in range(spike["column"] - reach, spike["column"] + reach, LANES):
        total = total + abs(load(traces.residual, spike["channel"], column))
    # The mean absolute value of Gaussian noise is sqrt(2 / pi) times its standard deviation.
    local, of_block = lane_sum(total) / (2 * reach) * np.sqrt(np.pi / 2), traces.noise_levels[spike["channel"]]
    # A small rise may be chance, and is ignored. From there the result approaches the local level without a jump.
    return max(of_block, min(local, of_block + 2 * (local - search.min_noise_rise * of_block)))


@inner_kernel
def _correct_scores(traces: _Traces, count: int, model: Model, search: Search, work: Workspace) -> None:
    """Turn each score into its final value, which accounts for leftovers and for the noise around the spike.

    Where a larger spike overlaps this one, a residual above the noise means that the two templates do not explain the
    trace. It then counts as further noise, in proportion to the overlap.
    """
    filters = model.filters
    size = -(-filters.basis.shape[1] // (2 * LANES)) * LANES  # This is half of a filter's window, in whole vectors.
    for spike in work.spikes[:count]:
        if not spike["is_subtracted"]:
            continue
        channel, start, power = spike["channel"], spike["column"] - size // 3, 0.0
        for neighbour in filters.channels[channel, : filters.num_channels[channel]]:
            squares = like(traces.residual, 0.0)
            for column in range(start, start + size, LANES):
                samples = load(traces.residual, neighbour, column)
                squares = squares + samples * samples
            power += lane_sum(squares) / (size * traces.noise_levels[neighbour] ** 2)
        misfit = max(np.sqrt(power / filters.num_channels[channel]) - 1, 0.0)
        overlap = min(spike["leftover"] / (search.leftover_share * spike["score"] * spike["noise_level"]), 1.0)
        noise_level = _noise_around(traces, spike, model, search) * (1 + search.misfit_weight * overlap * misfit)
        spike["score"] = _own_score(spike, search) * spike["noise_level"] / noise_level
