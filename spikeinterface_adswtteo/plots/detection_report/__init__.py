"""The HTML report of a detection run."""
