"""One function that reads spike times as people save them."""

import os
import re
import unicodedata
import warnings
from collections import Counter

import numpy as np
from spikeinterface.core import BaseSorting

from ..._core.checks import check_choice, check_number
from ..._core.units import list_ids
from ..errors import ReadError, existing_path, reading
from ..spike_vectors import SAME_RATE_WITHIN, sorting_from_indices
from ..text import read_text
from .columns import time_unit_of
from .request import LAYOUTS, Request, Spikes
from .time_units import TIME_UNITS, evident_bin_unit, evident_time_unit, to_samples

_OTHER_TIME_UNIT = re.compile(r"\b(days?|weeks?|ps|picoseconds?)\b|(?<=[(\[])[x\d./ ]*\d ?[mµun]?s\b", re.IGNORECASE)


def read_spike_times(
    path: str | os.PathLike[str],
    sampling_frequency: float,
    *,
    time_unit: str | None = None,
    duration_s: float | None = None,
    time_column: str | int | None = None,
    unit_column: str | int | None = None,
    decimal: str | None = None,
    layout: str | None = None,
) -> BaseSorting:
    """Read spike times from a text, CSV, ``.xlsx``, ``.npy``, ``.npz`` or ``.mat`` file.

    Encoding, separator, decimal mark, header and layout are recognised. Every number in the file is used, or named in
    a warning. Where the file leaves something in doubt, the error names the argument that settles it.

    Parameters
    ----------
    path : str or Path
        Times count from the start of the recording.
    sampling_frequency : float
        The recording's rate in Hz. Times are rounded to its samples.
    time_unit : {"samples", "s", "ms", "us", "ns", "min", "h"}, optional
        By default, what the column's name says (``time_ms``, ``Time (s)``, ``sample_index``), or else the only unit
        that fits ``duration_s``. Without that, an array of integers is taken for samples.
    duration_s : float, optional
        The length of the recording.
    time_column, unit_column : str or int, optional
        The name of a column or variable, or its number from 0. ``unit_column="none"`` makes one unit of all spikes,
        and ``unit_column="channel,unit"`` one of each pair.
    decimal : {".", ","}, optional
        The decimal mark of a text file.
    layout : {"row_per_spike", "column_per_unit", "row_per_unit"}, optional
        By default, what the names and the values show.

    Returns
    -------
    Sorting
        Where the file names no units, they are numbered. Repeated times and times past the end are kept.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import spikeinterface_adswtteo as sa
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "truth.csv"
    >>> _ = path.write_text("Unit;Time (ms)\\n7;12,5\\n3;20\\n7;41,25\\n")
    >>> sa.read_spike_times(path, 20000).get_unit_spike_train(7).tolist()
    [250, 825]
    """
    sampling_frequency = check_number("sampling_frequency", sampling_frequency, above=0)
    duration_s = None if duration_s is None else check_number("duration_s", duration_s, at_least=0)
    decimal = None if decimal is None else check_choice("decimal", decimal, (".", ","))
    layout = None if layout is None else check_choice("layout", re.sub("[ -]", "_", str(layout).lower()), LAYOUTS)
    if time_unit is not None:
        time_unit = check_choice("time_unit", time_unit_of(str(time_unit)) or time_unit, TIME_UNITS)
    file = existing_path(path)
    if file.is_dir():
        raise ReadError(f"{path} is a folder, not a file of spike times.")
    time_column, unit_column = (None if one is None else str(one) for one in (time_column, unit_column))

    request = Request(file, time_unit, time_column, unit_column, decimal, layout)
    with reading(file, "spike times"):
        spikes, file_rate = find_spikes(request)
    if not spikes.times.size:
        raise ReadError(" ".join([f"{path} holds no spike times.", *request.warnings]))
    file_rate = file_rate or sampling_frequency
    time_unit = _time_unit(request, spikes, file_rate, duration_s)
    samples = to_samples(file, spikes.times, time_unit, sampling_frequency)
    if time_unit == "samples" and abs(file_rate / sampling_frequency - 1) > SAME_RATE_WITHIN:
        samples = to_samples(file, samples / file_rate, "s", sampling_frequency)
    _warn_of_similar_names(request, spikes.unit_ids)
    for message in request.warnings:
        warnings.warn(message, stacklevel=2)

    indices, ids = spikes.unit_indices, spikes.unit_ids
    if request.is_one_unit:
        indices, ids = np.zeros_like(indices), np.zeros(1, np.int64)
    return sorting_from_indices(samples, indices, spikes.segment_indices, sampling_frequency, ids)


def find_spikes(request: Request) -> tuple[Spikes, float | None]:
    """Return the spikes as the file has them, and the sampling rate if it stores one."""
    from . import arrays, workbooks  # they import pandas
    from .layouts.choice import spikes_from_text

    suffix = request.path.suffix.lower()
    if suffix in arrays.ARRAY_SUFFIXES:
        variables = arrays.read_variables(request.path)
        return arrays.spikes_from_variables(request, variables), arrays.stored_rate(variables)
    if suffix in workbooks.WORKBOOK_SUFFIXES:
        return spikes_from_text(request, workbooks.read_workbook(request), "\t"), None
    return spikes_from_text(request, read_text(request.path)), None


def _warn_of_similar_names(request: Request, unit_ids: np.ndarray) -> None:
    names = unit_ids.tolist() if unit_ids.dtype.kind == "U" else []
    plain = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in names]
    counts = Counter(plain)
    if similar := [repr(name) for name, one in zip(names, plain, strict=True) if counts[one] > 1]:
        request.warnings.append(f"The units {list_ids(similar)} of {request.path.name} differ only in their spelling.")


def _time_unit(request: Request, spikes: Spikes, file_rate: float, duration_s: float | None) -> str:
    path, named = request.path, time_unit_of(spikes.name)
    if request.time_unit is not None:
        if named not in (None, request.time_unit):
            request.warnings.append(f"Reading {spikes.name!r} of {path.name} in {request.time_unit}, as stated.")
        return request.time_unit
    if other := _OTHER_TIME_UNIT.search(spikes.name):
        raise ReadError(f"The times in {path} are in {other[0]!r}. Convert them to samples, s or ms.")
    if spikes.num_bins is None:
        return named or evident_time_unit(path, spikes.times, file_rate, duration_s)
    if duration_s is not None:
        return evident_bin_unit(path, spikes.num_bins, file_rate, duration_s)
    request.warnings.append(
        f"{path.name} is a 0/1 train. Its bins were taken for samples, unless you state time_unit=."
    )
    return "samples"
