"""Deciding which sorters run and with which parameters. Everything that can be checked early is checked here."""

import re
import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from importlib.util import find_spec
from typing import Any, NamedTuple

from .._core.wording import AdswtteoWarning, option

# The sorters that SpikeInterface ships, and the packages that they import beyond our own dependencies.
# SpikeInterface's own check misses some of these, and a sorter would then fail in the middle of its run.
SHIPPED_SORTERS = {
    "simple": ("hdbscan",),
    "tridesclous2": ("hdbscan", "networkx"),
    "spykingcircus2": ("hdbscan", "networkx"),
    "lupin": ("torch", "networkx"),
}
# A label names a folder, so it must be valid on every file system.
_LABEL = re.compile(r"\w[\w.-]{0,63}(?<!\.)", flags=re.ASCII)
_HIGHEST_EDGE_TO_RATE = 0.45


class SorterPlan(NamedTuple):
    """One run of a sorter. The label tells apart runs of the same sorter with different parameters."""

    label: str
    sorter_name: str
    params: dict[str, Any]  # only those that differ from the sorter's defaults


def plan_sorters(
    requests: Sequence[str], params_by_label: Mapping[str, Mapping[str, Any]], *, sampling_frequency: float, seed: int
) -> list[SorterPlan]:
    """Return a plan for each request, which is "NAME" or "LABEL=NAME". No requests mean the shipped sorters."""
    from spikeinterface.sorters import sorter_dict

    names = _parse_requests(requests or [name for name in SHIPPED_SORTERS if name in sorter_dict], sorter_dict)
    if unknown := [label for label in params_by_label if label not in names]:
        raise ValueError(f"{option('sorter_params')} names {unknown[0]!r}, but the sorters are {', '.join(names)}.")
    plans, problems = [], []
    for label, name in names.items():
        defaults = sorter_dict[name].default_params()
        params = _choose_params(label, defaults, params_by_label.get(label, {}), sampling_frequency, seed)
        problem = _installation_problem(sorter_dict[name], params)
        if problem is None:
            plans.append(SorterPlan(label, name, params))
        elif requests or label in params_by_label:
            raise ImportError(problem)
        else:
            problems.append(problem)
    if not plans:
        raise ImportError("None of SpikeInterface's own sorters can run. Most need only: pip install hdbscan networkx")
    for problem in problems:
        warnings.warn(f"A sorter is left out. {problem}", AdswtteoWarning, stacklevel=2)
    return plans


def _parse_requests(requests: Sequence[str], known: Mapping[str, Any]) -> dict[str, str]:
    """Return the sorters' names by their labels."""
    names: dict[str, str] = {}
    for request in requests:
        label, _, name = request.partition("=") if "=" in request else (request, "", request)
        if name not in known:
            raise ValueError(f"SpikeInterface has no sorter called {name!r}. Choose from {', '.join(sorted(known))}.")
        if not _LABEL.fullmatch(label):
            raise ValueError(f"{label!r} cannot label a sorter. Use up to 64 letters, digits, hyphens and underscores.")
        if label.lower() in map(str.lower, names):
            raise ValueError(
                f"{label} is given twice. To run a sorter again, give that run a label of its own, as in second={name}."
            )
        names[label] = name
    return names


def _choose_params(
    label: str, defaults: dict[str, Any], given: Mapping[str, Any], sampling_frequency: float, seed: int
) -> dict[str, Any]:
    """Return the parameters that differ from ``defaults``. Dots in a key of ``given`` reach inside a dict.

    SpikeInterface replaces a dict of parameters as a whole, so a changed dict is returned with all its defaults.
    """
    params = deepcopy(defaults)
    if params.get("seed", 0) is None:
        params["seed"] = seed
    _keep_filter_below_nyquist(params, sampling_frequency)
    for key, value in given.items():
        path = key.split(".")
        if path[0] not in defaults:
            raise ValueError(f"{label} has no parameter {path[0]!r}. Its parameters are {', '.join(defaults)}.")
        group = params
        for name in path[:-1]:
            if group.get(name) is None:
                group[name] = {}
            group = group[name]
            if not isinstance(group, dict):
                raise ValueError(f"{key} cannot be set, because {name} is a single value. Set {name} itself.")
        group[path[-1]] = value
    return {name: value for name, value in params.items() if repr(value) != repr(defaults[name])}


def _keep_filter_below_nyquist(params: dict[str, Any], sampling_frequency: float) -> None:
    """Lower a default ``freq_max`` that the sampling rate does not allow, on which the sorter would fail."""
    for name, value in params.items():
        if isinstance(value, dict):
            _keep_filter_below_nyquist(value, sampling_frequency)
        elif name == "freq_max" and isinstance(value, int | float) and value >= sampling_frequency / 2:
            params[name] = _HIGHEST_EDGE_TO_RATE * sampling_frequency


def _installation_problem(sorter_class: Any, params: Mapping[str, Any]) -> str | None:
    """Say what is missing and how to install it, or return None if the sorter can run."""
    name = sorter_class.sorter_name
    missing = [package for package in SHIPPED_SORTERS.get(name, ()) if find_spec(package) is None]
    if missing and not (name == "simple" and params.get("clusterer", "hdbscan") != "hdbscan"):
        return f"{name} needs {' and '.join(missing)}, which you can install with: pip install {' '.join(missing)}"
    if not sorter_class.is_installed():
        return f"{name} is not installed. SpikeInterface advises: {' '.join(sorter_class.installation_mesg.split())}"
    return None
