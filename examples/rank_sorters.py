"""Run two sorters on a generated recording, rank them, and see how far they are from BEER and the floor.

Writes a report and the saved result to the current folder. The sorters need ``pip install hdbscan networkx``.
"""

import tempfile
from pathlib import Path

import pandas as pd
import spikeinterface as si
from spikeinterface.sorters import run_sorter

import spikeinterface_adswtteo as sa

si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
recording, truth = si.generate_ground_truth_recording(durations=[15.0], num_channels=4, num_units=6, seed=3)

# BEER depends on the recording and the truth alone, so one result serves every sorter.
beer = sa.compute_beer(recording, truth)
beer.save("beer.npz", overwrite=True)

comparisons = {}
# Windows does not delete a file that a recording still has open.
with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    saved = recording.save(folder=Path(folder, "recording"))  # sorters reopen their input from disk
    for name, params in {"simple": {}, "spykingcircus2": {"job_kwargs": {"n_jobs": 1}}}.items():
        sorting = run_sorter(name, saved, folder=Path(folder, name), seed=0, **params)
        comparisons[name] = sa.compare_sorter_to_beer(recording, truth, sorting, beer=beer)

table = pd.concat({name: one.get_beer_performance() for name, one in comparisons.items()}, names=["sorter"])
# The report ranks by the first column, and tests whether a lead may be chance. A lost unit has an error of 0.5.
errors = table[["one_to_one_error", "sorter_error", "beer_error", "floor_error"]].clip(upper=0.5)
ranking = errors.groupby("sorter").mean().sort_values("one_to_one_error")
print("Mean errors in percent, the best sorter first:")
print((100 * ranking).round(1))

worst_sorter, worst_unit = table["excess_error"].idxmax()
print(f"The most avoidable errors are those of {worst_sorter} on unit {worst_unit}. The first of its missed spikes:")
print(comparisons[worst_sorter].get_spikes(worst_unit).query("is_true and not sorter_accepted").head())
sa.write_beer_report(comparisons, "report.html", max_pictures=1, overwrite=True)
