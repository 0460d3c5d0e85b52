import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import spikeinterface_adswtteo as sa

RATE = 20000.0
TWO_UNITS = {3: [400, 30000], 7: [250, 825, 24690]}
ONE_UNIT = {0: [250, 400, 825, 24690, 30000]}
SAMPLES, UNITS = np.array(ONE_UNIT[0]), np.array([7, 3, 7, 7, 3])
CLEAN = "unit,time_ms\n7,12.5\n3,20\n7,41.25\n7,1234.5\n3,1500\n"


def trains(path, **options):
    sorting = sa.read_spike_times(path, RATE, **options)
    assert sorting.sampling_frequency == RATE
    return {unit: sorting.get_unit_spike_train(unit, 0).tolist() for unit in sorting.unit_ids.tolist()}


@pytest.fixture
def from_text(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "truth.csv").write_bytes(text.encode(encoding))
        return trains(tmp_path / "truth.csv", **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_the_encoding_changes_nothing(from_text, encoding):
    assert from_text("unit,time_s\nMüller,0.5\n", encoding) == {"Müller": [10000]}


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n\n,,,\n"),
        "Spike times of rat 12, day 3\n\n" + CLEAN,
        "sep=,\nsampling rate,20000\n" + CLEAN,
        "# " + CLEAN + "# checked\n",
        CLEAN.replace("unit,time_ms", "Cluster ID,Spike time (ms)"),
        CLEAN.replace("unit,time_ms", "unit,time\n,ms"),
        CLEAN.replace("unit,time_ms", "neuron [#],spikeTime [msec]"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("12.5", "\uff11\uff12.\uff15"),
        'unit,time_ms\n"7","12,5"\n"3","20"\n"7","41,25"\n"7","1.234,5"\n"3","1.500"\n',
        "unit;time_ms\n7;12,5\n3;20\n7;41,25\n7;1\xa0234,5\n3;1500\n",
        "sample_index,unit_id,amplitude,notes\n30000,3,-1.5,ok\n250,7,-2,\n400,3,-3,\n825,7,-4,odd\n24690,7,-5,\n",
        pd.DataFrame({"time_s": SAMPLES / RATE, "cluster": UNITS.astype(float)}).to_csv(),
    ],
)
def test_the_layout_changes_nothing(from_text, text):
    assert from_text(text) == TWO_UNITS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.0125\n0.02\n0.04125\n1.2345\n1.5\n", ONE_UNIT),
        ("0,0125\n0,02\n0,04125\n1,2345\n1,5\n", ONE_UNIT),
        ("Rat 12\n12,5\n20\n41,25\n1234,5\n1500\n", ONE_UNIT),
        ("250, 400, 825, 24690, 30000", ONE_UNIT),
        ("2.5e+02\n4.0e+02\n8.25e+02\n2.469e+04\n3.0e+04\n", ONE_UNIT),
        ("250;7\n400;3\n825;7\n24690;7\n30000;3\n", TWO_UNITS),
        ("7 250\n7 825\n7 24690\n3 400\n3 30000\n", TWO_UNITS),
        ("7,0.0125\n3,0.02\n7,0.04125\n7,1.2345\n3,1.5\n", TWO_UNITS),
    ],
)
def test_without_a_header_the_recordings_length_settles_the_unit(from_text, text, expected):
    assert from_text(text, duration_s=2.0) == expected


@given(
    st.lists(st.tuples(st.integers(0, 10**8), st.sampled_from(["a", "b 2", "unit 1", "7"])), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (",", ",")]),
    st.sampled_from([("time_s", RATE), ("Time (ms)", RATE / 1000)]),
    st.booleans(),
)
def test_what_pandas_writes_reads_back(tmp_path_factory, spikes, marks, clock, is_unit_first):
    path = tmp_path_factory.mktemp("table") / "truth.csv"
    table = pd.DataFrame({clock[0]: [sample / clock[1] for sample, _ in spikes], "unit": [unit for _, unit in spikes]})
    table.iloc[:, :: -1 if is_unit_first else 1].to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    found = sorted((sample, str(unit)) for unit, train in trains(path).items() for sample in train)
    assert found == sorted(spikes)


@pytest.mark.parametrize(
    ("text", "options", "asked_for", "answer", "expected"),
    [
        ("1.5\n2.5\n", {}, "time_unit", "s", {0: [30000, 50000]}),
        ("time\n100\n900\n", {"duration_s": 1.0}, "time_unit", "ms", {0: [2000, 18000]}),
        ("5000.5\n5001.5\n", {"duration_s": 10.0}, "time_unit", "ms", {0: [100010, 100030]}),
        ("12,5\n40,5\n", {"time_unit": "ms"}, "decimal", ",", {0: [250, 810]}),
        ("250,7\n400,7\n", {"time_unit": "samples"}, "decimal", ".", {7: [250, 400]}),
        ("1,108\n1,250\n", {"time_unit": "ms", "layout": "row_per_spike"}, "decimal", ".", {1: [2160, 5000]}),
        ("time_ms\n1,250\n2,500\n", {}, "decimal", ".", {0: [25000, 50000]}),
        ("a;b\n1.5;2.5\n3.5;4.5\n", {"time_unit": "s"}, "time_column", "b", {0: [50000, 90000]}),
        ("time_s,who\n1,x\n2,y\n", {}, "unit_column", "who", {"x": [20000], "y": [40000]}),
        ("time_s,unit\n1,x\n2,\n", {}, "unit_column", "none", {0: [20000, 40000]}),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(from_text, text, options, asked_for, answer, expected):
    with pytest.raises(ValueError, match=f"{asked_for}="):
        from_text(text, **options)
    assert from_text(text, **options, **{asked_for: answer}) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("41.25", "4l.25"), "'4l.25' on line 4"),
        (CLEAN.replace("12.5", "about 12.5"), "'about 12.5' on line 2"),
        ("12.5x\n20\n30\n", "'12.5x' on line 1"),
        (CLEAN.replace("3,20", "3,20,5"), "Line 3 .* has 3 cells"),
        ("sample\n0.5\n1.5\n", "not a sample index"),
        ("unit,time_s\n", "no row of numbers"),
        ("", "empty"),
        ("PK\x03\x04\x14\x00\x001234", "not text"),
        (CLEAN + "Total,2808.25\n", "'Total' .* is a summary"),
        (CLEAN + CLEAN, "'time_ms' on line 7"),
        ("time_ms\nabout 12.5\n20\n30\n", "'about 12.5' on line 2"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(from_text, text, message):
    with pytest.raises(ValueError, match=message):
        from_text(text)


def test_spikes_without_a_time_are_counted(from_text):
    with pytest.warns(UserWarning, match="2 spikes .* have no time"):
        assert from_text(CLEAN.replace("time_ms\n", "time_ms\n7,\n3,NaN\n")) == TWO_UNITS


@pytest.mark.parametrize(
    ("array", "options", "expected"),
    [
        (SAMPLES.astype("uint32"), {}, ONE_UNIT),
        (SAMPLES[None, :] / RATE, {"time_unit": "seconds"}, ONE_UNIT),
        (np.c_[SAMPLES, UNITS], {}, TWO_UNITS),
        (np.array([UNITS, SAMPLES / RATE]), {"duration_s": 2}, TWO_UNITS),
        (np.rec.fromarrays([SAMPLES / 20, UNITS], names="time_ms,unit"), {}, TWO_UNITS),
    ],
)
def test_arrays_are_read(tmp_path, array, options, expected):
    np.save(tmp_path / "truth.npy", array)
    assert trains(tmp_path / "truth.npy", **options) == expected


def test_matlab_variables_are_found_by_name(tmp_path):
    savemat(tmp_path / "a.mat", {"gt": {"spikeTimes": SAMPLES / RATE, "clusters": UNITS}, "data": np.ones(900)})
    assert trains(tmp_path / "a.mat", duration_s=2) == TWO_UNITS


def test_samples_are_converted_from_the_rate_that_the_file_stores(tmp_path):
    np.savez(tmp_path / "a.npz", samples=2 * SAMPLES, fs=2 * RATE)
    assert trains(tmp_path / "a.npz") == ONE_UNIT


def test_a_cell_array_holds_a_train_for_each_unit(tmp_path):
    cells = np.array([np.array([0.5, 1.0]), np.array([]), np.array([0.25])], dtype=object)
    savemat(tmp_path / "a.mat", {"trains": cells})
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        stored = [file.create_dataset(f"#refs#/{index}", data=cell[None]).ref for index, cell in enumerate(cells)]
        file.create_dataset("trains", data=[stored], dtype=h5py.ref_dtype)
    for name in ("a.mat", "v73.mat"):
        assert trains(tmp_path / name, time_unit="s") == {1: [10000, 20000], 2: [], 3: [5000]}


@pytest.mark.parametrize("name", ["objects.npy", "bare.npy", "objects.npz"])
def test_pickled_times_are_refused(tmp_path, name):
    objects = np.array([[1, 2], [3]], dtype=object)
    np.save(tmp_path / "objects.npy", objects)
    np.savez(tmp_path / "objects.npz", times=objects)
    (tmp_path / "bare.npy").write_bytes(pickle.dumps(objects))
    with pytest.raises(ValueError, match="pickle"):
        trains(tmp_path / name)


def test_public_ground_truth_is_read(public_data):
    path = public_data / "quiroga-easy1-noise01" / "qq.mat"
    sorting = sa.read_spike_times(path, 24000, duration_s=10)
    assert (sorting.get_num_units(), sorting.count_total_num_spikes()) == (3, 521)
    hc1 = sa.read_spike_times(public_data / "hc1-d533101" / "harris_d533101_5sec.mat", 10000, duration_s=5)
    assert hc1.count_total_num_spikes() == 11


def test_the_well_information_below_an_axion_spike_list_is_left_out(tmp_path):
    rows = [f",,{sample / RATE},A1_1{unit},0.02" for sample, unit in zip(SAMPLES, UNITS, strict=True)]
    footer = [",,,,", "Well Information,,,,", "Well,A1,A2,A3,A4", "Concentration,1,2,5,10"]
    (tmp_path / "a.csv").write_text("\n".join(["Investigator,,Time (s),Electrode,Amplitude(mV)", *rows, *footer]))
    assert trains(tmp_path / "a.csv") == {f"A1_1{unit}": train for unit, train in TWO_UNITS.items()}


@pytest.mark.parametrize("text", ["unit\n1\n2\n1\n2\n1\n", "unit,time (s)\n1,\n2,\n1,\n2,\n1,\n"])
def test_unit_ids_are_not_read_as_times_when_the_times_are_missing(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match="no spike times"):
        trains(tmp_path / "a.csv", time_unit="s")


def test_a_text_file_with_mclusts_suffix_is_still_a_table(tmp_path):
    (tmp_path / "cell_1.t").write_text(CLEAN)
    assert trains(tmp_path / "cell_1.t") == TWO_UNITS
