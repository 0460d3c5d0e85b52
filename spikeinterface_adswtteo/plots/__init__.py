"""Matplotlib pictures, one module per topic."""
