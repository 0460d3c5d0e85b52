"""Warnings about a recording that follow from the sample that was learned from."""

import numpy as np

from ..._core.units import list_ids
from ..._core.wording import option
from ..._signal.neighbours import find_neighbours
from ..._signal.noise import Baseline
from .blocks import Block
from .learning import Learned
from .shapes import MIN_CLEAR_SPIKES

_MIN_EVENT_HEIGHT = 8.0  # noise levels. An event this large is plain to see, and its sign is certain.
_MIN_EVENTS = 5  # A channel is named only if it has this many events of one kind in the sample.
_MAX_GLITCH_DISTANCE_UM = 12.0  # On a contact this close to its main one, a neuron's spike is always visible,
_MAX_GLITCH_SHARE = 0.1  # with more than this share of its amplitude.


def find_concerns(
    learned: Learned, baseline: Baseline, signs: tuple[int, ...], locations_um: np.ndarray | None, lacks_locations: bool
) -> list[str]:
    """Return a message for each thing that the user should know before trusting the peaks."""
    blocks, channel_ids = learned.sample.held, learned.sample.recording.channel_ids
    concerns = []
    if learned.matched_filter.is_generic:
        concerns.append(
            f"adswtteo_matched found {learned.matched_filter.num_clear_spikes} clear spikes and needs "
            f"{MIN_CLEAR_SPIKES} to learn from, so it uses a generic spike shape. If you expect spikes, check "
            f"{option('peak_sign')}."
        )
    if len(signs) == 1 and len(channels := _find_opposite_channels(learned, signs[0])):
        concerns.append(
            f"Most large spikes are {'positive' if signs[0] < 0 else 'negative'} on channels "
            f"{list_ids(channel_ids[channels])}, so they are missed or are timed on a side lobe. To detect them, give "
            f"{option('peak_sign', 'both')}."
        )
    if locations_um is not None and len(channels := _find_glitching_channels(learned, baseline, locations_um)):
        concerns.append(
            f"The large peaks on channels {list_ids(channel_ids[channels])} do not appear on the contacts next to "
            "them, so they are probably electrical glitches and not spikes. They are still reported. Check the "
            "probe's wiring, or leave those channels out."
        )
    if (height := max(map(_common_height, blocks), default=0.0)) > _MIN_EVENT_HEIGHT:
        concerns.append(
            f"A signal of up to {height:.0f} noise levels was common to most channels, and was removed as shared "
            "noise. If it comes from a neuron that reaches the whole probe, such as a giant axon, detect on fewer "
            "channels."
        )
    return concerns


def _common_height(block: Block) -> float:
    """Return the largest common signal that was removed, or 0 if it may be the ringing of an artefact."""
    return 0.0 if block.is_left_out.any() else float(block.common_heights.max())


def _find_opposite_channels(learned: Learned, sign: int) -> np.ndarray:
    """Return the channels on which most large events are clearly larger in the direction that is not searched."""
    footprints, reach = learned.model.footprints, learned.model.filters.basis.shape[1]
    counts = np.zeros((2, len(footprints.channels)), np.int64)  # The rows count all events, and the opposite ones.
    for block in learned.sample.held[: len(learned.spikes)]:
        heights = block.windows.heights
        # In a nearly silent stretch, single counts stand out. So an event must also be large at the usual noise level.
        channels, windows = np.nonzero(heights > _MIN_EVENT_HEIGHT * np.maximum(block.noise_levels, 1)[:, None])
        # An event is the largest value within two windows on the channels that a filter spans. It must also be larger
        # than the inverted copy that an average reference makes of a spike elsewhere.
        around = np.clip(windows[:, None, None] + np.arange(-2, 3), 0, heights.shape[1] - 1)
        members = np.arange(footprints.num_filtered.max()) % footprints.num_filtered[channels, None]
        nearby = heights[footprints.channels[channels[:, None], members][:, :, None], around].max(
            axis=(1, 2), initial=0
        )
        is_event = heights[channels, windows] >= np.maximum(nearby, heights.max(axis=0)[windows] / 3)
        channels, centres = channels[is_event], block.span.start + (windows[is_event] + 0.5) * block.window_size
        traces = sign * block.values[channels[:, None], centres.astype(np.int64)[:, None] + np.arange(-reach, reach)]
        is_opposite = -traces.min(axis=1) > learned.search.first_phase_advantage * traces.max(axis=1)
        counts += [np.bincount(some, minlength=counts.shape[1]) for some in (channels, channels[is_opposite])]
    return np.flatnonzero((counts[1] >= _MIN_EVENTS) & (2 * counts[1] > counts[0]))


def _find_glitching_channels(learned: Learned, baseline: Baseline, locations_um: np.ndarray) -> np.ndarray:
    """Return the channels on which most large spikes leave no trace on any of the closest contacts."""
    closest, is_live = find_neighbours(locations_um, _MAX_GLITCH_DISTANCE_UM), baseline.noise_levels > 0
    if len(closest.channels) == len(locations_um):
        return np.zeros(0, np.int64)
    shares: dict[int, list[np.ndarray]] = {}
    for block, spikes in zip(learned.sample.held, learned.spikes, strict=False):
        large = spikes[spikes["depth"] > _MIN_EVENT_HEIGHT * spikes["noise_level"]]
        for channel, column in zip(large["channel"].tolist(), large["column"].tolist(), strict=True):
            if len(shares.setdefault(channel, [])) < MIN_CLEAR_SPIKES and block.values[channel, column]:
                shares[channel].append(block.values[closest.of(channel), column] / block.values[channel, column])
    glitching = []
    for channel, rows in sorted(shares.items()):
        is_other = (closest.of(channel) != channel) & is_live[closest.of(channel)]
        if len(rows) >= _MIN_EVENTS and is_other.any() and np.median(rows, axis=0)[is_other].max() < _MAX_GLITCH_SHARE:
            glitching.append(channel)
    return np.array(glitching, dtype=np.int64)
