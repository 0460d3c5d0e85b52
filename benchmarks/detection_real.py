"""The matched filter on real recordings: how many added spikes it finds, and how steady its count is.

    python benchmarks/detection_real.py FOLDER

FOLDER holds the public recordings of docs/test-data.md. Nobody knows their true spikes, so `make_hybrid` adds units of
3.5 to 9 noise levels. Recall is the share of their spikes that have a peak within 0.5 ms. An amplitude threshold is set
so that it gives as many peaks as the matched filter. It searches only the sign of the added spikes.
"""

import sys
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import spikeinterface as si
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

import spikeinterface_adswtteo as sa

SEEDS, SNR = range(6), (3.5, 9.0)
RECALLS = "recall {:.3f}, of a threshold {:.3f}; with negative peaks only {:.3f} and {:.3f}"


def like(recording, traces):
    """Put other traces on the recording's tetrode, or on wires that are far apart."""
    other = si.NumpyRecording([traces], recording.sampling_frequency)
    wires_um = np.c_[np.zeros(traces.shape[1]), 2000.0 * np.arange(traces.shape[1])]
    other.set_dummy_probe_from_locations(recording.get_channel_locations() if recording.has_probe() else wires_um)
    other.annotate(is_filtered=True)
    return other


def band_passed(path: Path, **options):
    raw = sa.read_recording(path, **options)
    filtered = sa.fast_bandpass(raw, 300, min(6000, 0.45 * raw.sampling_frequency))
    return like(raw, np.vstack([filtered.get_traces(index) for index in range(raw.get_num_segments())]))


def recall(recording, truth, peaks) -> float:
    locations_um, reach, shares = recording.get_channel_locations(), 0.0005 * recording.sampling_frequency, []
    for unit_id, channel in zip(
        truth.unit_ids, recording.ids_to_indices(truth.get_property("main_channel_id")), strict=True
    ):
        is_near = np.linalg.norm(locations_um[peaks["channel_index"]] - locations_um[channel], axis=1) < 100
        found, true = peaks["sample_index"][is_near], truth.get_unit_spike_train(unit_id)
        shares.append(np.mean(np.searchsorted(found, true + reach, "right") > np.searchsorted(found, true - reach)))
    return float(np.mean(shares))


def recalls(recording, seed: int, is_inverted: bool) -> list[float]:
    """Return the recall of the matched filter and of the threshold, for all peaks and then for the negative ones.

    The added spikes are never inverted.
    """
    hybrid, truth = sa.make_hybrid(recording, snr=SNR, firing_rate_hz=3.0, seed=seed)
    own = recording.get_traces()
    truth = truth.select_units(truth.unit_ids[truth.get_property("peak_sign") == "neg"])
    hybrid = like(recording, hybrid.get_traces() - 2 * own * is_inverted)
    levels = np.median(np.abs(own), axis=0) / 0.67449
    matched = detect_peaks(hybrid, "adswtteo_matched")
    options = {"noise_levels": levels, "detect_threshold": 2.5, "exclude_sweep_ms": 0.5}
    crossings = detect_peaks(hybrid, "locally_exclusive", options)
    deepest = np.argsort(crossings["amplitude"] / levels[crossings["channel_index"]])
    return [
        recall(hybrid, truth, peaks)
        for ours in (matched, matched[matched["amplitude"] < 0])
        for peaks in (ours, crossings[np.sort(deepest[: len(ours)])])
    ]


def quarter_ratios(recording) -> np.ndarray:
    """Return each quarter's count when it is detected on its own, over its count in a run on the whole."""
    edges = np.linspace(0, recording.get_num_samples(), 5).astype(int)
    in_whole = np.diff(np.searchsorted(detect_peaks(recording, "adswtteo_matched")["sample_index"], edges))
    quarters = [recording.frame_slice(start, stop) for start, stop in pairwise(edges)]
    return np.array([len(detect_peaks(quarter, "adswtteo_matched")) for quarter in quarters]) / in_whole


def main(folder: Path) -> None:
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    wire = band_passed(folder / "neuroexplorer-nex" / "File_neuroexplorer_1.nex", stream="0")
    cases = [
        ("locust tetrode", band_passed(folder / "locust", probe="tetrodes"), False),
        ("16 wires of Open Ephys", band_passed(folder / "openephys-legacy-16ch"), False),
        ("one wire", wire, False),
        ("the same wire, inverted", wire, True),
    ]
    rows = []
    for name, recording, is_inverted in cases:
        rows.append(np.mean([recalls(recording, seed, is_inverted) for seed in SEEDS], axis=0))
        ratios = quarter_ratios(like(recording, -recording.get_traces()) if is_inverted else recording)
        print(
            f"{name:<26}{RECALLS.format(*rows[-1])}; count of a quarter {ratios.min():.2f} to {ratios.max():.2f}",
            flush=True,
        )
    print(f"{'mean':<26}{RECALLS.format(*np.mean(rows, axis=0))}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
