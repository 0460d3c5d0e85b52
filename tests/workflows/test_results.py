import csv
import json
import os
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from spikeinterface_adswtteo._core.outputs import MANIFEST_NAME, atomic_file, write_csv
from spikeinterface_adswtteo.plots.html import as_picture
from spikeinterface_adswtteo.workflows.results import describe_error, saving_results


def write(path, text, *, overwrite=False, inputs=(), meanwhile=lambda: None):
    with saving_results(path, overwrite=overwrite, inputs=inputs) as results:
        (results.folder / "result.csv").write_text(text)
        meanwhile()


def contents(folder):
    return {path.name: (path / "result.csv").read_text() for path in folder.iterdir()}


def interrupt():
    raise KeyboardInterrupt


def test_an_output_is_replaced_only_on_request_and_only_by_a_complete_one(tmp_path):
    write(tmp_path / "out", "old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(tmp_path / "out", "new")
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out", "new", overwrite=True, meanwhile=interrupt)
    assert contents(tmp_path) == {"out": "old"}
    write(tmp_path / "out", "new", overwrite=True)
    assert contents(tmp_path) == {"out": "new"}


def test_an_interrupted_file_leaves_the_earlier_one(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with suppress(KeyboardInterrupt), atomic_file(tmp_path / "a.csv", overwrite=True) as partial:
        partial.write_text("new")
        interrupt()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old"}


def test_a_second_run_on_a_folder_is_refused_and_the_first_is_unharmed(tmp_path):
    def second_run():
        with pytest.raises(FileExistsError, match="in use by another run"):
            write(tmp_path / "out", "second", overwrite=True)

    write(tmp_path / "out", "first", meanwhile=lambda: (second_run(), second_run()))
    assert contents(tmp_path) == {"out": "first"}


def test_an_output_comes_back_if_a_run_was_killed_while_it_replaced_it(tmp_path):
    write(tmp_path / "out", "old")
    (tmp_path / "out").rename(tmp_path / ".out.earlier")
    (tmp_path / ".out.partial").mkdir()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(tmp_path / "out", "new")
    assert contents(tmp_path) == {"out": "old"}


def test_both_outputs_are_kept_if_the_user_edits_the_earlier_one_during_the_run(tmp_path):
    write(tmp_path / "out", "old")
    with pytest.raises(OSError, match=r"kept as .*out-new.*result\.csv was edited") as raised:
        write(tmp_path / "out", "new", overwrite=True, meanwhile=lambda: (tmp_path / "out/result.csv").write_text("my"))
    kept = Path(str(raised.value).partition("kept as ")[2].partition(", because")[0])
    assert contents(tmp_path) == {"out": "my", kept.name: "new"}


@pytest.mark.parametrize("has_checksums", [True, False], ids=["current", "release 0.3"])
def test_an_edited_table_is_never_replaced(tmp_path, has_checksums):
    def write_earlier():
        write(tmp_path / "out", "old", overwrite=True)
        if not has_checksums:
            (tmp_path / "out" / MANIFEST_NAME).write_text(json.dumps({"files": ["result.csv"]}))

    write_earlier()
    write_earlier()  # The table is unchanged, so it is replaced.
    table = tmp_path / "out" / "result.csv"
    table.write_text("mine")
    os.utime(table, (table.stat().st_mtime + 60,) * 2)
    with pytest.raises(FileExistsError, match=r"result\.csv was edited"):
        write(tmp_path / "out", "new", overwrite=True)
    assert contents(tmp_path) == {"out": "mine"}


def test_files_that_others_wrote_are_never_deleted(tmp_path):
    (tmp_path / "thesis").mkdir()
    write(tmp_path / "out", "old")
    for folder, message in (("thesis", "not an earlier output"), ("out", "notes.txt, which was added later")):
        (tmp_path / folder / "notes.txt").write_text("mine")
        with pytest.raises(FileExistsError, match=message):
            write(tmp_path / folder, "new", overwrite=True)
        assert (tmp_path / folder / "notes.txt").read_text() == "mine"


def test_each_picture_of_a_page_is_also_an_svg_file_that_a_later_run_replaces_unless_it_was_edited(tmp_path):
    def render():
        for description in ("Unit ../A", "Unit a"):
            figure = Figure(figsize=(1, 1))
            figure.text(0, 0, description)
            as_picture(figure, description)
        return "page"

    for _ in range(2):
        with saving_results(tmp_path / "out", overwrite=True) as results:
            results.add_page("report.html", render)
    figures = {path.name: ElementTree.parse(path).findtext(".//{*}text") for path in tmp_path.glob("out/figures/*")}
    assert figures == {"unit_a.svg": "Unit ../A", "unit_a-1.svg": "Unit a"}
    (tmp_path / "out/figures/unit_a.svg").write_text("mine")
    with pytest.raises(FileExistsError, match="was edited"):
        write(tmp_path / "out", "new", overwrite=True)


def test_an_input_is_never_replaced(tmp_path):
    write(tmp_path / "out", "old")
    alias = tmp_path / "out" / ".." / "out"
    with suppress(OSError):  # Windows lets only administrators make links
        (tmp_path / "link").symlink_to(tmp_path / "out", target_is_directory=True)
        alias = tmp_path / "link"
    with pytest.raises(ValueError, match="input"):
        write(alias, "new", overwrite=True, inputs=[tmp_path / "out" / "result.txt"])


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    table = {"=name": ["=1+1", "-2+3", "@x", 'a,"b"', "-1"], "value": np.array([-1.5, np.nan, 0.1, 2, 3], "float32")}
    write_csv(tmp_path / "table.csv", pd.DataFrame(table))
    with (tmp_path / "table.csv").open(newline="") as file:
        names, values = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", "'=1+1", "'-2+3", "'@x", 'a,"b"', "-1")
    assert values == ("value", "-1.5", "", "0.1", "2.0", "3.0")


@pytest.mark.parametrize(("save", "cause"), [(np.save, "disk is probably full"), (np.savetxt, "File too large")])
def test_a_write_that_runs_out_of_space_names_the_cause_and_leaves_nothing(tmp_path, save, cause):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError) as raised, saving_results(tmp_path / "out", overwrite=False) as results:  # noqa: PT011, PT012
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
        try:
            save(results.folder / "large.npy", np.zeros(100_000))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert cause in describe_error(raised.value)
    assert not list(tmp_path.iterdir())
