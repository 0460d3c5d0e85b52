"""Step 7: the error that remains when overlaps and the amplitude threshold are no obstacle."""
