"""A Sorting in the forms that simulators and spiking-network libraries take."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import BaseSorting

from .._core.checks import check_flag, check_integer, check_number
from .._core.outputs import write_csv
from .._core.wording import EncodingWarning, option
from . import stored
from .checks import check_sorting
from .counts import count_spikes, find_extent, length_of
from .rates import lookahead_ms

if TYPE_CHECKING:
    from neo import SpikeTrain

MAX_COUNT_CELLS = 2**30  # 4 GiB of float32.
_CELLS_PER_TILE = 2**20
_MIN_UNEVEN_BIN_SAMPLES = 20  # In a longer bin, one sample more or less changes the count by under 5%.


def to_spike_counts(
    sorting: BaseSorting,
    *,
    segment_index: int | Sequence[int] | None = None,
    time_range: tuple[float, float] | None = None,
    bin_ms: float | None = None,
    causal: bool = False,
) -> np.ndarray:
    """Count a Sorting's spikes in time bins, as the array that snnTorch and Norse take.

    Parameters
    ----------
    sorting : BaseSorting
        Any Sorting. Its segments are the trials.
    segment_index : int, sequence of int, or None, default: None
        One index gives an array of shape (time, input). A sequence gives a batch of those trials, in that order. None
        gives a batch of all trials if the Sorting has several segments or was encoded from an array of trials, and
        otherwise its only segment.
    time_range : (float, float) or None, default: None
        The start and stop in seconds, in the time of each segment, which includes its start time. Both are rounded to
        samples, and the stop is excluded. Ranges of equal duration give equal lengths if that duration is a whole
        number of samples. None takes the whole segment.
    bin_ms : float or None, default: None
        The duration of one time step. The last step may be shorter. None uses one sample of the Sorting. A step
        of under 20 samples must hold a whole number of them.
    causal : bool, default: False
        Whether to delay an encoder's spikes by the time that they look ahead, rounded up to samples. A count then
        depends on no later part of the source. The shape stays the same, so the last spikes are left out.

    Returns
    -------
    counts : float32 array of shape (time, trial, input) or (time, input)
        The inputs are the units, in the order of ``sorting.unit_ids``. Two spikes in one bin count as 2. Trials that
        are shorter than the longest one are filled up with zeros, with a warning.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> sorting = si.NumpySorting.from_unit_dict({"a": np.array([0, 1, 5]), "b": np.array([3])}, 1000.0)
    >>> sa.to_spike_counts(sorting, time_range=(0, 0.006), bin_ms=2).astype(int).tolist()
    [[2, 0], [0, 1], [1, 0]]

    Five trials of 100 samples and 3 channels, and then a minibatch of two of them:

    >>> trials = np.random.default_rng(0).random((5, 1, 3)).repeat(100, axis=1)
    >>> encoded = sa.poisson_encode(trials, source_frequency=1000, seed=0)
    >>> sa.to_spike_counts(encoded).shape, sa.to_spike_counts(encoded, segment_index=[4, 0], bin_ms=10).shape
    ((100, 5, 3), (10, 2, 3))
    """
    sorting = check_sorting("sorting", sorting)
    if segment_index is None and (
        sorting.get_num_segments() > 1 or (stored.find_encoding(sorting) or {}).get("is_trials")
    ):
        segment_index = range(sorting.get_num_segments())
    is_batch = np.ndim(segment_index) > 0  # type: ignore[arg-type]
    requested: Any = np.asarray(segment_index).tolist() if is_batch else [segment_index]
    indices = [check_segment_index(sorting, index) for index in requested]
    if not indices:
        raise ValueError("segment_index is empty. Give at least one index, or leave it out to take all segments.")
    ranges = [sample_range(sorting, index, time_range) for index in indices]
    bin_samples = _check_bin_samples(bin_ms, sorting)
    delay = _delay_samples(sorting) if check_flag("causal", causal) else 0
    lengths = [math.ceil(round((stop - start) / bin_samples, 6)) for start, stop in ranges]
    units = np.arange(sorting.get_num_units())
    shape = (max(lengths), len(indices), len(units))
    if math.prod(shape) > MAX_COUNT_CELLS:
        raise ValueError(
            f"Counts of shape {shape if is_batch else shape[::2]} would take {math.prod(shape) / 2**28:.1f} GiB, more "
            f"than the limit of {MAX_COUNT_CELLS / 2**28:g} GiB. Ask for a longer {option('bin_ms')}, a shorter "
            f"time range{', or fewer trials at a time' if is_batch else ''}."
        )
    if min(lengths) < max(lengths):
        warnings.warn(
            f"The trials have {min(lengths)} to {max(lengths)} time steps, so the shorter ones are filled up with "
            "zeros at the end. Cut the trials to equal lengths if the network should not see that.",
            EncodingWarning,
            stacklevel=2,
        )
    counts = np.zeros(shape, dtype=np.float32)
    tile_size = int(_CELLS_PER_TILE / max(len(units), 1) / bin_samples) + 1
    for trial, (index, (start, stop), length) in enumerate(zip(indices, ranges, lengths, strict=True)):
        for first in range(0, length, tile_size):
            bins = range(first, min(first + tile_size, length))
            counts[first : bins.stop, trial] = count_spikes(
                sorting, index, units, bins, bin_samples, stop=stop - delay, origin=start - delay
            )
    return counts if is_batch else counts.reshape(shape[::2])


def _check_bin_samples(bin_ms: float | None, sorting: BaseSorting) -> float:
    """Return the samples in a bin. Bins of uneven size are refused, since they would add a rhythm to the counts."""
    if bin_ms is None:
        return 1.0
    name, frequency, encoding = option("bin_ms"), sorting.sampling_frequency, stored.find_encoding(sorting)
    bin_samples = round(check_number(name, bin_ms, above=0) * frequency / 1000, 12)
    if bin_samples < 1 - 1e-6:
        raise ValueError(f"{name} must be at least one sample, {1000 / frequency:g} ms.")
    if encoding and encoding["method"] == "bsa" and not encoding.get("is_resampled"):
        frequency = encoding["step_frequency"]  # For a Sorting, BSA can spike only once in each bin of the rates.
    size = bin_ms * frequency / 1000
    if 1 < size < _MIN_UNEVEN_BIN_SAMPLES and not math.isclose(size, round(size), rel_tol=1e-3):
        fewer = math.floor(size)
        raise ValueError(
            f"The spikes are sampled at {frequency:g} Hz, so bins of {bin_ms:g} ms would hold {fewer} or {fewer + 1} "
            f"samples, which adds a false rhythm to the counts. Set {name} to {1000 * fewer / frequency:.10g} or "
            f"{1000 * (fewer + 1) / frequency:.10g}, or encode with a {option('sampling_frequency')} that fits."
        )
    return bin_samples


def _delay_samples(sorting: BaseSorting) -> int:
    encoding = stored.find_encoding(sorting)
    if encoding is None:
        raise ValueError("causal=True needs an encoder's result, since no other Sorting knows how far it looks ahead.")
    return math.ceil(round(lookahead_ms(encoding) * sorting.sampling_frequency / 1000, 4))


def to_neo_spike_trains(
    sorting: BaseSorting, *, segment_index: int | None = None, time_range: tuple[float, float] | None = None
) -> list["SpikeTrain"]:
    """Return one `neo.SpikeTrain` in seconds for each unit of a Sorting, as Elephant and PyNN use them.

    Parameters
    ----------
    sorting : BaseSorting
        Any Sorting.
    segment_index : int or None, default: None
        The segment to export. It is required if there are several.
    time_range : (float, float) or None, default: None
        The start and stop in seconds, including the segment's start time. They are rounded to samples, and become the
        ``t_start`` and ``t_stop`` of the trains. None takes the whole segment.

    Returns
    -------
    trains : list of neo.SpikeTrain
        The trains follow ``sorting.unit_ids``. Each has its id as ``name`` and as the annotation ``unit_id``.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> sorting = si.NumpySorting.from_unit_dict({"a": np.array([250, 500])}, 1000.0)
    >>> sa.to_neo_spike_trains(sorting)[0].rescale("ms").magnitude
    array([250., 500.])
    """
    import neo
    import quantities

    sorting = check_sorting("sorting", sorting)
    segment_index = check_segment_index(sorting, segment_index)
    start, stop = sample_range(sorting, segment_index, time_range)
    t_start, frequency = find_extent(sorting, segment_index).t_start, sorting.sampling_frequency
    return [
        neo.SpikeTrain(
            t_start + sorting.get_unit_spike_train(unit_id, segment_index, start, stop) / frequency,
            units="s",
            t_start=t_start + start / frequency,
            t_stop=t_start + stop / frequency,
            sampling_rate=frequency * quantities.Hz,
            name=str(unit_id),
            unit_id=unit_id,
        )
        for unit_id in sorting.unit_ids.tolist()
    ]


def save_with_tables(encoded: BaseSorting, folder: Path, *, with_spike_table: bool) -> dict[str, np.ndarray]:
    """Write the Sorting, ``units.csv`` and perhaps ``spikes.csv`` into ``folder``, and return the table of units."""
    encoding, properties = encoded.get_annotation(stored.ANNOTATION), encoded.get_property_keys()
    for key in properties:
        if encoded.get_property(key).dtype.kind == "O":  # Phy's tables hold text as objects, which would be pickled.
            encoded.set_property(key, encoded.get_property(key).astype(str))
    encoded.save(folder=folder / "sorting")
    # The provenance of a Sorting in memory is a pickled second copy of its spikes.
    (folder / "sorting" / "provenance.pkl").unlink(missing_ok=True)

    units = {"unit_id": encoded.unit_ids, "num_spikes": encoded.get_property(stored.NUM_SPIKES)}
    units["rate_hz"] = units["num_spikes"] * encoded.sampling_frequency / sum(encoding["num_samples"])
    if stored.VALUE_RANGE in properties:
        units["value_low"], units["value_high"] = encoded.get_property(stored.VALUE_RANGE).T
    for key in (stored.SNR, stored.GAIN, stored.OFFSET, stored.NAME):
        if key in properties:
            units[key] = encoded.get_property(key)
    write_csv(folder / "units.csv", units)
    if with_spike_table:
        spikes = encoded.to_spike_vector()
        times_s = spikes["sample_index"] / encoded.sampling_frequency
        table = {
            "unit_id": encoded.unit_ids.astype(object)[spikes["unit_index"]],
            "segment_index": spikes["segment_index"],
            "sample_index": spikes["sample_index"],
            "time_s": times_s.round(7),
            "clock_time_s": (times_s + np.array(encoding["t_starts"])[spikes["segment_index"]]).round(7),
        }
        write_csv(folder / "spikes.csv", table)
    return units


def check_segment_index(sorting: BaseSorting, segment_index: Any) -> int:
    """Return the index of a segment, which may be left out where there is only one."""
    num_segments = sorting.get_num_segments()
    if segment_index is None and num_segments > 1:
        raise ValueError(f"The Sorting has {num_segments} segments. Choose one with segment_index.")
    index = 0 if segment_index is None else segment_index
    return check_integer("segment_index", index, at_least=0, at_most=num_segments - 1)


def sample_range(sorting: BaseSorting, segment_index: int, time_range: Any) -> tuple[int, int]:
    """Turn a range in seconds into samples, and refuse one that extends beyond the segment."""
    if time_range is None:
        return 0, length_of(sorting, segment_index)
    if np.shape(time_range) != (2,):
        raise ValueError(f"time_range must be (start, stop) in seconds, got {time_range!r}.")
    t_start, length, _ = find_extent(sorting, segment_index)
    frequency = sorting.sampling_frequency
    # Half samples always round up, despite floating-point error, so that equal durations give equal lengths.
    start, stop = (math.floor((check_number("time_range", one) - t_start) * frequency + 0.5001) for one in time_range)
    if start >= stop:
        raise ValueError(f"time_range must stop at least one sample after it starts, got {time_range!r}.")
    if start < 0 or (length is not None and stop > length):
        end = "" if length is None else f" and ends at {round(t_start + length / frequency, 6)} s"
        raise ValueError(
            f"time_range {time_range!r} lies outside segment {segment_index}, "
            f"which starts at {round(t_start, 6)} s{end}."
        )
    return start, stop
