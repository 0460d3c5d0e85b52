"""What the package tells its users: the kinds of warning, and numbers, recordings and options in words."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from spikeinterface.core import BaseRecording

# While a command runs, this maps the names of Python arguments to the command's flags.
_flags_by_argument: dict[str, str] = {}


class AdswtteoWarning(UserWarning):
    """The base class of every warning that this package gives."""


class SignalWarning(AdswtteoWarning):
    """The traces have a property that affects the result, such as flat channels, artefacts or missing filtering."""


class FileWarning(AdswtteoWarning):
    """A file is damaged, ambiguous or only partly read, or an output could not be written as asked."""


class GroundTruthWarning(AdswtteoWarning):
    """The true spike times look wrong or incomplete, or do not fit the recording."""


class EncodingWarning(AdswtteoWarning):
    """An encoding loses part of the signal, or does not reach the fidelity that was asked for."""


def option(name: str, value: object = None) -> str:
    """Spell an argument as the user would type it: ``overwrite=True`` in Python, and ``--overwrite`` in a command."""
    flag = _flags_by_argument.get(name)
    if flag is None:
        return name if value is None else f"{name}={value!r}"
    return flag if value is None or value is True else f"{flag} {value}"


@contextmanager
def spelling_options_as(flags_by_argument: Mapping[str, str]) -> Iterator[None]:
    """Make `option` use these flags inside the block."""
    earlier = dict(_flags_by_argument)
    _flags_by_argument.update(flags_by_argument)
    try:
        yield
    finally:
        _flags_by_argument.clear()
        _flags_by_argument.update(earlier)


def count(number: int, noun: str, plural: str | None = None) -> str:
    """Return "1 spike" or "1,200 spikes"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def list_ids(ids: Iterable[object], limit: int = 10) -> str:
    """Name channels or units in a message, without flooding it."""
    names = [str(one_id) for one_id in ids]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def describe_recording(recording: BaseRecording) -> str:
    """Return a line such as "16 channels, 30 kHz, 61.2 s in 2 segments"."""
    num_segments = recording.get_num_segments()
    duration_s = recording.get_total_samples() / recording.sampling_frequency
    duration = f"{duration_s:.3g} s" if duration_s < 600 else f"{duration_s / 60:,.1f} min"
    segments = f" in {num_segments} segments" if num_segments > 1 else ""
    channels = count(recording.get_num_channels(), "channel")
    return f"{channels}, {recording.sampling_frequency / 1000:.4g} kHz, {duration}{segments}"
