"""compute_beer against tridesclous2 on 5 minutes of 32 channels and 30 units, both on one core.

Target: at most half the sorter's time. Run with OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1.
"""

import tempfile
import time
import warnings
from pathlib import Path

import spikeinterface as si
from spikeinterface.sorters import run_sorter

import spikeinterface_adswtteo as sa


def timed(function, *args, **kwargs):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def main():
    warnings.filterwarnings("ignore", module="spikeinterface")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    recording, truth = si.generate_ground_truth_recording(
        durations=[300.0], sampling_frequency=30_000.0, num_channels=32, num_units=30, seed=2205
    )
    with tempfile.TemporaryDirectory() as folder:
        recording = recording.save(folder=Path(folder, "recording"))
        beer, beer_wall, beer_cpu = timed(sa.compute_beer, recording, truth)
        print(f"compute_beer  {beer_wall:6.1f} s ({beer_cpu:.1f} s of CPU)", flush=True)
        sorting, wall, cpu = timed(run_sorter, "tridesclous2", recording, folder=Path(folder, "sorter"))
        print(f"tridesclous2  {wall:6.1f} s ({cpu:.1f} s of CPU)")
        print(f"ratio         {beer_wall / wall:6.2f}   ({beer_cpu / cpu:.2f} in CPU time; target: at most 0.5)")
        table = sa.compare_sorter_to_beer(recording, truth, sorting, beer=beer).get_beer_performance()
    print(f"mean error: BEER {table['beer_error'].mean():.1%}, tridesclous2 {table['sorter_error'].mean():.1%}")


if __name__ == "__main__":
    main()
