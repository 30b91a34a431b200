"""Runs one model on one case with one seed. Start reading at `steps.py`."""
