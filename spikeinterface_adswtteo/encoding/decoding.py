"""Decoding spikes, or an array of their counts, into a Recording."""

import copy
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording

from .._compat import record_arguments
from .._core.checks import check_number
from .._core.wording import EncodingWarning, list_ids
from .._signal.sampling import spread_indices
from . import stored
from .checks import as_real_array, check_sorting
from .counts import bin_counts, find_extent, length_of
from .rates import ConvolvedSegment, Filter, smoothing_taps

# These bound the work of predicting a lead-in, however many counts there are.
_MAX_BINS_ANALYSED, _MAX_COLUMNS_ANALYSED, _MAX_PREDICTION_ORDER = 8192, 64, 512


def decode(
    encoded: BaseSorting | ArrayLike, *, like: BaseSorting | None = None, smoothing_ms: float | None = None
) -> BaseRecording:
    """Turn an encoder's result, or an array of spike counts, back into a Recording in the units of the source.

    Parameters
    ----------
    encoded : BaseSorting, or array of shape (time, input) or (time, trial, input)
        An encoder's result. It may have been saved and loaded, sliced in time, or reduced to some units or segments.
        With ``like``, it is counts from `OnlineEncoder`, from `to_spike_counts` without ``bin_ms``, or from a network.
        They have one time step for each sample of ``like``, and need not be whole numbers.
    like : BaseSorting or None, default: None
        The encoder's result whose decoder is applied to the counts.
    smoothing_ms : float or None, default: None
        For Poisson spikes, the standard deviation of the Gaussian that estimates their rate. 0 uses the count in each
        sample. None uses the width that the encoder expected to give the smallest error, and also shrinks a channel
        towards its mean if it has too few spikes to follow the signal.

    Returns
    -------
    decoded : BaseRecording
        One channel for each unit, and one segment for each segment or trial. It has the sampling rate, gains and
        offsets of the encoded signal, whatever the sampling rate of the spikes. If a Sorting was encoded, the values
        are firing rates in Hz. It is lazy unless counts were given.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> wave = 80 * np.sin(np.arange(2000) / 30)[:, None]
    >>> decoded = sa.decode(sa.bsa_encode(si.NumpyRecording(wave, 1000.0)))
    >>> bool(np.abs(decoded.get_traces() - wave).max() < 8)
    True
    """
    if like is None and hasattr(encoded, "__array__"):
        raise TypeError(f"decode got {type(encoded).__name__}. To decode counts, give an encoder's result as like.")
    counts = None if like is None else as_real_array("The first argument", encoded)
    encoded = check_sorting("encoded", encoded) if like is None else check_sorting("like", like)
    encoding = copy.deepcopy(stored.find_encoding(encoded))
    gains, offsets = encoded.get_property(stored.GAIN), encoded.get_property(stored.OFFSET)
    if encoding is None or gains is None or offsets is None:
        raise ValueError(
            "This Sorting does not come from bsa_encode or poisson_encode, or has lost its annotations or properties. "
            "For the rates of any Sorting, use firing_rates."
        )
    if (unknown := ~np.isfinite(gains + offsets)).any():
        raise ValueError(f"Unit {list_ids(encoded.unit_ids[unknown])} was not made by the encoder. Remove it first.")
    if smoothing_ms is not None:
        if encoding["method"] != "poisson":
            raise ValueError("smoothing_ms applies to Poisson spikes. Leave it out, since BSA decodes with its kernel.")
        encoding["parameters"]["smoothing_ms"] = check_number("smoothing_ms", smoothing_ms, at_least=0)
        gains, offsets = _inverse_of_rate_map(encoded, encoding["parameters"]["max_rate_hz"]) or (gains, offsets)
    if counts is None:
        encoding.update(_describe_segments(encoded, encoding))
        decoded = DecodedRecording(encoded, encoding, gains.tolist(), offsets.tolist())
    else:
        decoded = _decode_counts(counts, encoded, encoding, _decoding_filter(encoding, gains, offsets))
    if encoding["source"] == "recording":
        for key in set(stored.CHANNEL_PROPERTIES) & set(encoded.get_property_keys()):
            decoded.set_property(key, encoded.get_property(key).copy())
        _restore_locations(decoded, encoded.get_property(stored.LOCATION))
    return decoded


class DecodedRecording(BaseRecording):
    """What `decode` returns. Provenance names this class and its arguments, so they must not change."""

    def __init__(
        self, sorting: BaseSorting, encoding: dict[str, Any], gains: list[float], offsets: list[float]
    ) -> None:
        super().__init__(stored.check_version(encoding)["step_frequency"], sorting.unit_ids, encoding["dtype"])
        self.encoding = encoding
        self.annotate(is_filtered=encoding["is_filtered"])
        response = _decoding_filter(encoding, np.array(gains), np.array(offsets))
        lead_ins: Any = [None] * len(encoding["t_starts"])
        if encoding.get(stored.LEAD_IN):
            packed = np.array(encoding[stored.LEAD_IN], dtype=np.uint8).reshape(len(gains), len(lead_ins), -1)
            lead_ins = np.unpackbits(packed, axis=2, bitorder="little").transpose(1, 2, 0)  # (segments, bins, units)
        for index, t_start in enumerate(encoding["t_starts"]):
            lengths = encoding["num_samples"][index], encoding["num_steps"][index]
            own_response = response._replace(lead_in=lead_ins[index])
            self.add_recording_segment(ConvolvedSegment(sorting, index, own_response, *lengths, t_start))
        record_arguments(self, sorting=sorting, encoding=encoding, gains=gains, offsets=offsets)


def _describe_segments(encoded: BaseSorting, encoding: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of the annotation that describe the segments as they are now, after any selection or slicing."""
    extents = [find_extent(encoded, index) for index in range(encoded.get_num_segments())]
    lengths = [length_of(encoded, index) for index in range(len(extents))]
    stored_lengths = encoding["num_samples"]
    origins = [extent.encoded_index for extent in extents if extent.encoded_index is not None]
    is_traceable = len(origins) == len(extents)
    if not is_traceable and len(extents) != len(stored_lengths):
        raise ValueError(
            f"{len(stored_lengths)} segments were encoded, but this Sorting has {len(extents)}. "
            "Decode first, then select or join segments."
        )
    if not is_traceable and sum(lengths) > sum(stored_lengths):
        raise ValueError(
            "This Sorting is longer than what was encoded. Each encoding has its own scale, so decode first, then join."
        )
    if not is_traceable and lengths == stored_lengths:
        origins, is_traceable = list(range(len(extents))), True
    if origins == list(range(len(stored_lengths))) and lengths == stored_lengths:
        _warn_if_spikes_changed(encoded)

    if is_traceable and lengths == [stored_lengths[origin] for origin in origins]:
        signal_lengths = [encoding["num_steps"][origin] for origin in origins]
    else:
        signal_lengths = [math.ceil(round(length / encoding["samples_per_step"], 6)) for length in lengths]
    description = {"t_starts": [one.t_start for one in extents], "num_samples": lengths, "num_steps": signal_lengths}
    if is_traceable and (lead_in := encoded.get_property(stored.LEAD_IN)) is not None and len(lead_in):
        by_segment = lead_in.reshape(len(lead_in), len(stored_lengths), -1)
        description[stored.LEAD_IN] = by_segment[:, origins].reshape(len(lead_in), -1).tolist()
    return description


def _decode_counts(counts: np.ndarray, like: BaseSorting, encoding: dict[str, Any], response: Filter) -> BaseRecording:
    if counts.ndim not in (2, 3) or counts.shape[-1] != like.get_num_units() or 0 in counts.shape[1:]:
        raise ValueError(
            f"The counts must have shape (time, input) or (time, trial, input), with the {like.get_num_units()} "
            f"inputs of like. They have shape {counts.shape}."
        )
    if not np.isfinite(counts).all():
        raise ValueError(f"The counts are not finite at time step {np.argwhere(~np.isfinite(counts))[0, 0]}.")
    counts = counts if counts.ndim == 3 else counts[:, None]
    # Several lengths of the signal can give the same number of time steps. A length of the training set is preferred.
    longest = math.floor(len(counts) / encoding["samples_per_step"] + 1e-6)
    signal_length = dict(zip(encoding["num_samples"], encoding["num_steps"], strict=True)).get(len(counts), longest)
    traces = []
    lead_ins: Any = [None] * counts.shape[1]
    if stored.is_padded(like) and signal_length:
        num_bins = signal_length if response.stride is None else len(counts)
        first_bins, columns = range(min(num_bins, _MAX_BINS_ANALYSED)), counts.reshape(len(counts), -1)
        first_counts = bin_counts(columns, np.arange(columns.shape[1]), first_bins, response.bin_samples, 0)
        lead_ins = _predict_lead_in(first_counts, len(response.taps)).reshape(-1, *counts.shape[1:]).swapaxes(0, 1)
    for index, lead_in in enumerate(lead_ins):
        segment = ConvolvedSegment(counts, index, response._replace(lead_in=lead_in), len(counts), signal_length)
        traces.append(segment.get_traces())
    decoded = NumpyRecording(traces, response.frequency, channel_ids=like.unit_ids)
    decoded.annotate(is_filtered=encoding["is_filtered"])
    return decoded


def _predict_lead_in(counts: np.ndarray, length: int) -> np.ndarray:
    """Estimate the ``length`` bins before ``counts`` of shape (bins, columns), which the start of the signal needs.

    This is linear prediction: ``mean + C(earlier, first) @ inv(C(first, first)) @ (first - mean)``, where ``first`` are
    the first counts, and the covariances C come from the autocovariance of some of the columns.
    """
    mean, order = counts.mean(axis=0), min(3 * length, len(counts), _MAX_PREDICTION_ORDER)
    columns = spread_indices(len(mean), _MAX_COLUMNS_ANALYSED)
    spectra = np.fft.rfft(counts[:, columns] - mean[columns], 2 * (len(counts) + length), axis=0)
    covariance = np.fft.irfft(np.mean(np.abs(spectra) ** 2, axis=1))
    lags = np.abs(np.arange(-length, order)[:, None] - np.arange(order))
    # The small ridge keeps the matrix invertible for periodic or constant counts.
    among_first = covariance[lags[length:]] + (1e-3 * covariance[0] + 1e-12) * np.eye(order)
    return mean + covariance[lags[:length]] @ np.linalg.solve(among_first, counts[:order] - mean)


def _decoding_filter(encoding: dict[str, Any], gains: np.ndarray, offsets: np.ndarray) -> Filter:
    parameters, frequency, ratio = encoding["parameters"], encoding["step_frequency"], encoding["samples_per_step"]
    if encoding["method"] == "poisson":
        taps = frequency * smoothing_taps(parameters["smoothing_ms"], frequency)
        # A Poisson spike may have fallen anywhere within its sample, so it is placed in the middle.
        return Filter(taps, True, gains, offsets, frequency, encoding["dtype"], bin_samples=ratio, origin=-0.5)
    taps = np.array(parameters["kernel"], dtype=np.float64)
    if encoding.get("is_resampled"):
        # The spikes are convolved at their own sampling rate, and the result is resampled to that of the signal.
        return Filter(taps, False, gains, offsets, frequency, encoding["dtype"], bin_samples=1, stride=ratio)
    return Filter(taps, False, gains, offsets, frequency, encoding["dtype"], bin_samples=ratio)


def _inverse_of_rate_map(encoded: BaseSorting, max_rate_hz: float | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the gains and offsets that turn rates back into values. The stored ones suit the default width only."""
    if max_rate_hz is None:
        return np.ones(encoded.get_num_units()), np.zeros(encoded.get_num_units())
    bounds = encoded.get_property(stored.VALUE_RANGE)
    return None if bounds is None else ((bounds[:, 1] - bounds[:, 0]) / max_rate_hz, bounds[:, 0])


def _warn_if_spikes_changed(encoded: BaseSorting) -> None:
    """A slice that was saved and loaded differs from the whole result only in its number of spikes."""
    original_counts = encoded.get_property(stored.NUM_SPIKES)
    if original_counts is None:
        return
    if (changed := encoded.count_num_spikes_per_unit(outputs="array") != original_counts).any():
        warnings.warn(
            f"Unit {list_ids(encoded.unit_ids[changed])} no longer has the spikes that were encoded. They are decoded "
            "over the whole duration of the source, from its start time. If this is a saved slice, slice the decoded "
            "Recording instead.",
            EncodingWarning,
            stacklevel=4,
        )


def _restore_locations(decoded: BaseRecording, locations: np.ndarray | None) -> None:
    # Contacts of different probes may share a position, which one probe cannot hold.
    if locations is not None and len(locations) and len(np.unique(locations, axis=0)) == len(locations):
        groups = decoded.get_property("group")
        decoded.set_dummy_probe_from_locations(locations)
        decoded.set_property("group", groups)
