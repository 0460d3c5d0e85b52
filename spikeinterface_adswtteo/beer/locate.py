"""Step 1: find each unit's main channel, sign, lag and surrounding channels from its spike-triggered average."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_number
from .._core.units import ms_to_samples
from .._core.wording import option
from .._signal.neighbours import GROUPS_APART_UM, get_groups, get_locations_um
from .model.cross_validation import MIN_SPIKES
from .packed_times import shift_within_segments
from .subtraction import TEMPLATE_MS, Subtractor, template_window
from .templates import SPIKES_PER_AVERAGE, SPIKES_PER_SMALL_UNIT_AVERAGE, spike_triggered_averages
from .traces import Reader
from .truth import Trains
from .workers import Workers

SIGNS = {"pos": 1, "neg": -1}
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


@dataclass(frozen=True)
class Geometry:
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
    num_strong_channels: int  # The number of event channels that have nearly the full amplitude.
    waveform_channels: np.ndarray  # The classifier sees these.
    template_channels: np.ndarray  # The waveform channels, followed by all others on which the unit is visible.
    average: np.ndarray  # (template channels, samples) in noise levels, centred on the given spike times
    peaks_beyond_max_lag: bool

    @cached_property
    def large_channels(self) -> set[int]:
        """The channels on which this unit distorts the waveforms of others."""
        return set(self.template_channels[np.abs(self.average).max(axis=1) >= _LARGE_UNIT_SNR].tolist())

    def average_around_peak(self, before: int, after: int) -> np.ndarray:
        peak = self.average.shape[1] // 2 + self.lag
        return self.average[:, peak - before : peak + after].copy()


class _Peak(NamedTuple):
    """The peak of a unit's average."""

    channel: int
    column: int
    sign: int
    is_larger_out_of_range: bool


def read_geometry(recording: BaseRecording, radius_um: float | None) -> Geometry:
    locations = get_locations_um(recording) if recording.has_channel_location() else None
    if locations is None and radius_um is not None:
        raise ValueError(
            f"{option('radius_um')} needs channel locations, and the recording has none. "
            f"Attach a probe, or leave {option('radius_um')} out."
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
        self.half_width = self.max_lag + self._to_samples(max(*TEMPLATE_MS, window_ms)) + 1

    def locate_units(self, trains: Trains, workers: Workers) -> dict[Any, Location]:
        """Return the location of each unit that is visible in its average."""
        located = self._average_and_locate(trains, SPIKES_PER_AVERAGE, workers)
        large = {unit_id: location for unit_id, location in located.items() if location.snr >= _LARGE_UNIT_SNR}
        small = {key: spikes for key, spikes in trains.items() if key not in large and len(spikes) >= MIN_SPIKES}
        if small:
            # A small unit is clearer in an average of more spikes, after the large units have been subtracted.
            subtractor = subtractor_from_averages(self.reader, list(large.values())) if large else None
            located |= self._average_and_locate(small, SPIKES_PER_SMALL_UNIT_AVERAGE, workers, subtractor)
        return {unit_id: located[unit_id] for unit_id in trains if unit_id in located}

    def _average_and_locate(
        self, trains: Trains, max_spikes: int, workers: Workers, subtractor: Subtractor | None = None
    ) -> dict[Any, Location]:
        averages = spike_triggered_averages(
            self.reader, list(trains.values()), max_spikes, self.half_width, workers, subtractor
        )
        located = {}
        for (unit_id, spikes), (mean, robust_mean) in zip(trains.items(), averages, strict=True):
            standard_error = 1 / np.sqrt(np.clip(len(spikes), 1, max_spikes))
            if location := self._locate(spikes, mean, robust_mean, standard_error):
                located[unit_id] = location
        return located

    def _locate(
        self, spikes: np.ndarray, mean: np.ndarray, robust_mean: np.ndarray, standard_error: float
    ) -> Location | None:
        """Locate one unit from averages shaped (channels, samples). Return None if they have no significant peak."""
        is_live = np.ptp(mean, axis=1) > 0
        if not is_live.any():
            return None
        detrended = self._detrend(mean)
        peak = self._find_peak(detrended, self._detrend(robust_mean[is_live]))
        height = peak.sign * detrended[peak.channel, peak.column]
        # Other neurons' spikes make the average noisier than `standard_error`. Its quiet samples show by how much.
        measured_error = np.quantile(np.abs(detrended[peak.channel]), 0.25) / _QUARTILE_OF_ABS_NORMAL
        if height < _MIN_PEAK_STANDARD_ERRORS * max(standard_error, min(measured_error, 0.5)):
            return None

        delay = self._to_samples(_PROPAGATION_MS)
        around_peak = peak.sign * detrended[:, max(peak.column - delay, 0) : peak.column + delay + 1]
        relative_amplitudes = np.minimum(around_peak.max(axis=1) / height, 1)
        relative_amplitudes[peak.channel] = np.inf  # This sorts the main channel first, even if another is as large.
        event_channels, waveform_channels, nearby = _choose_channels(relative_amplitudes, is_live, self.geometry)

        before, after = template_window(self.reader.sampling_frequency)
        significance = np.abs(mean[:, peak.column - before : peak.column + after]).max(axis=1) / standard_error
        template_channels = _add_visible_channels(waveform_channels, nearby, significance)
        lag = peak.column - self.half_width
        return Location(
            spikes=shift_within_segments(spikes, lag, self.reader.num_samples),
            sign=peak.sign,
            lag=lag,
            snr=abs(float(mean[peak.channel, peak.column])),
            event_channels=event_channels,
            num_strong_channels=int(np.sum(relative_amplitudes[event_channels] >= _STRONG_CHANNEL_FRACTION)),
            waveform_channels=waveform_channels,
            template_channels=template_channels,
            average=mean[template_channels],
            peaks_beyond_max_lag=peak.is_larger_out_of_range,
        )

    def _find_peak(self, mean: np.ndarray, robust_mean: np.ndarray) -> _Peak:
        """Take the approximate lag from the robust mean, which artefacts cannot move, and the rest from the mean."""
        lags = np.arange(mean.shape[1]) - self.half_width
        is_allowed = np.abs(lags) <= self.max_lag
        amplitudes = _local_amplitudes(robust_mean, self.peak_sign)
        approximate_lag = lags[np.argmax(amplitudes * is_allowed)]
        searched = mean * (is_allowed & (np.abs(lags - approximate_lag) <= self._to_samples(_TROUGH_TO_PEAK_MS)))
        is_positive = searched.max() > -_POSITIVE_PEAK_RATIO * searched.min()
        sign = SIGNS.get(self.peak_sign, 1 if is_positive else -1)
        channel, column = np.unravel_index(np.argmax(sign * searched), searched.shape)
        is_larger_out_of_range = amplitudes.max() > _OUT_OF_RANGE_RATIO * amplitudes[is_allowed].max()
        return _Peak(int(channel), int(column), sign, bool(is_larger_out_of_range))

    def _detrend(self, average: np.ndarray) -> np.ndarray:
        """Subtract a moving average, which removes field potentials that are locked to the spikes."""
        from scipy.ndimage import uniform_filter1d

        return average - uniform_filter1d(average, self._to_samples(_DETREND_MS) | 1, mode="nearest")

    def _to_samples(self, duration_ms: float) -> int:
        return ms_to_samples(duration_ms, self.reader.sampling_frequency)


def subtractor_from_averages(reader: Reader, locations: Sequence[Location]) -> Subtractor:
    """Return a subtractor that uses the units' plain averages as their templates."""
    before, after = template_window(reader.sampling_frequency)
    templates = []
    for location in locations:
        # If the traces are not high-passed, other units' spikes offset the average. Its flanks measure that offset.
        average, template = location.average, location.average_around_peak(before, after)
        baseline = (average.sum(axis=1) - template.sum(axis=1)) / (average.shape[1] - template.shape[1])
        templates.append((location.template_channels, template - baseline[:, None]))
    return Subtractor(reader, [location.spikes for location in locations], templates)


def find_neighbouring_units(locations: Sequence[Location], unit: int) -> list[int]:
    """Return the indices of the units whose spikes are large enough to distort this unit's waveforms."""
    channels = set(locations[unit].waveform_channels.tolist())
    return [index for index, other in enumerate(locations) if index != unit and channels & other.large_channels]


def _local_amplitudes(average: np.ndarray, peak_sign: str) -> np.ndarray:
    """Return the largest amplitude over the channels at each sample.

    A deflection on nearly all of many channels is a stimulus artefact. It counts as zero, unless nothing else is large.
    """
    signed = np.abs(average) if peak_sign == "both" else SIGNS[peak_sign] * average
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


def _add_visible_channels(waveform_channels: np.ndarray, nearby: np.ndarray, significance: np.ndarray) -> np.ndarray:
    """Append the nearby channels on which the average is significant, the most significant first."""
    extra = nearby[(significance[nearby] > _MIN_TEMPLATE_STANDARD_ERRORS) & ~np.isin(nearby, waveform_channels)]
    extra = extra[np.argsort(-significance[extra], kind="stable")]
    return np.concatenate([waveform_channels, extra])[:_MAX_TEMPLATE_CHANNELS]
