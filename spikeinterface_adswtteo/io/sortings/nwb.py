"""The table of units in an NWB file, and the ground truth in a MEArec file. Neither needs its own package."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.units import list_ids
from ..errors import ReadError
from ..recordings.streams import MIN_WIDEBAND_RATE_HZ, choose_stream, nwb_streams
from ..recordings.timestamps import rate_from_timestamps
from .timing import SegmentTiming, TimedUnits, timing_from_timestamps


def read_nwb_units(path: Path) -> TimedUnits:
    """Read ``units``, or the only other table of units. Columns with one plain value for each unit are properties."""
    import h5py

    streams = sorted(nwb_streams(path), key=lambda stream: -stream.sampling_frequency)
    with suppress(ReadError):
        streams = [choose_stream(path, streams, None)]
    with h5py.File(path, "r") as file:
        timings = [[_segment_timing(file[stream.id])] for stream in streams if len(file[stream.id]["data"]) > 1]
        names = ["units"] if "units/spike_times" in file else []
        if not names:
            file.visit(lambda name: names.append(name.rpartition("/")[0]) if name.endswith("/spike_times") else None)
        if len(names) > 1:
            raise ReadError(f"{path} has several tables of units: {list_ids(names)}. Open one with SpikeInterface.")
        if not names:
            return TimedUnits([{}], None, timings)
        table = file[names[0]]
        ids, times = table["id"][()].tolist(), table["spike_times"][()].astype(np.float64)
        trains = np.split(times, table["spike_times_index"][()].astype(np.int64)[:-1])
        properties = {
            name: column.asstr()[()].astype(str) if h5py.check_string_dtype(column.dtype) else column[()]
            for name, column in table.items()
            if getattr(column, "shape", None) == (len(ids),)
            and (column.dtype.kind in "iufb" or h5py.check_string_dtype(column.dtype))
            and not (name in ("id", "spike_times") or name.endswith("_index") or f"{name}_index" in table)
        }
        resolution_s = float(table["spike_times"].attrs.get("resolution", 0))
    rates = [timing[0].sampling_frequency for timing in timings if timing[0].sampling_frequency >= MIN_WIDEBAND_RATE_HZ]
    rates += [round(1 / resolution_s, 6)] if 0 < resolution_s < 1 else []
    ids = ids if len(set(ids)) == len(ids) else list(range(len(ids)))
    return TimedUnits(
        [dict(zip(ids, trains, strict=False))],
        next(iter(rates), None),
        timings,
        properties,
        counts_from_session_start=True,
    )


def read_mearec_units(path: Path) -> TimedUnits:
    """Read the simulated trains, under the ids that SpikeInterface gives them."""
    import h5py

    with h5py.File(path, "r") as file:
        trains = {f"#{key}": file[f"spiketrains/{key}/times"][()] for key in sorted(file["spiketrains"], key=int)}
        rate = float(file["info/recordings/fs"][()])
    return TimedUnits([trains], rate, [[SegmentTiming(rate, np.zeros(1))]])


def _segment_timing(series: Any) -> SegmentTiming:
    if "starting_time" not in series:
        return timing_from_timestamps(series["timestamps"], rate_from_timestamps(series["timestamps"]))
    rate, start_s = float(series["starting_time"].attrs["rate"]), float(series["starting_time"][()])
    return SegmentTiming(rate, np.array([start_s]), duration_s=len(series["data"]) / rate)
