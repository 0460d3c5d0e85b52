"""Time and memory of read_spike_times on 3 million spikes, against pandas.read_csv on the same file."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import cpu_seconds, in_new_process, peak_memory_mb

NUM_SPIKES, NUM_UNITS, RATE, DURATION_S = 3_000_000, 300, 30000, 3600


def write_tables(folder: Path) -> dict[str, tuple[Path, dict]]:
    """Return each file, and the arguments with which pandas reads it."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.integers(0, RATE * DURATION_S, NUM_SPIKES)) / RATE
    spikes = pd.DataFrame({"unit": rng.integers(0, NUM_UNITS, NUM_SPIKES), "time_s": times.round(6)})
    named = spikes.assign(unit="unit" + spikes["unit"].astype(str))
    wide = pd.DataFrame({name: one.reset_index(drop=True) for name, one in named.groupby("unit")["time_s"]})
    tables = {
        "a row per spike": (spikes, {}),
        "the same, grouped by unit": (spikes.sort_values("unit", kind="stable"), {}),
        "named units, decimal commas": (named, {"sep": ";", "decimal": ","}),
        "a column per unit": (wide, {}),
        "a row per unit": (wide.T.rename_axis("unit").reset_index(), {}),
    }
    files = {name: (folder / f"{index}.csv", options) for index, (name, (_, options)) in enumerate(tables.items())}
    for name, (table, options) in tables.items():
        table.to_csv(files[name][0], index=False, **options)
    return files


def measure(path: Path, options: dict) -> tuple[float, float, float]:
    """Return the best of three times for each reader, and the peak memory of the whole process in MB."""
    from spikeinterface_adswtteo import read_spike_times

    def read() -> None:
        assert len(read_spike_times(path, RATE, time_unit="s").to_spike_vector()) == NUM_SPIKES

    warnings.simplefilter("error", UserWarning)
    ours = [cpu_seconds(read)]
    peak_mb = peak_memory_mb()
    ours += [cpu_seconds(read) for _ in range(2)]
    return min(ours), min(cpu_seconds(lambda: pd.read_csv(path, **options)) for _ in range(3)), peak_mb


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, (path, options) in in_new_process(write_tables, Path(folder)).items():
            ours, peer, peak_mb = in_new_process(measure, path, options)
            print(f"{name:30} {ours:5.2f} s, {ours / peer:4.1f} x pandas (target 5), {peak_mb:4.0f} MB (target 700)")
