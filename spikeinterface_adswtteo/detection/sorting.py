"""Detected peaks as a Sorting."""

from typing import Any

from spikeinterface.core import BaseRecording
from spikeinterface.sortingcomponents.peak_detection import detect_peaks
from spikeinterface.sortingcomponents.peak_detection.method_list import detect_peak_methods

from .._core.checks import check_choice, check_flag
from .._signal.sampling import check_recording
from .._sortings import make_sorting
from .cluster import detect_on_cluster


def detect_spikes(
    recording: BaseRecording,
    method: str = "adswtteo",
    method_kwargs: dict[str, Any] | None = None,
    job_kwargs: dict[str, Any] | None = None,
    *,
    client: Any = None,
    return_peaks: bool = False,
) -> Any:
    """Detect spikes and return them unsorted, as a Sorting with one unit per channel.

    Parameters
    ----------
    recording : BaseRecording
        A band-passed recording.
    method : str, default: "adswtteo"
        ``"adswtteo"``, ``"adswtteo_matched"``, or any other method of ``detect_peaks``.
    method_kwargs : dict, optional
        The method's parameters.
    job_kwargs : dict, optional
        SpikeInterface's options for chunks, workers and the progress bar.
    client : dask.distributed.Client, optional
        Spread the work over this client's workers, which must be able to open the recording's files. It takes the
        place of ``n_jobs``, and needs one of this package's methods.
    return_peaks : bool, default: False
        Whether to return the peaks of ``detect_peaks`` too, which hold the amplitudes.

    Returns
    -------
    sorting : BaseSorting
        Its unit ids are the channel ids. Channels and segments with no spikes are kept.
    peaks : numpy.ndarray
        Only with ``return_peaks``.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> recording, _ = generate_ground_truth_recording(durations=[1.0], num_channels=4, seed=0)
    >>> detect_spikes(recording, job_kwargs={"progress_bar": False}).get_num_units()
    4
    """
    check_recording(recording)
    check_choice("method", method, detect_peak_methods)
    check_flag("return_peaks", return_peaks)
    if client is None:
        peaks = detect_peaks(recording, method=method, method_kwargs=method_kwargs, job_kwargs=job_kwargs)
    else:
        peaks = detect_on_cluster(client, recording, method, method_kwargs, job_kwargs)
    sorting = make_sorting(
        peaks["sample_index"],
        peaks["channel_index"],
        peaks["segment_index"],
        sampling_frequency=recording.sampling_frequency,
        unit_ids=recording.channel_ids,
        num_segments=recording.get_num_segments(),
    )
    sorting.register_recording(recording, check_spike_frames=False)
    return (sorting, peaks) if return_peaks else sorting
