"""Imports and exports data, and scores the predictions of models that run elsewhere."""
