"""Floor, steps 4 and 5: find a unit's events in each block, compute their log odds, and decide which to accept.

All known spikes, and the large unknown ones, are subtracted first. The search filter then proposes two kinds of event:

- A peak in the residual, which is noise or a small spike of an unknown neuron.
- A subtracted spike, of the unit or of a competitor, that crosses the threshold when it alone is added back.

Both kinds are aligned on the search filter's peak and scored in the same way, so an event's origin only determines its
label. If the exact filter of hypothesis ``h`` gives the output ``y``, the log posterior of ``h`` relative to noise is

    L_h = log N(y; mean_h, variance_h) - log N(y; 0, 1) + log_prior_h

and the event's log odds compare the unit, hypothesis 0, with the best alternative, where noise has ``L = 0``:

    log_odds = L_0 - max(0, L_1, L_2, ...)

A threshold on the log odds is optimal when the noise is Gaussian and all spikes are subtracted. Small spikes break
that model, so an ellipsoidal classifier replaces the threshold where it is clearly better on the training half. An
*error* is the mean of the miss rate and the false-discovery rate, so one wrong decision adds about
``1 / (2 * num_spikes)`` to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from sklearn.linear_model import LogisticRegression

from ..._core.compiling import summing_kernel
from ..._signal.sampling import ms_to_samples
from ..._signal.times import is_near
from ..drift import Track
from ..model.classifier import ModelOptions, best_operating_point, fit_classifier, fit_features
from ..model.estimate import MIN_SPIKES_PER_HALF
from ..traces import Block, Reader, correlate, find_maxima, to_float16
from ..trains import Decisions, hash_to_uniform
from .filters import ExactFilters, FilterDesigner, UnitFilters
from .subtraction import FittedSpikes, SparseTemplates, Subtractor
from .templates import UnitTemplate, fold_of
from .unknown import UnknownUnit

MIN_LOG_ODDS = -50.0  # No threshold is ever this low, so events below it are dropped, whatever their label.
_REJECTED_LOG_ODDS = -6.0
_STORED_WAVEFORM_MS = (0.5, 1.0)  # Before and after the peak.
_NUM_STORED_COEFFICIENTS = 12  # Over that duration, these cosines reach 4 kHz.

DecisionRule = Callable[[np.ndarray], np.ndarray]  # It maps events to a mask of the accepted ones.

_MAX_UNCERTAIN_LOG_ODDS = 10.0  # Only events with log odds closer to 0 than this have their labels smoothed.
_MIN_CALIBRATION_EVENTS = 10  # Of each class.
_MAX_TRAINING_EVENTS = 2000  # Of each class.
_EVENTS_PER_BATCH = 1 << 14


class _Proposals(NamedTuple):
    """Events in a block. Each array is shaped (events,)."""

    columns: np.ndarray  # The first column of the event's window.
    spikes: np.ndarray  # The index of the fitted spike that is added back, or -1 for a peak of the residual.
    hypotheses: np.ndarray  # The hypothesis to which that spike belongs, or -1.
    folds: np.ndarray  # The fold whose exact filters score the event.


class FloorEventFinder:
    """Finds the floor's events for the ``chosen`` units, which are indices into ``known``.

    ``templates`` has an entry for each state of each known unit. For the subtraction and the filters, every state is a
    unit of its own. ``tolerance`` is the largest distance, in samples, between an event and its known spike.
    """

    def __init__(
        self,
        reader: Reader,
        known: Sequence[Track],
        templates: Sequence[UnitTemplate],
        unknown: Sequence[UnknownUnit],
        chosen: Sequence[int],
        tolerance: int,
        seed: int,
    ) -> None:
        trains = [state.spikes for track in known for state in track.states]
        templates = [*templates, *(unit.template for unit in unknown)]
        self._subtractor = Subtractor(reader, trains, [(template.channels, template.mean) for template in templates])
        self._seed, self._unknown = seed, [(unit.times, unit.weights) for unit in unknown]
        self._compression = _compression_matrix(self._subtractor)
        self.margin = 3 * self._subtractor.template_size

        designer = FilterDesigner(self._subtractor, templates, tolerance)
        self._half_width = designer.half_width
        first_states = np.cumsum([0, *(len(track.states) for track in known)])
        self._units: list[tuple[Track, list[UnitFilters]]] = []
        for index in chosen:
            track, filters = known[index], []
            for state in range(len(track.states)):
                filters.append(designer.design(first_states[index] + state, partial(self._rate_hz, track, state)))
            self._units.append((track, filters))

    def _rate_hz(self, track: Track, state: int, unit: int) -> float:
        """Return any unit's firing rate while the tracked unit is in a state."""
        reader, trains = self._subtractor.reader, self._subtractor.trains
        duration_s = track.duration_of(state, reader.num_samples) / reader.sampling_frequency
        if unit < len(trains):
            return np.count_nonzero(track.state_at(trains[unit]) == state) / duration_s
        # An unknown unit's spikes are only sampled, so it may fire in a state in which none was drawn.
        times, weights = self._unknown[unit - len(trains)]
        return max(weights[track.state_at(times) == state].sum(), 0.5) / duration_s

    def event_dtype(self, track: Track) -> np.dtype:
        """``spike_index`` is -1 for a false event, and ``waveform`` holds each waveform channel's DCT coefficients."""
        waveform = ("waveform", "f2", (len(track.states[0].waveform_channels), self._compression.shape[1]))
        return np.dtype([("time", "i8"), ("spike_index", "i4"), ("log_odds", "f4"), waveform])

    def find_events(self, block: Block) -> list[np.ndarray]:
        """Return an array of `event_dtype` for each unit. All spikes are subtracted from the block in place."""
        fitted, events = self._subtractor.subtract(block), []
        for track, filters in self._units:
            states = track.states_between(block.start_time, block.stop_time)
            events.append(np.concatenate([self._find(block, fitted, filters[state], track, state) for state in states]))
        return events

    def _propose(
        self, residual: Block, fitted: FittedSpikes, filters: UnitFilters, track: Track, state: int
    ) -> _Proposals:
        """Return the fitted spikes and the peaks of the residual at which the search filter crosses its threshold."""
        half_width, hypotheses = self._half_width, filters.hypothesis_of_unit[fitted.units]
        time_of_column_0 = residual.first_time + self._subtractor.before  # A window's time is that of its peak.
        output = np.zeros(residual.traces.shape[1], dtype=np.float32)  # For the window that starts at each column.
        for mixture, taps in zip(filters.spatial @ residual.traces, filters.temporal, strict=True):
            correlate(mixture, taps, output)

        def is_due(columns: np.ndarray, is_unknown: np.ndarray | bool) -> np.ndarray:
            times = columns + time_of_column_0
            is_inside = (times >= residual.start_time) & (times < residual.stop_time) & (track.state_at(times) == state)
            # Anything unknown beside one of the unit's own spikes is part of that spike's event.
            return is_inside & ~(is_unknown & is_near(times, track.overall.spikes, half_width))

        peaks = find_maxima(output, filters.search_threshold, half_width)
        peaks = peaks[is_due(peaks, True)]

        # The filter is linear, so adding a spike back adds the template's known response to the output.
        spikes = np.flatnonzero(hypotheses >= 0)
        spikes = spikes[is_due(fitted.columns[spikes], fitted.units[spikes] >= len(self._subtractor.trains))]
        first_columns = fitted.columns[spikes] + filters.peak_offsets[hypotheses[spikes]] - half_width
        outputs = output[first_columns[:, None] + np.arange(2 * half_width + 1)]  # (spikes, lags)
        outputs += np.einsum("sc,scl->sl", fitted.coefficients[spikes], filters.responses[hypotheses[spikes]])
        is_found = outputs.max(axis=1) > filters.search_threshold
        spikes, spike_peaks = spikes[is_found], (first_columns + outputs.argmax(axis=1))[is_found]

        no_spike = np.full(len(peaks), -1)
        return _Proposals(
            columns=np.concatenate([spike_peaks, peaks]),
            spikes=np.concatenate([spikes, no_spike]),
            hypotheses=np.concatenate([hypotheses[spikes], no_spike]),
            # A known spike must get the fold that it had when the templates were estimated.
            folds=fold_of(np.concatenate([fitted.columns[spikes], peaks]) + time_of_column_0, self._seed),
        )

    def _find(
        self, residual: Block, fitted: FittedSpikes, filters: UnitFilters, track: Track, state: int
    ) -> np.ndarray:
        """Apply the exact filters to the proposals, and return those above `MIN_LOG_ODDS` as labelled events."""
        proposals = self._propose(residual, fitted, filters, track, state)
        subtractor, jitter, num_events = self._subtractor, filters.exact.jitter, len(proposals.columns)
        log_odds = np.empty(num_events, dtype=np.float32)
        waveforms = np.empty((num_events, len(filters.rows), subtractor.template_size + 2 * jitter), dtype=np.float32)
        _score_proposals(
            residual.traces, filters.rows, proposals, fitted, subtractor.templates, filters.exact, waveforms, log_odds
        )
        kept = np.flatnonzero(log_odds > MIN_LOG_ODDS)

        time_of_column_0 = residual.first_time + subtractor.before
        events = np.empty(len(kept), dtype=self.event_dtype(track))
        events["time"], events["log_odds"] = proposals.columns[kept] + time_of_column_0, log_odds[kept]
        is_unit = proposals.hypotheses[kept] == 0
        spike_times = fitted.columns[proposals.spikes[kept[is_unit]]] + time_of_column_0
        events["spike_index"] = -1
        events["spike_index"][is_unit] = track.overall.spikes.searchsorted(spike_times)
        waveforms = waveforms[: len(kept), : len(track.states[state].waveform_channels), jitter:-jitter]
        events["waveform"] = to_float16(track.to_first_state(waveforms @ self._compression, state))
        return events


def _compression_matrix(subtractor: Subtractor) -> np.ndarray:
    """Return the matrix (template samples, coefficients) that takes the low-frequency DCT around a waveform's peak.

    The coefficients preserve the waveform's shape in a tenth of the space.
    """
    before, after = (ms_to_samples(duration, subtractor.reader.sampling_frequency) for duration in _STORED_WAVEFORM_MS)
    after = max(after, 1)
    cosines = dct(np.eye(before + after, dtype=np.float32), norm="ortho")[:, :_NUM_STORED_COEFFICIENTS]
    return np.pad(cosines, [(subtractor.before - before, subtractor.after - after), (0, 0)])


@summing_kernel
def _score_proposals(
    residual: np.ndarray,
    rows: np.ndarray,
    proposals: _Proposals,
    fitted: FittedSpikes,
    templates: SparseTemplates,
    filters: ExactFilters,
    waveforms: np.ndarray,
    log_odds: np.ndarray,
) -> None:
    """Fill in ``log_odds``, and fill the start of ``waveforms`` with the events that are above `MIN_LOG_ODDS`.

    ``waveforms`` is shaped (events, channels, template samples + 2 * jitter).
    """
    num_kept = 0
    for event in range(len(log_odds)):
        waveform, first_column = waveforms[num_kept], proposals.columns[event] - filters.jitter
        for channel in range(len(rows)):
            source, target = residual[rows[channel], first_column:], waveform[channel]
            for sample in range(len(target)):
                target[sample] = source[sample]
        if proposals.spikes[event] >= 0:
            _add_spike_back(waveform, rows, first_column, fitted, proposals.spikes[event], templates)
        fold, origin = proposals.folds[event], proposals.hypotheses[event]
        log_odds[event] = _log_odds(waveform.reshape(waveform.size), filters, fold, origin)
        num_kept += log_odds[event] > MIN_LOG_ODDS


@summing_kernel
def _add_spike_back(
    waveform: np.ndarray, rows: np.ndarray, column: int, fitted: FittedSpikes, spike: int, templates: SparseTemplates
) -> None:
    """Add a fitted spike, ``a * w + b * w'``, to the waveform that was cut from ``rows``, starting at ``column``."""
    unit, delay = fitted.units[spike], fitted.columns[spike] - column
    amplitude, shift = fitted.coefficients[spike]
    for entry in range(templates.bounds[unit], templates.bounds[unit + 1]):
        for channel in range(len(rows)):
            if rows[channel] == templates.rows[entry]:
                target = waveform[channel, max(delay, 0) :]
                template = templates.shapes[entry, 0, max(-delay, 0) :]
                derivative = templates.shapes[entry, 1, max(-delay, 0) :]
                for sample in range(min(len(target), len(template))):
                    target[sample] += amplitude * template[sample] + shift * derivative[sample]


@summing_kernel
def _log_odds(waveform: np.ndarray, filters: ExactFilters, fold: int, origin: int) -> float:
    """Return ``L_0 - max(0, L_1, L_2, ...)`` for a flattened waveform. It is exact only above `_REJECTED_LOG_ODDS`.

    Further competitors can only lower the result, so the loop stops once the event is sure to be rejected. It starts
    with ``origin``, the competitor from which the event came, only because that one usually stops it at once.
    """
    own = _log_posterior(waveform, filters, fold, np.int64(0))  # A literal 0 would be compiled separately.
    best_alternative, num_competitors = 0.0, len(filters.log_priors) - 1
    for step in range(num_competitors):
        if own - best_alternative <= _REJECTED_LOG_ODDS:
            break
        competitor = 1 + (max(origin, 1) - 1 + step) % num_competitors
        best_alternative = max(best_alternative, _log_posterior(waveform, filters, fold, competitor))
    return own - best_alternative


@summing_kernel
def _log_posterior(waveform: np.ndarray, filters: ExactFilters, fold: int, hypothesis: int | np.int64) -> float:
    """Return ``L_h``, with the filter at the shift within the jitter that gives the largest output."""
    taps, jitter, output = filters.taps[filters.indices[fold, hypothesis]], filters.jitter, -np.inf
    mean, variance = filters.means[fold, hypothesis], filters.variances[fold, hypothesis]
    for step in range(2 * jitter + 1):
        if step == 1 and hypothesis > 0 and output < mean / 2:  # No shift will make this competitor plausible.
            break
        shift = (jitter + step) % (2 * jitter + 1)
        # Each channel's taps end in zeros, so one dot product over the flattened arrays covers all channels.
        shifted, total = waveform[shift:], np.float32(0)
        for sample in range(len(taps) - 2 * jitter):
            total += shifted[sample] * taps[sample]
        output = max(output, float(total))
    # The noise term is y * |y| in place of y * y, so that a large negative output is not evidence for a spike.
    log_likelihood_ratio = (output * abs(output) - (output - mean) ** 2 / variance - np.log(variance)) / 2
    return log_likelihood_ratio + filters.log_priors[hypothesis]


def classify_events(options: ModelOptions, task: tuple[int, Path, np.dtype]) -> Decisions:
    """Learn a rule on each half of the events in a unit's file, and apply it to the other half."""
    num_spikes, path, event_dtype = task
    events = np.fromfile(path, event_dtype)
    spike_indices = events["spike_index"]
    is_unit, is_accepted = spike_indices >= 0, np.zeros(len(events), dtype=bool)
    num_undetected = num_spikes - is_unit.sum()
    is_first_half = hash_to_uniform(events["time"], 2 * options.seed + 1) < 0.5
    for is_training in (is_first_half, ~is_first_half):
        num_training_spikes = max(np.sum(is_unit & is_training) + num_undetected / 2, 1)
        rule = _learn_rule(events[is_training], num_training_spikes, options)
        for batch in np.array_split(np.flatnonzero(~is_training), len(events) // _EVENTS_PER_BATCH + 1):
            is_accepted[batch] = rule(events[batch])
    accepted_spikes = np.unique(spike_indices[is_unit & is_accepted])
    false_times = events["time"][~is_unit & is_accepted]
    return Decisions.from_indices(num_spikes, spike_indices[is_unit], accepted_spikes, false_times)


def _learn_rule(events: np.ndarray, num_spikes: float, options: ModelOptions) -> DecisionRule:
    """Return the best threshold rule, or the ellipsoid if it is clearly better. ``num_spikes`` includes missed ones."""
    is_unit = events["spike_index"] >= 0
    # One more false event at 0, the ideal threshold, leaves a margin for new false events if this half has none there.
    scores = np.append(events["log_odds"].clip(max=-2 * MIN_LOG_ODDS), 0.0)
    labels = _smooth_labels(scores, np.append(is_unit, False))
    threshold, threshold_error = best_operating_point(scores, labels, np.ones(len(scores)), num_spikes)
    # The ellipsoid must reduce the error by 10%, plus one standard error, plus one wrong decision.
    error_to_beat = 0.9 * threshold_error - np.sqrt(threshold_error / (2 * num_spikes)) - 0.5 / num_spikes
    error_from_undetected = (1 - is_unit.sum() / num_spikes) / 2
    if is_unit.sum() >= MIN_SPIKES_PER_HALF and error_from_undetected < error_to_beat:
        ellipsoid_rule, ellipsoid_error = _fit_ellipsoid(events, num_spikes, options)
        if ellipsoid_error < error_to_beat:
            return ellipsoid_rule
    return lambda new_events: new_events["log_odds"] > threshold


def _smooth_labels(log_odds: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
    """Replace the labels of uncertain events by their probability of being true, from a logistic fit (Platt scaling).

    A small unit's error is almost the same over a wide range of thresholds, so single events would decide among them.
    """
    probabilities, is_uncertain = is_unit.astype(float), np.abs(log_odds) < _MAX_UNCERTAIN_LOG_ODDS
    if min(np.sum(is_uncertain & is_unit), np.sum(is_uncertain & ~is_unit)) >= _MIN_CALIBRATION_EVENTS:
        inputs = log_odds[is_uncertain, None]
        calibration = LogisticRegression(C=100).fit(inputs, is_unit[is_uncertain])
        probabilities[is_uncertain] = calibration.predict_proba(inputs)[:, 1]
    return probabilities


def _fit_ellipsoid(events: np.ndarray, num_spikes: float, options: ModelOptions) -> tuple[DecisionRule, float]:
    """Train BEER's classifier on the clean waveforms and the log odds. Return its rule and cross-validated error."""
    is_unit = events["spike_index"] >= 0
    # A large class is subsampled: one event in every `weights` is drawn, and it is given that weight.
    weights = np.where(is_unit, is_unit.sum(), (~is_unit).sum()) // _MAX_TRAINING_EVENTS + 1
    is_drawn = hash_to_uniform(events["time"], 2 * options.seed) * weights < 1
    events, is_unit, weights = events[is_drawn], is_unit[is_drawn], weights[is_drawn].astype(float)
    waveforms = events["waveform"].astype(np.float32)
    feature_map = fit_features(waveforms, is_unit, options.n_components, options.max_features)
    true_amplitudes = _amplitude_scale(events["log_odds"][is_unit])

    def features_of(some_events: np.ndarray) -> np.ndarray:
        amplitudes = _amplitude_scale(some_events["log_odds"])
        standardised = (amplitudes - true_amplitudes.mean()) / max(true_amplitudes.std(), 1)
        return np.column_stack([feature_map(some_events["waveform"].astype(np.float32)), standardised])

    logistic = replace(options, classifier="logistic")
    classifier = fit_classifier(features_of(events), is_unit, weights, num_spikes, logistic)
    return lambda new_events: classifier(features_of(new_events)) > 0, classifier.training_error


def _amplitude_scale(log_odds: np.ndarray) -> np.ndarray:
    """Log odds grow with the amplitude squared. Their square root is closer to Gaussian, as an ellipsoid needs."""
    return np.sqrt(2 * (log_odds - MIN_LOG_ODDS))
