"""How many spikes of three removed units find_unsorted_spikes returns, and how many it returns with none removed.

Target: at least 90% of the removed spikes, and under 2% of the number of true spikes.
"""

import warnings

import numpy as np
import spikeinterface as si
from scenes import RATE, SCENES, simulate

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.detection.accuracy import count_hits

SEED = 1


def main() -> None:
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    print("| Scene | Removed spikes that are returned | Returned with none removed |\n|---|---|---|")
    for name, scene in SCENES.items():
        if scene.num_units < 5:
            continue
        recording, (samples, channels, units) = simulate(scene, SEED)
        # The sorter starts 0.2 s into the file, and times each unit up to 1 ms late.
        sorted_samples = samples - round(0.2 * RATE) + 10 * (units % 4)
        is_removed = np.abs(units - scene.num_units // 2) <= 1  # The units are in order of size.
        with_all, without_three = (
            sa.find_unsorted_spikes(
                recording, si.NumpySorting.from_samples_and_labels([sorted_samples[kept]], [units[kept]], RATE)
            )
            for kept in (slice(None), ~is_removed)
        )
        is_near = si.get_channel_distances(recording) <= 75
        hits = count_hits(samples[is_removed], channels[is_removed], without_three, round(RATE / 2000), is_near)
        print(f"| {name} | {hits.recall:.1%} | {len(with_all) / len(samples):.1%} |", flush=True)


if __name__ == "__main__":
    main()
