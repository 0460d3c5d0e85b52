"""Ben's Spiker Algorithm (BSA).

BSA encodes a signal as spikes whose convolution with a filter reconstructs it. The filter is also called the *kernel*,
and its coefficients are the *taps*. The *output rate* is the sampling rate of the spike train, not its firing rate.

Each file uses the ones before it:

- ``arrays.py`` and ``kernels.py``: the published algorithm and its compiled loops.
- ``fit.py``: the decoder's gain and offset, and the SNR.
- ``padding.py``: extending a segment, so that its ends decode.
- ``streams.py``: one pass over the whole signal with fixed settings.
- ``evaluation.py``: the SNR of one set of parameters on excerpts.
- ``search.py``: the best parameters at one output rate.
- ``planning.py``: the lowest output rate at which the excerpts reach an SNR.
- ``target.py``: correcting that plan until the whole signal reaches the SNR.
- ``encode.py``: the public function.
"""
