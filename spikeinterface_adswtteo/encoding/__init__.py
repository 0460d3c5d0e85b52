"""BSA and Poisson encoders, firing rates and decoding.

Words, as this folder uses them:

- A *chunk* is what is read from the source at once, a *tile* a part of it that fits the processor's cache, and an
  *excerpt* one of the few short stretches on which parameters are chosen.
- A *step* is one value of the signal: a sample of a Recording, or a bin of a Sorting's rates. A *sample* is a tick of
  the spikes' clock.
- A *kernel* is compiled code, and BSA's filter is its *taps*. Only the public argument ``kernel``, and what users read
  about it, mean the filter.
"""
