"""The preprocessing that every sorter does. An estimate on traces without it would not be a bound."""

import warnings
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing import scale

from .._core.wording import SignalWarning
from .._signal.diagnosis import find_concerns
from .._signal.noise import MAX_SURVEY_VALUES, Survey, survey_recording
from .._signal.sampling import spread_chunks, spread_indices
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.chain import is_wide_band
from ..preprocessing.reference import fast_common_reference
from .traces import Reader

# A hybrid has this annotation if the sizes of its units refer to the band-passed traces.
NEEDS_BAND_PASS = "adswtteo_needs_band_pass"
_SURVEYED_SAMPLES = 1 << 17  # So many give a channel's noise level to within 1%.
# The median over so many channels, whose typical distance from each other is so large, holds little of any spike.
_MIN_REFERENCE_CHANNELS, _MIN_TYPICAL_DISTANCE_UM = 16, 75.0
_MAX_MEDIAN_CHANNELS = 32
_MIN_SHARED_VARIANCE = 0.2  # Independent noise gives less than 0.05.


def needs_band_pass(recording: BaseRecording) -> bool:
    """Return whether this is a hybrid that must be band-passed, even if no slow waves dominate its traces."""
    return bool(recording.get_annotation(NEEDS_BAND_PASS)) and not recording.is_filtered()


def prepare_recording(
    recording: BaseRecording, is_hidden: np.ndarray, locations_um: np.ndarray | None
) -> tuple[BaseRecording, Survey]:
    """Band-pass wide-band traces, and subtract the noise that most channels share.

    Hidden channels call for neither, and get the noise level 0, for which the reader returns zeros.
    """
    max_values = min(_SURVEYED_SAMPLES * recording.get_num_channels(), MAX_SURVEY_VALUES)
    measure = partial(survey_recording, max_values=max_values)
    if needs_band_pass(recording):
        recording = fast_bandpass(recording)
    survey = measure(recording)
    survey.is_wide_band[is_hidden] = False
    if is_wide_band(recording, survey):
        warnings.warn(
            "Slow waves dominate the recording, so BEER applies fast_bandpass with its default band. "
            "Band-pass the data first to choose the band.",
            SignalWarning,
            stacklevel=3,
        )
        recording = fast_bandpass(recording)
        survey = measure(recording)
    for concern in find_concerns(survey, None, recording.channel_ids):
        warnings.warn(concern, SignalWarning, stacklevel=3)
    survey.noise_levels[is_hidden] = 0

    gains = _gains_of_shared_noise(recording, survey, locations_um, max_values)
    if gains.any():
        # Contacts pick the noise up with unequal gains. Once those are divided out, the median cancels it.
        factors = 1 / np.where(gains == 0, 1, gains)
        equalised = scale(recording, gain=factors, offset=-factors * survey.offsets, dtype="float32")
        recording = fast_common_reference(equalised, groups=[recording.channel_ids[gains != 0]], use_gains=False)
        is_flat, survey = survey.noise_levels == 0, measure(recording)
        survey.noise_levels[is_flat] = 0
    return recording, survey


def _gains_of_shared_noise(
    recording: BaseRecording, survey: Survey, locations_um: np.ndarray | None, max_values: int
) -> np.ndarray:
    """Regress each channel on the median. Return the slopes in raw units, or 0 where the median explains little."""
    gains, live = np.zeros(recording.get_num_channels()), np.flatnonzero(survey.noise_levels > 0)
    if len(live) < _MIN_REFERENCE_CHANNELS:
        return gains
    reader = Reader(recording, survey.offsets, survey.noise_levels)
    chunks = spread_chunks(recording, max_values // len(gains), num_chunks=32)
    traces = np.concatenate([reader.read(chunk, margin=0).traces[live] for chunk in chunks], axis=1)
    median = np.median(traces[spread_indices(len(live), _MAX_MEDIAN_CHANNELS)], axis=0)
    products, energy = (traces @ median).astype(float), max(float(median @ median), 1e-9)
    is_shared = products**2 > _MIN_SHARED_VARIANCE * energy * np.einsum("cs,cs->c", traces, traces)
    sharing = live[is_shared]
    if len(sharing) < max(_MIN_REFERENCE_CHANNELS, len(live) / 2):
        return gains
    if locations_um is None or np.median(pdist(locations_um[sharing])) >= _MIN_TYPICAL_DISTANCE_UM:
        gains[sharing] = products[is_shared] / energy * survey.noise_levels[sharing]
    return gains
