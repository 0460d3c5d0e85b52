import json
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import probeinterface
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.io.recordings.probes import parse_prb

from .. import writers
from ..writers import RATE, WRITERS, planted_traces

TRACES = planted_traces()
RAW = {"sampling_frequency": RATE, "num_channels": 4, "dtype": "int16"}


def samples_of(recording, **chunk):
    traces = recording.get_traces(**chunk)
    return traces.astype("int64") - (32768 if traces.dtype == np.uint16 else 0)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Trap:
    """Creates a folder when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("write", WRITERS)
def test_a_format_is_recognised_read_exactly_and_reopened_from_its_path(tmp_path, write):
    path = write(tmp_path, TRACES)
    before = snapshot(tmp_path)
    recording = sa.read_recording(path)
    assert recording.sampling_frequency == pytest.approx(RATE)
    np.testing.assert_array_equal(samples_of(recording), TRACES)
    np.testing.assert_array_equal(samples_of(sa.read_recording(tmp_path)), TRACES)

    pickled = pickle.dumps(recording)
    assert len(pickled) < TRACES.nbytes / 4
    assert recording.check_serializability("json")
    chunk = {"start_frame": 1500, "end_frame": 2600, "channel_ids": recording.channel_ids[[3, 1]]}
    np.testing.assert_array_equal(samples_of(pickle.loads(pickled), **chunk), TRACES[1500:2600, [3, 1]])
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("write", [write for write in WRITERS if write not in (writers.saved_zarr, writers.text)])
@pytest.mark.parametrize("kept", [0.0, 0.6])
def test_a_truncated_file_is_refused(tmp_path, write, kept):
    path = write(tmp_path, TRACES)
    files = sorted(file for file in tmp_path.rglob("*") if file.is_file() and file.suffix != ".npy")
    largest = max(files, key=lambda file: file.stat().st_size)
    os.truncate(largest, int(kept * largest.stat().st_size) // 8 * 8 + (2 if kept else 0))
    with pytest.raises(ValueError, match=r"truncated|empty|no samples"):
        sa.read_recording(path)


def test_a_short_spikeglx_file_is_read_on_request(tmp_path):
    writers.spikeglx(tmp_path, TRACES)
    os.truncate(next(tmp_path.rglob("*.ap.bin")), 1000 * 5 * 2)
    with pytest.raises(ValueError, match="ignore_integrity_checks"):
        sa.read_recording(tmp_path)
    assert sa.read_recording(tmp_path, reader_kwargs={"ignore_integrity_checks": True}).get_num_samples() == 1000


def test_missing_unknown_and_remote_paths_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        sa.read_recording(tmp_path / "nothing.rhd")
    with pytest.raises(ValueError, match="Found no recording"):
        sa.read_recording(tmp_path)
    (tmp_path / "notes.xyz").write_text("hello")
    with pytest.raises(ValueError, match=r"Cannot tell the format.*format=.*spikeglx"):
        sa.read_recording(tmp_path / "notes.xyz")
    with pytest.raises(ValueError, match="Only local files"):
        sa.read_recording("http://127.0.0.1/recording.zarr")


def test_the_wide_band_stream_is_picked_and_a_tie_lists_the_streams(tmp_path):
    plain = writers.openephys_binary(tmp_path / "one", TRACES, ["NI-DAQmx-102.PXIe", "ProbeA-AP", "ProbeA-LFP"])
    assert sa.read_recording(plain).stream_name.endswith("ProbeA-AP")
    tie = writers.openephys_binary(tmp_path / "two", TRACES, ["ProbeA-AP", "ProbeB-AP"])
    with pytest.raises(ValueError, match=r"stream=.*ProbeA-AP.*ProbeB-AP"):
        sa.read_recording(tie)
    for stream in ("ProbeB-AP", "Record Node 101#ProbeB-AP", 1):
        assert sa.read_recording(tie, stream=stream).stream_name.endswith("ProbeB-AP")
    with pytest.raises(ValueError, match=r"'ProbeC' does not name.*ProbeA-AP"):
        sa.read_recording(tie, stream="ProbeC")


def test_a_named_file_chooses_its_own_stream(tmp_path):
    writers.spikeglx(tmp_path, TRACES)
    assert sa.read_recording(next(tmp_path.rglob("*.lf.bin"))).stream_id == "imec0.lf"


def test_one_session_never_hides_another(tmp_path):
    writers.openephys_binary(tmp_path / "monday", TRACES)
    writers.openephys_binary(tmp_path / "tuesday", TRACES)
    with pytest.raises(ValueError, match=r"several recordings: monday.*tuesday"):
        sa.read_recording(tmp_path)


def test_an_experiment_is_chosen_by_option_or_by_folder(tmp_path):
    writers.openephys_binary(tmp_path, TRACES)
    writers.openephys_binary(tmp_path, TRACES[:100], experiment=2)
    with pytest.raises(ValueError, match="experiment1, experiment2"):
        sa.read_recording(tmp_path)
    chosen = sa.read_recording(tmp_path, reader_kwargs={"experiment_name": "experiment2"})
    assert pickle.loads(pickle.dumps(chosen)).get_num_samples() == 100
    assert sa.read_recording(tmp_path / "Record Node 101" / "experiment2").get_num_samples() == 100


def test_an_open_ephys_pause_starts_a_segment_and_is_not_recorded_time(tmp_path):
    starts = 2000 + 1024 * np.arange(20) + np.repeat([0, 5000], 10)
    recording = pickle.loads(pickle.dumps(sa.read_recording(writers.openephys_legacy(tmp_path, TRACES, starts))))
    assert recording.get_total_duration() == pytest.approx(len(TRACES) / RATE)
    assert recording.get_segment_t_starts() == pytest.approx(starts[[0, 10]] / RATE)
    for index, expected in enumerate(np.split(TRACES, 2)):
        for start in range(0, len(expected), 700):
            np.testing.assert_array_equal(recording.get_traces(index, start, start + 3000), expected[start:][:3000])


@pytest.mark.parametrize("write", [writers.openephys_legacy, writers.spikeglx, writers.neuralynx, writers.saved_zarr])
def test_the_hidden_files_of_macos_are_ignored(tmp_path, write):
    path = write(tmp_path, TRACES)
    gains = sa.read_recording(path).get_channel_gains()
    writers.add_macos_files(tmp_path)
    before, recording = snapshot(tmp_path), sa.read_recording(path)
    if write is not writers.saved_zarr:
        recording = si.load(recording.to_dict())  # As a worker process reopens it.
    np.testing.assert_array_equal(recording.get_traces(), TRACES)
    np.testing.assert_array_equal(recording.get_channel_gains(), gains)
    assert snapshot(tmp_path) == before


def test_a_hidden_file_is_not_a_property_of_a_saved_recording(tmp_path):
    original = si.generate_recording(num_channels=4, durations=[0.1], seed=0)
    original.set_channel_groups([0, 0, 1, 1])
    original.save(folder=tmp_path / "saved")
    writers.add_macos_files(tmp_path)
    recording = sa.read_recording(tmp_path / "saved")
    assert recording.get_channel_groups().tolist() == [0, 0, 1, 1]
    np.testing.assert_array_equal(recording.get_channel_locations(), original.get_channel_locations())


def test_a_neuralynx_pause_starts_a_segment(tmp_path):
    recording = sa.read_recording(writers.neuralynx(tmp_path, TRACES, pause_us=2_000_000))
    np.testing.assert_array_equal(recording.get_traces(segment_index=1), TRACES[10240:])


def test_an_edf_file_is_read_by_several_threads(tmp_path):
    highlevel = pytest.importorskip("pyedflib.highlevel")
    headers = highlevel.make_signal_headers(list("abcd"), sample_frequency=RATE)
    highlevel.write_edf(str(tmp_path / "a.edf"), TRACES[:RATE].T.astype("int32", order="C"), headers, digital=True)
    recording = sa.read_recording(tmp_path / "a.edf")
    with ThreadPoolExecutor(4) as pool:
        for traces in pool.map(lambda _: pickle.loads(pickle.dumps(recording)).get_traces(), range(40)):
            np.testing.assert_array_equal(traces, TRACES[:RATE])


def test_one_channel_of_a_public_axona_file_is_that_channel(public_data):
    recording = pickle.loads(pickle.dumps(sa.read_recording(public_data / "axona-raw")))
    whole = recording.get_traces()
    for chosen in ([6], [4, 5], [9, 2]):
        np.testing.assert_array_equal(recording.get_traces(channel_ids=recording.channel_ids[chosen]), whole[:, chosen])


def test_plexons_library_is_never_downloaded(tmp_path, monkeypatch):
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    (tmp_path / "rat.pl2").write_bytes(bytes(100))
    with pytest.raises(ValueError, match="never downloaded"):
        sa.read_recording(tmp_path / "rat.pl2")


def test_text_traces_go_through_neo_when_stated(tmp_path):
    np.savetxt(tmp_path / "trace.txt", TRACES[:50], fmt="%d", delimiter=",")
    options = {"format": "asciisignal", "sampling_frequency": RATE}
    recording = sa.read_recording(tmp_path / "trace.txt", **options, reader_kwargs={"delimiter": ","})
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:50])
    assert not recording.has_scaleable_traces()
    with pytest.raises(ValueError, match="not numbers"):
        sa.read_recording(tmp_path / "trace.txt", **options)


def test_raw_binary_asks_for_what_it_lacks_and_checks_its_size(tmp_path):
    TRACES.tofile(tmp_path / "data.dat")
    with pytest.raises(ValueError, match="Specify num_channels=, dtype="):
        sa.read_recording(tmp_path / "data.dat", sampling_frequency=RATE)
    with pytest.raises(ValueError, match="do not divide into 7 channels"):
        sa.read_recording(tmp_path / "data.dat", **RAW | {"num_channels": 7})
    with pytest.raises(ValueError, match="dtype must be"):
        sa.read_recording(tmp_path / "data.dat", **RAW | {"dtype": "object"})
    with pytest.raises(ValueError, match="no option 'offset'"):
        sa.read_recording(tmp_path / "data.dat", **RAW, reader_kwargs={"offset": 2})


@pytest.mark.parametrize(("dtype", "time_axis"), [("<i2", 0), (">i2", 0), ("<f4", 1)])
def test_raw_binary_in_any_layout_is_read_in_chunks(tmp_path, dtype, time_axis):
    (tmp_path / "data.xyz").write_bytes(b"head" + (TRACES.T if time_axis else TRACES).astype(dtype).tobytes())
    options = {"file_offset": 4, "time_axis": time_axis, "gain_to_uV": 0.5}
    recording = sa.read_recording(
        tmp_path / "data.xyz", format="binary", **RAW | {"dtype": dtype}, reader_kwargs=options
    )
    np.testing.assert_array_equal(recording.get_traces(0, 100, 300, return_in_uV=True), TRACES[100:300] / 2)


def test_numbered_raw_files_are_segments_in_natural_order(tmp_path):
    TRACES[:20].tofile(tmp_path / "trial_2.raw")
    TRACES[:100].tofile(tmp_path / "trial_10.raw")
    recording = sa.read_recording(tmp_path, **RAW)
    assert [recording.get_num_samples(index) for index in (0, 1)] == [20, 100]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("data.params", "[data]\nsampling_rate = 20000 # Hz\nnb_channels = 4\ndata_dtype = int16\ndata_offset =\n"),
        ("params.py", "dat_path = 'C:\\Users\\data.dat'\nn_channels_dat = 4\ndtype = 'int16'\nsample_rate = 2e4\n"),
        ("info.json", json.dumps({"sample_rate": RATE, "shape": [-1, 4], "dtype": "int16"})),
    ],
)
def test_a_sorters_parameter_file_describes_raw_binary(tmp_path, name, text):
    TRACES.tofile(tmp_path / "data.dat")
    (tmp_path / name).write_text(text)
    recording = sa.read_recording(tmp_path / "data.dat")
    assert recording.sampling_frequency == RATE
    np.testing.assert_array_equal(recording.get_traces(), TRACES)
    assert sa.read_recording(tmp_path / "data.dat", num_channels=2).get_num_channels() == 2


@pytest.mark.filterwarnings("ignore:.*read as .channels, samples.")
@pytest.mark.parametrize("array", [TRACES, np.asfortranarray(TRACES), TRACES.T, TRACES.T.copy(), TRACES[:, 0]])
def test_npy_in_any_orientation_is_read(tmp_path, array):
    np.save(tmp_path / "traces.npy", array)
    recording = pickle.loads(pickle.dumps(sa.read_recording(tmp_path / "traces.npy", sampling_frequency=RATE)))
    np.testing.assert_array_equal(recording.get_traces(0, 5, 50), TRACES[5:50, : 4 if array.ndim == 2 else 1])


def test_wav_of_24_bits_is_read(tmp_path):
    np.testing.assert_array_equal(sa.read_recording(writers.wav(tmp_path, TRACES, 3)).get_traces() // 256, TRACES)


def test_a_stated_value_that_the_file_contradicts_is_refused(tmp_path):
    with pytest.raises(ValueError, match="a rate of 20000 Hz, not 30000"):
        sa.read_recording(writers.wav(tmp_path, TRACES), sampling_frequency=30000)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    (tmp_path / "recording.pkl").write_bytes(pickle.dumps(trap))
    np.save(tmp_path / "objects.npy", np.array([trap]))
    zarr = writers.saved_zarr(tmp_path, TRACES)
    (zarr / "properties" / "trap").mkdir(parents=True)
    (zarr / "properties" / "trap" / ".zarray").write_text(json.dumps({"filters": [{"id": "pickle"}]}))
    for name in ("trap.mat", "trap.csv"):
        (tmp_path / name).write_bytes(pickle.dumps(trap, protocol=0))
        with pytest.raises(ValueError, match=name):
            sa.read_recording(tmp_path / name, sampling_frequency=RATE)
    for path in (tmp_path / "recording.pkl", tmp_path / "objects.npy", zarr):
        with pytest.raises(ValueError, match="pickle"):
            sa.read_recording(path, sampling_frequency=RATE)

    original = si.generate_recording(num_channels=4, durations=[0.1], seed=0)
    original.save(folder=tmp_path / "folder")
    np.save(tmp_path / "folder" / "properties" / "trap.npy", np.array([trap] * 4))
    with pytest.warns(UserWarning, match="pickled, and were left out: trap"):
        recording = pickle.loads(pickle.dumps(sa.read_recording(tmp_path / "folder")))
    np.testing.assert_array_equal(recording.get_traces(), original.get_traces())
    np.testing.assert_array_equal(recording.get_channel_locations(), original.get_channel_locations())
    assert recording.is_filtered() == original.is_filtered()
    assert not trap.path.exists()


@pytest.mark.parametrize("write", [probeinterface.write_probeinterface, probeinterface.write_prb])
def test_a_probe_is_attached_by_its_wiring(tmp_path, write):
    probe = probeinterface.generate_linear_probe(3, ypitch=20)
    probe.set_device_channel_indices([3, 0, 1])
    probes = probeinterface.ProbeGroup()
    probes.add_probe(probe)
    write(tmp_path / "probe.txt", probes)
    with pytest.warns(sa.FileWarning, match="wired to 3 of 4 channels"):
        recording = sa.read_recording(writers.wav(tmp_path, TRACES), probe=tmp_path / "probe.txt")
    recording = pickle.loads(pickle.dumps(recording))
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:, [0, 1, 3]])
    assert recording.get_channel_locations()[:, 1].tolist() == [20, 40, 0]
    with pytest.raises(ValueError, match="does not fit the recording"):
        sa.read_recording(writers.wav(tmp_path, TRACES[:, :2].copy()), probe=tmp_path / "probe.txt")


@pytest.mark.parametrize("num_channels", [8, 9])
@pytest.mark.filterwarnings("ignore:.*wired to 8 of 9")
def test_prb_groups_may_share_coordinates(tmp_path, num_channels):
    square = [[0, 0], [0, 20], [20, 0], [20, 20]]
    tetrodes = [[0, 2, 4, 6], [1, 3, 5, 7]]
    groups = {n: {"channels": one, "geometry": dict(zip(one, square, strict=True))} for n, one in enumerate(tetrodes)}
    (tmp_path / "tetrodes.prb").write_text(f"import os\nos.mkdir({str(tmp_path / 'ran')!r})\nchannel_groups = {groups}")
    path = writers.wav(tmp_path, np.tile(TRACES, 3)[:, :num_channels].copy())
    recording = sa.fast_bandpass(sa.read_recording(path, probe=tmp_path / "tetrodes.prb"))
    recording.save(folder=tmp_path / "saved")
    for one in (recording, pickle.loads(pickle.dumps(recording)), sa.read_recording(tmp_path / "saved")):
        assert one.get_channel_groups().tolist() == [0, 1] * 4
        assert one.get_channel_locations().tolist() == np.repeat(square, 2, axis=0).tolist()
    assert not (tmp_path / "ran").exists()


def test_a_prb_file_reads_as_probeinterface_reads_it(tmp_path):
    from probeinterface import ProbeGroup, generate_linear_probe, read_prb, write_prb

    probe, probes = generate_linear_probe(4, ypitch=12.5), ProbeGroup()
    probe.set_device_channel_indices([2, 0, 3, 1])
    probes.add_probe(probe)
    write_prb(tmp_path / "written.prb", probes)
    typed = "Channel_Groups = {1: {'channels': list(range(0, 4)), 'geometry': [(0, -1), (0, 9), [5, +2], [7, 7.5]]}}"
    (tmp_path / "typed.prb").write_text(typed)
    (tmp_path / "written.prb").write_text("import numpy as np\n" + (tmp_path / "written.prb").read_text())
    for name in ("written.prb", "typed.prb"):
        theirs, ours = read_prb(tmp_path / name).probes[0], parse_prb((tmp_path / name).read_text()).probes[0]
        for field in ("contact_positions", "device_channel_indices", "probe_planar_contour"):
            np.testing.assert_array_equal(getattr(ours, field), getattr(theirs, field))


def test_a_value_in_sinaps_metadata_is_never_run(tmp_path):
    TRACES.tofile(tmp_path / "rat.bin")
    (tmp_path / "metadata_rat.txt").write_text(f"nbElectrodes=open({str(tmp_path / 'ran')!r}, 'w')\n")
    with pytest.raises(ValueError, match="rat"):
        sa.read_recording(tmp_path / "rat.bin")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "text",
    [
        "channel_groups = {0: {'channels': [0], 'geometry': {0: (0, np.sqrt(400))}}}",
        "channel_groups = {0: {'channels': [0], 'geometry': {0: (0, 0)}}}\nchannel_groups[0]['geometry'].update(g)",
        "channel_groups = {0: {'channels': [0], 'geometry': {}}}\nfor n in [0]: channel_groups[0]['geometry'][n] = p",
    ],
)
def test_a_computation_in_a_prb_file_is_never_passed_over(tmp_path, text):
    (tmp_path / "a.prb").write_text(text)
    with pytest.raises(ValueError, match="plain numbers, because the file is never run"):
        sa.read_recording(writers.wav(tmp_path, TRACES), probe=tmp_path / "a.prb")


def test_a_prb_file_that_computes_its_geometry_is_refused_as_such(tmp_path):
    (tmp_path / "a.prb").write_text("channel_groups = {0: {'channels': [0], 'geometry': {n: (0, n) for n in [0]}}}")
    with pytest.raises(ValueError, match="plain numbers, because the file is never run"):
        sa.read_recording(writers.wav(tmp_path, TRACES), probe=tmp_path / "a.prb")
