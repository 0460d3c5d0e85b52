"""Encoding further data with the code of an earlier result."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.units import list_ids
from .._signal.amplitudes import amplitude_scale
from .._sortings import as_sorting
from . import stored
from .bsa.encode import bsa_encode
from .checks import MAX_SPIKES, check_sorting
from .decoding import decode
from .poisson.encode import poisson_encode


def encode_like(
    source: BaseRecording | BaseSorting,
    encoded: BaseSorting,
    *,
    seed: int | None = None,
    duration_s: ArrayLike | None = None,
    max_spikes: int = MAX_SPIKES,
    job_kwargs: dict[str, Any] | None = None,
) -> BaseSorting:
    """Encode with the method, parameters, clock and ranges of an earlier result, as a test set needs.

    Where both have gains, the same voltage gets the same spikes, however each file stores it.

    Parameters
    ----------
    source : BaseRecording or BaseSorting
        Preprocessed as the earlier source was, on its sampling rate, and with its channel or unit ids or some of them.
    encoded : BaseSorting
        A result of `bsa_encode` or `poisson_encode`, also after saving and loading.
    seed : int, optional
        For Poisson spikes. By default a new one is drawn.
    duration_s : float or one float per segment, optional
        For a Sorting, as in `firing_rates`.
    max_spikes, job_kwargs
        As for `bsa_encode`.

    Returns
    -------
    BaseSorting

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> train = si.NumpyRecording(np.sin(np.arange(2000) / 30)[:, None], 1000.0)
    >>> test = si.NumpyRecording(0.5 * np.sin(np.arange(500) / 40)[:, None], 1000.0)
    >>> sa.encode_like(test, sa.bsa_encode(train)).get_property("value_range").round(2).tolist()
    [[-1.0, 1.0]]
    """
    source, encoded = as_sorting(source), check_sorting("encoded", encoded)
    if (encoding := stored.find_encoding(encoded)) is None:
        raise ValueError("The Sorting to take the code from must be a result of bsa_encode or poisson_encode.")
    is_sorting = encoding["source"] == "sorting"
    if not isinstance(source, BaseSorting if is_sorting else BaseRecording):
        raise TypeError(f"The code was made for a {encoding['source']}, but the source is a {type(source).__name__}.")
    rows = _matching_rows(source, encoded)
    bounds: Any = encoded.get_property(stored.VALUE_RANGE)
    bounds = None if bounds is None else bounds[rows]
    if not is_sorting:
        if not math.isclose(source.sampling_frequency, encoding["step_frequency"], rel_tol=1e-12):
            raise ValueError(
                f"The code was made for {encoding['step_frequency']:.12g} Hz, and the recording has "
                f"{source.sampling_frequency:.12g} Hz. Resample it first."
            )
        bounds = _in_units_of(source, bounds, decode(encoded).select_channels(encoded.unit_ids[rows]))

    parameters = encoding["parameters"]
    rate_kwargs = encoding.get("firing_rates", {}) | ({} if duration_s is None else {"duration_s": duration_s})
    common = {"value_range": bounds, "rate_kwargs": rate_kwargs, "max_spikes": max_spikes, "job_kwargs": job_kwargs}
    if encoding["method"] == "bsa":
        return bsa_encode(source, **parameters, **common)
    timing = {name: parameters[name] for name in ("max_rate_hz", "interval_ms", "refractory_ms")}
    return poisson_encode(source, **timing, sampling_frequency=encoded.sampling_frequency, seed=seed, **common)


def _matching_rows(source: Any, encoded: BaseSorting) -> list[int]:
    """Where each of the source's channels or units is in the code."""
    ids = source.unit_ids if isinstance(source, BaseSorting) else source.channel_ids
    row_of = {str(unit_id): row for row, unit_id in enumerate(encoded.unit_ids)}
    if unknown := [one for one in ids if str(one) not in row_of]:
        raise ValueError(f"The code has no {list_ids(unknown)}, only {list_ids(row_of)}. Select or rename those first.")
    rows = [row_of[str(one)] for one in ids]
    names, known_names = source.get_property(stored.NAME), encoded.get_property(stored.NAME)
    if names is not None and known_names is not None and (differs := names != known_names[rows]).any():
        raise ValueError(
            f"Channel {list_ids(ids[differs])} is {list_ids(names[differs])} here, and was "
            f"{list_ids(known_names[rows][differs])} in the code. Give each electrode its earlier id with "
            f"rename_channels, or delete the property {stored.NAME!r} if they are the same electrodes."
        )
    return rows


def _in_units_of(recording: BaseRecording, bounds: np.ndarray, earlier: BaseRecording) -> np.ndarray:
    old, new = amplitude_scale(earlier), amplitude_scale(recording)
    if (differs := (old.units != new.units) | (old.gains * new.gains <= 0)).any():
        raise ValueError(
            f"Channel {list_ids(recording.channel_ids[differs])} has another unit or sign than in the code, or only "
            "one of the two has a gain. Scale both recordings alike first."
        )
    # Written so that equal scales give the very same bounds.
    return bounds * (old.gains / new.gains)[:, None] + ((old.offsets - new.offsets) / new.gains)[:, None]
