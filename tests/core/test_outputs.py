import csv
import os
import time
from contextlib import suppress
from pathlib import Path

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


@pytest.fixture
def lock(monkeypatch):
    """Refuse some renames, as Windows does while a file is open."""
    monkeypatch.setattr(time, "sleep", lambda _: None)

    def refuse(is_locked):
        def rename(source, target, move=os.replace):
            if is_locked(Path(source).name, Path(target).name):
                raise PermissionError(13, "Access is denied")
            move(source, target)

        monkeypatch.setattr(os, "rename", rename)
        monkeypatch.setattr(os, "replace", rename)

    return refuse


def contents(folder):
    return {path.parent.name: path.read_text() for path in folder.glob("*/result.txt")}


def test_a_rename_that_fails_for_a_moment_is_tried_again(tmp_path, lock):
    write(tmp_path / "out", "old")
    refusals = iter([True, True, False, True])
    lock(lambda *_: next(refusals, False))
    write(tmp_path / "out", "new", overwrite=True)
    assert contents(tmp_path) == {"out": "new"}


@pytest.mark.parametrize(
    "is_locked",
    [
        lambda source, _: source == "out",
        lambda source, target: source.endswith("partial") and target == "out",
        lambda *_: True,
    ],
)
def test_a_failed_rename_keeps_both_outputs_and_says_where(tmp_path, lock, is_locked):
    write(tmp_path / "out", "old")
    write(tmp_path / "out-new", "kept before")
    lock(is_locked)
    with pytest.raises(PermissionError, match="open in another program") as raised:
        write(tmp_path / "out", "new", overwrite=True)
    kept = Path(str(raised.value).partition("kept as ")[2].removesuffix("."))
    assert contents(tmp_path) == {"out": "old", "out-new": "kept before", kept.name: "new"}
    assert kept.name == "out-new2" or is_locked("any", "any")


def test_a_file_that_cannot_be_replaced_is_kept_beside_it(tmp_path, lock):
    (tmp_path / "a.csv").write_text("old")
    lock(lambda _, target: target == "a.csv")
    with (
        pytest.raises(PermissionError, match=r"a-new\.csv"),
        atomic_file(tmp_path / "a.csv", overwrite=True) as partial,
    ):
        partial.write_text("new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old", "a-new.csv": "new"}


def test_results_are_kept_if_another_run_took_their_place(tmp_path):
    def run():
        with atomic_folder(tmp_path / "out") as folder:
            (folder / "result.txt").write_text("slow")
            write(tmp_path / "out", "quick")

    with pytest.raises(FileExistsError, match=r"kept as .*out-new"):
        run()
    assert contents(tmp_path) == {"out": "quick", "out-new": "slow"}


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
    alias = tmp_path / "out" / ".." / "out"
    with suppress(OSError):  # Windows lets only administrators make links
        (tmp_path / "link").symlink_to(tmp_path / "out", target_is_directory=True)
        alias = tmp_path / "link"
    with pytest.raises(ValueError, match="input"):
        write(alias, "new", overwrite=True, inputs=[tmp_path / "out" / "result.txt"])
    with pytest.raises(ValueError, match="input"):
        atomic_file(tmp_path / "out" / "result.txt", overwrite=True, inputs=[alias]).__enter__()


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    table = {"=name": ["=1+1", "-2+3", "@x", 'a,"b"', "-1"], "value": np.array([-1.5, np.nan, 0.1, 2, 3], "float32")}
    write_csv(tmp_path / "table.csv", pd.DataFrame(table))
    with (tmp_path / "table.csv").open(newline="") as file:
        names, values = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", "'=1+1", "'-2+3", "'@x", 'a,"b"', "-1")
    assert values == ("value", "-1.5", "", "0.1", "2.0", "3.0")


@pytest.mark.parametrize("save", [np.save, np.savetxt])
def test_a_write_that_runs_out_of_space_names_the_file_and_the_cause(tmp_path, save):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=r"Could not write .*out.large\.npy .* disk is probably full"):  # noqa: PT012, SIM117
        with atomic_folder(tmp_path / "out") as folder:
            resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
            try:
                save(folder / "large.npy", np.zeros(100_000))
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
