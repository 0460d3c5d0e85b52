"""Adaptive-SWTTEO, as published. Comments cite these steps, which docs/methods.md explains.

1. Wavelet approximations.    4. Each block's quantile.    7. Amplitude threshold.
2. Teager energy.             5. Candidates.               8. Refractory period.
3. Smoothing.                 6. Move to the trough.       9. Width.
"""
