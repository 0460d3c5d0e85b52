import numpy as np
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa

from .helpers import modulated_sorting, recording_of, same_spikes, waves

ENCODERS = {
    "bsa": lambda source: sa.bsa_encode(source),
    "bsa at a higher rate": lambda source: sa.bsa_encode(source, sampling_frequency=2000),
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


def test_channels_are_matched_by_id():
    recording = stored_with(1.0)
    encoded, ids = sa.bsa_encode(recording), recording.channel_ids[[2, 0]]
    assert same_spikes(sa.encode_like(recording.select_channels(ids), encoded), encoded.select_units(ids))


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
        (stored_with(1.0, names=("C4", "Cz", "C3")), "is C4, C3 here, and was C3, C4"),
        (stored_with(-1.0), "another unit or sign"),
        (recording_of(waves()), "only one of the two has a gain"),
        (stored_with(1.0).rename_channels(["x", "y", "z"]), "no x, y, z"),
        (si.generate_sorting(seed=0), "made for a recording"),
    ],
)
def test_a_source_that_the_settings_do_not_fit_is_refused(source, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sa.encode_like(source, sa.bsa_encode(stored_with(1.0)))
