"""The public function that opens a recording in any format."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, append_recordings

from ..._core.checks import check_choice, check_flag, check_integer, check_number
from ..._core.wording import option
from ..array_recordings import read_binary, read_npy, read_wav
from ..errors import ReadError, argument, check_options, existing_path, missing_rate_error, reading
from ..neo_recordings import NEO_LOADERS, NeoLoadedRecording
from ..saved import read_saved_recording
from ..sortings.sorters import layout_beside
from .plain.text import read_text_traces
from .plain.variables import VariableRecording
from .probes import with_probe
from .rates import RATE_TOLERANCE, RetimedRecording
from .recognition import FORMATS, TABLE_FORMATS, recognise
from .streams import set_scale
from .vendors import read_vendor

# These are the formats of plain traces, each with the entries of reader_kwargs that describe its layout.
_LAYOUT_OPTIONS = {
    "binary": ("file_offset", "time_axis"),
    "npy": ("time_axis",),
    "wav": (),
    "matlab": ("time_axis", "time_column"),
    "hdf5": ("time_axis", "time_column"),
    "text": ("time_axis", "time_column", "decimal", "skip_rows"),
}
_DEFAULT_SCALING = {"gain_to_uV": 1.0, "offset_to_uV": 0.0}
# Neo's readers report this rate for a file that stores none.
_PLACEHOLDER_HZ = 1.0


def read_recording(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    stream: str | int | None = None,
    probe: str | os.PathLike[str] | None = None,
    sampling_frequency: float | None = None,
    num_channels: int | None = None,
    dtype: Any = None,
    reader_kwargs: Mapping[str, Any] | None = None,
) -> BaseRecording:
    """Open a recording in any format that SpikeInterface or Neo reads, or a file of plain traces.

    Plain traces are raw binary, ``.npy``, ``.wav``, ``.mat``, text and CSV files. The format is recognised from the
    path. Reading never unpickles, runs, downloads or writes a file.

    Parameters
    ----------
    path : str or Path
        A file of the recording, or a folder that contains one recording.
    format : str or None, default: None
        The name of the format, such as ``"spikeglx"`` or ``"binary"``. By default it is recognised from the path.
    stream : str or int or None, default: None
        The name or id of a stream, or the name of a MATLAB variable. The default is the stream that is stored in the
        named data file, or else the only wide-band neural stream.
    probe : str or Path or None, default: None
        A probeinterface JSON file, a PRB file, or a Kilosort channel map (``.mat`` or JSON). Channels that the probe
        is not wired to are left out. ``"tetrodes"`` groups every four consecutive channels into a tetrode. By default
        the recording keeps the geometry that its files store, if any.
    sampling_frequency : float or None, default: None
        The sampling rate in Hz. It is required for a file that does not store its rate. If the file stores a
        different rate, an error is raised.
    num_channels : int or None, default: None
        The number of channels in a raw binary file.
    dtype : str or numpy.dtype or None, default: None
        The type of the samples in a raw binary file, such as ``"int16"``.
    reader_kwargs : dict or None, default: None
        Further arguments for the format's reader in SpikeInterface or Neo. ``ignore_integrity_checks=True`` accepts a
        truncated file, and a column of times that has gaps. Plain traces take these entries:

        - ``gain_to_uV`` and ``offset_to_uV`` convert the samples to microvolts. Each is one number, or one number for
          each channel.
        - ``is_filtered=True`` marks the traces as already filtered.
        - ``time_axis`` is 0 for (samples, channels) and 1 for (channels, samples). It does not apply to ``.wav``.
        - ``file_offset`` is the number of bytes before the first sample of a raw binary file.
        - ``decimal`` is the decimal mark of a text file, and ``skip_rows`` the number of lines to skip at its top.
        - ``time_column=False`` reads every column of a MATLAB or text table as a channel.

    Returns
    -------
    Recording
        A SpikeInterface Recording, which worker processes can reopen from its path. Each sweep, epoch or stretch
        between pauses is a segment, which starts at its time on the acquisition clock.

    Raises
    ------
    FileNotFoundError
        If ``path`` does not exist.
    ValueError
        If the file is empty, truncated or in an unknown format, or if it contains several recordings or streams. In
        the last case, the message lists them.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> import spikeinterface_adswtteo as sa
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "tetrode.dat"
    >>> np.zeros((30000, 4), "int16").tofile(path)
    >>> sa.read_recording(path, sampling_frequency=30000, num_channels=4, dtype="int16").get_duration()
    1.0
    """
    stated = _check_stated(sampling_frequency, num_channels, dtype)
    if format is not None:
        format = check_choice("format", str(format).lower(), FORMATS)
    options = dict(reader_kwargs or {})
    is_checked = not check_flag("ignore_integrity_checks", options.pop("ignore_integrity_checks", False))
    root = existing_path(path)
    found, paths = recognise(root, format)
    stream = None if stream is None else str(stream)
    if stream is not None and found in ("binary", "npy", "wav", "text", "spikeinterface"):
        raise ReadError(f"{path} has a single stream. Leave out {argument('stream')}.")

    try:
        with reading(paths[0], found, options):
            if found in _LAYOUT_OPTIONS:
                recording = _read_plain(paths, found, stream, stated, options, is_checked)
            elif found in NEO_LOADERS:
                recording = _load_with_neo(paths[0], found, stream, stated.get("sampling_frequency"), options)
            elif found == "spikeinterface":
                check_options(found, options, ())
                recording = read_saved_recording(paths[0], is_checked)
            else:
                parts = [read_vendor(part, found, stream, stated, options, is_checked, root) for part in paths]
                recording = parts[0] if len(parts) == 1 else append_recordings(parts)
            _check_ends_are_readable(recording, paths[0])
    except ReadError as error:
        if format is None and found in TABLE_FORMATS and root.is_dir():
            raise ReadError(f"Found no recording in {path}. Its only text or MATLAB file was tried: {error}") from error
        raise
    _check_agreement(recording, paths[0], stated)
    recording.annotate(file_format=found)
    return recording if probe is None else with_probe(recording, probe)


def _read_plain(
    paths: Sequence[Path], format: str, stream: str | None, stated: dict, options: dict, is_checked: bool
) -> BaseRecording:
    """Open plain traces. ``stated`` has the rate, channel count and dtype that the user gave."""
    check_options(format, options, (*_LAYOUT_OPTIONS[format], *_DEFAULT_SCALING, "is_filtered"))
    path, rate = paths[0], stated.get("sampling_frequency")
    if path.is_dir():
        raise ReadError(f"{path} is a folder, and none of its files is clearly a {format} recording. Name the file.")
    layout = {name: options[name] for name in _LAYOUT_OPTIONS[format] if name in options}
    if format == "binary":
        options = {**layout_beside(path), **stated, **options}
        recording = read_binary(paths, options)
    elif format == "npy":
        recording = read_npy(path, rate, **layout)
    elif format == "wav":
        recording = read_wav(path)
    elif format == "text":
        recording = read_text_traces(path, rate, {**layout, "ignore_integrity_checks": not is_checked})
    else:
        recording = VariableRecording(str(path), stream, rate, **layout, ignore_integrity_checks=not is_checked)

    if check_flag("is_filtered", options.get("is_filtered", False)):
        recording.annotate(is_filtered=True)
    scaling = {name: np.asarray(options[name]) for name in _DEFAULT_SCALING if options.get(name) is not None}
    for name, values in scaling.items():
        if values.dtype.kind not in "iuf" or values.shape not in ((), (recording.get_num_channels(),)):
            raise ReadError(f"{name} must be a number, or one for each channel, got {options[name]!r}.")
    if scaling:
        gains, offsets = (np.float64(values) for values in (_DEFAULT_SCALING | scaling).values())
        set_scale(recording, "uV", gains, offsets)
    return recording


def _load_with_neo(path: Path, format: str, stream: str | None, rate: float | None, options: dict) -> BaseRecording:
    recording = NeoLoadedRecording(str(path), NEO_LOADERS[format], stream, rate, options)
    if recording.sampling_frequency != _PLACEHOLDER_HZ:
        return recording
    if rate is None:
        raise missing_rate_error(f"{path} stores no rate, or one of 1 Hz.")
    return RetimedRecording(recording, rate)


def _check_ends_are_readable(recording: BaseRecording, path: Path) -> None:
    """Read the last sample of each segment, so that a damaged file fails now and not after an hour."""
    if recording.get_total_samples() == 0:
        raise ReadError(f"{path} contains no samples.")
    for index in range(recording.get_num_segments()):
        end = recording.get_num_samples(index)
        if end and recording.get_traces(index, end - 1, end).shape != (1, recording.get_num_channels()):
            raise ReadError(f"{path} is truncated: it has fewer samples or channels than its header says.")


def _check_stated(sampling_frequency: Any, num_channels: Any, dtype: Any) -> dict[str, Any]:
    """Validate the arguments that describe the file, and return those that the user gave."""
    stated: dict[str, Any] = {}
    if sampling_frequency is not None:
        stated["sampling_frequency"] = check_number("sampling_frequency", sampling_frequency, above=0)
    if num_channels is not None:
        stated["num_channels"] = check_integer("num_channels", num_channels, at_least=1)
    if dtype is not None:
        try:
            stated["dtype"] = np.dtype(dtype)
        except (TypeError, SyntaxError):
            stated["dtype"] = np.dtype(object)
        if stated["dtype"].kind not in "iuf":
            raise ValueError(
                f"{option('dtype')} must be a numeric type such as 'int16', 'uint16' or 'float32', got {dtype!r}."
            )
    return stated


def _check_agreement(recording: BaseRecording, path: Path, stated: dict[str, Any]) -> None:
    """Raise if the file contradicts an argument that the user gave."""
    rate, num_channels, dtype = recording.sampling_frequency, recording.get_num_channels(), recording.get_dtype()
    if not (np.isfinite(rate) and rate > 0):
        raise ReadError(f"{path} is damaged: its header gives a sampling rate of {rate} Hz.")
    if abs(stated.get("sampling_frequency", rate) / rate - 1) >= RATE_TOLERANCE:
        name, found = "sampling_frequency", f"a rate of {rate:g} Hz"
    elif stated.get("num_channels", num_channels) != num_channels:
        name, found = "num_channels", f"{num_channels} channels"
    elif stated.get("dtype", dtype).name != dtype.name:
        name, found = "dtype", f"{dtype} samples"
    else:
        return
    raise ReadError(f"{path} says that it has {found}, not {stated[name]}. Leave out {argument(name)}.")
