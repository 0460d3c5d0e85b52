"""Reading recordings, sortings and spike-time files."""
