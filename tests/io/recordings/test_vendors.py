import pickle
import struct
import sys

import h5py
import numpy as np
import pytest
from numpy.lib.recfunctions import append_fields

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.amplitudes import amplitude_scale
from spikeinterface_adswtteo.io.errors import reading
from spikeinterface_adswtteo.io.recordings.streams import Stream, choose_stream

from .. import writers
from ..writers import RATE, planted_traces

TRACES = planted_traces()


def reopened(path, **options):
    """As a worker process gets it."""
    return pickle.loads(pickle.dumps(sa.read_recording(path, **options)))


def test_any_slice_of_plexon_blocks_of_unequal_size_is_in_place(tmp_path):
    recording, rng = reopened(writers.plexon(tmp_path, TRACES)), np.random.default_rng(0)
    for start, stop in [
        (0, 1),
        (7, 7),
        (len(TRACES) - 1, len(TRACES)),
        *np.sort(rng.integers(len(TRACES), size=(200, 2))),
    ]:
        chosen = rng.permutation(4)[: rng.integers(1, 5)]
        traces = recording.get_traces(0, start, stop, recording.channel_ids[chosen])
        np.testing.assert_array_equal(traces, TRACES[start:stop, chosen])


@pytest.mark.parametrize("spike_bits", [12, 16])
def test_a_plexon_trace_has_its_own_start_and_microvolts(tmp_path, capsys, spike_bits):
    recording = reopened(writers.plexon(tmp_path, TRACES, first_tick=3 * RATE, spike_bits=spike_bits))
    assert recording.get_start_time() == 1.5
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), TRACES * 0.3125)
    assert capsys.readouterr().err == ""


def test_a_pause_or_a_cut_in_a_plexon_file_is_named(tmp_path):
    path = writers.plexon(tmp_path, TRACES, pause_ticks=4 * RATE)
    with pytest.warns(sa.FileWarning, match="paused for 2 s"):
        sa.read_recording(path)
    path.write_bytes(writers.plexon(tmp_path, TRACES).read_bytes()[:-2])
    with pytest.raises(ValueError, match="truncated: it ends inside a data block"):
        sa.read_recording(path)
    recording = sa.read_recording(path, reader_kwargs={"ignore_integrity_checks": True})
    np.testing.assert_array_equal(recording.get_traces()[:-1], TRACES[:-1])


def test_only_voltages_have_microvolts(tmp_path):
    path = writers.winedr(tmp_path, TRACES)
    content, count = path.read_bytes(), 10 / 32768
    path.write_bytes(content.replace(b"YU0=mV", b"YU0=pA").replace(b"YU1=mV", b"YU1=v "))
    with pytest.warns(UserWarning, match="mix of voltage and non-voltage"):
        recording = reopened(path)
    np.testing.assert_allclose(recording.get_channel_gains(), np.array([np.nan, 1e6, 1e3, 1e3]) * count)
    assert amplitude_scale(sa.fast_bandpass(recording)).units.tolist() == ["pA", "uV", "uV", "uV"]

    path.write_bytes(content.replace(b"=mV", b"=pA"))
    assert not sa.read_recording(path).has_scaleable_traces()
    assert amplitude_scale(reopened(path)).units.tolist() == ["pA"] * 4


def test_each_mcs_channel_has_its_own_gain_and_zero(tmp_path):
    path = writers.mcsh5(tmp_path, TRACES)
    with h5py.File(path, "r+") as file:
        channels = file["Data/Recording_0/AnalogStream/Stream_1/InfoChannel"]
        channels["ADZero"], channels["ConversionFactor"] = np.full(4, 100), np.array([59, 59, 118, 59])
    expected = (TRACES - 100) * np.array([0.059, 0.059, 0.118, 0.059])
    np.testing.assert_allclose(reopened(path).get_traces(return_in_uV=True), expected, atol=1e-4)


@pytest.mark.parametrize("ending", [",0.1", ",0.1,", ",0.1,\u00b5V", ",0.0001,mV"])
def test_brainvision_floats_have_their_resolution_and_default_unit(tmp_path, ending):
    header = writers.brainvision(tmp_path, TRACES.astype("float32")).with_suffix(".vhdr")
    header.write_text(header.read_text().replace("INT_16", "IEEE_FLOAT_32").replace(",0.1,uV", ending), "utf-8")
    np.testing.assert_allclose(reopened(header).get_channel_gains(), 0.1)


def test_alphaomegas_raw_stream_is_picked_and_its_step_divided_by_the_amplification(tmp_path):
    recording = reopened(writers.alphaomega(tmp_path, TRACES))
    assert recording.stream_name == "Raw Analog"
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), TRACES * 38 / 20, rtol=1e-6)


@pytest.mark.parametrize("suffix", [".lfp", ".eeg"])
def test_a_neuroscope_lfp_has_its_own_rate(tmp_path, suffix):
    path = writers.neuroscope(tmp_path, TRACES).with_suffix(".lfp").rename(tmp_path / f"rat{suffix}")
    recording = reopened(path)
    assert (recording.sampling_frequency, recording.get_times()[1]) == (1250, 1 / 1250)
    np.testing.assert_array_equal(recording.get_traces(), TRACES[::16])
    with pytest.raises(ValueError, match="1250 Hz, not 20000"):
        sa.read_recording(path, sampling_frequency=RATE)

    (tmp_path / "rat.xml").write_text((tmp_path / "rat.xml").read_text().replace("lfpSamplingRate", "other"))
    with pytest.raises(ValueError, match=r"no lfpSamplingRate.*sampling_frequency="):
        sa.read_recording(path)
    assert sa.read_recording(path, sampling_frequency=1000).sampling_frequency == 1000


def test_a_stated_rate_replaces_a_placeholder(tmp_path):
    (tmp_path / "sweep.dam").write_bytes(struct.pack("<dhhi", 0, 0, 0, len(TRACES)) + TRACES[:, 0].tobytes())
    with pytest.warns(UserWarning, match="stores no rate"):
        sa.read_recording(tmp_path / "sweep.dam")
    recording = reopened(tmp_path / "sweep.dam", sampling_frequency=RATE)
    assert recording.get_duration() == len(TRACES) / RATE
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:, :1])


def test_nwb_samples_that_do_not_fit_their_electrodes_are_refused_with_a_way_out(tmp_path):
    path, name = writers.nwb(tmp_path, TRACES), "acquisition/ElectricalSeriesAP/data"
    with h5py.File(path, "r+") as file:
        del file[name]
        file[name] = TRACES[:, :3]
    with pytest.raises(ValueError, match=f"3 columns of samples for 4 electrodes.*format='hdf5' and stream='{name}'"):
        sa.read_recording(path)
    recording = sa.read_recording(path, format="hdf5", stream=name, sampling_frequency=RATE)
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:, :3])


def test_a_whole_file_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "MEArec", None)
    for name in ("a.mcd", "a.raw"):
        TRACES.tofile(tmp_path / name)
    raw = {"sampling_frequency": RATE, "num_channels": 4, "dtype": "int16"}
    scalp = writers.brainvision(tmp_path, TRACES)
    scalp.unlink()
    chip = writers.maxwell(tmp_path, TRACES)
    with h5py.File(chip, "r+") as file:
        file.copy("wells/well000/rec0000", "wells/well000/rec0001")
    for path, options, cause in [
        (chip.name, {"format": "mearec"}, "pip install MEArec"),
        ("a.mcd", {}, "Neuroshare library"),
        ("scalp.vhdr", {}, r"is missing: .*scalp\.eeg"),
        ("scalp.vhdr", {"reader_kwargs": {"colour": 1}}, "no option 'colour'"),
        (chip.name, {}, r"needs rec_name.*rec0001"),
        ("a.raw", {**raw, "reader_kwargs": {"file_offset": -2}}, "file_offset must be at least 0"),
        ("a.raw", {**raw, "reader_kwargs": {"gain_to_uV": [1, 2]}}, "one for each channel"),
    ]:
        with pytest.raises((ValueError, ImportError), match=cause) as raised:
            sa.read_recording(tmp_path / path, **options)
        assert "may be truncated" not in str(raised.value)


def test_the_name_of_a_folder_is_no_cause(tmp_path):
    path = tmp_path / "newly installed rig" / "rat.plx"
    with pytest.raises(ValueError, match="may be truncated"), reading(path, "plexon"):
        raise RuntimeError(f"bad header in {path}")


def test_joined_brainvision_epochs_are_named(tmp_path):
    path = writers.brainvision(tmp_path, TRACES)
    markers = "".join(f"Mk{n + 1}=New Segment,,{1 + 300 * n},1,0\n" for n in range(3))
    path.with_suffix(".vmrk").write_text(f"[Marker Infos]\n{markers}", encoding="utf-8")
    with pytest.warns(sa.FileWarning, match="3 epochs.* samples 300, 600\\."):
        sa.read_recording(path)


def test_mcs_channels_follow_their_row_index_and_may_start_late(tmp_path):
    path = writers.mcsh5(tmp_path, TRACES)
    with h5py.File(path, "r+") as file:
        stream = file["Data/Recording_0/AnalogStream/Stream_1"]
        channels = append_fields(stream.pop("InfoChannel")[()], "RowIndex", [2, 0, 3, 1], usemask=False)
        channels["ConversionFactor"] = [1000, 2000, 3000, 4000]
        stream["InfoChannel"] = channels
        stream["ChannelDataTimeStamps"][0, 0] = 100_000
    recording = reopened(path)
    assert recording.get_start_time() == 0.1
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), TRACES[:, [2, 0, 3, 1]] * [1, 2, 3, 4])
    np.testing.assert_array_equal(recording.get_traces(0, 5, 9, ["Ch2", "Ch1"]), TRACES[5:9, [3, 0]])


def test_naming_a_neuralynx_file_opens_its_stream(tmp_path):
    path = writers.neuralynx(tmp_path, TRACES) / "CSC3.ncs"
    header, records = path.read_bytes()[:16384], np.fromfile(path, "<u4", offset=16384).reshape(-1, 261)[::10].copy()
    records[:, 3] = RATE // 10
    path.write_bytes(header.replace(b"Frequency 20000", b"Frequency  2000") + records.tobytes())
    assert sa.read_recording(path).sampling_frequency == RATE // 10
    assert sa.read_recording(tmp_path).sampling_frequency == RATE


def test_naming_a_renamed_spikeglx_file_opens_its_stream(tmp_path):
    for file in list(writers.spikeglx(tmp_path, TRACES).rglob("*.imec0.*")):
        file.rename(tmp_path / file.name.replace("run_g0_t0.imec0", "rat.imec"))
    assert sa.read_recording(tmp_path / "rat.imec.ap.bin").sampling_frequency == RATE
    assert sa.read_recording(tmp_path / "rat.imec.lf.bin").sampling_frequency == 2500


def test_an_analogue_input_is_not_chosen_over_slower_neural_streams(tmp_path):
    streams = [Stream("0", "ANIN", 4, 24414.0), Stream("1", "Wave", 64, 3051.0)]
    with pytest.raises(ValueError, match=r"analogue input.*'ANIN'.*'Wave'"):
        choose_stream(tmp_path, streams, None)
    assert choose_stream(tmp_path, streams, "ANIN").id == "0"
