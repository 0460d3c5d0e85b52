"""What someone needs to judge a finished run: figures per channel and over time, waveforms, and double counts."""
