"""Poisson rate encoding."""
