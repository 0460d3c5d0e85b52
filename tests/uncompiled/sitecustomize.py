"""Run the numba kernels of SpikeInterface's sorters as plain Python.

SpikeInterface compiles them anew in each process, which takes ten times as long as interpreting them on a few seconds
of traces. With this folder in PYTHONPATH, Python imports this file at the start of a sorter's own process.
"""

import sys
from importlib import import_module

MODULES = [
    "sortingcomponents.peak_detection.locally_exclusive",
    "sortingcomponents.peak_detection.matched_filtering",
    "sortingcomponents.clustering.isosplit_isocut",
    "postprocessing.correlograms",
    "postprocessing.template_similarity",
    "curation.auto_merge",
    "curation.curation_tools",
    "metrics.quality.misc_metrics",
]


def interpret_kernels(module_names, replace):
    for module_name in module_names:
        module = import_module(f"spikeinterface.{module_name}")
        for name, value in list(vars(module).items()):
            if hasattr(value, "py_func"):
                replace(module, name, value.py_func)


if "spikeinterface_adswtteo.hybrid.sorter_process" in sys.orig_argv:
    interpret_kernels(MODULES[:1], setattr)  # Only the sorter "simple" runs there.
