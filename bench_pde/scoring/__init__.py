"""Measures the errors of a model's predictions, and times the solver beside the model."""
