"""compute_beer against tridesclous2 on 5 minutes of 32 channels and 30 units, in CPU time on one core.

The target is 0.3 of the sorter's time. Both run once on a short stretch first, so that neither is charged for
compiling. Run with OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import spikeinterface as si
from common import cpu_seconds
from sklearn.linear_model import LogisticRegression
from spikeinterface.sorters import run_sorter

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.beer.model.classifier import fit_logistic, quadratic_terms


def against_the_sorter():
    recording, truth = si.generate_ground_truth_recording([300.0], 30_000.0, 32, 30, seed=2205)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for name, stop in (("first call, 10 s", 300_000), ("5 minutes", None)):
            saved = recording.frame_slice(0, stop).save(folder=Path(folder, f"recording{stop}"), verbose=False)
            ours = cpu_seconds(sa.compute_beer, saved, truth.frame_slice(0, saved.get_num_samples()))
            theirs = cpu_seconds(run_sorter, "tridesclous2", saved, Path(folder, f"sorter{stop}"))
            print(f"{name}: compute_beer {ours:.1f} s, tridesclous2 {theirs:.1f} s, ratio {ours / theirs:.2f}")


def against_scikit_learn():
    """Time one logistic fit of a typical size. This is why BEER has its own solver."""
    is_unit = np.arange(2000) < 700
    features = np.random.default_rng(0).normal(size=(2000, 20))
    features[~is_unit, :2] += 4
    terms, weights = quadratic_terms(features), np.ones(2000, dtype="float32")
    penalties = np.full(terms.shape[1], 20, dtype="float32")
    ours = min(cpu_seconds(fit_logistic, terms, is_unit, weights, penalties, 0 * penalties) for _ in range(9))
    reference = LogisticRegression(C=1 / 20, fit_intercept=False)
    theirs = min(cpu_seconds(reference.fit, terms, is_unit, weights) for _ in range(9))
    print(f"one logistic fit: {1000 * ours:.1f} ms, scikit-learn {1000 * theirs:.1f} ms")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="spikeinterface")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    against_scikit_learn()
    against_the_sorter()
