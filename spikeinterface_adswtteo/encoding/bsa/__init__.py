"""Ben's Spiker Algorithm (BSA), whose spikes reconstruct a signal when they are convolved with a filter.

Each file uses the ones before it:

- ``arrays.py``: the published algorithm.
- ``streams.py``: one pass over the whole signal with fixed settings, and the fit of the decoder.
- ``search.py``: the best parameters at one output rate.
- ``target.py``: the lowest output rate and the fewest spikes that reach an SNR.
- ``encode.py``: the public function.
"""
