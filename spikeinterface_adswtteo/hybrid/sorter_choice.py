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
_LABEL = re.compile(r"\w[\w-]{0,63}", flags=re.ASCII)
_HIGHEST_EDGE_TO_RATE = 0.45


class SorterPlan(NamedTuple):
    """One run of a sorter. The label tells apart runs of the same sorter with different parameters."""

    label: str
    sorter_name: str
    params: dict[str, Any]  # only those that differ from the sorter's defaults


def plan_sorters(
    requests: Sequence[str], options: Mapping[str, Any], *, sampling_frequency: float, seed: int
) -> list[SorterPlan]:
    """Return a plan for each request, which is "NAME" or "LABEL=NAME". No requests mean the shipped sorters.

    The keys of ``options`` are "LABEL.PARAMETER", with further dots for the parameters inside a dict.
    """
    from spikeinterface.sorters import sorter_dict

    names = _parse_requests(requests or [name for name in SHIPPED_SORTERS if name in sorter_dict], sorter_dict)
    labels_with_options = {key.partition(".")[0] for key in options}
    if unknown := [key for key in options if key.partition(".")[0] not in names or "." not in key]:
        raise ValueError(
            f"{option('sorter_option')} {unknown[0]} does not start with a sorter of this run ({', '.join(names)}). "
            f"Write it as SORTER.PARAMETER=VALUE, such as {next(iter(names))}.detect_threshold=4."
        )

    plans, problems, missing_packages = [], [], {}
    for label, name in names.items():
        params = _choose_params(label, sorter_dict[name].default_params(), options, sampling_frequency, seed)
        problem = _installation_problem(sorter_dict[name], params)
        if problem is None:
            plans.append(SorterPlan(label, name, params))
        elif requests or label in labels_with_options:
            raise ImportError(problem)
        else:
            problems.append(problem)
            missing_packages[name] = _missing_packages(name, params)
    if not plans:
        raise ImportError(f"None of SpikeInterface's own sorters can run. {_advise_one_command(missing_packages)}")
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
                f"{option('sorter', label)} is given twice. To run a sorter twice with different parameters, give "
                f"the second run a label of its own, as in {option('sorter', f'second={name}')}."
            )
        names[label] = name
    return names


def _choose_params(
    label: str, defaults: dict[str, Any], options: Mapping[str, Any], sampling_frequency: float, seed: int
) -> dict[str, Any]:
    """Return the parameters that differ from ``defaults``.

    SpikeInterface replaces a dict of parameters as a whole, so a changed dict is returned with all its defaults.
    """
    params = deepcopy(defaults)
    if params.get("seed", 0) is None:
        params["seed"] = seed
    _keep_filter_below_nyquist(params, sampling_frequency)
    for key, value in options.items():
        own_label, *path = key.split(".")
        if own_label != label:
            continue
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


def _missing_packages(name: str, params: Mapping[str, Any]) -> list[str]:
    if name == "simple" and params.get("clusterer", "hdbscan") != "hdbscan":
        return []
    return [package for package in SHIPPED_SORTERS.get(name, ()) if find_spec(package) is None]


def _advise_one_command(missing_packages: Mapping[str, list[str]]) -> str:
    """Give the one command that lets the most sorters run. It stands last, so that it can be copied."""

    def enabled_by(packages: list[str]) -> list[str]:
        return [name for name, missing in missing_packages.items() if missing and set(missing) <= set(packages)]

    packages = max(missing_packages.values(), key=lambda packages: len(enabled_by(packages)))
    if not packages:
        return f"Name one with {option('sorter')} to see what it needs."
    return f"To run {', '.join(enabled_by(packages))}, install what they need: pip install {' '.join(packages)}"


def _installation_problem(sorter_class: Any, params: Mapping[str, Any]) -> str | None:
    """Say what is missing and how to install it, or return None if the sorter can run."""
    name = sorter_class.sorter_name
    if missing := _missing_packages(name, params):
        return f"{name} needs {' and '.join(missing)}, which you can install with: pip install {' '.join(missing)}"
    if not sorter_class.is_installed():
        return f"{name} is not installed. SpikeInterface advises: {' '.join(sorter_class.installation_mesg.split())}"
    return None
