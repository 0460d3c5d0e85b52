"""The steps from a source to its hybrid, and the words that describe them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, Motion

from .._core.wording import SignalWarning, count, option
from ..hybrid.make import WAVEFORM_ORIGIN, AddedUnits, HybridMaker
from ..io.errors import existing_path
from ..preprocessing.chain import Preprocessing
from .results import save_quietly, saving_results
from .selection import Selection
from .sources import Source, find_sources

_WAVEFORM_ORIGINS = {"recording": "averages of the recording's own large spikes", "simulation": "simulated"}


class Hybrid(NamedTuple):
    recording: BaseRecording
    truth: BaseSorting
    parameters: dict[str, Any]  # How it was made, as parameters.json records it.
    facts: dict[str, str]  # How it was made, as the summary and the report describe it.


@dataclass(frozen=True)
class Recipe:
    """The steps from a source to its hybrid."""

    file_options: dict[str, Any]
    selection: Selection
    preprocessing: Preprocessing
    added: AddedUnits
    motion: Any  # It is "auto", None, or the dict of a Motion, which can be hashed and written as JSON.

    def prepare(self, source: Source, whole: BaseRecording, job_kwargs: dict[str, Any]) -> Callable[[int], Hybrid]:
        """Measure the recording, and return a function from a seed to a hybrid.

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
        motion = Motion.from_dict(self.motion) if isinstance(self.motion, dict) else self.motion
        maker = HybridMaker(recording, motion, job_kwargs)
        facts["motion"] = _describe_motion(list(maker.background.motions.values()), motion)
        return partial(self._make, maker, parameters, facts)

    def _make(self, maker: HybridMaker, parameters: dict[str, Any], facts: dict[str, str], seed: int) -> Hybrid:
        hybrid, truth = maker.make(self.added, seed)
        facts = dict(facts)
        snrs = truth.get_property("snr")
        sizes = f"{snrs[0]:g} to {snrs[-1]:g}" if snrs[0] < snrs[-1] else f"{snrs[0]:g}"
        num_spikes = count(truth.count_total_num_spikes(), "spike")
        facts["added"] = f"{count(len(snrs), 'unit')} of {sizes} noise levels, with {num_spikes}"
        facts["waveforms"] = _WAVEFORM_ORIGINS[truth.get_annotation(WAVEFORM_ORIGIN)]
        if hybrid.get_num_channels() == 1 and truth.get_annotation(WAVEFORM_ORIGIN) == "recording":
            warnings.warn(
                "On a single channel the added units cannot be moved, so they differ from the recording's own neurons "
                "only in size. Expect high errors, also for BEER and the floor.",
                SignalWarning,
                stacklevel=1,
            )
        added = {"num_units": len(snrs), "snr": self.added.snr, "firing_rate_hz": self.added.firing_rate_hz}
        added |= {"seed": seed, "motion": "given" if isinstance(self.motion, dict) else self.motion}
        return Hybrid(hybrid, truth, parameters | {"hybrid": added, "facts": facts}, facts)

    def export(self, path: Path, output: Path, *, seed: int, overwrite: bool, job_kwargs: dict[str, Any]) -> Hybrid:
        """Write the hybrid and its truth, for a sorter that runs elsewhere."""
        (source,) = find_sources(path, self.file_options, None)
        with saving_results(output, overwrite=overwrite, inputs=[path]) as results:
            hybrid = self.prepare(source, source.open(self.file_options), job_kwargs)(seed)
            if num_positive := list(hybrid.truth.get_property("peak_sign")).count("pos"):
                hybrid.facts["signs"] = f"{num_positive} of the added units are positive, so set your sorter's sign"
            save_quietly(hybrid.recording, results.folder / "hybrid", verbose=False, **job_kwargs)
            save_quietly(hybrid.truth, results.folder / "truth")
            results.write_parameters("benchmark", hybrid.parameters)
        return hybrid


def read_motion(motion: Any) -> Any:
    """Convert the option ``motion`` to the form that a `Recipe` holds."""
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


def _describe_motion(motions: list[Motion], asked: Any) -> str:
    if not motions:
        return "the added units stand still, " + ("as asked" if asked is None else "because no drift was found")
    range_um = max(np.ptp(np.concatenate(motion.displacement), axis=0).max() for motion in motions)
    origin = "as given" if isinstance(asked, Motion) else "as estimated from the recording's spikes"
    return f"the added units drift over up to {range_um:.0f} um, {origin}"
