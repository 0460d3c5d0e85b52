"""Lazy recordings. Saved provenance names their classes by path, so they never move."""
