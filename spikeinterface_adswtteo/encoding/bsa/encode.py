"""Ben's Spiker Algorithm on a Recording or a Sorting."""

import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_number
from ..._core.units import list_ids
from ..._sortings import as_sorting
from .. import stored
from ..checks import MAX_SPIKES, check_num_spikes
from ..result import build_result
from ..source.input_signal import Source
from ..source.range_warnings import warn_of_clipping, warn_of_wasted_range
from ..source.value_range import span_of
from .arrays import Rule
from .planning import find_clock
from .search import BsaRequest, Search, check_request
from .streams import Code, Encoding, encode_signal
from .target import encode_to_target

POOR_SNR_DB = 10.0
_MAX_SHORTFALL_DB = 6.0  # of one channel below the target: twice the error


def bsa_encode(
    source: BaseRecording | BaseSorting,
    *,
    rule: Rule | None = None,
    kernel: Literal["boxcar", "lowpass"] | ArrayLike | None = None,
    num_taps: int | None = None,
    threshold: float | None = None,
    value_range: ArrayLike | None = None,
    target_snr_db: float | None = None,
    sampling_frequency: float | None = None,
    rate_kwargs: dict[str, Any] | None = None,
    max_spikes: int = MAX_SPIKES,
    job_kwargs: dict[str, Any] | None = None,
) -> BaseSorting:
    """Encode a Recording, or the firing rates of a Sorting, with Ben's Spiker Algorithm.

    Each channel is scaled to [0, 1] and encoded as in `bsa`. Of ``rule``, ``kernel``, ``num_taps`` and ``threshold``,
    those left out are chosen on a bounded sample of the data to give the least reconstruction error. What
    limits it is the clock of the spikes: EEG decodes at 11 to 17 dB on its own. For more, give ``target_snr_db``.

    Parameters
    ----------
    source : BaseRecording or BaseSorting
    rule : "ratio" or "difference", optional
        See `bsa`.
    kernel : "boxcar", "lowpass" or array, optional
        The height of a named kernel and the cutoff of the low-pass are always chosen. An array is used as it is.
    num_taps : int, optional
        The length of a named kernel, in samples of the spikes' clock (for a Sorting on its own clock, in bins).
    threshold : float, optional
        See `bsa`. It applies to the scaled signal.
    value_range : (low, high) or array of shape (channels, 2), optional
        The values that map to 0 and 1, in the units of ``get_traces()``. Values outside are clipped, with a warning.
        By default each channel's own range less its rare artefacts, which takes one more pass over the data.
    target_snr_db : float, optional
        The SNR that the median channel must reach. The slowest clock that reaches it is chosen, and on that clock the
        fewest spikes. If it is out of reach or needs more than ``max_spikes``, the error says what can be had.
    sampling_frequency : float, optional
        The clock of the spikes in Hz, to which the signal is interpolated. By default the source's, or the one that
        ``target_snr_db`` needs. `decode` returns to the source's clock.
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
        One unit for each channel or unit, held in one bit a sample. The property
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
    >>> finer = sa.bsa_encode(recording, target_snr_db=50)
    >>> finer.sampling_frequency > 1000, sa.decode(finer).sampling_frequency
    (True, 1000.0)
    """
    request = check_request(rule, kernel, num_taps, threshold)
    limit = check_number("max_spikes", max_spikes, above=0)
    signal = Source(as_sorting(source), value_range, rate_kwargs, job_kwargs)
    clock, ratio = find_clock(signal, sampling_frequency)
    if target_snr_db is None:
        _check_length(signal, request, ratio)
        _check_size(signal, request, ratio, limit)
        signal.find_range()
        encoding = encode_signal(signal, Code(Search(request, signal, ratio).best().parameters, clock, ratio != 1))
    else:
        target_snr_db = check_number("target_snr_db", target_snr_db, above=0)
        _check_length(signal, request, ratio)
        encoding = encode_to_target(signal, request, target_snr_db, sampling_frequency, limit)

    warn_of_clipping(signal)
    drift_db = warn_of_wasted_range(signal, encoding.fit.variance)
    _warn_if_unsuited(signal, encoding, target_snr_db)
    return _as_result(signal, encoding, encoding.fit.snr_db - drift_db, target_snr_db)


def _as_result(signal: Source, encoding: Encoding, snr_db: np.ndarray, target_snr_db: float | None) -> BaseSorting:
    ((taps, threshold, rule), clock, is_resampled), fit = encoding.code, encoding.fit
    low, span = signal.bounds[:, 0], span_of(*signal.bounds.T)
    parameters = {"rule": rule, "kernel": taps.tolist(), "threshold": threshold}
    if clock.frequency != signal.original.sampling_frequency:
        parameters["sampling_frequency"] = clock.frequency
    properties = {
        stored.GAIN: fit.gain * span,
        stored.OFFSET: low + fit.offset * span,
        stored.SNR: snr_db,
        stored.VALUE_RANGE: signal.bounds,
    }
    details: dict[str, Any] = {} if target_snr_db is None else {"target_snr_db": target_snr_db}
    if is_resampled:
        details["is_resampled"], properties[stored.LEAD_IN] = True, encoding.lead_in
    samples_per_bit = 1 if is_resampled else round(clock.samples_per_step)
    segments = [{"bits": bits, "samples_per_step": samples_per_bit} for bits in encoding.bits]
    return build_result(
        signal, segments, method="bsa", parameters=parameters, properties=properties, clock=clock, **details
    )


def _check_length(signal: Source, request: BsaRequest, ratio: float) -> None:
    if request.num_taps and request.num_taps > (longest := round(max(signal.num_steps) * ratio)):
        raise ValueError(
            f"The kernel ({request.num_taps} taps) is longer than the signal ({longest} "
            f"{'bins' if signal.is_sorting and ratio == 1 else 'samples'}). Use a shorter kernel."
        )


def _check_size(signal: Source, request: BsaRequest, ratio: float, max_spikes: float) -> None:
    num_decisions = sum(signal.num_steps) * ratio * len(signal.ids)
    if num_decisions > max_spikes:
        # Each spike takes the sum of the taps out of the signal, and that of designed taps is near 1.
        total = 1.0 if request.taps is None else abs(request.taps.sum())
        density = min(signal.estimate_mean_level() / total, 1.0) if total else 1.0
        remedy = "Use a longer bin_ms" if signal.is_sorting else "Resample the recording to a lower rate"
        check_num_spikes(density * num_decisions, max_spikes, remedy if ratio == 1 else "Lower sampling_frequency")


def _warn_if_unsuited(signal: Source, encoding: Encoding, target_snr_db: float | None) -> None:
    num_taps, snr_db = len(encoding.code.parameters.taps), encoding.fit.snr_db
    short = [index for index, length in enumerate(signal.num_steps) if 0 < length < num_taps]
    if short and not encoding.code.is_resampled:
        warnings.warn(
            f"Segment {list_ids(short)} is shorter than the kernel ({num_taps} taps), and gets no spikes.", stacklevel=3
        )
    if target_snr_db is not None:
        if (poor := snr_db < target_snr_db - _MAX_SHORTFALL_DB).any():
            warnings.warn(
                f"The median {signal.noun} reaches target_snr_db, but {signal.noun} {list_ids(signal.ids[poor])} falls "
                f"short, down to {snr_db[poor].min():.1f} dB. Encode those on their own, or raise target_snr_db.",
                stacklevel=3,
            )
    elif (poor := snr_db < POOR_SNR_DB).any():
        remedy = "Use a longer smoothing_ms" if signal.is_sorting else "Low-pass the signal or encode its envelope"
        warnings.warn(
            f"BSA reconstructs {signal.noun} {list_ids(signal.ids[poor])} poorly, with an SNR down to "
            f"{snr_db[poor].min():.1f} dB. It suits signals that are slow beside the clock of the spikes and fill "
            f"their range. {remedy}, or give target_snr_db, which chooses a faster clock.",
            stacklevel=3,
        )
