"""BEER on arrays: features, the classifier, cross-validation and error rates."""
