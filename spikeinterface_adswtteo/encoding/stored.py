"""What an encoded Sorting carries for decoding: one annotation, and a few properties of each unit.

Any Sorting can carry these, so they outlive SpikeInterface's ``save`` and ``load``. docs/formats.md lists them.
"""

from typing import Any

from spikeinterface.core import BaseSorting

FORMAT_VERSION = 2
ANNOTATION = "adswtteo_encoding"

GAIN = "decode_gain"
OFFSET = "decode_offset"
NUM_SPIKES = "encoded_num_spikes"
SNR = "reconstruction_snr_db"
VALUE_RANGE = "value_range"
LEAD_IN = "lead_in_bits"
PROPERTIES = (GAIN, OFFSET, NUM_SPIKES, SNR, VALUE_RANGE, LEAD_IN)

NAME = "channel_name"
# Properties of a Recording's channels that pass through the units to the decoded channels.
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
    """Return a copy of the annotation, or None for a Sorting that no encoder made."""
    encoding = sorting.get_annotation(ANNOTATION)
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
