"""Encoding further data with the settings of an earlier result."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.checks import check_number
from .._core.units import list_ids
from .._core.wording import option
from .._signal.amplitudes import amplitude_scale
from .._sortings import as_sorting
from . import stored
from .bsa.encode import bsa_encode
from .checks import MAX_SPIKES, check_sorting
from .decoding import decode
from .poisson.encode import poisson_encode
from .source import is_trials


def encode_like(
    source: BaseRecording | BaseSorting | ArrayLike,
    encoded: BaseSorting,
    *,
    source_frequency: float | None = None,
    seed: int | None = None,
    duration_s: ArrayLike | None = None,
    max_spikes: int = MAX_SPIKES,
    job_kwargs: dict[str, Any] | None = None,
) -> BaseSorting:
    """Encode new data, such as a test set, with the method, parameters and value ranges of an earlier result.

    If both recordings have gains, the same voltage gives the same spikes, however each file stores it.

    Parameters
    ----------
    source : BaseRecording, BaseSorting, or array of shape (trials, samples, channels)
        The new data, with the preprocessing and sampling rate of the earlier source. A Recording or a Sorting is
        matched by id, and may have fewer channels or units. An array must have all channels, in the same order.
    encoded : BaseSorting
        A result of `bsa_encode` or `poisson_encode`. It may have been saved and loaded.
    source_frequency : float or None, default: None
        The sampling rate of an array of trials in Hz, which is checked against the earlier one. None assumes that
        they are equal.
    seed : int or None, default: None
        The seed of Poisson spikes. None draws a new one. It should differ from the seed of the training set.
    duration_s : float, sequence of one float per segment, or None, default: None
        For a Sorting, the duration of each segment. None uses that of its recording, or the time of its last spike.
    max_spikes : int, default: 500,000,000
        A request that is estimated to give more spikes is refused before the encoding starts.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``pool_engine``, ``mp_context`` and ``progress_bar``. None uses the global ones.

    Returns
    -------
    encoded : BaseSorting
        One unit for each channel or unit of ``source``. Its decoder and its SNR are fitted to the new data.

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
        raise ValueError("The Sorting to take the settings from must be a result of bsa_encode or poisson_encode.")
    is_sorting, is_array = encoding["source"] == "sorting", is_trials(source)
    if not (isinstance(source, BaseSorting) if is_sorting else is_array or isinstance(source, BaseRecording)):
        raise TypeError(
            f"The earlier encoding was made for a {encoding['source']}, but the source is a {type(source).__name__}."
        )
    bounds: Any = encoded.get_property(stored.VALUE_RANGE)
    if is_array:
        source_frequency = encoding["step_frequency"] if source_frequency is None else source_frequency
        _check_frequency(check_number(option("source_frequency"), source_frequency, above=0), encoding)
        _check_trials(source, encoded)
    else:
        rows = _matching_rows(source, encoded)
        bounds = None if bounds is None else bounds[rows]
        if isinstance(source, BaseRecording):
            _check_frequency(source.sampling_frequency, encoding)
            bounds = _convert_bounds(bounds, decode(encoded).select_channels(encoded.unit_ids[rows]), source)

    parameters = encoding["parameters"]
    common = {
        "source_frequency": source_frequency,
        "value_range": bounds,
        "rate_kwargs": encoding.get("firing_rates", {}) | ({} if duration_s is None else {"duration_s": duration_s}),
        "max_spikes": max_spikes,
        "job_kwargs": job_kwargs,
    }
    if encoding["method"] == "bsa":
        # Releases up to 0.3 did not always store ``pad_ends``, but every padded result has a lead-in.
        parameters = parameters | {"pad_ends": stored.LEAD_IN in encoded.get_property_keys()}
        result = bsa_encode(source, **parameters, **common)
    else:
        timing = {name: parameters[name] for name in ("max_rate_hz", "interval_ms", "refractory_ms")}
        result = poisson_encode(source, **timing, sampling_frequency=encoded.sampling_frequency, seed=seed, **common)
    if is_array and not np.array_equal(result.unit_ids, encoded.unit_ids):
        return result.rename_units(encoded.unit_ids)
    return result


def _check_frequency(frequency: float, encoding: dict[str, Any]) -> None:
    if not math.isclose(frequency, encoding["step_frequency"], rel_tol=1e-12):
        raise ValueError(
            f"The earlier encoding was made for a signal at {encoding['step_frequency']:.12g} Hz, but this one has "
            f"{frequency:.12g} Hz. Resample it first."
        )


def _check_trials(trials: Any, encoded: BaseSorting) -> None:
    """Check what only the earlier result can tell. The encoder checks the rest of the shape."""
    shape: Any = np.shape(trials[0]) if isinstance(trials, list | tuple) and trials else np.shape(trials)[1:]
    if len(shape) == 2 and shape[1] != encoded.get_num_units():
        raise ValueError(
            f"The earlier encoding has {encoded.get_num_units()} channels, but these trials have {shape[1]}. "
            "Give an array of shape (trials, samples, channels) with the same channels in the same order."
        )
    earlier = amplitude_scale(decode(encoded))
    if (earlier.gains != 1).any() or earlier.offsets.any():
        raise ValueError(
            "The earlier encoding was made for a Recording with gains, and the units of an array are unknown. "
            "Give the trials as a Recording with gains, or encode the training set from an array too."
        )


def _matching_rows(source: Any, encoded: BaseSorting) -> list[int]:
    """Return the index in ``encoded`` of each of the source's channels or units."""
    ids = source.unit_ids if isinstance(source, BaseSorting) else source.channel_ids
    row_of = {str(unit_id): row for row, unit_id in enumerate(encoded.unit_ids)}
    if unknown := [one for one in ids if str(one) not in row_of]:
        raise ValueError(
            f"The earlier encoding has no {list_ids(unknown)}, only {list_ids(row_of)}. "
            "Leave out or rename the ids that it lacks."
        )
    rows = [row_of[str(one)] for one in ids]
    names, known_names = source.get_property(stored.NAME), encoded.get_property(stored.NAME)
    if names is not None and known_names is not None and (differs := names != known_names[rows]).any():
        raise ValueError(
            f"Channel {list_ids(ids[differs])} is {list_ids(names[differs])} here, and was "
            f"{list_ids(known_names[rows][differs])} in the earlier encoding. Give each electrode its earlier id with "
            f"rename_channels, or delete the property {stored.NAME!r} if they are the same electrodes."
        )
    return rows


def _convert_bounds(bounds: np.ndarray, earlier: BaseRecording, recording: BaseRecording) -> np.ndarray:
    """Convert bounds from the stored values of ``earlier`` to those of ``recording``, by way of physical units."""
    old, new = amplitude_scale(earlier), amplitude_scale(recording)
    if (differs := (old.units != new.units) | (old.gains * new.gains <= 0)).any():
        raise ValueError(
            f"Channel {list_ids(recording.channel_ids[differs])} has another unit or sign than in the earlier "
            "encoding, or only one of the two has a gain. Scale both recordings in the same way first."
        )
    # This form returns exactly the same bounds if the two scales are equal.
    return bounds * (old.gains / new.gains)[:, None] + ((old.offsets - new.offsets) / new.gains)[:, None]
