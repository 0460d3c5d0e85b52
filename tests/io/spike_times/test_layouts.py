"""Random spike trains, written in every layout and spelling, come back whole or are refused."""

import csv
import io
import re
import warnings
from itertools import zip_longest

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

import spikeinterface_adswtteo as sa

RATE = 20000.0
LAYOUTS = ("row_per_spike", "column_per_unit", "row_per_unit")
PER_SAMPLE = {"s": 1 / RATE, "ms": 1000 / RATE, "samples": 1}
AWKWARD = ["FS", "rate", "date", "time", "ms", "S1", "T2", "unit", "cell b", "id", "1a", "#3", "=1+1", "Müller"]
AWKWARD += ["a,b", "a;b", 'the "good" one', "12", "3", "2.5", "1e", "True", "sample 2", "noise", "max", "min", "1-2"]
NAMES = {
    "awkward": lambda rng, size: rng.choice(AWKWARD, size, replace=False).tolist(),
    "numbers": lambda rng, size: list(map(str, rng.choice(40, size, replace=False))),
    "counted": lambda rng, size: [f"unit{index + 1}" for index in range(size)],
    "plexon": lambda rng, size: [f"sig{index // 2:03}{'ab'[index % 2]}" for index in range(size)],
    "none": lambda rng, size: [None] * size,
}


def random_table(seed):
    """Return the text, the unit of time, the layout and the trains by name."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    layout, unit, num_units, most = pick(*LAYOUTS), pick(*PER_SAMPLE), pick(2, 3, 5, 12), pick(4, 30, 400)
    names = NAMES[pick(*list(NAMES)[: 4 if layout == "row_per_spike" else 5])](rng, num_units)
    sizes = pick(*[rng.integers(1, most + 1, num_units)] * 3, [most] * num_units)
    trains = [rng.choice(2_000_000, size, replace=False) + 100 for size in sizes]
    trains = [np.sort(train) for train in trains] if rng.random() < 0.85 else trains
    separator, decimal = pick((",", "."), (",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (",", ","))
    spelling, padding = pick("{:.12g}", "{:.6f}", "{:.12e}"), pick("", "", "NaN", "NA", "0", None)
    cells = [[spelling.format(one * PER_SAMPLE[unit]).replace(".", decimal) for one in train] for train in trains]

    if layout == "row_per_spike":
        rows = [[name, cell] for name, train in zip(names, cells, strict=True) for cell in train]
        rows = pick(rows, sorted(rows, key=lambda row: float(row[1].replace(",", "."))))
        rows = [*pick([], [["unit", "time"]], [["Cluster", f"Time ({unit})"]]), *rows]
        rows = pick(rows, [row[::-1] for row in rows])
    else:
        cells = [[name, *train] if name else train for name, train in zip(names, cells, strict=True)]
        rows = list(map(list, zip_longest(*cells, fillvalue=padding or "")))
        rows = rows if layout == "column_per_unit" else list(map(list, zip(*rows, strict=True)))
        while padding is None and (padded := [row for row in rows if row[-1] == ""]):
            for row in padded:
                row.pop()
    text = io.StringIO()
    text.write(pick("", "", "", "Rat 12, day 3\n\n", "# exported on Monday\n"))
    csv.writer(text, delimiter=separator, lineterminator=pick("\n", "\r\n")).writerows(rows)
    return (
        text.getvalue(),
        unit,
        layout,
        [(name, sorted(one.tolist())) for name, one in zip(names, trains, strict=True)],
    )


def outcome(path, seed, is_layout_stated):
    text, unit, layout, expected = random_table(seed)
    path.write_bytes(text.encode(("utf-8", "utf-8-sig", "utf-16", "cp1252")[seed % 4]))
    try:
        with warnings.catch_warnings(action="ignore"):
            sorting = sa.read_spike_times(path, RATE, time_unit=unit, layout=layout if is_layout_stated else None)
    except ValueError as error:
        return f"crashed: {error}" if "Cannot read" in str(error) else f"refused: {error}"
    is_named = expected[0][0] is not None
    found = [(str(one) if is_named else None, sorting.get_unit_spike_train(one).tolist()) for one in sorting.unit_ids]
    return "whole" if sorted(found) == sorted(expected) else f"misread: {[(name, len(one)) for name, one in found]}"


@pytest.mark.parametrize(("is_layout_stated", "least_share"), [(False, 0.75), (True, 0.8)])
def test_random_tables_come_back_whole_or_are_refused(tmp_path, is_layout_stated, least_share):
    outcomes = {seed: outcome(tmp_path / "truth.txt", seed, is_layout_stated) for seed in range(120)}
    assert {seed: one for seed, one in outcomes.items() if not one.startswith(("whole", "refused"))} == {}
    assert list(outcomes.values()).count("whole") >= least_share * len(outcomes)


def has_a_clear_header(seed):
    """Between spaces, an empty cell is invisible. Whole numbers above whole numbers may be ids or times."""
    text, unit, layout, expected = random_table(seed)
    name = expected[0][0] or ""
    is_clear = re.fullmatch(r"unit\d|sig\w+", name) or (name.isdecimal() and name not in AWKWARD and unit != "samples")
    is_spaced = re.search(r"\d \d", text)
    return is_clear and not is_spaced and layout == "column_per_unit"


def test_random_tables_with_a_clear_header_are_all_read(tmp_path):
    seeds = list(filter(has_a_clear_header, range(200)))
    assert len(seeds) > 20
    assert {outcome(tmp_path / "truth.txt", seed, False) for seed in seeds} == {"whole"}


TRAINS = [np.sort(np.random.default_rng(size).choice(990_000, size, replace=False)) + 9000 for size in (722, 100, 101)]
EXPECTED = [train.tolist() for train in TRAINS]
FRAME = pd.DataFrame({name: pd.Series(train / RATE) for name, train in zip("abc", TRAINS, strict=True)})
ONES = np.zeros((1_000_000, 3), bool)
for column, train in zip(ONES.T, TRAINS, strict=True):
    column[train] = True


def read(path, **options):
    sorting = sa.read_spike_times(path, RATE, **{"duration_s": 50.0, **options})
    return {unit: sorting.get_unit_spike_train(unit).tolist() for unit in sorting.unit_ids.tolist()}


@pytest.fixture
def from_text(tmp_path):
    def read_text(text, **options):
        (tmp_path / "truth.csv").write_text(text, encoding="utf-8")
        return read(tmp_path / "truth.csv", **options)

    return read_text


@pytest.mark.parametrize(
    ("text", "unit_ids"),
    [
        (FRAME.to_csv(index=False), "abc"),
        (FRAME.to_csv(), "abc"),
        (FRAME.to_csv(index=False, header=False), [0, 1, 2]),
        (FRAME.to_csv(index=False, header=[3, 7, 9]), [3, 7, 9]),
        (FRAME.to_csv(index=False, sep="\t", na_rep=" "), "abc"),
        (FRAME.to_csv(index=False, sep=" ", na_rep="nan", header=False), [0, 1, 2]),
        ("Spike times in ms\n" + (FRAME * 1000).to_csv(index=False, sep=";", decimal=","), "abc"),
        (FRAME.T.to_csv(), "abc"),
        (FRAME.T.to_csv(index=False), [0, 1, 2]),
        (FRAME.T.fillna(0).to_csv(header=False), "abc"),
        ("unit,spike_times\n" + FRAME.set_axis([4, 5, 6], axis=1).T.to_csv(header=False), [4, 5, 6]),
    ],
    ids=range(11),
)
def test_what_pandas_writes_for_units_of_unequal_size_is_read(from_text, text, unit_ids):
    assert from_text(text) == dict(zip(unit_ids, EXPECTED, strict=True))


def test_a_workbook_is_read_from_its_only_table(tmp_path):
    with pd.ExcelWriter(tmp_path / "truth.xlsx") as workbook:
        pd.DataFrame({"weight": [350]}).to_excel(workbook, sheet_name="rat")
        FRAME.to_excel(workbook, sheet_name="spikes", index=False, startrow=2, startcol=1)
    assert read(tmp_path / "truth.xlsx") == dict(zip("abc", EXPECTED, strict=True))
    with pd.ExcelWriter(tmp_path / "truth.xlsx", mode="a") as workbook:
        FRAME[:5].to_excel(workbook, sheet_name="day 2", index=False)
    with pytest.raises(ValueError, match="several sheets: spikes, day 2"):
        read(tmp_path / "truth.xlsx")


@pytest.mark.parametrize(
    "value", [FRAME.to_numpy(), FRAME.fillna(0).to_numpy().T, ONES.T, csc_array(ONES * -35.0)], ids=range(4)
)
def test_a_matrix_of_times_or_of_ones_holds_a_train_for_each_unit(tmp_path, value):
    savemat(tmp_path / "truth.mat", {"peak_train": value})
    assert read(tmp_path / "truth.mat") == dict(enumerate(EXPECTED, 1))


def test_a_sparse_train_of_version_73_is_read(tmp_path):
    with h5py.File(tmp_path / "truth.mat", "w") as file:
        file.update({"train/ir": np.uint64(TRAINS[1]), "train/jc": np.uint64([0, 100]), "train/data": np.ones(100)})
        file["train"].attrs["MATLAB_sparse"] = np.uint64(len(ONES))
    assert read(tmp_path / "truth.mat") == {0: EXPECTED[1]}


def test_the_length_of_a_train_of_ones_tells_the_width_of_its_bins(from_text):
    text = "0\n1\n0\n0\n1\n" + "0\n" * 95
    assert from_text(text, duration_s=0.1) == {0: [20, 80]}
    assert from_text(text, duration_s=0.005) == {0: [1, 4]}
    with pytest.raises(ValueError, match="0/1 train of 100 bins"):
        from_text(text)
    with pytest.raises(ValueError, match=r"0/1 train .* time_unit="):
        from_text(text, duration_s=None)
    with pytest.raises(ValueError, match="counts of spikes"):
        from_text(text.replace("1", "2"))


def test_a_variable_for_each_unit_is_read_even_with_one_spike(tmp_path):
    np.savez(tmp_path / "truth.npz", unit1=TRAINS[0], unit2=TRAINS[1], unit3=[9000], fs=RATE)
    assert read(tmp_path / "truth.npz") == {"unit1": EXPECTED[0], "unit2": EXPECTED[1], "unit3": [9000]}


def test_the_time_vector_of_a_trace_beside_the_units_is_not_read_as_spikes(tmp_path):
    np.savez(tmp_path / "truth.npz", unit1=TRAINS[0], unit2=TRAINS[1], time=np.arange(5000) / RATE)
    with pytest.raises(ValueError, match="Cannot tell where the times are"):
        read(tmp_path / "truth.npz")


def test_wave_clus_classes_are_units_and_its_times_milliseconds(tmp_path):
    savemat(tmp_path / "times_rat.mat", {"cluster_class": [[1, 12.5], [0, 14], [2, 20], [1, 41.25]]})
    assert read(tmp_path / "times_rat.mat") == {1: [250, 825], 2: [400]}


def test_units_that_are_numbered_within_a_channel_stay_apart(from_text):
    text = "Channel,Unit,time_s\n1,1,0.1\n2,1,0.2\n1,2,0.3\n1,1,0.4\n"
    assert from_text(text) == {"1#1": [2000, 8000], "1#2": [6000], "2#1": [4000]}
    assert from_text(text.partition("\n")[2], time_column=2, unit_column="0,1").keys() == {"1#1", "1#2", "2#1"}
    assert from_text(text, unit_column="Unit").keys() == {1, 2}


def test_the_channel_on_which_a_spike_peaked_does_not_split_its_unit(from_text):
    text = "unit,channel,time_s\n5,3,.1\n5,4,.2\n8,11,.3\n8,12,.4\n9,20,.5\n"
    with pytest.raises(ValueError, match="unit_column= as one of: 'unit', 'channel,unit'"):
        from_text(text)
    assert from_text(text.replace("channel", "peak channel")) == {5: [2000, 4000], 8: [6000, 8000], 9: [10000]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time_s,height\n0.1,-3.5\n0.2,-7.5\n", {0: [2000, 4000]}),
        ("rat,12\nunit,time_s\na,0.1\na,0.2\n", {"a": [2000, 4000]}),
        ("fs,20000\na,0.1\na,0.2\n", {"a": [2000, 4000]}),
        ("a,b\n0.1,0.15\n0.2,0\n0.3,0\n", {"a": [2000, 4000, 6000], "b": [3000]}),
        ("trial,time_s\n1,0.1\n1,0.2\n2,0.3\n", {0: [2000, 4000, 6000]}),
    ],
)
def test_measures_titles_and_padding_are_no_spikes(from_text, text, expected):
    assert from_text(text) == expected


def test_cells_that_are_trials_are_not_read_as_units(tmp_path):
    cells = np.fromiter([np.array([0.1, 0.2]) + index for index in range(6)], object)
    for variables in ({"spike_times": cells.reshape(2, 3)}, {"trial_spikes": cells}):
        savemat(tmp_path / "truth.mat", variables)
        with pytest.raises(ValueError, match=r"all times of one unit.*\{6\}"):
            read(tmp_path / "truth.mat")


@pytest.mark.parametrize("text", ["0.1,1\n0.2,0\n0.3,0\n", "time_s,unit,x\n0.1,1,5.5\n0.2,0,6.5\n0.3,0,7.5\n"])
def test_unit_0_in_the_last_rows_is_no_padding(from_text, text):
    assert from_text(text) == {0: [4000, 6000], 1: [2000]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("#3,#4\n0.1,0.15\n0.2,\n", {"#3": [2000, 4000], "#4": [3000]}),
        ("#3,0.1\n%x,0.2\n#3,0.3\n", {"#3": [2000, 6000], "%x": [4000]}),
        ("sample 2,0.1,0.2\ntime,0.3\n", {"sample 2": [2000, 4000], "time": [6000]}),
        ("1, 0.1 0.2 0.3\n4, 0.15 0.25\n", {1: [2000, 4000, 6000], 4: [3000, 5000]}),
        ("unit;time\na,;0.1\nb,;0.2\n", {"a": [2000], "b": [4000]}),
        ("sample,unit\n1,noise\n2,3\n3,3\n", {"noise": [20000], "3": [40000, 60000]}),
        ("unit1,unit2\n0.3,0.2\n0.1,0.4\n", {"unit1": [2000, 6000], "unit2": [4000, 8000]}),
        ("a,0.1,0.2,0.3\nb,0.4,0.5,0.6\n", {"a": [2000, 4000, 6000], "b": [8000, 10000, 12000]}),
        ("unit;time\n2.5;0,1\n2.5;0,2\n3;0,3\n", {"2.5": [2000, 4000], "3": [6000]}),
    ],
    ids=range(9),
)
def test_units_may_be_named_like_comments_times_or_numbers(from_text, text, expected):
    assert from_text(text, time_unit="s") == expected


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("unit,time_s\nFS,0.1\nfs,0.2\nFS,0.3\n", "spells the units fs in several ways"),
        ("unit,time_s\n7,0.1\n#7,0.15\n7,0.2\n", "spells the units 7 in several ways"),
        (pd.Series(TRAINS[1] / RATE).to_csv(index=False), "If it is a header"),
    ],
    ids=range(3),
)
def test_what_the_file_cannot_tell_comes_with_a_warning(from_text, text, doubt):
    with pytest.warns(sa.FileWarning, match=doubt):
        from_text(text)


@pytest.mark.parametrize("header", ["", "time,unit\n"])
def test_large_ids_that_never_repeat_are_still_units(from_text, header):
    assert from_text(header + "0.1,1001\n0.2,1002\n0.3,1005\n") == {1001: [2000], 1002: [4000], 1005: [6000]}


def test_whole_numbers_before_sample_indices_may_be_ids_or_times(from_text):
    text, options = "7,100,200\n3,150,250\n", {"layout": "row_per_unit", "time_unit": "samples"}
    with pytest.raises(ValueError, match=r"unit_column=0 .* time_column=0"):
        from_text(text, **options)
    assert from_text(text, **options, unit_column=0) == {7: [100, 200], 3: [150, 250]}
    assert from_text(text, **options, time_column=0) == {0: [7, 100, 200], 1: [3, 150, 250]}


def test_a_table_that_fits_two_layouts_needs_one_stated(from_text):
    text = "0.1,0.2\n0.3,\n"
    with pytest.raises(ValueError, match="layout="):
        from_text(text)
    assert from_text(text, layout="row_per_unit") == {0: [2000, 4000], 1: [6000]}
    assert from_text(text, layout="column-per-unit") == {0: [2000, 6000], 1: [4000]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Time (days)\n0.1\n0.2\n", "are in 'days'"),
        ("time (0.1 ms)\n100\n200\n", "are in '0.1 ms'"),
        ("unit1 unit2\n0.1   0.15\n      0.25\n      0.35\n", "Line 3 .* write NaN"),
        ("# unit 1\n0.1\n0.2\n# unit 2\n0.15\n", "blocks of times: # unit 2"),
        ('time_s,unit,note\n1,1,"a\n2,1,b\n3,2,c"\n4,2,\n', "quotation mark"),
        (FRAME.T.to_csv(header=False).replace("\nc,", "\nc,0.1,O.25,"), "'O.25' on line 3"),
        (FRAME.to_csv(index=False).replace("c\n", "c\nabout 0.1,0.2,0.3\n"), "'about 0.1' on line 2"),
        ("unit1,unit1\n0.1,0.15\n0.2,\n", "several units called unit1"),
        ("unit time amp\n7 0.1 5\n 0.2 6\n", "Line 3 .* write NaN"),
        (FRAME.to_csv(index=False, header=["time", "b", "c"]), "layout="),
        ("about 0.1,3\n0.2,3\n0.3,7\n", "neither names nor a spike"),
        ("start,end\n0.1,0.2\n0.3,0.4\n", "layout="),
        ("unit,time_s\nb,#DIV/0!\na,1.5\nb,2.5\n", "'#DIV/0!' on line 2"),
        ("unit,time_s\n1,0.5\n#REF!,1.5\n", "'#REF!' .* not a unit"),
        ("trial,unit,time_s\n1,a,0.1\n1,a,0.9\n2,a,0.2\n", "start again in each 'trial': 1, 2"),
        ("Trial 1,Trial 2\n0.1,0.2\n0.3,\n", "several trials: Trial 1, Trial 2"),
    ],
    ids=range(16),
)
def test_what_would_be_misread_is_refused(from_text, text, message):
    with pytest.raises(ValueError, match=message):
        from_text(text)


def test_the_public_file_with_a_row_for_each_unit_is_read(public_data):
    found = read(public_data / "spike-rows" / "File_ascii_spiketrain_1.txt", time_unit="s")
    assert (len(found), sum(map(len, found.values()))) == (100, 107_388)


@pytest.mark.parametrize("sizes", [(3, 3, 3), (3, 2, 1)])
def test_unit_numbers_above_fractions_are_a_header(from_text, sizes):
    trains = {unit: train[:size] for unit, train, size in zip((12, 1, 38), TRAINS, sizes, strict=True)}
    text = pd.DataFrame({unit: pd.Series(train / RATE) for unit, train in trains.items()}).to_csv(index=False)
    assert from_text(text) == {unit: train.tolist() for unit, train in trains.items()}


def test_unit_numbers_before_ragged_rows_of_fractions_are_ids(from_text):
    expected = {12: [2000, 4000], 1: [3000], 38: [5000], 4: [1000, 8000]}
    assert from_text("12,0.1,0.2\n1,0.15\n38,0.25\n4,0.05,0.4\n") == expected


def test_a_title_between_the_rows_is_no_unit(from_text):
    with pytest.warns(sa.FileWarning, match="left out as titles: After the drug"):
        found = from_text("cell1,0.1,0.2,0.3\nAfter the drug,,,\ncell2,,,\ncell3,0.4,0.5,\n")
    assert found == {"cell1": [2000, 4000, 6000], "cell2": [], "cell3": [8000, 10000]}
    with pytest.warns(sa.FileWarning, match="no time"):
        assert from_text("unit,time_s\n1,0.1\nAfter the drug,\n2,0.2\n") == {1: [2000], 2: [4000]}


NOISE = np.random.default_rng(0).normal(0, 20, (300, 2)).round(2)


@pytest.mark.parametrize(
    "columns",
    [
        {"Time (s)": (np.arange(300) / 30000).round(5), "Vm (mV)": NOISE[:, 0]},
        {"ch1": NOISE[:, 0], "ch2": NOISE[:, 1]},
        {"signal": NOISE[:, 0] - 70},
        {"counts": 2048 + NOISE[:, 0].round()},
    ],
    ids=range(4),
)
def test_traces_are_not_read_as_spike_times(from_text, columns):
    with pytest.raises(ValueError, match="open the file as a recording"):
        from_text(pd.DataFrame(columns).to_csv(index=False), time_unit="samples" if "counts" in columns else "ms")
