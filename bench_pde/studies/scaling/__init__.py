"""Scaling: how the error of a model falls as it gets more training samples."""
