"""The input of an encoder: reading the signal, finding its range of values, and taking excerpts from it."""
