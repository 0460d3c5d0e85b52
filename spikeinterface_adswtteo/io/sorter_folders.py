"""Recognising a file that is only one part of a sorter's output, such as Kilosort's ``spike_times.npy``."""

import re
from pathlib import Path

# Each row has a pattern for the end of the file's path, and the files that the sorter's folder must also contain ("|"
# separates alternatives). The parts are listed by name, because users also keep their own tables in these folders.
_PARTS = (
    (
        r"params\.py|spike_(times|clusters|templates)\.npy|amplitudes\.npy|cluster_(group|groups|info|KSLabel)\.[ct]sv",
        ("spike_times.npy", "spike_clusters.npy|spike_templates.npy"),
    ),
    (r"spikes\.npy|numpysorting_info\.json", ("numpysorting_info.json",)),
    (r"spikes\.(times|samples|clusters)\.npy", ("spikes.samples.npy", "spikes.clusters.npy")),
    (r"channel_group_\d+/segment_\d+/spikes\.raw", ("info.json",)),
    (r"sort_\w+_simple/sort_cat\.h5", ()),
    (r"tmp/output/spike_train\.npy", ()),
    (r"[^/]*\.CEL", ()),
)
_MCLUST_SUFFIXES = (".t", ".t32", ".t64")


def sorter_folder_of(path: Path) -> Path | None:
    """Return the folder of the sorter's output that the file ``path`` is a part of, or None if it stands alone."""
    if path.suffix in _MCLUST_SUFFIXES and path.is_file():
        with path.open("rb") as file:  # People also give this suffix to text files of times.
            return path.parent if file.read(13) == b"%%BEGINHEADER" else None
    for pattern, required in _PARTS:
        if path.is_file() and (match := re.search(rf"/({pattern})$", path.as_posix())):
            folder = path.parents[match[1].count("/")]
            if all(any((folder / name).is_file() for name in names.split("|")) for names in required):
                return folder
    return None
