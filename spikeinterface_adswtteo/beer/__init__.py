"""The Best Ellipsoidal Error Rate of a recording with ground truth."""
