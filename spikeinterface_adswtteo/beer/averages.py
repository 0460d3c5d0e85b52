"""Spike-triggered averages of many units in one pass, which reads only the seconds that it needs."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.compiling import summing_kernel
from .._signal.sampling import GOLDEN_STEP, Chunk
from .packed_times import pack_times, unpack_times
from .traces import choose_block_size, run_over_items

SPIKES_AVERAGED, SPIKES_AVERAGED_IF_SMALL = 300, 2000  # at most
_ARTEFACT_LEVEL = 100.0  # noise levels
_MOST_VALUES = 1 << 25  # in the averages of the units that share a pass: 240 units on 384 channels
_MOST_JOBS = 8  # each returns sums for all units, which on a wide probe outweigh a block of traces


def spike_triggered_averages(
    reader: Any, trains: Sequence[np.ndarray], most_spikes: int, reach: int, job_kwargs: dict[str, Any]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each unit's mean and typical waveform, in noise levels, both shaped (channels, 2 * reach + 1).

    The typical one is a mean of bounded values, mapped back. It equals the mean for what all spikes show, and stays
    small for what only some show, however large that is.
    """
    batch_size = max(_MOST_VALUES // (len(reader.channels) * (2 * reach + 1)), 1)
    for first in range(0, len(trains), batch_size):
        chosen = [choose_spikes(reader.recording, times, most_spikes) for times in trains[first : first + batch_size]]
        job = partial(_sum_snippets, reader, chosen, reach)
        totals = add_up_over_blocks(reader.recording, job, chosen, "locate units", job_kwargs)
        for times, sums, bounded, weights in zip(chosen, *totals, strict=True):
            yield sums / np.maximum(weights, 1e-30)[:, None], bounded / np.maximum(len(times) - np.abs(bounded), 1e-3)


def choose_spikes(recording: BaseRecording, times: np.ndarray, count: int) -> np.ndarray:
    # All units go through the seconds in one order, so they share reads; golden-ratio steps spread it evenly.
    segments, samples = unpack_times(times)
    turns = ((samples // _block_size(recording)) * GOLDEN_STEP + segments * 0.4142135624) % 1
    return np.sort(times[np.argsort(turns, kind="stable")[:count]])


def add_up_over_blocks(
    recording: BaseRecording,
    job: Callable[[list[Chunk]], list[np.ndarray]],
    trains: Sequence[np.ndarray],
    job_name: str,
    job_kwargs: dict[str, Any],
) -> list[np.ndarray]:
    """Give ``job`` lists of the blocks that hold these spikes, and add up the arrays that it returns."""
    size, times = _block_size(recording), np.concatenate(trains)
    segments, starts = unpack_times(np.unique(times - unpack_times(times)[1] % size))
    blocks = [
        Chunk(segment, start, min(start + size, recording.get_num_samples(segment)))
        for segment, start in zip(segments.tolist(), starts.tolist(), strict=True)
    ]
    totals = job([])

    def gather(arrays: list[np.ndarray]) -> None:
        for total, array in zip(totals, arrays, strict=True):
            total += array

    shares = [blocks[first::_MOST_JOBS] for first in range(min(_MOST_JOBS, len(blocks)))]
    run_over_items(recording, job, shares, gather, job_name, job_kwargs)
    return totals


def _block_size(recording: BaseRecording) -> int:
    return min(max(round(recording.sampling_frequency), 1), choose_block_size(recording))


def _sum_snippets(reader: Any, trains: Sequence[np.ndarray], reach: int, blocks: list[Chunk]) -> list[np.ndarray]:
    shape = len(trains), len(reader.channels), 2 * reach + 1
    sums, bounded, weights = (np.zeros(size, dtype=np.float32) for size in (shape, shape, shape[:2]))
    for block in blocks:
        traces, _ = reader.read(block, reach)
        borders = pack_times(block.segment_index, np.array([block.start, block.stop]))
        for unit, times in enumerate(trains):
            starts = times[slice(*times.searchsorted(borders))] - borders[0]
            _add_snippets(traces, starts, sums[unit], bounded[unit], weights[unit])
    return [sums, bounded, weights]


@summing_kernel
def _add_snippets(
    traces: np.ndarray, starts: np.ndarray, sums: np.ndarray, bounded: np.ndarray, weights: np.ndarray
) -> None:
    limit, one = np.float32(_ARTEFACT_LEVEL), np.float32(1)
    for channel in range(len(traces)):
        total, bounded_total = sums[channel], bounded[channel]
        for start in starts:
            trace, is_huge = traces[channel, start : start + len(total)], False
            for sample in range(len(trace)):
                bounded_total[sample] += trace[sample] / (abs(trace[sample]) + one)
                is_huge |= abs(trace[sample]) > limit
            # One stimulation artefact would otherwise outweigh hundreds of spikes.
            height = limit
            for sample in range(len(trace) if is_huge else 0):
                height = max(height, abs(trace[sample]))
            weight = (limit / height) * (limit / height)
            weights[channel] += weight
            for sample in range(len(trace)):
                total[sample] += weight * trace[sample]
