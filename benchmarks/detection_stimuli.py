"""Detection with known stimulus times: false peaks near the stimuli, the responses that are found, and the time lost.

python benchmarks/detection_stimuli.py [WORD]     runs the cases whose name has this word

Each stimulus evokes one spike of 8 to 16 noise levels, 3 to 10 ms after its onset. The traces are wide-band, with field
potentials. Each pulse starts between two samples, passes the amplifier's low-pass filter, and is clipped at 5 mV.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import spikeinterface as si
from scipy.signal import butter, lfilter, sosfilt

import spikeinterface_adswtteo as sa

NOISE_UV, RAIL_UV, NUM_STIMULI, OVERSAMPLING = 10.0, 5000.0, 100, 8
LAYOUTS = {"wire": np.zeros((1, 2)), "array": 200.0 * np.argwhere(np.ones((4, 4)))}


class Case(NamedTuple):
    phases: tuple[float, ...] = (-1, 1)
    phase_ms: float = 0.2
    size_uv: float = 1000.0
    tail_uv: float = 0.0
    tail_ms: float = 1.0
    varies: bool = False  # The strength varies tenfold, and the polarity alternates.
    time_errors_ms: tuple[float, float] = (0.0, 0.0)
    latencies_ms: tuple[float, float] = (3.0, 10.0)
    period_ms: float = 100.0
    stored: str = "wide-band"  # or "zero-phase" or "causal", for the filter that was applied before saving
    rate: float = 30_000.0


CASES = {
    "biphasic, 0.4 ms": Case(),
    "monophasic, 0.9 ms": Case((-1,), 0.9, 3000),
    "faint, 80 uV": Case(size_uv=80, phase_ms=0.4),
    "tail of 2 mV and 1 ms": Case(size_uv=4000, tail_uv=2000),
    "tail of 2 mV and 5 ms": Case(size_uv=4000, tail_uv=-2000, tail_ms=5),
    "saturating tail": Case(size_uv=50_000, tail_uv=15_000),
    "varying strength and sign": Case(size_uv=4000, tail_uv=1000, varies=True),
    "times 1 ms early": Case(tail_uv=300, time_errors_ms=(-1, -1)),
    "times off by up to 1 ms": Case(tail_uv=300, time_errors_ms=(-1, 1)),
    "response at exactly 3 ms": Case(phase_ms=0.45, tail_uv=500, latencies_ms=(3, 3)),
    "train of 130 Hz": Case(tail_uv=300, latencies_ms=(3, 5), period_ms=7.7),
    "stored after a zero-phase filter": Case((-1,), 0.5, 2000, 500, stored="zero-phase"),
    "stored after a causal filter": Case((-1,), 0.5, 2000, 500, stored="causal"),
    "zero-phase, response at 3 ms": Case((-1,), 0.5, 2000, latencies_ms=(3, 3), stored="zero-phase"),
    "zero-phase, 5 mV": Case((-1,), 0.9, 5000, stored="zero-phase"),
    "tail of 4 mV and 0.3 ms": Case(size_uv=4000, tail_uv=4000, tail_ms=0.3),
    "sampled at 10 kHz": Case(tail_uv=500, rate=10_000.0),
}


def simulate(case: Case, sites: np.ndarray, seed: int = 0):
    """Return the recording, the onsets and the given times in seconds, and the responses' samples and channels."""
    rng, rate = np.random.default_rng(seed), case.rate
    onsets_s = 0.5 + (np.arange(NUM_STIMULI) * case.period_ms + rng.uniform(0, 0.1, NUM_STIMULI)) / 1000
    size = round((onsets_s[-1] + 0.5) * rate)
    fields = lfilter([1], np.poly([np.exp(-60 / rate)] * 2), rng.normal(size=(size, 1)), axis=0)
    traces = rng.normal(0, NOISE_UV * np.sqrt(rate / 2 / min(5700, 0.42 * rate)), (size, len(sites)))
    traces += 200 * fields / fields.std()

    gains = 1 / (1 + np.linalg.norm(sites - sites[len(sites) // 3], axis=1) / 50)
    low_pass = butter(3, min(7500, 0.4 * rate), fs=OVERSAMPLING * rate, output="sos")
    length, end_ms = round(0.05 * rate), len(case.phases) * case.phase_ms
    for number, onset_s in enumerate(onsets_s):
        first = int(onset_s * rate)
        times_ms = 1000 * ((first + np.arange(OVERSAMPLING * length) / OVERSAMPLING) / rate - onset_s)
        artefact = (times_ms >= end_ms) * case.tail_uv * np.exp(-(times_ms - end_ms) / case.tail_ms)
        for phase, sign in enumerate(case.phases):
            artefact[times_ms // case.phase_ms == phase] = sign * case.size_uv
        strength = (-1) ** number * rng.uniform(0.1, 1) if case.varies else 1
        traces[first : first + length] += strength * np.outer(sosfilt(low_pass, artefact)[::OVERSAMPLING], gains)

    samples = np.rint((onsets_s + rng.uniform(*case.latencies_ms, NUM_STIMULI) / 1000) * rate).astype(int)
    channels = rng.choice([len(sites) // 3, 0, len(sites) - 1], NUM_STIMULI)
    lags = np.arange(round(-0.001 * rate), round(0.003 * rate))
    shape = 0.3 * np.exp(-0.5 * ((1000 * lags / rate - 0.6) / 0.3) ** 2) - np.exp(-0.5 * (lags / rate / 0.00012) ** 2)
    for sample, channel in zip(samples, channels, strict=True):
        traces[sample + lags, channel] += rng.uniform(8, 16) * NOISE_UV / 0.85 * shape  # The band-pass keeps 85%.

    traces = traces.clip(-RAIL_UV, RAIL_UV).astype("float32")
    if case.stored == "zero-phase":
        traces = sa.fast_bandpass(si.NumpyRecording([traces], rate)).get_traces()
    if case.stored == "causal":
        traces = sosfilt(butter(2, [250, min(6000, 0.4 * rate)], "band", fs=rate, output="sos"), traces, axis=0).astype(
            "float32"
        )
    recording = si.NumpyRecording([traces], rate)
    recording.set_dummy_probe_from_locations(sites)
    return recording, onsets_s, onsets_s + rng.uniform(*case.time_errors_ms, NUM_STIMULI) / 1000, samples, channels


def score(peaks: np.ndarray, rate: float, onsets_s: np.ndarray, samples: np.ndarray, channels: np.ndarray):
    """Count the peaks within 1 ms of an onset, the other false ones within 10 ms of it, and the responses found."""
    is_pair = np.abs(peaks["sample_index"][:, None] - samples) <= 0.0005 * rate
    is_pair &= peaks["channel_index"][:, None] == channels
    distances_ms = 1000 * np.abs(peaks["sample_index"][:, None] / rate - onsets_s).min(axis=1)
    is_false = ~is_pair.any(axis=1) & (distances_ms > 1) & (distances_ms < 10)
    return np.count_nonzero(distances_ms <= 1), np.count_nonzero(is_false), is_pair.any(axis=0).mean()


def main(word: str = "") -> None:
    print("Each method has the peaks on the stimuli, the false peaks within 10 ms, and the responses that were found.")
    print(f"{'':40}{'without times':>16}{'matched':>16}{'adswtteo':>16}{'ms left out':>13}")
    for name, case in CASES.items():
        for layout, sites in LAYOUTS.items() if word in name else ():
            recording, onsets_s, given_s, samples, channels = simulate(case, sites)
            line = f"{name + ', ' + layout:40}"
            for method, times_s in (("adswtteo_matched", None), ("adswtteo_matched", given_s), ("adswtteo", given_s)):
                options = {"detect_threshold": 5} if method == "adswtteo" else {}
                detection = sa.run_detection(recording, method, options, stimulus_times=times_s)
                line += "{:7}{:4}{:5.0%}".format(*score(detection.peaks, case.rate, onsets_s, samples, channels))
            stretches = detection.left_out
            lengths = (stretches["stop"] - stretches["start"]) / np.where(stretches["channel_index"] < 0, 1, len(sites))
            print(f"{line}{1000 * lengths.sum() / case.rate / NUM_STIMULI:13.2f}", flush=True)


if __name__ == "__main__":
    si.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
