"""A Sorting in the forms that simulators and spiking-network libraries take."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import BaseSorting

from .._core.checks import check_integer, check_number
from .checks import check_sorting
from .spikes.counts import count_spikes, find_extent, length_of

if TYPE_CHECKING:
    from neo import SpikeTrain

MAX_COUNT_CELLS = 2**30  # 4 GiB of float32
_CELLS_PER_TILE = 2**20
_EVEN_FROM_SAMPLES = 20  # in a bin. One more is then under 5%


def to_spike_counts(
    sorting: BaseSorting,
    *,
    segment_index: int | None = None,
    time_range: tuple[float, float] | None = None,
    bin_ms: float | None = None,
) -> np.ndarray:
    """Count a Sorting's spikes as a (time, unit) array, the layout that snnTorch and Norse take.

    Parameters
    ----------
    sorting : BaseSorting
    segment_index : int, optional
        Needed if there are several segments.
    time_range : (float, float), optional
        Start and stop in seconds, on the clock that includes the segment's start time. Both are rounded to samples,
        and the stop is excluded. Ranges of one duration have the same length if that is a whole number of samples.
        By default the whole segment.
    bin_ms : float, optional
        The duration of a row, by default one sample of the Sorting. The last row may be shorter.

    Returns
    -------
    counts : float32 array of shape (bins, units)
        Columns follow ``sorting.unit_ids``. Two spikes in one bin count as 2.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> sorting = si.NumpySorting.from_unit_dict({"a": np.array([0, 1, 5]), "b": np.array([3])}, 1000.0)
    >>> sa.to_spike_counts(sorting, time_range=(0, 0.006), bin_ms=2).astype(int).tolist()
    [[2, 0], [0, 1], [1, 0]]
    """
    sorting = check_sorting("sorting", sorting)
    segment_index = check_segment_index(sorting, segment_index)
    start, stop = sample_range(sorting, segment_index, time_range)
    bin_samples = 1.0
    if bin_ms is not None:
        bin_samples = round(check_number("bin_ms", bin_ms, above=0) * sorting.sampling_frequency / 1000, 12)
        if bin_samples < 1 - 1e-6:
            raise ValueError(f"bin_ms must be at least one sample, {1000 / sorting.sampling_frequency:g} ms.")
        _warn_if_uneven(bin_samples, sorting.sampling_frequency)
    num_bins, units = math.ceil(round((stop - start) / bin_samples, 6)), np.arange(sorting.get_num_units())
    if num_bins * len(units) > MAX_COUNT_CELLS:
        raise ValueError(
            f"{num_bins:,} bins of {len(units)} units would take {num_bins * len(units) / 2**28:.1f} GiB, more than "
            f"the limit of {MAX_COUNT_CELLS / 2**28:g} GiB. Ask for a shorter time_range or a longer bin_ms."
        )
    counts = np.empty((num_bins, len(units)), dtype=np.float32)
    tile_size = int(_CELLS_PER_TILE / max(len(units), 1) / bin_samples) + 1
    for first in range(0, num_bins, tile_size):
        bins = range(first, min(first + tile_size, num_bins))
        counts[first : bins.stop] = count_spikes(
            sorting, segment_index, units, bins, bin_samples, stop=stop, origin=start
        )
    return counts


def _warn_if_uneven(bin_samples: float, frequency: float) -> None:
    if bin_samples < _EVEN_FROM_SAMPLES and abs(bin_samples - round(bin_samples)) > 1e-3:
        fewer = math.floor(bin_samples)
        warnings.warn(
            f"On the spikes' clock of {frequency:g} Hz these bins hold {fewer} or {fewer + 1} samples, which puts a "
            f"false rhythm into the counts. Use bin_ms={1000 * fewer / frequency:.10g} or "
            f"{1000 * (fewer + 1) / frequency:.10g}, or encode with a sampling_frequency that fits your bins.",
            stacklevel=3,
        )


def to_neo_spike_trains(
    sorting: BaseSorting, *, segment_index: int | None = None, time_range: tuple[float, float] | None = None
) -> list["SpikeTrain"]:
    """Return one `neo.SpikeTrain` in seconds for each unit of a Sorting, as Elephant and PyNN use them.

    Parameters
    ----------
    sorting : BaseSorting
    segment_index : int, optional
        Needed if there are several segments.
    time_range : (float, float), optional
        As in `to_spike_counts`. It becomes the trains' ``t_start`` and ``t_stop``.

    Returns
    -------
    trains : list of neo.SpikeTrain
        In the order of ``sorting.unit_ids``, each with its id as ``name`` and as the annotation ``unit_id``.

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


def check_segment_index(sorting: BaseSorting, segment_index: Any) -> int:
    """Return the index of a segment, which may be left out where there is only one."""
    num_segments = sorting.get_num_segments()
    if segment_index is None and num_segments > 1:
        raise ValueError(f"The Sorting has {num_segments} segments. Choose one with segment_index.")
    index = 0 if segment_index is None else segment_index
    return check_integer("segment_index", index, at_least=0, at_most=num_segments - 1)


def sample_range(sorting: BaseSorting, segment_index: int, time_range: Any) -> tuple[int, int]:
    """Turn a range in seconds into samples, and refuse one that leaves the segment."""
    if time_range is None:
        return 0, length_of(sorting, segment_index)
    if np.shape(time_range) != (2,):
        raise ValueError(f"time_range must be (start, stop) in seconds, got {time_range!r}.")
    t_start, length = find_extent(sorting, segment_index)
    frequency = sorting.sampling_frequency
    # Halves all go up, also through rounding errors, so that ranges of one duration have one length.
    start, stop = (math.floor((check_number("time_range", one) - t_start) * frequency + 0.5001) for one in time_range)
    if start >= stop:
        raise ValueError(f"time_range must stop at least one sample after it starts, got {time_range!r}.")
    if start < 0 or (length is not None and stop > length):
        end = "" if length is None else f" and ends at {round(t_start + length / frequency, 6)} s"
        raise ValueError(f"time_range {time_range!r} leaves the segment, which starts at {round(t_start, 6)} s{end}.")
    return start, stop
