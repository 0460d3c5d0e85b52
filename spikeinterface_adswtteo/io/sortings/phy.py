"""Reading a Phy or Kilosort folder. SpikeInterface's reader runs the folder's ``params.py``, so it is not used."""

from io import StringIO
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseSorting

from ..errors import ReadError, missing_rate_error, warn_about_file
from ..sidecars import read_assignments
from ..spike_vectors import sorting_from_spikes
from ..text import read_text

# In Phy, "group" is the curator's label. In SpikeInterface, it is the shank.
_PROPERTY_NAMES = {"group": "quality", "chan_grp": "group", "ch_group": "group", "channel_group": "group"}


def read_phy_folder(folder: Path, sampling_frequency: float | None) -> BaseSorting:
    """Return every cluster that has spikes, with the columns of the ``cluster_*`` tables as properties."""
    params = folder / "params.py"
    rate = read_assignments(params).get("sample_rate") if params.is_file() else None
    if not isinstance(rate, int | float) or not 0 < rate < np.inf:
        rate = sampling_frequency
    if rate is None:
        raise missing_rate_error(f"{folder} has no params.py with a number for sample_rate.")

    has_clusters = (folder / "spike_clusters.npy").is_file()
    samples = np.load(folder / "spike_times.npy", allow_pickle=False).ravel()
    labels = np.load(folder / f"spike_{'clusters' if has_clusters else 'templates'}.npy", allow_pickle=False).ravel()
    if len(samples) != len(labels):
        raise ReadError(f"{folder} has {len(samples):,} spike times but {len(labels):,} cluster labels.")
    if samples.dtype.kind == "f" and not np.array_equal(samples, np.rint(samples)):
        raise ReadError(f"{folder / 'spike_times.npy'} must contain sample indices, but contains fractions.")

    sorting = sorting_from_spikes(samples.astype(np.int64), labels.astype(np.int64), float(rate))
    # The curated table is read last, so that its values replace the others.
    for table in sorted(folder.glob("cluster_*.[ct]sv"), key=lambda path: (path.stem == "cluster_info", path.name)):
        try:
            _add_properties(sorting, table)
        except (ValueError, KeyError):
            warn_about_file(f"{table.name} is not a table of clusters, and was left out.")
    return sorting


def _add_properties(sorting: BaseSorting, path: Path) -> None:
    import pandas as pd

    text = read_text(path)
    separator = next((candidate for candidate in "\t;" if candidate in text.partition("\n")[0]), ",")
    table = pd.read_csv(StringIO(text), sep=separator).rename(columns={"id": "cluster_id"})
    table = table.drop_duplicates("cluster_id").set_index("cluster_id").reindex(sorting.unit_ids)
    for name, column in table.items():
        values = column.to_numpy() if column.dtype.kind in "iufb" else column.fillna("").to_numpy(dtype=str)
        key = _PROPERTY_NAMES.get(str(name), str(name))
        if key in sorting.get_property_keys():
            sorting.delete_property(key)
        sorting.set_property(key, values)
