"""Reading a table of spike times: which columns are units and times, and in which unit of time."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseSorting

from .._core.checks import check_choice, check_number
from .._core.wording import list_ids, option
from .._sortings import make_sorting
from .errors import ReadError, argument, existing_path, pickle_error, reading, warn_about_file
from .matlab import flatten, read_matlab, wave_clus_spikes
from .recordings.rates import RATE_TOLERANCE
from .saved import is_pickled_npy
from .sortings.read import align_sorting, read_sorting
from .sortings.sorters import sorter_folder_of
from .text import (
    PER_SECOND,
    SUMMARY_WORDS,
    TIME_WORDS,
    TRIAL_WORDS,
    Column,
    TextTable,
    has_word,
    time_unit_of,
    words_of,
)

LAYOUTS = ("row_per_spike", "column_per_unit", "row_per_unit")
# The earlier a word is in this list, the more certainly it names a column of unit ids.
_UNIT_WORDS = ("unit", "cluster", "neuron", "cell", "class", "label", "template", "id", "channel", "electrode")
_GROUP_WORDS = "tetrode|tt|trode|shank|probe|group|well"
_MEASURE_WORDS = "amplitudes?|amp|height|[uμm]v|width|duration|isi|interval|rate|frequency|depth|quality|snr"
_CHANNEL_WORDS = "(channel|chan|ch|electrode|elec)(s|id)?"
_OTHER_WORDS = f"{_MEASURE_WORDS}|{TRIAL_WORDS}|segment|notes?|comments?|remarks"
_BLOCK_TITLE = re.compile(rf"\W*(unit|neuron|cell|cluster|{TRIAL_WORDS})\W*\w+\W*", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(r"times?(?:\b\D*(?:[(\[]|\bin )|_)(\w+)\W*$", re.IGNORECASE)
_NOT_A_UNIT = re.compile(rf"^({SUMMARY_WORDS})$|#[A-Z/0]+[!?]|\binf\b", re.IGNORECASE)
_TRIALS_ADVICE = "Count the times from the start of the recording, or give each spike a segment_index from 0."
_TRACE_ADVICE = "To read traces, open the file as a recording."
_MIN_INTERVAL_S = 5e-4  # This is shorter than any neuron's refractory period.
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_MAX_COUNT = 50  # No bin has more spikes than this.
_RATE_NAME = re.compile(r"(.*\.)?(fs|sr|sampl(e|ing)_?(rate|frequency))", re.IGNORECASE)
_MIN_FRACTION_INSIDE = 0.9  # A few true spikes may lie past the end of a recording that was cut.
_MAX_LIKELY_ID = 2000  # Few unit ids are this large, and few spike times in samples are this small.
_MAX_SEGMENTS = 100_000


class Request(NamedTuple):
    """The arguments of `read_spike_times` that describe the file."""

    path: Path
    time_unit: str | None = None
    time_column: str | None = None
    unit_column: str | None = None
    decimal: str | None = None
    layout: str | None = None


class Spikes(NamedTuple):
    """Spike times in the file's own unit of time, which ``name`` may state. Only a 0/1 train has ``num_bins``."""

    name: str
    times: np.ndarray
    unit_indices: np.ndarray
    unit_ids: np.ndarray
    segment_indices: np.ndarray | None = None
    num_bins: int | None = None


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

    The encoding, separator, decimal mark and header are recognised. The names in the header tell which columns are
    times and units. If the file allows two readings, the error names the argument that decides.

    Parameters
    ----------
    path : str or Path
        The file. Its times must count from the start of the recording. One file of a sorter's folder, such as
        Kilosort's ``spike_times.npy``, opens the whole sorting, unless ``unit_column`` is given.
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
        spikes in one unit, and ``"channel,unit"`` makes a unit of each pair of values in these two columns. If a table
        has a row or a column for each unit, ``unit_column=0`` says that each starts with its id, and ``time_column=0``
        that it starts with a time.
    decimal : {".", ","} or None, default: None
        The decimal mark of a text file. By default it is inferred.
    layout : {"row_per_spike", "column_per_unit", "row_per_unit"} or None, default: None
        How the table is arranged. By default its names or its empty cells must show that.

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
        time_unit = check_choice("time_unit", time_unit_of(str(time_unit)) or time_unit, ("samples", *PER_SECOND))
    time_column, unit_column = (None if column is None else str(column) for column in (time_column, unit_column))
    file = existing_path(path)
    if file.is_dir():
        raise ReadError(f"{path} is a folder, not a file of spike times.")
    if unit_column is None and (folder := sorter_folder_of(file)):
        sorting = read_sorting(folder, sampling_frequency=sampling_frequency)
        return align_sorting(sorting, sampling_frequency, [duration_s * sampling_frequency] if duration_s else [])

    with reading(file, "spike times"):
        spikes, file_rate = find_spikes(Request(file, time_unit, time_column, unit_column, decimal, layout))
    if not spikes.times.size:
        raise ReadError(f"{path} contains no spike times.")
    if file_rate is None or abs(file_rate / sampling_frequency - 1) < RATE_TOLERANCE:
        file_rate = sampling_frequency
    time_unit = time_unit or _infer_time_unit(file, spikes, file_rate, duration_s)
    if time_unit == "samples" and not _are_whole(spikes.times):
        raise ReadError(
            f"{path} contains a fraction, which is not a sample index. Specify {argument('time_unit')} as s or ms. If "
            f"the points separate thousands, pass {option('decimal', ',')} instead."
        )
    samples = np.asarray(spikes.times, np.float64) * (sampling_frequency / PER_SECOND.get(time_unit, file_rate))
    if max(-samples.min(), samples.max()) >= 2**53:
        raise ReadError(f"{path} has a time of {np.abs(spikes.times).max():g}, which is too large for any recording.")
    samples = np.rint(samples, out=samples).astype(np.int64)

    indices, ids = spikes.unit_indices, spikes.unit_ids
    if _are_samples_of_a_trace(samples[indices == indices[0]] / sampling_frequency):
        raise ReadError(f"The numbers in {path} rise and fall like a trace, and are not spike times. {_TRACE_ADVICE}")
    if (unit_column or "").lower() == "none":
        indices, ids = np.zeros_like(indices), np.zeros(1, np.int64)
    if totals := [unit for unit in ids if _NOT_A_UNIT.search(str(unit))]:
        raise ReadError(f"{str(totals[0])!r} in {path} is a summary or an error, and not a unit. Remove or rename it.")
    plain = [str(unit).casefold().strip(".#") for unit in ids]
    if repeated := [name for name, count in Counter(plain).items() if count > 1]:
        warn_about_file(f"{file.name} spells the units {list_ids(repeated)} in several ways, which are kept apart.")
    segments = np.zeros(len(samples), np.int64) if spikes.segment_indices is None else spikes.segment_indices
    num_segments = int(segments.max(initial=0)) + 1
    return make_sorting(
        samples, indices, segments, sampling_frequency=sampling_frequency, unit_ids=ids, num_segments=num_segments
    )


def find_spikes(request: Request) -> tuple[Spikes, float | None]:
    """Return the spikes in the file's own unit of time, and the sampling rate if the file stores one."""
    path, suffix = request.path, request.path.suffix.lower()
    if suffix == ".npy" and is_pickled_npy(path):
        raise pickle_error(path)
    if suffix not in _ARRAY_SUFFIXES:
        return _from_text(request), None
    content = read_matlab(path) if suffix == ".mat" else np.load(path, allow_pickle=False)
    variables = dict(flatten(dict(content) if suffix == ".npz" else content, grid_mark="{:}"))
    numbers = {
        name: one.item() for name, one in variables.items() if one.dtype.kind in "iuf" and np.prod(one.shape) == 1
    }
    rates = (float(value) for name, value in numbers.items() if _RATE_NAME.fullmatch(name) and value > 0)
    return _from_variables(request, variables), next(rates, None)


def _are_samples_of_a_trace(times_s: np.ndarray) -> bool:
    """Return whether one unit's times are in no order, and also negative or closer together than spikes can be."""
    if len(times_s) < 20 or np.mean(np.diff(times_s) < 0) < 0.2:
        return False
    return bool(np.mean(times_s < 0) > 0.1 or np.median(np.diff(np.sort(times_s))) < _MIN_INTERVAL_S)


def is_time_name(name: str) -> bool:
    """Return True for "Time (ms)" and "sample_index", and False for the name of a unit, such as "times_3"."""
    has_unit = time_unit_of(name) is not None and not has_word(name, "min|h|ns")  # These words have other meanings.
    is_numbered = re.search(r"\d", re.sub(r"[(\[].*", "", name.rpartition(".")[2])) is not None
    return (has_unit or has_word(name, f"{TIME_WORDS}|spks?")) and not (is_numbered or has_word(name, _MEASURE_WORDS))


def _unit_rank(name: str) -> int | None:
    """Rank how certainly a name such as "Unit ID" heads unit ids, from 0. One unit's name, like "cell b", has None."""
    words = {word.removesuffix("id") or word for word in words_of(name.rpartition(".")[2])}
    if is_time_name(name) or has_word(name, _OTHER_WORDS) or words == {"spike", "id"} or _stem(name) != name.lower():
        return None
    return next((rank for rank, word in enumerate(_UNIT_WORDS) if words & {word, f"{word}s", f"{word}es"}), None)


def _stem(name: str) -> str:
    """Remove the numbering from a name, so that "sig001a" and "sig002b", or "cell_a" and "cell_b", become equal."""
    return re.sub(r"\d+[a-z]?|[ _-][a-z]\b", "", name.lower())


def _from_text(request: Request) -> Spikes:
    table = TextTable(request.path, request.decimal, time_unit=request.time_unit, has_labels=True)
    if blocks := list(filter(_BLOCK_TITLE.fullmatch, table.comments)):
        raise ReadError(f"{request.path} has blocks of times: {list_ids(blocks)}. Give each unit a row or a column.")
    names = table.names
    has_heading = bool(names) and _unit_rank(names[0]) is not None
    is_numbered = all(name.isdecimal() for name in names if name)
    are_named = _rows_have_names(table, has_heading, is_numbered)
    is_wide = is_numbered and table.is_wide and not _are_ids_before_fractions(*table.first_rows[:2])
    if request.layout == "row_per_unit" or (not request.layout and (are_named or is_wide)):
        columns = _without_titles(request.path, table.rows(has_names=has_heading))
        if are_named and not any(_repeats(_train(row)) for row in columns):
            request = request._replace(layout="row_per_unit")
    else:
        stated = (request.unit_column or "").split(",")
        labels = [index for index, name in enumerate(names) if _unit_rank(name) is not None or name in stated]
        columns = table.columns(labels, allow_short_rows=True)
    titles = [match[1] for match in map(_UNIT_IN_TITLE.search, [*table.titles, *names[1:2] * are_named]) if match]
    is_like_header = not names and table.first_rows[0] in (["0"], ["0", "1"])  # pandas writes these headers.
    del table  # This frees the text.
    spikes = _from_columns(request, columns)
    if spikes.name and any(map(str.isdecimal, names)) and not is_numbered and not is_time_name(spikes.name):
        raise ReadError(f"The row {list_ids(names)} of {request.path} is neither names nor a spike. Correct it.")
    if is_like_header and spikes.num_bins is None:
        warn_about_file(f"The first row of {request.path.name} is read as a spike. If it is a header, remove it.")
    return spikes._replace(name=next(filter(time_unit_of, [spikes.name, *titles]), spikes.name))


def _rows_have_names(table: TextTable, has_heading: bool, is_numbered: bool) -> bool:
    """Return whether each row starts with the name of its own unit."""
    rows = table.first_rows
    firsts = [row[0] for row in rows]
    if len(set(firsts)) < len(firsts) or max(map(len, rows)) <= 2:
        return False
    # A header above rows of units can only number their spikes, as "0,1,2", "unit,t1,t2" and "unit,times" do.
    if has_heading:
        return len(set(map(_stem, table.names[1:]))) == 1
    if not is_numbered or 0 in table.text_columns:
        return is_numbered
    # Whole numbers may also count the rows of spikes, but those rows would all be equally long.
    is_ragged = len({len(list(filter(None, row))) for row in rows}) > 1
    return is_ragged and not table.names and _are_ids_before_fractions(firsts, [row[1] for row in rows if row[1:]])


def _are_ids_before_fractions(first: list[str], second: Sequence[str] = ()) -> bool:
    """Return whether the first row or column of a table is written as integers, and most of the second is not."""
    return all(map(str.isdecimal, first)) and 2 * sum(map(str.isdecimal, second)) < len(list(filter(None, second)))


def _without_titles(path: Path, rows: list[Column]) -> list[Column]:
    """Leave out the rows that have only a name, unless it is like the names of the units that have spikes."""
    stems = {_stem(row.name) for row in rows if row.values.size}
    titles = [row.name for row in rows if not row.values.size and len(row.name) > 2 and _stem(row.name) not in stems]
    if titles:
        warn_about_file(f"These rows of {path.name} have no times, and were left out as titles: {list_ids(titles)}.")
    return [row for row in rows if row.values.size or row.name not in titles]


def _from_variables(request: Request, variables: dict[str, Any]) -> Spikes:
    """Read one variable that has all units, or else treat the vectors as the columns of a table."""
    if "cluster_class" in variables and request.time_column in (None, "cluster_class"):
        classes, times_ms = wave_clus_spikes(variables["cluster_class"])
        ids, indices = np.unique(classes[classes != 0], return_inverse=True)
        return Spikes("cluster_class (ms)", times_ms[classes != 0], indices, ids)
    # A single value is a setting, unless its name is like that of a spike train in the same file.
    stems = {_stem(name) for name, array in variables.items() if np.prod(array.shape) > 1}
    arrays = {name: array for name, array in variables.items() if _stem(name) in stems} or variables
    groups: dict[str, list[str]] = {}  # The cells times{1} and times{2} form one group.
    for name in arrays:
        groups.setdefault(re.sub(r"\{.*?\}", "", name), []).append(name)
    chosen = [name for name in groups if name == request.time_column] or list(filter(is_time_name, groups))
    chosen = chosen or [name for name in groups if has_word(name, "spikes?|trains?")] or list(groups)
    members = groups[chosen[0]] if len(chosen) == 1 else []
    if len(members) > 1 and (has_word(chosen[0], TRIAL_WORDS) or members[0].count("{") > 1):
        raise ReadError(f"Each cell must be all times of one unit, but {request.path} has {list_ids(members)}.")
    if members and all(hasattr(arrays[name], "tocsr") for name in members):
        return _from_sparse(request, [arrays[name] for name in members])
    columns = [column for name in members for column in _columns_of("", arrays[name], request.layout)]
    if len(columns) < 2:
        return _from_columns(request, [one for name, array in arrays.items() for one in _columns_of(name, array)])
    if len(members) > 1:
        if len(columns) != len(members):
            raise ReadError(f"Each cell of {chosen[0]!r} in {request.path} must be a vector of one unit's times.")
        request = request._replace(layout="column_per_unit")
    if request.time_column == chosen[0]:
        request = request._replace(time_column=None)
    return _from_columns(request, columns)._replace(name=chosen[0])


def _from_sparse(request: Request, matrices: list[Any]) -> Spikes:
    """Read MATLAB's sparse trains, in which any value that is not zero is a spike."""
    by_unit = [(one if _has_rows(one.shape, request.layout) else one.T).tocsr() != 0 for one in matrices]
    bins = [ones for matrix in by_unit for ones in np.split(matrix.indices, matrix.indptr[1:-1])]
    trains = [Column(str(number), np.sort(ones)) for number, ones in enumerate(bins, int(len(bins) > 1))]
    return _from_trains(request, trains)._replace(num_bins=max(matrix.shape[1] for matrix in by_unit))


def _has_rows(shape: tuple[int, ...], layout: str | None) -> bool:
    """Return whether the vectors of a matrix are its rows. Unless the user says, they run along its longer axis."""
    return layout == "row_per_unit" or (layout != "column_per_unit" and shape[0] < shape[1])


def _columns_of(name: str, array: Any, layout: str | None = None) -> list[Column]:
    """Return a vector, or the vectors of a matrix. Other arrays have none."""
    import pandas as pd

    if not isinstance(array, np.ndarray) or array.squeeze().ndim > 2:
        return []
    if array.squeeze().ndim == 2 and array.size:
        rows = array.squeeze() if _has_rows(array.squeeze().shape, layout) else array.squeeze().T
        return [_columns_of(name and f"{name}:{index}", row)[0] for index, row in enumerate(rows)]
    if array.dtype.kind in "biuf":
        return [Column(name, array.ravel())]
    cells = pd.Categorical([cell.strip() or None for cell in array.ravel().astype(str)])
    return [Column(name, np.full(len(cells), np.nan), cells, f"{name!r} does not contain numbers.")]


def _from_columns(request: Request, columns: list[Column]) -> Spikes:
    """Decide between a row per spike and a column per unit, and read the columns."""
    suffix, has_names = request.path.suffix.lower(), any(column.name for column in columns)
    named = [column._replace(name=column.name or str(index)) for index, column in enumerate(columns)]
    has_index = (
        len(columns) > 1 and not columns[0].name and request.layout != "row_per_unit" and _counts_rows(columns[0])
    )
    trains = [column for column in named[has_index:] if not column.is_empty or not has_word(column.name, _OTHER_WORDS)]
    if suffix == ".mat" and not has_names and len(trains) > 1:
        trains = [column._replace(name=str(number)) for number, column in enumerate(trains, 1)]
    if request.layout != "row_per_spike" and request.time_column is None and (binned := _from_bins(request, trains)):
        return binned

    if request.layout in (None, "row_per_spike"):
        times = _find_times(request, named if request.time_column else named[has_index:])
        if times is not None:
            return _from_rows(request, times, named if request.unit_column else named[has_index:])
        stems = {_stem(column.name) for column in trains}
        are_alike = len(stems) == 1 and not any(stem == "" or stem.endswith(":") for stem in stems)
        if error := next((column.error for column in columns if column.error and not column.is_empty), None):
            raise ReadError(error)
        has_times = 0 < sum(is_time_name(column.name) for column in trains) < len(trains)
        has_ids = not has_names and suffix not in _ARRAY_SUFFIXES and _start_with_ids(trains)
        if request.layout or has_times or not (are_alike or has_ids or _are_ragged(trains, has_names)):
            raise ReadError(
                f"Cannot tell where the times are in {request.path}. Specify {argument('layout')} as "
                f"{', '.join(LAYOUTS)}. If each row is a spike, specify {argument('time_column')} as one of: "
                f"{list_ids((column.name for column in named if not column.is_empty), limit=20)}."
            )
    if not has_names and suffix not in _ARRAY_SUFFIXES:
        trains = _split_off_ids(request, trains)
    return _from_trains(request, trains)


def _find_times(request: Request, columns: list[Column]) -> Column | None:
    """Return the column that the user or the header names as times, or else the only one that cannot be labels."""
    if request.time_column is not None:
        return _find_column(request, columns, "time_column", request.time_column)
    if any(re.fullmatch(r"(unit|neuron|cell|cluster|sig|spkc?)[ _]?\d+[a-z]?", one.name.lower()) for one in columns):
        return None  # These are the trains of units, and "time" beside them may be a trace's.
    found = [column for column in columns if is_time_name(column.name)]
    # Columns in different units of time describe the same spikes. Samples are preferred, because they are exact.
    for unit in (request.time_unit, "samples"):
        found = [column for column in found if unit and time_unit_of(column.name) == unit] or found
    found = [column for column in found if has_word(column.name, "spikes?")] or found
    if not found:
        found = [column for column in columns if not column.is_empty and column.name != request.unit_column]
        found = [column for column in found if _unit_rank(column.name) is None] or found
        if len(found) > 1:
            found = [column for column in found if not column.error and not _repeats(_train(column))]
        if len(found) == 2 and len({np.isfinite(column.values).sum() for column in found}) == 1:
            found = [column for column in found if not _are_whole(column.values)]
    return found[0] if len(found) == 1 else None


def _find_column(request: Request, columns: list[Column], argument_name: str, wanted: str) -> Column:
    for column in columns:
        if wanted.strip().casefold() == column.name.casefold():
            return column
    if wanted.strip().isdecimal() and int(wanted) < len(columns):
        return columns[int(wanted)]
    names = list_ids((column.name for column in columns), limit=20)
    raise ReadError(f"{request.path} has no column {wanted!r}. Specify {argument(argument_name)} as one of: {names}.")


def _from_rows(request: Request, times: Column, columns: list[Column]) -> Spikes:
    """Read a table with a row for each spike."""
    import pandas as pd

    path, is_timed = request.path, np.isfinite(times.values)
    if times.error is not None:
        raise ReadError(times.error)
    if _unit_rank(times.name) is not None and _repeats(times.values):
        raise ReadError(f"{path} contains no spike times. The numbers under {times.name!r} look like unit ids.")
    others = [column for column in columns if column is not times and len(column.values) == len(is_timed)]
    if request.unit_column is None:
        labels = _find_labels(request, others)
    else:
        is_one_name = any(column.name == request.unit_column for column in others)
        wanted = [request.unit_column] if is_one_name else request.unit_column.split(",")
        labels = [_find_column(request, columns, "unit_column", name) for name in wanted if name.lower() != "none"]
    if not labels and request.time_column is None and others and _are_evenly_spaced(times.values):
        raise ReadError(
            f"The times in {path} are evenly spaced, like those of a trace. {_TRACE_ADVICE} If they are spike times, "
            f"pass {option('time_column', times.name)}."
        )
    rows = slice(None) if is_timed.all() else is_timed
    indices, ids = np.zeros(is_timed.sum(), np.int64), np.zeros(1, np.int64)
    for column in labels:
        codes, names = _factorize(column, rows) if len(column.values) == len(is_timed) else (np.array([-1]), ids)
        if np.any(codes < 0):
            problem = f"Some spikes in {path} have no unit under {column.name!r}."
            raise ReadError(f"{problem} Fill those in, or pass {option('unit_column', 'none')}.")
        if column is labels[0]:
            indices, ids = codes, names
        else:
            indices, pairs = pd.factorize(indices * len(names) + codes, sort=True)
            ids = np.array([f"{ids[pair // len(names)]}#{names[pair % len(names)]}" for pair in pairs])
    if labels and is_timed.any() and (num_lost := np.sum(_factorize(labels[0], ~is_timed)[0] >= 0)):
        warn_about_file(f"{num_lost} spikes in {path.name} have no time, and were left out.")
    others = [column for column in others if not any(column is label for label in labels)]
    return Spikes(times.name, times.values[rows], indices, ids, _find_segments(path, others, times.values, rows))


def _find_segments(path: Path, columns: list[Column], times: np.ndarray, rows: Any) -> np.ndarray | None:
    """Return the column segment_index. Without it, raise if the times start again in each trial or sweep."""
    for column in columns:
        if words_of(column.name) == ["segment", "index"]:
            if not np.isin(column.values[rows], np.arange(_MAX_SEGMENTS)).all():
                raise ReadError(f"The segment indices in {path} must be whole numbers from 0 to {_MAX_SEGMENTS - 1}.")
            return column.values[rows].astype(np.int64)
    for column in columns:
        if re.fullmatch(rf"({TRIAL_WORDS}|segment)( (number|num|no|id|index))?", " ".join(words_of(column.name))):
            codes, trials = _factorize(column, rows)
            if np.any(np.diff(times[np.lexsort((times, codes))]) < 0):
                problem = f"The times in {path} start again in each {column.name!r}: {list_ids(trials)}."
                raise ReadError(f"{problem} {_TRIALS_ADVICE}")
    return None


def _find_labels(request: Request, columns: list[Column]) -> list[Column]:
    """Return the column of unit ids, after any columns within which the ids restart, such as a tetrode's number."""
    columns = [column for column in columns if column.name.lower() != "id" or not _counts_rows(column)]
    best = min((rank for column in columns if (rank := _unit_rank(column.name)) is not None), default=None)
    found = [column for column in columns if _unit_rank(column.name) == best]
    if best is None:  # Without a heading, any unknown column may be the units, or the times of another unit.
        found = [column for column in found if not (has_word(column.name, _OTHER_WORDS) or is_time_name(column.name))]
        if request.time_column or all(column.name.isdecimal() for column in found):
            found = [column for column in found if column.error or _are_whole(_train(column))]
        found = [column for column in found if len(_factorize(column)[1]) > (0 if column.name.isdecimal() else 1)]
    if not found:
        return []
    units = found[0]
    start = _train(units)[:100]
    # One unit may be called "cell" or "id". Its times never repeat, and are fractions or large.
    are_times = 2 < len(start) == len(set(start)) and not (_are_whole(start) and start.max() < _MAX_LIKELY_ID)
    if len(found) > 1 or are_times or (best is None and not units.name.isdecimal()):
        raise _unclear_units(request.path, [column.name for column in found])
    return [*(column for column in columns if _restarts_ids(request.path, column, units)), units]


def _restarts_ids(path: Path, column: Column, units: Column) -> bool:
    """Return whether ``column`` has the channels or groups within which the units are numbered."""
    if not has_word(column.name, f"{_GROUP_WORDS}|{_CHANNEL_WORDS}") or has_word(column.name, "peak|max|best|main"):
        return False
    (codes, channels), (unit_codes, unit_ids) = _factorize(column), _factorize(units)
    pairs = np.unique((unit_codes * len(channels) + codes)[(codes >= 0) & (unit_codes >= 0)])
    if len(pairs) <= len(unit_ids):
        return False
    # A channel may instead be where each spike peaked. Then no unit occurs on most channels.
    if has_word(column.name, _GROUP_WORDS) or 2 * np.bincount(pairs // len(channels)).max() > len(channels):
        return True
    raise _unclear_units(path, [units.name, f"{column.name},{units.name}"])


def _unclear_units(path: Path, choices: list[str]) -> ReadError:
    return ReadError(
        f"Cannot tell where the units are in {path}. Specify {argument('unit_column')} as one of: "
        f"{list_ids(map(repr, [*choices, 'none']), limit=20)}. If a row is not a spike, specify {argument('layout')}."
    )


def _are_ragged(columns: list[Column], has_names: bool) -> bool:
    """Return whether the columns end at different rows, as spike trains do and the attributes of spikes do not."""
    trains = [_train(column) for column in columns]
    steps = np.diff([len(train) for train in trains])
    has_gaps = any(np.isnan(column.values[: len(train)]).any() for column, train in zip(columns, trains, strict=True))
    # If no column is longer than the one before, the rows of a table without names could be the trains as well.
    return bool(np.any(steps if has_names else steps > 0)) and not has_gaps and not any(map(_repeats, trains))


def _start_with_ids(columns: list[Column]) -> bool:
    """Return whether each column has a whole number of its own, and then times that are fractions."""
    firsts = np.array([column.values[0] for column in columns if column.values.size])
    are_ids = len(set(firsts)) == len(columns) > 1 and _are_whole(firsts) and firsts.min() >= 0
    return bool(are_ids) and not any(_are_whole(_train(column)) for column in columns)


def _split_off_ids(request: Request, columns: list[Column]) -> list[Column]:
    """Name each train by its first number, if these are distinct whole numbers and the times after them are not."""
    firsts = np.array([column.values[0] if column.values.size else np.nan for column in columns])
    if request.unit_column != "0":
        if request.time_column == "0" or len(columns) < 2 or not _are_whole(firsts) or len(set(firsts)) < len(firsts):
            return columns
        if all(_are_whole(_train(column)) for column in columns):
            raise ReadError(
                f"The trains in {request.path} start with {list_ids(firsts.astype(np.int64))}. Pass "
                f"{option('unit_column', 0)} if these are unit ids, or {option('time_column', 0)} if they are times."
            )
    return [
        column._replace(name=f"{first:.15g}", values=column.values[1:])
        for first, column in zip(firsts, columns, strict=True)
    ]


def _from_trains(request: Request, columns: list[Column]) -> Spikes:
    """Read a column of times for each unit."""
    if error := next((column.error for column in columns if column.error), None):
        raise ReadError(error)
    ids = _ids_from([column.name for column in columns])
    if all(has_word(column.name, TRIAL_WORDS) for column in columns):
        raise ReadError(f"{request.path} has the times of several trials: {list_ids(ids)}. {_TRIALS_ADVICE}")
    if repeated := [unit for unit, count in Counter(ids.tolist()).items() if count > 1]:
        raise ReadError(f"{request.path} has several units called {list_ids(repeated)}. Give each its own name.")
    stated = {time_unit_of(column.name) for column in columns}
    if len(stated) > 1 and None not in stated:
        raise ReadError(f"{request.path} mixes units of time. Write all times in one unit.")
    trains = [_train(column) for column in columns]
    times = np.concatenate([train for train in trains if train.size] or [np.empty(0)])
    indices = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    return Spikes("" if None in stated else columns[0].name, times, indices, ids)


def _from_bins(request: Request, columns: list[Column]) -> Spikes | None:
    """Read a 0/1 train in each column, perhaps after a column of evenly spaced times. Return None for other tables."""
    has_times = len(columns) > 1 and _are_evenly_spaced(columns[0].values)
    trains = columns[1:] if has_times else columns
    if not trains or not all(_unit_rank(column.name) is None and _are_counts(column.values) for column in trains):
        return None
    if max(column.values.max() for column in trains) > 1:
        raise ReadError(f"{request.path} contains counts of spikes in bins. Save the spike times instead.")
    names = [column.name for column in trains] if len(trains) > 1 else ["0"]
    bins = [Column(name, np.flatnonzero(column.values)) for name, column in zip(names, trains, strict=True)]
    spikes = _from_trains(request, bins)
    if has_times:
        return spikes._replace(name=columns[0].name, times=columns[0].values[spikes.times])
    return spikes._replace(num_bins=len(trains[0].values))


def _are_evenly_spaced(times: np.ndarray) -> bool:
    """Return whether times advance steadily, to within their rounding."""
    steps = np.diff(times[:1000].astype(np.float64))
    if len(steps) < 10 or not (steps.min() >= 0 and steps.max() > 0):
        return False
    # Rounding leaves two sizes of step, and the times never stray from a line by as much as the larger one.
    is_usual = np.minimum(steps - steps.min(), steps.max() - steps) < 0.02 * steps.mean()
    return bool(is_usual.all() and np.ptp(np.cumsum(steps - steps.mean())) < 1.5 * steps.max())


def _are_counts(values: np.ndarray) -> bool:
    """Return whether values count the spikes in bins. Spike times are larger, and are 0 at most once."""
    is_small = len(values) > 2 and 0 <= values[-1] <= _MAX_COUNT and 0 <= values.min() <= values.max() <= _MAX_COUNT
    return bool(is_small and np.sum(values == 0) > 1 and (values.dtype.kind != "f" or _are_whole(values)))


def _train(column: Column) -> np.ndarray:
    """Return the numbers of a column, without the zeros or -1 that pad its end."""
    numbers = column.values[np.isfinite(column.values)]
    if len(numbers) < 2 or numbers[-1] not in (0, -1):
        return numbers
    return numbers[: np.max(np.flatnonzero(numbers != numbers[-1]), initial=-1) + 1]


def _repeats(values: np.ndarray) -> bool:
    """Return whether numbers repeat as labels do. A unit cannot fire twice at the same time."""
    sample = values[:: len(values) // 5000 + 1]
    return _are_whole(sample) and len(np.unique(sample)) < 0.9 * len(sample)


def _are_whole(values: np.ndarray) -> bool:
    return all(np.all(np.abs(part - np.rint(part)) < 1e-3) for part in (values[:100], values))


def _counts_rows(column: Column) -> bool:
    """Return whether this is the row index that pandas and R write."""
    return len(column.values) > 2 and column.values[0] in (0, 1) and bool(np.all(np.diff(column.values) == 1))


def _factorize(column: Column, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's index into the sorted labels (-1 for a row without a label), and the sorted labels."""
    import pandas as pd

    codes, names = pd.factorize((column.values if column.cells is None else column.cells)[rows])
    labels, indices = np.unique(_ids_from([str(name) for name in names]), return_inverse=True)
    return np.append(indices, -1)[codes], labels


def _ids_from(names: list[str]) -> np.ndarray:
    """Convert unit names to integers if all of them are whole numbers, and otherwise keep them as text."""
    if all(re.fullmatch(r"-?[0-9]{1,15}([.,]0*)?|-?\d\.\d+e\+\d+", name) for name in names):
        return np.array([float(name.replace(",", ".")) for name in names]).astype(np.int64)
    # A leading apostrophe only protects a name such as =1+1 from being run as a spreadsheet formula.
    return np.array([re.sub(r"^'(?=[=+\-@])", "", name).rstrip(",;") for name in names], str)


def _infer_time_unit(path: Path, spikes: Spikes, sampling_frequency: float, duration_s: float | None) -> str:
    """Return the unit that the file names, or else the only one in which the times fit the recording."""
    times, advice = spikes.times, f"Specify {argument('time_unit')} as samples, s or ms."
    if spikes.num_bins is not None:
        for unit, per_second in (("samples", sampling_frequency), ("ms", 1e3)):
            if duration_s and abs(duration_s * per_second / spikes.num_bins - 1) <= 1 - _MIN_FRACTION_INSIDE:
                return unit
        raise ReadError(f"{path} is a 0/1 train of {spikes.num_bins:,} bins, whose width is unclear. {advice}")
    if other := re.search(r"\b(days?|weeks?|ps|picoseconds?)\b|(?<=[(\[])[x\d./ ]*\d ?[mμun]?s\b", spikes.name, re.I):
        raise ReadError(f"The times in {path} are in {other[0]!r}. Convert them to samples, s or ms.")
    if named := time_unit_of(spikes.name):
        return named
    extent = f"The times in {path} run from {times.min():.10g} to {times.max():.10g}"
    if duration_s is None:
        if times.dtype.kind in "iu":
            return "samples"
        raise ReadError(f"{extent}, and the file does not give their unit. {advice}")
    fitting = [unit for unit in ("s", "ms") if np.mean(times <= duration_s * PER_SECOND[unit]) >= _MIN_FRACTION_INSIDE]
    if _are_whole(times):
        if all(PER_SECOND[unit] == sampling_frequency for unit in fitting):
            return "samples"
    # Times that would cover only a small part of the recording in milliseconds may be seconds with an offset.
    elif "s" in fitting or (fitting and np.ptp(times) >= duration_s * 1e3 / 10):
        return fitting[0]
    raise ReadError(f"{extent}, and the recording lasts {duration_s:.6g} s, so their unit is unclear. {advice}")
