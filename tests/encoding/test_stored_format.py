"""Every release must read data/format1, format2 and format3, which 0.1, 0.2 and 0.3 wrote. Never rewrite them."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa

from .helpers import DATA, FIXED, modulated_sorting, two_segments

FORMAT1, FORMAT2, FORMAT3 = (DATA / f"format{version}" for version in (1, 2, 3))


def assert_as_released(recording, name, folder=FORMAT1):
    with np.load(folder / "expected.npz") as expected:
        for index in range(recording.get_num_segments()):
            np.testing.assert_allclose(recording.get_traces(index), expected[f"{name}/{index}"], rtol=1e-6, atol=1e-6)
            assert recording.get_start_time(index) == expected[f"{name}/t_starts"][index]


@pytest.mark.parametrize("name", ["bsa", "poisson", "bsa_of_sorting.zarr"])
def test_sorting_of_format_1_decodes(name):
    assert_as_released(sa.decode(si.load(FORMAT1 / name)), name)


@pytest.mark.parametrize("name", ["bsa", "poisson"])
def test_pickled_provenance_of_format_1_decodes(name):
    assert_as_released(sa.decode(si.load(FORMAT1 / name / "provenance.pkl", base_folder=FORMAT1 / name)), name)


@pytest.mark.parametrize("name", ["decoded.json", "firing_rates.json"])
def test_provenance_of_a_lazy_recording_reloads(name):
    assert_as_released(si.load(FORMAT1 / name, base_folder=FORMAT1), name)


@pytest.mark.parametrize("name", ["faster", "slower"])
def test_sorting_of_format_2_decodes(name):
    assert_as_released(sa.decode(si.load(FORMAT2 / name)), name, FORMAT2)


def test_provenance_of_format_2_reloads():
    assert_as_released(si.load(FORMAT2 / "decoded.json", base_folder=FORMAT2), "faster", FORMAT2)


@pytest.mark.parametrize("name", ["trials", "rates"])
def test_sorting_of_format_3_decodes(name):
    assert_as_released(sa.decode(si.load(FORMAT3 / name)), name, FORMAT3)


def test_newer_format_asks_for_an_upgrade(tmp_path):
    folder = shutil.copytree(FORMAT1, tmp_path / "newer")
    for path in (folder / "bsa" / "annotations.json", folder / "decoded.json"):
        path.write_text(json.dumps(json.loads(path.read_text())).replace('"format_version": 1', '"format_version": 4'))
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        sa.decode(si.load(folder / "bsa"))
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        si.load(folder / "decoded.json", base_folder=folder)


def test_lazy_recordings_reload_in_a_new_process(tmp_path):
    sorting = modulated_sorting().save(folder=tmp_path / "sorting")
    sorting.shift_times(3.0)
    poisson = sa.poisson_encode(two_segments(), sampling_frequency=2500, seed=0).save(folder=tmp_path / "poisson")
    recordings = {
        "rates.json": sa.firing_rates(sorting, bin_ms=7, smoothing_ms=20, duration_s=41),
        "poisson.json": sa.decode(poisson.select_units(["b"]), smoothing_ms=11),
        "bsa.pkl": sa.decode(sa.bsa_encode(two_segments(), **FIXED)),
    }
    for name, recording in recordings.items():
        recording.dump(tmp_path / name)
    script = (
        "import sys, numpy, spikeinterface\n"
        "for name in sys.argv[1:]:\n"
        "    recording = spikeinterface.load(name)\n"
        "    numpy.savez(name + '.npz', traces=recording.get_traces(0), times=recording.get_times(0))\n"
    )
    subprocess.run([sys.executable, "-c", script, *recordings], cwd=tmp_path, check=True)
    for name, recording in recordings.items():
        with np.load(tmp_path / f"{name}.npz") as reloaded:
            np.testing.assert_array_equal(reloaded["traces"], recording.get_traces(0))
            np.testing.assert_array_equal(reloaded["times"], recording.get_times(0))
