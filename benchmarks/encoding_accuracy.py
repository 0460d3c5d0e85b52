"""How well the encoders reconstruct a signal, and with how many spikes.

With no arguments it compares BSA's kernels and rules on the smooth test signal. Given recordings, it asks BSA and a
level-crossing encoder for a range of SNRs, measures the decoded traces, and draws the picture of docs/encoders.md:

    python benchmarks/encoding_accuracy.py --signal EEG subject.vhdr 1 40 --signal EMG biceps.wav 10 450 --figure a.png
"""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numba
import numpy as np
import spikeinterface as si
from scipy.signal import butter, resample_poly, sosfiltfilt

import spikeinterface_adswtteo as sa

TARGETS_DB = (10, 15, 20, 25, 30, 35, 40)
POISSON_RATES_HZ = (100, 300, 1000, 3000, 10_000, 30_000)


def snr_db(signal, decoded):
    return 10 * np.log10(signal.var(axis=0) / np.mean((signal - decoded) ** 2, axis=0))


@numba.njit
def level_crossing(signal, steps):
    """Encode with a level-crossing (delta) encoder, and return the number of spikes and the decoded signal.

    Each channel has a level, which starts at the first sample. Whenever the signal is more than half a step away, the
    level moves by one step and an up or a down spike is emitted. The decoded signal is the level. Unlike BSA, this
    encoder needs two inputs for each channel, and may emit several spikes in one sample.
    """
    levels, num_spikes = signal.copy(), 0
    for sample in range(1, len(signal)):
        for channel, step in enumerate(steps):
            num_steps = round((signal[sample, channel] - levels[sample - 1, channel]) / step)
            levels[sample, channel] = levels[sample - 1, channel] + num_steps * step
            num_spikes += abs(num_steps)
    return num_spikes, levels


def measure_level_crossing(name, recording, target_db):
    """Bisect for the largest step, relative to each channel's standard deviation, that reaches the target."""
    signal = np.ascontiguousarray(recording.get_traces())
    passing, failing = 1e-4, 4.0
    for _ in range(16):
        step = np.sqrt(passing * failing)
        reaches = np.median(snr_db(signal, level_crossing(signal, step * signal.std(axis=0))[1])) >= target_db
        passing, failing = (step, failing) if reaches else (passing, step)
    num_spikes, decoded = level_crossing(signal, passing * signal.std(axis=0))
    rate_hz, median_db = num_spikes / signal.size * recording.sampling_frequency, np.median(snr_db(signal, decoded))
    print(f"{name:<28}{'level crossing':<52}{median_db:5.1f} dB {rate_hz:7.0f} spikes/s")
    return rate_hz, median_db


def compare_kernels():
    reference = np.load(Path(__file__).parents[1] / "tests" / "encoding" / "data" / "bsa.npz")
    signal = reference["fir24/signal"]
    customary = {"rule": "difference", "kernel": reference["fir24/kernel"], "threshold": 0.955}
    cases = {
        "no parameters": {},
        "24-tap FIR, threshold 0.955": customary,
        "the same without padding": {**customary, "pad_ends": False},
        **{
            f"{kernel}, {rule} rule": {"kernel": kernel, "rule": rule}
            for rule in ("difference", "ratio")
            for kernel in ("lowpass", "boxcar")
        },
    }
    for name, options in cases.items():
        encoded = sa.bsa_encode(si.NumpyRecording(signal, 1000.0), **options)
        first, second = snr_db(signal, sa.decode(encoded).get_traces())
        density = encoded.count_total_num_spikes() / signal.size
        print(f"{name:<30}SNR {first:.1f} and {second:.1f} dB, {density:.2f} spikes a sample")


def read_band(path, low_hz, high_hz):
    """Return the band-passed traces: of EEG all epochs, and of a wide-band recording the last segment at 1 kHz."""
    recording = sa.read_recording(path)
    factor = round(recording.sampling_frequency / 1000) if recording.sampling_frequency > 5000 else 1
    segments = range(recording.get_num_segments())
    traces = np.vstack([recording.get_traces(index) for index in (segments if factor == 1 else segments[-1:])]).astype(
        float
    )
    frequency = recording.sampling_frequency / factor
    band = butter(4, [low_hz, high_hz], "band", fs=frequency, output="sos")
    return si.NumpyRecording(sosfiltfilt(band, resample_poly(traces, 1, factor), axis=0), frequency)


def measure(name, recording, encode, **options):
    """Return the spikes a second of a channel, and the SNR of the median channel."""
    started = time.process_time()
    encoded = encode(recording, **options)
    seconds = time.process_time() - started
    median_db = np.median(snr_db(recording.get_traces(), sa.decode(encoded).get_traces()))
    rate_hz = encoded.count_num_spikes_per_unit(outputs="array").mean() / recording.get_duration()
    print(
        f"{name:<28}{encode.__name__:<16}{options!s:<36}{median_db:5.1f} dB {rate_hz:7.0f} spikes/s, "
        f"sampled at {encoded.sampling_frequency:g} Hz, {seconds:.1f} s"
    )
    return rate_hz, median_db


def draw_example(axes):
    time_s = np.arange(500) / 250
    wave = (
        np.sin(2 * np.pi * 4 * time_s) + 0.6 * np.sin(2 * np.pi * 11 * time_s) + 0.2 * np.sin(2 * np.pi * 29 * time_s)
    )
    encoded = sa.bsa_encode(si.NumpyRecording(wave[:, None], 250.0), target_snr_db=25)
    axes.plot(time_s, wave, color="#9aa3b2", linewidth=4, label="signal")
    axes.plot(time_s, sa.decode(encoded).get_traces(), color="#d1495b", linewidth=1.2, label="decoded")
    axes.vlines(
        encoded.get_unit_spike_train(0, return_times=True), -2.7, -2.2, color="#00798c", linewidth=0.8, label="spikes"
    )
    axes.set(
        xlim=(0.75, 1.25),
        ylim=(-2.9, 2.6),
        xlabel="time (s)",
        yticks=[],
        title="A simulated signal at target_snr_db=25",
    )
    axes.legend(ncols=3, frameon=False, loc="upper center")
    axes.spines[["top", "right", "left"]].set_visible(False)


def draw_tradeoff(axes, recordings):
    for name, recording in recordings.items():
        points = [measure(name, recording, sa.bsa_encode, target_snr_db=target_db) for target_db in TARGETS_DB]
        (line,) = axes.plot(*zip(*points, strict=True), ".-", label=f"BSA, {name}")
        axes.plot(*measure(name, recording, sa.bsa_encode), "o", color=line.get_color(), fillstyle="none", markersize=8)
        points = [measure_level_crossing(name, recording, target_db) for target_db in TARGETS_DB]
        axes.plot(*zip(*points, strict=True), ":", color=line.get_color())
    axes.plot([], [], "o", color="black", fillstyle="none", markersize=8, label="BSA with no target")
    axes.plot([], [], ":", color="black", label="level crossing")
    name, recording = next(iter(recordings.items()))
    points = [measure(name, recording, sa.poisson_encode, max_rate_hz=rate_hz, seed=0) for rate_hz in POISSON_RATES_HZ]
    axes.plot(*zip(*points, strict=True), ".--", color="C0", label=f"Poisson, {name}")
    axes.set(xscale="log", xlabel="spikes per second and channel", ylabel="SNR of the median channel (dB)")
    axes.set_title("The spikes that an SNR needs, on real signals")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.25, which="both")
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    axes.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--signal", nargs=4, action="append", metavar=("NAME", "PATH", "LOW_HZ", "HIGH_HZ"))
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    warnings.simplefilter("ignore")  # Low targets and rates are asked for on purpose.
    if arguments.signal:
        figure, (left, right) = plt.subplots(1, 2, figsize=(12.5, 4.2), width_ratios=[1, 1.25], layout="constrained")
        draw_example(left)
        draw_tradeoff(
            right, {name: read_band(path, float(low), float(high)) for name, path, low, high in arguments.signal}
        )
        if arguments.figure:
            figure.savefig(arguments.figure, dpi=100)
    else:
        compare_kernels()
