"""What the readers' errors and warnings tell the user."""

import gzip
from functools import partial

import pytest

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._core.wording import spelling_options_as


@pytest.mark.parametrize(
    "read", [sa.read_recording, sa.read_sorting, partial(sa.read_spike_times, sampling_frequency=1)]
)
def test_a_compressed_file_is_called_compressed(tmp_path, read):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"unit,time (s)\n1,0.5\n"))
    with pytest.raises(ValueError, match=r"compressed\. Unpack"):
        read(tmp_path / "a.csv.gz")


def test_a_folder_with_only_notes_has_no_recording(tmp_path):
    (tmp_path / "README.txt").write_text("Notes on this experiment.\n")
    with pytest.raises(ValueError, match="Found no recording"):
        sa.read_recording(tmp_path)


def test_options_are_spelled_as_flags_and_file_names_are_left_alone(tmp_path):
    (tmp_path / "num_channels.dat").write_bytes(bytes(800))
    (tmp_path / "a.csv").write_text("12,5\n13,7\n11,2\n14,1\n")
    with spelling_options_as({"num_channels": "--num-channels", "reader_kwargs": "--reader-option"}):
        with pytest.raises(ValueError, match=r"num_channels\.dat .* Specify --num-channels\."):
            sa.read_recording(tmp_path / "num_channels.dat", sampling_frequency=1000, dtype="int16")
        with pytest.raises(ValueError, match="--reader-option decimal=,"):
            sa.read_recording(tmp_path / "a.csv", sampling_frequency=1000)


def test_a_warning_points_at_the_callers_line(tmp_path):
    (tmp_path / "a.csv").write_text("unit,time_s\n1,2.5\n2,\n1,3.5\n")
    with pytest.warns(sa.FileWarning, match="no time") as caught:
        sa.read_spike_times(tmp_path / "a.csv", sampling_frequency=1000)
    assert caught[0].filename == __file__
