import numpy as np
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa

from .helpers import FIXED, modulated_sorting, recording_of, same_spikes, waves

ENCODERS = {
    "bsa": lambda source: sa.bsa_encode(source, **FIXED),
    "bsa at a higher rate": lambda source: sa.bsa_encode(source, num_taps=24, sampling_frequency=2000),
    "poisson": lambda source: sa.poisson_encode(source, max_rate_hz=300, refractory_ms=2, interval_ms=3, seed=5),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def stored_with(gain_uV, offset_uV=0.0, names=("C3", "Cz", "C4"), frequency=1000.0):
    """The same whole microvolts, which every scale here holds exactly."""
    recording = recording_of((np.round(100 * waves()) - offset_uV) / gain_uV, frequency=frequency)
    recording.set_channel_gains(gain_uV)
    recording.set_channel_offsets(offset_uV)
    recording.set_property("channel_name", np.array(names))
    return recording


@pytest.mark.parametrize("encoder", ENCODERS)
def test_the_same_voltages_get_the_same_spikes_in_a_file_of_another_gain(encoder, tmp_path):
    encoded = ENCODERS[encoder](stored_with(0.5)).save(folder=tmp_path / "code")
    assert same_spikes(sa.encode_like(stored_with(2.0, -64.0), encoded, seed=5), encoded)
    assert sa.decode(encoded).get_property("channel_name").tolist() == ["C3", "Cz", "C4"]


@pytest.mark.parametrize("encoder", ["bsa", "poisson"])
def test_each_input_is_the_same_electrode_whatever_the_order_in_the_file(encoder):
    named, unnamed = stored_with(1.0), recording_of(waves(), channel_ids=list("abc"))
    numbered_anew = named.select_channels([2, 0, 1]).rename_channels([0, 1, 2])
    for train, test in ((named, numbered_anew), (unnamed, unnamed.select_channels(list("cab")))):
        encoded = ENCODERS[encoder](train)
        again = sa.encode_like(test, encoded, seed=5)
        np.testing.assert_array_equal(again.unit_ids, encoded.unit_ids)
        assert same_spikes(again, encoded)


def test_fewer_channels_or_units_keep_the_earlier_order():
    recording, sorting = stored_with(1.0), modulated_sorting(duration_s=5)
    encoded = sa.bsa_encode(recording, **FIXED)
    assert same_spikes(sa.encode_like(recording.select_channels([2, 0]), encoded), encoded.select_units([0, 2]))
    encoded = sa.bsa_encode(sorting, num_taps=16, rate_kwargs={"duration_s": 5})
    again = sa.encode_like(sorting.select_units(["slow", "fast"]), encoded, duration_s=5)
    assert same_spikes(again, encoded.select_units(["fast", "slow"]))


@pytest.mark.parametrize("encoder", ["bsa", "poisson"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0), (1e-6, 0), (1e3, 0), (1, 32_768)])
def test_other_units_are_refused_with_both_ranges(encoder, scale, offset):
    encoded, test = ENCODERS[encoder](recording_of(waves(num_channels=1))), scale * waves(num_channels=1) + offset
    with pytest.raises(ValueError, match=r"spans \S+ to \S+, but the earlier encoding is for -1\.\d+ to 1\.\d+"):
        sa.encode_like(test[None], encoded)


def test_range_that_was_chosen_to_clip_most_samples_is_reused():
    encoded = sa.poisson_encode(recording_of(waves()), value_range=(1, 4), seed=0)
    assert same_spikes(sa.encode_like(recording_of(waves()), encoded, seed=0), encoded)


def test_quiet_test_set_is_not_mistaken_for_other_units():
    encoded, one_burst = sa.bsa_encode(recording_of(waves()), **FIXED), waves(200_000) / 1000
    one_burst[4500:4800] *= 900
    for test in (waves() / 50, one_burst, 0 * waves()):
        assert sa.encode_like(recording_of(test), encoded).get_num_units() == 3


@pytest.mark.parametrize("encoder", ["bsa", "poisson"])
def test_a_sorting_keeps_the_bins_and_the_smoothing(encoder):
    sorting, rates = modulated_sorting(duration_s=5), {"bin_ms": 10, "smoothing_ms": 80, "duration_s": 7}
    encoded = getattr(sa, f"{encoder}_encode")(sorting, rate_kwargs=rates)
    seed = encoded.get_annotation("adswtteo_encoding")["parameters"].get("seed")
    assert same_spikes(sa.encode_like(sorting, encoded, seed=seed, duration_s=7), encoded)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (stored_with(1.0, frequency=500.0), "Resample"),
        (stored_with(1.0, names=("C3", "Pz", "C4")), "has no Pz, only C3, Cz, C4"),
        (stored_with(-1.0), "another unit or sign"),
        (recording_of(waves()), "only one of the two has a gain"),
        (recording_of(waves(), channel_ids=["x", "y", "z"]), "no x, y, z"),
        (si.generate_sorting(seed=0), "made for a recording"),
    ],
)
def test_a_source_that_the_settings_do_not_fit_is_refused(source, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sa.encode_like(source, sa.bsa_encode(stored_with(1.0), **FIXED))
