import pytest
import typer

from spikeinterface_adswtteo.cli.console import guarded


@pytest.mark.parametrize(
    ("message", "line"),
    [
        ("State num_channels=, dtype=.", "State --num-channels, --dtype."),
        (
            "num_channels is odd.\n  Use dtype='int16' or overwrite=True.",
            "--num-channels is odd. Use --dtype 'int16' or --overwrite.",
        ),
        (
            "The dtype of my  num_channels.dat is 'num_channels'.",
            "The dtype of my  num_channels.dat is 'num_channels'.",
        ),
        (
            "Set reader_kwargs={'a': 0}.",
            "Set reader_kwargs={'a': 0}. Give each entry of reader_kwargs as --reader-option KEY=VALUE.",
        ),
    ],
)
def test_an_error_names_the_commands_flags_and_leaves_other_words(capsys, message, line):
    def command(num_channels=None, dtype=None, overwrite=False, reader_option=None):
        raise ValueError(message)

    with pytest.raises(typer.Exit):
        guarded(command)()
    assert capsys.readouterr().err == f"Error: {line}\n"
