"""Turns a request into records, on this machine or on a cluster. Start reading at `runs.py`."""
