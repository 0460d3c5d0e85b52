# The public names. lazy_loader reads this file too.

from ._core.wording import AdswtteoWarning as AdswtteoWarning
from ._core.wording import EncodingWarning as EncodingWarning
from ._core.wording import FileWarning as FileWarning
from ._core.wording import GroundTruthWarning as GroundTruthWarning
from ._core.wording import SignalWarning as SignalWarning
from .beer.compute import compute_beer as compute_beer
from .beer.juxta import detect_juxta_spikes as detect_juxta_spikes
from .beer.model.estimate import beer_from_waveforms as beer_from_waveforms
from .beer.results.comparison import load_beer as load_beer
from .beer.results.result import BeerResult as BeerResult
from .beer.sorters import compare_sorter_to_beer as compare_sorter_to_beer
from .beer.sorters import compute_study_beer as compute_study_beer
from .detection.matched.learning import MatchedFilter as MatchedFilter
from .detection.matched.node import AdswtteoMatchedPeakDetector as AdswtteoMatchedPeakDetector
from .detection.matched.node import learn_matched_filter as learn_matched_filter
from .detection.run import Detection as Detection
from .detection.run import detect_spikes as detect_spikes
from .detection.run import run_detection as run_detection
from .detection.swtteo.matlab import params_from_matlab as params_from_matlab
from .detection.swtteo.node import AdswtteoPeakDetector as AdswtteoPeakDetector
from .detection.swtteo.trace import adswtteo as adswtteo
from .encoding.bsa.arrays import bsa as bsa
from .encoding.bsa.encode import bsa_encode as bsa_encode
from .encoding.decoding import decode as decode
from .encoding.export import to_neo_spike_trains as to_neo_spike_trains
from .encoding.export import to_spike_counts as to_spike_counts
from .encoding.poisson.encode import poisson_encode as poisson_encode
from .encoding.rates import firing_rates as firing_rates
from .encoding.reuse import encode_like as encode_like
from .hybrid.make import make_hybrid as make_hybrid
from .io.recordings.read import read_recording as read_recording
from .io.sortings.read import read_sorting as read_sorting
from .io.spike_times.read import read_spike_times as read_spike_times
from .plots.beer import plot_beer as plot_beer
from .plots.beer import plot_beer_boundary as plot_beer_boundary
from .plots.beer import plot_beer_curve as plot_beer_curve
from .plots.beer import plot_beer_errors as plot_beer_errors
from .plots.beer import plot_error_vs_snr as plot_error_vs_snr
from .plots.beer import plot_sorter_vs_beer as plot_sorter_vs_beer
from .plots.beer_report import write_beer_report as write_beer_report
from .plots.detection import plot_detection as plot_detection
from .plots.detection_report import write_detection_report as write_detection_report
from .plots.encoding import plot_encoding as plot_encoding
from .plots.juxta import plot_juxta_spikes as plot_juxta_spikes
from .plots.juxta import plot_juxta_threshold as plot_juxta_threshold
from .plots.juxta import plot_juxta_trace as plot_juxta_trace
from .plots.matched import plot_matched_filter as plot_matched_filter
from .preprocessing.bandpass import fast_bandpass as fast_bandpass
from .preprocessing.energy import swtteo_energy as swtteo_energy
from .preprocessing.phase_shift import fast_phase_shift as fast_phase_shift
from .preprocessing.reference import fast_common_reference as fast_common_reference

__version__: str
__all__: list[str]
