"""The ``"adswtteo_matched"`` method of ``detect_peaks``, which runs the steps and turns the spikes into peaks."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from ..._compat import job_kwargs_of_detect_peaks
from ..._core.checks import check_choice, check_number, is_auto
from ..._core.wording import list_ids, option
from ..._signal.neighbours import Neighbours, get_locations_um, has_neighbours, keep_largest
from ..._signal.parallel import resolve_job_kwargs
from ..._signal.sampling import Chunk, read_chunk
from ..._signal.stimuli import NOTHING_LEFT_OUT
from ..base_node import Statistic, StreamingDetector
from ..peaks import PEAK_FIELDS, ChunkPeaks, check_duration, check_signs, list_left_out
from .clean import Blocks, Cleaner, Place, Timing
from .footprints import Footprints, footprints_from_locations, separate_footprints
from .learn import Sample, learn
from .pursuit import MIN_DEPTH, SCRATCH_SHAPE, Found, Model, score_trough, search
from .shapes import MIN_CLUSTER_SIZE, aligned

_SURVEY_VALUES = 1 << 22  # This is enough for the usual noise levels, since each block also measures its own.
_MAX_SAMPLING_FREQUENCY = 200_000.0
_NOISE_MARGIN = 2.5  # Noise seldom makes two nearby samples differ by more than this many noise levels.
_PLAIN_HEIGHT = 8.0  # noise levels. An event this large is plain to see, and its sign is certain.
_MAX_GLITCH_DISTANCE_UM = 12.0  # On a contact this close to its main one, a spike has over a tenth of its amplitude.
_PEAK_DTYPE = np.dtype([*PEAK_FIELDS, ("score", "float64")])


class AdswtteoMatchedPeakDetector(StreamingDetector):
    """Detect peaks with whitened matched filters and templates that are learned from the recording.

    Parameters
    ----------
    recording : BaseRecording
        A recording that is sampled at 4 to 200 kHz. It is band-passed first if it is wide-band.
    detect_threshold : float or "auto", default: "auto"
        The score that a spike must exceed, in standard deviations of the score on noise. ``"auto"`` starts from a
        default, and moves it as far as the histogram of the scores supports.
    peak_sign : {"auto", "neg", "pos", "both"}, default: "auto"
        The sign of the spikes. ``"auto"`` finds clear spikes of either sign, and faint ones of the signs that the
        recording's own spikes have on those channels. ``"both"`` finds faint spikes of both signs everywhere. A spike
        with several phases gives one peak: on the largest with ``"auto"``, and on the first large one with ``"both"``.
    expected_signs : dict, optional
        For ``"neg"`` and ``"pos"``, the ids of the channels on which ``peak_sign="auto"`` searches for faint spikes of
        that sign, as in `MatchedFilter.expected_signs`. By default they are learned, as they are for a channel that is
        in neither list. `detect_recordings` gives them, to search several recordings alike.
    exclude_sweep_ms : float or "auto", default: "auto"
        Of the peaks within this time and ``radius_um`` of each other, only the deepest in noise levels is kept.
        ``"auto"`` keeps both spikes of a collision, if the second is still there once the first is subtracted.
    radius_um : float, None or "auto", default: "auto"
        The filters span the channels within this distance, and at most the nearest 16. Templates are learned out to
        3.5 times this distance. None treats every channel on its own. ``"auto"`` is 50 if the recording has a probe,
        or tetrodes in its property ``group``. If it has neither, the spikes tell which channels see the same neuron.
    noise_levels : float or array of shape (channels,), optional
        The usual noise level of each channel, in the traces' raw units. By default it is estimated from a fixed sample
        of the recording. In both cases the detector follows its changes over time.
    with_features : bool, default: False
        Whether the peaks also have the field ``score``.
    return_output : bool, default: True
        Whether the pipeline returns the peaks.
    random_slices_kwargs : dict, optional
        SpikeInterface's methods take this parameter, so it is accepted. It has no effect, since the sample is fixed.
    job_kwargs : dict, optional
        Learning runs in ``n_jobs`` threads. By default these are the ``job_kwargs`` of the ``detect_peaks`` call, or
        else SpikeInterface's global ones. The result does not depend on them.

    Attributes
    ----------
    matched_filter : MatchedFilter
        What was learned, including the threshold.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[2.0], seed=0)
    >>> AdswtteoMatchedPeakDetector(recording).matched_filter.is_generic
    False
    """

    name = "adswtteo_matched"
    neighbours: Neighbours
    feature_fields = (("score", "float64"),)
    params_doc = """
    detect_threshold, peak_sign, expected_signs, exclude_sweep_ms, radius_um, noise_levels, with_features
    """

    def __init__(
        self,
        recording: BaseRecording,
        *,
        detect_threshold: float | Literal["auto"] = "auto",
        peak_sign: str = "auto",
        expected_signs: Mapping[str, Any] | None = None,
        exclude_sweep_ms: float | Literal["auto"] = "auto",
        radius_um: float | Literal["auto"] | None = "auto",
        noise_levels: ArrayLike | None = None,
        with_features: bool = False,
        return_output: bool = True,
        random_slices_kwargs: Any = None,
        job_kwargs: dict[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        super().__init__(recording, return_output, with_features)
        self._reject_unknown(unknown)
        sampling_frequency = recording.sampling_frequency
        if sampling_frequency > _MAX_SAMPLING_FREQUENCY:
            raise ValueError(
                f"{self.name} needs a sampling_frequency of at most {_MAX_SAMPLING_FREQUENCY:g} Hz, and the recording "
                f"has {sampling_frequency:g} Hz. Resample it first."
            )
        check_choice("peak_sign", peak_sign, ("auto", "neg", "pos", "both"))
        signs = None if peak_sign == "auto" else check_signs(peak_sign)
        expected = _check_expected_signs(expected_signs, recording)
        threshold = None if is_auto(detect_threshold) else check_number("detect_threshold", detect_threshold, above=0)
        self._sweep = None
        if not is_auto(exclude_sweep_ms):
            self._sweep = check_duration("exclude_sweep_ms", exclude_sweep_ms, sampling_frequency)
        locations_um = get_locations_um(recording) if has_neighbours(recording) else None
        radius = self._choose_neighbours(radius_um)
        job_kwargs = resolve_job_kwargs(job_kwargs or job_kwargs_of_detect_peaks())
        self._measure_baseline(noise_levels, _SURVEY_VALUES)

        footprints: Footprints | None = None
        if radius_um is None or recording.get_num_channels() == 1:
            footprints = separate_footprints(recording.get_num_channels())
        elif locations_um is not None:
            footprints = footprints_from_locations(locations_um, radius or 0.0, self.noise_levels > 0)

        def make_cleaner(stretch: float) -> Cleaner:
            timing = Timing.at(sampling_frequency, self._sweep or 0, stretch)
            second_differences = self.survey.second_differences
            return Cleaner(self.recording, timing, self.baseline, second_differences, locations_um, self.blanks)

        sample, model, self.matched_filter = learn(make_cleaner, footprints, signs, expected, threshold, job_kwargs)
        self._model, self._cleaner, self.margin = model, sample.cleaner, sample.cleaner.timing.context
        self.detect_threshold = self.matched_filter.detect_threshold
        # A filter spans at most 16 channels, whereas an exclusion window holds for all within the radius.
        self.neighbours = self.neighbours or model.footprints.neighbours()
        self.warn(*_find_concerns(sample, model, has_locations=locations_um is not None))

    def detect(self, traces: np.ndarray, segment_index: int, first_sample: int, rows: range) -> ChunkPeaks:
        samples = range(first_sample + rows.start, first_sample + rows.stop)
        places, batch_size = self._cleaner.places(segment_index, samples), self._cleaner.batch_size
        traces, first_read = self._complete_blocks(traces, first_sample, places)
        all_peaks, all_left_out = [np.zeros(0, _PEAK_DTYPE)], [NOTHING_LEFT_OUT]
        is_not_finite = np.zeros(traces.shape[1], dtype=bool)
        for first in range(0, len(places), batch_size):
            batch = places[first : first + batch_size]
            parts = [traces[place.context_start - first_read : place.context_stop - first_read] for place in batch]
            blocks = self._cleaner.clean(batch, parts)
            # The amplitudes are those of the spikes without any common noise, so the search must then leave the values.
            residual = aligned(blocks.values) if blocks.common_heights.any() else blocks.values
            found = search(self._model, self.detect_threshold, blocks, residual)
            all_peaks.append(self._locate_peaks(found, blocks, traces, first_read))
            all_left_out += self._list_left_out(found.is_left_out, blocks, samples)
            is_not_finite |= blocks.is_not_finite
            del blocks, residual, found  # The next batch then gets their memory, which is still in the CPU's cache.
        peaks = np.concatenate(all_peaks)
        peaks = peaks[(samples.start <= peaks["sample_index"]) & (peaks["sample_index"] < samples.stop)]
        peaks["sample_index"] -= first_sample
        return ChunkPeaks(peaks, is_not_finite, np.concatenate(all_left_out))

    def _first_call_before_pipeline(self) -> None:
        """Learning has compiled the kernels already."""

    def _complete_blocks(self, traces: np.ndarray, first_sample: int, places: list[Place]) -> tuple[np.ndarray, int]:
        """Read what the ``traces`` lack of the blocks at the ``places``. Also return their new first sample.

        Chunks of whole seconds lack nothing, so this costs less than a margin of a whole block would.
        """
        start = min((place.context_start for place in places), default=first_sample)
        parts, stop = [traces], first_sample + len(traces)
        if start < first_sample:
            parts.insert(0, read_chunk(self.recording, Chunk(places[0].segment_index, start, first_sample)))
        if places and stop < places[-1].context_stop:
            parts.append(read_chunk(self.recording, Chunk(places[0].segment_index, stop, places[-1].context_stop)))
        return (np.concatenate(parts) if len(parts) > 1 else traces), min(start, first_sample)

    def _locate_peaks(self, found: Found, blocks: Blocks, traces: np.ndarray, first_sample: int) -> np.ndarray:
        """Return a peak for each of the blocks' own spikes, in time order. ``traces`` start at ``first_sample``.

        Noise moves the deepest sample from one spike of a neuron to the next, and hardly moves the peak of the fitted
        template. The peak is therefore that of a learned template, as long as the trace there has its sign and is no
        smaller than at the trough, apart from noise. On the other phase a quarter is enough, so that one neuron keeps
        one phase. If not, the peak is the trough. A spike is dropped if another spike hides its sign on both, because
        SpikeInterface's later steps select and localise peaks by their amplitudes.
        """
        spikes, is_left_out, _ = found
        numbers, trough_channels = np.divmod(spikes["row"], blocks.num_channels)
        trough_samples, places = blocks.locate(spikes["row"], spikes["trough"])

        def amplitudes_at(samples: np.ndarray, channels: np.ndarray) -> np.ndarray:
            samples = np.clip(samples, places.context_start, places.context_stop - 1)
            amplitudes = traces[samples - first_sample, channels] - self.baseline.offsets[channels]
            values = blocks.values[numbers * blocks.num_channels + channels, samples - blocks.origins[numbers]]
            return np.where(blocks.common_heights[numbers] > 0, values * self.noise_levels[channels], amplitudes)

        anchors = self._model.filters.anchors[spikes["anchor"]]
        peak_samples = trough_samples + anchors["peak_lag"] + np.rint(spikes["delay"]).astype(np.int64)
        trough_heights = spikes["sign"] * amplitudes_at(trough_samples, trough_channels)
        peak_heights = anchors["peak_sign"] * amplitudes_at(peak_samples, anchors["peak_channel"])
        own_heights = (spikes["depth"] - _NOISE_MARGIN * spikes["level"]) * self.noise_levels[trough_channels]
        is_same_phase = anchors["peak_sign"] == spikes["sign"]
        min_heights = np.where(is_same_phase, np.minimum(own_heights, trough_heights), trough_heights / 4)
        is_moved = peak_heights > np.maximum(min_heights, 0)

        peaks = np.empty(len(spikes), _PEAK_DTYPE)
        peaks["sample_index"] = samples = np.where(is_moved, peak_samples, trough_samples)
        peaks["channel_index"] = channels = np.where(is_moved, anchors["peak_channel"], trough_channels)
        peaks["amplitude"] = np.where(is_moved, anchors["peak_sign"] * peak_heights, spikes["sign"] * trough_heights)
        peaks["score"] = spikes["score"]
        windows = (samples - blocks.origins[numbers]) // self._cleaner.timing.window_size
        is_kept = (is_moved | (trough_heights > 0)) & ~is_left_out[numbers * blocks.num_channels + channels, windows]

        # Each block's peaks get times of their own, so that those in its context do not meet the next block's.
        times = samples + numbers * blocks.values.shape[1]
        chosen = np.flatnonzero(is_kept)
        chosen = chosen[np.unique((times * blocks.num_channels + channels)[chosen], return_index=True)[1]]
        if self._sweep is not None:
            # The depth in the block's noise levels decides which of two nearby peaks is kept.
            depths = (spikes["depth"] / spikes["level"])[chosen].astype(np.float64)
            chosen = chosen[keep_largest(times[chosen], channels[chosen], depths, self.neighbours, self._sweep)]
        return peaks[chosen[((places.start <= samples) & (samples < places.stop))[chosen]]]

    def _list_left_out(self, is_left_out: np.ndarray, blocks: Blocks, samples: range) -> Iterator[np.ndarray]:
        """Yield the stretches that each block left out, among its own samples that are also in ``samples``."""
        for block in np.flatnonzero(is_left_out.reshape(len(blocks.places), -1).any(axis=1)).tolist():
            place = blocks.places[block]
            edges = blocks.origins[block] + self._cleaner.timing.window_size * np.arange(is_left_out.shape[1] + 1)
            edges = np.clip(edges, max(place.start, samples.start), min(place.stop, samples.stop))
            yield list_left_out(is_left_out[blocks.rows_of(block)], edges, self.noise_levels > 0)

    def explain(self, segment_index: int, start: int, stop: int, channel: int) -> Statistic:
        model, scratch, scores = self._model, np.zeros(SCRATCH_SHAPE, np.float32), np.empty(stop - start)
        for place in self._cleaner.places(segment_index, range(start, stop)):
            blocks = self._cleaner.read([place])
            values, levels = blocks.values, blocks.levels
            for sample in range(max(place.start, start), min(place.stop, stop)):
                column = sample - blocks.origins[0]
                sign = 1 if values[channel, column] > 0 else -1
                sign = sign if model.sign_weights[int(sign > 0)] else -sign
                scores[sample - start] = score_trough(values, levels, channel, column, sign, model.filters, scratch)
        signs = np.compress(model.is_expected[channel], [-1, 1])
        level = self.noise_levels[channel]
        return Statistic(
            name="score before any subtraction",
            values=scores,
            threshold_name=f"threshold, {self.detect_threshold:g}",
            thresholds=np.full(stop - start, self.detect_threshold),
            amplitude_name=f"scored beyond {MIN_DEPTH:.2g} noise levels",
            amplitude_levels=[sign * MIN_DEPTH * level for sign in signs if level > 0],
            spans_decades=False,
        )


def _check_expected_signs(expected_signs: Any, recording: BaseRecording) -> np.ndarray:
    """Return a mask shaped (channels, 2). Ids that the recording lacks are those of another, and are ignored."""
    given = {} if expected_signs is None else expected_signs
    is_valid = isinstance(given, Mapping) and set(given) <= {"neg", "pos"}
    if not is_valid or any(np.ndim(ids) != 1 for ids in given.values()):
        raise ValueError(f'expected_signs must give a list of channel ids for "neg" or "pos", got {expected_signs!r}.')
    ids = recording.channel_ids.astype(str)
    return np.column_stack([np.isin(ids, np.array(given.get(sign, []), dtype=str)) for sign in ("neg", "pos")])


def _find_concerns(sample: Sample, model: Model, has_locations: bool) -> list[str]:
    """Return a message for each thing in the sample that only the user can judge."""
    channel_ids, concerns = sample.recording.channel_ids, []
    weights = model.sign_weights
    if not weights.all() and len(channels := _find_opposite_channels(sample, model, -1 if weights[0] else 1)):
        concerns.append(
            f"Most large spikes are {'positive' if weights[0] else 'negative'} on channels "
            f"{list_ids(channel_ids[channels])}, so they are missed or are timed on a side lobe. To detect them, leave "
            f"{option('peak_sign')} out."
        )
    if has_locations and len(channels := _find_glitching_channels(model)):
        concerns.append(
            f"The large peaks on channels {list_ids(channel_ids[channels])} do not appear on the contacts next to "
            "them, so they are probably electrical glitches and not spikes. They are still reported. Check the "
            "probe's wiring, or leave those channels out."
        )
    height = 0.0
    for blocks in sample.held:  # Beside an artefact, a common signal is only its ringing.
        has_artefact = blocks.is_left_out.reshape(len(blocks.places), -1).any(axis=1)
        height = blocks.common_heights[~has_artefact].max(initial=height)
    if height > _PLAIN_HEIGHT:
        concerns.append(
            f"A signal of up to {height:.0f} noise levels was common to most channels, and was removed as shared "
            "noise. If it comes from a neuron that reaches the whole probe, such as a giant axon, detect on fewer "
            "channels."
        )
    return concerns


def _find_opposite_channels(sample: Sample, model: Model, sign: int) -> np.ndarray:
    """Return the channels on which most large events have their largest phase in the sign that is not searched."""
    num_channels = sample.cleaner.num_channels
    counts, opposite_counts = np.zeros((2, num_channels), np.int64)
    for extremes in sample.find_extremes(model.footprints, np.inf):
        blocks, rows, columns = extremes
        values = blocks.values[rows, columns]
        # In a nearly silent stretch, single counts stand out. So an event must also be large at the usual noise level.
        is_large = np.abs(values) > _PLAIN_HEIGHT * np.maximum(blocks.levels[rows], 1)
        # It must also be more than the inverted copy that an average reference makes of a spike elsewhere.
        is_large &= 3 * np.abs(values) > np.abs(extremes.across_channels()).max(axis=1)
        np.add.at(counts, rows[is_large] % num_channels, 1)
        np.add.at(opposite_counts, rows[is_large & (sign * values < 0)] % num_channels, 1)
    return np.flatnonzero((opposite_counts >= MIN_CLUSTER_SIZE) & (2 * opposite_counts > counts))


def _find_glitching_channels(model: Model) -> np.ndarray:
    """Return the channels with a large template that leaves no trace on any of the closest contacts."""
    footprints, templates = model.footprints, model.templates
    is_learned = templates.templates["num_learned"] > 0
    channels, heights = templates.templates["channel"][is_learned], templates.heights[is_learned]
    is_close = footprints.distances_um()[channels, 1 : heights.shape[1]] <= _MAX_GLITCH_DISTANCE_UM
    is_absent = np.max(heights[:, 1:] * is_close, axis=1, initial=0) < heights[:, 0] / 10
    return np.unique(channels[is_close.any(axis=1) & is_absent & (heights[:, 0] > _PLAIN_HEIGHT)])
