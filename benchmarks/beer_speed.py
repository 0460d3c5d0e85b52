"""compute_beer against tridesclous2 on 5 minutes of 32 channels and 30 units, in CPU time on one core.

The target is 0.3 of the sorter's time. Both run once on a short stretch first, so that neither is charged for
compiling. Run with OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1.
"""

import tempfile
import warnings
from pathlib import Path

import spikeinterface as si
from common import cpu_seconds
from spikeinterface.sorters import run_sorter

import spikeinterface_adswtteo as sa


def against_the_sorter():
    recording, truth = si.generate_ground_truth_recording([300.0], 30_000.0, 32, 30, seed=2205)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, stop in (("first call, 10 s", 300_000), ("5 minutes", None)):
            saved = recording.frame_slice(0, stop).save(folder=Path(folder, f"recording{stop}"), verbose=False)
            ours = cpu_seconds(sa.compute_beer, saved, truth.frame_slice(0, saved.get_num_samples()))
            theirs = cpu_seconds(run_sorter, "tridesclous2", saved, Path(folder, f"sorter{stop}"))
            print(f"{name}: compute_beer {ours:.1f} s, tridesclous2 {theirs:.1f} s, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="spikeinterface")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    against_the_sorter()
