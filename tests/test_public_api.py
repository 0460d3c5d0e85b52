"""What users' programs and saved files rely on. A line that leaves `public_api.txt` needs a changelog entry.

To update it, run ``python -m tests.test_public_api > tests/public_api.txt`` and read the difference.
"""

import dataclasses
import inspect
import pkgutil
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import spikeinterface as si
import typer.main
from spikeinterface.core.base import BaseExtractor

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.beer.model.estimate import BeerEstimate
from spikeinterface_adswtteo.beer.results.comparison import BeerComparison
from spikeinterface_adswtteo.cli.app import app
from spikeinterface_adswtteo.detection.swtteo.parameters import make_settings

HERE = Path(__file__).parent


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def members(result_class):
    """Results are made by the package, so their attributes are public and their constructors are not."""
    fields = (
        [field.name for field in dataclasses.fields(result_class)] if dataclasses.is_dataclass(result_class) else []
    )
    for name in sorted({*fields, *vars(result_class)}):
        member = vars(result_class).get(name)
        if not name.startswith("_"):
            yield f"{result_class.__name__}.{name}{signature(member) if inspect.isfunction(member) else ''}"


def describe_api():
    results = (sa.BeerResult, BeerComparison, BeerEstimate, sa.MatchedFilter, sa.Detection)
    results += (sa.ExperimentResult, sa.BenchmarkResult)
    for name in sa.__all__:
        value = getattr(sa, name)
        if name.endswith("Warning"):
            yield f"{name}({value.__base__.__name__})"
        elif value not in results:
            yield f"{name}{signature(value)}"
    yield f"parameters of AdswtteoPeakDetector{signature(make_settings)}"
    for result_class in results:
        yield from members(result_class)
    group = typer.main.get_command(app)
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        yield from (f"adswtteo {name} {' '.join([*one.opts, *one.secondary_opts])}" for one in command.params)
    for module in pkgutil.walk_packages(sa.__path__, f"{sa.__name__}."):
        for name, value in sorted(vars(import_module(module.name)).items()):
            if inspect.isclass(value) and issubclass(value, BaseExtractor) and value.__module__ == module.name:
                yield f"provenance {module.name}.{name}{signature(value)}"


def test_the_public_names_and_signatures_are_those_listed():
    assert list(describe_api()) == (HERE / "public_api.txt").read_text(encoding="utf-8").splitlines()


def test_importing_the_package_leaves_the_heavy_libraries_for_later():
    heavy = {"pandas", "matplotlib", "sklearn", "h5py", "typer", "distributed", "scipy.signal"}
    program = f"import sys, spikeinterface_adswtteo; print(*{heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "\n"


@pytest.mark.filterwarnings("ignore:.*[Vv]ersion")
@pytest.mark.parametrize(
    ("release", "provenance", "expected", "tolerance"),
    [
        ("0.1", "energy_of_bandpass.json", "expected.npy", 0),
        ("0.2", "referenced_matlab.json", "referenced_matlab.npy", 1e-3),
        ("0.2", "text.json", "text.npy", 0),
        ("0.3", "referenced_unequal_gains.json", "referenced_unequal_gains.npy", 1e-3),
        ("0.4", "stimulus_free.json", "stimulus_free.npy", 1e-2),
    ],
)
def test_provenance_of_a_release_gives_the_same_traces(tmp_path, release, provenance, expected, tolerance):
    folder = shutil.copytree(HERE / f"provenance_{release}", tmp_path / "saved")
    traces = si.load(folder / provenance, base_folder=True).get_traces()
    np.testing.assert_allclose(traces, np.load(folder / expected), rtol=1e-3, atol=tolerance)


def test_only_recovering_a_pipeline_needs_the_package_imported():
    """As docs/preprocessing.md says."""
    program = (
        "import sys, spikeinterface as si, spikeinterface.preprocessing as spre\n"
        "print(len(spre.get_preprocessing_list_from_file(sys.argv[1])))\n"
        "si.load(sys.argv[1], base_folder=True)\n"
        "print(len(spre.get_preprocessing_list_from_file(sys.argv[1])))"
    )
    command = [sys.executable, "-c", program, HERE / "provenance_0.2" / "referenced_matlab.json"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.split() == ["0", "3"]


if __name__ == "__main__":
    print(*describe_api(), sep="\n")
