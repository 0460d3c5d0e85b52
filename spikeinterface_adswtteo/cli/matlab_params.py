"""Reading the parameters of Adaptive-SWTTEO from a struct in a MATLAB file."""

from pathlib import Path
from typing import Any

import numpy as np

from ..detection.swtteo.matlab import MATLAB_NAMES, params_from_matlab
from ..io.errors import ReadError, existing_path, reading
from ..io.matlab import read_matlab


def read_matlab_params(file: Path) -> dict[str, Any]:
    """Return the ``method_kwargs`` from the one struct in the file whose fields the MATLAB code uses."""
    with reading(path := existing_path(file), "matlab"):
        variables = read_matlab(path)
    structs = {name: one for name, one in variables.items() if isinstance(one, dict) and set(one) & set(MATLAB_NAMES)}
    if len(structs) != 1:
        raise ReadError(
            f"{path} must contain one struct with fields such as MultCoeff, but has {', '.join(structs) or 'none'}. "
            "Save your struct on its own, with save('pars.mat', 'pars')."
        )
    (fields,) = structs.values()
    # Files of version 7.3 store even a single number as a matrix.
    plain = {name: np.ravel(value).item() if np.size(value) == 1 else value for name, value in fields.items()}
    return params_from_matlab(**plain)
