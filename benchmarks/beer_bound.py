"""Whether BEER bounds a clustering sorter: `simple`, with its defaults, on 32 channels and 30 units.

Target: BEER is at most 2 points above the sorter's error for 90% of the units, at --minutes 5. The sorter's time
grows with the square of the length, and is tens of minutes there, so the default is shorter.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import spikeinterface as si
from spikeinterface.sorters import run_sorter

import spikeinterface_adswtteo as sa


def main(minutes, seed):
    warnings.filterwarnings("ignore", module="spikeinterface")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    recording, truth = si.generate_ground_truth_recording(
        durations=[60.0 * minutes], sampling_frequency=30_000.0, num_channels=32, num_units=30, seed=seed
    )
    with tempfile.TemporaryDirectory() as folder:
        recording = recording.save(folder=Path(folder, "recording"))
        sorting = run_sorter("simple", recording, folder=Path(folder, "sorter"))
        table = sa.compare_sorter_to_beer(recording, truth, sorting).get_beer_performance()
    print(table[["beer_error", "sorter_error", "merged_error", "status"]].round(3).to_string())
    print(f"mean error: BEER {table['beer_error'].mean():.1%}, simple {table['sorter_error'].mean():.1%}")
    print(f"BEER at most 2 points above the sorter: {(table['excess_error'] >= -0.02).mean():.0%} of the units")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=2205)
    main(**vars(parser.parse_args()))
