"""Reading the layout of a raw binary file from a sorter's parameter file, which is parsed and never run."""

import ast
import json
import re
import warnings
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any

from .text import read_text


def read_assignments(path: Path) -> dict[str, Any]:
    """Return the ``name = value`` lines of a Python or INI file. A value that is not a literal stays text."""
    values = {}
    for name, text in re.findall(r"^[ \t]*(\w+)[ \t]*=[ \t]*(.*)$", read_text(path), re.MULTILINE):
        text = re.sub(r"^(?:np\.\w+|float|int)\((.*)\)", r"\1", text.strip())
        try:
            with warnings.catch_warnings(action="ignore"):  # Python warns about the backslashes of Windows paths.
                values[name] = ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError):
            values[name] = text.partition("#")[0].strip(" \t'\"")
    return values


def layout_beside(path: Path) -> dict[str, Any]:
    """Return the layout that SpyKING CIRCUS's NAME.params, Phy's params.py or tridesclous's info.json gives."""
    circus, phy, tridesclous = path.with_suffix(".params"), path.with_name("params.py"), path.with_name("info.json")
    rate = num_channels = dtype = offset = is_filtered = None
    if circus.is_file():
        values = read_assignments(circus)
        rate, num_channels, dtype, offset = map(
            values.get, ("sampling_rate", "nb_channels", "data_dtype", "data_offset")
        )
        is_filtered = values.get("filter_done")
    elif phy.is_file() and path.name in _file_names((values := read_assignments(phy)).get("dat_path")):
        rate, num_channels, dtype, offset = map(values.get, ("sample_rate", "n_channels_dat", "dtype", "offset"))
        is_filtered = values.get("hp_filtered")
    elif tridesclous.is_file():
        with suppress(ValueError, LookupError, TypeError):  # The info.json may belong to another program.
            values = json.loads(read_text(tridesclous))
            rate, num_channels, dtype = values["sample_rate"], values["shape"][1], values["dtype"]

    layout = {
        "sampling_frequency": float(rate) if isinstance(rate, int | float) and rate > 0 else None,
        "num_channels": num_channels if isinstance(num_channels, int) and num_channels > 0 else None,
        "dtype": dtype or None,
        "file_offset": None if offset == "" else offset,
        "is_filtered": is_filtered is True,
    }
    return {name: value for name, value in layout.items() if value is not None}


def _file_names(dat_path: Any) -> list[str]:
    return [PureWindowsPath(str(entry)).name for entry in (dat_path if isinstance(dat_path, list) else [dat_path])]
