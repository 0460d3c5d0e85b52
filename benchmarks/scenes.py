"""Simulated recordings with known spikes, under the conditions of real experiments.

A cell is a soma, a return current in a dendrite and sometimes a late axonal trough, each spreading from its own place.
Hundreds of distant cells make up part of the noise, and count as false when they are found.
"""

from typing import NamedTuple

import numpy as np
import spikeinterface as si
from scipy.ndimage import gaussian_filter1d

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.detection.accuracy import count_hits

RATE = 30_000.0
TIMES_MS = np.arange(-90, 150) / 30
LAYOUTS = {
    "probe": np.array([(16 * (site % 2 * 2 + site // 2 % 2), site // 2 * 20) for site in range(48)], float),
    "dense probe": 7.0 * np.argwhere(np.ones((6, 10))),
    "tetrode": 15.0 * np.argwhere(np.ones((2, 2))),
    "wires": 200.0 * np.argwhere(np.ones((4, 4))),
    "wire": np.zeros((1, 2)),
}


class Scene(NamedTuple):
    layout: str
    duration_s: int
    num_units: int
    num_distant_cells: int
    depths: tuple[float, float] = (4, 25)  # of the smallest and largest unit, in noise levels
    drift_um: float = 0.0
    has_network_bursts: bool = False  # most spikes of all cells fall in the same 120 ms of each second or so
    has_cell_bursts: bool = False  # each cell fires up to four spikes, 3 to 6 ms apart and fading
    shared_noise: float = 0.0  # the size of a slow noise that neighbours share, beside their own
    noise_growth: float = 1.0
    has_artefacts: bool = False  # muscle noise and stimulus pulses on all channels


SCENES = {
    "probe": Scene("probe", 15, 32, 250),
    "probe, 40 µm of drift": Scene("probe", 15, 32, 250, drift_um=40),
    "probe, network bursts": Scene("probe", 15, 32, 250, has_network_bursts=True),
    "probe, artefacts": Scene("probe", 15, 32, 250, has_artefacts=True),
    "probe, large spikes only": Scene("probe", 15, 12, 250, depths=(12, 50)),
    "dense probe": Scene("dense probe", 15, 10, 60),
    "tetrode, bursts, shared noise": Scene("tetrode", 60, 5, 30, (5, 15), has_cell_bursts=True, shared_noise=1.0),
    "culture, network bursts": Scene("wires", 40, 22, 250, has_network_bursts=True),
    "wires, noise that doubles": Scene("wires", 40, 22, 250, noise_growth=2.0),
    "one wire, faint spikes": Scene("wire", 90, 2, 0, (3.5, 5)),
}


def band_pass(traces: np.ndarray) -> np.ndarray:
    return sa.fast_bandpass(si.NumpyRecording([traces.astype("float32")], RATE)).get_traces()


def make_cell(rng, sites: np.ndarray, drifts_um=(0.0,)) -> np.ndarray:
    """Return (drifts, samples, sites), with a trough of -1 at the middle drift."""
    soma = np.append(sites[rng.integers(len(sites))] + rng.uniform(-12, 12, 2), rng.uniform(12, 35))
    towards = np.array([rng.normal(0, 0.3), rng.choice([-1, 1]), 0])
    trough_ms, rebound = rng.uniform(0.07, 0.17), rng.uniform(0.2, 0.5)
    sources = [
        (soma, 1.0, 0.0),
        (soma + rng.uniform(30, 70) * towards, -rng.uniform(0.1, 0.5), rng.uniform(-0.1, 0.05)),
    ]
    if rng.random() < 0.3:
        sources.append((soma - rng.uniform(40, 80) * towards, rng.uniform(0.2, 0.45), rng.uniform(0.1, 0.5)))
    fields = np.zeros((len(TIMES_MS), len(drifts_um), len(sites)))
    for place, size, lag_ms in sources:
        apart_um = np.linalg.norm(sites + np.outer(drifts_um, [0, 1])[:, None] - place[:2], axis=2)
        times_ms = TIMES_MS[:, None, None] - lag_ms - apart_um / 700  # it spreads at 0.7 m/s
        shape = rebound * np.exp(-0.5 * (times_ms / trough_ms / 2.5 - 1.5) ** 2) - np.exp(
            -0.5 * (times_ms / trough_ms) ** 2
        )
        fields += size * shape / (1 + (apart_um / place[2]) ** 2) ** 1.2
    fields = band_pass(fields.reshape(len(TIMES_MS), -1)).reshape(fields.shape).transpose(1, 0, 2)
    return fields / -fields[len(fields) // 2].min()


def spike_starts(rng, scene: Scene, drive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples at which a cell's waveforms start, and their sizes."""
    rate_hz = rng.gamma(3, 2) / (2.5 if scene.has_cell_bursts else 1)
    times_ms, sizes = np.flatnonzero(rng.random(len(drive)) < drive * rate_hz / 1000).astype(float), 1.0
    if scene.has_cell_bursts:
        is_fired = np.arange(4) < rng.integers(1, 5, (len(times_ms), 1))
        times_ms = (times_ms[:, None] + np.cumsum(rng.uniform(3, 6, is_fired.shape), axis=1))[is_fired]
        sizes = np.broadcast_to(0.9 ** np.arange(4), is_fired.shape)[is_fired]
    sizes, order = sizes * rng.normal(1, 0.1, len(times_ms)), np.argsort(times_ms)
    order = order[np.diff(times_ms[order], prepend=-9) > 2.5]
    return (30 * (times_ms[order] + rng.random(len(order)))).astype(int), sizes[order]


def simulate(scene: Scene, seed: int):
    """Return a band-passed Recording, and the true spikes' samples, channels and units."""
    rng, sites, num_samples = np.random.default_rng(seed), LAYOUTS[scene.layout], int(scene.duration_s * RATE)
    drive = np.ones(1000 * scene.duration_s - 40)
    if scene.has_network_bursts:
        onsets = np.cumsum(rng.uniform(600, 1600, 2 * scene.duration_s))
        drive = 0.04 + (
            np.searchsorted(onsets, np.arange(len(drive))) != np.searchsorted(onsets + 120, np.arange(len(drive)))
        )
        drive /= drive.mean()

    traces = band_pass(rng.standard_normal((num_samples, len(sites)), dtype="float32"))
    traces /= traces.std()
    if scene.shared_noise:
        spread = np.exp(-((np.linalg.norm(sites[:, None] - sites, axis=2) / 45) ** 2))
        shared = band_pass(gaussian_filter1d(rng.standard_normal(traces.shape) @ spread, 4, axis=0))
        traces += scene.shared_noise * shared / shared.std()
    traces *= np.geomspace(scene.noise_growth**-0.5, scene.noise_growth**0.5, num_samples)[:, None]
    for _ in range(scene.num_distant_cells):
        waveform = rng.uniform(0.3, 1.5) * make_cell(rng, sites)[0]
        for start in spike_starts(rng, scene, drive)[0]:
            traces[start : start + len(waveform)] += waveform
    noise_level = np.median(np.abs(traces[::7])) / 0.67449

    if scene.has_artefacts:
        samples = np.arange(num_samples)
        muscle = band_pass(gaussian_filter1d(rng.standard_normal((num_samples, 1)), 2, axis=0))
        bouts = gaussian_filter1d(((samples % 6000 < 1800) & (samples % 120_000 > 90_000)) * 1.0, 90)[:, None]
        pulses = 120.0 * np.select([samples % 20_011 < 6, samples % 20_011 < 12], [-1, 1])[:, None]
        traces += (5 * bouts * muscle / muscle.std() + band_pass(pulses)) * rng.uniform(0.7, 1.3, len(sites))

    truth = []
    for unit, depth in enumerate(np.geomspace(*scene.depths, scene.num_units)):
        waveforms = depth * noise_level * make_cell(rng, sites, scene.drift_um * np.linspace(-0.5, 0.5, 15))
        for start, size in zip(*spike_starts(rng, scene, drive), strict=True):
            waveform = waveforms[start * len(waveforms) // num_samples]
            traces[start : start + len(waveform)] += size * waveform
            trough, channel = divmod(waveform.argmin(), len(sites))
            truth.append((start + trough, channel, unit))
    recording = si.NumpyRecording([traces], RATE)
    recording.set_dummy_probe_from_locations(sites)
    return recording, np.array(sorted(truth)).reshape(-1, 3).T


def simulate_with_sorting(name: str, duration_s: int, seed: int):
    """Return a scene in microvolts and its true Sorting, for BEER. "generated" is SpikeInterface's own simulation."""
    if name == "generated":
        return si.generate_ground_truth_recording([float(duration_s)], RATE, 32, 30, seed=seed)
    recording, (samples, _, units) = simulate(SCENES[name]._replace(duration_s=duration_s), seed)
    recording.set_channel_gains(8.0)
    recording.set_channel_offsets(0.0)
    return recording, si.NumpySorting.from_samples_and_labels([samples], [units], RATE)


def accuracy(recording, truth, peaks) -> float:
    """Hits / (hits + misses + false peaks). A hit lies within 0.5 ms and 75 um of a true spike, one to one."""
    return count_hits(*truth[:2], peaks, round(RATE / 2000), si.get_channel_distances(recording) <= 75).accuracy
