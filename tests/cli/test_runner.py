import signal
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from spikeinterface_adswtteo._core.wording import option
from spikeinterface_adswtteo.cli.app import app
from spikeinterface_adswtteo.cli.runner import as_command

from ..detection.signals import PLANTED, noise, plant

COMMANDS = {
    "detect": ("--filtered", ["spikes.csv", "channels.csv", "sorting"]),
    "encode": ("--method poisson", ["units.csv", "sorting"]),
    "beer": ("--filtered --truth truth.npy --max-pictures 1", ["beer.csv", "beer.npz", "errors.csv"]),
}


@dataclass(frozen=True)
class Group:
    num_channels: int = 1
    reader_option: str = ""


def invoke(function, *arguments):
    one_command = typer.Typer()
    one_command.command()(as_command(function))
    return CliRunner().invoke(one_command, arguments)


def run(command):
    arguments = f"{command} traces.npy --sampling-frequency 30000 -o out --overwrite -q {COMMANDS[command][0]}"
    return CliRunner().invoke(app, arguments.split())


@pytest.fixture
def _traces_here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("traces.npy", plant(noise(), PLANTED, [200]))
    np.save("truth.npy", PLANTED)


def test_the_fields_of_a_group_become_flags():
    received = []

    def command(group: Group, seed: int = 0):
        received.append((group, seed))

    assert invoke(command, "--num-channels", "4", "--seed", "2").exit_code == 0
    assert received == [(Group(num_channels=4), 2)]


def test_messages_name_flags_where_the_library_asks_and_are_otherwise_untouched():
    def command(group: Group):
        for _ in range(2):
            warnings.warn(f"Check\n  {option('reader_kwargs')} and {option('seed', 1)}.", stacklevel=1)
        raise ValueError(f"The file num_channels is odd. State {option('num_channels', 4)}.")

    result = invoke(command)
    assert result.exit_code == 1
    assert result.stderr.splitlines() == [
        "Warning: Check --reader-option and seed=1.",
        "Error: The file num_channels is odd. State --num-channels 4.",
    ]
    assert option("num_channels", 4) == "num_channels=4"


@pytest.mark.usefixtures("_traces_here")
@pytest.mark.parametrize("command", COMMANDS)
def test_a_picture_that_fails_loses_no_data(command, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: 1 / 0)
    result = run(command)
    assert result.exit_code == 0, result.output
    assert "could not be made. ZeroDivisionError" in result.stderr
    assert {path.name for path in Path("out").iterdir()} >= {"parameters.json", *COMMANDS[command][1]}
    assert sorted(path.name for path in Path().iterdir()) == ["out", "traces.npy", "truth.npy"]


@pytest.mark.usefixtures("_traces_here")
def test_an_interruption_while_drawing_keeps_the_data(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    result = run("detect")
    assert result.exit_code == 130
    assert "out, without report.html" in result.stderr
    assert Path("out/spikes.csv").read_text().count("\n") > len(PLANTED)
