"""Encoding further data with the settings of an earlier result."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.checks import check_number
from .._core.wording import list_ids, option
from .._signal.amplitudes import amplitude_scale
from .._sortings import as_sorting
from . import stored
from .bsa.encode import bsa_encode
from .checks import MAX_SPIKES, check_sorting
from .decoding import decode
from .poisson.encode import poisson_encode
from .source import Source, is_trials, recording_of_trials

# Resting EMG can be a hundredth of the range of its bursts. A signal in the next larger unit is a thousandth.
_MIN_MAGNITUDE_SHARE = 1 / 200
_MAX_MEDIAN_EXCESS = 3.0  # In widths of the range. A range that was chosen to clip most samples has less.


def encode_like(
    source: BaseRecording | BaseSorting | ArrayLike,
    encoded: BaseSorting,
    *,
    source_frequency: float | None = None,
    time_axis: int | None = None,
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
        matched by channel name or else by id, and may have fewer channels or units. An array must have all channels,
        in the same order.
    encoded : BaseSorting
        A result of `bsa_encode` or `poisson_encode`. It may have been saved and loaded.
    source_frequency : float or None, default: None
        The sampling rate of an array of trials in Hz, which is checked against the earlier one. None assumes that
        they are equal.
    time_axis : {1, 2} or None, default: None
        The axis of an array of trials that holds the samples. None uses the layout of the earlier source.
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
        One unit for each channel or unit of ``source``, with the ids and in the order of the earlier result. Its
        decoder and its SNR are fitted to the new data.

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
    if is_array:
        source_frequency = encoding["step_frequency"] if source_frequency is None else source_frequency
        _check_frequency(check_number("source_frequency", source_frequency, above=0), encoding)
        time_axis = encoding.get("time_axis", 1) if time_axis is None else time_axis
        _check_trials(recording_of_trials(source, source_frequency, time_axis), encoded)
        rows = np.arange(encoded.get_num_units())
    else:
        source, rows = _in_earlier_order(source, encoded)
    bounds: Any = encoded.get_property(stored.VALUE_RANGE)
    bounds = None if bounds is None else bounds[rows]
    if isinstance(source, BaseRecording):
        _check_frequency(source.sampling_frequency, encoding)
        bounds = _convert_bounds(bounds, decode(encoded).select_channels(encoded.unit_ids[rows]), source)

    # Rates were centred before format 4, which stores ``causal``.
    rate_kwargs = {"causal": False, **encoding["firing_rates"]} if is_sorting else {}
    if duration_s is not None:
        rate_kwargs["duration_s"] = duration_s
    common: dict[str, Any] = {"source_frequency": source_frequency, "time_axis": time_axis, "value_range": bounds}
    common |= {"rate_kwargs": rate_kwargs, "job_kwargs": job_kwargs}
    if "firing_rates" not in encoding:
        _check_units(Source(source, **common))
    parameters = encoding["parameters"]
    if encoding["method"] == "bsa":
        parameters = parameters | {"pad_ends": stored.is_padded(encoded)}
        result = bsa_encode(source, **parameters, **common, max_spikes=max_spikes)
    else:
        parameters = {name: parameters[name] for name in ("max_rate_hz", "interval_ms", "refractory_ms")}
        parameters |= {"sampling_frequency": encoded.sampling_frequency, "seed": seed}
        result = poisson_encode(source, **parameters, **common, max_spikes=max_spikes)
    ids = encoded.unit_ids[rows]
    return result if np.array_equal(result.unit_ids, ids) else result.rename_units(ids)


def _check_frequency(frequency: float, encoding: dict[str, Any]) -> None:
    if not math.isclose(frequency, encoding["step_frequency"], rel_tol=1e-12):
        raise ValueError(
            f"The earlier encoding was made for a signal at {encoding['step_frequency']:.12g} Hz, but this one has "
            f"{frequency:.12g} Hz. Resample it first."
        )


def _check_trials(trials: BaseRecording, encoded: BaseSorting) -> None:
    if trials.get_num_channels() != encoded.get_num_units():
        raise ValueError(
            f"The earlier encoding has {encoded.get_num_units()} channels, but these trials have "
            f"{trials.get_num_channels()}. Give the same channels in the same order, and name the axis of the samples "
            f"with {option('time_axis')}."
        )
    earlier = amplitude_scale(decode(encoded))
    if (earlier.gains != 1).any() or earlier.offsets.any():
        raise ValueError(
            "The earlier encoding was made for a Recording with gains, and the units of an array are unknown. "
            "Give the trials as a Recording with gains, or encode the training set from an array too."
        )


def _in_earlier_order(source: Any, encoded: BaseSorting) -> tuple[Any, np.ndarray]:
    """Return the source with its channels or units in the order of ``encoded``, and their indices in ``encoded``.

    Many readers number the channels by their position in the file, so names count before ids, if they are distinct.
    """
    is_sorting = isinstance(source, BaseSorting)
    ids = source.unit_ids if is_sorting else source.channel_ids
    labels, known = source.get_property(stored.NAME), encoded.get_property(stored.NAME)
    has_names = all(names is not None and len(set(names)) == len(names) for names in (labels, known))
    if not has_names:
        labels, known = ids, encoded.unit_ids
    row_of = {str(label): row for row, label in enumerate(known)}
    if unknown := [label for label in labels if str(label) not in row_of]:
        kind = f"values of the property {stored.NAME!r}" if has_names else "ids"
        raise ValueError(
            f"The earlier encoding has no {list_ids(unknown)}, only {list_ids(row_of)}. "
            f"Leave out what it lacks, or change the {kind}."
        )
    rows = np.array([row_of[str(label)] for label in labels], dtype=np.int64)
    if (np.diff(rows) < 0).any():
        source = (source.select_units if is_sorting else source.select_channels)(ids[np.argsort(rows)])
    return source, np.sort(rows)


def _check_units(signal: Source) -> None:
    """Refuse a signal that does not fit the earlier range on most channels, because its spikes would carry nothing."""
    # The excerpts are quick to read, but can miss bursts. Only a suspicious signal is read completely.
    excerpts, channels = signal.excerpts(signal.has_range)
    if not _misses_range(excerpts, np.abs(excerpts).max(axis=0), signal.bounds[channels]):
        return
    for _ in signal.read("check value range"):
        pass
    values = signal.overview.values.reshape(-1, len(signal.ids))
    if _misses_range(values, np.abs(signal.extremes).max(axis=1), signal.bounds):
        (low, high), (minimum, maximum) = np.median(signal.bounds, axis=0), np.median(signal.extremes, axis=0)
        raise ValueError(
            f"The median channel spans {minimum:.4g} to {maximum:.4g}, but the earlier encoding is for {low:.4g} to "
            f"{high:.4g}, so the spikes would carry almost nothing. Give the signal the same unit, offset and filter."
        )


def _misses_range(values: np.ndarray, magnitudes: np.ndarray, bounds: np.ndarray) -> bool:
    """Return whether most columns of ``values`` are tiny, or outside the range. Columns of zeros suit any unit."""
    low, high = bounds.T
    is_tiny = magnitudes < _MIN_MAGNITUDE_SHARE * (high - low)
    excess = np.maximum(low - values, values - high)
    is_clipped = (excess > 0).all(axis=0) | (np.median(excess, axis=0) > _MAX_MEDIAN_EXCESS * (high - low))
    is_telling = (high > low) & (magnitudes > 0)
    return 2 * np.sum((is_tiny | is_clipped) & is_telling) > np.sum(is_telling)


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
