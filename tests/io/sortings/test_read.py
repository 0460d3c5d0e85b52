import numpy as np
import pytest
import spikeinterface as si
import spikeinterface.extractors as se

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.io.spikes import kind_of_spikes, read_spikes

from ..writers import add_macos_files
from .traps import Trap

pytestmark = pytest.mark.filterwarnings("ignore:.*(not serializable|will not be saved|Zarr)")
TRAINS = {3: [100, 400], 7: [250]}


def trains(sorting):
    return {unit: sorting.get_unit_spike_train(unit, 0).tolist() for unit in sorting.unit_ids.tolist()}


def write_phy(folder, params="sample_rate = 30000.\n"):
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "spike_times.npy", np.array([[100], [250], [400]], "uint64"))
    np.save(folder / "spike_templates.npy", [0, 1, 2])
    np.save(folder / "spike_clusters.npy", np.array([3, 7, 3], "int32"))
    (folder / "params.py").write_text(params)
    return folder


def test_phy_keeps_clusters_that_the_curator_did_not_label(tmp_path):
    (write_phy(tmp_path) / "cluster_group.tsv").write_text("cluster_id\tgroup\n7\tgood\nTotal\t\n")
    (tmp_path / "cluster_info.tsv").write_text("cluster_id\tgroup\n3\t\n7\t\n")
    sorting = sa.read_sorting(tmp_path)
    assert (trains(sorting), sorting.sampling_frequency) == (TRAINS, 30000)
    assert sorting.get_property("quality").tolist() == ["", "good"]


def test_clusters_that_phys_summary_lacks_keep_their_labels(tmp_path):
    (write_phy(tmp_path) / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tmua\n7\tnoise\n")
    (tmp_path / "cluster_info.tsv").write_text("cluster_id\tgroup\tn_spikes\n3\tgood\t2\n\tnoise\t1\n")
    assert sa.read_sorting(tmp_path).get_property("quality").tolist() == ["good", "noise"]


def test_kilosorts_folder_for_each_shank_gives_all_units(tmp_path):
    for shank in (10, 2):
        write_phy(tmp_path / "kilosort4" / f"shank_{shank}")
    (tmp_path / "kilosort4/shank_10/cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n3\tgood\n7\tmua\n")
    sorting = sa.read_sorting(tmp_path)
    assert trains(sorting) == {f"{shank}#{unit}": train for shank in (2, 10) for unit, train in TRAINS.items()}
    assert sorting.get_property("group").tolist() == [2, 2, 10, 10]
    assert sorting.get_property("KSLabel").tolist() == ["", "", "good", "mua"]


def test_the_sortings_in_other_subfolders_are_listed(tmp_path):
    for group in "01":
        write_phy(tmp_path / group / "sorter_output")
    with pytest.raises(ValueError, match=r"several sortings: 0.sorter_output, 1.sorter_output"):
        sa.read_sorting(tmp_path)


def test_params_py_is_never_run(tmp_path):
    write_phy(tmp_path, f"import os\nos.mkdir({str(tmp_path / 'sprung')!r})\nsample_rate = np.float64(25000.0)\n")
    assert sa.read_sorting(tmp_path).sampling_frequency == 25000
    assert not (tmp_path / "sprung").exists()


def test_without_params_py_the_rate_is_asked_for(tmp_path):
    (write_phy(tmp_path) / "params.py").unlink()
    with pytest.raises(ValueError, match="sampling_frequency="):
        sa.read_sorting(tmp_path)
    assert sa.read_sorting(tmp_path, sampling_frequency=20000).sampling_frequency == 20000


def test_a_sorter_that_found_nothing_gives_no_units(tmp_path):
    for name in ("spike_times.npy", "spike_clusters.npy"):
        np.save(write_phy(tmp_path) / name if name == "spike_times.npy" else tmp_path / name, np.zeros(0, "int64"))
    sorting = sa.read_sorting(tmp_path)
    assert (sorting.get_num_units(), sorting.get_num_segments()) == (0, 1)


def test_run_sorters_folder_is_opened_unless_the_run_failed(tmp_path):
    write_phy(tmp_path / "sorter_output")
    assert trains(sa.read_sorting(tmp_path)) == TRAINS
    (tmp_path / "spikeinterface_log.json").write_text('{"error": true}')
    with pytest.raises(ValueError, match="failed"):
        sa.read_sorting(tmp_path)


def test_what_spikeinterface_saves_is_opened(tmp_path):
    sorting = si.NumpySorting.from_unit_dict({unit: np.array(train) for unit, train in TRAINS.items()}, 30000.0)
    recording = si.generate_recording(num_channels=2, durations=[0.1], seed=0)
    sorting.set_property("group", [0, 1])
    sorting.save(folder=tmp_path / "folder")
    sorting.save(folder=tmp_path / "saved.zarr", format="zarr")
    si.NpzSortingExtractor.write_sorting(sorting, tmp_path / "sorting.npz")
    for name, format in (("analyzer", "binary_folder"), ("analyzer.zarr", "zarr")):
        si.create_sorting_analyzer(sorting, recording, format=format, folder=tmp_path / name, sparse=False)
    add_macos_files(tmp_path)
    for name in ("folder", "saved.zarr", "sorting.npz", "analyzer", "analyzer.zarr"):
        assert trains(sa.read_sorting(tmp_path / name)) == TRAINS, name

    np.save(tmp_path / "folder" / "properties" / "trap.npy", np.array([Trap(tmp_path / "sprung")] * 2))
    with pytest.warns(UserWarning, match="pickled"):
        assert trains(sa.read_sorting(tmp_path / "folder")) == TRAINS
    assert not (tmp_path / "sprung").exists()


def test_other_and_damaged_folders_are_refused(tmp_path):
    with pytest.raises(ValueError, match="not a Phy, Kilosort or SpikeInterface sorting"):
        sa.read_sorting(tmp_path)
    np.save(write_phy(tmp_path) / "spike_clusters.npy", [1])
    with pytest.raises(ValueError, match="3 spike times but 1 cluster labels"):
        sa.read_sorting(tmp_path)


def test_public_kilosort_output_equals_read_phy(public_data):
    assert trains(sa.read_sorting(public_data / "phy-kilosort25")) == trains(
        se.read_phy(public_data / "phy-kilosort25")
    )


@pytest.mark.parametrize("name", ["spike_times.npy", "spike_clusters.npy", "params.py"])
def test_one_file_of_a_phy_folder_opens_the_whole_sorting(tmp_path, name):
    path = write_phy(tmp_path) / name
    recording = si.NumpyRecording(np.zeros((500, 1)), 30000.0)
    assert kind_of_spikes(path) == "sorting"
    for sorting in (sa.read_sorting(path), sa.read_spike_times(path, 30000), read_spikes(path, recording)):
        assert trains(sorting) == TRAINS
    with pytest.raises(ValueError, match="part of a sorter's output"):
        sa.read_recording(path, sampling_frequency=30000)


def test_spike_times_of_a_phy_folder_can_still_be_read_as_one_unit(tmp_path):
    path = write_phy(tmp_path) / "spike_times.npy"
    assert trains(sa.read_spike_times(path, 30000, unit_column="none")) == {0: [100, 250, 400]}


def test_a_phy_table_is_read_in_any_letter_case(tmp_path):
    (write_phy(tmp_path) / "cluster_group.TSV").write_text("cluster_id\tgroup\n3\tmua\n7\tgood\n")
    assert sa.read_sorting(tmp_path).get_property("quality").tolist() == ["mua", "good"]


def test_the_length_of_the_recording_tells_whether_kilosorts_rate_is_true(tmp_path):
    def read(num_samples):
        return sa.read_sorting(write_phy(tmp_path), recording=si.NumpyRecording(np.zeros((num_samples, 1)), 15000.0))

    assert (trains(read(405)), read(405).sampling_frequency) == (TRAINS, 15000)
    assert trains(read(203)) == {3: [50, 200], 7: [125]}
    with pytest.raises(ValueError, match=r"30000 Hz, but the recording's rate is 15000 Hz"):
        read(9000)
