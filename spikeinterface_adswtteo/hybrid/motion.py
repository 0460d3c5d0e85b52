"""The motion of the tissue along a probe: estimating it from the recording's spikes, and moving a waveform with it.

A positive displacement means that the neurons lie at larger coordinates than usual, as in SpikeInterface.
"""

import warnings
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import median_filter
from scipy.spatial import KDTree
from spikeinterface.core import BaseRecording, Motion, NumpyRecording
from spikeinterface.core.base import base_peak_dtype
from spikeinterface.core.node_pipeline import PipelineNode, run_node_pipeline

from .._core.checks import is_auto
from .._core.wording import SignalWarning
from .._signal.neighbours import find_neighbours, get_groups, known_locations_um
from .._signal.sampling import ms_to_samples
from ..detection.base_node import StreamingDetector
from ..detection.methods import make_detector

# Motion can be measured only along a shank whose contacts are close enough to see the same neuron.
_MIN_CONTACTS, _MIN_LENGTH_UM, _MAX_PITCH_UM = 8, 60.0, 60.0

_DEPTH_RADIUS_UM = 75.0
_DEPTH_AVERAGING_MS = 0.1
_DEPTH_BASELINE = 0.25  # This share of the peak is subtracted, or distant contacts would pin a spike to its channel.

_MIN_PEAKS_PER_BIN, _MIN_BIN_S, _MIN_BINS, _MAX_BINS = 100, 1.0, 6, 1200
_MAX_PEAKS = 1 << 21
_MIN_NON_RIGID_LENGTH_UM = 800.0
_MIN_CORRELATION, _MIN_STD_UM = 0.7, 1.5  # On still simulations, the estimate varies by 0.2 to 0.5 um.


def choose_motions(
    recording: BaseRecording, spike_band: BaseRecording, motion: Any, job_kwargs: Any
) -> dict[int, Motion]:
    """Return the Motion of each channel group that moves. ``motion`` is the argument of `make_hybrid`."""
    locations_um, groups = known_locations_um(recording), get_groups(recording)
    if isinstance(motion, Motion):
        _check_motion(motion, recording, locations_um)
        return dict.fromkeys(groups.tolist(), motion)
    if motion is not None and not is_auto(motion):
        raise TypeError(f'motion must be "auto", None or SpikeInterface\'s Motion, got {motion!r}.')
    if motion is None or locations_um is None:
        return {}
    shanks = [group for group in np.unique(groups).tolist() if _can_show_motion(locations_um[groups == group, :2])]
    if not shanks:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SignalWarning)  # The detector's remarks do not concern the hybrid.
        detector = make_detector(spike_band, "adswtteo_matched", None, job_kwargs)
        nodes = [detector, _Depths(detector, locations_um)]
        peaks, depths_um = run_node_pipeline(spike_band, nodes, job_kwargs, job_name="estimate the motion")
    motions = {}
    for group in shanks:
        on_shank = np.flatnonzero(groups[peaks["channel_index"]] == group)
        on_shank = on_shank[:: len(on_shank) // _MAX_PEAKS + 1]
        motions[group] = _estimate(recording, peaks[on_shank], depths_um[on_shank], locations_um[groups == group, :2])
    return {group: motion for group, motion in motions.items() if motion is not None}


def _check_motion(motion: Motion, recording: BaseRecording, locations_um: np.ndarray | None) -> None:
    if locations_um is None or motion.direction == "z":
        raise ValueError("motion needs a recording with a probe, and a direction that is x or y.")
    if not np.isfinite(np.concatenate(motion.displacement)).all():
        raise ValueError("motion has displacements that are NaN or infinite. Interpolate them, or leave it out.")
    if motion.num_segments != recording.get_num_segments():
        raise ValueError(
            f"motion has {motion.num_segments} segments, and the recording has {recording.get_num_segments()}. "
            "Estimate it on this recording, or leave it out."
        )
    for index, edges_s in enumerate(motion.temporal_bins_s):
        start_s, end_s = recording.get_start_time(index), recording.get_end_time(index)
        slack_s = np.diff(edges_s).max(initial=0) + 0.05 * (end_s - start_s)
        if edges_s[0] > start_s + slack_s or edges_s[-1] < end_s - slack_s:
            raise ValueError(
                f"motion covers {edges_s[0]:g} to {edges_s[-1]:g} s, and the recording {start_s:g} to {end_s:g} s. "
                "Estimate it on this recording, or leave it out."
            )


def _can_show_motion(locations_um: np.ndarray) -> bool:
    if len(locations_um) < _MIN_CONTACTS or np.ptp(locations_um[:, 1]) < _MIN_LENGTH_UM:
        return False
    # The second nearest contact counts, so that stereotrodes are no shank. Tetrodes on a shank fail the test of gaps.
    pitch_um = np.median(KDTree(locations_um).query(locations_um, k=3)[0][:, 2])
    gaps_um = np.diff(np.unique(locations_um[:, 1]))
    return bool(pitch_um <= _MAX_PITCH_UM and gaps_um[gaps_um > _MAX_PITCH_UM].sum() < gaps_um.sum() / 2)


class _Depths(PipelineNode):
    """The depth of each peak, as the centre of mass of the traces at its time.

    SpikeInterface's own node first cuts each waveform on all channels, which takes longer than the detection.
    """

    def __init__(self, detector: StreamingDetector, locations_um: np.ndarray) -> None:
        super().__init__(detector.recording, return_output=True, parents=[detector])
        self._reach = ms_to_samples(_DEPTH_AVERAGING_MS, detector.recording.sampling_frequency)
        self._margin, self._baseline, self._depths_um = detector.get_margin(), detector.baseline, locations_um[:, 1]
        self._neighbours = find_neighbours(locations_um, _DEPTH_RADIUS_UM)

    def get_margin(self) -> int:
        return self._margin

    def get_dtype(self) -> np.dtype:
        return np.dtype("float32")

    def compute(self, traces: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        # The peaks and their neighbouring channels are listed in pairs.
        starts, counts = self._neighbours.starts[peaks["channel_index"]], np.diff(self._neighbours.starts)
        counts = counts[peaks["channel_index"]]
        firsts, owners = np.cumsum(counts) - counts, np.repeat(np.arange(len(peaks)), counts)
        channels = self._neighbours.channels[np.arange(len(owners)) + (starts - firsts)[owners]]
        rows = peaks["sample_index"][owners] + np.arange(-self._reach, self._reach + 1)[:, None]
        values = np.nan_to_num(traces[rows, channels].mean(axis=0) - self._baseline.offsets[channels])
        heights = values * np.sign(peaks["amplitude"])[owners] * self._baseline.scales()[channels]
        weights = (heights - _DEPTH_BASELINE * np.maximum.reduceat(heights, firsts)[owners]).clip(1e-9)
        moments = np.add.reduceat(weights * self._depths_um[channels], firsts)
        return (moments / np.add.reduceat(weights, firsts)).astype(np.float32)


def _estimate(
    recording: BaseRecording, peaks: np.ndarray, depths_um: np.ndarray, locations_um: np.ndarray
) -> Motion | None:
    """Return the motion of one shank, or None if the tissue is still or the peaks are too few to tell.

    Each time bin holds the same number of peaks, so that bursts, pauses and segments leave no bin empty. The motion at
    a depth is believed only if the odd and the even peaks, which have independent noise, show the same one.
    Its times follow from the sampling rate alone, because timestamps may repeat or start again.
    """
    peaks_per_bin = max(_MIN_PEAKS_PER_BIN, len(peaks) * _MIN_BIN_S / recording.get_total_duration())
    num_bins = min(int(len(peaks) / peaks_per_bin), _MAX_BINS)
    if num_bins < _MIN_BINS:
        return None
    bins = np.arange(len(peaks)) * num_bins // len(peaks)
    columns = np.column_stack([bins, depths_um, np.abs(peaks["amplitude"])])
    (whole, window_depths_um), (even, _), (odd, _) = (
        _register(part, num_bins, locations_um) for part in (columns, columns[::2], columns[1::2])
    )
    covariances = np.mean((even - even.mean(axis=0)) * (odd - odd.mean(axis=0)), axis=0)
    is_real = (covariances > _MIN_STD_UM**2) & (covariances > _MIN_CORRELATION * even.std(axis=0) * odd.std(axis=0))
    if not is_real.any():
        return None
    # A window where the two halves differ has too few neurons, and follows the windows beside it.
    is_known = is_real | (np.std(even - odd, axis=0) < _MIN_STD_UM)

    displacements_um, times_s = [], []
    for index in range(recording.get_num_segments()):
        in_segment = peaks["segment_index"] == index
        own_bins, firsts, counts = np.unique(bins[in_segment], return_index=True, return_counts=True)
        samples = peaks["sample_index"][in_segment][firsts + counts // 2]
        values = whole[own_bins] if len(own_bins) else np.zeros((1, whole.shape[1]))
        samples = np.concatenate([[-1], samples if len(own_bins) else [0], [recording.get_num_samples(index) + 1]])
        times_s.append(recording.get_start_time(index) + samples / recording.sampling_frequency)
        displacements_um.append(np.pad(values, [(1, 1), (0, 0)], mode="edge")[:, is_known])
    return Motion(displacements_um, times_s, window_depths_um[is_known])


def _register(columns: np.ndarray, num_bins: int, locations_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Align the bins' histograms, given each peak's bin, depth and amplitude.

    Return the displacements, shaped (bins, windows), and the depths of the windows.
    """
    from spikeinterface.sortingcomponents.motion import estimate_motion

    # SpikeInterface wants a recording, but reads only its layout and its clock, on which a bin lasts one second.
    layout = NumpyRecording([np.zeros((2 * num_bins + 1, len(locations_um)), np.int8)], 2.0)
    layout.set_dummy_probe_from_locations(locations_um)
    peaks, locations = np.zeros(len(columns), base_peak_dtype), np.zeros(len(columns), [("y", "f8")])
    peaks["sample_index"], locations["y"] = 2 * columns[:, 0] + 1, columns[:, 1]
    peaks["amplitude"] = columns[:, 2].clip(*np.quantile(columns[:, 2], [0.01, 0.99]))
    is_rigid = np.ptp(locations_um[:, 1]) < _MIN_NON_RIGID_LENGTH_UM
    histogram = {"bin_s": 1.0, "bin_um": 5.0, "hist_margin_um": 40.0, "num_amp_bins": 6}
    motion = estimate_motion(layout, peaks, locations, rigid=is_rigid, method="iterative_template", **histogram)
    # The median removes a single bin that was aligned on the wrong neurons, and keeps a step.
    displacements_um = median_filter(motion.displacement[0], size=(3, 1), mode="nearest")
    return displacements_um - np.median(displacements_um, axis=0), motion.spatial_bins_um


def shift_pattern(
    pattern: np.ndarray, offsets_um: np.ndarray, targets_um: np.ndarray, shifts_um: np.ndarray, axis: int
) -> np.ndarray:
    """Move a spatial pattern along an axis, and return it at the ``targets_um``, shaped (shifts, components, targets).

    ``pattern`` is shaped (components, contacts). ``offsets_um`` and ``targets_um`` are positions relative to the main
    contact. A thin-plate spline interpolates the pattern, and it is zero further out than its furthest contact.
    """
    # Past the end of the probe, the pattern is taken to mirror the other side.
    mirrored_um = offsets_um * np.where(np.arange(2) == axis, -1, 1)
    along_um = offsets_um[:, axis]
    is_past_end = (-along_um > along_um.max() + 1) | (-along_um < along_um.min() - 1)
    points_um = np.concatenate([offsets_um, mirrored_um[is_past_end]])
    values = np.concatenate([pattern.T, pattern.T[is_past_end]])
    queries_um = (targets_um - shifts_um[:, None, None] * np.eye(2)[axis]).reshape(-1, 2)

    # The spline's linear term is undefined if all contacts lie on a line, so only the axes that they span are used.
    _, extents_um, directions = np.linalg.svd(points_um, full_matrices=False)
    directions = directions[extents_um > 1e-3].T
    is_inside = np.linalg.norm(queries_um, axis=1) <= np.linalg.norm(points_um, axis=1).max() + 1
    shifted = np.zeros((len(queries_um), len(pattern)))
    shifted[is_inside] = RBFInterpolator(points_um @ directions, values)(queries_um[is_inside] @ directions)
    return shifted.reshape(len(shifts_um), len(targets_um), -1).transpose(0, 2, 1)
