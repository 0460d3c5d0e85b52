"""How much the accuracy of "adswtteo_matched" changes when one of its constants is halved or doubled.

    python benchmarks/detection_constants.py [NAME ...]

Each figure is the change in the mean over four short scenes, then in the scene that loses most.
"""

import sys
import warnings
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from unittest.mock import patch

import numpy as np
import spikeinterface as si
from scenes import SCENES, accuracy, simulate
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

from spikeinterface_adswtteo.detection.matched.pursuit import Search

SHORT_SCENES = [
    SCENES["probe, network bursts"]._replace(duration_s=6),
    SCENES["probe, artefacts"]._replace(duration_s=6, drift_um=30),
    SCENES["tetrode, bursts, shared noise"]._replace(duration_s=25),
    SCENES["wires, noise that doubles"]._replace(duration_s=15),
]
MODULES = (
    "artefacts assembly blocks clusters common_signal discontinuities footprints noise_covariance pursuit sample "
    "shapes sharing templates threshold"
)
# The compiled kernels are laid out for these, or have them built in.
FIXED = {"MAX_FILTER_CHANNELS", "MAX_FITTED_CHANNELS", "NUM_FEATURES", "NUM_COMPONENTS", "LANES", "GROUPS_APART_UM"}
FIXED |= {"TYPICAL_DECAY", "MAX_NOISE_CHANGE"}


def variations():
    """Yield each constant's name and value, and a function that patches it."""
    for name, value in Search._field_defaults.items():
        if value == np.inf:  # The detector sets these itself.
            continue
        yield (
            name,
            value,
            lambda new, name=name: patch.object(
                Search.__new__, "__defaults__", tuple((Search._field_defaults | {name: new}).values())
            ),
        )
    modules = [import_module(f"spikeinterface_adswtteo.detection.matched.{name}") for name in MODULES.split()]
    for module in modules:
        for name, value in vars(module).items():
            # A public constant is imported by other modules, and must change in all of them.
            holders = [module] if name.startswith("_") else [one for one in modules if hasattr(one, name)]
            if name.isupper() and type(value) in (int, float) and name not in FIXED and module is holders[0]:
                yield f"{module.__name__.rpartition('.')[2]}.{name}", value, partial(patch_all, holders, name)


@contextmanager
def patch_all(modules, name, value):
    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(patch.object(module, name, value))
        yield


def main() -> None:
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    scenes = [simulate(scene, seed=0) for scene in SHORT_SCENES]

    def measure():
        return np.array([accuracy(*scene, detect_peaks(scene[0], "adswtteo_matched")) for scene in scenes])

    usual = measure()
    print(f"As they are: {usual.round(3)}\n{'':<42}{'half':>16}{'double':>18}")
    for name, value, patched in variations():
        if sys.argv[1:] and not name.endswith(tuple(sys.argv[1:])):
            continue
        cells = []
        for factor in (0.5, 2):
            with patched(type(value)(value * factor)):
                changes = measure() - usual
            cells.append(f"{changes.mean():+.3f} {changes.min():+.3f}")
        print(f"{name:<42}{cells[0]:>16}{cells[1]:>18}", flush=True)


if __name__ == "__main__":
    main()
