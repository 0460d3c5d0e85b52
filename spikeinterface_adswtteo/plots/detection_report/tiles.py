"""Each channel's waveforms as the paths of a small SVG. Thousands of Matplotlib axes would take minutes."""

from typing import NamedTuple

import numpy as np

HEIGHT = 100  # of the drawing, in whose whole steps the paths are written
_MAX_POINTS = 250_000  # in the page, at four bytes each; the medians come on top


class Tile(NamedTuple):
    """Paths in a drawing as wide as the waveforms have steps."""

    spikes: str
    median: str
    noise_top: int
    noise_height: int


def make_tiles(waveforms: list[np.ndarray], offsets: np.ndarray, noise_levels: np.ndarray) -> list[Tile | None]:
    """Scale each channel to its own waveforms, which are shaped (spikes, samples)."""
    num_drawn = _MAX_POINTS // max(sum(own.shape[1] for own in waveforms if len(own)), 1)
    return [
        _make_tile(np.nan_to_num(own - offset, posinf=0, neginf=0), noise_level, num_drawn) if len(own) else None
        for own, offset, noise_level in zip(waveforms, offsets, noise_levels, strict=True)
    ]


def _make_tile(waveforms: np.ndarray, noise_level: float, num_drawn: int) -> Tile:
    median, drawn = np.median(waveforms, axis=0), waveforms[: num_drawn if num_drawn > 1 else 0]
    # An artefact among the spikes may leave the drawing, and must not flatten them.
    usual = drawn[np.abs(drawn).max(axis=1) <= 4 * np.abs(median).max()]
    top = max(usual.max(initial=0), median.max(), noise_level)
    bottom = min(usual.min(initial=0), median.min(), -noise_level)
    steps_per_unit = 0.94 * HEIGHT / (top - bottom or 1)

    def rows(values: np.ndarray) -> np.ndarray:
        return np.rint(np.clip(0.03 * HEIGHT + (top - values) * steps_per_unit, -HEIGHT, 2 * HEIGHT)).astype(int)

    noise_top, noise_bottom = rows(np.array([noise_level, -noise_level])).tolist()
    return Tile(_path(rows(drawn)), _path(rows(median[None])), noise_top, noise_bottom - noise_top)


def _path(curves: np.ndarray) -> str:
    """Each curve moves one to the right at every step. A sign separates numbers as well as a space does."""
    line = "M0 %dl" + "1%+d " * (curves.shape[1] - 1)
    return (line * len(curves)) % tuple(np.diff(curves, prepend=0).ravel().tolist())
