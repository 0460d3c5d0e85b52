"""Each sorter's output, written here as the sorter writes it."""

import json
import pickle

import h5py
import numpy as np
import pytest
import spikeinterface as si
import spikeinterface.extractors as se
from scipy.io import savemat
from spikeinterface.extractors.mdaextractors import writemda32

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.io.spikes import kind_of_spikes

from ..writers import add_macos_files, save_matlab_73
from .traps import Trap

RATE = 20000.0
SAMPLES, LABELS = np.array([100, 250, 400, 9000, 12001]), np.array([1, 2, 1, 1, 2])
TRAINS = [[100, 400, 9000], [250, 12001]]


def trains(sorting, segment_index=0):
    return [sorting.get_unit_spike_train(unit, segment_index).tolist() for unit in sorting.unit_ids]


def write_hdf5(path, datasets):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def spykingcircus(folder):
    (folder / "rat.params").write_text("[data]\nsampling_rate = 20000 # Hz\n")
    write_hdf5(folder / "rat/rat.result.hdf5", {"spiketimes/temp_0": SAMPLES})
    write_hdf5(folder / "rat/rat.basis.hdf5", {"proj": [1]})
    merged = {f"spiketimes/temp_{index}": np.uint32(train) for index, train in zip((2, 10), TRAINS, strict=True)}
    return write_hdf5(folder / "rat/rat.result-merged.hdf5", merged)


def mountainsort(folder):
    (folder / "params.json").write_text('{"samplerate": 20000}')
    sorting = si.NumpySorting.from_samples_and_labels([SAMPLES], [LABELS], RATE)
    se.extractor_classes.MdaSortingExtractor.write_sorting(sorting, folder / "firings.mda")
    return folder / "firings.mda"


def herdingspikes(folder):
    return write_hdf5(folder / "HS2_sorted.hdf5", {"times": SAMPLES, "cluster_id": LABELS - 1, "Sampling": RATE})


def tridesclous(folder, segment="channel_group_0/segment_0"):
    (folder / segment).mkdir(parents=True)
    (folder / "info.json").write_text(json.dumps({"datasource_info": {"sample_rate": RATE}}))
    spikes = np.rec.fromarrays([[*SAMPLES, 13000], [*LABELS - 1, -10], np.zeros(6)], names="index,cluster_label,jitter")
    spikes.tofile(folder / segment / "spikes.raw")
    (folder / segment / "arrays.json").write_text(json.dumps({"spikes": {"dtype": spikes.dtype.descr, "shape": [6]}}))
    (folder / "channel_group_0/catalogues/initial").mkdir(parents=True, exist_ok=True)
    (folder / "channel_group_0/catalogues/initial/catalogue.pickle").write_bytes(pickle.dumps(Trap(folder / "sprung")))
    return folder


def wave_clus(folder, save=savemat):
    save(folder / "rat_spikes.mat", {"index": SAMPLES / 20})
    save(folder / "times_rat.mat", {"cluster_class": np.c_[[*LABELS, 0], [*SAMPLES / 20, 700]], "par": {"sr": RATE}})
    return folder / "times_rat.mat"


def wave_clus_73(folder):
    return wave_clus(folder, save_matlab_73)


def cellexplorer(folder):
    save_matlab_73(folder / "rat.session.mat", {"session": {"extracellular": {"sr": RATE}}})
    spikes = {"UID": np.array([1.0, 2.0]), "times": [np.array(train) / RATE for train in TRAINS]}
    save_matlab_73(folder / "rat.spikes.cellinfo.mat", {"spikes": spikes})
    return folder / "rat.spikes.cellinfo.mat"


def klusters(folder):
    rate = "<acquisitionSystem><samplingRate>20000</samplingRate></acquisitionSystem>"
    (folder / "rat.xml").write_text(f"<parameters>{rate}</parameters>")
    np.savetxt(folder / "rat.clu.1", [3, *LABELS + 1, 0], fmt="%d")
    np.savetxt(folder / "rat.res.1", [*SAMPLES, 13000], fmt="%d")
    return folder / "rat.res.1"


def klustakwik(folder):
    klusters(folder).unlink()
    np.savetxt(folder / "rat.fet.1", np.c_[np.ones(6), [*SAMPLES, 13000]], fmt="%d", header="2", comments="")
    return folder / "rat.clu.1"


def kwik(folder):
    (folder / "rat.prm").write_text(f"open({str(folder / 'sprung')!r}, 'w')\ntraces = dict(sample_rate=20000.)\n")
    spikes = {"channel_groups/0/spikes/time_samples": SAMPLES, "channel_groups/0/spikes/clusters/main": LABELS}
    return write_hdf5(folder / "rat.kwik", spikes)


def hdsort(folder):
    pairs = zip((1001, 1002, 1000), [*TRAINS, [5]], strict=True)
    units = np.array([(unit, np.add(train, 70)) for unit, train in pairs], [("ID", object), ("spikeTrain", object)])
    others = {"samplingRate": RATE, "MultiElectrode": {"name": "a"}, "sortingInfo": {"startTimes": 70}}
    savemat(folder / "hdsort_results.mat", {"Units": units, **others})
    return folder / "hdsort_results.mat"


def combinato(folder):
    write_hdf5(folder / "recording.h5", {"sr": [RATE]})
    write_hdf5(folder / "recording/data_recording.h5", {"neg/times": SAMPLES / 20})
    groups = {"classes": LABELS, "groups": [[1, 1], [2, 2]], "types": [[1, 2], [2, 2]], "index": range(5)}
    write_hdf5(folder / "recording/sort_neg_simple/sort_cat.h5", groups)
    return folder / "recording"


def yass(folder):
    pytest.importorskip("yaml")
    (folder / "tmp/output").mkdir(parents=True)
    (folder / "config.yaml").write_text("recordings:\n  sampling_rate: 20000\n")
    np.save(folder / "tmp/output/spike_train.npy", np.c_[SAMPLES, LABELS])
    return folder


def mearec(folder):
    times = {f"spiketrains/{index}/times": np.array(train) / RATE for index, train in enumerate(TRAINS)}
    return write_hdf5(folder / "simulated.h5", {**times, "info/recordings/fs": RATE})


SORTERS = [spykingcircus, mountainsort, herdingspikes, tridesclous, wave_clus, wave_clus_73, cellexplorer, klusters]
SORTERS += [klustakwik, kwik, hdsort, combinato, yass, mearec]


@pytest.mark.parametrize("write", SORTERS)
def test_an_output_opens_from_its_file_its_folder_and_run_sorters_folder_and_is_left_alone(tmp_path, write):
    (tmp_path / "sorter_output").mkdir()
    path = write(tmp_path / "sorter_output")
    add_macos_files(tmp_path)
    before = {one: one.stat().st_mtime_ns for one in tmp_path.rglob("*")}
    for one in (path, tmp_path / "sorter_output", tmp_path):
        sorting = sa.read_sorting(one)
        assert (trains(sorting), sorting.sampling_frequency) == (TRAINS, RATE), one
        assert kind_of_spikes(one) in ("sorting", "both")
    assert {one: one.stat().st_mtime_ns for one in tmp_path.rglob("*")} == before


def test_outputs_without_a_rate_ask_for_it(tmp_path):
    for name in ("mda", "alf", "mclust"):
        (tmp_path / name).mkdir()
    mountainsort(tmp_path / "mda").with_name("params.json").unlink()
    np.save(tmp_path / "alf/spikes.samples.npy", SAMPLES)
    np.save(tmp_path / "alf/spikes.clusters.npy", LABELS)
    for unit, train in enumerate(TRAINS):
        (tmp_path / f"mclust/TT1_{unit}.t").write_bytes(b"%%ENDHEADER\n" + np.array(train, ">u4").tobytes())
    add_macos_files(tmp_path)
    for name in ("mda", "alf", "mclust"):
        with pytest.raises(ValueError, match="sampling_frequency="):
            sa.read_sorting(tmp_path / name)
        assert trains(sa.read_sorting(tmp_path / name, sampling_frequency=10000)) == TRAINS


def test_an_mda_file_is_told_from_a_trace_by_its_header(tmp_path):
    assert trains(sa.read_sorting(mountainsort(tmp_path).rename(tmp_path / "curated.mda"))) == TRAINS
    writemda32(np.zeros((4, 50)), str(tmp_path / "filtered.mda"))
    assert kind_of_spikes(tmp_path / "filtered.mda") is None


def test_samples_are_converted_to_the_rate_of_the_recording(tmp_path):
    path = herdingspikes(tmp_path)
    faster, calibrated = (si.NumpyRecording(np.zeros((9, 1)), rate, t_starts=[5.0]) for rate in (2 * RATE, RATE + 2))
    assert trains(sa.read_sorting(path, recording=faster)) == [[200, 800, 18000], [500, 24002]]
    assert trains(sa.read_sorting(path, recording=calibrated)) == TRAINS


def test_the_output_for_joined_segments_is_cut_at_their_lengths(tmp_path):
    path = herdingspikes(tmp_path)
    sorting = sa.read_sorting(path, recording=si.NumpyRecording([np.zeros((size, 1)) for size in (9000, 5000)], RATE))
    assert (trains(sorting, 0), trains(sorting, 1)) == ([[100, 400], [250]], [[0], [3001]])
    # These spikes may as well be those of the second segment alone.
    recording = si.NumpyRecording([np.zeros((size, 1)) for size in (9000, 13000)], RATE)
    assert trains(sa.read_sorting(path, recording=recording)) == TRAINS


def test_the_units_of_different_groups_stay_apart(tmp_path):
    for segment in ("channel_group_0/segment_0", "channel_group_0/segment_1", "channel_group_3/segment_1"):
        tridesclous(tmp_path, segment)
    sorting = sa.read_sorting(tmp_path)
    assert sorting.unit_ids.tolist() == ["0#0", "0#1", "3#0", "3#1"]
    assert sorting.get_property("group").tolist() == [0, 0, 3, 3]
    assert (trains(sorting, 0), trains(sorting, 1)) == ([*TRAINS, [], []], TRAINS * 2)


def test_several_or_damaged_outputs_are_refused(tmp_path):
    firings = mountainsort(tmp_path)
    herdingspikes(tmp_path)
    with pytest.raises(ValueError, match=r"several sortings: HS2_sorted\.hdf5, firings\.mda"):
        sa.read_sorting(tmp_path)
    firings.write_bytes(firings.read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        sa.read_sorting(firings)


@pytest.mark.filterwarnings("ignore:Only spikes with both")
@pytest.mark.parametrize(
    ("name", "num_units", "num_spikes"),
    [
        ("spykingcircus", 9, 795),
        ("plexon-plx", 30, 8351),
        ("blackrock-nev", 4, 964),
        ("nwb-units", 10, 195),
        ("cellexplorer", 6, 569),
        ("neuroscope", 28, 76),
        ("neuroexplorer-nex", 6, 45437),
        ("neuralynx-5.5.1", 2, 2803),
        ("alphaomega", 4, 703),
    ],
)
def test_public_outputs_give_the_counts_of_their_own_readers(public_data, name, num_units, num_spikes):
    sorting = sa.read_sorting(public_data / name)
    assert (sorting.get_num_units(), sorting.count_total_num_spikes()) == (num_units, num_spikes)


def test_an_output_without_units_has_none(tmp_path):
    with h5py.File(tmp_path / "rat.result.hdf5", "w") as file:
        file.create_group("spiketimes")
    savemat(tmp_path / "times_rat.mat", {"cluster_class": [[0, 12.5], [0, 14]]})
    for name in ("rat.result.hdf5", "times_rat.mat"):
        sorting = sa.read_sorting(tmp_path / name, sampling_frequency=RATE)
        assert (sorting.get_num_units(), sorting.get_num_segments(), sorting.count_total_num_spikes()) == (0, 1, 0)
