"""Lazy preprocessing steps. Saved provenance names their classes by path, so the classes must not move."""
