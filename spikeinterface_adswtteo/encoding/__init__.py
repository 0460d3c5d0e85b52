"""The BSA and Poisson encoders, firing rates, decoding, and export to spiking networks.

Terms used in this folder:

- The *signal* is what gets encoded: the traces of a Recording, or the binned firing rates of a Sorting.
- The spikes have a sampling rate of their own, the *output rate*. A *signal sample* is one value of the signal, and an
  *output sample* is one sample at the output rate. The stored format calls a signal sample a "step".
- A *block* is what is read from the source at once. A *tile* is a part of it that fits the processor's cache. An
  *excerpt* is one of the few short stretches on which parameters are chosen.
- The coefficients of BSA's filter are its *taps*. The public argument ``kernel`` also means that filter, whereas the
  decorator ``@kernel`` marks a compiled loop.
"""
