"""Small files in vendors' formats. Each writer stores (samples, channels) of int16, and returns the path to open."""

import json
import wave

import h5py
import neo
import numpy as np
import pytest
import quantities
import spikeinterface as si

RATE = 20000
NUM_SAMPLES, NUM_CHANNELS = 20480, 4
SPIKE_SAMPLES = np.arange(1000, 20000, 2000)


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
        "</anatomicalDescription></parameters>"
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
    wav,
    saved_binary,
    saved_zarr,
]
