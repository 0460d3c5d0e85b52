"""Utilities that every part of the package shares: checks, units, messages, outputs, compiling and vector code."""
