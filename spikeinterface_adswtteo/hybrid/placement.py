"""Moving waveforms to other channels, so that an added unit is not a copy of a real neuron in the same place."""

import numpy as np

from .background import Background, Waveform

_MAX_NOISE_RATIO = 3.0
_RADIAL_WEIGHT = 4.0
_REFLECTIONS = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]])


class SiteChooser:
    """Chooses the main channels of the added units at random, and uses every channel once before any twice."""

    def __init__(self, background: Background, rng: np.random.Generator) -> None:
        # A channel that is far noisier or quieter than the typical one is probably broken, or no electrode at all.
        noise_levels = background.noise_levels[background.live_channels]
        ratios = noise_levels / np.quantile(noise_levels, 0.5, method="lower")
        is_typical = (ratios <= _MAX_NOISE_RATIO) & (ratios >= 1 / _MAX_NOISE_RATIO)
        self._channels = rng.permutation(background.live_channels[is_typical])
        self._num_uses = np.zeros(len(self._channels), dtype=int)

    def choose(self, origin: np.ndarray | None = None) -> int:
        """Return a channel. If possible it is none of the channels ``origin``, and above all not the first of them."""
        origin = np.empty(0, int) if origin is None else origin
        # The last key decides first.
        best = np.lexsort((np.isin(self._channels, origin), self._num_uses, np.isin(self._channels, origin[:1])))[0]
        self._num_uses[best] += 1
        return int(self._channels[best])


def move_waveform(source: Waveform, background: Background, main_channel: int) -> Waveform:
    """Return ``source`` with its main channel on ``main_channel``.

    On a probe the waveform is translated. On wires it is rotated from one wire to the next. No channels are
    interpolated, because that would blur the waveform and make the unit easier to tell from the real ones.
    """
    channels, offsets_um = background.neighbourhood(main_channel)
    if offsets_um is None or source.offsets_um is None or len(source.offsets_um) == 1:
        num_channels = min(len(channels), source.values.shape[1])
        return Waveform(source.values[:, :num_channels], channels[:num_channels], None)
    columns = _nearest_source_channels(source.offsets_um[1:], offsets_um[1:])
    return Waveform(source.values[:, [0, *(columns + 1)]], channels, offsets_um)


def _nearest_source_channels(source_offsets_um: np.ndarray, target_offsets_um: np.ndarray) -> np.ndarray:
    """For each target offset, return the index of the source channel that has the most similar offset.

    The source may lie at the edge of the probe, or in the other column of a staggered probe, and then lacks some
    offsets. Its mirror images fill these in. They come later in the list, so that the plain translation wins a tie.
    Where no offset fits exactly, the distance from the main channel matters more than the direction.
    """
    candidates_um = np.concatenate([source_offsets_um * reflection for reflection in _REFLECTIONS])
    mismatches_um = np.linalg.norm(target_offsets_um[:, None] - candidates_um, axis=2)
    radial_mismatches_um = np.linalg.norm(target_offsets_um, axis=1)[:, None] - np.linalg.norm(candidates_um, axis=1)
    mismatches_um += _RADIAL_WEIGHT * np.abs(radial_mismatches_um)
    return mismatches_um.round(3).argmin(axis=1) % len(source_offsets_um)
