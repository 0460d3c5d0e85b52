"""``adswtteo demo``: detection, encoding and BEER on a generated recording."""

import os
import tempfile
import time
from itertools import count as count_from
from pathlib import Path
from typing import Any

import numpy as np
import spikeinterface.core as si
import typer

import spikeinterface_adswtteo as sa

from .._core.wording import count, describe_recording
from ..workflows.results import Results, saving_results
from .options import JobOptions, OutputOptions
from .runner import show_summary

_NAME = "adswtteo_demo"


def demo(destination: OutputOptions, jobs: JobOptions) -> None:
    """Show detection, encoding and BEER on a generated recording.

    Needs no files and no network. Writes detection.png, encoding.png and beer.png.

    \b
    Examples:
      adswtteo demo
      adswtteo demo -o pictures
    """
    started = time.perf_counter()
    job_kwargs = jobs.job_kwargs
    output = destination.output or _unused_folder()
    with saving_results(output, overwrite=destination.overwrite) as results:
        generated, truth = si.generate_ground_truth_recording(
            durations=[20.0], num_channels=8, num_units=5, noise_kwargs={"noise_levels": 12.0}, seed=2
        )
        # The traces are loaded, so that the speed shown is that of detection and not that of generating noise.
        recording = si.NumpyRecording(generated.get_traces(), generated.sampling_frequency)
        recording.set_probe(generated.get_probe())
        typer.echo(f"Generated {describe_recording(recording)}, with {count(truth.count_total_num_spikes(), 'spike')}.")
        _show_detection(recording, truth, job_kwargs, results)
        _show_encoding(job_kwargs, results)
        _show_beer(recording, truth, job_kwargs, results)
    show_summary(f"Done in {time.perf_counter() - started:.0f} s.", {"plots": results.describe()})


def _unused_folder() -> Path:
    parent = Path() if os.access(".", os.W_OK) else Path(tempfile.gettempdir())
    folders = (parent / (_NAME if number == 1 else f"{_NAME}_{number}") for number in count_from(1))
    return next(folder for folder in folders if not folder.exists())


def _show_detection(
    recording: si.BaseRecording, truth: si.BaseSorting, job_kwargs: dict[str, Any], results: Results
) -> None:
    from ..detection.accuracy import count_hits

    spikes, is_near = truth.to_spike_vector(), si.get_channel_distances(recording) <= 75
    offsets_um = truth.get_property("gt_unit_locations")[:, None, :2] - recording.get_channel_locations()
    channels = np.linalg.norm(offsets_um, axis=2).argmin(axis=1)[spikes["unit_index"]]
    method, quietly = "adswtteo_matched", job_kwargs | {"progress_bar": False}
    sa.detect_spikes(recording, method, job_kwargs=job_kwargs)  # This call may compile, so it is not timed.
    started = time.perf_counter()
    peaks = sa.run_detection(recording, method, job_kwargs=quietly).peaks
    speed = recording.get_duration() / (time.perf_counter() - started)
    counts = count_hits(spikes["sample_index"], channels, peaks, round(recording.sampling_frequency / 2000), is_near)
    results.add_figure("detection.png", lambda: sa.plot_detection(recording, method=method))
    rows = {
        "recall": f"{counts.recall:.3f}",
        "precision": f"{counts.precision:.3f}",
        "speed": f"{speed:.0f} x real time",
    }
    show_summary(f"Detection with {method}", rows)


def _show_encoding(job_kwargs: dict[str, Any], results: Results) -> None:
    phases = 2 * np.pi * np.arange(5000)[:, None] / 1000
    lfp = si.NumpyRecording([80 * np.sin(phases * [3, 7]) + 30 * np.sin(phases * [11.3, 1.7])], 1000.0)
    bsa = sa.bsa_encode(lfp, job_kwargs=job_kwargs)
    poisson = sa.poisson_encode(lfp, max_rate_hz=200, seed=0, job_kwargs=job_kwargs)
    results.add_figure("encoding.png", lambda: sa.plot_encoding(lfp, bsa, time_range=(1.0, 1.6)))
    snr_db = bsa.get_property("reconstruction_snr_db").mean()
    rows = {
        "BSA": f"{count(bsa.count_total_num_spikes(), 'spike')}, decoded at {snr_db:.0f} dB",
        "Poisson": f"{count(poisson.count_total_num_spikes(), 'spike')} at 0 to 200 Hz",
    }
    show_summary(f"Encoding a slow signal ({describe_recording(lfp)})", rows)


def _show_beer(
    recording: si.BaseRecording, truth: si.BaseSorting, job_kwargs: dict[str, Any], results: Results
) -> None:
    beer = sa.compute_beer(recording, truth, job_kwargs=job_kwargs)
    errors = beer.summary["error"]
    results.add_figure("beer.png", lambda: sa.plot_beer(beer, errors.idxmax()))
    rows = {
        f"unit {unit_id}": f"{row.error:.1%}, floor {row.floor_error:.1%}" for unit_id, row in beer.summary.iterrows()
    }
    show_summary(
        "BEER, the lowest error of a threshold and an ellipsoid, and the floor, which no sorter should beat", rows
    )
