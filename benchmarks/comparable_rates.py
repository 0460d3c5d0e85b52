"""Whether the comparable rate stays the same when only the noise changes, and follows when the firing does.

    python benchmarks/comparable_rates.py FOLDER [METHOD]

FOLDER holds the public recordings of docs/test-data.md. Each is compared with a copy of itself, which has more noise
and another gain. "own" noise is the recording's stretches without large spikes, shifted in time, and "white" noise is
Gaussian in the same band. In the simulations, the copy has new noise and only every second spike.

A cell gives the copy's rate over the original's, as the mean and the range of the seeds. "found" is that ratio for all
spikes found, and "counted" is the share of the copy's spikes that its comparable rate counts.
"""

import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import spikeinterface as si
from detection_real import band_passed, like
from scenes import LAYOUTS, RATE, band_pass, make_cell
from scipy.io import loadmat
from scipy.ndimage import maximum_filter1d

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.workflows.results import Results

SEEDS = range(3)
CHANGES = [("own", 0.0), ("own", 0.15), ("own", 0.3), ("own", 0.6), ("white", 0.3)]


def real_recordings(folder: Path):
    def from_array(traces, sampling_frequency):
        raw = si.NumpyRecording([traces.astype("float32")], sampling_frequency)
        return like(raw, sa.fast_bandpass(raw).get_traces())

    yield "locust tetrode", band_passed(folder / "locust", probe="tetrodes")
    yield "one wire", band_passed(folder / "neuroexplorer-nex" / "File_neuroexplorer_1.nex", stream="0")
    yield "16 wires", band_passed(folder / "openephys-legacy-16ch")
    yield "2 wires", band_passed(folder / "openephys-legacy-gaps")
    hc1 = from_array(loadmat(folder / "hc1-d533101" / "harris_d533101_5sec.mat")["data"].T, 10_000.0)
    hc1.set_dummy_probe_from_locations(LAYOUTS["tetrode"])
    yield "hc-1 tetrode", hc1
    yield "Quiroga", from_array(loadmat(folder / "quiroga-easy1-noise01" / "qq.mat")["data"].T, 24_000.0)
    purkinje = np.fromfile(folder / "purkinje-cell-attached" / "trace.raw", "float32")
    yield "Purkinje cell", from_array(purkinje[:, None], 15_000.0)
    yield "Neuralynx", band_passed(folder / "neuralynx-5.5.1")


def own_noise(scaled: np.ndarray, sampling_frequency: float, rng) -> np.ndarray:
    """Return the samples that are over 2 ms from any value beyond 4.2 noise levels, from a random start."""
    is_busy = maximum_filter1d(np.abs(scaled).max(axis=1) > 4.2, round(0.004 * sampling_frequency))
    quiet = scaled[~is_busy]
    return np.resize(np.roll(quiet, rng.integers(len(quiet)), axis=0), scaled.shape)


def with_more_noise(recording, kind: str, rise: float, rng):
    traces = recording.get_traces()
    levels = np.median(np.abs(traces), axis=0) / 0.67449
    if kind == "white":
        noise = sa.fast_bandpass(like(recording, rng.standard_normal(traces.shape, "float32")), 300).get_traces()
    else:
        is_tetrode = recording.get_num_channels() == 4
        parts = np.hsplit(traces / levels, 1 if is_tetrode else traces.shape[1])
        noise = np.hstack([own_noise(part, recording.sampling_frequency, rng) for part in parts])
    added = np.sqrt((1 + rise) ** 2 - 1) * levels * noise / noise.std(axis=0)
    return like(recording, (traces + added).astype("float32"))


def simulate(layout: str, duration_s: int, num_units: int, seed: int, step: int):
    """Return a recording with every ``step``-th spike of neurons that fire at 10 Hz, with 3.5 to 15 noise levels."""
    rng, sites, num_samples = np.random.default_rng(seed), LAYOUTS[layout], int(duration_s * RATE)
    traces = band_pass(np.random.default_rng([seed, step]).standard_normal((num_samples, len(sites)), "float32"))
    traces /= traces.std()
    for depth in np.geomspace(3.5, 15, num_units):
        waveform = depth * make_cell(rng, sites)[0]
        starts = np.sort(rng.choice(num_samples // 90 - 3, 10 * duration_s, replace=False)) * 90
        starts += rng.integers(30, size=len(starts))
        for start, size in list(zip(starts, rng.normal(1, 0.1, len(starts)), strict=True))[::step]:
            traces[start : start + len(waveform)] += size * waveform
    recording = si.NumpyRecording([traces], RATE)
    recording.set_dummy_probe_from_locations(sites)
    return like(recording, traces)


def compare(original, copy, method: str) -> tuple[float, float, float]:
    """Return the ratios of the comparable rates and of all spikes found, and the share of the copy's that count."""
    recordings = {}
    for name, recording, gain in (("original", original, 1.0), ("copy", copy, 0.195)):
        recordings[name] = like(recording, recording.get_traces() / np.float32(gain))
        recordings[name].set_channel_gains(gain)
        recordings[name].set_channel_offsets(0.0)
    with patch.object(Results, "draw"):  # The pictures would take most of the time.
        summary = sa.detect_recordings(recordings, method=method, filtered=True).summary
    comparable, found = summary["comparable_rate_hz"], summary["rate_hz"]
    return comparable["copy"] / comparable["original"], found["copy"] / found["original"], (comparable / found)["copy"]


def print_row(name: str, cells: list[list[tuple[float, float, float]]]) -> None:
    ratios = [np.array(cell)[:, 0] for cell in cells]
    texts = [f"{one.mean():.2f} ({one.min():.2f} to {one.max():.2f})" for one in ratios]
    found, counted = np.mean(cells[2], axis=0)[1], np.mean(cells[0], axis=0)[2]
    print(f"| {name} | {' | '.join(texts)} | {found:.2f} | {counted:.0%} |", flush=True)


def main(folder: Path, method: str = "adswtteo_matched") -> None:
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    headings = [f"{kind} +{rise:.0%}" for kind, rise in CHANGES]
    print(f"| Recording | {' | '.join(headings)} | found at own +30% | counted at +0% |")

    def measure(pairs):
        cells = []
        for kind, rise in CHANGES:
            noisy = [
                with_more_noise(copy, kind, rise, np.random.default_rng(seed)) for seed, (_, copy) in enumerate(pairs)
            ]
            cells.append([compare(original, copy, method) for (original, _), copy in zip(pairs, noisy, strict=True)])
        return cells

    for name, recording in real_recordings(folder):
        print_row(name, measure([(recording, recording)] * len(SEEDS)))
    for layout, duration_s, num_units in (("wire", 40, 5), ("tetrode", 20, 6), ("probe", 4, 24)):
        pairs = [[simulate(layout, duration_s, num_units, seed, step) for step in (1, 2)] for seed in SEEDS]
        print_row(f"simulated {layout}, half of the spikes", measure(pairs))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), *sys.argv[2:])
