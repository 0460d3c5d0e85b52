"""Attaching the probe of a probeinterface file to a recording."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording

from ..._core.units import list_ids
from ..._signal.neighbours import TETRODE_UM
from ..errors import ReadError, existing_path, reading
from ..text import read_text
from .prb import parse_prb

_TETRODES_APART_UM = 250  # only for the pictures, since each is a group of its own


def with_probe(recording: BaseRecording, probe_file: str | os.PathLike[str]) -> BaseRecording:
    """Return the channels that the probe is wired to, with the probe attached."""
    if os.fspath(probe_file) == "tetrodes" and not Path(probe_file).is_file():
        path, probes = Path(probe_file), _make_tetrodes(recording.get_num_channels())
    else:
        with reading(path := existing_path(probe_file), "a probeinterface JSON or PRB file"):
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
        warnings.warn(f"{path.name} has no wiring, so its contacts are taken in the channels' order.", stacklevel=3)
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
        warnings.warn(
            f"{path.name} is wired to {wired.size} of {num_channels} channels. Only those are read, not {left_out}.",
            stacklevel=3,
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
        probe.set_contacts(TETRODE_UM + np.array([_TETRODES_APART_UM * number, 0]), shape_params={"radius": 6})
        probe.set_device_channel_indices(4 * number + np.arange(4))
        probes.add_probe(probe)
    return probes


def _read_probes(path: Path) -> ProbeGroup:
    text = read_text(path)
    if text.lstrip().startswith("{"):
        return ProbeGroup.from_dict(json.loads(text))
    try:
        return parse_prb(text)
    except (LookupError, ValueError) as error:
        raise ReadError(
            f"{path} must give channel_groups, each with its channels and a geometry that puts no two of them in "
            f"one place. Write them out as plain numbers, because the file is never run ({error!r})."
        ) from error
