"""The data of a result, and its file: a zip of plain NumPy arrays with a JSON header, as docs/formats.md describes."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np

from ... import __version__
from ..._core.checks import check_flag
from ..._core.outputs import PathLike, atomic_file
from ..model.estimate import MIN_SPIKES, UNTRAINED, BeerEstimate, Plane, make_estimate
from ..trains import Decisions, Trains

Tested = tuple[Trains, dict[str, Any]]  # A comparison's sorted spike trains, and its options.

FORMAT_NAME, FORMAT_VERSION = "spikeinterface-adswtteo BEER", 3
_PLANE_ARRAYS = ("points", "is_unit", "is_accepted", "boundary")
_METHODS, _DECISION_ARRAYS = ("beer", "floor"), ("is_detected", "is_accepted", "false_times")
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError, SyntaxError)
_CONTENT_DAMAGE = (KeyError, ValueError, TypeError, IndexError, AttributeError)
_MIN_DETECTED_FOR_OK = 50
_DOUBTFUL = "doubtful truth"


@dataclass(frozen=True)
class Details:
    """The results for single spikes. A file of format version 1 does not have them."""

    beer: Decisions
    floor: Decisions
    neighbours: list[int]  # These index `Contents.known_trains`.
    example_indices: np.ndarray  # Evenly spaced true spikes, and some that BEER missed.
    example_waveforms: np.ndarray  # (examples, samples): on the main channel in noise levels, centred on the peak
    floor_is_beer: bool = False  # The floor's own estimate was worse than BEER, so `floor` is a copy of `beer`.


@dataclass(frozen=True)
class UnitRecord:
    """The result for one true unit. A unit that could not be located has no channels, and its sign and lag are 0."""

    spikes: np.ndarray  # Packed times, without the lag.
    estimate: BeerEstimate
    sign: int
    lag: int  # In samples.
    snr: float
    channel_ids: list[Any]  # The main channel comes first.
    average: np.ndarray  # (samples, channels) in noise levels, centred on the given times
    details: Details | None
    truth_problem: str | None = None  # The status of a unit whose true times do not fit. See `truth_checks`.

    @property
    def is_withheld(self) -> bool:
        """Whether no error is reported, because of the true times. Format 2 has errors even for such a unit."""
        return self.truth_problem not in (None, _DOUBTFUL)

    @property
    def status(self) -> str:
        estimate = self.estimate
        if estimate.num_spikes < MIN_SPIKES:
            return "too few spikes"
        if self.truth_problem:
            return self.truth_problem
        if estimate._plane is None:
            return "not detected"
        if estimate.num_hits == 0:
            return "not separable"
        return "few spikes" if estimate.num_detected < _MIN_DETECTED_FOR_OK else "ok"


def unlocated_record(spikes: np.ndarray) -> UnitRecord:
    nothing = Decisions.from_indices(len(spikes))
    details = Details(nothing, nothing, [], np.zeros(0, dtype=np.int64), np.zeros((0, 0), dtype=np.float32))
    estimate = make_estimate(len(spikes), UNTRAINED, np.zeros((2, len(UNTRAINED.thresholds)), dtype=np.int64))
    average = np.zeros((0, 0), dtype=np.float32)
    return UnitRecord(spikes, estimate, sign=0, lag=0, snr=0.0, channel_ids=[], average=average, details=details)


@dataclass(frozen=True)
class Contents:
    """All the data of a result, which is also what its file holds."""

    units: dict[Any, UnitRecord]
    sampling_frequency: float
    num_samples: list[int]  # The length of each segment.
    params: dict[str, Any]
    juxta: dict[str, Any] | None  # How the truth was detected, if it came from a juxtacellular trace.
    known_trains: list[np.ndarray]  # The spikes of all located units, estimated or not, with their lags added.
    unlabelled: np.ndarray  # (stretches, 2): the start and stop of each stretch that the truth does not cover


def save_contents(beer: Contents, path: PathLike, overwrite: bool, tested: Tested | None = None) -> None:
    """Write a result, and with it the trains and the options of a comparison if there is one."""
    # NumPy gets a file object, because it would add ".npz" to a name.
    with atomic_file(path, overwrite=check_flag("overwrite", overwrite)) as partial, partial.open("wb") as file:
        write_contents(beer, file, tested)


def write_contents(beer: Contents, file: BinaryIO, tested: Tested | None = None) -> None:
    arrays: dict[str, Any] = {f"known{index}_spikes": train for index, train in enumerate(beer.known_trains)}
    arrays["unlabelled"] = beer.unlabelled
    units = []
    for index, (unit_id, unit) in enumerate(beer.units.items()):
        arrays |= {f"unit{index}_{name}": array for name, array in _arrays_of(unit).items()}
        units.append(
            {
                "id": unit_id,
                "sign": unit.sign,
                "lag": unit.lag,
                "snr": unit.snr,
                "channel_ids": unit.channel_ids,
                "is_trained": unit.estimate._plane is not None,
                "training_counts": unit.estimate._training_counts,
                "neighbours": unit.details and unit.details.neighbours,
                "floor_is_beer": unit.details and unit.details.floor_is_beer,
                "truth_problem": unit.truth_problem,
            }
        )
    header = {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "sampling_frequency": beer.sampling_frequency,
        "num_samples": beer.num_samples,
        "params": beer.params,
        "juxta": beer.juxta,
        "units": units,
        "num_known": len(beer.known_trains),
        "comparison": tested and {"unit_ids": list(tested[0]), "options": tested[1]},
    }
    if tested:
        arrays |= {f"tested{index}_spikes": train for index, train in enumerate(tested[0].values())}
    text = json.dumps(header, default=lambda value: value.tolist())
    np.savez_compressed(file, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def _arrays_of(unit: UnitRecord) -> dict[str, np.ndarray]:
    estimate, details = unit.estimate, unit.details
    arrays = {"spikes": unit.spikes, "average": unit.average}
    arrays |= {"thresholds": estimate._thresholds, "accepted": estimate._accepted}
    if estimate._plane is not None:
        arrays |= {name: getattr(estimate._plane, name) for name in _PLANE_ARRAYS}
    if details is not None:
        for method, decisions in zip(_METHODS, (details.beer, details.floor), strict=True):
            arrays |= {f"{method}_{name}": getattr(decisions, name) for name in _DECISION_ARRAYS}
        arrays |= {"example_indices": details.example_indices, "example_waveforms": details.example_waveforms}
    return arrays


def read_contents(file: Any, name: str) -> tuple[Contents, Tested | None]:
    """Return a result, and the trains and the options of a comparison if there is one. ``name`` is for messages."""
    try:
        # NumPy stops reading where an array ends, so it may never verify the checksum.
        if zipfile.ZipFile(file).testzip() is not None:
            raise ValueError("a checksum is wrong")
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != FORMAT_NAME:
                raise ValueError("another format")
            if header["format_version"] <= FORMAT_VERSION:
                return _read(archive, header)
    except (*_ZIP_DAMAGE, *_CONTENT_DAMAGE) as error:
        raise ValueError(f"{name} is damaged, or is not a saved BEER result. Compute and save it again.") from error
    raise ValueError(
        f"{name} has BEER format version {header['format_version']}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade spikeinterface-adswtteo."
    )


def _read(archive: Mapping[str, np.ndarray], header: dict[str, Any]) -> tuple[Contents, Tested | None]:
    units = {unit["id"]: _read_unit(archive, index, unit) for index, unit in enumerate(header["units"])}
    known = [archive[f"known{index}_spikes"] for index in range(header.get("num_known", 0))]
    if any(index >= len(known) for unit in units.values() if unit.details for index in unit.details.neighbours):
        raise ValueError("a neighbour is missing")
    unlabelled = archive.get("unlabelled", np.zeros((0, 2), dtype=np.int64))
    beer = Contents(
        units, header["sampling_frequency"], header["num_samples"], header["params"], header["juxta"], known, unlabelled
    )
    comparison = header["comparison"]
    if comparison is None:
        return beer, None
    trains = {unit_id: archive[f"tested{index}_spikes"] for index, unit_id in enumerate(comparison["unit_ids"])}
    return beer, (trains, comparison["options"])


def _read_unit(archive: Mapping[str, np.ndarray], index: int, unit: dict[str, Any]) -> UnitRecord:
    def array(name: str) -> np.ndarray:
        return archive[f"unit{index}_{name}"]

    spikes, thresholds, accepted = array("spikes"), array("thresholds"), array("accepted")
    if accepted.shape != (2, len(thresholds)) or 0.0 not in thresholds or accepted[1, 0] > len(spikes):
        raise ValueError("the counts do not fit together")
    plane = Plane(*map(array, _PLANE_ARRAYS)) if unit["is_trained"] else None
    counts, neighbours = unit.get("training_counts"), unit.get("neighbours")  # Format 1 has neither key.
    details = None
    estimate = BeerEstimate(len(spikes), thresholds, accepted, plane, counts and tuple(counts))
    if neighbours is not None:
        beer, floor = (Decisions(*(array(f"{method}_{name}") for name in _DECISION_ARRAYS)) for method in _METHODS)
        if any(flags.shape != spikes.shape for one in (beer, floor) for flags in (one.is_detected, one.is_accepted)):
            raise ValueError("the decisions do not fit the spikes")
        examples = array("example_indices"), array("example_waveforms")
        # Release 0.2 did not store this flag. Two methods that make exactly the same errors reveal the copy.
        is_copy = all(np.array_equal(getattr(beer, name), getattr(floor, name)) for name in _DECISION_ARRAYS)
        floor_is_beer = unit.get("floor_is_beer", is_copy and 0 < beer.rates()["error"] < 0.5)
        details = Details(beer, floor, neighbours, *examples, bool(floor_is_beer))
    return UnitRecord(
        spikes=spikes,
        estimate=estimate,
        sign=unit["sign"],
        lag=unit["lag"],
        snr=unit["snr"],
        channel_ids=unit["channel_ids"],
        average=array("average"),
        details=details,
        truth_problem=_DOUBTFUL if unit.get("has_doubtful_truth") else unit.get("truth_problem"),
    )
