"""Running a detector on a whole recording, and collecting its peaks, its warnings and the stretches left out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.core.job_tools import fix_job_kwargs
from spikeinterface.core.node_pipeline import run_node_pipeline
from spikeinterface.sortingcomponents.peak_detection import detect_peaks
from spikeinterface.sortingcomponents.peak_detection.method_list import detect_peak_methods

from .._core.checks import check_choice
from .._signal.diagnosis import check_spike_band
from .._signal.sampling import check_recording
from .._signal.stimuli import join_left_out, merge_left_out
from .._sortings import attach_recording, make_sorting
from ..io.stimuli import read_stimuli
from ..preprocessing.chain import without_stimuli
from ..preprocessing.stimuli import blanks_of
from .base_node import StreamingDetector
from .cluster import check_cluster, detect_on_cluster
from .methods import DETECTORS, make_detector
from .peaks import describe_left_out


class NoiseOverTime(NamedTuple):
    """Each channel's noise level, in raw units, at up to 32 places. It is NaN where the channel is flat."""

    segment_indices: np.ndarray
    sample_indices: np.ndarray
    levels: np.ndarray  # (places, channels)


@dataclass(frozen=True, repr=False)
class Detection:
    """The result of `run_detection`: the peaks, and what the detector measured and learned.

    Attributes
    ----------
    recording : BaseRecording
        The recording in which the spikes were detected. If a wide-band one was given, this is its band-passed version.
    method : str
        The name of the method.
    method_kwargs : dict
        The parameters that were given. `parameters` also has the defaults.
    peaks : numpy.ndarray
        The peaks, in the form that ``detect_peaks`` returns.
    detector : PeakDetector or None
        The pipeline node, with ``noise_levels``, ``detect_threshold`` and, if it learns, ``matched_filter``. None
        for SpikeInterface's own methods, of which only the peaks are known.
    left_out : numpy.ndarray
        The stretches of stimuli and artefacts, which have no peaks. The fields are ``segment_index``, ``start``
        and ``stop`` in samples, and ``channel_index``, which is -1 for all channels.
    unsearched : numpy.ndarray
        The stretches that firing rates do not count: those of ``left_out``, and those in which the traces are flat.
    """

    recording: BaseRecording
    method: str
    method_kwargs: dict[str, Any]
    peaks: np.ndarray
    detector: StreamingDetector | None
    left_out: np.ndarray
    unsearched: np.ndarray

    def __repr__(self) -> str:
        threshold = f", threshold {relative_threshold(self):.3g}" if relative_threshold(self) else ""
        return (
            f"Detection: {len(self.peaks):,} peaks on {self.recording.get_num_channels():,} channels, "
            f"method {self.method!r}{threshold}, stretches left out: {len(self.left_out):,}"
        )

    @cached_property
    def sorting(self) -> BaseSorting:
        """The peaks as a Sorting with one unit for each channel. Channels and segments with no spikes are kept."""
        sorting = make_sorting(
            self.peaks["sample_index"],
            self.peaks["channel_index"],
            self.peaks["segment_index"],
            sampling_frequency=self.recording.sampling_frequency,
            unit_ids=self.recording.channel_ids,
            num_segments=self.recording.get_num_segments(),
        )
        # With this property, export_to_phy fails if a unit has no spikes. It is then set only if the groups differ.
        groups = self.recording.get_channel_groups()
        has_empty_units = len(np.unique(self.peaks["channel_index"])) < sorting.get_num_units()
        if groups is not None and (len(set(groups)) > 1 or not has_empty_units):
            sorting.set_property("group", groups)
        attach_recording(sorting, self.recording)
        return sorting

    @property
    def parameters(self) -> dict[str, Any]:
        """All parameters of the method: those that were given, and the defaults of the others."""
        return (self.detector.default_parameters() if self.detector else {}) | self.method_kwargs

    @property
    def noise(self) -> NoiseOverTime | None:
        """The noise level of each channel at up to 32 times, or None for SpikeInterface's own methods.

        The fields ``segment_indices`` and ``sample_indices`` give the times. ``levels`` is shaped (times, channels).
        It is in raw units, and NaN where a channel is flat.
        """
        if self.detector is None:
            return None
        survey = self.detector.survey
        return NoiseOverTime(survey.part_places[:, 0], survey.part_places[:, 1], survey.part_levels.T)

    @property
    def warnings(self) -> list[str]:
        """The messages of all warnings that the detector gave."""
        return list(self.detector.warnings) if self.detector else []


def relative_threshold(detection: Detection) -> float | None:
    """Return the threshold as a multiple of the noise, or None if it is unknown or is a fixed amplitude."""
    if detection.detector is None or detection.method_kwargs.get("amplitude_threshold") is not None:
        return None
    return float(detection.detector.detect_threshold)


def run_detection(
    recording: BaseRecording,
    method: str = "adswtteo_matched",
    method_kwargs: dict[str, Any] | None = None,
    job_kwargs: dict[str, Any] | None = None,
    *,
    stimulus_times: Any = None,
    client: Any = None,
) -> Detection:
    """Detect spikes, and return them with the threshold, the noise levels, the artefacts and the warnings.

    Parameters
    ----------
    recording : BaseRecording
        The recording. This package's methods band-pass it first if it is wide-band.
    method : str, default: "adswtteo_matched"
        ``"adswtteo_matched"``, the published ``"adswtteo"``, or any other method of ``detect_peaks``.
    method_kwargs : dict, optional
        The method's parameters. By default all have their defaults.
    job_kwargs : dict, optional
        SpikeInterface's options for chunks, workers and the progress bar. By default its global ones apply.
    stimulus_times : array, DataFrame or path, optional
        The times of stimuli in seconds from the first sample, or pairs of a start and a stop to leave out, or a table
        with a column ``time_s``. Their artefacts are measured and removed, before the band-pass where possible.
    client : dask.distributed.Client, optional
        Spread the work over this client's workers, which must be able to open the recording's files. It takes the
        place of ``n_jobs``, and needs one of this package's methods.

    Returns
    -------
    Detection
        The peaks, and what the detector found out about the recording.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[2.0], num_channels=4, seed=0)
    >>> detection = run_detection(recording, job_kwargs={"progress_bar": False})
    >>> detection.sorting.get_num_units(), len(detection.left_out)
    (4, 0)
    """
    check_recording(recording)
    check_choice("method", method, detect_peak_methods)
    given = dict(method_kwargs or {})
    if stimulus_times is not None:
        check_spike_band(recording.sampling_frequency)
        recording = without_stimuli(recording, read_stimuli(stimulus_times, recording))
    if client is None and method not in DETECTORS:
        peaks = detect_peaks(recording, method=method, method_kwargs=given, job_kwargs=job_kwargs)
        return Detection(recording, method, given, peaks, None, blanks_of(recording), blanks_of(recording))

    if client is not None:
        check_cluster(client, recording)
    job_kwargs = fix_job_kwargs(job_kwargs or {})
    detector = make_detector(recording, method, given, job_kwargs)
    recording = detector.recording
    with detector.returning_findings():
        if client is None:
            outputs = run_node_pipeline(recording, [detector], job_kwargs, job_name=f"detect peaks ({method})")
        else:
            outputs = detect_on_cluster(client, detector, job_kwargs)
    peaks, left_out, not_finite_channels, flat = outputs
    detector.report_not_finite(not_finite_channels)
    detector.report_pulses(peaks)
    left_out = join_left_out(left_out)
    if len(left_out):
        detector.warn(describe_left_out(left_out, recording))
    left_out = merge_left_out(np.append(left_out, detector.blanks))
    return Detection(recording, method, given, peaks, detector, left_out, np.append(left_out, flat))


def detect_spikes(
    recording: BaseRecording,
    method: str = "adswtteo_matched",
    method_kwargs: dict[str, Any] | None = None,
    job_kwargs: dict[str, Any] | None = None,
    *,
    stimulus_times: Any = None,
    client: Any = None,
) -> BaseSorting:
    """Detect spikes and return them unsorted, as a Sorting with one unit per channel.

    Parameters
    ----------
    recording : BaseRecording
        The recording. This package's methods band-pass it first if it is wide-band.
    method : str, default: "adswtteo_matched"
        ``"adswtteo_matched"``, the published ``"adswtteo"``, or any other method of ``detect_peaks``.
    method_kwargs : dict, optional
        The method's parameters. By default all have their defaults.
    job_kwargs : dict, optional
        SpikeInterface's options for chunks, workers and the progress bar. By default its global ones apply.
    stimulus_times : array, DataFrame or path, optional
        The times of stimuli in seconds from the first sample, or pairs of a start and a stop to leave out, or a table
        with a column ``time_s``. Their artefacts are measured and removed, before the band-pass where possible.
    client : dask.distributed.Client, optional
        Spread the work over this client's workers, which must be able to open the recording's files. It takes the
        place of ``n_jobs``, and needs one of this package's methods.

    Returns
    -------
    BaseSorting
        The spikes, with the channel ids as unit ids. Channels and segments with no spikes are kept. `run_detection`
        also returns their amplitudes.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[1.0], num_channels=4, seed=0)
    >>> detect_spikes(recording, job_kwargs={"progress_bar": False}).get_num_units()
    4
    """
    result = run_detection(recording, method, method_kwargs, job_kwargs, stimulus_times=stimulus_times, client=client)
    return result.sorting
