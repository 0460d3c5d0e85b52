"""Turning a sweep of a sorter's parameter into one labelled run for each value."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .._core.wording import option

_MAX_VALUES = 50


class Runs(NamedTuple):
    requests: list[str]  # Each is "NAME" or "LABEL=NAME".
    params: dict[str, Mapping[str, Any]]  # By label.
    sweeps: dict[str, dict[str, Any]]  # For each swept parameter, its value by label.


def expand_sweeps(
    requests: Sequence[str], params: Mapping[str, Mapping[str, Any]], sweep: Mapping[str, Iterable[Any]]
) -> Runs:
    """Replace each swept sorter by a run for each value. A swept sorter need not be among the ``requests``."""
    if not isinstance(sweep, Mapping):
        raise TypeError(f"sweep must be a dict, such as {{'simple.detect_threshold': [4, 5, 6]}}, got {sweep!r}.")
    names = {request.partition("=")[0]: request.split("=", 1)[-1] for request in requests}
    swept = {str(parameter).partition(".")[0] for parameter in sweep}
    runs = Runs(
        [request for request in requests if request.partition("=")[0] not in swept],
        {label: values for label, values in params.items() if label not in swept},
        {},
    )
    for parameter, values in sweep.items():
        sorter, _, key = str(parameter).partition(".")
        if not key:
            raise ValueError(
                f"{option('sweep')} takes SORTER.PARAMETER, such as simple.detect_threshold, got {parameter!r}."
            )
        if key in params.get(sorter, {}):
            raise ValueError(f"{parameter} is given in both {option('sweep')} and {option('sorter_params')}.")
        runs.sweeps[parameter] = _label_values(f"{sorter}_{key.rpartition('.')[2]}", parameter, values)
        for label, value in runs.sweeps[parameter].items():
            runs.requests.append(f"{label}={names.get(sorter, sorter)}")
            runs.params[label] = {**params.get(sorter, {}), key: value}
    return runs


def _label_values(prefix: str, parameter: str, given: Iterable[Any]) -> dict[str, Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    # A sorter saves its parameters as JSON, which has no NumPy numbers.
    values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if not 2 <= len(values) <= _MAX_VALUES or any(values.count(value) > 1 for value in values):
        raise ValueError(f"{option('sweep')} needs 2 to {_MAX_VALUES} different values of {parameter}, got {given!r}.")
    endings = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    # A label names a folder, so values that do not fit into a file name are numbered.
    are_plain = all(re.fullmatch(r"[\w.-]{0,15}\w", ending, flags=re.ASCII) for ending in endings)
    if not are_plain or len(set(map(str.lower, endings))) < len(values):
        endings = [f"value{number}" for number in range(1, len(values) + 1)]
    return {f"{prefix[:47]}_{ending}": value for ending, value in zip(endings, values, strict=True)}
