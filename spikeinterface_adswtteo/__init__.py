"""Spike detection, spike encoding and sorter benchmarking for SpikeInterface.

Importing the package registers its ``detect_peaks`` methods and its preprocessing steps.
"""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

__version__ = "0.1.0"

# Each name loads its module on first use, which keeps pandas, scikit-learn and Matplotlib out of the import.
_MODULE_OF = {
    "adswtteo": "detection.trace",
    "params_from_matlab": "detection.matlab",
    "detect_spikes": "detection.sorting",
    "learn_matched_filter": "detection.matched.node",
    "MatchedFilter": "detection.matched.learning",
    "AdswtteoPeakDetector": "detection.node",
    "AdswtteoMatchedPeakDetector": "detection.matched.node",
    "swtteo_energy": "preprocessing.energy",
    "fast_bandpass": "preprocessing.bandpass",
    "bsa": "encoding.bsa",
    "bsa_encode": "encoding.bsa_encode",
    "poisson_encode": "encoding.poisson_encode",
    "firing_rates": "encoding.rates",
    "decode": "encoding.decoding",
    "to_neo_spike_trains": "encoding.export",
    "to_spike_counts": "encoding.export",
    "beer_from_waveforms": "beer.estimate",
    "compute_beer": "beer.compute",
    "BeerResult": "beer.result",
    "load_beer": "beer.storage",
    "compare_sorter_to_beer": "beer.comparison",
    "compute_study_beer": "beer.study",
    "detect_juxta_spikes": "beer.juxta",
    "read_recording": "io.recordings",
    "read_sorting": "io.sortings",
    "read_spike_times": "io.spike_times",
    "plot_detection": "plots.detection",
    "plot_matched_filter": "plots.matched",
    "plot_encoding": "plots.encoding",
    "plot_beer": "plots.beer",
    "plot_beer_boundary": "plots.beer",
    "plot_beer_curve": "plots.beer",
    "plot_sorter_vs_beer": "plots.beer",
    "plot_juxta_threshold": "plots.juxta",
    "plot_juxta_spikes": "plots.juxta",
}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _is_command_asking_for_help() -> bool:
    """Importing SpikeInterface takes a second, which `adswtteo --help` need not wait for."""
    program, *arguments = sys.argv or [""]
    asks = not arguments or not {"--help", "-h", "--version"}.isdisjoint(arguments)
    return Path(program).name in ("adswtteo", "adswtteo.exe") and asks


if not _is_command_asking_for_help():
    import_module(f"{__name__}.registration").register()
