"""How often the ranking names a winner, in simulated contests between sorters whose true difference is known.

    python benchmarks/ranking_contests.py [NUM_CONTESTS]    (default: 100)

Each sorting is made from the truth of a simulated recording. For each unit, it drops a random share of the spikes and
adds a random share of false ones. It may also lose whole units, and have good and bad runs. The sortings are compared
and ranked as the commands do it. A tetrode has 4 repeats of 6 units, and a large probe has 20 units, as by default.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import spikeinterface as si

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.beer.results.ranking import rank_sorters

RATE, DURATION_S = 30_000, 20
UNIT_SPREAD = 0.1  # The standard deviation of a unit's error between two runs, before it is kept within 0 and 0.5.


class Scene(NamedTuple):
    num_repeats: int
    num_units: int
    num_sorters: int = 2
    lost_share: float = 0.0
    run_spread: float = 0.0  # The standard deviation of an error that all units of a run share.


SCENES = {
    "tetrode": Scene(4, 6),
    "large probe": Scene(1, 20),
    "tetrode, 5 sorters": Scene(4, 6, num_sorters=5),
    "tetrode, 10% of the units lost at random": Scene(4, 6, lost_share=0.1),
    "tetrode, runs that differ by 5 points": Scene(4, 6, run_spread=0.05),
    "tetrode, one repeat": Scene(1, 6),
}


def draw_errors(scene: Scene, offset: float, num_runs: int, rng: np.random.Generator) -> np.ndarray:
    """Return errors shaped (runs, units). The first unit is the smallest, and the hardest."""
    shape = num_runs, scene.num_units
    errors = np.linspace(0.3, 0.02, scene.num_units) + offset + rng.normal(0, UNIT_SPREAD, shape)
    errors += rng.normal(0, scene.run_spread, (num_runs, 1))
    return np.where(rng.random(shape) < scene.lost_share, 0.5, errors.clip(0, 0.5))


def true_mean(scene: Scene, offset: float) -> float:
    return draw_errors(scene, offset, 20_000, np.random.default_rng(0)).mean()


def offset_for_gap(scene: Scene, gap: float) -> float:
    """Errors end at 0 and 0.5, so the offset must be a little larger than the gap that it is to give."""
    offsets = np.linspace(0, 2 * gap, 11)
    return np.interp(true_mean(scene, 0) + gap, [true_mean(scene, offset) for offset in offsets], offsets)


def make_sorting(truth: si.BaseSorting, errors: np.ndarray, rng: np.random.Generator) -> si.BaseSorting:
    trains = {}
    for unit_id, error in zip(truth.unit_ids, errors, strict=True):
        if error < 0.5:  # The miss rate and the false-discovery rate both equal the error.
            train = truth.get_unit_spike_train(unit_id).copy()
            wrong = rng.choice(len(train), round(error * len(train)), replace=False)
            train[wrong] = rng.integers(RATE * DURATION_S, size=len(wrong))
            trains[unit_id] = np.sort(train)
    return si.NumpySorting.from_unit_dict(trains, RATE)


def judge_sorter(scene: Scene, offset: float, beer: sa.BeerResult, rng: np.random.Generator) -> pd.DataFrame:
    tables = []
    for repeat, errors in enumerate(draw_errors(scene, offset, scene.num_repeats, rng)):
        sorting = make_sorting(beer.gt_sorting, errors, rng)
        tables.append(sa.compare_sorter_to_beer(None, None, sorting, beer=beer).get_beer_performance())
        tables[-1]["repeat"] = repeat
    return pd.concat(tables, ignore_index=True)


def measure(scene: Scene, num_contests: int) -> dict[str, int]:
    rng = np.random.default_rng(0)
    recording, truth = si.generate_ground_truth_recording([DURATION_S], RATE, num_units=scene.num_units, seed=0)
    beer, offset = sa.compute_beer(recording, truth), offset_for_gap(scene, 0.1)
    outcomes = []
    for _ in range(num_contests):
        worse = {f"worse {number}": judge_sorter(scene, offset, beer, rng) for number in range(1, scene.num_sorters)}
        with_twin = rank_sorters(worse | {"twin": judge_sorter(scene, offset, beer, rng)})
        with_better = rank_sorters(worse | {"better": judge_sorter(scene, 0, beer, rng)})
        low, high = with_better.loc["better", ["error_low", "error_high"]]
        outcomes.append(
            {
                "equal: a winner": (with_twin["rank"] == 1).sum() == 1,
                "10 points: the right winner": list(with_better.index[with_better["rank"] == 1]) == ["better"],
                "interval holds the mean": low <= true_mean(scene, 0) <= high,
            }
        )
    return pd.DataFrame(outcomes).sum().to_dict()


if __name__ == "__main__":
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    for name, scene in SCENES.items():
        print(f"{name}: {measure(scene, int(sys.argv[1]) if sys.argv[1:] else 100)}", flush=True)
