import csv
import json

import numpy as np
import pytest
import spikeinterface as si
from typer.testing import CliRunner

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.cli.app import app

from .helpers import modulated_sorting, recording_of, same_spikes, snr_db, waves


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_signal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("lfp.npy", waves(1500, 2))


def run(command_line):
    return CliRunner().invoke(app, ["encode", *command_line.split()])


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_recording_is_encoded_and_its_output_replaced_only_on_request(tmp_path):
    result = run("lfp.npy --sampling-frequency 1000 --method bsa --num-taps 24")
    assert result.exit_code == 0, result.output
    assert "difference rule, 24 taps" in result.stdout
    folder = tmp_path / "lfp_encode"
    measured = snr_db(waves(1500, 2), sa.decode(si.load(folder / "sorting")).get_traces())
    assert measured.min() > 25
    listed = [float(row["reconstruction_snr_db"]) for row in read_rows(folder / "units.csv")]
    np.testing.assert_allclose(listed, measured, atol=0.01)
    assert (folder / "encoding.png").read_bytes().startswith(b"\x89PNG")

    again = "lfp.npy --sampling-frequency 1000 --method poisson"
    assert "--overwrite" in run(again).stderr
    assert run(f"{again} --overwrite --max-spikes 5").exit_code == 1
    assert json.loads((folder / "parameters.json").read_text())["method"] == "bsa"
    assert run(f"{again} --overwrite --value-range -3 3 --max-rate-hz 1000").exit_code == 0
    seed = json.loads((folder / "parameters.json").read_text())["encoding"]["parameters"]["seed"]
    expected = sa.poisson_encode(recording_of(waves(1500, 2)), value_range=(-3, 3), max_rate_hz=1000, seed=seed)
    assert same_spikes(si.load(folder / "sorting"), expected)


def test_sorting_gives_the_librarys_surrogate_and_its_ids_stay_text(tmp_path):
    sorting = modulated_sorting().rename_units(["=1+1", "$x_$", "<b>"]).save(folder="sorted")
    result = run(
        "sorted --method poisson --seed 3 --refractory-ms 2 --smoothing-ms 80 --output-frequency 1000 "
        "--spikes-csv -o out"
    )
    assert result.exit_code == 0, result.output
    expected = sa.poisson_encode(
        sorting, seed=3, refractory_ms=2, rate_kwargs={"smoothing_ms": 80}, sampling_frequency=1000
    )
    assert same_spikes(sa.read_sorting("out"), expected)
    assert [row["unit_id"] for row in read_rows(tmp_path / "out" / "units.csv")] == ["'=1+1", "$x_$", "<b>"]
    listed = [int(row["sample_index"]) for row in read_rows(tmp_path / "out" / "spikes.csv")]
    assert listed == expected.to_spike_vector()["sample_index"].tolist()


@pytest.mark.usefixtures("without_pictures")
def test_target_is_met_at_a_sampling_rate_that_the_summary_names():
    result = run("lfp.npy --sampling-frequency 1000 --target-snr-db 45 --output-frequency 2000")
    assert result.exit_code == 0, result.output
    assert "2000 Hz" in result.stdout
    decoded = sa.decode(sa.read_sorting("lfp_encode"))
    assert 45 <= np.median(snr_db(waves(1500, 2), decoded.get_traces())) < 46


@pytest.mark.usefixtures("without_pictures")
def test_file_of_spike_times_is_encoded(tmp_path):
    (tmp_path / "units.csv").write_text("unit,time\n" + "".join(f"{'ab'[n % 2]},{10 * n}\n" for n in range(1, 400)))
    result = run("units.csv --time-unit ms --sampling-frequency 2000 --method poisson --seed 1")
    assert result.exit_code == 0, result.output
    times = si.NumpySorting.from_unit_dict({"a": np.arange(40, 8000, 40), "b": np.arange(20, 8000, 40)}, 2000.0)
    encoded = si.load("units_encode/sorting")
    assert same_spikes(encoded, sa.poisson_encode(times.select_units(encoded.unit_ids), seed=1))


@pytest.mark.usefixtures("without_pictures")
def test_wide_band_counts_are_resampled_first():
    slow = 32_768 + 1000 * waves(1500, 1)
    noise = np.random.default_rng(0).normal(scale=100, size=(15_000, 1))
    np.save("wide.npy", (slow.repeat(10, axis=0) + noise).astype("uint16"))
    result = run("wide.npy --sampling-frequency 10000 --resample-rate 1000 --num-taps 24 -q")
    assert (result.exit_code, result.stderr) == (0, "")
    assert snr_db(slow, sa.decode(si.load("wide_encode/sorting")).get_traces()) > 20


@pytest.mark.parametrize(
    ("command_line", "message"),
    [
        ("missing.npy", "missing.npy"),
        ("lfp.npy --sampling-frequency 1000 --method delta", "--method must be one of 'bsa', 'poisson'"),
        ("lfp.npy --sampling-frequency 1000 --seed 1", "--seed is for --method poisson"),
        ("lfp.npy --sampling-frequency 1000 --bin-ms 5", "--bin-ms is for a sorting"),
        ("lfp.npy --sampling-frequency 1000 --method poisson --target-snr-db 9", "--target-snr-db is for --method bsa"),
        ("lfp.npy --sampling-frequency 1000 --output-frequency 1", "is too far from the signal's 1000 Hz"),
        (
            "lfp.npy --sampling-frequency 1000 --output-frequency 50 --target-snr-db 60 -q",
            "--target-snr-db of 60 is out of",
        ),
        ("lfp.npy --spikes --resample-rate 100", "--resample-rate is for a recording"),
        ("lfp.npy", "add --spikes"),
        ("lfp.npy --sampling-frequency 1000 --counts-bin-ms 4", "Add --counts-npy"),
        ("lfp.npy --sampling-frequency 1000 --num-taps 10000", "past the limit of 1,024"),
        ("lfp.npy --sampling-frequency 30000 --resample-rate 1", "It is in Hz, and must lie between 3 and"),
        ("lfp.npy --sampling-frequency 1000 --resample-rate 1e9", "must lie between 0.1 and 256000"),
        ("lfp.npy --sampling-frequency 1000 --method poisson --max-rate-hz -5", "--max-rate-hz must be above 0"),
        ("lfp.npy --sampling-frequency 1000 --method poisson --max-rate-hz 1e12", "raise --max-spikes"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, command_line, message):
    result = run(command_line)
    assert result.exit_code == 1
    assert len(result.stderr.splitlines()) == 1
    assert message in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["lfp.npy"]


@pytest.mark.usefixtures("without_pictures")
def test_a_test_set_is_band_passed_and_gets_the_training_sets_code(tmp_path):
    np.save("test.npy", 0.5 * waves(1500, 2) + 1000)
    band = "--sampling-frequency 1000 --freq-min 1 --freq-max 40"
    assert run(f"lfp.npy {band} --output-frequency 2000 --num-taps 24").exit_code == 0
    result = run("test.npy --sampling-frequency 1000 --like lfp_encode")
    assert result.exit_code == 0, result.output
    filtered = sa.fast_bandpass(sa.read_recording("test.npy", sampling_frequency=1000), 1, 40)
    expected = sa.encode_like(filtered, si.load(tmp_path / "lfp_encode" / "sorting"))
    assert same_spikes(si.load(tmp_path / "test_encode" / "sorting"), expected)
    assert "--rule cannot be combined with --like" in run(f"test.npy {band} --like lfp_encode --rule ratio").output


def test_trials_are_written_as_the_batch_that_the_library_gives(tmp_path):
    train, test = waves(2000, 2).reshape(8, 250, 2), 0.5 * waves(250, 2)[None]
    np.save("train.npy", train)
    np.save("test.npy", test.transpose(0, 2, 1))
    assert "Give it with --sampling-frequency" in run("train.npy").stderr
    result = run("train.npy --sampling-frequency 250 --num-taps 24 --counts-npy -q")
    assert (result.exit_code, result.stderr) == (0, "")
    encoded = sa.bsa_encode(train, source_frequency=250, num_taps=24)
    np.testing.assert_array_equal(np.load("train_encode/counts.npy"), sa.to_spike_counts(encoded), strict=True)

    like = "test.npy --sampling-frequency 250 --like train_encode --counts-npy --counts-bin-ms 20 --causal"
    assert "--time-axis 2" in run(like).stderr
    result = run(f"{like} --time-axis 2")
    assert result.exit_code == 0, result.output
    expected = sa.to_spike_counts(sa.encode_like(test, encoded), bin_ms=20, causal=True)
    assert expected.shape == (50, 1, 2)
    np.testing.assert_array_equal(np.load("test_encode/counts.npy"), expected, strict=True)


@pytest.mark.filterwarnings("default:Drift takes up")
@pytest.mark.usefixtures("without_pictures")
def test_the_warning_on_drift_names_a_flag_that_removes_it():
    np.save("drift.npy", waves(20_000, 1) + np.linspace(0, 100, 20_000)[:, None] * waves(20_000, 1).std())
    assert "with --freq-min 0.5" in run("drift.npy --sampling-frequency 1000 --num-taps 24").output
    filtered = run("drift.npy --sampling-frequency 1000 --num-taps 24 --freq-min 0.5 --overwrite")
    assert filtered.exit_code == 0, filtered.output
    assert "Drift" not in filtered.output
