"""Attaching a probe from a probeinterface JSON file, a PRB file or a Kilosort channel map."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording

from ..._core.units import list_ids
from ..._signal.neighbours import TETRODE_UM
from ..errors import ReadError, existing_path, reading, warn_about_file
from ..matlab import read_matlab
from ..text import read_text
from .prb import make_probe, parse_prb

_TETRODE_SPACING_UM = 250  # This affects only plots, because each tetrode is a group of its own.


def with_probe(recording: BaseRecording, probe_file: str | os.PathLike[str]) -> BaseRecording:
    """Return the channels that the probe is wired to, with the probe attached."""
    if os.fspath(probe_file) == "tetrodes" and not Path(probe_file).is_file():
        path, probes = Path(probe_file), _make_tetrodes(recording.get_num_channels())
    else:
        with reading(path := existing_path(probe_file), "a probe (probeinterface JSON, PRB or Kilosort channel map)"):
            probes = _read_probes(path)
            if not all(np.isfinite(probe.contact_positions).all() for probe in probes.probes):
                raise ReadError(f"{path} has contacts without a finite position.")
    num_channels, num_contacts = recording.get_num_channels(), probes.get_contact_count()

    if any(probe.device_channel_indices is None for probe in probes.probes):
        if num_contacts != num_channels:
            raise ReadError(
                f"{path} has {num_contacts} contacts and no wiring, and the recording has {num_channels} channels. "
                "Save the probe with its device_channel_indices."
            )
        warn_about_file(f"{path.name} has no wiring, so its contacts are assigned to the channels in order.")
        probes.set_global_device_channel_indices(np.arange(num_channels))
    wiring = probes.get_global_device_channel_indices()["device_channel_indices"]
    wired = wiring[wiring >= 0]
    if not wired.size or wired.max() >= num_channels or np.unique(wired).size < wired.size:
        raise ReadError(
            f"{path} does not fit the recording: its {num_contacts} contacts must be wired to different channels "
            f"from 0 to {num_channels - 1}."
        )
    if wired.size < num_channels:
        left_out = list_ids(np.delete(recording.channel_ids, wired))
        warn_about_file(
            f"{path.name} is wired to {wired.size} of {num_channels} channels. The others were left out: {left_out}."
        )
        return recording.select_channels_with_probegroup(probes)
    # Tetrodes and shanks are often each given the same coordinates. Their groups keep them apart.
    recording.set_probegroup(probes, check_overlap=False)
    return recording


def _make_tetrodes(num_channels: int) -> ProbeGroup:
    if num_channels < 4:
        raise ReadError(f"A tetrode has four channels, and the recording has {num_channels}.")
    probes = ProbeGroup()
    for number in range(num_channels // 4):
        probe = Probe(ndim=2)
        probe.set_contacts(TETRODE_UM + np.array([_TETRODE_SPACING_UM * number, 0]), shape_params={"radius": 6})
        probe.set_device_channel_indices(4 * number + np.arange(4))
        probes.add_probe(probe)
    return probes


def _read_probes(path: Path) -> ProbeGroup:
    if path.suffix.lower() == ".mat":
        return _from_channel_map(path, read_matlab(path), ("xcoords", "ycoords"), first_channel=1)
    text = read_text(path)
    if text.lstrip().startswith("{"):
        fields = json.loads(text)
        if "chanMap" in fields:  # Kilosort 4 saves its channel map as JSON.
            return _from_channel_map(path, fields, ("xc", "yc"), first_channel=0)
        return ProbeGroup.from_dict(fields)
    try:
        return parse_prb(text)
    except (LookupError, ValueError, TypeError) as error:
        raise ReadError(
            f"{path} must define channel_groups, each with its channels and a geometry that gives them distinct "
            f"positions. Write them out as plain numbers, because the file is never run ({error!r})."
        ) from error


def _from_channel_map(path: Path, fields: dict[str, Any], axes: tuple[str, str], first_channel: int) -> ProbeGroup:
    """Convert a Kilosort channel map. Unconnected sites are left out, and each value of ``kcoords`` is one group."""
    channel_field = "chanMap"
    if "chanMap" not in fields and "chanMap0ind" in fields:
        channel_field, first_channel = "chanMap0ind", 0
    if missing := [name for name in (channel_field, *axes) if name not in fields]:
        raise ReadError(f"{path} is not a Kilosort channel map, because it lacks {list_ids(missing)}.")
    channels, x_um, y_um = (np.ravel(fields[name]).astype(np.float64) for name in (channel_field, *axes))
    connected, groups = (
        np.ravel(fields[name]) if np.size(fields.get(name, [])) else np.ones(len(channels))
        for name in ("connected", "kcoords")
    )
    if any(len(values) != len(channels) for values in (x_um, y_um, connected, groups)):
        raise ReadError(f"The arrays in {path} differ in length. Each must have one value for every site.")
    is_connected = connected != 0
    if np.any(channels[is_connected] % 1 != 0) or np.any(channels[is_connected] < first_channel):
        raise ReadError(f"{channel_field} in {path} must contain channel numbers that count from {first_channel}.")
    positions_um = np.column_stack([x_um, y_um])
    if not (is_connected.any() and np.isfinite(positions_um[is_connected]).all()):
        raise ReadError(f"{path} must have connected sites, each with a finite position.")

    probes = ProbeGroup()
    for group in np.unique(groups[is_connected]):
        sites = is_connected & (groups == group)
        if len(np.unique(positions_um[sites], axis=0)) < sites.sum():
            raise ReadError(f"Several sites of {path} have the same position and the same kcoords. Move them apart.")
        probes.add_probe(make_probe(channels[sites].astype(np.int64) - first_channel, positions_um[sites]))
    return probes
