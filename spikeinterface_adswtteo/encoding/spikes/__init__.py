"""Holding spikes compactly, and counting and filtering those of any Sorting."""
