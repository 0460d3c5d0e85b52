"""Accuracy of both detectors and of SpikeInterface's, on simulated recordings with known spikes.

    python benchmarks/detection_accuracy.py [FIGURE.png]

Accuracy is hits / (hits + misses + false peaks). A hit lies within 0.5 ms and 75 um of a true spike, one to one.
"""

import sys
import warnings
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import spikeinterface as si
from scipy.ndimage import gaussian_filter1d
from spikeinterface.sortingcomponents.peak_detection import detect_peaks
from spikeinterface.sortingcomponents.tools import get_prototype_and_waveforms_from_recording

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.detection.accuracy import count_hits

RATE = 30_000.0
SEEDS = (0, 1, 2)
THRESHOLDS = (3.5, 4.0, 4.5, 5.0, 6.0)
METHODS = ("locally_exclusive", "matched_filtering", "adswtteo", "adswtteo_matched")
SHARED = {"radius_um": 50, "exclude_sweep_ms": 0.5}


class Scene(NamedTuple):
    rows: int
    columns: int
    duration_s: int
    num_units: int
    depths: tuple[float, float]  # of the smallest and largest unit, in noise levels
    shared_noise: float = 0.0  # the size of a slow noise that neighbours share, beside their own
    has_bursts: bool = False
    distant_rate_hz: float = 0.0  # of spikes too small to count, which give the noise their own shape


SCENES = {
    "probe, independent noise": Scene(12, 2, 15, 18, (3, 12)),
    "probe, shared noise": Scene(12, 2, 15, 18, (3, 12), shared_noise=1.0),
    "probe, large spikes": Scene(12, 2, 15, 10, (10, 40)),
    "tetrode, bursts": Scene(2, 2, 40, 4, (4, 10), shared_noise=1.0, has_bursts=True),
    "one wire, faint spikes": Scene(1, 1, 90, 2, (3.5, 5)),
    "one wire, distant cells": Scene(1, 1, 90, 2, (5, 9), distant_rate_hz=2000),
}


def band_pass(traces: np.ndarray) -> np.ndarray:
    return sa.fast_bandpass(si.NumpyRecording([traces.astype("float32")], RATE)).get_traces()


def spike_train(rng, scene: Scene) -> np.ndarray:
    times_s = np.cumsum(0.004 + rng.exponential(1 / 6, 12 * scene.duration_s))
    if scene.has_bursts:
        times_s = np.sort(
            (times_s[::3, None] + np.cumsum(rng.uniform(0.002, 0.005, (len(times_s) // 3, 4)), 1)).ravel()
        )
    return (RATE * times_s[times_s < scene.duration_s - 0.05]).astype(int)


def simulate(scene: Scene, seed: int):
    rng = np.random.default_rng(seed)
    sites = 22.0 * np.argwhere(np.ones((scene.columns, scene.rows)))
    cells = np.c_[rng.uniform(-12, sites.max(axis=0) + 12, (scene.num_units, 2)), rng.uniform(8, 30, scene.num_units)]
    shapes = si.generate_templates(sites, cells, RATE, ms_before=2.0, ms_after=4.0, seed=seed)

    size = (int(scene.duration_s * RATE), len(sites))
    noise = rng.standard_normal(size, dtype="float32")
    if scene.shared_noise:
        spread = np.exp(-((np.linalg.norm(sites[:, None] - sites, axis=2) / 45) ** 2))
        shared = gaussian_filter1d(rng.standard_normal(size) @ spread, 4, axis=0)
        noise += scene.shared_noise * shared / shared.std()
    if scene.distant_rate_hz:
        events = rng.exponential(1, size[0]) * (rng.random(size[0]) < scene.distant_rate_hz / RATE)
        hum = np.convolve(np.minimum(events, 2), shapes[0, :, 0], "same")[:, None]
        noise += 0.6 * hum / hum.std()
    traces = band_pass(noise)
    traces /= traces.std(axis=0)

    true_spikes = []
    for shape, depth in zip(shapes, np.geomspace(*scene.depths, scene.num_units), strict=True):
        filtered = band_pass(np.pad(shape, ((90, 90), (0, 0))))
        trough, channel = divmod(filtered.argmin(), len(sites))
        for start in spike_train(rng, scene):
            traces[start : start + len(filtered)] -= filtered / filtered.min() * depth * rng.uniform(0.85, 1.15)
            true_spikes.append((start + trough, channel))
    recording = si.NumpyRecording([traces], RATE)
    recording.set_dummy_probe_from_locations(sites)
    return recording, np.array(sorted(true_spikes)).T


def accuracies(recording, truth, method: str) -> tuple[float, float]:
    """At the method's default threshold, and at its best."""
    options = dict(SHARED)
    levels = np.median(np.abs(recording.get_traces()), axis=0) / 0.67449
    if method == "locally_exclusive":
        options["noise_levels"] = levels
    if method == "matched_filtering":
        options["prototype"] = get_prototype_and_waveforms_from_recording(
            recording, n_peaks=2000, ms_before=0.5, ms_after=1.5, seed=0, noise_levels=levels
        )[0]
        options |= {"ms_before": 0.5, "random_chunk_kwargs": {"seed": 0}}
    is_near = si.get_channel_distances(recording) <= 75
    results = [
        count_hits(*truth, detect_peaks(recording, method, options | threshold), round(RATE / 2000), is_near).accuracy
        for threshold in [{}, *({"detect_threshold": value} for value in THRESHOLDS)]
    ]
    return results[0], max(results)


def draw(table: np.ndarray, path: str) -> None:
    figure, axes = plt.subplots(figsize=(9, 4.6), layout="constrained")
    for number, (method, color) in enumerate(zip(METHODS, ("#8d99ae", "#e08e0b", "#00798c", "#d1495b"), strict=True)):
        heights = np.arange(len(SCENES)) + 0.19 * (number - 1.5)
        default, best = table[:, number].T
        axes.hlines(heights, default, best, color=color, linewidth=1)
        axes.plot(best, heights, "|", color=color, markersize=8, markeredgewidth=2)
        axes.plot(default, heights, "o", color=color, label=method)
    for border in np.arange(0.5, len(SCENES) - 1):
        axes.axhline(border, color="0.9", linewidth=0.8)
    axes.set_yticks(range(len(SCENES)), SCENES)
    axes.invert_yaxis()
    axes.set_xlabel("accuracy at the default threshold (dot) and at the best one (bar)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    print(f"| Scene (default / best) | {' | '.join(METHODS)} |\n|{'---|' * (len(METHODS) + 1)}")

    def show(name, row):
        print(f"| {name} | {' | '.join(f'{default:.3f} / {best:.3f}' for default, best in row)} |", flush=True)

    table = []
    for name, scene in SCENES.items():
        runs = (simulate(scene, seed) for seed in SEEDS)
        table.append(np.mean([[accuracies(*run, method) for method in METHODS] for run in runs], axis=0))
        show(name, table[-1])
    show("mean", np.mean(table, axis=0))
    recording, _ = simulate(Scene(12, 2, 15, 1, (0.001, 0.001), shared_noise=1.0), 0)
    for method in METHODS[2:]:
        rate_hz = len(detect_peaks(recording, method, SHARED)) / 15 / recording.get_num_channels()
        print(f"On noise alone, {method} finds {rate_hz:.2f} peaks per channel per second")
    if len(sys.argv) > 1:
        draw(np.array(table), sys.argv[1])


if __name__ == "__main__":
    main()
