"""Deciding which sorters run and with which parameters. Everything that can be checked early is checked here."""

import re
import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

from spikeinterface.core import BaseRecording

from .._core.wording import AdswtteoWarning, option
from .sorter_input import split_into_groups
from .sorter_params import check_choices, check_names, choose_params, complete_method_kwargs, flatten, set_value

# The sorters that SpikeInterface ships, and the packages that they always import beyond our own dependencies.
# SpikeInterface's own check misses some of these, and a sorter would then fail in the middle of its run.
SHIPPED_SORTERS = {
    "simple": (),
    "tridesclous2": ("hdbscan", "networkx"),
    "spykingcircus2": ("hdbscan", "networkx"),
    "lupin": ("torch", "networkx"),
}
# Each of these values needs a further package, whichever parameter of those sorters chooses it.
_PACKAGES_BY_CHOICE = {
    "hdbscan": "hdbscan",
    "hdbscan-gpu": "cuml",
    "torch": "torch",
    "locally_exclusive_torch": "torch",
    "by_channel_torch": "torch",
    "locally_exclusive_cl": "pyopencl",
    "dredge_ap": "torch",
    "medicine": "medicine",
}
_NAMES_FOR_PIP = {"medicine": "medicine-neuro"}
# These arguments of run_sorter are given like a sorter's parameters, as in a SorterStudy.
_IMAGES = ("docker_image", "singularity_image")
_CONTAINER_OPTIONS = (*_IMAGES, "installation_mode", "spikeinterface_version", "extra_requirements")
# These sorters list their parameters only where they are installed, so in a container they check them themselves.
_DYNAMIC_SORTERS: dict[str, dict[str, Any]] = {"kilosort4": {"invert_sign": False}, "dartsort": {}}

# Each parameter that selects the sign, with its value for positive spikes and for both signs.
_SIGN_VALUES: dict[str, tuple[Any, Any]] = {
    "peak_sign": ("pos", "both"),
    "detection.method_kwargs.peak_sign": ("pos", "both"),
    "detect_sign": (1, 0),
    "invert_sign": (True, None),
}
_SORTERS_OF_BOTH_SIGNS = (
    "simple",
    "lupin",
    "mountainsort4",
    "mountainsort5",
    "ironclust",
    "spykingcircus",
    "waveclus",
)
# In SpikeInterface 0.106 the later steps of these sorters ignore peak_sign="pos", and then fail or find no unit.
_SORTERS_OF_NEGATIVE_SPIKES = ("tridesclous2", "spykingcircus2", "lupin")

# A label names a folder, so it must be valid on every file system.
_LABEL = re.compile(r"\w[\w.-]{0,63}(?<!\.)", flags=re.ASCII)


@dataclass(frozen=True)
class SorterPlan:
    """One run of a sorter. The label tells apart runs of the same sorter with different parameters."""

    label: str
    sorter_name: str
    seed: int
    defaults: dict[str, Any]
    all_params: dict[str, Any]
    is_sign_given: bool
    is_inverted: bool = False  # Whether the sorter gets the traces with the opposite sign.

    @property
    def params(self) -> dict[str, Any]:
        """The arguments of ``run_sorter``. A changed dict is there whole, because it replaces the default one."""
        return {name: value for name, value in self.all_params.items() if repr(value) != repr(self.defaults.get(name))}

    @property
    def record(self) -> dict[str, Any]:
        return {"sorter_name": self.sorter_name, "params": self.params, "is_inverted": self.is_inverted}

    @property
    def sign_key(self) -> str | None:
        return next((key for key, _ in flatten(self.defaults) if key in _SIGN_VALUES), None)

    def with_sign(self, value: Any) -> "SorterPlan":
        params = deepcopy(self.all_params)
        set_value(params, str(self.sign_key), value)
        return replace(self, all_params=params)


def plan_sorters(
    requests: Sequence[str], params_by_label: Mapping[str, Mapping[str, Any]], recording: BaseRecording, *, seed: int
) -> list[SorterPlan]:
    """Return a plan for each request, which is "NAME" or "LABEL=NAME". No requests mean the shipped sorters."""
    from spikeinterface.sorters import sorter_dict

    names = _parse_requests(requests or [name for name in SHIPPED_SORTERS if name in sorter_dict], sorter_dict)
    if unknown := [label for label in params_by_label if label not in names]:
        raise ValueError(f"{option('sorter_params')} names {unknown[0]!r}, but the sorters are {', '.join(names)}.")
    plans, problems = [], []
    for label, name in names.items():
        try:
            plans.append(_plan(label, sorter_dict[name], params_by_label.get(label, {}), recording, seed))
        except ImportError as problem:
            if requests or label in params_by_label:
                raise
            problems.append(str(problem))
    if not plans:
        raise ImportError("None of SpikeInterface's own sorters can run. Most need only: pip install hdbscan networkx")
    for message in problems:
        warnings.warn(f"A sorter is left out. {message}", AdswtteoWarning, stacklevel=2)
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


def _plan(label: str, sorter: Any, options: Mapping[str, Any], recording: BaseRecording, seed: int) -> SorterPlan:
    """Return the plan of one run, or raise an ImportError that says what is missing and how to install it."""
    name = sorter.sorter_name
    container = {key: value for key, value in options.items() if key in _CONTAINER_OPTIONS and value}
    given = {key: value for key, value in options.items() if key not in _CONTAINER_OPTIONS}
    if container:
        _check_container(label, name, container)
    elif name in SHIPPED_SORTERS:
        _require(label, SHIPPED_SORTERS[name])
    elif not sorter.is_installed():
        raise ImportError(
            f"{name} is not installed. SpikeInterface advises: {' '.join(sorter.installation_mesg.split())}"
        )

    are_params_known = name not in _DYNAMIC_SORTERS or sorter.is_installed()
    defaults = sorter.default_params() if are_params_known else _DYNAMIC_SORTERS[name]
    params = choose_params(label, defaults, given, recording.sampling_frequency, seed)
    check_choices(label, defaults, params)
    if name in SHIPPED_SORTERS and not container:
        _require_for_params(label, name, params, recording)
    if are_params_known:
        check_names(label, defaults, params)
    if name == "spykingcircus2":
        complete_method_kwargs(params)

    is_sign_given = any(key in _SIGN_VALUES for key, _ in flatten(given))
    plan = SorterPlan(label, name, seed, defaults, params | container, is_sign_given)
    if name in _SORTERS_OF_NEGATIVE_SPIKES and dict(flatten(params)).get(str(plan.sign_key)) == "pos":
        return replace(plan.with_sign("neg"), is_inverted=True)
    return plan


def _require(label: str, packages: Sequence[str], reason: str = "") -> None:
    missing = [_NAMES_FOR_PIP.get(package, package) for package in packages if find_spec(package) is None]
    if missing:
        needs = f"{label} needs {' and '.join(missing)}{reason}"
        raise ImportError(f"{needs}, which you can install with: pip install {' '.join(missing)}")


def _require_for_params(label: str, name: str, params: dict[str, Any], recording: BaseRecording) -> None:
    """Require the packages that one of SpikeInterface's own sorters needs with these parameters on this probe."""
    from spikeinterface.preprocessing import get_motion_parameters_preset
    from spikeinterface.sortingcomponents.tools import check_probe_for_drift_correction

    def packages_for(*choices: Any) -> list[str]:
        return [package for choice, package in _PACKAGES_BY_CHOICE.items() if choice in map(str, choices)]

    values = dict(flatten(params))
    motion_keys = [key for key in values if key.startswith("motion_correction")]
    _require(label, packages_for(*(value for key, value in values.items() if key not in motion_keys)))

    if name == "spykingcircus2":  # It corrects motion only on narrow probes of over 32 channels.
        can_correct = any(map(check_probe_for_drift_correction, split_into_groups(recording)))
    else:
        can_correct = bool(params.get("apply_preprocessing"))
    if can_correct and params.get("apply_motion_correction"):
        preset = values.get("motion_correction_preset") or values.get("motion_correction.preset", "dredge_fast")
        method = get_motion_parameters_preset(preset)["estimate_motion_kwargs"]["method"]
        method = values.get("motion_correction.estimate_motion_kwargs.method", method)
        reason = f" for its motion correction with the preset {preset} (nonrigid_fast_and_accurate needs no package)"
        _require(label, packages_for(method, *(values[key] for key in motion_keys)), reason)


def _check_container(label: str, name: str, container: Mapping[str, Any]) -> None:
    """Check what a container needs on this machine. The sorter itself need not be installed."""
    from spikeinterface.sorters.runsorter import SORTER_DOCKER_MAP
    from spikeinterface.sorters.utils import has_docker, has_singularity

    images = [key for key in _IMAGES if key in container]
    if len(images) != 1 or not isinstance(container[images[0]], bool | str):
        raise ValueError(f"To run {label} in a container, set one of {' and '.join(_IMAGES)} to true or to an image.")
    if container[images[0]] is True and name not in SORTER_DOCKER_MAP:
        raise ValueError(f"SpikeInterface has no image of {name}. Set {label}.{images[0]} to the name of one.")
    is_docker = images[0] == "docker_image"
    if not (has_docker() if is_docker else has_singularity()):
        engine = "Docker" if is_docker else "Singularity or Apptainer"
        raise ImportError(f"{label}.{images[0]} needs {engine}, which is not installed on this machine.")
    _require(label, ["docker" if is_docker else "spython"], " to start its container")


def match_signs(plans: list[SorterPlan], peak_signs: Sequence[str]) -> tuple[list[SorterPlan], str]:
    """Make each sorter search for the added units' signs, unless the user chose one. Also say what was done.

    A sorter that can search for only one sign gets that of most units.
    """
    num_positive = list(peak_signs).count("pos")
    is_mixed, is_mostly_positive = 0 < num_positive < len(peak_signs), num_positive > len(peak_signs) / 2
    matched, changes = [], []
    for plan in plans:
        key, value = plan.sign_key, None
        if plan.is_sign_given:
            pass
        elif key and is_mixed and plan.sorter_name in _SORTERS_OF_BOTH_SIGNS:
            value = _SIGN_VALUES[key][1]
        elif key and is_mostly_positive and plan.sorter_name not in _SORTERS_OF_NEGATIVE_SPIKES:
            value = _SIGN_VALUES[key][0]
        elif is_mostly_positive:
            plan = replace(plan, is_inverted=True)

        matched.append(plan if value is None else plan.with_sign(value))
        if value is not None:
            changes.append(f"{plan.label} got {key}={value}")
        elif plan.is_inverted:
            changes.append(f"{plan.label} got the traces times -1")
    if not (num_positive or changes):
        return matched, ""
    return matched, "; ".join([f"{num_positive} of {len(peak_signs)} added units are positive", *changes])
