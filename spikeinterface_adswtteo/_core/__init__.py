"""What every part shares, and that knows nothing of recordings: checks, units, outputs, compiling, vector code."""
