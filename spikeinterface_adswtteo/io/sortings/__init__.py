"""Opening a sorter's output."""
