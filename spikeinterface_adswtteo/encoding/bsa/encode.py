"""Ben's Spiker Algorithm on a Recording, a Sorting or an array of trials."""

import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_number
from ..._core.units import list_ids
from ..._core.wording import EncodingWarning, option
from .. import stored
from ..checks import MAX_SPIKES, check_num_spikes
from ..result import build_result
from ..source.input_signal import Source
from ..source.range_warnings import warn_about_range
from ..source.value_range import span_of
from .arrays import Rule
from .planning import check_output_rate
from .search import BsaRequest, ParameterSearch, check_request
from .streams import BsaSettings, Encoding, encode_signal
from .target import encode_to_target

POOR_SNR_DB = 10.0
_MAX_SHORTFALL_DB = 6.0  # A channel this far below the target has twice the error, and is named in a warning.


def bsa_encode(
    source: BaseRecording | BaseSorting | ArrayLike,
    *,
    source_frequency: float | None = None,
    rule: Rule | None = None,
    kernel: Literal["boxcar", "lowpass"] | ArrayLike | None = None,
    num_taps: int | None = None,
    threshold: float | None = None,
    pad_ends: bool | None = None,
    value_range: ArrayLike | None = None,
    target_snr_db: float | None = None,
    sampling_frequency: float | None = None,
    rate_kwargs: dict[str, Any] | None = None,
    max_spikes: int = MAX_SPIKES,
    job_kwargs: dict[str, Any] | None = None,
) -> BaseSorting:
    """Encode a signal as spike trains with Ben's Spiker Algorithm (BSA).

    Each channel is scaled to [0, 1] and encoded as in `bsa`. Whichever of ``rule``, ``kernel``, ``num_taps`` and
    ``threshold`` you leave out are chosen on excerpts of the signal, for the smallest reconstruction error. At the
    signal's own sampling rate, EEG decodes only coarsely. For a higher SNR, give ``target_snr_db``.

    Parameters
    ----------
    source : BaseRecording, BaseSorting, or array of shape (trials, samples, channels)
        The signal. A Sorting is encoded through its firing rates. Each trial of an array becomes one segment of the
        result. Trials of different lengths can be given as a list of arrays of shape (samples, channels).
    source_frequency : float or None, default: None
        The sampling rate of an array of trials, in Hz. It is required for an array, and refused otherwise.
    rule : {"difference", "ratio"} or None, default: None
        The condition for a spike: ``error1 <= error2 - threshold``, or ``error1 <= error2 * threshold``. The errors are
        defined under `bsa`. None chooses the better rule.
    kernel : {"lowpass", "boxcar"}, array of shape (taps,) or None, default: None
        The filter that each spike stands for. An array is used as it is. The height of a named kernel, and the cutoff
        of the low-pass kernel, are always chosen. None also chooses between the two names.
    num_taps : int or None, default: None
        The length of a named kernel, in samples of the spikes. For a Sorting at its own sampling rate, it is in bins.
        None chooses it.
    threshold : float or None, default: None
        The threshold of ``rule``, which applies to the scaled signal. None chooses it.
    pad_ends : bool or None, default: None
        Whether to extend each segment at both ends, so that they decode as well as the rest. None pads unless you give
        all four of the parameters above. False gives exactly the spikes of the published algorithm, unless the signal
        is resampled, which always includes a shorter and less accurate padding.
    value_range : (low, high), array of shape (channels, 2) or None, default: None
        The values that are scaled to 0 and 1, in the units of ``get_traces()``. Values outside are clipped, with a
        warning. None uses each channel's own range without rare artefacts, which takes one more pass over the data.
    target_snr_db : float or None, default: None
        The ``"reconstruction_snr_db"`` that the median channel must reach. The encoder chooses the lowest sampling rate
        that reaches it, and then the fewest spikes. None gives the highest SNR at a fixed sampling rate.
    sampling_frequency : float or None, default: None
        The sampling rate of the spikes in Hz, to which the signal is resampled. None uses the rate of the source, or
        the one that ``target_snr_db`` needs. `decode` always returns the signal at its original rate.
    rate_kwargs : dict or None, default: None
        For a Sorting, the arguments of `firing_rates`: ``bin_ms``, ``smoothing_ms`` and ``duration_s``.
    max_spikes : int, default: 500,000,000
        A request that is estimated to give more spikes is refused before the encoding starts.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``pool_engine``, ``mp_context`` and ``progress_bar``. None uses the global ones.
        The spikes do not depend on them. A chunk size is accepted but has no effect.

    Returns
    -------
    encoded : BaseSorting
        One unit for each channel or unit of the source. The annotation ``"adswtteo_encoding"`` holds the parameters
        that were used, and the property ``"reconstruction_snr_db"`` holds each unit's SNR.

    See Also
    --------
    to_spike_counts : Turns the result into an array for a spiking network.
    encode_like : Encodes further data with the same settings.
    decode : Turns the result back into a signal.

    Notes
    -----
    The SNR is ``10 * log10(x.var() / ((x - decoded) ** 2).mean())`` over all samples of all segments. Only artefacts
    that were clipped are left out. The property ``"snr_with_artefacts_db"`` includes those too.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> recording = si.NumpyRecording(np.sin(np.arange(2000) / 30)[:, None], 1000.0)
    >>> encoded = sa.bsa_encode(recording)
    >>> bool(encoded.get_property("reconstruction_snr_db")[0] > 30)
    True

    Eight trials of 250 samples and one channel become a batch of shape (time, trial, input):

    >>> trials = recording.get_traces().reshape(8, 250, 1)
    >>> sa.to_spike_counts(sa.bsa_encode(trials, source_frequency=1000)).shape
    (250, 8, 1)
    """
    request = check_request(rule=rule, kernel=kernel, num_taps=num_taps, threshold=threshold, pad_ends=pad_ends)
    limit = check_number(option("max_spikes"), max_spikes, above=0)
    signal = Source(
        source,
        source_frequency=source_frequency,
        value_range=value_range,
        rate_kwargs=rate_kwargs,
        job_kwargs=job_kwargs,
    )
    grid, ratio = check_output_rate(signal, sampling_frequency)
    _check_kernel_length(signal, request, ratio)
    if target_snr_db is None:
        _check_expected_spikes(signal, request, ratio, limit)
        signal.find_range()
        parameters = ParameterSearch(request, signal, ratio).most_accurate().parameters
        encoding = encode_signal(signal, BsaSettings(parameters, grid, ratio != 1, request.pad_ends))
    else:
        target_snr_db = check_number(option("target_snr_db"), target_snr_db, above=0)
        encoding = encode_to_target(
            signal, request, target_db=target_snr_db, sampling_frequency=sampling_frequency, max_spikes=limit
        )
    warn_about_range(signal)
    for message in (_describe_short_segments(signal, encoding), _describe_low_snr(signal, encoding, target_snr_db)):
        if message:
            warnings.warn(message, EncodingWarning, stacklevel=2)
    return _as_sorting(signal, encoding, target_snr_db)


def _as_sorting(signal: Source, encoding: Encoding, target_snr_db: float | None) -> BaseSorting:
    ((taps, threshold, rule), grid, is_resampled, pad_ends), fit = encoding.settings, encoding.fit
    low, span = signal.bounds[:, 0], span_of(*signal.bounds.T)
    # Passing these back to `bsa_encode`, with the value range, gives the same spikes.
    parameters = {"rule": rule, "kernel": taps.tolist(), "threshold": threshold}
    if grid.frequency != signal.original.sampling_frequency:
        parameters["sampling_frequency"] = grid.frequency
    if pad_ends:
        parameters["pad_ends"] = True
    properties = {
        stored.GAIN: fit.gain * span,
        stored.OFFSET: low + fit.offset * span,
        stored.SNR: fit.snr_db,
        stored.SNR_WITH_ARTEFACTS: fit.snr_with_artefacts_db,
        stored.VALUE_RANGE: signal.bounds,
        stored.NUM_SPIKES: encoding.num_spikes,
    }
    if encoding.settings.padding.stored:
        properties[stored.LEAD_IN] = encoding.lead_in
    details: dict[str, Any] = {} if target_snr_db is None else {"target_snr_db": target_snr_db}
    if is_resampled:
        details["is_resampled"] = True
    samples_per_bit = 1 if is_resampled else round(grid.ratio)
    segments = [{"bits": bits, "samples_per_step": samples_per_bit} for bits in encoding.bits]
    return build_result(
        signal, segments, method="bsa", parameters=parameters, properties=properties, grid=grid, **details
    )


def _check_kernel_length(signal: Source, request: BsaRequest, ratio: float) -> None:
    if request.num_taps and request.num_taps > (longest := round(max(signal.lengths) * ratio)):
        raise ValueError(
            f"The kernel ({request.num_taps} taps) is longer than the signal ({longest} "
            f"{'bins' if signal.is_sorting and ratio == 1 else 'samples'}). Use a shorter kernel."
        )


def _check_expected_spikes(signal: Source, request: BsaRequest, ratio: float, max_spikes: float) -> None:
    most_spikes = signal.num_values * ratio
    if most_spikes <= max_spikes:
        return
    # Each spike subtracts the sum of the taps from the signal. For chosen taps, that sum is close to 1.
    tap_sum = 1.0 if request.taps is None else abs(request.taps.sum())
    spikes_per_sample = min(signal.estimate_scaled_mean() / tap_sum, 1.0) if tap_sum else 1.0
    if ratio != 1:
        advice = f"Lower {option('sampling_frequency')}"
    else:
        advice = f"Use a longer {option('bin_ms')}" if signal.is_sorting else "Resample the signal to a lower rate"
    check_num_spikes(spikes_per_sample * most_spikes, max_spikes, advice)


def _describe_short_segments(signal: Source, encoding: Encoding) -> str | None:
    if encoding.settings.padding.lead:
        return None
    num_taps = len(encoding.settings.parameters.taps)
    if not (short := [index for index, length in enumerate(signal.lengths) if 0 < length < num_taps]):
        return None
    return (
        f"Segment {list_ids(short)} is shorter than the kernel ({num_taps} taps), and gets no spikes. "
        f"Use a shorter kernel, or {option('pad_ends', True)}."
    )


def _describe_low_snr(signal: Source, encoding: Encoding, target_snr_db: float | None) -> str | None:
    snr_db = encoding.fit.snr_db
    is_low = snr_db < (POOR_SNR_DB if target_snr_db is None else target_snr_db - _MAX_SHORTFALL_DB)
    if not is_low.any():
        return None
    names, lowest_db, target = list_ids(signal.ids[is_low]), np.min(snr_db[is_low]), option("target_snr_db")
    if target_snr_db is not None:
        return (
            f"The median {signal.noun} reaches {target}, but {signal.noun} {names} falls short, with an SNR down to "
            f"{lowest_db:.1f} dB. Encode those {signal.noun}s on their own, or raise {target}."
        )
    smoothing = f"use a longer {option('smoothing_ms')}" if signal.is_sorting else "low-pass filter the signal"
    padding = f" The ends of each segment decode well only with {option('pad_ends', True)}."
    return (
        f"BSA reconstructs {signal.noun} {names} poorly, with an SNR down to {lowest_db:.1f} dB. It needs a signal "
        f"that changes slowly compared with the sampling rate of the spikes. Give {target}, which chooses a higher "
        f"sampling rate, or {smoothing}.{'' if encoding.settings.pad_ends else padding}"
    )
