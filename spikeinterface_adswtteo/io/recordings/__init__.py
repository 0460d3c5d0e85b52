"""Recognising the format of a recording, and opening it."""
