"""Parsing PRB probe files. A PRB file is Python code, which probeinterface before 0.5 runs. Here it is never run."""

import ast
import re
from typing import Any

from probeinterface import Probe, ProbeGroup

_MAX_CHANNELS = 1 << 20
_CONVERSION = re.compile(r"list|dict|(np|numpy)\.((as)?array|(u?int|float)\d*|str_)")
_VARIABLE = "channel_groups"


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


def parse_prb(text: str) -> ProbeGroup:
    """Return a probe for each entry of ``channel_groups``, which may be assigned at once or key by key.

    A file that computes its channels or positions raises a ValueError, a TypeError or a LookupError.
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
        probes.add_probe(make_probe(channels, [list(map(float, group["geometry"][channel])) for channel in channels]))
    return probes


def make_probe(channel_indices: Any, positions_um: Any) -> Probe:
    """Return a planar probe whose contacts are wired to these channels of the recording."""
    probe = Probe(ndim=2)
    probe.set_contacts(positions_um, shape_params={"radius": 5})
    probe.create_auto_shape()
    probe.set_device_channel_indices(channel_indices)
    return probe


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
