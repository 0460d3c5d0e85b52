"""Accuracy of both detectors and of SpikeInterface's, on the simulated recordings of scenes.py.

python benchmarks/detection_accuracy.py [FIGURE.png]
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import spikeinterface as si
from scenes import SCENES, Scene, accuracy, simulate
from spikeinterface.core.node_pipeline import run_node_pipeline
from spikeinterface.sortingcomponents.peak_detection import detect_peaks
from spikeinterface.sortingcomponents.peak_detection.method_list import detect_peak_methods
from spikeinterface.sortingcomponents.tools import get_prototype_and_waveforms_from_recording

import spikeinterface_adswtteo as sa

SEEDS = (1, 2)  # detection_constants.py uses seed 0
THRESHOLDS = (3.5, 4.0, 4.5, 5.0, 6.0, 7.0, 8.5)
METHODS = ("locally_exclusive", "matched_filtering", "adswtteo", "adswtteo_matched")
SHARED = {"radius_um": 50, "exclude_sweep_ms": 0.5}


def run_matched_filtering(recording, levels):
    """Yield its peaks at its default of 5, and then at each threshold. Each chunk is convolved only once."""
    prototype = get_prototype_and_waveforms_from_recording(
        recording, n_peaks=2000, ms_before=0.5, ms_after=1.5, seed=0, noise_levels=levels
    )[0]
    slices = {"num_chunks_per_segment": 20, "seed": 0}
    node = detect_peak_methods["matched_filtering"](recording, prototype, 0.5, random_chunk_kwargs=slices, **SHARED)
    convolve, convolved, noise = node.get_convolved_traces, {}, node.abs_thresholds / node.detect_threshold

    def convolve_once(traces):
        key = traces[len(traces) // 2 :][:16].tobytes()
        if key not in convolved:
            convolved[key] = convolve(traces)
        return convolved[key]

    node.get_convolved_traces = convolve_once
    for threshold in (node.detect_threshold, *THRESHOLDS):
        node.abs_thresholds = threshold * noise
        yield run_node_pipeline(recording, [node], {})


def accuracies(recording, truth, method: str) -> tuple[float, float]:
    """At the method's default threshold, and at its best."""
    levels = np.median(np.abs(recording.get_traces()), axis=0) / 0.67449
    options = {} if method == "adswtteo_matched" else SHARED | {"noise_levels": levels}
    thresholds = [{}, *({"detect_threshold": value} for value in THRESHOLDS)]
    runs = (detect_peaks(recording, method, options | threshold) for threshold in thresholds)
    runs = run_matched_filtering(recording, levels) if method == "matched_filtering" else runs
    results = [accuracy(recording, truth, peaks) for peaks in runs]
    return results[0], max(results)


def referenced(recording):
    in_memory = si.NumpyRecording([sa.fast_common_reference(recording).get_traces()], recording.sampling_frequency)
    in_memory.set_probe(recording.get_probe())
    return in_memory


def draw(table: np.ndarray, path: str) -> None:
    figure, axes = plt.subplots(figsize=(9, 5.6), layout="constrained")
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
        rows = []
        for seed in SEEDS:
            recording, truth = simulate(scene, seed)
            # A careful user would give the methods that do nothing about artefacts a referenced recording.
            others = referenced(recording) if scene.has_artefacts else recording
            rows.append([accuracies(recording if one == METHODS[3] else others, truth, one) for one in METHODS])
        table.append(np.mean(rows, axis=0))
        show(name, table[-1])
    show("mean", np.mean(table, axis=0))
    recording, _ = simulate(Scene("probe", 15, 0, 0, shared_noise=1.0), 0)
    for method in METHODS[2:]:
        rate_hz = len(detect_peaks(recording, method, {"radius_um": 50})) / 15 / recording.get_num_channels()
        print(f"On noise alone, {method} finds {rate_hz:.3f} peaks per channel per second")
    if len(sys.argv) > 1:
        draw(np.array(table), sys.argv[1])


if __name__ == "__main__":
    main()
