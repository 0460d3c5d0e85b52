import csv

import numpy as np
import pandas as pd
import pytest

from spikeinterface_adswtteo._core.outputs import atomic_file, atomic_folder, write_csv


def write(path, text, **options):
    with atomic_folder(path, **options) as folder:
        (folder / "result.txt").write_text(text)


def test_an_output_is_replaced_only_on_request(tmp_path):
    write(tmp_path / "out", "old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(tmp_path / "out", "new")
    write(tmp_path / "out", "new", overwrite=True)
    assert (tmp_path / "out" / "result.txt").read_text() == "new"
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize("atomic", [atomic_file, atomic_folder])
def test_an_interrupted_run_keeps_the_earlier_output_and_leaves_nothing(tmp_path, atomic):
    def run(text, is_interrupted):
        with atomic(tmp_path / "out", overwrite=True) as partial:
            (partial / "result.txt" if partial.is_dir() else partial).write_text(text)
            if is_interrupted:
                raise KeyboardInterrupt

    run("old", False)
    with pytest.raises(KeyboardInterrupt):
        run("new", True)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert (tmp_path / "out" / "result.txt" if atomic is atomic_folder else tmp_path / "out").read_text() == "old"


def test_files_that_others_wrote_are_never_deleted(tmp_path):
    (tmp_path / "thesis").mkdir()
    write(tmp_path / "out", "old")
    for folder, message in (("thesis", "not an earlier output"), ("out", "notes.txt, which was added later")):
        (tmp_path / folder / "notes.txt").write_text("mine")
        with pytest.raises(FileExistsError, match=message):
            write(tmp_path / folder, "new", overwrite=True)
        assert (tmp_path / folder / "notes.txt").read_text() == "mine"


def test_an_input_is_never_replaced(tmp_path):
    write(tmp_path / "out", "old")
    (tmp_path / "link").symlink_to(tmp_path / "out")
    with pytest.raises(ValueError, match="input"):
        write(tmp_path / "link", "new", overwrite=True, inputs=[tmp_path / "out" / "result.txt"])
    with pytest.raises(ValueError, match="input"):
        atomic_file(tmp_path / "out" / "result.txt", overwrite=True, inputs=[tmp_path / "link"]).__enter__()


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    table = {"=name": ["=1+1", "-2+3", "@x", 'a,"b"', "-1"], "value": np.array([-1.5, np.nan, 0.1, 2, 3], "float32")}
    write_csv(tmp_path / "table.csv", pd.DataFrame(table))
    with (tmp_path / "table.csv").open(newline="") as file:
        names, values = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", "'=1+1", "'-2+3", "'@x", 'a,"b"', "-1")
    assert values == ("value", "-1.5", "", "0.1", "2.0", "3.0")
