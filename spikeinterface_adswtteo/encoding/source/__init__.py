"""What an encoder is given: one signal, read in chunks, with its range of values."""
