"""Attaching a probe from a probeinterface JSON file, a PRB file or a Kilosort channel map."""

import ast
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording

from ..._core.wording import list_ids
from ..._signal.neighbours import TETRODE_UM
from ..errors import ReadError, existing_path, reading, warn_about_file
from ..matlab import read_matlab
from ..text import read_text

_TETRODE_SPACING_UM = 250  # This affects only plots, because each tetrode is a group of its own.
_MAX_CHANNELS = 1 << 20
_CONVERSION = re.compile(r"list|dict|(np|numpy)\.((as)?array|(u?int|float)\d*|str_)")
_VARIABLE = "channel_groups"


def with_probe(recording: BaseRecording, probe_file: str | os.PathLike[str]) -> BaseRecording:
    """Return the channels that the probe is wired to, with the probe attached."""
    if os.fspath(probe_file) == "tetrodes" and not Path(probe_file).is_file():
        path, probes = Path(probe_file), _make_tetrodes(recording.get_num_channels())
    else:
        with reading(path := existing_path(probe_file), "a probe (probeinterface JSON, PRB or Kilosort channel map)"):
            probes = _read_probes(path)
            if not (probes.probes and all(np.isfinite(probe.contact_positions).all() for probe in probes.probes)):
                raise ReadError(f"{path} must have connected contacts, each with a finite position.")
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
        positions_um = TETRODE_UM + np.array([_TETRODE_SPACING_UM * number, 0])
        probes.add_probe(_make_probe(4 * number + np.arange(4), positions_um))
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
    if missing := [name for name in ("chanMap", *axes) if name not in fields]:
        raise ReadError(f"{path} is not a Kilosort channel map, because it lacks {list_ids(missing)}.")
    channels, x_um, y_um = (np.ravel(fields[name]).astype(np.float64) for name in ("chanMap", *axes))
    connected, groups = (
        np.ravel(fields[name]) if np.size(fields.get(name, [])) else np.ones(len(channels))
        for name in ("connected", "kcoords")
    )
    if any(len(values) != len(channels) for values in (x_um, y_um, connected, groups)):
        raise ReadError(f"The arrays in {path} differ in length. Each must have one value for every site.")
    is_connected = connected != 0
    if np.any(channels[is_connected] % 1 != 0) or np.any(channels[is_connected] < first_channel):
        raise ReadError(f"chanMap in {path} must contain channel numbers that count from {first_channel}.")
    probes, positions_um = ProbeGroup(), np.column_stack([x_um, y_um])
    for group in np.unique(groups[is_connected]):
        sites = is_connected & (groups == group)
        probes.add_probe(_make_probe(channels[sites].astype(np.int64) - first_channel, positions_um[sites]))
    return probes


def parse_prb(text: str) -> ProbeGroup:
    """Return a probe for each entry of ``channel_groups``, which may be assigned at once or key by key.

    A PRB file is Python code, which is never run. One that computes its channels or positions raises a ValueError, a
    TypeError or a LookupError. probeinterface's parser would skip the computation, and read ``np.sqrt(400)`` as 400.
    """
    variables: dict[str, Any] = {}
    other_nodes: list[ast.AST] = []
    for statement in ast.parse(text).body:
        if not (isinstance(statement, ast.Assign) and all(map(_is_part_of_channel_groups, statement.targets))):
            other_nodes += ast.walk(statement)
            continue
        value = _evaluate(statement.value)
        for target in statement.targets:
            container, key = _locate(target, variables)
            container[key] = value
    # A loop or a method call that was skipped above could have changed the positions, also through another name.
    if any(_is_part_of_channel_groups(node) for node in other_nodes) and any(map(_may_modify, other_nodes)):
        raise ValueError(f"{_VARIABLE} may be changed by a computation")

    probes = ProbeGroup()
    for group in variables[_VARIABLE].values():
        channels = list(map(int, group["channels"]))
        probes.add_probe(_make_probe(channels, [list(map(float, group["geometry"][channel])) for channel in channels]))
    return probes


def _make_probe(channel_indices: Any, positions_um: Any) -> Probe:
    """Return a planar probe whose contacts are wired to these channels of the recording."""
    probe = Probe(ndim=2)
    probe.set_contacts(positions_um, shape_params={"radius": 5})
    probe.create_auto_shape()
    probe.set_device_channel_indices(channel_indices)
    return probe


class _CallsToLiterals(ast.NodeTransformer):
    """Replace the calls that commonly surround plain numbers, such as ``range(4)`` and ``np.int64(3)``, by literals."""

    def visit_Call(self, call: ast.Call) -> ast.AST:
        name, arguments = ast.unparse(call.func), [self.visit(argument) for argument in call.args]
        if name in ("range", "np.arange", "numpy.arange"):
            numbers = range(*map(ast.literal_eval, arguments))
            if len(numbers) <= _MAX_CHANNELS:
                return ast.List([ast.Constant(number) for number in numbers], ast.Load())
        elif name == "dict" and not arguments:
            keys: list[Any] = [ast.Constant(keyword.arg) for keyword in call.keywords]
            return ast.Dict(keys, [self.visit(keyword.value) for keyword in call.keywords])
        elif arguments and _CONVERSION.fullmatch(name) and not (name == "dict" and call.keywords):
            return arguments[0]
        return call


def _evaluate(node: ast.expr) -> Any:
    return ast.literal_eval(_CallsToLiterals().visit(node))


def _is_part_of_channel_groups(node: ast.AST) -> bool:
    if isinstance(node, ast.Subscript):
        return _is_part_of_channel_groups(node.value)
    return isinstance(node, ast.Name) and node.id.lower() == _VARIABLE


def _locate(target: ast.expr, variables: dict[str, Any]) -> tuple[Any, Any]:
    """Return the container and the key that an assignment such as ``channel_groups[1]["channels"] = ...`` sets."""
    if not isinstance(target, ast.Subscript):
        return variables, _VARIABLE
    container, key = _locate(target.value, variables)
    return container[key], _evaluate(target.slice)


def _may_modify(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in ("update", "append", "extend", "insert", "pop", "remove", "clear", "setdefault")
    is_stored = isinstance(getattr(node, "ctx", None), ast.Store | ast.Del)
    return is_stored and (isinstance(node, ast.Subscript) or _is_part_of_channel_groups(node))
