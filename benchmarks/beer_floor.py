"""Check that the floor is a lower bound, against three template-matching sorters and against theory.

Targets: no sorter is more than 0.5 points under floor_error on over 5% of the units; and for one template in Gaussian
noise the floor is within a point of the ideal filter's error. To try another recording, give the folders of a saved
Recording and of its true Sorting.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import spikeinterface.full as si
from scenes import RATE, SCENES, simulate_with_sorting
from scipy.signal import fftconvolve, find_peaks
from spikeinterface.sortingcomponents.matching import find_spikes_from_templates

import spikeinterface_adswtteo as sa


def match_true_templates(recording, truth):
    """Run circus-omp on whitened traces, with each unit's average as its template."""
    filtered = si.bandpass_filter(recording, 150, 7000, dtype="float32")
    white = si.whiten(filtered, mode="local", radius_um=100, seed=0, dtype="float32")
    averages = si.estimate_templates(white, truth.to_spike_vector(), truth.unit_ids, 30, 60, return_in_uV=False)
    ids = {"channel_ids": white.channel_ids, "unit_ids": truth.unit_ids}
    templates = si.Templates(averages, white.sampling_frequency, 30, is_in_uV=False, probe=white.get_probe(), **ids)
    sizes = np.ptp(averages, axis=1)
    sparse = templates.to_sparse((sizes > 1) | (sizes == sizes.max(axis=1, keepdims=True)))
    spikes = find_spikes_from_templates(white, sparse, method="circus-omp", job_kwargs={"chunk_duration": "0.1s"})
    times, labels = spikes["sample_index"], spikes["cluster_index"]
    return si.NumpySorting.from_samples_and_labels([times], [labels], white.sampling_frequency)


def against_sorters(recording, truth, figure):
    beer = sa.compute_beer(recording, truth)
    print(f"mean BEER {beer.summary['error'].mean():.1%}, mean floor {beer.summary['floor_error'].mean():.1%}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        saved = recording.save(folder=Path(folder, "recording"), verbose=False)
        sortings = {"circus-omp": match_true_templates(saved, truth)}
        for name in ("tridesclous2", "spykingcircus2"):
            sortings[name] = si.run_sorter(name, saved, Path(folder, name), seed=0, apply_motion_correction=False)
        comparisons = {name: sa.compare_sorter_to_beer(None, None, one, beer=beer) for name, one in sortings.items()}
        if figure:
            sa.plot_sorter_vs_beer(comparisons).savefig(figure, dpi=90)
        for name, comparison in comparisons.items():
            table = comparison.get_beer_performance()
            under = (table[["excess_error", "excess_over_floor"]] < -0.005).sum().tolist()
            print(
                f"{name:15} mean error {table['sorter_error'].mean():5.1%}; of {len(table)} units, "
                f"{under[0]} are under BEER and {under[1]} under the floor"
            )


def against_theory(seed):
    """The ideal filter knows the template, and takes its threshold from a recording of its own."""
    ms = np.arange(-30, 60) / 30
    shape = -np.exp(-0.5 * (ms / 0.13) ** 2) + 0.3 * np.exp(-0.5 * ((ms - 0.45) / 0.3) ** 2)
    shape, across, rng = shape / np.linalg.norm(shape), np.array([0.8, 0.4, 0.4, 0.2]), np.random.default_rng(seed)

    def simulate(detectability, seconds, sizes):
        traces = rng.standard_normal((int(seconds * RATE), len(sizes)), dtype="float32")
        times = 150 * np.sort(1 + rng.choice(len(traces) // 150 - 2, 10 * seconds, replace=False))
        traces[times[:, None] + np.arange(-30, 60)] += detectability * shape[:, None] * sizes
        return traces, times

    def ideal_errors(trace, times):
        peaks, found = find_peaks(fftconvolve(trace, shape[::-1], "valid"), height=2, distance=12)
        is_true = np.abs(times[np.searchsorted(times, peaks + 60).clip(1) - 1] - peaks - 30) <= 12
        is_above = found["peak_heights"] > np.arange(2.5, 5.5, 0.05)[:, None]
        hits = np.sum(is_above & is_true, axis=1)
        return (1 - hits / len(times) + (is_above.sum(axis=1) - hits) / is_above.sum(axis=1).clip(1)) / 2

    for detectability in (2, 3, 3.5, 4, 4.5, 5, 6, 8):
        other, other_times = simulate(detectability, 600, np.ones(1))
        traces, times = simulate(detectability, 300, across)
        ideal = ideal_errors(traces @ across, times)[np.argmin(ideal_errors(other[:, 0], other_times))]
        row = sa.compute_beer(si.NumpyRecording(traces, RATE), times).summary.iloc[0]
        print(f"d' = {detectability:3}: ideal {ideal:5.1%}, floor {row['floor_error']:5.1%}, BEER {row['error']:5.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", help="a saved Recording and its true Sorting")
    parser.add_argument("--scene", choices=[*SCENES, "generated"], default="probe")
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--seed", type=int, default=2205)
    parser.add_argument("--theory", action="store_true", help="compare with theory, not with the sorters")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="spikeinterface")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    if arguments.theory:
        against_theory(arguments.seed)
    elif arguments.folders:
        against_sorters(*map(si.load, arguments.folders), arguments.figure)
    else:
        against_sorters(*simulate_with_sorting(arguments.scene, 60, arguments.seed), arguments.figure)
