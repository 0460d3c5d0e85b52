"""The zero-phase Butterworth filter on arrays."""
