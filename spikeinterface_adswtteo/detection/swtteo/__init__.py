"""Adaptive-SWTTEO, as published. The comments in this package refer to these steps, which the manual explains.

1. Compute the approximations of the stationary wavelet transform (`energy`).
2. Compute the Teager energy of each approximation.
3. Sum these energies, and smooth the sum.
4. Cut the energy into blocks. A sample *passes* if its energy is above its block's quantile (`candidates`).
5. Keep the passing samples with the largest amplitude in their neighbourhood as candidates.
6. Move each candidate to the nearest trough (`picking`).
7. Keep the troughs that are beyond the amplitude threshold.
8. Keep the larger of two troughs that are closer than the refractory period.
9. Drop the troughs that are too wide.

For speed, the code starts with step 7 (`excursions`) and computes the other steps only near threshold crossings. The
result is the same. tests/detection/swtteo/plain.py has the steps in their published order.

A *row* is a sample index within the chunk. The *sweep* is ``exclude_sweep_ms`` in samples. The *depth* of a sample is
its amplitude times the sign of the spikes, so "deepest" and "trough" apply to positive spikes as well.
"""
