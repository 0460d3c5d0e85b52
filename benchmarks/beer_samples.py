"""BEER on short stretches of a recording, against its value on the whole.

Target: where the status is "ok", the interval holds the long recording's error in 85% of the cases, at 100 spikes and
at 300. To try another recording, give the folders of a saved Recording and of its true Sorting.
"""

import argparse
import warnings

import pandas as pd
import spikeinterface as si
from scenes import SCENES, simulate_with_sorting

import spikeinterface_adswtteo as sa


def main(recording, truth, num_stretches):
    whole = sa.compute_beer(recording, truth).summary.query("status == 'ok'")
    print(f"{whole['num_spikes'].median():5.0f} spikes: mean error {whole['error'].mean():.1%} on {len(whole)} units")
    for num_spikes in (30, 100, 300, 1000):
        size = int(recording.get_num_samples() * num_spikes / whole["num_spikes"].median())
        starts = range(0, recording.get_num_samples() - size, size)[: 1 if num_spikes > 300 else num_stretches]
        stretches = [[one.frame_slice(start, start + size) for one in (recording, truth)] for start in starts]
        table = pd.concat([sa.compute_beer(*pair).summary.loc[whole.index] for pair in stretches])
        ok = table.assign(limit=whole["error"].loc[table.index].to_numpy()).query("status == 'ok'")
        held = (
            f"{ok['limit'].between(ok['error_low'], ok['error_high']).mean():.0%} of {len(ok)}" if len(ok) else "none"
        )
        print(
            f"{num_spikes:5} spikes: mean error {table['error'].mean():.1%}; the interval holds in {held} that are ok"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", help="a saved Recording and its true Sorting")
    parser.add_argument("--scene", choices=[*SCENES, "generated"], default="probe")
    parser.add_argument("--stretches", type=int, default=3)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="spikeinterface")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    pair = [*map(si.load, arguments.folders)] or simulate_with_sorting(arguments.scene, 300, seed=2205)
    main(*pair, arguments.stretches)
