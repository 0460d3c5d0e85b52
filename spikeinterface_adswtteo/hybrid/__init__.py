"""Hybrid recordings: known spikes added to real traces, so that sorters can be judged without ground truth."""
