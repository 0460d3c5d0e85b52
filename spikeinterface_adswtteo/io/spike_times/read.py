"""The public function that reads a table of spike times."""

import os
import re
import unicodedata
from collections import Counter

import numpy as np
from spikeinterface.core import BaseSorting

from ..._core.checks import check_choice, check_number
from ..._core.units import list_ids
from ..errors import ReadError, argument, existing_path, reading, warn_about_file
from ..sorter_folders import sorter_folder_of
from ..sortings.read import convert_to_rate, read_sorting
from ..spike_vectors import RATE_TOLERANCE, sorting_from_indices
from ..text import read_text
from .columns import time_unit_of
from .request import LAYOUTS, RawSpikes, Request
from .time_units import TIME_UNITS, infer_bin_unit, infer_time_unit, to_samples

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

    The encoding, separator, decimal mark, header and layout are recognised automatically. Every number in the file is
    either used or named in a warning. If the file is ambiguous, the error names the argument that resolves it.

    Parameters
    ----------
    path : str or Path
        The file. Its times must count from the start of the recording. One file of a sorter's folder, such as
        Kilosort's ``spike_times.npy``, opens the whole sorting, unless other arguments describe it as a table.
    sampling_frequency : float
        The sampling rate of the recording in Hz. Times are rounded to the nearest sample.
    time_unit : {"samples", "s", "ms", "us", "ns", "min", "h"} or None, default: None
        The unit of the times. By default it is taken from the column's name (such as ``time_ms``, ``Time (s)`` or
        ``sample_index``), or else it is the only unit that fits ``duration_s``. Without ``duration_s``, an array of
        integers is read as sample indices.
    duration_s : float or None, default: None
        The duration of the recording in seconds. It is used only to infer the unit of the times.
    time_column : str or int or None, default: None
        The column or variable of spike times, by name or by index from 0. By default it is inferred.
    unit_column : str or int or None, default: None
        The column or variable of unit ids, by name or by index from 0. By default it is inferred. ``"none"`` puts all
        spikes in one unit, and ``"channel,unit"`` makes a unit of each pair of values in these two columns.
    decimal : {".", ","} or None, default: None
        The decimal mark of a text file. By default it is inferred.
    layout : {"row_per_spike", "column_per_unit", "row_per_unit"} or None, default: None
        How the table is arranged. By default it is inferred from the names and the values.

    Returns
    -------
    Sorting
        Units without names are numbered. Repeated times, and times after the end of the recording, are kept.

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
    time_column, unit_column = (None if column is None else str(column) for column in (time_column, unit_column))

    request = Request(file, time_unit, time_column, unit_column, decimal, layout)
    if folder := sorter_folder_of(file):
        if time_unit in (None, "samples") and not (time_column or unit_column or layout):
            return convert_to_rate(read_sorting(folder, sampling_frequency=sampling_frequency), sampling_frequency)
        if unit_column is None:
            request.warnings.append(
                f"{file.name} is one part of a sorter's output, and was read without the units in the other files. To "
                f"keep the units, open the folder {folder}."
            )
    with reading(file, "spike times"):
        spikes, file_rate = find_spikes(request)
    if not spikes.times.size:
        raise ReadError(" ".join([f"{path} contains no spike times.", *request.warnings]))
    file_rate = file_rate or sampling_frequency
    time_unit = _time_unit(request, spikes, file_rate, duration_s)
    samples = to_samples(file, spikes.times, time_unit, sampling_frequency)
    if time_unit == "samples" and abs(file_rate / sampling_frequency - 1) > RATE_TOLERANCE:
        samples = to_samples(file, samples / file_rate, "s", sampling_frequency)
    _warn_of_similar_names(request, spikes.unit_ids)
    for message in request.warnings:
        warn_about_file(message)

    indices, ids = spikes.unit_indices, spikes.unit_ids
    if request.is_one_unit:
        indices, ids = np.zeros_like(indices), np.zeros(1, np.int64)
    return sorting_from_indices(samples, indices, spikes.segment_indices, sampling_frequency, ids)


def find_spikes(request: Request) -> tuple[RawSpikes, float | None]:
    """Return the spikes in the file's own unit of time, and the sampling rate if the file stores one."""
    from . import arrays, workbooks  # These modules import pandas, which is slow to load.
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
    if similar := [repr(name) for name, key in zip(names, plain, strict=True) if counts[key] > 1]:
        request.warnings.append(f"The units {list_ids(similar)} of {request.path.name} differ only in their spelling.")


def _time_unit(request: Request, spikes: RawSpikes, file_rate: float, duration_s: float | None) -> str:
    path, named = request.path, time_unit_of(spikes.name)
    if request.time_unit is not None:
        if named not in (None, request.time_unit):
            request.warnings.append(f"{spikes.name!r} of {path.name} is read in {request.time_unit}, as specified.")
        return request.time_unit
    if other := _OTHER_TIME_UNIT.search(spikes.name):
        raise ReadError(f"The times in {path} are in {other[0]!r}. Convert them to samples, s or ms.")
    if spikes.num_bins is None:
        return named or infer_time_unit(path, spikes.times, file_rate, duration_s)
    if duration_s is not None:
        return infer_bin_unit(path, spikes.num_bins, file_rate, duration_s)
    request.warnings.append(
        f"{path.name} is a 0/1 train, and each bin was read as one sample. If that is wrong, specify the width of a "
        f"bin with {argument('time_unit')}."
    )
    return "samples"
