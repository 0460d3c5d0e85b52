"""Deciding how spikes are laid out in the columns of a table, whichever kind of file it came from."""
