"""Telling the user, once the signal has been read, what its range has cost."""

import warnings

import numpy as np

from ..._core.units import list_ids
from .input_signal import Source
from .overview import find_dominance


def warn_of_clipping(signal: Source) -> None:
    """Name the channels that have left their range."""
    (low, high), (least, most) = signal.bounds.T, signal.extremes.T
    slack = 1e-6 * (high - low)  # the rounding of float32 data
    if not (clipped := (least < low - slack) | (most > high + slack)).any():
        return
    names, span = list_ids(signal.ids[clipped]), f"{least[clipped].min():g} to {most[clipped].max():g}"
    warnings.warn(
        f"Values outside value_range were clipped on {signal.noun} {names}, which span {span}. "
        "Widen value_range to keep them."
        if signal.is_range_given
        else f"Rare artefacts were clipped on channel {names}, so that they do not take up the range: the values "
        f"span {span}, and the rest {low[clipped].min():g} to {high[clipped].max():g}. If they are signal, give a "
        "value_range that holds them.",
        stacklevel=3,
    )


def warn_of_wasted_range(signal: Source, variances: np.ndarray | None = None) -> np.ndarray:
    """Warn where drift or brief peaks take up the range, and return by how many dB drift flatters an SNR.

    ``variances`` are those of the whole scaled signal, where they are known.
    """
    if signal.is_rates:
        return np.zeros(len(signal.ids))
    drift_db, peaks_db = find_dominance(signal.scaled_overview(), signal.overview, variances)
    if drift_db.any():
        warnings.warn(
            f"Drift takes up the range of channel {list_ids(signal.ids[drift_db > 0])}. What changes within a second "
            f"is up to {drift_db.max():.0f} dB weaker than the whole and is encoded worse by as much, which any "
            "reported SNR allows for. High-pass the signal first, such as at 0.5 Hz; or low-pass it, if the slow "
            "part is what you want.",
            stacklevel=3,
        )
    if peaks_db.any():
        warnings.warn(
            f"Artefacts or bursts take up the range of channel {list_ids(signal.ids[peaks_db > 0])}, and flatter its "
            f"SNR: most of the time the signal is up to {peaks_db.max():.0f} dB weaker than the whole. If they are "
            "artefacts, cut them out or give a value_range that clips them.",
            stacklevel=3,
        )
    return drift_db
