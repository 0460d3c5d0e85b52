"""What every detector of this package does to be the first node of a SpikeInterface pipeline."""

import difflib
import inspect
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.core.node_pipeline import PeakDetector

from .._core.checks import check_number
from .._signal.diagnosis import check_noise_levels, choose_baseline, find_concerns, warn, warn_not_finite
from .._signal.neighbours import Neighbours, find_neighbours, get_locations_um
from .._signal.sampling import check_recording, segment_lengths, survey_recording
from .peaks import ChunkPeaks

_WARNING_LOCK = threading.Lock()


class Statistic(NamedTuple):
    """What a detector judged each sample of one channel by."""

    name: str
    values: np.ndarray
    threshold_name: str
    thresholds: np.ndarray
    amplitude_name: str
    amplitude_levels: list[float]  # that the centred trace must pass, in raw units
    spans_decades: bool


class StreamingDetector(PeakDetector):
    """A detector whose peaks do not depend on the chunks. Subclasses give `get_margin`, `detect` and `explain`."""

    name: str
    neighbours: Neighbours | None
    engine = "numba"
    preferred_mp_context = None
    # SpikeInterface's own estimate draws unseeded random chunks, so its peaks vary from run to run.
    need_noise_levels = False
    need_first_call_before_pipeline = True

    def __init__(self, recording: BaseRecording, return_output: bool) -> None:
        check_recording(recording)
        super().__init__(recording, return_output=return_output)
        self.recording = recording
        self._segment_lengths = segment_lengths(recording)

    def detect(self, traces: np.ndarray, first_sample: int, rows: range) -> ChunkPeaks:
        """Detect in ``rows`` of traces that start at ``first_sample`` and end with their margin or their segment."""
        raise NotImplementedError

    def explain(self, segment_index: int, start: int, stop: int, channel: int) -> Statistic:
        """Compute the detection statistic at every sample of a range, for drawing."""
        raise NotImplementedError

    def compute(
        self, traces: np.ndarray, start_frame: int, end_frame: int, segment_index: int, max_margin: int
    ) -> tuple[np.ndarray]:
        # The traces come with this node's margin, not max_margin. The zeros that fill it past the ends of a segment
        # are cut off, because they are not silence on a channel with an offset.
        start_frame, end_frame = int(start_frame), int(end_frame)
        first_given = start_frame - self.get_margin()
        first_sample = max(first_given, 0)
        padding = first_sample - first_given
        real = traces[padding : self._segment_lengths[segment_index] - first_given]
        found = self.detect(real, first_sample, range(start_frame - first_sample, end_frame - first_sample))
        self.report_not_finite(found.is_not_finite)

        peaks = np.zeros(len(found.columns["sample_index"]), dtype=self.get_dtype())
        for field, values in found.columns.items():
            peaks[field] = values
        peaks["sample_index"] += padding
        peaks["segment_index"] = segment_index
        return (peaks,)

    def _first_call_before_pipeline(self) -> None:
        # Compiles the kernels once, before any worker starts. The inherited version needs a long enough segment.
        self.detect(np.zeros((1, self.recording.get_num_channels()), dtype=self.recording.get_dtype()), 0, range(0))

    def _read_with_margin(self, segment_index: int, start: int, stop: int, channels: Any) -> tuple[np.ndarray, int]:
        """Return some channels' traces, and the sample at which they start."""
        first = max(start - self.get_margin(), 0)
        last = min(stop + self.get_margin(), self._segment_lengths[segment_index])
        channel_ids = self.recording.channel_ids[channels]
        return self.recording.get_traces(segment_index, first, last, channel_ids=channel_ids), first

    def _amplitude_levels(self, channel: int, signs: tuple[int, ...], num_noise_levels: float) -> list[float]:
        level = num_noise_levels * self.noise_levels[channel]
        return [sign * level for sign in signs if level > 0]

    def _reject_unknown(self, names: Iterable[str], *takers: Callable[..., Any]) -> None:
        known = [
            parameter.name
            for taker in takers
            for parameter in inspect.signature(taker).parameters.values()
            if parameter.kind is parameter.KEYWORD_ONLY and parameter.name != "return_output"
        ]
        for name in set(names) - set(known):
            hints = "".join(f" Did you mean {hint}?" for hint in difflib.get_close_matches(name, known, n=1))
            raise ValueError(f"{name} is not a parameter of {self.name!r}.{hints} It takes {', '.join(known)}.")

    def _find_neighbours(self, radius_um: Any) -> Neighbours | None:
        if radius_um is None:
            return None
        radius_um = check_number("radius_um", radius_um, at_least=0)
        return find_neighbours(get_locations_um(self.recording), radius_um)

    def _measure_baseline(self, noise_levels: Any) -> None:
        """Set ``baseline``. This is the first step that reads traces, so all arguments are checked before it."""
        given_levels = check_noise_levels(noise_levels, self.recording.get_num_channels())
        self.survey = survey = survey_recording(self.recording, given_levels)
        self.baseline = choose_baseline(survey, given_levels)
        self.noise_levels = self.baseline.noise_levels
        if sum(self._segment_lengths) > 1:
            for concern in find_concerns(survey, given_levels, self.recording.channel_ids):
                warn(concern)
        self.is_not_finite = np.zeros(self.recording.get_num_channels(), dtype=bool)
        self.report_not_finite(survey.is_not_finite)

    def report_not_finite(self, is_not_finite: np.ndarray) -> None:
        with _WARNING_LOCK:
            is_new = is_not_finite & ~self.is_not_finite
            self.is_not_finite = self.is_not_finite | is_new
        warn_not_finite(self.recording.channel_ids[is_new])
