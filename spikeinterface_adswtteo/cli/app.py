"""The ``adswtteo`` command.

Each command imports pandas, Matplotlib and scikit-learn only when it runs, so that --help is quick.
"""

import io
import os
import sys
from typing import Annotated

import typer

from .. import __version__
from .beer import beer
from .benchmark import benchmark
from .demo import demo
from .detect import detect
from .encode import encode
from .runner import as_command

app = typer.Typer(
    name="adswtteo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command in (demo, detect, encode, benchmark, beer):
    app.command()(as_command(_command))


def _show_version(is_asked: bool) -> None:
    if is_asked:
        typer.echo(f"adswtteo {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Detect spikes, encode signals as spikes, and measure how well spikes can be sorted.

    \b
    Examples:
      adswtteo demo
      adswtteo detect my_open_ephys_folder
      adswtteo encode lfp.npy --sampling-frequency 1000 --method bsa
      adswtteo benchmark my_open_ephys_folder --end-s 300
      adswtteo beer recording.nwb --truth spikes.csv --sorting kilosort_output
    """


def main() -> None:
    """Run the command line."""
    # Figures are only saved to files, so no display is needed.
    os.environ["MPLBACKEND"] = "Agg"
    # On Windows, redirected output uses the system's code page, which cannot encode every character of a path.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app()
