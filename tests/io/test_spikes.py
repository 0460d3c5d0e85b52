import numpy as np
import pandas as pd
import pytest
import spikeinterface as si

from spikeinterface_adswtteo.io.spikes import kind_of_spikes, read_spikes

NOISE = np.random.default_rng(0).normal(size=200)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("unit,time_s\n1,0.3\n2,0.1\n1,0.2\n", "times"),
        ("0.1\n0.25\n0.3\n0.7\n0.75\n", "times"),
        ("a,b\n0.1,0.15\n0.2,\n0.35,\n", "times"),
        (pd.DataFrame({"time_s": np.arange(200) / 1000, "voltage": NOISE}).to_csv(index=False), None),
        (pd.Series(NOISE + 10).to_csv(index=False, header=False), None),
        ("nothing here\n", None),
    ],
    ids=range(6),
)
def test_spike_times_are_told_from_traces(tmp_path, text, kind):
    (tmp_path / "table.csv").write_text(text)
    assert kind_of_spikes(tmp_path / "table.csv") == kind


def test_a_table_takes_its_rate_and_its_unit_of_time_from_the_recording(tmp_path):
    (tmp_path / "table.csv").write_text("12.5\n900.5\n")
    recording = si.NumpyRecording(np.zeros((20000, 1)), 20000.0)
    assert read_spikes(tmp_path / "table.csv", recording, layout=None).get_unit_spike_train(0).tolist() == [250, 18010]
    with pytest.raises(ValueError, match="sampling_frequency="):
        read_spikes(tmp_path / "table.csv")
