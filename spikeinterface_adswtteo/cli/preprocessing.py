"""The flags of the band-pass filter and the common reference."""

from dataclasses import dataclass
from typing import Annotated

import typer

from ..preprocessing.chain import Preprocessing
from .options import flag


@dataclass(frozen=True)
class PreprocessingOptions(Preprocessing):
    filtered: Annotated[
        bool | None,
        typer.Option(
            "--filtered/--unfiltered",
            help="Whether the recording is band-pass filtered already. [default: judged from the file]",
            show_default=False,
        ),
    ] = None
    freq_min: Annotated[float | None, flag("--freq-min", "HZ", "The lower edge of the band. [default: 300]")] = None
    freq_max: Annotated[
        float | None, flag("--freq-max", "HZ", "The upper edge of the band. [default: 6000, or below Nyquist]")
    ] = None
    reference: Annotated[
        str | None, flag("--reference", "NAME", "Subtract the median or average of the channels. [default: none]")
    ] = None
