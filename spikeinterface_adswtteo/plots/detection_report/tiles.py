"""Drawing each channel's waveforms as a small SVG, because thousands of Matplotlib axes would take minutes."""

from typing import NamedTuple

import numpy as np

HEIGHT = 100  # The paths are rounded to integer coordinates in a drawing of this height.
_MAX_POINTS = 250_000  # Each point of a spike adds about four bytes to the page. The medians are not counted.


class Tile(NamedTuple):
    """The SVG paths of the spikes and of their median, and the noise band. One unit of x is one sample."""

    spikes: str
    median: str
    noise_top: int
    noise_height: int


def make_tiles(waveforms: list[np.ndarray], offsets: np.ndarray, noise_levels: np.ndarray) -> list[Tile | None]:
    """Make a tile, with its own scale, from each channel's waveforms, which are shaped (spikes, samples)."""
    num_drawn = _MAX_POINTS // max(sum(spikes.shape[1] for spikes in waveforms if len(spikes)), 1)
    return [
        _make_tile(np.nan_to_num(spikes - offset, posinf=0, neginf=0), noise_level, num_drawn) if len(spikes) else None
        for spikes, offset, noise_level in zip(waveforms, offsets, noise_levels, strict=True)
    ]


def _make_tile(waveforms: np.ndarray, noise_level: float, num_drawn: int) -> Tile:
    median, drawn = np.median(waveforms, axis=0), waveforms[: num_drawn if num_drawn > 1 else 0]
    # The scale ignores outliers, so that an artefact runs off the drawing instead of flattening the spikes.
    typical = drawn[np.abs(drawn).max(axis=1) <= 4 * np.abs(median).max()]
    top = max(typical.max(initial=0), median.max(), noise_level)
    bottom = min(typical.min(initial=0), median.min(), -noise_level)
    steps_per_unit = 0.94 * HEIGHT / (top - bottom or 1)

    def rows(values: np.ndarray) -> np.ndarray:
        return np.rint(np.clip(0.03 * HEIGHT + (top - values) * steps_per_unit, -HEIGHT, 2 * HEIGHT)).astype(int)

    noise_top, noise_bottom = rows(np.array([noise_level, -noise_level])).tolist()
    return Tile(_path(rows(drawn)), _path(rows(median[None])), noise_top, noise_bottom - noise_top)


def _path(curves: np.ndarray) -> str:
    """Write the curves as relative steps, each one unit to the right. In SVG a sign also separates two numbers."""
    line = "M0 %dl" + "1%+d " * (curves.shape[1] - 1)
    return (line * len(curves)) % tuple(np.diff(curves, prepend=0).ravel().tolist())
