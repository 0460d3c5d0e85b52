"""The steps from a source to its hybrid, and the words that describe them."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from spikeinterface.core import BaseRecording, BaseSorting

from .._core.wording import SignalWarning, count
from ..hybrid.make import WAVEFORM_ORIGIN, make_hybrid
from ..preprocessing.chain import Preprocessing
from .results import (
    save_quietly,
    saving_results,
)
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
    hybrid_kwargs: dict[str, Any]

    def make_hybrid(self, source: Source, whole: BaseRecording) -> Hybrid:
        """Preprocess only if the user asks for it, because each sorter has its own filters. Then add the units."""
        description, words = source.describe(whole, self.file_options)
        recording, _, parameters, facts = self.selection.apply(whole)
        parameters, facts = {"recording": description, **parameters}, {"recording": f"{source.name}: {words}", **facts}
        if self.preprocessing.filtered is not None:
            recording = recording.select_channels(recording.channel_ids)  # The user's own object stays as it is.
            recording.annotate(is_filtered=self.preprocessing.filtered)
        if self.preprocessing.band or self.preprocessing.has_reference:
            recording, steps, step_facts = self.preprocessing.apply(recording)
            parameters, facts = parameters | steps, facts | step_facts
        hybrid, truth = make_hybrid(recording, **self.hybrid_kwargs)

        snrs = truth.get_property("snr")
        sizes = f"{snrs[0]:g} to {snrs[-1]:g}" if snrs[0] < snrs[-1] else f"{snrs[0]:g}"
        num_spikes = count(truth.count_total_num_spikes(), "spike")
        facts["added"] = f"{count(len(snrs), 'unit')} of {sizes} noise levels, with {num_spikes}"
        facts["waveforms"] = _WAVEFORM_ORIGINS[truth.get_annotation(WAVEFORM_ORIGIN)]
        if recording.get_num_channels() == 1 and truth.get_annotation(WAVEFORM_ORIGIN) == "recording":
            warnings.warn(
                "On a single channel the added units cannot be moved, so they differ from the recording's own neurons "
                "only in size. Expect high errors, also for BEER and the floor.",
                SignalWarning,
                stacklevel=1,
            )
        parameters["hybrid"] = self.hybrid_kwargs | {"num_units": len(snrs)}
        return Hybrid(hybrid, truth, parameters | {"facts": facts}, facts)

    def export(self, path: Path, output: Path, *, overwrite: bool, job_kwargs: dict[str, Any]) -> Hybrid:
        """Write the hybrid and its truth, for a sorter that runs elsewhere."""
        (source,) = find_sources(path, self.file_options, None)
        with saving_results(output, overwrite=overwrite, inputs=[path]) as results:
            hybrid = self.make_hybrid(source, source.open(self.file_options))
            if num_positive := list(hybrid.truth.get_property("peak_sign")).count("pos"):
                hybrid.facts["signs"] = f"{num_positive} of the added units are positive, so set your sorter's sign"
            save_quietly(hybrid.recording, results.folder / "hybrid", verbose=False, **job_kwargs)
            save_quietly(hybrid.truth, results.folder / "truth")
            results.write_parameters("benchmark", hybrid.parameters)
        return hybrid
