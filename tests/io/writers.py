"""Small files in vendors' formats. Each writer stores (samples, channels) of int16, and returns the path to open."""

import json
import struct
import wave

import h5py
import neo
import numpy as np
import pytest
import quantities
import scipy.io
import spikeinterface as si
from neo.rawio import plexonrawio

RATE = 20000
NUM_SAMPLES, NUM_CHANNELS = 20480, 4
SPIKE_SAMPLES = np.arange(1000, 20000, 2000) + 5 * np.arange(10) ** 2  # Exact intervals would mark a stimulus.


def planted_traces():
    """Noise on a slow wave, with ten large spikes on channel 1."""
    traces = np.random.default_rng(0).normal(0, 10, (NUM_SAMPLES, NUM_CHANNELS))
    traces += 500 * np.sin(np.arange(NUM_SAMPLES) / 900)[:, None]
    for sample in SPIKE_SAMPLES:
        traces[sample - 20 : sample + 21, 1] -= 300 * np.exp(-0.5 * (np.arange(-20, 21) / 3) ** 2)
    return traces.astype("int16")


def openephys_binary(folder, traces, streams=("Rhythm-100.0",), experiment=1, names=None):
    recording = folder / "Record Node 101" / f"experiment{experiment}" / "recording1"
    names, descriptions = names or [f"CH{n}" for n in range(traces.shape[1])], []
    for stream in streams:
        (recording / "continuous" / stream).mkdir(parents=True)
        traces.tofile(recording / "continuous" / stream / "continuous.dat")
        np.save(recording / "continuous" / stream / "timestamps.npy", np.arange(len(traces)))
        channels = [{"channel_name": name, "bit_volts": 0.195, "units": "uV"} for name in names]
        rate = 2500 if "LFP" in stream else RATE
        descriptions.append(
            {"folder_name": f"{stream}/", "sample_rate": rate, "num_channels": len(channels), "channels": channels}
        )
    (recording / "structure.oebin").write_text(json.dumps({"continuous": descriptions, "events": []}))
    return folder


def openephys_legacy(folder, traces, record_starts=None):
    layout = [("timestamp", "<i8"), ("size", "<u2"), ("number", "<u2"), ("samples", ">i2", 1024), ("mark", "u1", 10)]
    for channel, trace in enumerate(traces.T, 1):
        records = np.zeros(len(trace) // 1024, layout)
        records["timestamp"] = 1024 * np.arange(len(records)) if record_starts is None else record_starts
        records["samples"] = trace.reshape(-1, 1024)
        fields = {"format": "'Open Ephys Data Format'", "version": 0.4, "date_created": "'1-Jan-2020 120000'"}
        fields |= {"channel": f"'CH{channel}'", "sampleRate": RATE, "bitVolts": 0.195}
        header = "".join(f"header.{key} = {value};\n" for key, value in fields.items())
        (folder / f"100_CH{channel}.continuous").write_bytes(header.ljust(1024).encode() + records.tobytes())
    return folder


def spikeglx(folder, traces):
    num_channels = traces.shape[1]
    for band, rate, counts in (("ap", RATE, f"{num_channels},0,1"), ("lf", 2500, f"0,{num_channels},1")):
        binary = folder / "run_g0" / "run_g0_imec0" / f"run_g0_t0.imec0.{band}.bin"
        binary.parent.mkdir(parents=True, exist_ok=True)
        np.c_[traces, np.zeros(len(traces), "int16")].tofile(binary)
        meta = {
            "typeThis": "imec",
            "fileName": binary,
            "fileSizeBytes": binary.stat().st_size,
            "firstSample": 0,
            "nSavedChans": num_channels + 1,
            "imSampRate": rate,
            "imAiRangeMax": 0.6,
            "imDatPrb_type": 0,
            "imDatPrb_pn": "NP1000",
            "snsApLfSy": counts,
            "snsSaveChanSubset": f"0:{num_channels - 1},768",
            "~imroTbl": "(0,384)" + "".join(f"({n} 0 0 500 250 1)" for n in range(384)),
            "~snsChanMap": "(384,384,1)"
            + "".join(f"({band.upper()}{n};{n}:{n})" for n in range(num_channels))
            + "(SY0;768:768)",
        }
        binary.with_suffix(".meta").write_text("".join(f"{key}={value}\n" for key, value in meta.items()))
    return folder


def neuralynx(folder, traces, pause_us=0):
    layout = [("time", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("size", "<u4"), ("samples", "<i2", 512)]
    for channel, trace in enumerate(traces.T):
        records = np.zeros(len(trace) // 512, layout)
        records["time"] = np.arange(len(records)) * 512 * 10**6 // RATE
        records["time"][len(records) // 2 :] += pause_us
        records["channel"], records["rate"], records["size"] = channel, RATE, 512
        records["samples"] = trace.reshape(-1, 512)
        header = (
            "######## Neuralynx Data File Header\r\n-FileType NCS\r\n-TimeCreated 2020/01/01 12:00:00\r\n"
            '-ApplicationName Cheetah "6.3.2"\r\n-AcquisitionSystem AcqSystem1 DigitalLynxSX\r\n'
            f"-SamplingFrequency {RATE}\r\n-ADBitVolts 0.00000003\r\n-AcqEntName CSC{channel}\r\n-NumADChannels 1\r\n"
            f"-ADChannel {channel}\r\n-InputRange 1000\r\n-InputInverted False\r\n"
        )
        (folder / f"CSC{channel}.ncs").write_bytes(header.encode().ljust(16384, b"\0") + records.tobytes())
    return folder


def neuroscope(folder, traces):
    traces.tofile(folder / "rat.dat")
    traces[::16].tofile(folder / "rat.lfp")
    channels = "".join(f"<channel>{n}</channel>" for n in range(traces.shape[1]))
    (folder / "rat.xml").write_text(
        f"<parameters><acquisitionSystem><nBits>16</nBits><nChannels>{traces.shape[1]}</nChannels>"
        f"<samplingRate>{RATE}</samplingRate><voltageRange>20</voltageRange><amplification>1000</amplification>"
        f"</acquisitionSystem><anatomicalDescription><channelGroups><group>{channels}</group></channelGroups>"
        "</anatomicalDescription><fieldPotentials><lfpSamplingRate>1250</lfpSamplingRate></fieldPotentials>"
        "</parameters>"
    )
    return folder / "rat.dat"


def mcsraw(folder, traces):
    names = ";".join(f"El_{n}" for n in range(traces.shape[1]))
    header = f"MC_DataTool binary conversion\r\nSample rate = {RATE}\r\nADC zero = 32768\r\nEl = 0.1µV/AD\r\n"
    unsigned = (traces.astype("int32") + 32768).astype("uint16")
    (folder / "mea.raw").write_bytes(f"{header}Streams = {names}\r\nEOH\r\n".encode("cp1252") + unsigned.tobytes())
    return folder / "mea.raw"


def mcsh5(folder, traces):
    fields = ("ChannelID", "Exponent", "ADZero", "Tick", "ConversionFactor")
    with h5py.File(folder / "mea.h5", "w") as file:
        for index, (kind, data) in enumerate([("Auxiliary", traces[:, :1]), ("Electrode", traces)]):
            stream = file.create_group(f"Data/Recording_0/AnalogStream/Stream_{index}")
            stream.attrs["DataSubType"] = kind
            stream["ChannelData"] = data.T.astype("int32")
            stream["ChannelDataTimeStamps"] = [[0, 0, len(data) - 1]]
            rows = [(n, -9, 0, 10**6 // RATE, 59, b"V", b"E") for n in range(data.shape[1])]
            stream["InfoChannel"] = np.array(rows, [*((one, "i8") for one in fields), ("Unit", "S1"), ("Label", "S1")])
    return folder / "mea.h5"


def maxwell(folder, traces):
    with h5py.File(folder / "chip.raw.h5", "w") as file:
        file["version"] = [b"20190530"]
        well = file.create_group("wells/well000/rec0000")
        well["settings/sampling"], well["settings/lsb"] = [float(RATE)], [6.3e-6]
        contacts = [(n, n, 17.5 * n, 0.0) for n in range(traces.shape[1])]
        well["settings/mapping"] = np.array(
            contacts, [("channel", "i4"), ("electrode", "i4"), ("x", "f8"), ("y", "f8")]
        )
        well["groups/routed/raw"] = (traces.T.astype("int32") + 32768).astype("uint16")
        well["groups/routed/channels"] = np.arange(traces.shape[1])
    return folder / "chip.raw.h5"


def nwb(folder, traces):
    pynwb = pytest.importorskip("pynwb")
    from datetime import UTC, datetime

    content = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    group = content.create_electrode_group("shank", "", "CA1", content.create_device("probe"))
    for _ in traces.T:
        content.add_electrode(group=group, location="CA1")
    for name, rate in (("ElectricalSeriesLF", 2500.0), ("ElectricalSeriesAP", float(RATE))):
        electrodes = content.create_electrode_table_region(list(range(traces.shape[1])), "all")
        content.add_acquisition(
            pynwb.ecephys.ElectricalSeries(name=name, data=traces, electrodes=electrodes, rate=rate)
        )
    with pynwb.NWBHDF5IO(folder / "session.nwb", "w") as file:
        file.write(content)
    return folder / "session.nwb"


def brainvision(folder, traces):
    traces.tofile(folder / "scalp.eeg")
    (folder / "scalp.vmrk").write_text("[Marker Infos]\n")
    (folder / "scalp.vhdr").write_text(
        "[Common Infos]\nDataFile=scalp.eeg\nMarkerFile=scalp.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\n"
        f"NumberOfChannels={traces.shape[1]}\nSamplingInterval={10**6 // RATE}\n[Binary Infos]\nBinaryFormat=INT_16\n"
        "[Channel Infos]\n" + "".join(f"Ch{n + 1}=E{n},,0.1,uV\n" for n in range(traces.shape[1]))
    )
    return folder / "scalp.eeg"


def winedr(folder, traces):
    fields = {"NC": traces.shape[1], "NP": traces.size, "NBH": 2048, "AD": 10, "ADCMAX": 32767, "DT": 1 / RATE}
    for n in range(traces.shape[1]):
        fields |= {f"YN{n}": f"E{n}", f"YU{n}": "mV", f"YCF{n}": 1, f"YAG{n}": 1, f"YZ{n}": 0, f"YO{n}": n}
    header = "".join(f"{key}={value}\r\n" for key, value in fields.items())
    (folder / "cell.EDR").write_bytes(header.encode().ljust(2048, b"\0") + traces.tobytes())
    return folder / "cell.EDR"


def neomatlab(folder, traces):
    block, segment = neo.Block(), neo.Segment()
    block.segments.append(segment)
    segment.analogsignals.append(neo.AnalogSignal(traces, units="mV", sampling_rate=RATE * quantities.Hz))
    neo.io.NeoMatlabIO(str(folder / "block.mat")).write_block(block)
    return folder / "block.mat"


def plexon(folder, traces, first_tick=0, pause_ticks=0, spike_bits=16):
    """Blocks of random sizes that differ between channels, with events among them. One count is 0.3125 uV."""
    header = np.zeros(1, plexonrawio.GlobalHeader)
    settings = {"Version": 106, "ADFrequency": 2 * RATE, "Year": 2020, "Month": 1, "Day": 1, "NumEventChannels": 1}
    settings |= {"NumSlowChannels": traces.shape[1], "BitsPerSpikeSample": spike_bits, "BitsPerSlowSample": 16}
    for name, value in (settings | {"SlowMaxMagnitudeMV": 5120}).items():
        header[name] = value
    channels = np.zeros(traces.shape[1], plexonrawio.SlowChannelHeader)
    channels["Channel"], channels["Name"] = range(len(channels)), [f"WB{n}" for n in range(len(channels))]
    channels["ADFreq"], channels["Gain"], channels["PreampGain"] = RATE, 2, 250

    blocks, rng = [], np.random.default_rng(0)
    for channel, trace in enumerate(traces.T):
        starts = np.unique([0, *rng.integers(len(trace), size=40)])
        for start, samples in zip(starts, np.split(trace, starts[1:]), strict=True):
            tick = first_tick + 2 * start + pause_ticks * (start > len(trace) // 2)
            event, block = (4, 0, tick, 0, 0, 0, 0), (5, 0, tick, channel, 0, 1, len(samples))
            blocks.append((tick, np.array([event, block], plexonrawio.DataBlockHeader).tobytes() + samples.tobytes()))
    headers = (header, np.zeros(1, plexonrawio.EventChannelHeader), channels)
    (folder / "rat.plx").write_bytes(
        b"".join([*(one.tobytes() for one in headers), *(one for _, one in sorted(blocks))])
    )
    return folder / "rat.plx"


def alphaomega(folder, traces):
    """A raw stream, its spike-band copy and an accelerometer, with a step of 38 uV after an amplification of 20."""

    def block(kind, content):
        return struct.pack("<Hc", len(content) + 3, kind) + content

    started = (12, 0, 0, 0, 1, 1, 2020, 0)
    blocks = [
        block(b"h", struct.pack("<xlh6BHBxddlB10s4sxl", 0, 1, *started, 0, len(traces) / RATE, 0, 4, b"", b"", 0))
    ]
    for first, stream in ((10000, "RAW"), (10100, "SPK"), (10200, "ACC")):
        for number, trace in enumerate(traces.T, first):
            channel = struct.pack("<xlhhhx3Bhffhhfh", 0, 1, 1, number, 0, 0, 0, 0, 38, RATE / 1000, 0, 0, 0, 2000)
            blocks.append(block(b"2", channel + f"{stream} {number}\0".encode()))
            blocks.append(block(b"5", struct.pack("<ch", b"\0", number) + trace.tobytes() + bytes(4)))
    (folder / "map.mpx").write_bytes(b"".join(blocks) + b"\xff\xff\xff")
    return folder


def save_matlab_73(path, variables):
    """As MATLAB's ``save -v7.3``: axes reversed, structs as groups, lists as cells of references."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, inner in value.items():
                store(node, key, inner)
        elif isinstance(value, list):
            cells = group.file.require_group("#refs#")
            references = [[store(cells, str(len(cells)), cell).ref] for cell in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=[[ord(one)] for one in value], dtype="uint16"), "char"
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
            kind = {"float64": "double", "float32": "single"}.get(node.dtype.name, node.dtype.name)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def matlab(folder, traces):
    scipy.io.savemat(folder / "traces.mat", {"data": traces.T, "fs": RATE})
    return folder / "traces.mat"


def matlab_73(folder, traces):
    save_matlab_73(folder / "traces.mat", {"data": traces, "fs": RATE})
    return folder / "traces.mat"


def text(folder, traces):
    formats = ["%.5f", *["%d"] * traces.shape[1]]
    np.savetxt(folder / "traces.csv", np.c_[np.arange(len(traces)) / RATE, traces], formats, ",")
    return folder / "traces.csv"


def wav(folder, traces, sample_bytes=2):
    with wave.open(str(folder / "sound.wav"), "wb") as file:
        file.setparams((traces.shape[1], sample_bytes, RATE, 0, "NONE", ""))
        file.writeframes(traces.astype("<i4").view("u1").reshape(-1, 4)[:, :sample_bytes].tobytes())
    return folder / "sound.wav"


def saved_binary(folder, traces):
    si.NumpyRecording(traces, RATE).save(folder=folder / "saved")
    return folder / "saved"


def saved_zarr(folder, traces):
    si.NumpyRecording(traces, RATE).save(folder=folder / "saved.zarr", format="zarr")
    return folder / "saved.zarr"


def add_macos_files(folder):
    """As macOS leaves them on a FAT disk or a network share."""
    for path in list(folder.rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\x16\7\0\2\0\0Mac OS X".ljust(4096, b"\0"))


WRITERS = [
    openephys_binary,
    openephys_legacy,
    spikeglx,
    neuralynx,
    neuroscope,
    mcsraw,
    mcsh5,
    maxwell,
    nwb,
    brainvision,
    winedr,
    neomatlab,
    plexon,
    matlab,
    matlab_73,
    text,
    wav,
    saved_binary,
    saved_zarr,
]
