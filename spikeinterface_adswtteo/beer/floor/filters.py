"""Whitened matched filters: a unit's own, and those of the known units that it could be taken for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.units import ms_to_samples
from ..._signal.sampling import Chunk, segment_lengths
from ..packed_times import unpack_times
from ..subtraction import Subtractor
from .templates import UnitTemplate

_NOISE_STRETCHES, _PIECES_EACH_WAY = 48, 5  # 480 pieces give a filter's noise within 3%
_LOUD_PIECE = 2.5  # times the median power: an unknown cell's spike or an artefact, and no noise
_LEAST_NOISE = 0.02  # of the mean power, added in every direction, so that an empty band is not blown up
_MOST_CHANNELS, _ENERGY_ON_CHANNELS = 32, 0.99  # a small unit loses a point of error for each 2% of its energy
# The search only proposes events, well under any boundary, so a rough filter does.
_ENERGY_IN_SEARCH, _MOST_SEARCH_COMPONENTS = 0.8, 3
_ENERGY_NOT_SEARCHED = 0.03
_LOWEST_THRESHOLD = 2.6  # noise alone crosses it some 50 times a second, and no best boundary lies lower
_SMALLEST_SPIKE = 0.25  # of the mean: the last spike of a burst
_NOISE_REACH = 3.0  # another unit's spike may be lifted over the threshold by this many standard deviations
_NEVER_CONFUSED = 20.0  # standard deviations between two templates; the boundary would lie half as far from each
_LARGEST_OFFSET_MS = 1.0  # between another unit's spike and the filter's peak on it
_NOISE_RATE_HZ = 2000.0  # independent tries that noise has in a second, at the bandwidth of a spike


class Reach(NamedTuple):
    """In samples."""

    search: int  # how far the search filter's peak may lie from a known spike
    jitter: int  # how far each candidate's template may be moved to fit an event


@dataclass(frozen=True)
class Noise:
    """Quiet pieces of the residual, one template long."""

    pieces: np.ndarray  # (channels, pieces, samples); loud and flat ones are zero, and the rest scaled to make up
    spectra: np.ndarray  # (channels, samples): the power of each cosine
    cosines: np.ndarray  # an orthonormal basis, in which steady noise is nearly uncorrelated


@dataclass(frozen=True)
class Filters:
    """One unit's filters. Outputs are in standard deviations of the noise. Candidate 0 is the unit itself."""

    rows: np.ndarray  # of the traces; the waveform channels come first
    num_waveform_rows: int
    spatial: np.ndarray  # (components, rows), and
    temporal: np.ndarray  # (components, samples): the filter that searches the traces
    threshold: float
    candidate_of_unit: np.ndarray  # for each known unit, or -1 if its spikes never reach the threshold
    offsets: np.ndarray  # from a candidate's spike to the search filter's peak
    responses: np.ndarray  # (candidates, 2, samples around that peak): to the waveform and to its slope
    held_out: np.ndarray  # (folds, candidates, rows x (samples + 2 jitter)): each from the spikes of the other folds
    expected: np.ndarray  # (folds, candidates): the output for the candidate's mean spike
    variances: np.ndarray  # of that output
    log_priors: np.ndarray  # of each candidate's spikes against noise


def measure_noise(subtractor: Subtractor) -> Noise:
    from scipy.fft import dct

    size = subtractor.before + subtractor.after
    # Where cells fire together the distant ones do too, so the noise that matters is that around the spikes.
    lengths, times = segment_lengths(subtractor.recording), np.sort(np.concatenate(subtractor.trains))
    segments, samples = unpack_times(times[np.linspace(0, len(times) - 1, _NOISE_STRETCHES).astype(int)])
    chunks = [
        Chunk(
            segment, max(sample - _PIECES_EACH_WAY * size, 0), min(sample + _PIECES_EACH_WAY * size, lengths[segment])
        )
        for segment, sample in zip(segments.tolist(), samples.tolist(), strict=True)
    ]
    traces = np.concatenate([subtractor.read(chunk, margin=0)[0] for chunk in chunks], axis=1)
    traces = np.pad(traces, [(0, 0), (0, max(size - traces.shape[1], 0))])
    pieces = traces[:, : traces.shape[1] // size * size].reshape(len(traces), -1, size)
    powers = np.einsum("cps,cps->cp", pieces, pieces) / size
    is_live = powers > _LEAST_NOISE
    usual = np.array([np.median(own[live]) if live.any() else 0 for own, live in zip(powers, is_live, strict=True)])
    is_quiet = is_live & (powers < _LOUD_PIECE * usual[:, None])
    pieces = pieces * (is_quiet / np.sqrt(np.maximum(is_quiet.mean(axis=1, keepdims=True), 1e-9)))[..., None].astype(
        "f4"
    )
    cosines = dct(np.eye(size, dtype=np.float32), norm="ortho", axis=0)
    return Noise(pieces, np.array([np.mean((own @ cosines.T) ** 2, axis=0) for own in pieces]), cosines)


def design_filters(
    subtractor: Subtractor, templates: list[UnitTemplate], noise: Noise, reach: Reach, unit: int, num_waveform_rows: int
) -> Filters:
    own, rate = templates[unit], subtractor.recording.sampling_frequency
    channels = _choose_channels(own, num_waveform_rows)
    rows = subtractor.reader.rows_of(channels)
    whitening = _Whitening(noise, rows)
    spatial, temporal, misfit = _design_search(whitening, _on_channels(own, channels)[-1], own.counts[-1])

    # The candidates are the units whose spikes the search could find, where it would find them.
    wanted = set(channels.tolist())
    units = np.array(
        [unit, *(i for i, one in enumerate(templates) if i != unit and wanted & set(one.channels.tolist()))]
    )
    means = np.array([_on_channels(templates[index], channels) for index in units])
    spreads = np.sqrt([templates[index].amplitude_variance for index in units])
    farthest = ms_to_samples(_LARGEST_OFFSET_MS, rate)
    responses = _respond(spatial @ means[:, -1], temporal, farthest + reach.search)
    offsets = np.argmax(responses[:, reach.search : -reach.search], axis=1) - farthest
    offsets[0] = 0
    around = (offsets + farthest)[:, None] + np.arange(2 * reach.search + 1)
    responses = np.take_along_axis(np.stack([responses, np.gradient(responses, axis=1)], axis=1), around[:, None], 2)
    heights = responses[:, 0, reach.search]
    threshold = max(_LOWEST_THRESHOLD, _SMALLEST_SPIKE * float(heights[0]))
    means = np.array([_shift(one, offset) for one, offset in zip(means, offsets, strict=True)])
    is_candidate = (heights > 1) & (heights + _NOISE_REACH * np.maximum(spreads * heights, 1) > threshold)
    is_candidate &= _distances(whitening.across @ means[:, -1] @ whitening.along / misfit, spreads) < _NEVER_CONFUSED
    is_candidate[0] = True
    units, means, spreads, offsets, responses = (
        one[is_candidate] for one in (units, means, spreads, offsets, responses)
    )

    white = whitening.denoise(means[:, :-1], np.array([templates[index].counts[:-1] for index in units])).swapaxes(0, 1)
    norms = np.maximum(np.linalg.norm(white, axis=(2, 3)), 1e-6).astype(np.float64, order="C")
    held_out = whitening.across @ (white / (misfit * norms[..., None, None]).astype(np.float32)) @ whitening.along.T
    duration_s = sum(segment_lengths(subtractor.recording)) / rate
    candidate_of_unit = np.full(len(templates), -1)
    candidate_of_unit[units] = np.arange(len(units))
    return Filters(
        rows=rows,
        num_waveform_rows=num_waveform_rows,
        spatial=spatial.astype(np.float32, order="C"),
        temporal=temporal.astype(np.float32, order="C"),
        threshold=threshold,
        candidate_of_unit=candidate_of_unit,
        offsets=offsets,
        responses=responses,
        held_out=np.pad(held_out, [(0, 0)] * 3 + [(0, 2 * reach.jitter)]).astype("f4").reshape(*norms.shape, -1),
        expected=norms / misfit,
        variances=np.maximum((norms / misfit * spreads) ** 2, 1),
        log_priors=np.log([len(subtractor.trains[index]) / duration_s / _NOISE_RATE_HZ for index in units]),
    )


def _design_search(
    whitening: "_Whitening", mean: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the main components of the matched filter, and its true output noise over what whitening promises."""
    left, sizes, right = np.linalg.svd(whitening.denoise(mean, count), full_matrices=False)
    rank = min(np.searchsorted(np.cumsum(sizes**2), _ENERGY_IN_SEARCH * np.sum(sizes**2)) + 1, _MOST_SEARCH_COMPONENTS)
    spatial, temporal = (left * sizes).T[:rank] @ whitening.across, right[:rank] @ whitening.along.T
    spatial, temporal = _without_least(spatial), _without_least(temporal)
    # Noise is not quite a product of a spatial and a temporal part, so its size is measured.
    outputs = np.einsum("rc,cpr->p", spatial, whitening.pieces @ temporal.T)
    scale = max(float(np.sqrt(np.mean(outputs**2))), 1e-6)
    return spatial / scale, temporal, max(scale / max(float(np.linalg.norm(sizes[:rank])), 1e-6), 0.1)


def _without_least(weights: np.ndarray) -> np.ndarray:
    """Set the smallest weights of each row to zero, which makes the search several times faster."""
    squares = np.sort(weights**2, axis=1)
    is_kept = np.cumsum(squares, axis=1) >= _ENERGY_NOT_SEARCHED * squares.sum(axis=1, keepdims=True)
    return weights * (weights**2 >= np.where(is_kept, squares, np.inf).min(axis=1, keepdims=True))


def _distances(white: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return how many standard deviations part each whitened template from the first, whichever way is the shorter."""
    flat = white.reshape(len(white), -1)
    energies, products = np.maximum(np.sum(flat**2, axis=1), 1e-12), flat @ flat[0]
    squares = []
    for spike, model, spread in ((energies, energies[0], spreads[0]), (energies[0], energies, spreads)):
        along = products / np.sqrt(model)
        squares.append(spike - along**2 + (along - np.sqrt(model)) ** 2 / np.maximum(model * spread**2, 1))
    return np.sqrt(np.minimum(*squares).clip(0))


class _Whitening:
    """``across @ waveforms @ along`` has white noise of unit size."""

    def __init__(self, noise: Noise, rows: np.ndarray) -> None:
        self.pieces = noise.pieces[rows]
        flat = self.pieces.reshape(len(rows), -1)
        powers, axes = np.linalg.eigh(flat @ flat.T / flat.shape[1])
        self.across = axes / np.sqrt(powers.clip(0) + _LEAST_NOISE) @ axes.T
        spectrum = noise.spectra[rows].mean(axis=0)
        self.along = noise.cosines.T / np.sqrt(spectrum / max(spectrum.mean(), 1e-9) + _LEAST_NOISE)

    def denoise(self, means: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Whiten means of ``counts`` spikes, shaped (..., channels, samples), and drop what noise alone would give.

        A filter that keeps its template's noise loses several points on a small unit.
        """
        from scipy.ndimage import uniform_filter1d

        white, counts = self.across @ means @ self.along, np.asarray(counts, dtype=np.float32)[..., None]
        powers, axes = np.linalg.eigh(white @ white.mT)
        is_signal = powers * counts > np.sqrt(white.shape[-2:]).sum() ** 2  # the largest that a random matrix has
        is_signal[..., -1] = True
        components = axes.mT @ white
        local_powers = uniform_filter1d(components**2, 7, mode="mirror") * counts[..., None]
        gains = (1 - 1.5 / np.maximum(local_powers, 1.5)) * is_signal[..., None]  # Wiener's, erring towards noise
        return axes @ (components * gains)


def _choose_channels(template: UnitTemplate, num_first: int) -> np.ndarray:
    mean = template.means[-1]
    energies = np.maximum(np.sum(mean**2, axis=1) - mean.shape[1] / template.counts[-1], 0)
    order = np.append(np.arange(num_first), num_first + np.argsort(-energies[num_first:], kind="stable"))
    count = np.searchsorted(np.cumsum(energies[order]), _ENERGY_ON_CHANNELS * energies.sum()) + 1
    return template.channels[order[: np.clip(count, num_first, _MOST_CHANNELS)]]


def _on_channels(template: UnitTemplate, channels: np.ndarray) -> np.ndarray:
    wanted, present = np.nonzero(channels[:, None] == template.channels)
    means = np.zeros((len(template.means), len(channels), template.means.shape[2]), dtype=np.float32)
    means[:, wanted] = template.means[:, present]
    return means


def _respond(projected: np.ndarray, temporal: np.ndarray, reach: int) -> np.ndarray:
    """Return the output within ``reach`` of each template, given as (templates, components, samples)."""
    padded = np.pad(projected, [(0, 0), (0, 0), (reach, reach)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, temporal.shape[1], axis=2)
    return np.einsum("trls,rs->tl", windows, temporal)


def _shift(means: np.ndarray, offset: int) -> np.ndarray:
    """As seen in a window that begins ``offset`` samples later."""
    padded = np.pad(means, [(0, 0), (0, 0), (abs(offset),) * 2])
    return padded[..., abs(offset) + offset :][..., : means.shape[2]]
