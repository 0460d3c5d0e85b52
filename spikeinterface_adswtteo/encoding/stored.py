"""What an encoded Sorting carries for decoding: one annotation, and a few properties of each unit.

Any Sorting can carry these, so they survive SpikeInterface's ``save`` and ``load``. docs/formats.md lists them.
"""

from typing import Any

from spikeinterface.core import BaseSorting

FORMAT_VERSION = 4
ANNOTATION = "adswtteo_encoding"

GAIN = "decode_gain"
OFFSET = "decode_offset"
NUM_SPIKES = "encoded_num_spikes"
SNR = "reconstruction_snr_db"
VALUE_RANGE = "value_range"
LEAD_IN = "lead_in_bits"
PROPERTIES = (GAIN, OFFSET, NUM_SPIKES, SNR, VALUE_RANGE, LEAD_IN)

NAME = "channel_name"
# These properties are copied from a Recording's channels to the units, and from there to the decoded channels.
CHANNEL_PROPERTIES = (
    NAME,
    "group",
    "gain_to_uV",
    "offset_to_uV",
    "gain_to_physical_unit",
    "offset_to_physical_unit",
    "physical_unit",
)
LOCATION = "channel_location"


def find_encoding(sorting: BaseSorting) -> dict[str, Any] | None:
    """Return the annotation, which the caller must not change, or None for a Sorting that no encoder made."""
    # The annotation has entries for every segment, so a copy for each of many trials would take quadratic time.
    encoding = sorting.get_annotation(ANNOTATION, copy=False)
    return None if encoding is None else check_version(encoding)


def check_version(encoding: Any) -> dict[str, Any]:
    """Return ``encoding`` if this release can read it."""
    version = encoding.get("format_version") if isinstance(encoding, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"The {ANNOTATION!r} annotation is damaged: it has no format version. Encode again.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This encoding has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade spikeinterface-adswtteo."
        )
    return encoding


def is_padded(encoded: BaseSorting) -> bool:
    """Return whether BSA padded the segments. The parameters of formats 1 to 3 do not always say so."""
    return LEAD_IN in encoded.get_property_keys()


def describe_encoder(encoded: BaseSorting) -> str:
    """Name the method of an encoder's result and its main parameters, for a summary or a title."""
    encoding = encoded.get_annotation(ANNOTATION, copy=False)
    parameters, clock = encoding["parameters"], f"at {encoded.sampling_frequency:g} Hz"
    if encoding["method"] == "bsa":
        return f"BSA {clock}, {parameters['rule']} rule, {len(parameters['kernel'])} taps"
    rates = "the units' rates" if parameters["max_rate_hz"] is None else f"0 to {parameters['max_rate_hz']:g} spikes/s"
    return f"Poisson {clock}, {rates}, seed {parameters['seed']}"
