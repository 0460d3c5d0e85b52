"""The only module that writes to SpikeInterface's registries, which has no entry points for plugins."""

from importlib import import_module
from importlib.metadata import version
from typing import Any

from spikeinterface.core.sortinganalyzer import register_result_extension


def register() -> None:
    """Add the detection methods, the preprocessing steps and the analyzers' BEER. Calling it again changes nothing."""
    detectors = _registry("sortingcomponents.peak_detection.method_list", "detect_peak_methods")
    steps_by_class = _registry("preprocessing.preprocessing_classes", "preprocessor_dict")
    steps_by_name = _registry("preprocessing.pipeline", "pp_names_to_functions")

    from .beer.extension import ComputeBeer
    from .detection.methods import DETECTORS
    from .preprocessing.bandpass import FastBandpassRecording, fast_bandpass
    from .preprocessing.energy import SwtteoEnergyRecording, swtteo_energy
    from .preprocessing.phase_shift import FastPhaseShiftRecording, fast_phase_shift
    from .preprocessing.reference import FastCommonReferenceRecording, fast_common_reference

    detectors.update(DETECTORS)
    register_result_extension(ComputeBeer)
    for recording_class, step in (
        (FastBandpassRecording, fast_bandpass),
        (FastPhaseShiftRecording, fast_phase_shift),
        (FastCommonReferenceRecording, fast_common_reference),
        (SwtteoEnergyRecording, swtteo_energy),
    ):
        steps_by_class[recording_class.__name__] = step
        steps_by_name[step.__name__] = step


def _registry(module_name: str, name: str) -> dict[str, Any]:
    moved = (
        f"SpikeInterface {version('spikeinterface')} no longer has the registry spikeinterface.{module_name}.{name}, "
        "so spikeinterface-adswtteo cannot plug into it. Upgrade spikeinterface-adswtteo, or install "
        "'spikeinterface<0.107'."
    )
    try:
        module = import_module(f"spikeinterface.{module_name}")
    except ModuleNotFoundError as error:
        if (error.name or "").startswith("spikeinterface."):
            raise ImportError(moved) from error
        raise
    registry = getattr(module, name, None)
    if not isinstance(registry, dict):
        raise ImportError(moved)
    return registry
