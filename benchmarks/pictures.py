"""Draw the manual's pictures that no benchmark draws: python benchmarks/pictures.py docs/images"""

import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import spikeinterface as si
from scenes import RATE, SCENES, simulate
from scipy.io import savemat

import spikeinterface_adswtteo as sa

INK, TEAL, RED = "#3d4451", "#00798c", "#d1495b"


def preprocessing():
    rng, shifts = np.random.default_rng(0), np.arange(32) % 12 / 13
    recording, _ = si.generate_ground_truth_recording([1.0], RATE, 32, 12, seed=1)
    clean = recording.get_traces()
    trough, channel = np.unravel_index(clean[3000:-3000].argmin(), clean[3000:-3000].shape)
    trough, channels = trough + 3000, np.arange(8) + np.clip(channel - 4, 0, 24)
    late_ms = 1000 * (np.arange(len(clean))[:, None] + shifts - trough) / RATE
    artefact = 500 * np.exp(-(((late_ms + 3) / 0.7) ** 2)) * np.sin(2 * np.pi * 2.5 * late_ms)
    slow_wave = 300 * np.sin(2 * np.pi * 0.03 * late_ms + rng.normal(0, 0.1, 32))
    raw = si.NumpyRecording([clean + artefact + slow_wave], RATE)
    raw.set_property("inter_sample_shift", shifts)
    filtered = sa.fast_bandpass(raw)
    steps = {
        "Raw": raw,
        "Band-pass": filtered,
        "Band-pass, reference": sa.fast_common_reference(filtered),
        "Band-pass, phase shift, reference": sa.fast_common_reference(sa.fast_phase_shift(filtered)),
    }
    figure, panels = plt.subplots(1, 4, figsize=(12, 3.6), sharey=True, layout="constrained")
    shown = slice(trough - 180, trough + 120)
    for axes, (title, step) in zip(panels, steps.items(), strict=True):
        axes.plot(late_ms[shown, 0], step.get_traces()[shown, channels] + 300 * np.arange(8), color=INK, linewidth=0.8)
        axes.set(title=title, xlabel="time from a spike (ms)", yticks=[])
    panels[0].set_ylabel("channels, 300 µV apart")
    return figure


def files(folder):
    recording, _ = si.generate_ground_truth_recording([1.0], 24_000.0, 1, 2, seed=4)
    trace_uV = recording.get_traces()[:, 0]
    savemat(folder / "rat.mat", {"data_uV": trace_uV, "fs": 24_000})
    table = np.c_[np.arange(len(trace_uV)) / 24, trace_uV / 1000]
    np.savetxt(folder / "rat.csv", table, delimiter=",", header="Time (ms),Signal (mV)", comments="")
    np.rint(trace_uV / 0.195).astype("int16").tofile(folder / "rat.dat")
    stated = {"sampling_frequency": 24_000, "num_channels": 1, "dtype": "int16", "reader_kwargs": {"gain_to_uV": 0.195}}
    sources = {
        "rat.mat": ("the variables data_uV and fs", {}),
        "rat.csv": ("columns Time (ms) and Signal (mV)", {}),
        "rat.dat": ("bare int16, so you state the rest", stated),
    }
    figure, panels = plt.subplots(1, 3, figsize=(12, 2.6), sharey=True, layout="constrained")
    start = max(trace_uV.argmin() - 240, 0)
    for axes, (name, (content, options)) in zip(panels, sources.items(), strict=True):
        read = sa.read_recording(folder / name, **options).frame_slice(start, start + 720)
        axes.plot(read.get_times(), read.get_traces(return_in_uV=True), color=INK, linewidth=0.8)
        axes.set(title=f"{name}: {content}", xlabel="time (s)")
    panels[0].set_ylabel("trace (µV)")
    return figure


def spike_files(folder):
    tables = {
        "A row per spike": "unit,time\na,0.12\nb,0.20\na,0.41\nb,0.66\na,0.85",
        "A column per unit": "a,b\n0.12,0.20\n0.41,0.66\n0.85,",
        "A row per unit": "a,0.12,0.41,0.85\nb,0.20,0.66",
    }
    layouts = ("row_per_spike", "column_per_unit", "row_per_unit")
    figure, panels = plt.subplots(2, 3, figsize=(10, 3.2), height_ratios=[3, 2], layout="constrained")
    for (above, below), (title, text), layout in zip(panels.T, tables.items(), layouts, strict=True):
        (folder / "spikes.csv").write_text(text, encoding="utf-8")
        sorting = sa.read_spike_times(folder / "spikes.csv", RATE, time_unit="s", layout=layout)
        above.text(0.5, 0.95, text, family="monospace", size=11, ha="center", va="top", multialignment="left")
        above.set_title(title)
        above.axis("off")
        below.eventplot([sorting.get_unit_spike_train(unit) / RATE for unit in sorting.unit_ids], color=TEAL)
        below.set(xlim=(0, 1), ylim=(1.7, -0.7), xlabel="time (s)", yticks=[0, 1], yticklabels=sorting.unit_ids)
    return figure


def cluster():
    figure, axes = plt.subplots(figsize=(10, 2.2), layout="constrained")
    bars = [(0, 0, 2, "noise, learning", RED), (0, 8.4, 1, "peaks", RED)]
    bars += [(1 + n % 3, 2.1 + n // 3 * 2.1, 2, f"minute {n + 1}", TEAL) for n in range(9)]
    for row, start, length, label, color in bars:
        axes.bar_label(axes.barh(row, length, left=start, color=color), [label], label_type="center", color="white")
    axes.set(yticks=range(4), yticklabels=["client", "worker 1", "worker 2", "worker 3"], xticks=[], xlabel="time")
    axes.invert_yaxis()
    return figure


def main(images):
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    wire, probe = (simulate(SCENES[name], seed=0)[0] for name in ("culture, network bursts", "probe"))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        figures = {
            "detection": sa.plot_detection(wire),
            "swtteo": sa.plot_detection(wire, method="adswtteo"),
            "matched": sa.plot_matched_filter(sa.AdswtteoMatchedPeakDetector(probe).matched_filter),
            "preprocessing": preprocessing(),
            "files": files(Path(folder)),
            "spike-files": spike_files(Path(folder)),
            "cluster": cluster(),
        }
    for name, figure in figures.items():
        figure.savefig(images / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
