"""The spikes in a vendor's file land on the samples of its trace, whenever that starts and however it pauses."""

import pickle
import shutil
import struct

import h5py
import neo
import numpy as np
import pytest
import quantities as pq
import spikeinterface as si
from neo.rawio import neuroexplorerrawio, plexonrawio, spike2rawio

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.io.spikes import kind_of_spikes, read_spikes

from .. import writers
from ..writers import RATE

SIZE = 10240
SAMPLES = np.array([0, 250, 4001, 7000, SIZE - 1])
TRACE = np.zeros((SIZE, 1), "int16")
TRACE[SAMPLES] = -900
IS_LATE = SAMPLES >= SIZE // 2


def record(layout, size=None, **fields):
    values = np.zeros(1, layout)
    for name, value in fields.items():
        values[name] = value
    return values.tobytes().ljust(size or 0, b"\0")


def plexon(folder, num_wires=1):
    path = writers.plexon(folder, TRACE, first_tick=5000, pause_ticks=3 * RATE)
    content, header_size = path.read_bytes(), np.dtype(plexonrawio.GlobalHeader).itemsize
    header = np.frombuffer(content[:header_size], plexonrawio.GlobalHeader).copy()
    header["NumDSPChannels"], header["SpikeMaxMagnitudeMV"], header["SpikePreAmpGain"] = num_wires, 3000, 1000
    wires = range(1, num_wires + 1)
    channel = b"".join(record(plexonrawio.DspChannelHeader, Name=f"sig00{n}", Channel=n, Gain=1) for n in wires)
    ticks = 5000 + 2 * SAMPLES + 3 * RATE * IS_LATE
    spikes = np.array([(1, 0, tick, wire, 1, 0, 0) for tick in ticks for wire in wires], plexonrawio.DataBlockHeader)
    path.write_bytes(header.tobytes() + channel + content[header_size:] + spikes.tobytes())
    return path


def neuroexplorer(folder, extra_ticks=()):
    ticks = np.sort([*(700 + 2 * SAMPLES + RATE * IS_LATE), *extra_ticks]).astype("int32").tobytes()
    fragments = np.int32([700, 700 + SIZE + RATE, 0, SIZE // 2]).tobytes()
    start, size, entity = 544 + 3 * 208, len(ticks) // 4, neuroexplorerrawio.EntityHeader
    parts = [
        record(neuroexplorerrawio.GlobalHeader, 544, signature="NEX1", version=104, freq=2 * RATE, nvar=3),
        record(entity, type=0, name="sig001a", offset=start, n=size),
        record(entity, type=3, name="sig001a_wf", offset=start, n=size, WFrequency=RATE),
        record(entity, type=5, name="WB", offset=start + 4 * size, n=2, WFrequency=RATE, ADtoMV=1, NPointsWave=SIZE),
    ]
    (folder / "rat.nex").write_bytes(b"".join([*parts, ticks, fragments, TRACE.tobytes()]))
    return folder / "rat.nex"


def spike2(folder):
    """A tick is a fifth of a sample, and the trace starts at tick 1,000."""
    marks = np.zeros(len(SAMPLES), [("tick", "i4"), ("marker", "i4"), ("waveform", "i2", 4)])
    marks["tick"], marks["marker"] = 1000 + 5 * SAMPLES, 1
    channels, blocks = b"", b""
    for kind, data, end in ((1, TRACE, 1000 + 5 * (SIZE - 1)), (6, marks, marks["tick"][-1])):
        settings = {"firstblock": 1024 + len(blocks), "blocks": 1, "n_extra": 8, "l_chan_dvd": 5, "title": f"k{kind}"}
        channels += record(spike2rawio.channelHeaderDesciption1, kind=kind, **settings)
        channels += record([("scale", "f4"), ("offset", "f4"), ("unit", "S6"), ("_", "i2")], scale=1, unit="mV")
        block = record(spike2rawio.blockHeaderDesciption, succ_block=-1, start_time=1000, end_time=end, items=len(data))
        blocks += block + data.tobytes()
    header = record(spike2rawio.headerDescription, 512, system_id=6, us_per_time=1, dtime_base=0.2 / RATE, channels=2)
    (folder / "rat.smr").write_bytes(header + channels.ljust(512, b"\0") + blocks)
    return folder / "rat.smr"


def neuralynx(folder, spikes_folder=None):
    writers.neuralynx(folder, TRACE, pause_us=2_000_000)
    layout = [("time", "<u8"), ("channel", "<u4"), ("unit", "<u4"), ("features", "<i4", 8), ("waveform", "<i2", 32)]
    spikes = np.zeros(len(SAMPLES) - (spikes_folder is not None), layout)
    spikes["time"] = (np.rint(SAMPLES * 1e6 / RATE) + 2_000_000 * IS_LATE)[-len(spikes) :]
    header = (folder / "CSC0.ncs").read_bytes()[:16384].replace(b"NCS", b"NSE").replace(b"CSC0", b"SE_0")
    ((spikes_folder or folder) / "SE0.nse").write_bytes(header + spikes.tobytes())
    return folder


def nwb(folder, has_timestamps=False):
    times = 12.5 + np.arange(SIZE) / RATE + 3 * has_timestamps * (np.arange(SIZE) >= SIZE // 2)
    path = writers.nwb(folder, TRACE)
    with h5py.File(path, "r+") as file:
        series = file["acquisition/ElectricalSeriesAP"]
        series["starting_time"][()] = times[0]
        if has_timestamps:
            del series["starting_time"]
            series["timestamps"] = times
        file.update({"units/id": [7], "units/spike_times": times[SAMPLES], "units/spike_times_index": [len(SAMPLES)]})
    return path


def nwb_with_timestamps(folder):
    return nwb(folder, has_timestamps=True)


def neomatlab(folder):
    block, segment = neo.Block(), neo.Segment()
    segment.analogsignals.append(neo.AnalogSignal(TRACE, "uV", sampling_rate=RATE * pq.Hz, t_start=2 * pq.s))
    segment.spiketrains.append(neo.SpikeTrain(2000 + SAMPLES * 1000 / RATE, t_stop=9000, units="ms"))
    block.segments.append(segment)
    neo.io.NeoMatlabIO(folder / "rat.mat").write_block(block)
    return folder / "rat.mat"


def values_at_spikes(sorting, recording):
    (unit,) = sorting.unit_ids
    segments = range(recording.get_num_segments())
    return [
        value for one in segments for value in recording.get_traces(one)[sorting.get_unit_spike_train(unit, one), 0]
    ]


@pytest.mark.parametrize("write", [plexon, neuroexplorer, spike2, neuralynx, nwb, nwb_with_timestamps, neomatlab])
def test_each_spike_lands_on_its_trough(tmp_path, write):
    path = write(tmp_path)
    recording = sa.read_recording(path)
    segments = range(recording.get_num_segments())
    export = si.NumpyRecording([recording.get_traces(index) for index in segments], RATE)
    assert kind_of_spikes(path) == "both"
    for sorting in (sa.read_sorting(path), read_spikes(path, recording), read_spikes(path, export)):
        assert sorting.sampling_frequency == pytest.approx(RATE)
        assert values_at_spikes(sorting, recording) == [-900] * len(SAMPLES)
    joined = si.concatenate_recordings([recording])
    assert read_spikes(path, joined).to_spike_vector()["sample_index"].tolist() == SAMPLES.tolist()


def test_a_recording_with_its_own_timestamps_is_followed_across_a_pause(tmp_path):
    part = si.NumpyRecording(TRACE[200:], RATE)
    part.set_times(12.5 + np.arange(200, SIZE) / RATE + 3 * (np.arange(200, SIZE) >= SIZE // 2))
    with pytest.warns(sa.FileWarning, match="1 of the 5 spikes"):
        assert values_at_spikes(sa.read_sorting(nwb_with_timestamps(tmp_path), recording=part), part) == [-900] * 4


def test_spikes_are_not_shared_out_among_segments_that_start_together(tmp_path):
    sweeps = si.NumpyRecording([TRACE[:4000], TRACE[:4000]], RATE, t_starts=[12.5, 12.5])
    with pytest.raises(ValueError, match="clock restarts"):
        sa.read_sorting(nwb(tmp_path), recording=sweeps)


def test_a_stated_rate_and_a_slice_of_the_recording_are_followed(tmp_path):
    path = spike2(tmp_path)
    assert sa.read_sorting(path, sampling_frequency=3 * RATE).to_spike_vector()["sample_index"][2] == 3 * SAMPLES[2]
    part = sa.read_recording(path).frame_slice(200, SIZE)
    with pytest.warns(sa.FileWarning, match="1 of the 5 spikes .* before the recording"):
        assert values_at_spikes(sa.read_sorting(path, recording=part), part) == [-900] * 4


def test_a_spike_in_a_pause_is_left_out_with_a_warning(tmp_path):
    path = neuroexplorer(tmp_path, extra_ticks=[700 + SIZE + 100])
    with pytest.warns(sa.FileWarning, match="1 of the 6 spikes .* pauses"):
        assert values_at_spikes(sa.read_sorting(path), sa.read_recording(path)) == [-900] * len(SAMPLES)


def test_neuralynx_spikes_in_a_folder_of_their_own_take_the_recordings_clock(tmp_path):
    for name in ("raw", "sorted"):
        (tmp_path / name).mkdir()
    recording = sa.read_recording(neuralynx(tmp_path / "raw", tmp_path / "sorted"))
    recording = recording.astype("float32")
    assert values_at_spikes(sa.read_sorting(tmp_path / "sorted", recording=recording), recording) == [-900] * 4
    with pytest.warns(sa.FileWarning, match="No trace lies beside"):
        sa.read_sorting(tmp_path / "sorted" / "SE0.nse")


@pytest.mark.parametrize("file_start_s", [0, 100])
def test_units_without_a_trace_are_on_the_sessions_clock_or_count_from_zero(tmp_path, file_start_s):
    with h5py.File(tmp_path / "units.nwb", "w") as file:
        times = file_start_s + SAMPLES / RATE
        file.update({"units/id": [7], "units/spike_times": times, "units/spike_times_index": [len(SAMPLES)]})
    recording = si.NumpyRecording(TRACE, RATE, t_starts=[100.0])
    assert values_at_spikes(sa.read_sorting(tmp_path, recording=recording), recording) == [-900] * len(SAMPLES)
    with pytest.raises(ValueError, match="sampling_frequency="):
        sa.read_sorting(tmp_path)


def test_a_trace_without_units_is_no_sorting(tmp_path):
    path = writers.plexon(tmp_path, TRACE)
    assert kind_of_spikes(path) is None
    with pytest.raises(ValueError, match="contains no units"):
        sa.read_sorting(path)


def test_public_blackrock_spikes_count_from_the_start_of_a_trace_beside_them(public_data, tmp_path):
    path = shutil.copy(public_data / "blackrock-nev" / "FileSpec2.3001.nev", tmp_path / "rat.nev")
    ticks = sa.read_sorting(path).to_spike_vector()["sample_index"]
    header = struct.pack("<8s2BI16s256s2I8HI", b"NEURALCD", 2, 3, 380, b"", b"", 3, 30000, 2020, 1, 0, 1, 0, 0, 0, 0, 1)
    channel = struct.pack("<2sH16s2B4h16s2IH2IH", b"CC", 1, b"e1", 1, 1, -8, 8, -2, 2, b"uV", 0, 0, 0, 0, 0, 0)
    (tmp_path / "rat.ns4").write_bytes(header + channel + struct.pack("<B2I", 1, 3000, 300_000) + bytes(600_000))
    for recording in (None, sa.read_recording(tmp_path / "rat.ns4")):
        sorting = sa.read_sorting(path, recording=recording)
        assert sorting.sampling_frequency == 10000
        assert np.array_equal(sorting.to_spike_vector()["sample_index"], np.rint((ticks - 3000) / 3))


def test_public_spikes_lie_on_the_troughs_of_their_trace(public_data):
    path = public_data / "openephys-legacy-gaps"
    recording, sorting = sa.read_recording(path), sa.read_sorting(path)
    assert (recording.get_num_segments(), sorting.get_num_segments()) == (3, 3)
    for index in range(3):
        trace, samples = recording.get_traces(index), sorting.get_unit_spike_train(sorting.unit_ids[0], index)
        inside = samples[(samples > 40) & (samples < len(trace) - 40)]
        mean = trace[inside[:, None] + np.arange(-40, 40)].mean(axis=0)
        assert abs(np.abs(mean).max(axis=1).argmax() - 40) <= 2


@pytest.mark.parametrize(("name", "wires"), [("TT1.ntt", 4), ("TT1.nst", 2)])
def test_a_unit_of_a_neuralynx_tetrode_or_stereotrode_is_read_once(tmp_path, name, wires):
    writers.neuralynx(tmp_path, TRACE)
    fields = [("time", "<u8"), ("entity", "<u4"), ("unit", "<u4"), ("features", "<i4", 8)]
    spikes = np.zeros(len(SAMPLES), [*fields, ("samples", "<i2", (32, wires))])
    spikes["time"], spikes["unit"] = SAMPLES * 10**6 // RATE, [1, 2, 1, 2, 1]
    header = (tmp_path / "CSC0.ncs").read_bytes()[:16384].rstrip(b"\0")
    for old, new in {
        b"NCS": b"Spike",
        b"CSC0": b"TT1",
        b"NumADChannels 1": b"NumADChannels %d" % wires,
        b"ADChannel 0": b"ADChannel" + b" 0 1 2 3"[: 2 * wires],
        b" 0.00000003": b" 0.00000003" * wires,
        b"InputRange 1000": b"InputRange" + b" 1000" * wires,
    }.items():
        header = header.replace(old, new)
    (tmp_path / name).write_bytes(header.ljust(16384, b"\0") + spikes.tobytes())
    writers.add_macos_files(tmp_path)
    for path in (tmp_path, tmp_path / name):
        sorting = sa.read_sorting(path)
        trains = [sorting.get_unit_spike_train(unit).tolist() for unit in sorting.unit_ids]
        assert trains == [SAMPLES[::2].tolist(), SAMPLES[1::2].tolist()]


@pytest.mark.parametrize("pause_s", [0, 2])
def test_nwb_timestamps_that_are_rounded_to_microseconds_give_the_true_rate(tmp_path, pause_s):
    times = np.round(5 + np.arange(SIZE) / 30000 + pause_s * (np.arange(SIZE) >= SIZE // 2), 6)
    path = nwb(tmp_path, has_timestamps=True)
    with h5py.File(path, "r+") as file:
        file["acquisition/ElectricalSeriesAP/timestamps"][:], file["units/spike_times"][:] = times, times[SAMPLES]
    recording = pickle.loads(pickle.dumps(sa.read_recording(path)))
    assert recording.sampling_frequency == 30000
    assert recording.get_start_time(0) == 5
    for sorting in (sa.read_sorting(path), sa.read_sorting(path, recording=recording)):
        assert values_at_spikes(sorting, recording) == [-900] * len(SAMPLES)


def test_nwb_spikes_do_not_count_from_the_start_of_an_lfp(tmp_path):
    path = writers.nwb(tmp_path, TRACE)
    with h5py.File(path, "r+") as file:
        del file["acquisition/ElectricalSeriesAP"]
        file["acquisition/ElectricalSeriesLF/starting_time"][()] = 0.01
        file.update({"units/id": [7], "units/spike_times": SAMPLES / RATE, "units/spike_times_index": [len(SAMPLES)]})
    for options in ({"recording": si.NumpyRecording(TRACE, RATE)}, {"sampling_frequency": RATE}):
        assert sa.read_sorting(path, **options).get_unit_spike_train(7).tolist() == SAMPLES.tolist()


def test_a_unit_that_plexon_repeats_on_each_wire_of_a_tetrode_is_read_once(tmp_path):
    path = plexon(tmp_path, num_wires=4)
    assert values_at_spikes(sa.read_sorting(path), sa.read_recording(path)) == [-900] * len(SAMPLES)
