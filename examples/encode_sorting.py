"""Encode a sorter's output: a Poisson surrogate with the same rates over time, and the rates themselves with BSA."""

import spikeinterface as si
import spikeinterface.sorters

import spikeinterface_adswtteo as sa

# Run a quick sorter on a simulated tetrode. For the folder of Kilosort or Phy, use sa.read_sorting(folder).
recording, _ = si.generate_ground_truth_recording(durations=[10.0], num_channels=4, num_units=4, seed=0)
sorting = spikeinterface.sorters.run_sorter(
    "simple",
    recording.save(folder="simulated_recording", overwrite=True),
    folder="sorter_output",
    remove_existing_folder=True,
    clusterer="kmeans",
    clusterer_kwargs={"n_clusters": 4, "random_state": 0},
    seed=0,
)

surrogate = sa.poisson_encode(sorting, refractory_ms=2, seed=0)
surrogate_counts = surrogate.count_num_spikes_per_unit()
for unit_id, count in sorting.count_num_spikes_per_unit().items():
    print(f"unit {unit_id}: {count} spikes, and {surrogate_counts[unit_id]} in the surrogate")
sa.plot_encoding(sorting, surrogate).savefig("encode_sorting_poisson.png")

encoded = sa.bsa_encode(sorting, rate_kwargs={"smoothing_ms": 100})
print("BSA decodes the rates at", encoded.get_property("reconstruction_snr_db").round(1), "dB")
sa.plot_encoding(sorting, encoded).savefig("encode_sorting_bsa.png")

trains = sa.to_neo_spike_trains(surrogate)
print(f"{len(trains)} neo.SpikeTrains, from {trains[0].t_start} to {trains[0].t_stop}")
