"""PRB probe files. They are Python, which probeinterface before 0.5 would run, so here they are only parsed."""

import ast
import re
from typing import Any

from probeinterface import Probe, ProbeGroup

_MOST_CHANNELS = 1 << 20
_KEEPS_ITS_ARGUMENT = re.compile(r"list|(np|numpy)\.((as)?array|(u?int|float)\d*|str_)")


class _WithoutCalls(ast.NodeTransformer):
    """Spell out what people and NumPy write around plain numbers: ``range(4)``, ``list(...)``, ``np.int64(3)``."""

    def visit_Call(self, call: ast.Call) -> ast.AST:
        name, arguments = ast.unparse(call.func), [self.visit(argument) for argument in call.args]
        if name in ("range", "np.arange", "numpy.arange"):
            numbers = range(*map(ast.literal_eval, arguments))
            if len(numbers) <= _MOST_CHANNELS:
                return ast.List([ast.Constant(number) for number in numbers], ast.Load())
        elif arguments and _KEEPS_ITS_ARGUMENT.fullmatch(name):
            return arguments[0]
        return call


def parse_prb(text: str) -> ProbeGroup:
    """Return a probe for each of the ``channel_groups``. Anything computed raises a ValueError or a LookupError."""
    module = ast.parse(text)
    changed = [node for node in ast.walk(module) if isinstance(node, ast.Subscript) and type(node.ctx) is not ast.Load]
    if any(ast.unparse(node).lower().startswith("channel_groups[") for node in changed):
        raise ValueError("channel_groups is changed after it is written out")
    assigned = {
        ast.unparse(target).lower(): statement.value
        for statement in module.body
        if isinstance(statement, ast.Assign)
        for target in statement.targets
    }
    probes = ProbeGroup()
    for group in ast.literal_eval(_WithoutCalls().visit(assigned["channel_groups"])).values():
        probes.add_probe(_make_probe(list(map(int, group["channels"])), group["geometry"]))
    return probes


def _make_probe(channels: list[int], geometry: Any) -> Probe:
    probe = Probe(ndim=2)
    probe.set_contacts([list(map(float, geometry[channel])) for channel in channels], shape_params={"radius": 5})
    probe.create_auto_shape()
    probe.set_device_channel_indices(channels)
    return probe
