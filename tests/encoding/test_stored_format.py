"""Every release must read data/format1 to format4. Never rewrite them."""

import json
import math
import shutil
import subprocess
import sys

import numpy as np
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa

from .helpers import DATA, FIXED, modulated_sorting, two_segments

FORMAT1, FORMAT2, FORMAT3, FORMAT4 = (DATA / f"format{version}" for version in (1, 2, 3, 4))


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


@pytest.mark.parametrize("name", ["rates", "trials"])
def test_sorting_of_format_4_decodes(name):
    assert_as_released(sa.decode(si.load(FORMAT4 / name)), name, FORMAT4)


@pytest.mark.filterwarnings("ignore::spikeinterface_adswtteo.EncodingWarning")
@pytest.mark.parametrize("path", ["format1/bsa", "format1/poisson", "format2/slower", "format3/trials"])
def test_earlier_result_drives_a_live_encoder_and_knows_its_lookahead(path):
    encoded = si.load(DATA / path)
    signal, encoder = sa.decode(encoded).select_segments(0), sa.OnlineEncoder(encoded, seed=1)
    expected = sa.to_spike_counts(sa.encode_like(signal, encoded, seed=1))
    np.testing.assert_array_equal(np.vstack([encoder.encode(signal.get_traces()), encoder.flush()]), expected)
    delay = math.ceil(encoder.delay_ms * encoded.sampling_frequency / 1000 - 1e-6)
    plain, delayed = (sa.to_spike_counts(encoded, segment_index=0, causal=causal) for causal in (False, True))
    np.testing.assert_array_equal(delayed[delay:], plain[: len(plain) - delay])


def test_newer_format_asks_for_an_upgrade(tmp_path):
    folder = shutil.copytree(FORMAT1, tmp_path / "newer")
    for path in (folder / "bsa" / "annotations.json", folder / "decoded.json"):
        path.write_text(json.dumps(json.loads(path.read_text())).replace('"format_version": 1', '"format_version": 5'))
    with pytest.raises(ValueError, match=r"format version 5.*Upgrade"):
        sa.decode(si.load(folder / "bsa"))
    with pytest.raises(ValueError, match=r"format version 5.*Upgrade"):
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
