"""One function that opens a recording in any format."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, append_recordings

from ..._core.checks import check_choice, check_flag, check_integer, check_number
from ..errors import ReadError, existing_path, reading
from ..neo_recordings import NeoLoadedRecording
from ..saved import read_saved_recording
from .formats import FORMATS, NEO_LOADERS
from .integrity import check_ends_are_readable, check_sizes
from .plain.clocks import RATE_TOLERANCE
from .plain.read import PLAIN_FORMATS, read_plain
from .probes import with_probe
from .rates import with_true_rate
from .recognition import Source, recognise
from .vendors import read_vendor

_MAXWELL_ADVICE = "If it is compressed, install MaxWell's HDF5 library and point HDF5_PLUGIN_PATH at its folder."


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
    """Open a recording in any format that SpikeInterface or Neo reads, or plain traces.

    Plain traces are raw binary, ``.npy``, ``.wav``, ``.mat``, text or CSV. The format is recognised from the path.
    Nothing is unpickled, downloaded or written.

    Parameters
    ----------
    path : str or Path
        A file of the recording, or a folder that holds one recording.
    format : str, optional
        The format's name, such as ``"spikeglx"`` or ``"binary"``, where the path does not tell it.
    stream : str, optional
        The name or id of a stream, or the name of a MATLAB variable. By default, the wide-band neural stream, if
        there is just one.
    probe : str or Path, optional
        A probeinterface JSON file or a PRB file. Channels that it is not wired to are left out. ``"tetrodes"`` makes a
        tetrode of every four channels, in their order.
    sampling_frequency : float, optional
        In Hz, for files that do not store their rate. A file that does must agree with it.
    num_channels : int, optional
        For raw binary files.
    dtype : str or dtype, optional
        For raw binary files.
    reader_kwargs : dict, optional
        Further arguments of the format's reader in SpikeInterface or Neo. Plain traces take ``gain_to_uV`` and
        ``offset_to_uV`` (one number, or one for each channel), ``is_filtered``, and ``time_axis``, which is 0 for
        (samples, channels) and 1 for the reverse. Raw binary also takes ``file_offset`` in bytes, and text
        ``decimal`` and ``skip_rows``. ``time_column=False`` reads every column of a MATLAB or text table as a channel.
        ``ignore_integrity_checks=True`` accepts a vendor's file that is shorter than it should be, and a column of
        times that has gaps.

    Returns
    -------
    Recording
        Worker processes reopen it from its path.

    Raises
    ------
    FileNotFoundError
        If ``path`` does not exist.
    ValueError
        If the file is empty, truncated or unknown, or holds several recordings or streams. The message lists them.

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
    source = recognise(existing_path(path), format)
    if source.format in ("intan", "matlab", "hdf5", "text") and not is_checked:
        options["ignore_integrity_checks"] = True
    stream = source.stream if stream is None else str(stream)

    first_path = source.paths[0]
    with reading(first_path, source.format):
        recording = _open(source, stream, stated, options)
        if is_checked:
            check_sizes(recording, first_path, source.format)
        try:
            check_ends_are_readable(recording, first_path)
        except OSError as error:
            if source.format != "maxwell":
                raise
            raise ReadError(f"Cannot read the samples of {first_path}. {_MAXWELL_ADVICE}") from error
        recording = with_true_rate(recording, first_path, source.format, stated.get("sampling_frequency"))
    _check_agreement(recording, first_path, stated)
    recording.annotate(file_format=source.format)
    return recording if probe is None else with_probe(recording, probe)


def _open(source: Source, stream: str | None, stated: dict[str, Any], options: dict[str, Any]) -> BaseRecording:
    format, path = source.format, source.paths[0]
    if format in NEO_LOADERS:
        return NeoLoadedRecording(str(path), NEO_LOADERS[format], stream, stated.get("sampling_frequency"), options)
    if format in PLAIN_FORMATS:
        return read_plain(source.paths, format, stream, stated, options)
    if format != "spikeinterface":
        parts = [read_vendor(one, format, stream, stated, options) for one in source.paths]
        return parts[0] if len(parts) == 1 else append_recordings(parts)
    if stream is not None:
        raise ReadError(f"{path} has a single stream, so leave out stream=.")
    if options:
        raise ReadError(f"{path} was saved by SpikeInterface, and takes no reader_kwargs.")
    return read_saved_recording(path)


def _check_stated(sampling_frequency: Any, num_channels: Any, dtype: Any) -> dict[str, Any]:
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
            raise ValueError(f"dtype= must be a type of number such as 'int16', 'uint16' or 'float32', got {dtype!r}.")
    return stated


def _check_agreement(recording: BaseRecording, path: Path, stated: dict[str, Any]) -> None:
    rate, num_channels, dtype = recording.sampling_frequency, recording.get_num_channels(), recording.get_dtype()
    if not (np.isfinite(rate) and rate > 0):
        raise ReadError(f"{path} is damaged: its header gives a sampling rate of {rate} Hz.")
    for name, agrees, found in (
        (
            "sampling_frequency",
            abs(stated.get("sampling_frequency", rate) / rate - 1) < RATE_TOLERANCE,
            f"a rate of {rate:g} Hz",
        ),
        ("num_channels", stated.get("num_channels", num_channels) == num_channels, f"{num_channels} channels"),
        ("dtype", stated.get("dtype", dtype).name == dtype.name, f"{dtype} samples"),
    ):
        if not agrees:
            raise ReadError(f"{path} says that it has {found}, not {stated[name]}. Leave out {name}=.")
