"""Spike-triggered averages of all units in one pass, which reads only the seconds that it needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._signal.sampling import Chunk
from .clock import from_clock, to_clock
from .traces import Reader, run_over_chunks

MOST_SPIKES_AVERAGED = 300
_ARTEFACT_LEVEL = 100.0  # noise levels


def spike_triggered_averages(
    reader: Reader, trains: Sequence[np.ndarray], reach: int, job_kwargs: dict[str, Any]
) -> np.ndarray:
    """Return averages in noise levels, shaped (units, 2 * reach + 1, channels)."""
    recording = reader.recording
    block_size = max(round(recording.sampling_frequency), 1)
    chosen = [_choose_spikes(times, block_size) for times in trains]
    segments, starts = from_clock(np.unique(_block_starts(np.concatenate(chosen), block_size)))
    chunks = [
        Chunk(segment, start, min(start + block_size, recording.get_num_samples(segment)))
        for segment, start in zip(segments.tolist(), starts.tolist(), strict=True)
    ]
    sums = np.zeros((len(trains), 2 * reach + 1, len(reader.channels)), dtype=np.float32)
    weights = np.zeros((len(trains), 1, len(reader.channels)), dtype=np.float32)

    def gather(found: dict[int, tuple[np.ndarray, np.ndarray]]) -> None:
        for unit, (total, weight) in found.items():
            sums[unit] += total
            weights[unit] += weight

    run_over_chunks(recording, _SumSnippets(reader, chosen, reach), gather, "locate units", job_kwargs, chunks)
    return np.divide(sums, weights, out=sums, where=weights > 0)


def _block_starts(times: np.ndarray, block_size: int) -> np.ndarray:
    return times - from_clock(times)[1] % block_size


def _choose_spikes(times: np.ndarray, block_size: int) -> np.ndarray:
    # All units go through the blocks in one order, so they share reads; golden-ratio steps spread it evenly.
    segments, samples = from_clock(times)
    turns = ((samples // block_size) * 0.6180339887 + segments * 0.4142135624) % 1
    return np.sort(times[np.argsort(turns, kind="stable")[:MOST_SPIKES_AVERAGED]])


@dataclass(frozen=True)
class _SumSnippets:
    reader: Reader
    trains: Sequence[np.ndarray]
    reach: int

    def __call__(self, chunk: Chunk) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        traces, _ = self.reader.read(chunk, self.reach)
        start, stop = to_clock(chunk.segment_index, np.array([chunk.start, chunk.stop]))
        found = {}
        for unit, times in enumerate(self.trains):
            rows = times[(times >= start) & (times < stop)] - start
            if len(rows):
                snippets = traces[rows[:, None] + np.arange(2 * self.reach + 1)]
                # One stimulation artefact would otherwise outweigh hundreds of spikes.
                heights = np.maximum(snippets.max(axis=1), -snippets.min(axis=1))
                weights = (_ARTEFACT_LEVEL / np.maximum(heights, _ARTEFACT_LEVEL)) ** 2
                found[unit] = np.einsum("esc,ec->sc", snippets, weights), weights.sum(axis=0)
        return found
