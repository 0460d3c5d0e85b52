"""A Sorting as a lazy Recording of firing rates."""

import warnings
from collections.abc import Sequence

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._compat import record_arguments
from .._core.checks import check_number
from .._core.units import ms_to_samples
from .._core.wording import EncodingWarning, option
from .checks import check_sorting
from .spikes.convolved import Bins, ConvolvedSegment, Filter, gaussian_taps
from .spikes.counts import find_extent, length_of, spikes_between

_BEYOND_ANY_SAMPLE = 2**62


def firing_rates(
    sorting: BaseSorting,
    *,
    bin_ms: float = 5.0,
    smoothing_ms: float = 50.0,
    duration_s: float | Sequence[float] | None = None,
) -> BaseRecording:
    """Return a Sorting's firing rates as a lazy Recording in Hz, with one channel per unit.

    Spikes are counted in bins and smoothed with a Gaussian. The counts are mirrored at the ends of each segment, so
    that the rates integrate to the number of spikes.

    Parameters
    ----------
    sorting : BaseSorting or SortingAnalyzer
        The spike trains whose rates are computed.
    bin_ms : float, default: 5.0
        The duration of one sample of the result, rounded to whole samples of the Sorting.
    smoothing_ms : float, default: 50.0
        The standard deviation of the Gaussian. 0 gives a plain histogram.
    duration_s : float, sequence of one float per segment, or None, default: None
        The duration of each segment. None uses that of the registered recording, or else the time of the last spike.

    Returns
    -------
    rates : BaseRecording
        A float32 Recording with the Sorting's unit ids, segments and start times.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> sorting = si.NumpySorting.from_unit_dict({"a": np.array([10, 20, 150])}, sampling_frequency=1000)
    >>> sa.firing_rates(sorting, bin_ms=100, smoothing_ms=0, duration_s=0.3).get_traces()[:, 0]
    array([20., 10.,  0.], dtype=float32)
    """
    sorting = check_sorting("sorting", sorting)
    if not sorting.get_num_units():
        raise ValueError("The Sorting is empty: it has no units.")
    segments = range(sorting.get_num_segments())
    extents = [find_extent(sorting, index) for index in segments]
    if duration_s is not None:
        durations_s = list(np.ravel(duration_s)) if np.ndim(duration_s) else [duration_s] * len(segments)
        if len(durations_s) != len(segments):
            raise ValueError(f"duration_s has {len(durations_s)} values, but the Sorting has {len(segments)} segments.")
        durations_ms = [1000 * check_number(option("duration_s"), duration, above=0) for duration in durations_s]
        num_samples = [max(ms_to_samples(duration, sorting.sampling_frequency), 1) for duration in durations_ms]
    elif extents[0].num_samples is None and not sorting.count_total_num_spikes():
        raise ValueError(f"The Sorting is empty: it has no spikes and no known length. Give {option('duration_s')}.")
    else:
        num_samples = [max(length_of(sorting, index), 0) for index in segments]
    units = np.arange(sorting.get_num_units())
    num_outside = sum(
        len(spikes_between(sorting, index, start, stop, units)[0])
        for index in segments
        for start, stop in ((-_BEYOND_ANY_SAMPLE, 0), (num_samples[index], _BEYOND_ANY_SAMPLE))
    )
    if num_outside:
        warnings.warn(
            f"{num_outside} spikes lie before the start or past the end of their segment, and are left out. "
            f"To include the late ones, give a longer {option('duration_s')}.",
            EncodingWarning,
            stacklevel=2,
        )
    return FiringRatesRecording(sorting, bin_ms, smoothing_ms, num_samples, [extent.t_start for extent in extents])


class FiringRatesRecording(BaseRecording):
    """What `firing_rates` returns. Provenance names this class and its arguments, so they must not change.

    ``num_samples`` and ``t_starts`` describe each segment of the Sorting, which loses them when it is saved and loaded.
    """

    def __init__(
        self, sorting: BaseSorting, bin_ms: float, smoothing_ms: float, num_samples: list[int], t_starts: list[float]
    ) -> None:
        self.bin_ms = check_number(option("bin_ms"), bin_ms, above=0)
        self.smoothing_ms = check_number(option("smoothing_ms"), smoothing_ms, at_least=0)
        self.bin_samples = max(ms_to_samples(self.bin_ms, sorting.sampling_frequency), 1)
        self.num_sorting_samples = num_samples
        frequency = sorting.sampling_frequency / self.bin_samples
        super().__init__(frequency, sorting.unit_ids, "float32")
        ones = np.ones(sorting.get_num_units())
        response = Filter(gaussian_taps(smoothing_ms, frequency), True, frequency * ones, 0 * ones)
        for index, (length, t_start) in enumerate(zip(num_samples, t_starts, strict=True)):
            bins = Bins(-(-length // self.bin_samples), length, self.bin_samples)
            self.add_recording_segment(
                ConvolvedSegment(
                    sorting, index, bins, response, "float32", sampling_frequency=frequency, t_start=t_start
                )
            )
        record_arguments(
            self,
            sorting=sorting,
            bin_ms=self.bin_ms,
            smoothing_ms=self.smoothing_ms,
            num_samples=num_samples,
            t_starts=t_starts,
        )
