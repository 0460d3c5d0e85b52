"""How well a hybrid predicts the errors of sorters, what it costs, and how its floor compares with sorters.

    python benchmarks/hybrid.py prediction        errors on added units and on a simulation's own units
    python benchmarks/hybrid.py cost [MINUTES]    time and memory on 384 channels (default: 10 minutes)
    python benchmarks/hybrid.py floor PATH ...    two sorters against the floor, on three hybrids of each recording

For "floor", each PATH is a wire or a tetrode that `read_recording` opens. Write PATH::STREAM to choose a stream.
"""

import itertools
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import spikeinterface as si
from common import cpu_seconds, in_new_process, peak_memory_mb
from scenes import SCENES, simulate
from spikeinterface.sorters import run_sorter
from threadpoolctl import threadpool_limits

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.hybrid.sorter_choice import match_signs, plan_sorters
from spikeinterface_adswtteo.hybrid.sorter_process import sort_by_group

RATE, NUM_CHANNELS, PIECE_S = 30_000, 384, 2
SORTERS, SEEDS = ("simple", "tridesclous2"), (0, 1, 2)
JOB_KWARGS = {"n_jobs": 1, "chunk_duration": "1s", "progress_bar": False}


def simulate_piece():
    recording, _ = si.generate_ground_truth_recording(
        durations=[PIECE_S], sampling_frequency=RATE, num_channels=NUM_CHANNELS, num_units=100, seed=0
    )
    return recording.get_traces().round().astype("int16"), recording.get_channel_locations()


def measure_cost(traces, locations_um, minutes: float) -> str:
    # The same two seconds are repeated, so that the source needs no memory or disk of its own.
    recording = si.concatenate_recordings([si.NumpyRecording([traces], RATE)] * round(60 * minutes / PIECE_S))
    recording.set_dummy_probe_from_locations(locations_um)

    def detect(part):
        sa.run_detection(sa.fast_bandpass(part), job_kwargs=JOB_KWARGS)

    def read_all(part):
        for start in range(0, part.get_num_samples(), RATE):
            part.get_traces(0, start, start + RATE)

    with threadpool_limits(1):
        # This compiles the kernels that both sides use.
        sa.make_hybrid(recording.frame_slice(0, 2 * RATE), job_kwargs=JOB_KWARGS)
        started = time.process_time()
        hybrid, truth = sa.make_hybrid(recording, job_kwargs=JOB_KWARGS)
        make_s = time.process_time() - started
        read_s = cpu_seconds(read_all, hybrid)
        memory_mb = peak_memory_mb()
        detect_s = cpu_seconds(detect, recording)
    return (
        f"{minutes:g} min of {NUM_CHANNELS} channels, waveforms from the {truth.get_annotation('hybrid_waveforms')}\n"
        f"make_hybrid               {make_s:6.1f} s\n"
        f"computing all its traces  {read_s:6.1f} s\n"
        f"peak memory of both       {memory_mb:6.0f} MB\n"
        f"band-pass and detection   {detect_s:6.1f} s"
    )


def judge_sorters(argument: str, seed: int, folder: Path) -> pd.DataFrame:
    path, _, stream = argument.partition("::")
    hybrid, truth = sa.make_hybrid(sa.read_recording(path, stream=stream or None), seed=seed)
    hybrid = hybrid.save(folder=folder / "hybrid", **JOB_KWARGS)
    beer, tables = sa.compute_beer(sa.fast_bandpass(hybrid), truth), []
    plans, _ = match_signs(plan_sorters(SORTERS, {}, hybrid, seed=seed), truth.get_property("peak_sign"))
    for plan in plans:
        channel_ids = truth.get_property("main_channel_id")
        sorting = sort_by_group(hybrid, channel_ids, plan, folder / plan.label)
        table = sa.compare_sorter_to_beer(None, None, sorting, beer=beer).get_beer_performance()
        labels = {"recording": Path(path).name, "seed": seed, "sorter": plan.label}
        tables.append(table.assign(**labels, snr_ratio=table["snr"] / truth.get_property("snr")))
    return pd.concat(tables)


def measure_floor(arguments: list[str]) -> None:
    si.set_global_job_kwargs(**JOB_KWARGS)
    warnings.simplefilter("ignore")
    tables = []
    for argument in arguments:
        for seed in SEEDS:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                tables.append(judge_sorters(argument, seed, Path(folder)))
    table = pd.concat(tables).reset_index()
    table["is_below_floor"] = table["excess_over_floor"] < -0.005
    summary = table.groupby(["recording", "sorter"]).agg(
        units=("snr", "size"),
        below_floor=("is_below_floor", "sum"),
        sorter_error=("sorter_error", lambda errors: np.minimum(errors, 0.5).mean()),
        floor_error=("floor_error", "mean"),
        lowest_snr_ratio=("snr_ratio", "min"),
        highest_snr_ratio=("snr_ratio", "max"),
    )
    print(summary.round(3).to_string())
    print("\nUnits on which a sorter is more than half a point below the floor:")
    columns = ["recording", "seed", "sorter", "snr", "num_spikes", "sorter_error", "floor_error", "beer_error"]
    print(table.loc[table["is_below_floor"], columns].round(4).to_string(index=False))


def measure_prediction() -> None:
    """Each scene has 20 neurons of 4 to 14 noise levels, and the hybrid is told nothing about them or their drift."""
    si.set_global_job_kwargs(**JOB_KWARGS)
    warnings.simplefilter("ignore")
    corrected = {"apply_motion_correction": True, "motion_correction_preset": "nonrigid_fast_and_accurate"}
    rows = []
    for drift_um, seed in itertools.product((0, 40), SEEDS):
        scene = SCENES["probe"]._replace(duration_s=60, num_units=20, depths=(4, 14), drift_um=drift_um)
        recording, (samples, _, units) = simulate(scene, seed)
        own = si.NumpySorting.from_samples_and_labels([samples], [units], RATE)
        # The scene's sizes are evenly spaced in their logarithm, so only the units' mean size can be matched.
        hybrid = sa.make_hybrid(recording, snr=(4, 2 * np.geomspace(4, 14, 20).mean() - 4), seed=seed)
        for kind, (traces, truth) in {"own": (recording, own), "added": hybrid}.items():
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                saved = traces.save(folder=Path(folder, "traces"), verbose=False)
                beer = sa.compute_beer(saved, truth)
                for name, params in {"default": {}, "motion corrected": corrected}.items():
                    sorting = run_sorter("tridesclous2", saved, Path(folder, name), seed=0, **params)
                    table = sa.compare_sorter_to_beer(None, None, sorting, beer=beer).get_beer_performance()
                    rows.append((drift_um, name, kind, table["one_to_one_error"].mean()))
                rows.append((drift_um, "floor", kind, beer.summary["floor_error"].mean()))
    table = pd.DataFrame(rows, columns=["drift_um", "setting", "units", "error"])
    print(table.pivot_table("error", ["drift_um", "setting"], "units").round(3).to_string())


if __name__ == "__main__":
    if sys.argv[1:] == ["prediction"]:
        measure_prediction()
    elif sys.argv[1:2] == ["cost"]:
        print(in_new_process(measure_cost, *simulate_piece(), float(sys.argv[2]) if sys.argv[2:] else 10))
    elif sys.argv[1:2] == ["floor"] and sys.argv[2:]:
        measure_floor(sys.argv[2:])
    else:
        sys.exit(__doc__)
