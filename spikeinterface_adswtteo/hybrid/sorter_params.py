"""A sorter's parameters: applying the user's options, and checking their names, types and choices.

The parameters are nested dicts. A key such as "filtering.freq_min" names one value inside them.
"""

import inspect
from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from numbers import Real
from pkgutil import resolve_name
from typing import Any

from spikeinterface.core.job_tools import job_keys

from .._compat import clustering_defaults

_HIGHEST_EDGE_TO_RATE = 0.45
_TRUE_WORDS, _FALSE_WORDS = ("true", "yes", "on", "1"), ("false", "no", "off", "0")

# The clusterers of the sorter "simple", and the function that gets its clusterer_kwargs.
_CLUSTERERS = {
    "hdbscan": "hdbscan:hdbscan",
    "hdbscan-gpu": "cuml.cluster:HDBSCAN",
    "isosplit": "spikeinterface.sortingcomponents.clustering.isosplit_isocut:isosplit",
    "kmeans": "sklearn.cluster:MiniBatchKMeans",
    "gaussian_mixture": "sklearn.mixture:GaussianMixture",
    "mean_shift": None,
    "affinity_propagation": None,
}
_FIXED_CHOICES: dict[str, Collection[Any]] = {
    "peak_sign": ["neg", "pos", "both"],
    "detection.method_kwargs.peak_sign": ["neg", "pos", "both"],
    "detect_sign": [-1, 1, 0],
    "scheme": ["1", "2", "3"],
    "clusterer": list(_CLUSTERERS),
}
# The dicts of spykingcircus2, and the functions of SpikeInterface that get them.
_RECEIVERS = {
    "general": ["sortingcomponents.waveforms.peak_svd:extract_peaks_svd"],
    "filtering": ["preprocessing:bandpass_filter", "preprocessing:filter"],
    "whitening": ["preprocessing:whiten", "core.time_series_tools:get_random_sample_slices"],
    "motion_correction": ["preprocessing:correct_motion"],
    "merging": ["sorters.internal.spyking_circus2:final_cleaning_circus"],
    "cleaning": ["sortingcomponents.tools:clean_templates"],
    "cache_preprocessing": ["sortingcomponents.tools:cache_preprocessing"],
    "detection.pipeline_kwargs": ["core.node_pipeline:run_node_pipeline"],
    "matching.pipeline_kwargs": ["core.node_pipeline:run_node_pipeline"],
}
# The names that the sorters read themselves, although their defaults do not list them.
_UNLISTED_NAMES = {
    "": [],
    "job_kwargs": list(job_keys),
    "detection": ["exclude_sweep_ms"],
    "selection": [],
    "selection.method_kwargs": ["n_peaks", "noise_levels", "peaks_locations", "margin", "recording"],
    "clustering": [],
    "matching": ["matching_kwargs"],
    "chunk_preprocessing": ["total_memory"],
}


def flatten(params: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the key and the value of every parameter, at any depth. A dict comes before its entries."""
    for name, value in params.items():
        yield f"{prefix}{name}", value
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{name}.")


def set_value(params: dict[str, Any], key: str, value: Any) -> None:
    *path, last = key.split(".")
    for name in path:
        if params.get(name) is None:
            params[name] = {}
        params = params[name]
        if not isinstance(params, dict):
            raise ValueError(f"{key} cannot be set, because {name} is a single value. Set {name} itself.")
    params[last] = value


def choose_params(
    label: str, defaults: dict[str, Any], given: Mapping[str, Any], sampling_frequency: float, seed: int
) -> dict[str, Any]:
    """Return all parameters of a run: the defaults, fitted to the recording and the seed, and then those ``given``."""
    params, default_values = deepcopy(defaults), dict(flatten(defaults))
    for key, value in default_values.items():
        if key.endswith(("seed", "random_state")):
            set_value(params, key, seed)
        elif key.endswith("freq_max") and isinstance(value, int | float) and value >= sampling_frequency / 2:
            set_value(params, key, _HIGHEST_EDGE_TO_RATE * sampling_frequency)  # The sorter's filter would fail.
    for key, value in given.items():
        set_value(params, key, deepcopy(value))
    for key, value in list(flatten(params)):
        # The options of jobs take several types, as in chunk_duration=1.0 or "1s".
        if key in default_values and key not in job_keys:
            set_value(params, key, _convert(f"{label}.{key}", value, default_values[key]))
    return params


def _convert(key: str, value: Any, default: Any) -> Any:
    """Return ``value`` with the type of ``default``. The command cannot tell whether 1 means a number or a text."""
    if isinstance(default, dict) and not isinstance(value, dict):
        raise ValueError(f"{key} is a dict of parameters, got {value!r}. Set one of them with {key}.NAME.")
    if value is None:
        return None
    if isinstance(default, str) and isinstance(value, Real):
        return str(value)
    if isinstance(default, bool):
        if str(value).lower() not in _TRUE_WORDS + _FALSE_WORDS:
            raise ValueError(f"{key} must be true or false, got {value!r}.")
        return str(value).lower() in _TRUE_WORDS
    if isinstance(default, int | float):
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise ValueError(f"{key} must be a number such as {default}, got {value!r}.") from None
        # A whole default, such as a threshold of 5, does not rule out a fraction.
        return int(number) if isinstance(default, int) and number.is_integer() else number
    return value


def complete_method_kwargs(params: dict[str, Any]) -> None:
    """Make the options of spykingcircus2's clustering and matching take effect as they read."""
    matching, clustering = params["matching"], params["clustering"]
    if matching.get("method_kwargs"):
        # The defaults list this dict as method_kwargs, but the sorter reads it as matching_kwargs.
        matching.setdefault("matching_kwargs", matching["method_kwargs"])
    given = clustering.get("method_kwargs")
    if given and "method" in clustering:
        # A dict such as "split" replaces the method's default one, whose other entries the method still needs.
        completed = deepcopy(clustering_defaults(_methods("clustering")[clustering["method"]]))
        for key, value in flatten(given):
            if not isinstance(value, Mapping):
                set_value(completed, key, value)
        given.update({name: completed[name] for name in given if name in completed})


def check_choices(label: str, defaults: dict[str, Any], params: dict[str, Any]) -> None:
    """Refuse a method, a preset or a sign that the sorter does not know, and on which it would fail after long work."""
    default_values = dict(flatten(defaults))
    for key, value in flatten(params):
        choices = _choices(key) if repr(value) != repr(default_values.get(key)) else None
        if choices is not None and value not in choices:
            raise ValueError(f"{label}.{key} cannot be {value!r}. Choose from {', '.join(map(str, choices))}.")


def check_names(label: str, defaults: dict[str, Any], params: dict[str, Any]) -> None:
    """Refuse a parameter that the sorter does not know, at any depth. It would often be ignored in silence."""
    default_values, values = dict(flatten(defaults)), dict(flatten(params))
    for key in sorted(values.keys() - default_values.keys()):
        parent, _, name = key.rpartition(".")
        further_names = _further_names(parent, values)
        if further_names is not None and name not in further_names:
            listed = default_values.get(parent) if parent else defaults
            known = dict.fromkeys([*(listed or {}), *further_names])
            owner = f"{label}.{parent}" if parent else label
            raise ValueError(f"{owner} has no parameter {name!r}. Its parameters are {', '.join(known)}.")


def _choices(key: str) -> Collection[Any] | None:
    """Return the values that a parameter accepts, or None if they are not known."""
    from spikeinterface.preprocessing import get_motion_presets

    match key:
        case "motion_correction_preset" | "motion_correction.preset":
            return get_motion_presets()
        case "detection.method" | "clustering.method":
            return list(_methods(key.removesuffix(".method")))
        case "matching.method" | "template_matching_engine":
            return [*_methods("matching"), None]
    return _FIXED_CHOICES.get(key)


def _methods(step: str) -> dict[str, Any]:
    """Return SpikeInterface's classes for one step of a sorter, by name."""
    from spikeinterface.sortingcomponents.clustering.method_list import clustering_methods
    from spikeinterface.sortingcomponents.matching.method_list import matching_methods
    from spikeinterface.sortingcomponents.peak_detection.method_list import detect_peak_methods

    return {"detection": detect_peak_methods, "clustering": clustering_methods, "matching": matching_methods}[step]


def _further_names(key: str, values: dict[str, Any]) -> list[str] | None:
    """Return the names that the dict ``key`` accepts beyond its defaults, or None if they are not known."""
    from spikeinterface.preprocessing import get_motion_parameters_preset
    from spikeinterface.preprocessing.pipeline import pp_names_to_functions

    if key in _UNLISTED_NAMES:
        return _UNLISTED_NAMES[key]
    if key in _RECEIVERS:
        return _argument_names(*(resolve_name(f"spikeinterface.{name}") for name in _RECEIVERS[key]))
    match key.split("."):
        case ["clusterer_kwargs"]:
            clusterer = _CLUSTERERS[values["clusterer"]]
            return _argument_names(resolve_name(clusterer)) if clusterer else []
        case ["clustering", "method_kwargs"] if "clustering.method" in values:
            return list(clustering_defaults(_methods("clustering")[values["clustering.method"]]))
        case [("detection" | "matching") as step, "method_kwargs"] if values.get(f"{step}.method"):
            method = _methods(step)[values[f"{step}.method"]]
            return [*_argument_names(*method.__mro__[:-1]), "random_slices_kwargs"]
        case ["motion_correction", step] if f"{key}.method" not in values and "motion_correction.preset" in values:
            return list(get_motion_parameters_preset(values["motion_correction.preset"]).get(step, [])) or None
        case ["preprocessing_dict"]:
            return list(pp_names_to_functions)
        case ["preprocessing_dict", step]:
            function = pp_names_to_functions[step]
            # A step that passes keywords on accepts names that its signature does not show.
            return None if "**" in str(inspect.signature(function)) else _argument_names(function)
    return None


def _argument_names(*functions: Any) -> list[str]:
    arguments = [argument for function in functions for argument in inspect.signature(function).parameters.values()]
    return [argument.name for argument in arguments if argument.kind is not argument.VAR_KEYWORD]
