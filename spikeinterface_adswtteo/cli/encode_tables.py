"""The data files and the summary of ``adswtteo encode``."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.outputs import write_csv
from .._core.wording import count, describe_recording, spelling_options_as
from ..encoding import stored
from ..encoding.export import to_spike_counts


def write_data(folder: Path, encoded: BaseSorting, *, with_spike_table: bool) -> None:
    """Write the Sorting and the tables."""
    encoding = encoded.get_annotation(stored.ANNOTATION)
    for key in encoded.get_property_keys():
        # Phy's tables give text as Python objects, which would be saved as pickles.
        if (values := encoded.get_property(key)).dtype.kind == "O":
            encoded.set_property(key, values.astype(str))
    encoded.save(folder=folder / "sorting")
    # The provenance of a Sorting in memory is a pickled second copy of its spikes.
    (folder / "sorting" / "provenance.pkl").unlink(missing_ok=True)
    write_csv(folder / "units.csv", _unit_table(encoded, encoding))
    if with_spike_table:
        write_csv(folder / "spikes.csv", _spike_table(encoded, encoding))


def write_counts(folder: Path, encoded: BaseSorting, bin_ms: float | None) -> None:
    """Write the spike counts with shape (time, trial, input). A recording with one segment is one trial."""
    with spelling_options_as({"bin_ms": "--counts-bin-ms"}):
        counts = to_spike_counts(encoded, segment_index=range(encoded.get_num_segments()), bin_ms=bin_ms)
    np.save(folder / "counts.npy", counts)


def summary_rows(source: BaseRecording | BaseSorting, encoded: BaseSorting) -> dict[str, str]:
    """Describe the source, the parameters used and the result."""
    encoding = encoded.get_annotation(stored.ANNOTATION)
    parameters, table = encoding["parameters"], _unit_table(encoded, encoding)
    if isinstance(source, BaseRecording):
        rows = {"recording": describe_recording(source)}
    else:
        duration_s = sum(encoding["num_samples"]) / encoded.sampling_frequency
        units, spikes = count(source.get_num_units(), "unit"), count(source.count_total_num_spikes(), "spike")
        rows = {"sorting": f"{units}, {spikes}, {duration_s:,.1f} s"}
    if encoding["method"] == "bsa":
        rows["parameters"] = (
            f"{parameters['rule']} rule, {count(len(parameters['kernel']), 'tap')}, "
            f"threshold {parameters['threshold']:.4g}"
        )
        snr_db = table[stored.SNR][np.isfinite(table[stored.SNR])]
        rows["SNR (dB)"] = (
            f"{np.median(snr_db):.1f} on the median unit ({snr_db.min():.1f} to {snr_db.max():.1f})"
            if len(snr_db)
            else "none: the signal is constant"
        )
    else:
        rates = "the units' rates" if parameters["max_rate_hz"] is None else f"0 to {parameters['max_rate_hz']:g} Hz"
        rows["parameters"] = f"{rates}, refractory {parameters['refractory_ms']:.3g} ms, seed {parameters['seed']}"
    if encoded.sampling_frequency != source.sampling_frequency:
        rows["spikes sampled at"] = f"{encoded.sampling_frequency:g} Hz"
    rates_hz = table["rate_hz"]
    return rows | {"spikes/s": f"{rates_hz.mean():,.1f} per unit ({rates_hz.min():,.1f} to {rates_hz.max():,.1f})"}


def _unit_table(encoded: BaseSorting, encoding: dict[str, Any]) -> dict[str, np.ndarray]:
    num_spikes = encoded.get_property(stored.NUM_SPIKES)
    table = {
        "unit_id": encoded.unit_ids,
        "num_spikes": num_spikes,
        "rate_hz": num_spikes * encoded.sampling_frequency / sum(encoding["num_samples"]),
    }
    if (bounds := encoded.get_property(stored.VALUE_RANGE)) is not None:
        table |= {"value_low": bounds[:, 0], "value_high": bounds[:, 1]}
    keys = (stored.SNR, stored.GAIN, stored.OFFSET, stored.NAME, stored.SNR_WITH_ARTEFACTS)
    return table | {key: encoded.get_property(key) for key in keys if key in encoded.get_property_keys()}


def _spike_table(encoded: BaseSorting, encoding: dict[str, Any]) -> dict[str, np.ndarray]:
    spikes = encoded.to_spike_vector()
    times_s = spikes["sample_index"] / encoded.sampling_frequency
    return {
        "unit_id": encoded.unit_ids.astype(object)[spikes["unit_index"]],
        "segment_index": spikes["segment_index"],
        "sample_index": spikes["sample_index"],
        "time_s": times_s.round(7),
        "clock_time_s": (times_s + np.array(encoding["t_starts"])[spikes["segment_index"]]).round(7),
    }
