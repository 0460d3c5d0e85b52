"""The steps from a source to its hybrids, and the words that describe them."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, Motion

from .._core.checks import check_integer
from .._core.wording import SignalWarning, count, option
from .._signal.parallel import resolve_job_kwargs
from ..hybrid.averages import find_large_spikes
from ..hybrid.background import Background
from ..hybrid.make import WAVEFORM_ORIGIN, AddedUnits, add_units
from ..io.errors import existing_path
from ..preprocessing.chain import Preprocessing
from .selection import Selection
from .sources import Source

# So many units show a difference of 10 points between two sorters in about 9 of 10 benchmarks.
_JUDGED_UNITS = 24
_SEED_STEP = 1000  # Benchmarks with the seeds 0, 1, 2 and so on then share no hybrid.
_WAVEFORM_ORIGINS = {"recording": "averages of the recording's own large spikes", "simulation": "simulated"}


class Hybrid(NamedTuple):
    recording: BaseRecording
    truth: BaseSorting
    seed: int


@dataclass
class Recipe:
    """The steps from a source to its hybrids."""

    file_options: dict[str, Any]
    selection: Selection
    preprocessing: Preprocessing
    added: AddedUnits
    motion: Any  # It becomes "auto", None, or the dict of a Motion, which can be hashed and written as JSON.
    seed: int

    def __post_init__(self) -> None:
        self.motion = _read_motion(self.motion)
        check_integer("seed", self.seed, at_least=0)

    def make_hybrids(
        self, source: Source, whole: BaseRecording, repeats: int | None, job_kwargs: dict[str, Any]
    ) -> tuple[list[Hybrid], dict[str, Any]]:
        """Return the lazy hybrids, whose units are numbered in one sequence, and their entries for parameters.json.

        The traces are preprocessed only if the user asks for it, because each sorter has its own filters.
        """
        description, words = source.describe(whole, self.file_options)
        recording, _, parameters, facts = self.selection.apply(whole)
        parameters, facts = {"recording": description, **parameters}, {"recording": f"{source.name}: {words}", **facts}
        if self.preprocessing.filtered is not None:
            recording = recording.select_channels(recording.channel_ids)  # The user's own object stays as it is.
            recording.annotate(is_filtered=self.preprocessing.filtered)
        if self.preprocessing.band or self.preprocessing.has_reference:
            recording, steps, step_facts = self.preprocessing.apply(recording)
            parameters, facts = parameters | steps, facts | step_facts

        is_motion_given = isinstance(self.motion, dict)
        motion = Motion.from_dict(self.motion) if is_motion_given else self.motion
        background = Background(recording, motion, resolve_job_kwargs(job_kwargs))
        groups = find_large_spikes(background)
        first = Hybrid(*add_units(background, groups, self.added, self.seed), self.seed)
        hybrids, num_units = [first], first.truth.get_num_units()
        if repeats is None:
            repeats = round(_JUDGED_UNITS / num_units) if self.added.num_units is None else 1
        for index in range(1, repeats):
            seed = self.seed + _SEED_STEP * index
            hybrid, truth = add_units(background, groups, self.added, seed)
            hybrids.append(Hybrid(hybrid, truth.rename_units(truth.unit_ids + index * num_units), seed))

        if recording.get_num_channels() == 1 and first.truth.get_annotation(WAVEFORM_ORIGIN) == "recording":
            warnings.warn(
                "On a single channel the added units cannot be moved, so they differ from the recording's own neurons "
                "only in size. Expect high errors, also for BEER and the floor.",
                SignalWarning,
                stacklevel=1,
            )
        facts["motion"] = _describe_motion(list(background.motions.values()), motion)
        facts["added"] = _describe_units(first.truth)
        facts["waveforms"] = _WAVEFORM_ORIGINS[first.truth.get_annotation(WAVEFORM_ORIGIN)]
        added = {"num_units": num_units, "snr": self.added.snr, "firing_rate_hz": self.added.firing_rate_hz}
        added |= {"seed": self.seed, "motion": "given" if is_motion_given else self.motion}
        return hybrids, parameters | {"hybrid": added, "facts": facts}


def _read_motion(motion: Any) -> Any:
    if motion is None or (isinstance(motion, str) and motion in ("auto", "none")):
        return "auto" if motion == "auto" else None
    if not isinstance(motion, Motion):
        folder = existing_path(motion)
        # SpikeInterface's correct_motion writes the Motion into a subfolder.
        folder = folder / "motion" if (folder / "motion").is_dir() else folder
        if not (folder / "spatial_bins_um.npy").is_file():
            raise ValueError(
                f"{option('motion')} must be auto, none, or a folder that Motion.save wrote. Got {motion}."
            )
        motion = Motion.load(folder)
    return motion.to_dict()


def _describe_units(truth: BaseSorting) -> str:
    snrs = truth.get_property("snr")
    sizes = f"{snrs[0]:g} to {snrs[-1]:g}" if snrs[0] < snrs[-1] else f"{snrs[0]:g}"
    return f"{count(len(snrs), 'unit')} of {sizes} noise levels, with {count(truth.count_total_num_spikes(), 'spike')}"


def _describe_motion(motions: list[Motion], asked: Any) -> str:
    if not motions:
        return "the added units stand still, " + ("as asked" if asked is None else "because no drift was found")
    range_um = max(np.ptp(np.concatenate(motion.displacement), axis=0).max() for motion in motions)
    origin = "as given" if isinstance(asked, Motion) else "as estimated from the recording's spikes"
    return f"the added units drift over up to {range_um:.0f} um, {origin}"
