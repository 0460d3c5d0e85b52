"""The matched filter that learns its shapes from the spikes that Adaptive-SWTTEO finds."""
