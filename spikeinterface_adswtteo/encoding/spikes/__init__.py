"""Storing spikes compactly, and counting and filtering the spikes of any Sorting."""
