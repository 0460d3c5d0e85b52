"""Spike detection, spike encoding and sorter benchmarking for SpikeInterface.

Importing the package registers its ``detect_peaks`` methods and its preprocessing steps.
"""

import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .beer.comparison import compare_sorter_to_beer
    from .beer.compute import compute_beer
    from .beer.estimate import beer_from_waveforms
    from .beer.juxta import detect_juxta_spikes
    from .beer.result import BeerResult
    from .beer.storage import load_beer
    from .beer.study import compute_study_beer
    from .detection.matched.learning import MatchedFilter
    from .detection.matched.node import AdswtteoMatchedPeakDetector, learn_matched_filter
    from .detection.matlab import params_from_matlab
    from .detection.node import AdswtteoPeakDetector
    from .detection.sorting import detect_spikes
    from .detection.trace import adswtteo
    from .encoding.bsa import bsa
    from .encoding.bsa_encode import bsa_encode
    from .encoding.decoding import decode
    from .encoding.export import to_neo_spike_trains, to_spike_counts
    from .encoding.poisson_encode import poisson_encode
    from .encoding.rates import firing_rates
    from .io.recordings import read_recording
    from .io.sortings import read_sorting
    from .io.spike_times import read_spike_times
    from .plots.beer import plot_beer, plot_beer_boundary, plot_beer_curve, plot_sorter_vs_beer
    from .plots.detection import plot_detection
    from .plots.encoding import plot_encoding
    from .plots.juxta import plot_juxta_spikes, plot_juxta_threshold
    from .plots.matched import plot_matched_filter
    from .preprocessing.bandpass import fast_bandpass
    from .preprocessing.energy import swtteo_energy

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
