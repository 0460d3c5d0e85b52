"""The Best Ellipsoidal Error Rate (BEER) of a recording with ground truth. Start reading at `compute`."""
