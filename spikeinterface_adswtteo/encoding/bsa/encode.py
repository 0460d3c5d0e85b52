"""Ben's Spiker Algorithm on a Recording or a Sorting."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_number
from ..._core.lanes import LANES
from ..._core.units import list_ids
from ..._signal.sampling import Chunk
from .. import stored
from ..checks import MAX_SPIKES, check_num_spikes
from ..result import build_result
from ..source.excerpts import EXCERPT_STEPS
from ..source.input_signal import Source
from ..source.value_range import span_of
from .arrays import Rule
from .fit import BsaParameters, FittingStream, fit_decoder
from .kernels import set_bits
from .search import BsaRequest, check_request, choose_parameters

POOR_SNR_DB = 10.0
_VALUES_PER_TILE = 2**15  # the signal and its residual then stay in the processor's cache


def bsa_encode(
    source: BaseRecording | BaseSorting,
    *,
    rule: Rule | None = None,
    kernel: Literal["boxcar", "lowpass"] | ArrayLike | None = None,
    num_taps: int | None = None,
    threshold: float | None = None,
    value_range: ArrayLike | None = None,
    rate_kwargs: dict[str, Any] | None = None,
    max_spikes: int = MAX_SPIKES,
    job_kwargs: dict[str, Any] | None = None,
) -> BaseSorting:
    """Encode a Recording, or the firing rates of a Sorting, with Ben's Spiker Algorithm.

    Each channel is scaled to [0, 1] and encoded as in `bsa`. Of ``rule``, ``kernel``, ``num_taps`` and ``threshold``,
    those left out are chosen on a bounded sample of the data to give the least reconstruction error. BSA suits
    signals that are slow beside their sampling rate; a warning names the channels that decode below 10 dB.

    Parameters
    ----------
    source : BaseRecording or BaseSorting
    rule : "ratio" or "difference", optional
        See `bsa`.
    kernel : "boxcar", "lowpass" or array, optional
        The height of a named kernel and the cutoff of the low-pass are always chosen. An array is used as it is.
    num_taps : int, optional
        The length of a named kernel, in samples (for a Sorting, in bins).
    threshold : float, optional
        See `bsa`. It applies to the scaled signal.
    value_range : (low, high) or array of shape (channels, 2), optional
        The values that map to 0 and 1, in the units of ``get_traces()``. Values outside are clipped, with a warning.
        By default each channel's own range, which takes one more pass over the data.
    rate_kwargs : dict, optional
        For a Sorting, the options of `firing_rates`.
    max_spikes : int, default: 500,000,000
        A request estimated to give more spikes is refused before any work.
    job_kwargs : dict, optional
        SpikeInterface's ``n_jobs``, ``pool_engine``, ``mp_context`` and ``progress_bar``. The spikes do not depend on
        them. A chunk size is accepted and has no effect: the data is always cut at the same places.

    Returns
    -------
    encoded : BaseSorting
        One unit for each channel or unit, on the source's clock, held in one bit a sample. The property
        ``"reconstruction_snr_db"`` tells how well each unit decodes, and the annotation ``"adswtteo_encoding"``
        holds the parameters used.

    See Also
    --------
    decode, poisson_encode, to_spike_counts

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> recording = si.NumpyRecording(np.sin(np.arange(2000) / 30)[:, None], 1000.0)
    >>> encoded = sa.bsa_encode(recording)
    >>> bool(encoded.get_property("reconstruction_snr_db")[0] > 30)
    True
    """
    request = check_request(rule, kernel, num_taps, threshold)
    limit = check_number("max_spikes", max_spikes, above=0)
    signal = Source(source, value_range, rate_kwargs, job_kwargs)
    _check_size(signal, request, limit)

    bounds = signal.find_range()
    low, span = bounds[:, 0].copy(), span_of(*bounds.T)
    excerpts, channels = signal.excerpts(bounds[:, 1] > low, max(EXCERPT_STEPS, 4 * (request.num_taps or 0)))
    parameters = choose_parameters(request, (excerpts - low[channels]) / span[channels], channels)
    bits, sums = _encode(signal, parameters, low, span)
    fit = fit_decoder(sums)
    _warn_if_unsuited(signal, len(parameters.taps), fit.snr_db)

    return build_result(
        signal,
        [{"bits": segment_bits, "samples_per_step": signal.samples_per_step} for segment_bits in bits],
        method="bsa",
        parameters={"rule": parameters.rule, "kernel": parameters.taps.tolist(), "threshold": parameters.threshold},
        properties={
            stored.GAIN: fit.gain * span,
            stored.OFFSET: low + fit.offset * span,
            stored.SNR: fit.snr_db,
            stored.VALUE_RANGE: bounds,
        },
        sampling_frequency=float(source.sampling_frequency),
        num_samples=signal.num_samples,
    )


class _ChannelGroup:
    """Encodes some neighbouring channels of every segment. Groups share nothing, so they can run in threads."""

    def __init__(
        self, channels: slice, signal: Source, parameters: BsaParameters, low: np.ndarray, span: np.ndarray
    ) -> None:
        self._channels, self._num_steps, self._parameters = channels, signal.num_steps, parameters
        self._low, self._span = low[channels], span[channels]
        self.sums = np.zeros((6, len(self._low)))

    def encode(self, chunk: Chunk, values: np.ndarray, bits: np.ndarray, tile_size: int) -> None:
        num_steps, num_channels = self._num_steps[chunk.segment_index], len(self._low)
        if chunk.start == 0:
            self._stream, self._step = FittingStream(num_steps, num_channels, self._parameters), 0
        for start in range(0, len(values), tile_size):
            spikes = self._stream.push(values[start : start + tile_size, self._channels], self._low, self._span)
            set_bits(spikes.view(np.uint8), self._step, self._channels.start, num_channels, bits)
            self._step += len(spikes)
        if chunk.stop == num_steps:
            self.sums += self._stream.sums


def _encode(
    signal: Source, parameters: BsaParameters, low: np.ndarray, span: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the packed spikes of each segment, and the sums for the decoder's fit."""
    num_channels = len(low)
    num_vectors = -(-num_channels // LANES)
    edges = LANES * np.linspace(0, num_vectors, min(signal.job_kwargs["n_jobs"], num_vectors) + 1).astype(int)
    groups = [_ChannelGroup(slice(*pair), signal, parameters, low, span) for pair in pairwise(edges.tolist())]
    tile_size = max(_VALUES_PER_TILE // (LANES * num_vectors), 256, 4 * len(parameters.taps))
    bits = [np.zeros((-(-length // 8), num_channels), dtype=np.uint8) for length in signal.num_steps]
    with ThreadPoolExecutor(len(groups)) as threads:
        for chunk, values in signal.read("bsa_encode"):
            encode = partial(
                _ChannelGroup.encode, chunk=chunk, values=values, bits=bits[chunk.segment_index], tile_size=tile_size
            )
            list(threads.map(encode, groups) if len(groups) > 1 else map(encode, groups))
    return bits, np.hstack([group.sums for group in groups])


def _check_size(signal: Source, request: BsaRequest, max_spikes: float) -> None:
    if request.num_taps and request.num_taps > max(signal.num_steps):
        raise ValueError(
            f"The kernel ({request.num_taps} taps) is longer than the signal ({max(signal.num_steps)} "
            f"{'bins' if signal.is_sorting else 'samples'}). Use a shorter kernel."
        )
    num_values = sum(signal.num_steps) * len(signal.ids)
    if num_values > max_spikes:
        # Each spike takes the sum of the taps out of the signal, and that of designed taps is near 1.
        total = 1.0 if request.taps is None else abs(request.taps.sum())
        spikes_per_step = min(signal.estimate_mean_level() / total, 1.0) if total else 1.0
        remedy = "Use a longer bin_ms" if signal.is_sorting else "Resample the recording to a lower rate"
        check_num_spikes(spikes_per_step * num_values, max_spikes, remedy)


def _warn_if_unsuited(signal: Source, num_taps: int, snr_db: np.ndarray) -> None:
    if short := [index for index, length in enumerate(signal.num_steps) if 0 < length < num_taps]:
        warnings.warn(
            f"Segment {list_ids(short)} is shorter than the kernel ({num_taps} taps), and gets no spikes.", stacklevel=3
        )
    if (poor := snr_db < POOR_SNR_DB).any():
        remedy = "Use a longer smoothing_ms" if signal.is_sorting else "Low-pass the signal or encode its envelope"
        warnings.warn(
            f"BSA reconstructs {signal.noun} {list_ids(signal.ids[poor])} poorly, with an SNR down to "
            f"{snr_db[poor].min():.1f} dB. It suits signals that are slow beside their sampling rate and fill their "
            f"range. {remedy}, keep artefacts out of value_range, or leave more of the parameters to be chosen.",
            stacklevel=3,
        )
