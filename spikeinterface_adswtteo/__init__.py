"""Spike detection, spike encoding and sorter benchmarking for SpikeInterface.

Importing the package registers its ``detect_peaks`` methods and its preprocessing steps.
"""

import lazy_loader

from .registration import register

__version__ = "0.4.0"

# Each name in __init__.pyi loads on first use, which keeps pandas, scikit-learn and Matplotlib out of the import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register()
