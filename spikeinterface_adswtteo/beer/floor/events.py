"""The floor's events in one block: the peaks of a unit's matched filter, each clean of all other known spikes.

An event is a peak of the residual, or a known spike of any unit that is put back into the residual alone. From there
on all are treated alike, so where an event came from gives its label and nothing else.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.compiling import summing_kernel
from ..._signal.sampling import Chunk
from ..kernels import correlate, find_extrema
from ..packed_times import is_near
from ..subtraction import Residual, Subtractor
from .filters import Filters, Reach
from .templates import fold_of

HOPELESS = -50.0  # log odds below which an event is not kept, whatever its label


@dataclass(frozen=True)
class FloorRules:
    subtractor: Subtractor
    filters: list[Filters]
    units: list[int]  # whose filters these are, among the subtractor's
    reach: Reach
    summary: np.ndarray  # (template samples, coefficients): what is kept of each waveform channel
    seed: int

    def record_dtype(self, filters: Filters) -> np.dtype:
        waveform = ("waveform", "f2", (filters.num_waveform_rows, self.summary.shape[1]))
        return np.dtype([("time", "i8"), ("spike_index", "i4"), ("log_odds", "f4"), waveform])


def find_events(rules: FloorRules, block: Chunk) -> list[np.ndarray]:
    """Return each unit's records."""
    margin = 3 * len(rules.summary)
    residual = rules.subtractor.subtract(block, margin)
    first = margin - rules.subtractor.before
    borders = first, first + block.stop - block.start
    return [_records(rules, residual, borders, *pair) for pair in zip(rules.units, rules.filters, strict=True)]


def _records(
    rules: FloorRules, residual: Residual, borders: tuple[int, int], unit: int, filters: Filters
) -> np.ndarray:
    """Events are counted by the column at which their window begins."""
    output = _search(residual.traces, filters)
    candidates = filters.candidate_of_unit[residual.units]
    peaks = find_extrema(output, output > filters.threshold, rules.reach.search)
    peaks = peaks[slice(*peaks.searchsorted(borders))]
    peaks = peaks[~is_near(peaks, residual.starts[candidates == 0], rules.reach.search)]

    spikes = np.flatnonzero((candidates >= 0) & (residual.starts >= borders[0]) & (residual.starts < borders[1]))
    earliest = residual.starts[spikes] + filters.offsets[candidates[spikes]] - rules.reach.search
    restored = output[earliest[:, None] + np.arange(2 * rules.reach.search + 1)]
    restored += np.einsum("sw,swl->sl", residual.weights[spikes], filters.responses[candidates[spikes]])
    is_found = restored.max(axis=1) > filters.threshold
    spikes, spike_peaks = spikes[is_found], (earliest + restored.argmax(axis=1))[is_found]

    starts, sources = np.concatenate([spike_peaks, peaks]), np.concatenate([spikes, np.full(len(peaks), -1)])
    to_time = residual.first_time + rules.subtractor.before
    source_times = np.concatenate([residual.starts[spikes], peaks]) + to_time
    log_odds = np.empty(len(starts), dtype=np.float32)
    waveforms = np.empty((len(starts), filters.held_out.shape[2]), dtype=np.float32)
    events = starts - rules.reach.jitter, sources, fold_of(source_times, rules.seed)
    model = filters.held_out, filters.expected, filters.variances, filters.log_priors
    _weigh_events(
        *events, filters.rows, residual.traces, residual.starts, residual.units, residual.weights, candidates,
        *rules.subtractor.templates, *model, waveforms, log_odds,
    )  # fmt: skip

    is_kept = log_odds > HOPELESS
    records = np.empty(np.count_nonzero(is_kept), dtype=rules.record_dtype(filters))
    is_own = np.append(candidates, -1)[sources[is_kept]] == 0
    records["time"], records["log_odds"] = starts[is_kept] + to_time, log_odds[is_kept]
    records["spike_index"] = np.where(is_own, rules.subtractor.trains[unit].searchsorted(source_times[is_kept]), -1)
    by_channel = waveforms.reshape(len(starts), len(filters.rows), len(rules.summary) + 2 * rules.reach.jitter)
    centred = by_channel[: len(records), : filters.num_waveform_rows, rules.reach.jitter : -rules.reach.jitter]
    largest = float(np.finfo(np.float16).max)
    records["waveform"] = np.clip(centred @ rules.summary, -largest, largest)
    return records


def _search(traces: np.ndarray, filters: Filters) -> np.ndarray:
    output = np.zeros(traces.shape[1], dtype=np.float32)
    for spatial, temporal in zip(filters.spatial, filters.temporal, strict=True):
        mixed = np.zeros_like(output)
        _mix(traces, filters.rows, spatial, mixed)
        correlate(mixed, temporal, output)
    return output


@summing_kernel
def _mix(traces: np.ndarray, rows: np.ndarray, weights: np.ndarray, mixed: np.ndarray) -> None:
    for start in range(0, len(mixed), 4096):
        run = mixed[start : start + 4096]
        for index in range(len(rows)):
            trace, weight = traces[rows[index], start:], weights[index]
            for sample in range(len(run) if weight else 0):
                run[sample] += weight * trace[sample]


@summing_kernel
def _weigh_events(
    starts: np.ndarray,
    sources: np.ndarray,
    folds: np.ndarray,
    rows: np.ndarray,
    residual: np.ndarray,
    spike_starts: np.ndarray,
    spike_units: np.ndarray,
    spike_weights: np.ndarray,
    spike_candidates: np.ndarray,
    firsts: np.ndarray,
    template_rows: np.ndarray,
    shapes: np.ndarray,
    held_out: np.ndarray,
    expected: np.ndarray,
    variances: np.ndarray,
    log_priors: np.ndarray,
    waveforms: np.ndarray,
    log_odds: np.ndarray,
) -> None:
    """Give each event the log odds of the unit against the likeliest of noise and the other candidates.

    ``waveforms`` gets the clean waveforms of those that are not hopeless, one after another.
    """
    num_candidates, width = held_out.shape[1], held_out.shape[2] // len(rows)
    jitter = (width - shapes.shape[2]) // 2
    num_kept = 0
    for event in range(len(starts)):
        waveform, spike, fold = waveforms[num_kept], sources[event], folds[event]
        for channel in range(len(rows)):
            trace, target = residual[rows[channel], starts[event] :], waveform[channel * width : (channel + 1) * width]
            for sample in range(len(target)):
                target[sample] = trace[sample]
            if spike < 0:
                continue
            lead, unit = spike_starts[spike] - starts[event], spike_units[spike]
            for index in range(firsts[unit], firsts[unit + 1]):
                if template_rows[index] == rows[channel]:
                    shape, slope = shapes[index, 0, max(-lead, 0) :], shapes[index, 1, max(-lead, 0) :]
                    part, amplitude, shift = target[max(lead, 0) :], spike_weights[spike, 0], spike_weights[spike, 1]
                    for sample in range(min(len(part), len(shape))):
                        part[sample] += amplitude * shape[sample] + shift * slope[sample]

        # Trying a spike's own unit early only ends the loop sooner: the other candidates could not raise the odds.
        own, other, likeliest = 0.0, 0.0, max(spike_candidates[spike], 1) if spike >= 0 else 1
        for turn in range(num_candidates):
            candidate = 0 if turn == 0 else 1 + (likeliest + turn - 2) % (num_candidates - 1)
            best, taps = -np.inf, held_out[fold, candidate]
            for moved in range(2 * jitter + 1):
                # Zeros end each channel's taps, so one run covers all channels.
                run, output = waveform[moved:], np.float32(0)
                for sample in range(len(taps) - 2 * jitter):
                    output += run[sample] * taps[sample]
                best = max(best, float(output))
            # Gaussian outputs: of unit variance about 0 for noise, and wider about the expected one for a spike.
            variance, miss = variances[fold, candidate], best - expected[fold, candidate]
            likelihood = (best * abs(best) - miss * miss / variance - np.log(variance)) / 2 + log_priors[candidate]
            own, other = (likelihood, other) if turn == 0 else (own, max(other, likelihood))
            if own - other <= HOPELESS:
                break
        log_odds[event] = own - other
        num_kept += log_odds[event] > HOPELESS
