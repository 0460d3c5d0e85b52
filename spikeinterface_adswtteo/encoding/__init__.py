"""BSA and Poisson encoders, firing rates and decoding."""
