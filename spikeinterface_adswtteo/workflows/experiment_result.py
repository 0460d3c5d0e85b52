"""The result of `detect_recordings`, which is read from the output folder of any release."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting

from .._core.outputs import PathLike
from .._core.wording import count, list_ids
from .._sortings import remembered_extent
from ..detection.tables import TOTALS_COLUMNS
from ..io.errors import existing_path
from ..io.saved import read_detected_or_saved_sorting
from ..plots.detection_report import draw_experiment
from .rates import compare_rates
from .results import SavedResult, printable, read_json

RECORD, SUMMARY, RATES, OVERVIEW = "experiment.json", "summary.csv", "rates.csv", "overview.html"
_SUMMARY_COLUMNS = ("path", "comparable_rate_hz", *TOTALS_COLUMNS, "warnings", "error")
_NOT_FINISHED = "This recording is not finished. Repeat the call to continue."


class ExperimentResult(SavedResult):
    """The result of `detect_recordings`. Its spikes are read from its folder when they are asked for.

    Attributes
    ----------
    summary : pandas.DataFrame
        A row for each recording, by name, with the columns of ``summary.csv``. Compare recordings by
        ``comparable_rate_hz``. ``error`` says why one failed.
    folder : Path
        The folder with the results and the reports.
    """

    def __init__(
        self, folder: Path, finished: dict[str, Path], others: dict[str, dict[str, Any]], comparison: dict[str, Any]
    ) -> None:
        self.folder, self._folders = folder, finished
        self._written = {name: _time_written(path) for name, path in finished.items()}
        self._stored = stored = {name: _read_parameters(path) for name, path in finished.items()}
        rows = {name: dict(row) for name, row in others.items()}
        for name, one in stored.items():
            rows.setdefault(name, {}).update(one["summary"], path=one["recording"]["path"])
            rows[name]["comparable_rate_hz"] = comparison.get("rates_hz", {}).get(name)
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="recording"), columns=_SUMMARY_COLUMNS)
        counts, rates = ("num_channels", "num_spikes"), ("comparable_rate_hz", "rate_hz")
        self.summary = table.astype(dict.fromkeys(counts, "Int64") | dict.fromkeys(rates, float))

        good = self.summary[self.summary["error"].isna()]
        self.headline = f"Found {count(good['num_spikes'].sum(), 'spike')}"
        if folder in finished.values():
            self.facts = next(iter(stored.values()))["facts"]
            return
        self.headline += f" in {count(len(good), 'recording')}"
        self.facts = {"recordings": f"{len(good)} of {len(rows)} finished"}
        if len(good):
            self.facts["threshold"] = stored[good.index[0]]["facts"]["threshold"]
        if len(rates_hz := good["comparable_rate_hz"].dropna()):
            self.facts["comparable rate"] = f"{rates_hz.min():.1f} to {rates_hz.max():.1f} spikes/s per channel"
        self.facts |= comparison.get("facts", {})
        if outdated := [path.parent.name for path in folder.glob("*/parameters.json") if path.parent.name not in rows]:
            self.facts["not included"] = f"{list_ids(outdated)}, from an earlier call with other settings"

    @classmethod
    def load(cls, folder: PathLike) -> "ExperimentResult":
        """Open a folder that `detect_recordings`, `save` or ``adswtteo detect`` wrote."""
        folder = existing_path(folder).resolve()
        if not (folder / RECORD).exists():
            if read_json(folder / "parameters.json").get("command") != "detect":
                raise ValueError(f"{folder} is no output of detect_recordings or of adswtteo detect.")
            stored = _read_parameters(folder)
            rates_hz = {stored["name"]: stored["summary"]["rate_hz"]}  # There is no other recording to allow for.
            return cls(folder, {stored["name"]: folder}, {}, {"rates_hz": rates_hz})
        record = read_json(folder / RECORD)
        # Release 0.3 listed the totals of its finished recordings in the record, and kept no errors there.
        totals = {row["folder"]: row for row in record.get("finished", {}).values()}
        finished = {name: folder / name for name in totals or read_finished(folder, record)}
        finished = {name: path for name, path in finished.items() if path.exists()}
        rows = {}
        for key, name in record["folders"].items():
            if name in finished or not (folder / name).exists():
                error = record.get("errors", {}).get(name, None if name in finished else _NOT_FINISHED)
                path = printable(key) if Path(key).is_absolute() else None
                rows[name] = totals.get(name, {}) | {"path": path, "error": error}
        return cls(folder, finished, rows, record.get("comparison", {}))

    @cached_property
    def channels(self) -> pd.DataFrame:
        """A row for each channel of each recording, with ``recording`` and the columns of ``channels.csv``."""
        return self._read_table("channels.csv")

    @cached_property
    def rates(self) -> pd.DataFrame:
        """A row for each channel of each recording, with the columns of ``rates.csv``."""
        if "searched_s" not in self.channels:
            raise ValueError("Release 0.3 did not measure the searched time. Detect again to get comparable rates.")
        return compare_rates(self.channels, self._stored, self._read_peaks)

    @cached_property
    def spikes(self) -> pd.DataFrame:
        """A row for each spike of each recording, with ``recording`` and the columns of ``spikes.csv``."""
        return self._read_table("spikes.csv")

    @cached_property
    def sortings(self) -> dict[str, BaseSorting]:
        """The spikes of each recording, by name, as a Sorting with one unit for each channel."""
        return {name: self._read_sorting(name) for name in self._folders}

    @cached_property
    def peaks(self) -> dict[str, np.ndarray]:
        """The spikes of each recording, by name, in the form that ``detect_peaks`` returns."""
        return {name: self._read_peaks(name) for name in self._folders}

    @cached_property
    def waveforms(self) -> dict[str, np.ndarray]:
        """Each recording's ``waveforms.npy``, by name. It is shaped (spikes, samples), in the order of `spikes`."""
        paths = {name: self._folder_of(name) / "waveforms.npy" for name in self._folders}
        if not all(path.exists() for path in paths.values()):
            raise ValueError("The waveforms were not exported. Detect again with waveforms=True, or with --waveforms.")
        return {name: np.load(path, mmap_mode="r") for name, path in paths.items()}

    def plot(self) -> Any:
        """Draw the comparable rate and the noise of each channel, recording by recording, and return the figure."""
        if "searched_s" not in self.channels:  # Releases up to 0.3 have no comparable rates.
            return draw_experiment(self.channels, self.summary)
        return draw_experiment(self.channels.assign(comparable_rate_hz=self.rates["comparable_rate_hz"]), self.summary)

    def _repr_html_(self) -> str:
        return self._as_html(self.summary.drop(columns="path"))

    def _folder_of(self, name: str) -> Path:
        if _time_written(self._folders[name]) != self._written[name]:
            raise ValueError(f"A later run has replaced {self._folders[name]}. Open it with ExperimentResult.load.")
        return self._folders[name]

    def _read_sorting(self, name: str) -> BaseSorting:
        return read_detected_or_saved_sorting(self._folder_of(name) / "sorting")

    def _read_peaks(self, name: str) -> np.ndarray:
        return np.load(self._folder_of(name) / "peaks.npy")

    def _read_table(self, file_name: str) -> pd.DataFrame:
        tables = {}
        for name in self._folders:
            unit_ids = self._read_sorting(name).unit_ids
            texts = {"channel_id": str, "channel_name": str}
            table = pd.read_csv(self._folder_of(name) / file_name, dtype=texts, keep_default_na=False, na_values=[""])
            # The file holds each id as text, which has a leading apostrophe if it looks like a formula.
            ids = {f"{prefix}{one}": one for prefix in ("'", "") for one in unit_ids.tolist()}
            tables[name] = table.assign(channel_id=table["channel_id"].map(ids).astype(unit_ids.dtype))
            if file_name == "channels.csv":  # The peaks refer to the channels' order, which a spreadsheet may change.
                tables[name] = tables[name].set_index("channel_id").loc[unit_ids].reset_index()
        return pd.concat(tables, names=["recording"]).reset_index("recording").reset_index(drop=True)


def _read_parameters(folder: Path) -> dict[str, Any]:
    """Return a recording's parameters.json. Up to release 0.3 it had no totals, so those come from the Sorting."""
    stored = read_json(folder / "parameters.json")
    if "summary" in stored:
        return stored
    sorting = read_detected_or_saved_sorting(folder / "sorting")
    extents = [remembered_extent(sorting, index) for index in range(sorting.get_num_segments())]
    duration_s = sum(extent[1] for extent in extents if extent) / sorting.sampling_frequency
    num_channels, num_spikes = sorting.get_num_units(), sorting.count_total_num_spikes()
    threshold = stored.get("detect_threshold", stored["method_kwargs"].get("detect_threshold"))
    summary = {"num_channels": num_channels, "duration_s": duration_s, "num_spikes": num_spikes}
    summary |= {"rate_hz": num_spikes / num_channels / duration_s, "detect_threshold": threshold}
    return stored | {"name": folder.name, "summary": summary, "facts": {"threshold": str(threshold)}}


def read_finished(output: Path, record: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the parameters.json of each recording that was detected with the record's settings, by name."""
    stored = {name: read_json(output / name / "parameters.json") for name in record["folders"].values()}
    return {name: one for name, one in stored.items() if one.get("experiment_hash", "") == record.get("hash")}


def _time_written(folder: Path) -> int:
    return (folder / "parameters.json").stat().st_mtime_ns
