"""Finding a block's spikes: take the deepest trough that scores, subtract its template, and look again.

No template fits exactly, and what one leaves must not pass for a second spike. So a spike that lies within a larger
one loses a share of its score, its *doubt*, which grows with their overlap and with how badly the two are explained.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import inner_kernel, kernel
from ..._core.simd.lanes import LANES, lane_sum, less_bits, like, load
from ..._core.simd.llvm import lowest_bit
from .bank import NUM_COMPONENTS, NUM_FEATURES, Bank, Templates
from .footprints import FILTER_CHANNELS
from .kernels import add_template, project, score_trough


class Rules(NamedTuple):
    """How the search decides. benchmarks/detection_constants.py halves and doubles each constant of this folder."""

    threshold: float
    first_side: int
    last_side: int
    gate: float = 2.5  # noise levels. A spike of 4 is shallower once in 25 times, and a lower gate triples the work
    deep_gate: float = (
        5.0  # which noise does not reach. Deeper troughs go first, so that their side lobes are never scored
    )
    doubt: float = 0.15  # of the overlap: about what a learned template leaves of a drifting spike
    generic_doubt: float = 2.5  # times as much, for each of the two spikes with a generic template, which leaves 40%
    misfit_doubt: float = 0.8  # for each noise level left around it in the end. The best on simulations
    loud_surround: float = 1.25  # noise levels around a spike that count as louder noise: 3 standard errors
    # A biphasic spike counts on its first phase unless the second is clearly larger, so that noise does not choose.
    first_phase_advantage: float = 1.4

    def with_threshold(self, threshold: float) -> "Rules":
        """A trough of under half the threshold all but never scores above it, so the gate rises a little with it."""
        return self._replace(threshold=threshold, gate=min(max(threshold / 2, self.gate), 1.2 * self.gate))


SPIKE_DTYPE = np.dtype(
    [
        *((name, "int64") for name in ("column", "channel", "side")),  # of its deepest trough
        *((name, "int64") for name in ("peak_column", "peak_channel")),  # of its template's
        ("template", "int64"),  # -1 once the spike is withdrawn
        ("fitted_at", "int64"),  # on the clock of `Work`
        ("previous", "int64"),  # the spike found before it on its channel
        *((name, "float64") for name in ("score", "depth", "scale", "shift")),
        ("overlap", "float64"),  # how large the spikes found before it may be at its trough, over its depth
        ("doubt", "float64"),
    ]
)


class Work(NamedTuple):
    features: np.ndarray
    mixed: np.ndarray
    components: np.ndarray  # (channels, NUM_COMPONENTS): of the waveform that is being fitted
    clock: np.ndarray  # counts the fits, and goes on from block to block
    projected_at: np.ndarray  # per channel
    changed_at: np.ndarray  # (channels, vectors): when a template was last subtracted there
    latest: np.ndarray  # per channel: its last spike
    troughs: np.ndarray
    spikes: np.ndarray


def make_work(values: np.ndarray) -> Work:
    """Room to search blocks of this shape. Pages that stay untouched cost nothing."""
    num_channels, num_columns = values.shape
    return Work(
        features=np.zeros((1, FILTER_CHANNELS * NUM_FEATURES), np.float32),
        mixed=np.zeros((1, NUM_COMPONENTS), np.float32),
        components=np.zeros((num_channels, NUM_COMPONENTS), np.float32),
        clock=np.zeros(1, np.int64),
        projected_at=np.zeros(num_channels, np.int64),
        changed_at=np.zeros((num_channels, num_columns // LANES), np.int64),
        latest=np.empty(num_channels, np.int64),
        troughs=np.empty(values.size, np.int64),
        spikes=np.empty(values.size // 8, SPIKE_DTYPE),
    )


def find_spikes(values: np.ndarray, columns: range, bank: Bank, rules: Rules, work: Work) -> np.ndarray:
    """Subtract the spikes in about these columns from ``values``, and return them in time order."""
    work.latest[:] = -1
    spikes = work.spikes[: _pursue(values, columns.start, columns.stop, bank, rules, work)]
    spikes = spikes[(spikes["template"] >= 0) & (spikes["score"] > rules.threshold)]
    # Noise moves the deepest sample from spike to spike of a cell, and hardly moves the peak of its fitted template.
    spikes["peak_channel"], lags = bank.templates.peaks[spikes["template"]].T
    is_learned = ~bank.templates.is_generic[spikes["template"]]
    spikes["peak_column"] = spikes["column"] + is_learned * np.rint(lags + spikes["shift"])
    return spikes[np.argsort(spikes["peak_column"] * len(values) + spikes["peak_channel"], kind="stable")]


@kernel
def _pursue(values: np.ndarray, first: int, stop: int, bank: Bank, rules: Rules, work: Work) -> int:
    count: Any = np.int64(0)  # a literal would make numba compile the callees twice
    for look in range(2):
        troughs = work.troughs[: _list_troughs(values, first, stop, look == 0, bank, rules, work)]
        troughs.sort()
        count = _take(values, troughs, first, stop, count, bank, rules, work)
    _judge(values, count, bank, rules, work)
    return count


@inner_kernel
def _list_troughs(
    values: np.ndarray, first: int, stop: int, is_deep: bool, bank: Bank, rules: Rules, work: Work
) -> int:
    """List the deep troughs, or all those that score, as keys that sort the deepest first."""
    gate, count = like(values, rules.deep_gate if is_deep else rules.gate), 0
    for channel in range(len(values)):
        for side in range(rules.first_side, rules.last_side + 1):
            sign = like(values, 2 * side - 1)
            for start in range(first, stop, LANES):
                now = sign * load(values, channel, start)
                mask = less_bits(gate, now)
                if not mask:
                    continue
                mask &= less_bits(sign * load(values, channel, start - 1), now)
                mask &= ~less_bits(now, sign * load(values, channel, start + 1))
                while mask:
                    column = start + lowest_bit(mask)
                    mask &= mask - 1
                    if is_deep or (
                        score_trough(values, channel, column, side, bank.footprints, bank.filters, work.features)
                        > rules.threshold
                    ):
                        depth = int(1024 * abs(values[channel, column]))
                        work.troughs[count] = (-depth << 32) + channel * values.shape[1] + column
                        count += 1
    return count


@inner_kernel
def _take(
    values: np.ndarray, troughs: np.ndarray, first: int, stop: int, count: int, bank: Bank, rules: Rules, work: Work
) -> int:
    """Subtract the troughs that still score, and then fit again the spikes that later ones overlap."""
    earlier_count = count
    for trough in troughs:
        channel, column = divmod(trough & 0xFFFFFFFF, values.shape[1])
        side = int(values[channel, column] > 0)
        is_gone = abs(values[channel, column]) <= rules.gate or not rules.first_side <= side <= rules.last_side
        if is_gone or count == len(work.spikes):
            continue
        if rules.first_side < rules.last_side:
            least = abs(values[channel, column]) / rules.first_phase_advantage
            sign = 1 - 2 * side
            for before in range(column - 1, max(column - bank.filters.basis.shape[1] // 2, first), -1):
                if sign * values[channel, before] > least:
                    column, side, least = before, int(sign > 0), sign * values[channel, before]
        spike = work.spikes[count]
        spike["channel"], spike["column"], spike["side"] = channel, column, side
        if _subtract_if_spike(values, count, first, stop, bank, rules, work):
            spike["previous"], work.latest[channel] = work.latest[channel], count
            count += 1

    for index in range(count if count > earlier_count else 0):
        spike = work.spikes[index]
        if spike["template"] >= 0 and work.changed_at[spike["channel"], spike["column"] // LANES] > spike["fitted_at"]:
            add_template(values, spike, 1.0, bank.templates, work.mixed, work.changed_at)
            _subtract_if_spike(values, np.int64(index), first, stop, bank, rules, work)
    return count


@inner_kernel
def _subtract_if_spike(
    values: np.ndarray, index: int, first: int, stop: int, bank: Bank, rules: Rules, work: Work
) -> bool:
    spike, templates = work.spikes[index], bank.templates
    channel, column, sign = spike["channel"], spike["column"], 2 * spike["side"] - 1
    while column > first and sign * values[channel, column - 1] > sign * values[channel, column]:
        column -= 1
    while column < stop and sign * values[channel, column + 1] > sign * values[channel, column]:
        column += 1
    spike["column"], spike["depth"], spike["template"] = column, max(sign * values[channel, column], 1e-3), -1
    spike["score"] = score_trough(values, channel, column, spike["side"], bank.footprints, bank.filters, work.features)
    if spike["score"] <= rules.threshold:
        return False
    _measure_overlap(index, bank, rules, work)
    if spike["score"] * (1 - spike["doubt"]) <= rules.threshold:
        return False
    _fit(values, spike, templates, work)
    spike["doubt"] *= rules.generic_doubt if templates.is_generic[spike["template"]] else 1.0
    if spike["score"] * (1 - spike["doubt"]) <= rules.threshold:
        spike["template"] = -1
        return False
    add_template(values, spike, -1.0, templates, work.mixed, work.changed_at)
    return True


@inner_kernel
def _measure_overlap(index: int, bank: Bank, rules: Rules, work: Work) -> None:
    spike, footprints, templates = work.spikes[index], bank.footprints, bank.templates
    overlap, doubt = 0.0, 0.0
    for member in range(footprints.sizes[spike["channel"]]):
        number = work.latest[footprints.channels[spike["channel"], member]]
        while number >= 0:
            other = work.spikes[number]
            lag = spike["column"] - other["column"] + len(templates.envelope) // 2
            if number < index and other["template"] >= 0 and 0 <= lag < len(templates.envelope):
                size = other["depth"] * footprints.nearness[spike["channel"], member] * templates.envelope[lag]
                overlap = max(overlap, size)
                doubt = max(doubt, size * (rules.generic_doubt if templates.is_generic[other["template"]] else 1.0))
            number = other["previous"]
    spike["overlap"], spike["doubt"] = overlap / spike["depth"], rules.doubt * doubt / spike["depth"]


@inner_kernel
def _fit(values: np.ndarray, spike: np.void, templates: Templates, work: Work) -> None:
    """Choose the template, its scale and its shift of up to two samples that leave the least."""
    work.clock[0] += 1
    now = spike["fitted_at"] = work.clock[0]
    core = templates.basis_by_sample[templates.core[0] : templates.core[1]]
    start = spike["column"] - templates.num_before + templates.core[0]
    home, best = spike["side"] * len(values) + spike["channel"], -np.inf
    for template in range(templates.firsts[home], templates.firsts[home + 1]):
        on_waveform = on_slope = like(values, 0.0)
        for row in range(templates.first_rows[template], templates.first_rows[template + 1]):
            channel = templates.channels[row]
            if work.projected_at[channel] != now:
                project(values, channel, start, core, work.components, channel)
                work.projected_at[channel] = now
            seen = load(work.components, channel, 0)
            on_waveform = on_waveform + seen * load(templates.components, row, 0)
            on_slope = on_slope + seen * load(templates.components, row, NUM_COMPONENTS)
        energy, slope_energy = templates.energies[template, 0], templates.energies[template, 1]
        scale, slope = max(lane_sum(on_waveform) / energy, 1e-6), lane_sum(on_slope) / slope_energy
        shift = min(max(slope / scale, -2.0), 2.0)
        explained = energy * scale * scale + slope_energy * scale * shift * (2 * slope - scale * shift)
        if explained > best:
            best, spike["template"], spike["scale"], spike["shift"] = explained, template, scale, shift


@inner_kernel
def _judge(values: np.ndarray, count: int, bank: Bank, rules: Rules, work: Work) -> None:
    """Settle the scores by what is left once all is subtracted: close to each spike, and over the 13 ms around it."""
    footprints, near, far = bank.footprints, bank.filters.basis.shape[1], bank.templates.basis.shape[1]
    for index in range(count):
        spike = work.spikes[index]
        channel, column = spike["channel"], spike["column"]
        squares = sizes = like(values, 0.0)
        num_near = -(-near // (2 * LANES)) * LANES
        for member in range(footprints.filter_sizes[channel]):
            for start in range(column - num_near // 3, column - num_near // 3 + num_near, LANES):
                left = load(values, footprints.channels[channel, member], start)
                squares = squares + left * left
        for start in range(column - far, column + far, LANES):
            sizes = sizes + abs(load(values, channel, start))
        misfit = max(np.sqrt(lane_sum(squares) / (num_near * footprints.filter_sizes[channel])) - 1, 0.0)
        surround = lane_sum(sizes) / (2 * far) * np.sqrt(np.pi / 2)
        spike["doubt"] += rules.misfit_doubt * misfit * min(spike["overlap"], 1.0)
        spike["score"] *= (1 - spike["doubt"]) / max(surround / rules.loud_surround, 1.0)
