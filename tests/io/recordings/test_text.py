import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.amplitudes import amplitude_scale
from spikeinterface_adswtteo.io.recordings.plain.text import TextRecording

from ..writers import RATE

TRACES = np.random.default_rng(0).normal(0, 50, (600, 3)).round(2)
TIMES = np.arange(len(TRACES)) / RATE


def as_text(table, separator=",", decimal="."):
    return "".join(separator.join(f"{one:.10g}".replace(".", decimal) for one in row) + "\n" for row in table)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def save_and_read(text, name="trace.csv", encoding="utf-8", sampling_frequency=None, **reader_kwargs):
        path = tmp_path_factory.mktemp("text") / name
        path.write_bytes(text.encode(encoding))
        recording = sa.read_recording(path, sampling_frequency=sampling_frequency, reader_kwargs=reader_kwargs)
        return pickle.loads(pickle.dumps(recording))

    return save_and_read


@given(
    spelling=st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ",")]),
    num_channels=st.integers(1, 3),
    time=st.sampled_from([None, ("time", 1), ("Time (ms)", 1e3), ("t_us", 1e6)]),
    has_header=st.booleans(),
    is_row_per_channel=st.booleans(),
    title=st.sampled_from(["", "Rat 12, day 3\n\n", "# gain 1000\n"]),
    saved_as=st.sampled_from([("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]),
)
def test_traces_in_any_spelling_come_back_whole(
    read, spelling, num_channels, time, has_header, is_row_per_channel, title, saved_as
):
    table, names = TRACES[:, :num_channels], ["T7", "B", "C"][:num_channels]
    if time:
        table, names = np.c_[TIMES * (time[1] if has_header else 1), table], [time[0], *names]
    lines = as_text(table.T if is_row_per_channel else table, *spelling).splitlines()
    if has_header and is_row_per_channel:
        lines = [name + spelling[0] + line for name, line in zip(names, lines, strict=True)]
    elif has_header:
        lines.insert(0, spelling[0].join(names))
    text = (title + "\n".join(lines)).replace("\n", saved_as[1])
    recording = read(text, encoding=saved_as[0], sampling_frequency=None if time else RATE)
    assert recording.sampling_frequency == RATE
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:, :num_channels])


@pytest.mark.parametrize("options", [{}, {"index": False}, {"index": False, "header": False}, {"quoting": 1}])
def test_what_pandas_writes_is_read(read, options):
    recording = read(pd.DataFrame(TRACES).to_csv(**options), sampling_frequency=RATE)
    np.testing.assert_array_equal(recording.get_traces(), TRACES)


@pytest.mark.parametrize("header", ["time,a (mV),b [pA],c_\u00b5V", "time,a,b,c\ns,mV,pA,uV"])
def test_a_header_gives_units_and_the_time_column_a_start(read, header):
    recording = read(f"{header}\n{as_text(np.c_[TIMES + 7, TRACES])}")
    scale = amplitude_scale(recording)
    assert (scale.units.tolist(), scale.gains.tolist()) == (["uV", "pA", "uV"], [1000, 1, 1])
    assert recording.get_start_time() == pytest.approx(7)


def test_a_rate_that_may_have_thousands_is_not_guessed(read):
    with pytest.raises(ValueError, match=r"Specify the rate.*sampling_frequency="):
        read(f"Sampling rate: 20.000 Hz\n{as_text(TRACES)}")


def test_a_name_is_not_taken_for_a_unit(read):
    recording = read("Layer V,v,EMG (rat)\n" + as_text(TRACES), sampling_frequency=RATE)
    assert amplitude_scale(recording).units.tolist() == [""] * 3


@pytest.mark.parametrize("note", ["# fs = 20000", "Sampling rate: 20 kHz", "Interval=\t0,05 ms", "SampleRate,20000"])
def test_a_rate_is_taken_from_a_line_above(read, note):
    assert read(f"{note}\n{as_text(TRACES)}").sampling_frequency == RATE


@pytest.mark.parametrize(("rate", "decimals"), [(30000, 6), (30000, 4), (30000, 3), (24414.0625, 9)])
def test_rounded_times_give_the_exact_rate(read, rate, decimals):
    table = np.c_[(np.arange(30000) / rate).round(decimals), np.tile(TRACES[:, 0], 50)]
    assert read(as_text(table)).sampling_frequency == rate


def test_uneven_times_are_refused_unless_accepted(read):
    text = as_text(np.c_[TIMES + 3 / RATE * (TIMES > 0.01), TRACES])
    with pytest.raises(ValueError, match="column 1 contains times that are not evenly spaced"):
        read(text)
    np.testing.assert_array_equal(
        read(text, sampling_frequency=RATE, ignore_integrity_checks=True).get_traces(), TRACES
    )
    with pytest.raises(ValueError, match="not evenly spaced"):
        read(as_text(np.c_[TIMES % 0.01, TRACES]), sampling_frequency=RATE)
    with pytest.raises(ValueError, match="look like times"):
        read(as_text(TIMES[:, None]))


@pytest.mark.parametrize(
    ("number", "line", "message"),
    [
        (1, "1.5,x,2", "'x' on line 1 "),
        (500, "1.5,x,2", "'x' on line 500"),
        (500, "#DIV/0!,1,2", "'#DIV/0!' on line 500"),
        (500, "1.5,2", "Line 500 .* has 2 cells"),
        (3, "1,2,3,4", "Line 3 .* has 4 cells"),
    ],
)
def test_a_faulty_line_is_named(read, number, line, message):
    lines = as_text(TRACES).splitlines()
    lines[number - 1] = line
    with pytest.raises(ValueError, match=message):
        read("\n".join(lines), sampling_frequency=RATE)


def test_empty_cells_keep_their_place(read):
    holed = TRACES.copy()
    holed[[0, 5, 9, 9, 9], [0, 2, 0, 1, 2]] = np.nan
    recording = read("a,b,c\n" + as_text(holed).replace("nan", ""), sampling_frequency=RATE)
    np.testing.assert_array_equal(recording.get_traces(), holed)


def test_one_decimal_is_told_from_two_channels_or_asked_about(read):
    counts = TRACES[:, :2].astype(int)
    np.testing.assert_array_equal(read(as_text(counts), "a.dat", sampling_frequency=RATE).get_traces(), counts)
    text = as_text(counts + 1000)
    with pytest.raises(ValueError, match=r"one number or two.*decimal"):
        read(text, sampling_frequency=RATE)
    assert read(text, sampling_frequency=RATE, decimal=".").get_num_channels() == 2
    assert read(text, sampling_frequency=RATE, decimal=",").get_num_channels() == 1


def test_notes_beside_a_recording_do_not_hide_it(tmp_path):
    (tmp_path / "notes.txt").write_text("rat 12")
    (tmp_path / "trace.csv").write_text(as_text(TRACES))
    with pytest.raises(ValueError, match=r"name it: notes\.txt, trace\.csv"):
        sa.read_recording(tmp_path)
    np.save(tmp_path / "traces.npy", TRACES[:10])
    assert sa.read_recording(tmp_path, sampling_frequency=RATE).get_num_samples() == 10


def test_an_empty_last_column_does_not_hide_the_units_of_the_others(read):
    rows = as_text(np.c_[TIMES, TRACES]).replace("\n", ",\n")
    recording = read("Time (s),a (mV),b (mV),c (uV),Comment\n" + rows)
    assert recording.get_channel_gains().tolist() == [1000, 1000, 1]
    np.testing.assert_array_equal(recording.get_traces(), TRACES)


def test_a_column_of_labels_is_left_out(read):
    rows = as_text(np.c_[TIMES, TRACES]).replace("\n", ",rest\n", 300)
    recording = read("Time (s),a (mV),b (mV),c (uV),condition\n" + rows)
    assert recording.get_property("channel_name").tolist() == ["a (mV)", "b (mV)", "c (uV)"]
    np.testing.assert_array_equal(recording.get_traces(), TRACES)


def test_a_table_whose_rows_alternate_between_named_channels_is_refused(read):
    rows = "".join(f"{'ab'[row % 2]},{value}\n" for row, value in enumerate(TRACES[:, 0]))
    with pytest.raises(ValueError, match="only times and samples"):
        read("channel,value\n" + rows, sampling_frequency=RATE)


def test_a_note_is_refused(read):
    with pytest.raises(ValueError, match="no row of numbers"):
        read("rat 3, day 1\n", "notes.txt")


def test_a_column_for_each_sweep_gives_segments(read):
    recording = read("Time (s),Sweep 1 (mV),Sweep 2 (mV),Sweep 3 (mV)\n" + as_text(np.c_[TIMES, TRACES]))
    assert recording.get_channel_gains().tolist() == [1000]
    np.testing.assert_array_equal(np.hstack([recording.get_traces(segment) for segment in range(3)]), TRACES)


def test_sweeps_below_each_other_are_listed_and_not_joined(read):
    text = "sweep,a\n" + as_text(np.c_[np.arange(600) // 200 + 1, TRACES[:, 0]])
    with pytest.raises(ValueError, match="sweep 1, sweep 2, sweep 3"):
        read(text, sampling_frequency=RATE)


def test_an_empty_row_of_a_spreadsheet_is_no_sample_if_the_times_say_so(read):
    lines = as_text(np.c_[TIMES, TRACES], ";", ",").splitlines()
    recording = read("\n".join(["Time (s);a;b;c", *lines[:9], ";;;", *lines[9:], ";;;"]))
    np.testing.assert_array_equal(recording.get_traces(), TRACES)


def test_a_workbook_is_read(tmp_path):
    table = pd.DataFrame(np.c_[TIMES, TRACES][:50], columns=["Time (s)", "a", "b", "c"])
    table.to_excel(tmp_path / "rat.xlsx", index=False, startrow=2, startcol=1)
    np.testing.assert_array_equal(sa.read_recording(tmp_path / "rat.xlsx").get_traces(), TRACES[:50])


def test_a_setting_above_a_column_of_labels_is_no_sample(read):
    text = "weight,350\n" + "".join(f"rest,{line}\n" for line in as_text(TRACES).splitlines())
    np.testing.assert_array_equal(read(text, sampling_frequency=RATE).get_traces(), TRACES)


def test_totals_are_no_channel(read):
    with pytest.raises(ValueError, match=r"'Total' .* is a summary"):
        read("a,b,Total\n" + as_text(TRACES), sampling_frequency=RATE)


def after(cells, table=TRACES):
    return "".join(f"{cells}{line}\n" for line in as_text(table).splitlines())


@pytest.mark.parametrize(
    ("text", "stored"),
    [
        ("note,1,2,3\n" + after(","), TRACES),
        ("condition,1,2,3\n" + after("rest,"), TRACES),
        ("note,a,b,c\n" + after(","), np.c_[TIMES * np.nan, TRACES]),
        ("12,13,21\n" + after(""), np.r_[[[12, 13, 21]], TRACES]),
        (",,1,2,3\n" + after(",,"), np.c_[np.full((601, 2), np.nan), np.r_[[[1, 2, 3]], TRACES]]),
        (after(",a,", TRACES.T), TRACES),
        ("note" + ",rest" * 600 + "\n" + after("7,", TRACES.T), TRACES),
    ],
    ids=range(7),
)
def test_margins_and_channel_numbers_are_no_samples_and_provenance_keeps_its_traces(read, tmp_path, text, stored):
    """``stored`` is what release 0.3 made of the same arguments."""
    np.testing.assert_array_equal(read(text, sampling_frequency=RATE).get_traces(), TRACES)
    (tmp_path / "trace.csv").write_text(text)
    np.testing.assert_array_equal(TextRecording(str(tmp_path / "trace.csv"), RATE).get_traces(), stored)


def test_a_first_row_of_whole_numbers_among_others_is_a_sample(read):
    counts = np.abs(TRACES / 20).round(1)
    counts[0] = [0, 0, 0]
    for table in (counts, np.abs(TRACES).round(), np.r_[[[3, 5]], counts[:, :2]]):
        np.testing.assert_array_equal(read(as_text(table), sampling_frequency=RATE).get_traces(), table)


def test_the_row_of_an_empty_channel_hides_no_other(read):
    first, *others = (f"Ch (mV),{line}" for line in as_text(TRACES.T).splitlines())
    recording = read("\n".join([first, "Ch (mV)" + "," * 600, *others]), sampling_frequency=RATE)
    np.testing.assert_array_equal(recording.get_traces(), TRACES)


def test_a_number_with_a_trailing_minus_is_named(read):
    text = "".join(f"{abs(a)}{'-' * (a < 0)},{abs(b)}{'-' * (b < 0)}\n" for a, b in TRACES[:, :2].tolist())
    with pytest.raises(ValueError, match=r"\d-' on line \d"):
        read(text, sampling_frequency=RATE)


def test_a_header_between_spaces_may_name_an_empty_last_column(read):
    recording = read("Time (s) a (mV) b (mV) c (uV) note\n" + as_text(np.c_[TIMES, TRACES], " "))
    assert recording.get_channel_gains().tolist() == [1000, 1000, 1]
    np.testing.assert_array_equal(recording.get_traces(), TRACES)
