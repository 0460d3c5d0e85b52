import os
from pathlib import Path

import matplotlib
import pytest
import spikeinterface as si
from hypothesis import HealthCheck, settings

import spikeinterface_adswtteo

from .uncompiled import sitecustomize

matplotlib.use("Agg")
si.set_global_job_kwargs(n_jobs=1, progress_bar=False)

# The first example of a property pays for numba's compilation, so no deadline.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """Run the whole suite on two cores. Much of the time goes to compiling, so each file stays on one worker."""
    is_whole_suite = config.args_source == config.ArgsSource.TESTPATHS and not hasattr(config, "workerinput")
    if is_whole_suite and getattr(config.option, "numprocesses", 0) is None and not config.option.usepdb:
        config.option.numprocesses, config.option.dist, config.option.loadscopereorder = 2, "loadfile", False
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def pytest_collection_modifyitems(items):
    # The slowest file starts first, so that the other worker does the rest meanwhile.
    items.sort(key=lambda item: item.path.name != "test_real_sorters.py")
    # A command prints its warnings and goes on, so they must not be raised while it runs in a test's process.
    for item in items:
        if hasattr(item.module, "CliRunner"):
            item.add_marker(pytest.mark.filterwarnings("always::UserWarning"), append=False)
            item.add_marker(pytest.mark.filterwarnings("ignore:The extractor is not serializable"))


class PublicData:
    """The public recordings that docs/test-data.md lists. ``public_data / name`` skips the test if one is missing."""

    def __init__(self, folder):
        self.folder = folder

    def __truediv__(self, name):
        if not (self.folder / name).exists():
            pytest.skip(f"{name} is not in the folder that ADSWTTEO_TEST_DATA names")
        return self.folder / name


@pytest.fixture(scope="session")
def public_data():
    named = os.environ.get("ADSWTTEO_TEST_DATA")
    if named and not Path(named).is_dir():
        pytest.fail(f"ADSWTTEO_TEST_DATA is {named}, which is no folder.")
    return PublicData(Path(named or Path(__file__).resolve().parents[2] / "shared" / "data").resolve())


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Run the test in an empty working folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def uncompiled_sorters(monkeypatch):
    """Spare real sorters their compilation, here and in their own processes, which import this copy of the package."""
    sitecustomize.interpret_kernels(sitecustomize.MODULES, monkeypatch.setattr)
    for folder in (Path(sitecustomize.__file__).parent, Path(spikeinterface_adswtteo.__file__).parents[1]):
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


@pytest.fixture
def without_pictures(monkeypatch):
    """Skip the figures and the reports, which take most of a short run's time, in a test of something else."""
    monkeypatch.setattr("spikeinterface_adswtteo.workflows.results.Results.draw", lambda self: None)
