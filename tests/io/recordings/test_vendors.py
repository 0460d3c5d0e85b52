import json
import pickle
import struct
import sys

import h5py
import numpy as np
import pytest
from neo.rawio import tdtrawio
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


def assert_segments(recording, starts_s, parts):
    assert [recording.get_start_time(index) for index in range(len(recording.segments))] == pytest.approx(starts_s)
    for index, part in enumerate(parts):
        np.testing.assert_array_equal(recording.get_traces(index), part)
        np.testing.assert_array_equal(
            recording.get_traces(index, 3, 9, recording.channel_ids[[2, 0]]), part[3:9, [2, 0]]
        )


def test_times_after_a_pause_in_a_plexon_file_are_its_timestamps(tmp_path):
    recording = reopened(writers.plexon(tmp_path, TRACES, first_tick=2 * RATE, pause_ticks=4 * RATE))
    first_length = recording.get_num_samples(0)
    assert first_length > len(TRACES) // 2
    assert_segments(recording, [1, 3 + first_length / RATE], np.split(TRACES, [first_length]))
    np.testing.assert_allclose(recording.get_channel_gains(), 0.3125)


def test_a_cut_in_a_plexon_file_is_named(tmp_path):
    path = tmp_path / "rat.plx"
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
    with pytest.raises(ValueError, match=r"stores no rate.*sampling_frequency="):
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
        (chip.name, {}, r"rec0001.*rec_name"),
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


@pytest.mark.parametrize("has_dates", [True, False])
def test_brainvision_pauses_start_segments_and_exported_epochs_do_on_request(tmp_path, has_dates):
    path = writers.brainvision(tmp_path, TRACES)
    dates = [",20200101115959000000", ",20200101120001500000", ",20200101120100000000"] if has_dates else [""] * 3
    markers = "".join(f"Mk{n + 1}=New Segment,,{1 + 300 * n},1,0{date}\n" for n, date in enumerate(dates))
    path.with_suffix(".vmrk").write_text(f"[Marker Infos]\n{markers}Mk4=Stimulus,S 1,50,1,0\n", encoding="utf-8")
    starts_s = [0, 2.5, 61] if has_dates else [0, 300 / RATE, 600 / RATE]
    assert_segments(reopened(path), starts_s, np.split(TRACES, [300, 600]))

    header = path.with_suffix(".vhdr")
    header.write_text(header.read_text().replace("[Binary Infos]", "SegmentationType=MARKERBASED\n[Binary Infos]"))
    np.testing.assert_array_equal(reopened(path).get_traces(), TRACES)
    assert_segments(reopened(path, reader_kwargs={"split_epochs": True}), starts_s, np.split(TRACES, [300, 600]))


def test_the_sweeps_of_an_mcs_file_are_segments_and_its_recordings_are_listed(tmp_path):
    path = writers.mcsh5(tmp_path, TRACES)
    with h5py.File(path, "r+") as file:
        file.copy("Data/Recording_0", "Data/Recording_1")
        first, second = (file[f"Data/Recording_{index}/AnalogStream/Stream_1"] for index in (0, 1))
        del first["ChannelDataTimeStamps"]
        # The second row continues the first, and the third is a sweep that overlaps it.
        first["ChannelDataTimeStamps"] = [[0, 0, 999], [50_000, 1000, 1999], [90_000, 2000, len(TRACES) - 1]]
        second["ChannelData"][:], second["ChannelDataTimeStamps"][0, 0] = -TRACES.T, 7_000_000
    with pytest.raises(ValueError, match=r"recordings 0, 1\. .*recording_index"):
        sa.read_recording(path)
    assert_segments(reopened(path, reader_kwargs={"recording_index": 0}), [0, 0.09], np.split(TRACES, [2000]))
    assert_segments(reopened(path, reader_kwargs={"recording_index": 1}), [7], [-TRACES])


def write_3brain(path, wells, blocks):
    converter = {"MaxAnalogValue": 4095, "MinAnalogValue": -4095, "MaxDigitalValue": 4095, "MinDigitalValue": 0}
    settings = {"ValueConverter": converter | {"ScaleFactor": 1}, "TimeConverter": {"FrameRate": float(RATE)}}
    with h5py.File(path, "w") as file:
        file["ExperimentSettings"] = [json.dumps(settings | {"MeaPlate": {"Model": "CorePlate"}}).encode()]
        file["TOC"] = blocks
        for name, traces in wells.items():
            file[f"Well_{name}/StoredChIdxs"], file[f"Well_{name}/Raw"] = np.arange(traces.shape[1]), traces.ravel()
    return path


@pytest.mark.parametrize("names", [["A1"], ["A1", "A2", "B1"]])
def test_the_wells_of_a_3brain_plate_are_streams_and_its_intervals_segments(tmp_path, names):
    wells = {name: (TRACES[:300] + 2048 + number).astype("uint16") for number, name in enumerate(names)}
    path = write_3brain(tmp_path / "plate.brw", wells, [[0, 100], [100, 200], [RATE, RATE + 100]])
    for name, expected in wells.items():
        recording = reopened(path, stream=name if len(names) > 1 else None)
        assert_segments(recording, [0, 1], np.split(expected, [200]))
        np.testing.assert_allclose(recording.get_traces(1, return_in_uV=True), 2.0 * expected[200:] - 4095)
    if len(names) > 1:
        with pytest.raises(ValueError, match=r"stream=.*A1.*A2.*B1"):
            sa.read_recording(path)


def test_wells_that_cannot_be_joined_are_listed(tmp_path):
    wells = {"A1": np.zeros((100, 4), "uint16"), "A2": np.zeros((100, 9), "uint16")}
    with pytest.raises(ValueError, match="wells A1, A2"):
        sa.read_recording(write_3brain(tmp_path / "plate.brw", wells, [[0, 100]]))


def test_maxwell_rows_take_their_own_electrodes_and_lost_frames_start_a_segment(tmp_path):
    path = writers.maxwell(tmp_path, TRACES)
    with h5py.File(path, "r+") as file:
        well = file["wells/well000/rec0000"]
        mapping = well.pop("settings/mapping")[()]
        extra = np.array([(40, 900, 500, 500), (3, 323, 52.5, 17.5)], mapping.dtype)
        well["settings/mapping"] = np.concatenate([mapping[::-1], extra])
        frames = np.arange(len(TRACES), dtype="uint64")
        well["groups/routed/frame_nos"] = 777 + frames + np.uint64(RATE) * (frames >= 4000)
    recording = reopened(path)
    assert_segments(recording, [0, 1.2], np.split(TRACES.astype("int32") + 32768, [4000]))
    assert recording.get_property("electrode").tolist() == [0, 1, 2, 3]
    assert recording.get_channel_locations().tolist() == [[17.5 * n, 0] for n in range(4)]
    np.testing.assert_allclose(recording.get_channel_gains(), 6.3)


def test_maxwells_format_of_2016_gives_the_mapped_rows(tmp_path):
    with h5py.File(tmp_path / "chip.raw.h5", "w") as file:
        file["version"], file["sig"], file["settings/gain"] = [b"20160704"], TRACES.T.astype("uint16"), [1024]
        fields = [("channel", "i4"), ("electrode", "i4"), ("x", "f8"), ("y", "f8")]
        file["mapping"] = np.array([(3, 7, 0, 35), (1, 5, 0, 0)], fields)
    recording = reopened(tmp_path / "chip.raw.h5")
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:, [1, 3]].astype("uint16"))
    np.testing.assert_allclose(recording.get_channel_gains(), 3.3e6 / 1024**2)


def nwb_with_timestamps(folder, times_s):
    path = writers.nwb(folder, TRACES)
    with h5py.File(path, "r+") as file:
        del file["acquisition/ElectricalSeriesAP/starting_time"]
        file["acquisition/ElectricalSeriesAP/timestamps"] = times_s
    return path


@pytest.mark.parametrize("jump_s", [7, 0.002, -100])
def test_a_jump_in_nwb_timestamps_starts_a_segment(tmp_path, jump_s):
    samples = np.arange(len(TRACES))
    recording = reopened(nwb_with_timestamps(tmp_path, 100 + samples / RATE + jump_s * (samples >= 5000)))
    assert_segments(recording, [100, 100.25 + jump_s], np.split(TRACES, [5000]))
    assert (recording.sampling_frequency, recording.has_any_time_vector()) == (RATE, False)


def test_coarsely_rounded_nwb_timestamps_are_not_pauses(tmp_path):
    recording = sa.read_recording(
        nwb_with_timestamps(tmp_path, np.round(np.arange(len(TRACES)) / 1017.25, 3)), stream="ElectricalSeriesAP"
    )
    assert recording.get_num_segments() == 1
    assert recording.sampling_frequency == pytest.approx(1017.25, abs=0.06)


@pytest.mark.parametrize("kind", ["drift", "jitter"])
def test_uneven_nwb_timestamps_are_kept_and_stay_on_disk(tmp_path, kind):
    samples = np.arange(len(TRACES))
    packet_delays_s = np.random.default_rng(0).uniform(0, 0.003, len(TRACES) // 256).repeat(256)
    errors_s = 0.003 * np.sin(samples / 3000) if kind == "drift" else packet_delays_s
    times_s = 100 + samples / RATE + errors_s + 7 * (samples >= 5120)
    recording = sa.fast_bandpass(reopened(nwb_with_timestamps(tmp_path, times_s)))
    assert recording.get_num_segments() == 2
    chosen = np.array([9000, 3, 3, -1, 0])
    np.testing.assert_array_equal(recording.sample_index_to_time(chosen, 1), times_s[5120:][chosen])
    assert (recording.get_start_time(1), recording.get_end_time(0)) == (times_s[5120], times_s[5119])
    assert not isinstance(recording.get_time_info(1)["time_vector"], np.ndarray)
    np.testing.assert_array_equal(recording.save(folder=tmp_path / "saved").get_times(1), times_s[5120:])


def test_a_tdt_stream_is_read_beside_hidden_files_and_not_called_microvolts(tmp_path):
    header = {"StoreName": "Wave", "HeadName": "Wave", "Enabled": 1, "CircType": 0, "NumChan": 1, "StrobeMode": 0}
    header |= {"TankEvType": 0x8101, "NumPoints": 256, "DataFormat": 0, "SampleFreq": RATE}
    fields = "".join(f"NAME={name};TYPE=T;VALUE={value};\n" for name, value in header.items())
    (tmp_path / "tank_block.Tbk").write_text(fields)
    index = np.zeros(4, tdtrawio.tsq_dtype)
    index["evtype"], index["evname"] = [0, 0x8801, 0x8101, 0x8801], [b"", b"\1", b"Wave", b"\2"]
    index["size"], index["channel"], index["frequency"] = [0, 10, 266, 10], [0, 0, 1, 0], RATE
    index.tofile(tmp_path / "tank_block.tsq")
    volts = (TRACES[:256, :1] * 1e-6).astype("float32")
    volts.tofile(tmp_path / "tank_block_Wave_Ch1.sev")
    np.zeros_like(volts).tofile(tmp_path / "tank_block.tev")
    (tmp_path / "tank_block.Tdx").write_bytes(b"\0")
    writers.add_macos_files(tmp_path)
    recording = reopened(tmp_path)
    np.testing.assert_array_equal(recording.get_traces(), volts)
    assert amplitude_scale(recording).units.tolist() == [""]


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


def test_a_maxwell_file_whose_compression_is_not_installed_says_so(tmp_path):
    path, name = writers.maxwell(tmp_path, TRACES), "wells/well000/rec0000/groups/routed/raw"
    with h5py.File(path, "r+") as file:
        shape = file.pop(name).shape
        samples = file.create_dataset(name, shape, "uint16", chunks=shape, compression=401, allow_unknown_filter=True)
        samples.id.write_direct_chunk((0, 0), b"compressed")
    with pytest.raises(ValueError, match="HDF5_PLUGIN_PATH"):
        sa.read_recording(path)
