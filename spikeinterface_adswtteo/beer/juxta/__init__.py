"""Ground truth from a juxtacellular trace."""
