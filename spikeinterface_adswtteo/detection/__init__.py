"""Spike detection: Adaptive-SWTTEO and the matched filter that learns from it."""
