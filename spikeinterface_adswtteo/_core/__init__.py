"""Utilities that every part of the package shares: checks, messages, outputs, compiling and vector code."""
