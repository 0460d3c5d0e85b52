import os
from pathlib import Path

import matplotlib
import pytest
import spikeinterface as si
from hypothesis import HealthCheck, settings

import spikeinterface_adswtteo  # noqa: F401  (registers the methods)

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
    """Start the slowest file first, so that the other worker does the rest meanwhile."""
    items.sort(key=lambda item: item.path.name != "test_real_sorters.py")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public recordings, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public recordings are not here")
    return folder


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
