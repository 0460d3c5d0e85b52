"""The ``adswtteo`` command.

Each command imports pandas, Matplotlib and scikit-learn only when it runs, so that --help is quick.
"""

import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from .. import __version__
from .runner import as_command

_COMMANDS = ("demo", "detect", "encode", "benchmark", "beer")  # Each is a function in the module of its name.
_ALLOCATIONS_PER_COLLECTION = 500_000


class _Commands(TyperGroup):
    """The subcommands, of which only the one that runs is imported."""

    def list_commands(self, ctx: Any) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _COMMANDS:
            return None
        single = typer.Typer(add_completion=False, rich_markup_mode=None)
        single.command()(as_command(getattr(import_module(f".{cmd_name}", __package__), cmd_name)))
        return typer.main.get_command(single)


app = typer.Typer(
    name="adswtteo",
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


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
    # The libraries create many objects that stay. Searching them for garbage, while they are imported and again at
    # the exit, would take a fifth of a short run.
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    try:
        app()
    finally:
        gc.freeze()
