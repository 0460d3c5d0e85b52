"""The record of a run that each command leaves beside its results."""

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .. import __version__

_LIBRARIES = ("spikeinterface", "probeinterface", "neo", "numpy", "scipy", "numba", "pywavelets", "scikit-learn")


def write_parameters(folder: Path, command: str, parameters: Mapping[str, Any]) -> None:
    """Write ``parameters.json``: the command, its parameters and the versions of the libraries."""
    versions = {"spikeinterface-adswtteo": __version__, "python": platform.python_version()}
    versions |= {library: version(library) for library in _LIBRARIES}
    record = {"command": command, **parameters, "versions": versions}
    (folder / "parameters.json").write_text(json.dumps(record, indent=2, default=_as_json) + "\n", encoding="utf-8")


def _as_json(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value.resolve() if value.expanduser().exists() else value)  # --probe tetrodes names no file
    return value.tolist() if hasattr(value, "tolist") else str(value)
