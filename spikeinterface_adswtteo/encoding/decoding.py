"""Encoded spikes back to a lazy Recording."""

import math
import warnings
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment, BaseSorting

from .._compat import record_arguments
from .._core.checks import check_number
from .._core.units import list_ids
from . import stored
from .checks import check_sorting
from .resampling import ResampledSegment
from .spikes.convolved import Bins, ConvolvedSegment, Filter, gaussian_taps
from .spikes.counts import find_extent, length_of


def decode(encoded: BaseSorting, *, smoothing_ms: float | None = None) -> BaseRecording:
    """Turn the result of `bsa_encode` or `poisson_encode` back into a lazy Recording, in the source's units.

    Parameters
    ----------
    encoded : BaseSorting
        An encoder's result, also after saving and loading, selecting units or slicing in time.
    smoothing_ms : float, optional
        For Poisson spikes, the standard deviation of the Gaussian that estimates their rate. The default is the one
        that the encoder expected to give the least error, and where the spikes are too few to carry a channel, it
        also draws that channel towards its mean. A width that is given does not. 0 gives the count in each sample.

    Returns
    -------
    decoded : BaseRecording
        One channel per unit. For a Recording it has that recording's clock, gains and offsets, whatever the clock of
        the spikes. For a Sorting it is in Hz, on the clock of `firing_rates`.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> wave = 80 * np.sin(np.arange(2000) / 30)[:, None]
    >>> decoded = sa.decode(sa.bsa_encode(si.NumpyRecording(wave, 1000.0)))
    >>> bool(np.abs(decoded.get_traces() - wave)[100:-100].max() < 8)
    True
    """
    encoded = check_sorting("encoded", encoded)
    encoding = stored.find_encoding(encoded)
    gains, offsets = encoded.get_property(stored.GAIN), encoded.get_property(stored.OFFSET)
    if encoding is None or gains is None or offsets is None:
        raise ValueError(
            "This Sorting does not come from bsa_encode or poisson_encode, or has lost its annotations or properties. "
            "For the rates of any Sorting, use firing_rates."
        )
    if (unknown := ~np.isfinite(gains + offsets)).any():
        raise ValueError(f"Unit {list_ids(encoded.unit_ids[unknown])} was not made by the encoder. Remove it first.")
    if encoded.get_num_segments() != len(encoding["num_samples"]):
        raise ValueError(
            f"{len(encoding['num_samples'])} segments were encoded, but this Sorting has {encoded.get_num_segments()}. "
            "Decode first, then select or join segments."
        )
    if smoothing_ms is not None:
        if encoding["method"] != "poisson":
            raise ValueError("smoothing_ms applies to Poisson spikes. BSA is decoded with its own kernel.")
        encoding["parameters"]["smoothing_ms"] = check_number("smoothing_ms", smoothing_ms, at_least=0)
        gains, offsets = _unfitted_scale(encoded, encoding["parameters"]["max_rate_hz"]) or (gains, offsets)

    segments = range(encoded.get_num_segments())
    encoding["t_starts"] = [find_extent(encoded, index).t_start for index in segments]
    num_samples = [length_of(encoded, index) for index in segments]
    if sum(num_samples) > sum(encoding["num_samples"]):
        raise ValueError(
            "This Sorting is longer than what was encoded. Each encoding has its own scale, so decode first, then join."
        )
    if num_samples == encoding["num_samples"]:
        _warn_if_changed(encoded)
        if (lead_in := encoded.get_property(stored.LEAD_IN)) is not None:
            encoding[stored.LEAD_IN] = lead_in.tolist()
    else:
        encoding["num_samples"] = num_samples
        encoding["num_steps"] = [math.ceil(round(length / encoding["samples_per_step"], 6)) for length in num_samples]

    decoded = DecodedRecording(encoded, encoding, gains.tolist(), offsets.tolist())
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
        frequency, dtype = stored.check_version(encoding)["step_frequency"], encoding["dtype"]
        super().__init__(frequency, sorting.unit_ids, dtype)
        self.encoding = encoding
        self.annotate(is_filtered=encoding["is_filtered"])
        make_segment = _poisson_segment if encoding["method"] == "poisson" else _bsa_segment
        for index, t_start in enumerate(encoding["t_starts"]):
            timing = {"sampling_frequency": frequency, "t_start": t_start}
            self.add_recording_segment(
                make_segment(sorting, index, encoding, np.array(gains), np.array(offsets), timing)
            )
        record_arguments(self, sorting=sorting, encoding=encoding, gains=gains, offsets=offsets)


def _poisson_segment(
    sorting: BaseSorting,
    index: int,
    encoding: dict[str, Any],
    gains: np.ndarray,
    offsets: np.ndarray,
    timing: dict[str, float],
) -> BaseRecordingSegment:
    frequency = encoding["step_frequency"]
    response = Filter(
        frequency * gaussian_taps(encoding["parameters"]["smoothing_ms"], frequency), True, gains, offsets
    )
    # A Poisson spike fell anywhere in its sample, so it is placed in the middle.
    bins = Bins(encoding["num_steps"][index], encoding["num_samples"][index], encoding["samples_per_step"], origin=-0.5)
    return ConvolvedSegment(sorting, index, bins, response, encoding["dtype"], **timing)


def _bsa_segment(
    sorting: BaseSorting,
    index: int,
    encoding: dict[str, Any],
    gains: np.ndarray,
    offsets: np.ndarray,
    timing: dict[str, float],
) -> BaseRecordingSegment:
    taps, dtype = np.array(encoding["parameters"]["kernel"], dtype=np.float64), encoding["dtype"]
    num_steps, num_samples = encoding["num_steps"][index], encoding["num_samples"][index]
    if not encoding.get("is_resampled"):
        bins = Bins(num_steps, num_samples, encoding["samples_per_step"])
        return ConvolvedSegment(sorting, index, bins, Filter(taps, False, gains, offsets), dtype, **timing)
    lead_in = None
    if encoding.get(stored.LEAD_IN):
        bits = np.array(encoding[stored.LEAD_IN], dtype=np.uint8).reshape(len(gains), len(encoding["t_starts"]), -1)
        lead_in = np.unpackbits(bits[:, index], axis=1, bitorder="little").T
    response = Filter(taps, False, np.ones_like(gains), np.zeros_like(gains), lead_in)
    convolved = ConvolvedSegment(
        sorting,
        index,
        Bins(num_samples, num_samples, 1),
        response,
        "float64",
        sampling_frequency=sorting.sampling_frequency,
    )
    return ResampledSegment(convolved, num_steps, encoding["samples_per_step"], gains, offsets, dtype, **timing)


def _unfitted_scale(encoded: BaseSorting, max_rate_hz: float | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The gains and offsets that undo the mapping to rates. The stored ones may be fitted to the default smoothing."""
    if max_rate_hz is None:
        return np.ones(encoded.get_num_units()), np.zeros(encoded.get_num_units())
    bounds = encoded.get_property(stored.VALUE_RANGE)
    return None if bounds is None else ((bounds[:, 1] - bounds[:, 0]) / max_rate_hz, bounds[:, 0])


def _warn_if_changed(encoded: BaseSorting) -> None:
    """A slice that was saved and loaded looks like the whole, but for its number of spikes."""
    original_counts = encoded.get_property(stored.NUM_SPIKES)
    if original_counts is None:
        return
    if (changed := encoded.count_num_spikes_per_unit(outputs="array") != original_counts).any():
        warnings.warn(
            f"Unit {list_ids(encoded.unit_ids[changed])} no longer has the spikes that were encoded. They are decoded "
            "over the source's whole duration, from its start time.",
            stacklevel=3,
        )


def _restore_locations(decoded: BaseRecording, locations: np.ndarray | None) -> None:
    # Contacts of different probes may share a position, which one probe cannot hold.
    if locations is not None and len(locations) and len(np.unique(locations, axis=0)) == len(locations):
        groups = decoded.get_property("group")
        decoded.set_dummy_probe_from_locations(locations)
        decoded.set_property("group", groups)
