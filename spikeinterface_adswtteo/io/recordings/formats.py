"""The formats of recordings, and which class of SpikeInterface or Neo reads each."""

from functools import cache

# These classes are in spikeinterface.extractors.extractor_classes. The keys follow SpikeInterface's read_* functions.
EXTRACTORS = {
    "alphaomega": "AlphaOmegaRecordingExtractor",
    "axon": "AxonRecordingExtractor",
    "axona": "AxonaRecordingExtractor",
    "biocam": "BiocamRecordingExtractor",
    "blackrock": "BlackrockRecordingExtractor",
    "cbin_ibl": "CompressedBinaryIblExtractor",
    "ced": "CedRecordingExtractor",
    "edf": "EDFRecordingExtractor",
    "intan": "IntanRecordingExtractor",
    "maxwell": "MaxwellRecordingExtractor",
    "mcsh5": "MCSH5RecordingExtractor",
    "mcsraw": "MCSRawRecordingExtractor",
    "mda": "MdaRecordingExtractor",
    "mearec": "MEArecRecordingExtractor",
    "neuralynx": "NeuralynxRecordingExtractor",
    "neuroexplorer": "NeuroExplorerRecordingExtractor",
    "neuronexus": "NeuroNexusRecordingExtractor",
    "neuroscope": "NeuroScopeRecordingExtractor",
    "nix": "NixRecordingExtractor",
    "nwb": "NwbRecordingExtractor",
    "openephys_binary": "OpenEphysBinaryRecordingExtractor",
    "openephys_legacy": "OpenEphysLegacyRecordingExtractor",
    "plexon": "PlexonRecordingExtractor",
    "plexon2": "Plexon2RecordingExtractor",
    "sinaps": "SinapsResearchPlatformRecordingExtractor",
    "sinaps_h5": "SinapsResearchPlatformH5RecordingExtractor",
    "spike2": "Spike2RecordingExtractor",
    "spikegadgets": "SpikeGadgetsRecordingExtractor",
    "spikeglx": "SpikeGLXRecordingExtractor",
    "tdt": "TdtRecordingExtractor",
    "whitematter": "WhiteMatterRecordingExtractor",
}
# These classes are in neo.rawio, and read a chunk at a time.
NEO_RAW_READERS = {
    "axograph": "AxographRawIO",
    "brainvision": "BrainVisionRawIO",
    "elan": "ElanRawIO",
    "med": "MedRawIO",
    "micromed": "MicromedRawIO",
    "winedr": "WinEdrRawIO",
    "winwcp": "WinWcpRawIO",
}
# These classes are in neo.io, and load the whole file. PickleIO is left out, because unpickling can run code.
NEO_LOADERS = {
    "asciisignal": "AsciiSignalIO",
    "brainwaredam": "BrainwareDamIO",
    "elphy": "ElphyIO",
    "igor": "IgorIO",
    "kwik": "KwikIO",
    "neomatlab": "NeoMatlabIO",
    "neuroshare": "NeuroshareIO",
    "stimfit": "StimfitIO",
}
_OTHERS = ("binary", "npy", "wav", "matlab", "hdf5", "text", "spikeinterface", "openephys")
FORMATS = sorted([*EXTRACTORS, *NEO_RAW_READERS, *NEO_LOADERS, *_OTHERS])

# These readers take the folder, whichever of its files was named.
FOLDER_FORMATS = {"alphaomega", "mda", "med", "neuralynx", "openephys_legacy", "spikeglx"}
RAW_SUFFIXES = (".bin", ".dat", ".raw", ".i16", ".int16")

_SUFFIXES = {
    "alphaomega": ".mpx .lsx",
    "axograph": ".axgd .axgx",
    "axon": ".abf",
    "biocam": ".brw",
    "blackrock": ".ns1 .ns2 .ns3 .ns4 .ns5 .ns6",
    "brainvision": ".vhdr",
    "brainwaredam": ".dam",
    "cbin_ibl": ".cbin",
    "ced": ".smrx",
    "edf": ".edf .bdf",
    "igor": ".ibw .pxp",
    "intan": ".rhd .rhs",
    "kwik": ".kwik",
    "micromed": ".trc",
    "neuralynx": ".ncs",
    "neuroexplorer": ".nex",
    "neuroshare": ".mcd",
    "nix": ".nix",
    "npy": ".npy",
    "nwb": ".nwb",
    "openephys_binary": ".oebin",
    "openephys_legacy": ".continuous .openephys",
    "plexon": ".plx",
    "plexon2": ".pl2",
    "spike2": ".smr",
    "spikegadgets": ".rec",
    "stimfit": ".cfs",
    "tdt": ".tbk .tdx .tev .tsq .sev",
    "text": ".csv .tsv .txt .asc",
    "wav": ".wav",
    "winedr": ".edr",
    "winwcp": ".wcp",
}


@cache
def format_of_suffix(suffix: str) -> str | None:
    """Return the format of a suffix, or None if the suffix alone does not identify one."""
    return next((name for name, suffixes in _SUFFIXES.items() if suffix.lower() in suffixes.split()), None)
