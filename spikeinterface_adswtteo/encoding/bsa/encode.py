"""Ben's Spiker Algorithm on a Recording, a Sorting or an array of trials."""

import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_choice, check_flag, check_integer, check_number
from ..._core.wording import EncodingWarning, list_ids, option
from ..._sortings import as_sorting
from .. import stored
from ..checks import MAX_SPIKES, check_num_spikes
from ..source import Source, build_result, warn_about_range
from ..value_range import span_of
from .arrays import RULES, Rule, check_taps, check_threshold
from .search import CUTOFFS, BsaRequest, ParameterSearch
from .streams import BsaSettings, Encoding, encode_signal
from .target import TargetEncoder, check_output_rate

_MAX_SEARCHED_TAPS = 1024  # The time of a search grows with the square of the length, and is a few seconds here.
_POOR_SNR_DB = 10.0
_MAX_SHORTFALL_DB = 6.0  # A channel this far below the target has twice the error, and is named in a warning.


def bsa_encode(
    source: BaseRecording | BaseSorting | ArrayLike,
    *,
    source_frequency: float | None = None,
    time_axis: int | None = None,
    rule: Rule | None = None,
    kernel: Literal["boxcar", "lowpass"] | ArrayLike | None = None,
    num_taps: int | None = None,
    threshold: float | None = None,
    pad_ends: bool = True,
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
    time_axis : {1, 2} or None, default: None
        The axis of an array of trials that holds the samples. Give 2 for (trials, channels, samples), as in MNE.
        None means 1, but refuses trials that may have the other layout.
    rule : {"difference", "ratio"} or None, default: None
        The condition for a spike: ``error1 <= error2 - threshold``, or ``error1 <= error2 * threshold``. The errors are
        defined under `bsa`. None chooses the better rule.
    kernel : {"lowpass", "boxcar"}, array of shape (taps,) or None, default: None
        The filter that each spike stands for. An array is used as it is. The height of a named kernel, and the cutoff
        of the low-pass kernel, are always chosen. None also chooses between the two names.
    num_taps : int or None, default: None
        The length of a named kernel, up to 1,024 samples of the spikes. For a Sorting at its own sampling rate, it is
        in bins. None chooses it.
    threshold : float or None, default: None
        The threshold of ``rule``, which applies to the scaled signal. None chooses it.
    pad_ends : bool, default: True
        Whether to extend each segment at both ends, so that they decode as well as the rest. False gives exactly the
        spikes of the published algorithm.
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
        For a Sorting, the arguments of `firing_rates`: ``bin_ms``, ``smoothing_ms``, ``causal`` and ``duration_s``.
        Here ``causal`` is True by default.
    max_spikes : int, default: 500,000,000
        A request that is estimated to give more spikes is refused before the encoding starts.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``pool_engine``, ``mp_context`` and ``progress_bar``. None uses the global ones.
        The spikes do not depend on them. A chunk size is accepted but has no effect.

    Returns
    -------
    encoded : BaseSorting
        One unit for each channel or unit of the source. The annotation ``"adswtteo_encoding"`` holds the parameters
        that were used, and the property ``"reconstruction_snr_db"`` holds each unit's SNR, which is
        ``10 * log10(x.var() / ((x - decoded) ** 2).mean())`` over all samples of all segments.

    See Also
    --------
    to_spike_counts : Turns the result into an array for a spiking network.
    encode_like : Encodes further data with the same settings.
    decode : Turns the result back into a signal.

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
    request = _check_request(rule, kernel, num_taps, threshold, pad_ends)
    limit = check_number("max_spikes", max_spikes, above=0)
    source = as_sorting(source)
    if isinstance(source, BaseSorting):
        rate_kwargs = {"causal": True, **(rate_kwargs or {})}
    signal = Source(source, source_frequency, time_axis, value_range, rate_kwargs, job_kwargs)
    grid, ratio = check_output_rate(signal, sampling_frequency)
    _check_kernel_length(signal, request, ratio)
    if target_snr_db is None:
        _check_expected_spikes(signal, request, ratio, limit)
        signal.find_range()
        if request.taps is None or request.threshold is None or request.rule is None:
            settings = ParameterSearch(request, signal, ratio).best.settings
        else:
            settings = BsaSettings(request.taps, request.threshold, request.rule, ratio, pad_ends)
        encoding = encode_signal(signal, settings, grid)
    else:
        target_snr_db = check_number("target_snr_db", target_snr_db, above=0)
        encoding = TargetEncoder(signal, request, target_snr_db, sampling_frequency).encode(limit)
    warn_about_range(signal)
    _warn_about_low_snr(signal, encoding, target_snr_db)
    return _as_sorting(signal, encoding, target_snr_db)


def _check_request(rule: Any, kernel: Any, num_taps: Any, threshold: Any, pad_ends: Any) -> BsaRequest:
    if rule is not None:
        rule = check_choice("rule", rule, RULES)
    if threshold is not None:
        threshold = check_threshold(threshold)
    shape = check_choice("kernel", kernel, CUTOFFS) if isinstance(kernel, str) else None
    taps = None if shape or kernel is None else check_taps(kernel)
    if taps is not None:
        if num_taps not in (None, len(taps)):
            raise ValueError(f"The kernel has {len(taps)} taps but num_taps is {num_taps}. Leave num_taps out.")
        num_taps = len(taps)
    if num_taps is not None:
        num_taps = check_integer("num_taps", num_taps, at_least=1)
        if num_taps > _MAX_SEARCHED_TAPS and (taps is None or threshold is None or rule is None):
            raise ValueError(
                f"A kernel of {num_taps:,} taps is past the limit of {_MAX_SEARCHED_TAPS:,} for choosing parameters. "
                f"Lower {option('num_taps')}. For a slow signal, lower {option('sampling_frequency')} as well."
            )
    return BsaRequest(rule, shape, taps, num_taps, threshold, check_flag("pad_ends", pad_ends))


def _as_sorting(signal: Source, encoding: Encoding, target_snr_db: float | None) -> BaseSorting:
    taps, threshold, rule, ratio, pad_ends = encoding.settings
    grid, fit = encoding.grid, encoding.fit
    low, span = signal.bounds[:, 0], span_of(*signal.bounds.T)
    # Passing these back to `bsa_encode`, with the value range, gives the same spikes.
    parameters = {"rule": rule, "kernel": taps.tolist(), "threshold": threshold, "pad_ends": bool(pad_ends)}
    if grid.frequency != signal.original.sampling_frequency:
        parameters["sampling_frequency"] = grid.frequency
    properties = {
        stored.GAIN: fit.gain * span,
        stored.OFFSET: low + fit.offset * span,
        stored.SNR: fit.snr_db,
        stored.VALUE_RANGE: signal.bounds,
        stored.NUM_SPIKES: encoding.num_spikes,
    }
    if pad_ends:
        properties[stored.LEAD_IN] = encoding.lead_in
    samples_per_bit = round(grid.ratio) if ratio == 1 else 1
    segments = [{"bits": bits, "samples_per_step": samples_per_bit} for bits in encoding.bits]
    details = {"method": "bsa", "parameters": parameters, "is_resampled": ratio != 1, "target_snr_db": target_snr_db}
    return build_result(signal, segments, grid, properties, **details)


def _check_kernel_length(signal: Source, request: BsaRequest, ratio: float) -> None:
    """Without padding, every segment that is shorter than the kernel would be left without spikes."""
    lengths = [round(length * ratio) for length in signal.lengths if length]
    length = max(lengths) if request.pad_ends else min(lengths)
    if request.num_taps and request.num_taps > length:
        raise ValueError(
            f"The kernel ({request.num_taps} taps) is longer than the signal ({length} "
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


def _warn_about_low_snr(signal: Source, encoding: Encoding, target_snr_db: float | None) -> None:
    # Clipping has a warning of its own, so the better of the two figures counts.
    snr_db, target = np.fmax(encoding.fit.snr_db, encoding.fit.ordinary_snr_db), option("target_snr_db")
    if target_snr_db is None:
        is_low = snr_db < _POOR_SNR_DB
        smoothing = f"use a longer {option('smoothing_ms')}" if signal.is_sorting else "low-pass filter the signal"
        advice = f"Give {target}, which chooses a higher sampling rate, or {smoothing}."
    else:
        is_low = snr_db < target_snr_db - _MAX_SHORTFALL_DB
        advice = f"The target holds for the median {signal.noun}, so encode those on their own, or raise {target}."
    if is_low.any():
        warnings.warn(
            f"BSA reconstructs {signal.noun} {list_ids(signal.ids[is_low])} poorly, with an SNR down to "
            f"{snr_db[is_low].min():.1f} dB. It needs a signal that changes slowly compared with the sampling rate of "
            f"the spikes. {advice}",
            EncodingWarning,
            stacklevel=3,
        )
