"""The kinds of warning that the package gives, so that users can filter each on its own."""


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
