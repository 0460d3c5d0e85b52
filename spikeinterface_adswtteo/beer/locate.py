"""Step 1: find each unit's main channel, sign, lag and surrounding channels from its spike-triggered average."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from spikeinterface.core import BaseRecording

from .._core.checks import check_number
from .._core.compiling import summing_kernel
from .._core.wording import option
from .._signal.neighbours import GROUPS_APART_UM, get_groups, get_locations_um
from .._signal.sampling import GOLDEN_STEP, Chunk, ms_to_samples
from .._signal.times import shift_within_segments, unpack_times
from .traces import Reader, Workers, choose_excerpt_size
from .trains import SIGNS, Trains

_TEMPLATE_MS = (1.5, 3.0)  # Before and after the peak. This covers a spike and the ringing of a 300 Hz high-pass.
_LARGE_UNIT_SNR = 2.0  # From this amplitude on, a unit's spikes distort the waveforms of other units.

# These constants concern the peak of the average.
_DETREND_MS = 3.0  # This is longer than any spike.
_TROUGH_TO_PEAK_MS = 1.0
_POSITIVE_PEAK_RATIO = 1.25  # Most sorters align on the trough, so a positive peak must be this much larger to be used.
_MIN_PEAK_STANDARD_ERRORS = 6.0
_QUARTILE_OF_ABS_NORMAL = 0.3186  # The lower quartile of |x| when x is standard normal.
_OUT_OF_RANGE_RATIO = 1.5  # A peak beyond max_lag_ms that is this much larger is probably the real spike.
_MIN_CHANNELS_TO_TELL_ARTEFACT = 8  # Of so many channels, at least a quarter get less than half of a neuron's spike.

# These constants concern the choice of channels.
_DEFAULT_RADIUS_UM = 50.0
_PROPAGATION_MS = 0.3  # The largest delay between a spike's troughs on neighbouring channels.
_STRONG_CHANNEL_FRACTION = 0.8  # Of the amplitude on the main channel.
_EVENT_CHANNEL_FRACTION = 0.5  # Likewise. It applies when there are neither locations nor groups.
_MAX_WAVEFORM_CHANNELS = 12
_MAX_TEMPLATE_CHANNELS = 64
_TEMPLATE_RADIUS_UM = 200.0
_MIN_TEMPLATE_STANDARD_ERRORS = 4.0  # The largest sample of an average of pure noise has about 3.

# These constants concern the averaging.
SPIKES_PER_AVERAGE = 300
SPIKES_PER_SMALL_UNIT_AVERAGE = 2000
_SPIKES_PER_PART = 100
_ARTEFACT_LEVEL = np.float32(100)  # In noise levels. Hardly any spike is larger.
_MAX_VALUES_PER_BATCH = 1 << 25  # The averages of 240 units on 384 channels fit in one batch.
_MAX_TASKS = 8  # Each task returns sums for all units, which on a large probe take more memory than its traces.


class Geometry(NamedTuple):
    """What is known about which channels are neighbours: their locations, or else their groups, or nothing."""

    locations: np.ndarray | None
    groups: np.ndarray | None
    radius_um: float


@dataclass(frozen=True)
class Location:
    """Where and when a unit appears in the traces. Every list of channel indices starts with the main channel."""

    spikes: np.ndarray  # The lag has been added.
    sign: int
    lag: int  # The number of samples from a given spike time to the extracellular peak.
    snr: float
    event_channels: np.ndarray  # Peaks on these are the unit's events. They are in order of decreasing amplitude.
    strong_channels: np.ndarray  # The event channels that have nearly the full amplitude.
    waveform_channels: np.ndarray  # The classifier sees these.
    template_channels: np.ndarray  # The waveform channels, followed by all others on which the unit is visible.
    average: np.ndarray  # (template channels, samples) in noise levels, centred on the given spike times
    peaks_beyond_max_lag: bool = False

    @cached_property
    def large_channels(self) -> set[int]:
        """The channels on which this unit distorts the waveforms of others."""
        return set(self.template_channels[np.abs(self.average).max(axis=1) >= _LARGE_UNIT_SNR].tolist())

    def average_around_peak(self, before: int, after: int) -> np.ndarray:
        peak = self.average.shape[1] // 2 + self.lag
        return self.average[:, peak - before : peak + after].copy()


def template_window(sampling_frequency: float) -> tuple[int, int]:
    """Return the number of samples of a template before and after its peak."""
    before, after = (ms_to_samples(duration_ms, sampling_frequency) for duration_ms in _TEMPLATE_MS)
    return before, max(after, 2)


def read_geometry(recording: BaseRecording, radius_um: float | None) -> Geometry:
    locations = get_locations_um(recording) if recording.has_channel_location() else None
    if locations is None and radius_um is not None:
        raise ValueError(
            f"{option('radius_um')} needs channel locations, and the recording has none. "
            f"Attach a probe, as {option('probe')} does when a file is opened, or leave {option('radius_um')} out."
        )
    radius_um = _DEFAULT_RADIUS_UM if radius_um is None else check_number("radius_um", radius_um, at_least=0)
    # File readers put all channels in group 0 when they know nothing about the groups.
    groups = get_groups(recording)
    return Geometry(locations, groups if groups.any() else None, min(radius_um, GROUPS_APART_UM / 4))


class Locator:
    """Locates the units of one recording. ``window_ms`` is the longest stretch that later steps cut beside a peak."""

    def __init__(self, reader: Reader, geometry: Geometry, peak_sign: str, max_lag_ms: float, window_ms: float) -> None:
        self.reader, self.geometry, self.peak_sign = reader, geometry, peak_sign
        self.max_lag = self._to_samples(max_lag_ms)
        self.half_width = self.max_lag + self._to_samples(max(*_TEMPLATE_MS, window_ms)) + 1

    def locate_units(self, trains: Trains, workers: Workers) -> dict[Any, Location]:
        """Return the location of each unit that is visible in its average."""
        located, unclear = {}, trains
        for max_spikes in (SPIKES_PER_AVERAGE, SPIKES_PER_SMALL_UNIT_AVERAGE):
            averages = self._average(list(unclear.values()), max_spikes, workers)
            for (unit_id, spikes), average in zip(unclear.items(), averages, strict=True):
                location = self._locate(spikes, *average)
                if location is not None:
                    located[unit_id] = location
            # A small unit is clearer in an average of more spikes, if it has more.
            large = {unit_id for unit_id, location in located.items() if location.snr >= _LARGE_UNIT_SNR}
            unclear = {key: spikes for key, spikes in trains.items() if key not in large and len(spikes) > max_spikes}
        return {unit_id: located[unit_id] for unit_id in trains if unit_id in located}

    def locate_again(self, parts: Sequence[tuple[np.ndarray, int]], workers: Workers) -> Iterator[Location]:
        """Locate parts of units that were located as a whole, given each part's lagged spikes and its sign."""
        averages = self._average([spikes for spikes, _ in parts], _SPIKES_PER_PART, workers)
        for (spikes, sign), (mean, _, standard_error) in zip(parts, averages, strict=True):
            channel = int(np.argmax(sign * self._detrend(mean)[:, self.half_width]))
            yield self._describe(spikes, mean, channel, self.half_width, sign, standard_error)

    def _average(
        self, trains: Sequence[np.ndarray], max_spikes: int, workers: Workers
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield each unit's mean and robust mean, shaped (channels, 2 * half_width + 1), and their standard error.

        The robust mean averages ``x / (1 + |x|)`` and inverts that function afterwards. It equals the mean for a
        deflection that follows every spike, and stays small for one that follows only some, however large it is.
        """
        reader, excerpt_size = self.reader, choose_excerpt_size(self.reader.recording)
        batch_size = max(_MAX_VALUES_PER_BATCH // (len(reader.channels) * (2 * self.half_width + 1)), 1)
        for first in range(0, len(trains), batch_size):
            chosen = [choose_spikes(spikes, max_spikes, excerpt_size) for spikes in trains[first : first + batch_size]]
            excerpts = excerpts_with_spikes(np.concatenate(chosen), excerpt_size, reader.num_samples)
            tasks = [excerpts[index::_MAX_TASKS] for index in range(min(_MAX_TASKS, len(excerpts)))]
            sum_excerpts = partial(_sum_excerpts, reader, chosen, self.half_width)
            totals = sum_excerpts([])
            for arrays in workers.map(sum_excerpts, tasks, "locating the units", percent=5 * len(chosen) / len(trains)):
                for total, array in zip(totals, arrays, strict=True):
                    total += array
            for spikes, sums, compressed_sums, weights in zip(chosen, *totals, strict=True):
                robust_mean = compressed_sums / np.maximum(len(spikes) - np.abs(compressed_sums), 1e-3)
                yield sums / np.maximum(weights, 1e-30)[:, None], robust_mean, 1 / np.sqrt(max(len(spikes), 1))

    def _locate(
        self, spikes: np.ndarray, mean: np.ndarray, robust_mean: np.ndarray, standard_error: float
    ) -> Location | None:
        """Locate one unit from averages shaped (channels, samples). Return None if they have no significant peak."""
        is_live = np.ptp(mean, axis=1) > 0
        if not is_live.any():
            return None
        detrended = self._detrend(mean)
        channel, column, sign, peaks_beyond_max_lag = self._find_peak(detrended, self._detrend(robust_mean[is_live]))
        height = sign * detrended[channel, column]
        # Other neurons' spikes make the average noisier than `standard_error`. Its quiet samples show by how much.
        measured_error = np.quantile(np.abs(detrended[channel]), 0.25) / _QUARTILE_OF_ABS_NORMAL
        if height < _MIN_PEAK_STANDARD_ERRORS * max(standard_error, min(measured_error, 0.5)):
            return None
        location = self._describe(spikes, mean, channel, column, sign, standard_error)
        return replace(location, peaks_beyond_max_lag=peaks_beyond_max_lag)

    def _describe(
        self, spikes: np.ndarray, mean: np.ndarray, channel: int, column: int, sign: int, standard_error: float
    ) -> Location:
        """Choose the channels of a unit whose average peaks at ``mean[channel, column]``."""
        is_live, delay = np.ptp(mean, axis=1) > 0, self._to_samples(_PROPAGATION_MS)
        is_live[channel] = True  # A part of a unit may lie wholly in a blank stretch.
        detrended = sign * self._detrend(mean)
        around_peak = detrended[:, max(column - delay, 0) : column + delay + 1]
        height = max(detrended[channel, column], 1e-9)
        relative_amplitudes = np.minimum(around_peak.max(axis=1) / height, 1)
        relative_amplitudes[channel] = np.inf  # This sorts the main channel first, even if another is as large.
        event_channels, waveform_channels, nearby = _choose_channels(relative_amplitudes, is_live, self.geometry)

        before, after = template_window(self.reader.sampling_frequency)
        significance = np.abs(mean[:, column - before : column + after]).max(axis=1) / standard_error
        extra = nearby[(significance[nearby] > _MIN_TEMPLATE_STANDARD_ERRORS) & ~np.isin(nearby, waveform_channels)]
        extra = extra[np.argsort(-significance[extra], kind="stable")]
        template_channels = np.concatenate([waveform_channels, extra])[:_MAX_TEMPLATE_CHANNELS]
        lag = column - self.half_width
        return Location(
            spikes=shift_within_segments(spikes, lag, self.reader.num_samples),
            sign=sign,
            lag=lag,
            snr=abs(float(mean[channel, column])),
            event_channels=event_channels,
            strong_channels=event_channels[relative_amplitudes[event_channels] >= _STRONG_CHANNEL_FRACTION],
            waveform_channels=waveform_channels,
            template_channels=template_channels,
            average=mean[template_channels],
        )

    def _find_peak(self, mean: np.ndarray, robust_mean: np.ndarray) -> tuple[int, int, int, bool]:
        """Return the peak's channel, column and sign, and whether a larger one lies beyond the allowed lag.

        The approximate lag comes from the robust mean, which artefacts cannot move, and the rest from the mean.
        """
        lags = np.arange(mean.shape[1]) - self.half_width
        is_allowed = np.abs(lags) <= self.max_lag
        amplitudes = _local_amplitudes(robust_mean, self.peak_sign)
        approximate_lag = lags[np.argmax(amplitudes * is_allowed)]
        searched = mean * (is_allowed & (np.abs(lags - approximate_lag) <= self._to_samples(_TROUGH_TO_PEAK_MS)))
        is_positive = searched.max() > -_POSITIVE_PEAK_RATIO * searched.min()
        sign = SIGNS.get(self.peak_sign, 1 if is_positive else -1)
        channel, column = np.unravel_index(np.argmax(sign * searched), searched.shape)
        # A larger peak that lies further away is no phase of the same spike. It may be a stimulus.
        is_same_spike = np.abs(lags - approximate_lag) <= self._to_samples(_DETREND_MS / 2)
        is_larger_out_of_range = amplitudes[is_same_spike].max() > _OUT_OF_RANGE_RATIO * amplitudes[is_allowed].max()
        return int(channel), int(column), sign, bool(is_larger_out_of_range)

    def _detrend(self, average: np.ndarray) -> np.ndarray:
        """Subtract a moving average, which removes field potentials that are locked to the spikes."""
        return average - uniform_filter1d(average, self._to_samples(_DETREND_MS) | 1, mode="nearest")

    def _to_samples(self, duration_ms: float) -> int:
        return ms_to_samples(duration_ms, self.reader.sampling_frequency)


def find_neighbouring_units(locations: Sequence[Location], unit: int) -> list[int]:
    """Return the indices of the units whose spikes are large enough to distort this unit's waveforms."""
    channels = set(locations[unit].waveform_channels.tolist())
    return [index for index, other in enumerate(locations) if index != unit and channels & other.large_channels]


def _local_amplitudes(average: np.ndarray, peak_sign: str) -> np.ndarray:
    """Return the largest amplitude over the channels at each sample.

    A deflection on nearly all of many channels is a stimulus artefact. It counts as zero, unless nothing else is large.
    """
    signed = SIGNS[peak_sign] * average if peak_sign in SIGNS else np.abs(average)
    amplitudes = signed.max(axis=0).clip(0)
    if len(average) < _MIN_CHANNELS_TO_TELL_ARTEFACT:
        return amplitudes
    local = amplitudes * (np.quantile(np.abs(average), 0.25, axis=0) < amplitudes / 2)
    return local if local.max() > _LARGE_UNIT_SNR else amplitudes


def _choose_channels(
    relative_amplitudes: np.ndarray, is_live: np.ndarray, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the event channels, the waveform channels, and all channels on which the unit could be visible."""
    order = np.argsort(-relative_amplitudes, kind="stable")
    order = order[is_live[order]]
    if geometry.locations is not None:
        distances = np.linalg.norm(geometry.locations[order] - geometry.locations[order[0]], axis=1)
        # Channels beyond the radius carry little of this unit, but they help to tell it from its neighbours.
        nearest = np.argsort(distances, kind="stable")[:_MAX_WAVEFORM_CHANNELS]
        waveform_channels = order[nearest[distances[nearest] <= 2 * geometry.radius_um]]
        return order[distances <= geometry.radius_um], waveform_channels, order[distances <= _TEMPLATE_RADIUS_UM]
    if geometry.groups is not None:
        group = order[geometry.groups[order] == geometry.groups[order[0]]]
        return group[:_MAX_WAVEFORM_CHANNELS], group[:_MAX_WAVEFORM_CHANNELS], group
    largest = order[:_MAX_WAVEFORM_CHANNELS]
    return largest[relative_amplitudes[largest] >= _EVENT_CHANNEL_FRACTION], largest, order


def excerpts_with_spikes(spikes: np.ndarray, excerpt_size: int, num_samples: Sequence[int]) -> list[Chunk]:
    segments, starts = unpack_times(np.unique(spikes - unpack_times(spikes)[1] % excerpt_size))
    return [
        Chunk(segment, start, min(start + excerpt_size, num_samples[segment]))
        for segment, start in zip(segments.tolist(), starts.tolist(), strict=True)
    ]


def _sum_excerpts(
    reader: Reader, trains: Sequence[np.ndarray], half_width: int, excerpts: list[Chunk]
) -> list[np.ndarray]:
    """Return each unit's sum of waveforms, its sum of compressed waveforms, and its total weight on each channel."""
    sums, compressed_sums = np.zeros((2, len(trains), len(reader.channels), 2 * half_width + 1), dtype=np.float32)
    weights, counts = np.zeros((2, len(trains), len(reader.channels)), dtype=np.float32)
    for excerpt in excerpts:
        block = reader.read(excerpt, half_width)
        compressed = np.abs(block.traces)  # This becomes x / (1 + |x|), with a single allocation.
        compressed += 1
        np.divide(block.traces, compressed, out=compressed)
        for unit, spikes in enumerate(trains):
            columns = spikes[block.slice_of(spikes)] - half_width - block.first_time
            _add_waveforms(block.traces, columns, sums[unit], weights[unit])
            _add_waveforms(compressed, columns, compressed_sums[unit], counts[unit])
    return [sums, compressed_sums, weights]


def choose_spikes(spikes: np.ndarray, num_wanted: int, excerpt_size: int) -> np.ndarray:
    """Choose up to ``num_wanted`` spikes from excerpts that are spread over the recording.

    Spikes at even steps would be scattered over every excerpt. Instead, all units take whole excerpts in one common
    order, so that few excerpts must be read. Any number of excerpts from the start of that order is evenly spread.
    """
    return np.sort(spikes[np.argsort(excerpt_order(spikes, excerpt_size), kind="stable")[:num_wanted]])


def excerpt_order(times: np.ndarray, excerpt_size: int) -> np.ndarray:
    """Give each time's excerpt a number from 0 to 1. The excerpts below any number are spread over the recording."""
    segments, samples = unpack_times(times)
    return ((samples // excerpt_size) * GOLDEN_STEP + segments * np.sqrt(2)) % 1


@summing_kernel
def _add_waveforms(traces: np.ndarray, columns: np.ndarray, sums: np.ndarray, weights: np.ndarray) -> None:
    """Add the waveform that starts at each column to ``sums``, shaped (rows, samples), and its weight to ``weights``.

    One stimulation artefact could outweigh hundreds of spikes. On each row, a waveform therefore has the weight
    ``min(1, (_ARTEFACT_LEVEL / its largest absolute value) ** 2)``.
    """
    for row in range(len(traces)):
        total = sums[row]
        for spike in range(len(columns)):
            waveform = traces[row, columns[spike] : columns[spike] + len(total)]
            # The comparison uses vector instructions and the maximum does not, so the maximum is taken only if needed.
            has_artefact = False
            for sample in range(len(waveform)):
                has_artefact |= abs(waveform[sample]) > _ARTEFACT_LEVEL
            largest = _ARTEFACT_LEVEL
            for sample in range(len(waveform) if has_artefact else 0):
                largest = max(largest, abs(waveform[sample]))
            weight = (_ARTEFACT_LEVEL / largest) * (_ARTEFACT_LEVEL / largest)
            weights[row] += weight
            for sample in range(len(waveform)):
                total[sample] += weight * waveform[sample]
