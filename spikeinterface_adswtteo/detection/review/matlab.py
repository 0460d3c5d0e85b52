"""Writing the spikes of a detection run to a MATLAB file, under the names that the MATLAB code uses."""

from pathlib import Path

import numpy as np

from ..._signal.amplitudes import amplitude_scale
from ..run import Detection


def write_spikes_mat(path: Path, detection: Detection) -> None:
    """Write ``ts``, ``p2pamp``, ``pmin``, ``pW`` and ``E`` as cell arrays shaped (channels, segments).

    ``ts`` counts from 1. A feature that the method does not measure is NaN.
    """
    from scipy.io import savemat

    recording, peaks = detection.recording, detection.peaks[np.argsort(detection.peaks["channel_index"], kind="stable")]
    gains, _, units = amplitude_scale(recording)
    shape = (recording.get_num_channels(), recording.get_num_segments())
    ends = np.cumsum(np.bincount(peaks["channel_index"] * shape[1] + peaks["segment_index"], minlength=np.prod(shape)))

    def cells(values: np.ndarray) -> np.ndarray:
        # The values are doubles, because MATLAB rounds the result of any arithmetic with an integer.
        parts = np.split(values.astype(np.float64)[:, None], ends[:-1])
        return np.fromiter(parts, dtype=object, count=len(parts)).reshape(shape)

    def scaled(field: str, factors: np.ndarray) -> np.ndarray:
        values = peaks[field] if field in (peaks.dtype.names or ()) else np.nan
        return cells(values * factors[peaks["channel_index"]])

    variables = {
        "ts": cells(peaks["sample_index"] + 1),
        "p2pamp": scaled("peak_to_peak", np.abs(gains)),
        "pmin": scaled("amplitude", gains),
        "pW": scaled("width", np.ones_like(gains)),
        "E": scaled("energy", gains**2),
        "fs": float(recording.sampling_frequency),
        "channel_ids": recording.channel_ids.astype(str).astype(object),
        "units": units.astype(object),
    }
    savemat(path, variables, oned_as="column")
