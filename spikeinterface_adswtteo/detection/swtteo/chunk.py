"""Adaptive-SWTTEO on one chunk of traces. The array function and the pipeline node both use this module."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import check_number
from ..._core.compiling import as_kernel_input
from ..._signal.exclusion import keep_largest
from ..._signal.neighbours import Neighbours, no_neighbours
from ..._signal.noise import Baseline
from ..peaks import ChunkPeaks, check_signs
from .candidates import make_blocks
from .excursions import find_spikes
from .parameters import (
    DEFAULT_THRESHOLD,
    EnergyFilters,
    PickingRules,
    Window,
    make_energy_filters,
    make_picking_rules,
)
from .picking import measure_spikes
from .samples import KERNEL_INTEGER_TYPES, make_bounds

FEATURE_FIELDS = [("peak_to_peak", "float64"), ("width", "int64"), ("energy", "float64")]


@dataclass(frozen=True)
class Settings:
    """The validated parameters of the detector, with durations in samples."""

    filters: EnergyFilters
    rules: PickingRules
    signs: tuple[int, ...]
    detect_threshold: float

    @property
    def margin(self) -> int:
        """The largest distance in samples at which a sample can still affect a peak."""
        rules = self.rules
        energy_reach = rules.block_size + max(self.filters.reach_before, self.filters.reach_after)
        candidate_reach = rules.refine + rules.overshoot + rules.sweep + 1
        return 3 * rules.sweep + max(rules.max_width + 1, candidate_reach + max(energy_reach, candidate_reach))


def make_settings(
    sampling_frequency: float,
    *,
    wavelet: str = "sym5",
    wavelet_level: int = 2,
    teo_lag: int = 3,
    smooth_ms: float = 1.0,
    smooth_window: Window = "hamming",
    smooth_periodic: bool = False,
    quantile_window_ms: float = 3.0,
    quantile: float = 0.99,
    detect_threshold: float = DEFAULT_THRESHOLD,
    peak_sign: str = "neg",
    exclude_sweep_ms: float = 0.5,
    max_width_ms: float = 2.3,
    overshoot_ms: float = 0.7,
) -> Settings:
    """Validate the parameters, which `adswtteo` documents."""
    filters = make_energy_filters(
        sampling_frequency,
        wavelet=wavelet,
        wavelet_level=wavelet_level,
        teo_lag=teo_lag,
        smooth_ms=smooth_ms,
        smooth_window=smooth_window,
        smooth_periodic=smooth_periodic,
    )
    rules = make_picking_rules(
        sampling_frequency,
        quantile_window_ms=quantile_window_ms,
        quantile=quantile,
        exclude_sweep_ms=exclude_sweep_ms,
        max_width_ms=max_width_ms,
        overshoot_ms=overshoot_ms,
    )
    return Settings(filters, rules, check_signs(peak_sign), check_number("detect_threshold", detect_threshold, above=0))


def detect_in_chunk(
    traces: np.ndarray,
    settings: Settings,
    baseline: Baseline,
    *,
    first_sample: int = 0,
    rows: range | None = None,
    neighbours: Neighbours | None = None,
    with_features: bool = False,
) -> ChunkPeaks:
    """Detect the peaks in ``rows`` of (samples, channels) traces that start at ``first_sample`` of their segment.

    On each side of ``rows``, the traces must continue for ``settings.margin`` samples or to the end of the segment.
    """
    traces = as_kernel_input(traces, KERNEL_INTEGER_TYPES)
    num_rows, num_channels = traces.shape
    rows = range(num_rows) if rows is None else rows
    sweep = settings.rules.sweep
    limits = baseline.thresholds(settings.detect_threshold)
    thresholds = np.array([limits if sign in settings.signs else np.full(num_channels, np.inf) for sign in (-1, 1)])
    bounds = make_bounds(traces.dtype, baseline.offsets, limits, settings.signs)
    blocks = make_blocks(traces, baseline.offsets, settings.filters, settings.rules, first_sample)

    # Peaks suppress each other in three rounds: within one sign, between the signs, and between channels. Each round
    # reaches one sweep further.
    scanned = range(max(rows.start - 3 * sweep, 0), min(rows.stop + 3 * sweep, num_rows))
    same_channel = no_neighbours(num_channels)
    found, is_not_finite = find_spikes(
        blocks, thresholds, baseline.noise_levels, bounds, neighbours or same_channel, scanned
    )
    found = found.take(np.argsort(found["row"] * num_channels + found["channel"]))

    if len(settings.signs) == 2:
        found = found.compress(
            keep_largest(found["row"], found["channel"], np.abs(found["amplitude"]), same_channel, sweep)
        )
    if neighbours is not None:
        sizes = np.abs(found["amplitude"]) / baseline.noise_levels[found["channel"]]
        found = found.compress(keep_largest(found["row"], found["channel"], sizes, neighbours, sweep))
    found = found[slice(*np.searchsorted(found["row"], [rows.start, rows.stop]))]

    columns: dict[str, Any] = {
        "sample_index": found["row"],
        "channel_index": found["channel"],
        "amplitude": found["amplitude"],
    }
    if with_features:
        columns |= {"peak_to_peak": np.empty(len(found)), "width": found["width"], "energy": np.empty(len(found))}
        measure_spikes(blocks, found, columns["peak_to_peak"], columns["energy"])
    return ChunkPeaks(columns, is_not_finite)
